"""The size and the frequency of a driven operator over a run, estimated before it is solved."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nmjax._jax.compiling import QuickJit
from nmjax._jax.products import sum_of
from nmjax._util.fields import assembled
from nmjax._util.precision import tiny
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Namespace, Values
from nmjax.linalg.sparse import diagonal, row_sums
from nmjax.problem.batches import batch_shape, map_members
from nmjax.problem.drives import Driven, Matrix, Operator, Signal, is_signal, is_stepwise, schedule
from nmjax.problem.padded_pulses import is_paddable, padded_pulse
from nmjax.problem.pulses import PiecewiseConstant

# As many as the integrator takes of a function in a quarter of a run. They are evaluated in
# blocks, since each may be a large matrix.
_SAMPLES = 512
_BLOCK = 32
# The multiples of the golden ratio, modulo 1, spread evenly and never fall in step with a period.
_GOLDEN_RATIO = 0.6180339887
# A piece that is shorter than this share of the run is rounding, and sets no frequency.
_NEGLIGIBLE_PIECE = 1e-9


class Extent(NamedTuple):
    """An operator over a run.

    Attributes:
        mean: Its mean, `(..., d, d)`.
        swing: A bound on how far each element strays from that.
        frequency: About the highest frequency of that motion.
    """

    mean: Values
    swing: Values = 0.0
    frequency: Values = 0.0


class _Peaks(NamedTuple):
    """Over the samples so far: each element's largest swing, and the largest slope of any."""

    swing: Array
    speed: Array


def sample_fractions(count: int) -> Float[Array, " count"]:
    """Numbers between 0 and 1 at which to sample a signal whose period is unknown."""
    return jnp.arange(1, count + 1) * _GOLDEN_RATIO % 1


def count_pieces(problem: PyTree) -> int:
    """Into how many pieces its piecewise constant pulses cut a run, roughly."""
    nodes = jax.tree.leaves(problem, is_leaf=is_signal)
    # Pulses of equally many pieces are taken to switch together.
    return 1 + sum({x.amplitudes.shape[-1] for x in nodes if isinstance(x, PiecewiseConstant)})


def pulse_radians(H: Operator, duration: float) -> float:
    """About how far an H of piecewise constant pulses turns a state, on the host.

    A traced constant part is left out, and traced pulses together take a quarter turn a piece.
    """

    def width(matrix: Matrix) -> float:
        """A bound on the spread of the eigenvalues, by Gershgorin's discs."""
        matrix = jax.tree.map(np.asarray, matrix)
        centres = diagonal(matrix).real
        return np.ptp(centres, axis=-1).max() + 2 * (row_sums(matrix) - abs(centres)).max()

    constant = getattr(H, "constant", H)
    radians = 0.0
    guessed = 0.0
    if constant is not None and not is_traced(constant):
        radians += width(constant) * duration
    for control, pulse in zip(getattr(H, "controls", ()), getattr(H, "signals", ()), strict=True):
        pieces = pulse.amplitudes.shape[-1]
        if is_traced(control, pulse):
            guessed = max(guessed, pieces * np.pi / 2)
            continue
        lengths = np.diff(pulse.times) if pulse.duration is None else np.asarray(pulse.duration)
        if pulse.start is not None and lengths.ndim == np.ndim(pulse.start):
            lengths = lengths[..., None] / pieces  # One duration, which the pieces share equally.
        lengths = np.fmin(lengths, duration)
        radians += width(control) * (abs(np.asarray(pulse.amplitudes)) * lengths).sum(axis=-1).max()
    return float(radians + guessed)


def extent_of_drive(operator: Driven, t0: Array, elapsed: Float[Array, " times"]) -> Extent:
    """The extent in a run that starts at `t0`, and has outputs after `elapsed`. No derivative."""
    operator = jax.tree.map(_padded, operator, is_leaf=is_signal)
    if not is_traced(operator, t0, elapsed) and _has_only_steps(operator) and elapsed[-1] < np.inf:
        return _combined(np, operator, partial(_extent_of_steps, t0=t0, elapsed=elapsed))
    # A fixed number of the times, with the last among them, so that one program serves any `ts`.
    stride = 1 + len(elapsed) // _SAMPLES
    picks = np.minimum(np.arange(_SAMPLES + 1) * stride, len(elapsed) - 1)
    times: Values = elapsed if is_traced(elapsed) else np.asarray(elapsed)
    return _extent(operator, t0, times[picks])


