"""The size and the frequency of a driven operator over a run, estimated before it is solved."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nmjax._jax.compiling import QuickJit
from nmjax._jax.products import sum_of
from nmjax._util.capacity import capacities
from nmjax._util.tracing import is_traced
from nmjax.linalg.sparse import diagonal, row_sums
from nmjax.problem.drives import Driven, Operator, Signal, is_signal, schedule
from nmjax.problem.padded_pulses import is_paddable, padded_pulse, pulse_axis
from nmjax.problem.pulses import PiecewiseConstant

# As many as the integrator takes of a function in a quarter of a run. They are evaluated in
# blocks, since each may be a large matrix.
_SAMPLES = 512
_BLOCK = 32


class Extent(NamedTuple):
    """An operator over a run.

    Attributes:
        mean: Its mean, `(..., d, d)`.
        swing: A bound on how far each element strays from that.
        frequency: About the highest frequency of that motion.
    """

    mean: Any
    swing: Any = 0.0
    frequency: Any = 0.0


def count_pieces(problem: PyTree) -> int:
    """Into how many pieces its piecewise constant pulses cut a run, at most."""
    nodes = jax.tree.leaves(problem, is_leaf=is_signal)
    return 1 + sum(x.amplitudes.shape[-1] for x in nodes if isinstance(x, PiecewiseConstant))


def pulse_radians(H: Operator, duration: float) -> float:
    """About how far an H of piecewise constant pulses turns a state, on the host.

    A traced constant part is left out, and each traced piece is taken for a quarter turn.
    """

    def width(matrix: Any) -> float:
        matrix = jax.tree.map(np.asarray, matrix)
        centres = diagonal(matrix).real
        return np.ptp(centres, axis=-1).max() + 2 * (row_sums(matrix) - abs(centres)).max()

    constant = getattr(H, "constant", H)
    radians = 0.0
    if constant is not None and not is_traced(constant):
        radians += width(constant) * duration
    for control, pulse in zip(getattr(H, "controls", ()), getattr(H, "signals", ()), strict=True):
        pieces = pulse.amplitudes.shape[-1]
        if is_traced(control, pulse):
            radians += pieces * np.pi / 2
            continue
        lengths = np.diff(pulse.times) if pulse.duration is None else np.asarray(pulse.duration)
        lengths = lengths if lengths.ndim else lengths / pieces
        radians += width(control) * (abs(np.asarray(pulse.amplitudes)) * lengths).sum(axis=-1).max()
    return float(radians)


def extent_of_drive(operator: Driven, t0: Array, elapsed: Float[Array, " times"]) -> Extent:
    """The extent in a run that starts at `t0`, and has outputs after `elapsed`. No derivative."""

    def padded(x: Any) -> Any:
        return padded_pulse(x, *capacities(Extent, [pulse_axis(x)])) if is_paddable(x) else x

    operator = jax.tree.map(padded, operator, is_leaf=is_signal)
    if not is_traced(operator, t0, elapsed) and _is_stepwise(operator) and elapsed[-1] < np.inf:
        return _combined(np, operator, partial(_extent_of_steps, t0=t0, elapsed=elapsed))
    # One program serves any number of times, and nearby numbers of pieces.
    picks = np.minimum(np.arange(_SAMPLES + 1) * (1 + len(elapsed) // _SAMPLES), len(elapsed) - 1)
    elapsed = (elapsed if is_traced(elapsed) else np.asarray(elapsed))[picks]  # pyright: ignore
    return _extent(operator, t0, elapsed)


def _is_stepwise(operator: Driven) -> bool:
    """Whether it holds only piecewise constant pulses that `padded_pulse` has given `times`."""
    are_steps = (type(x) is PiecewiseConstant and x.times is not None for x in operator.signals)
    return operator.function is None and all(are_steps)


def _extent_of_steps(pulse: Any, t0: Array, elapsed: Float[Array, " times"]) -> Extent:
    """The exact extent of such a pulse, in NumPy, which compiles nothing."""
    end = np.maximum(np.asarray(elapsed)[-1], 1e-30)
    lengths = np.diff(np.r_[0, (np.asarray(pulse.times) - np.asarray(t0)).clip(0, end), end])
    values = np.r_[0, pulse.amplitudes, 0]
    mean = (lengths * values).sum() / end
    swing = abs(values - mean)[lengths > 0].max(initial=0)
    return Extent(mean, swing, np.pi / lengths[lengths > 1e-9 * end].min(initial=end))


@QuickJit
def _extent(operator: Driven, t0: Array, elapsed: Float[Array, " times"]) -> Extent:
    operator, t0, elapsed = jax.lax.stop_gradient((operator, t0, elapsed))
    return _combined(jnp, operator, partial(_extent_of_signal, t0=t0, elapsed=elapsed))


def _combined(xp: Any, operator: Driven, extent_of: Callable[[Any], Extent]) -> Extent:
    operator = jax.tree.map(xp.asarray, operator)
    parts = [] if operator.constant is None else [Extent(operator.constant)]
    for control, signal in zip(operator.controls, operator.signals, strict=True):
        mean, swing, frequency = extent_of(signal)
        parts.append(Extent(mean * control, swing * abs(control), frequency))
    if operator.function is not None:
        parts.append(extent_of(operator.function))
    means, swings, frequencies = zip(*parts, strict=True)
    return Extent(sum_of(list(means)), sum_of(list(swings)), xp.array(frequencies).max())


def _extent_of_signal(signal: Signal, t0: Array, elapsed: Float[Array, " times"]) -> Extent:
    end = jnp.maximum(elapsed[-1], 1e-30)
    scheduled, edges = schedule(signal, t0, end)
    # The golden ratio keeps the samples out of step with any periodic drive. A narrow pulse
    # shows between its edges, or at an output time.
    spread = end * (jnp.arange(1, _SAMPLES + 1) * 0.6180339887 % 1)
    t = jnp.concatenate([spread, (edges[1:] + edges[:-1]) / 2, elapsed])
    blocks = jnp.pad(t, (0, -len(t) % _BLOCK), mode="wrap").reshape(-1, _BLOCK)
    mean = scheduled.at(spread[:_BLOCK], None).mean(axis=-1)

    def largest(so_far: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
        value, slope = jax.jvp(lambda t: scheduled.at(t, None), (t,), (jnp.ones_like(t),))
        speed = jnp.where(jnp.isfinite(slope), abs(slope), 0).max()
        swing = abs(value - mean[..., None]).max(axis=-1)
        return (jnp.maximum(so_far[0], swing), jnp.maximum(so_far[1], speed)), None

    swing, speed = jax.lax.scan(largest, (jnp.zeros(mean.shape), jnp.zeros(())), blocks)[0]
    pieces = jnp.diff(edges)
    jumps = jnp.pi / jnp.where(pieces > 1e-9 * end, pieces, end).min()
    return Extent(mean, swing, jnp.maximum(speed / jnp.maximum(swing.max(), 1e-30), jumps))