def _padded(node: PyTree) -> PyTree:
    """A concrete pulse with spare pieces, so that one program serves nearby numbers of them."""
    if is_stepwise(node):
        # A subclass is the same function of time as its base, so it gets the same extent.
        node = assembled(
            PiecewiseConstant,
            amplitudes=node.amplitudes,
            duration=node.duration,
            start=node.start,
            times=node.times,
            bounds=node.bounds,
        )
    return padded_pulse(node) if is_paddable(node) else node


def _has_only_steps(operator: Driven) -> bool:
    """Whether it holds only stepwise pulses, to which `padded_pulse` has given `times`."""
    are_steps = all(is_stepwise(signal) and signal.times is not None for signal in operator.signals)
    return operator.function is None and are_steps and not batch_shape((operator.signals,))


def _extent_of_steps(
    pulse: PiecewiseConstant, t0: Array, elapsed: Float[Array, " times"]
) -> Extent:
    """The exact extent of such a pulse, in NumPy, which compiles nothing."""
    end = np.maximum(np.asarray(elapsed)[-1], tiny())
    edges = (np.asarray(pulse.times) - np.asarray(t0)).clip(0, end)
    # The pulse is zero before its first edge and after its last.
    lengths = np.diff(np.r_[0, edges, end])
    values = np.r_[0, pulse.amplitudes, 0]
    mean = (lengths * values).sum() / end
    swing = abs(values - mean)[lengths > 0].max(initial=0)
    shortest = lengths[lengths > _NEGLIGIBLE_PIECE * end].min(initial=end)
    return Extent(mean, swing, frequency=np.pi / shortest)


@QuickJit
def _extent(operator: Driven, t0: Array, elapsed: Float[Array, " times"]) -> Extent:
    operator, t0, elapsed = jax.lax.stop_gradient((operator, t0, elapsed))
    of_member = partial(_extent_of_signal, t0=t0, elapsed=elapsed)
    return _combined(jnp, operator, partial(map_members, of_member))


def _combined(xp: Namespace, operator: Driven, extent_of: Callable[..., Extent]) -> Extent:
    """The extent of an operator, from `extent_of` each of its signals."""
    operator = jax.tree.map(xp.asarray, operator)
    parts = [] if operator.constant is None else [Extent(operator.constant)]
    for control, signal in zip(operator.controls, operator.signals, strict=True):
        mean, swing, frequency = extent_of(signal)
        if mean.ndim:
            mean = mean[..., None, None]
            swing = swing[..., None, None]
        parts.append(Extent(mean * control, swing * abs(control), frequency))
    if operator.function is not None:
        parts.append(extent_of(operator.function))
    return Extent(
        mean=sum_of([part.mean for part in parts]),
        swing=sum_of([part.swing for part in parts]),
        frequency=xp.array([xp.max(part.frequency) for part in parts]).max(),
    )


def _extent_of_signal(signal: Signal, t0: Array, elapsed: Float[Array, " times"]) -> Extent:
    end = jnp.maximum(elapsed[-1], tiny())
    scheduled, edges = schedule(signal, t0, end)
    spread = end * sample_fractions(_SAMPLES)
    # A narrow pulse may slip between those samples. It shows between its edges, or at an output.
    t = jnp.concatenate([spread, (edges[1:] + edges[:-1]) / 2, elapsed])
    blocks = jnp.pad(t, (0, -len(t) % _BLOCK), mode="wrap").reshape(-1, _BLOCK)
    mean = scheduled.at(spread[:_BLOCK], None).mean(axis=-1)

    def raise_peaks(peaks: _Peaks, t: Array) -> tuple[_Peaks, None]:
        value, slope = jax.jvp(lambda t: scheduled.at(t, None), (t,), (jnp.ones_like(t),))
        speed = jnp.where(jnp.isfinite(slope), abs(slope), 0).max()
        swing = abs(value - mean[..., None]).max(axis=-1)
        return _Peaks(jnp.maximum(peaks.swing, swing), jnp.maximum(peaks.speed, speed)), None

    peaks, _ = jax.lax.scan(raise_peaks, _Peaks(jnp.zeros(mean.shape), jnp.zeros(())), blocks)
    # A jump has no slope to measure, so the shortest piece counts as half a period.
    lengths = jnp.diff(edges)
    jump_frequency = jnp.pi / jnp.where(lengths > _NEGLIGIBLE_PIECE * end, lengths, end).min()
    # For a sine, the largest slope over the amplitude is the frequency.
    smooth_frequency = peaks.speed / jnp.maximum(peaks.swing.max(), tiny())
    return Extent(mean, peaks.swing, jnp.maximum(smooth_frequency, jump_frequency))
