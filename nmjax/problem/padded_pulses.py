"""Pulses with spare pieces, so that one program serves any number of them up to a limit.

The spare edges lie after the end of every run, where they cost no step.
"""

from typing import TypeGuard, get_args

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.problem.batches import batch_shape
from nmjax.problem.pulses import Fourier, PiecewiseConstant, Pulse, Spline
from nmjax.problem.pulses.arguments import UNBOUNDED
from nmjax.problem.pulses.base import declares_order, far_time
from nmjax.problem.pulses.interpolant import Interpolant
from nmjax.problem.pulses.shapes import even_edges

Paddable = PiecewiseConstant | Spline | Fourier | Interpolant

_FEWEST_PIECES = 32


class _PaddedWindow(Pulse):
    """A spline or a sine series, of whose pieces only the first `pieces` are in use."""

    padded: Spline | Fourier
    pieces: Int[Array, ""]
    times: Float[Array, " edges"]

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        return self.times

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Float[Array, "..."]:
        return self.padded._piece_among(self.pieces, index, t)


def is_paddable(node: object) -> TypeGuard[Paddable]:
    """Whether this is one concrete pulse of a known shape. A subclass may count its pieces."""
    if not (isinstance(node, Paddable) and type(node) in get_args(Paddable)):
        return False
    if isinstance(node, PiecewiseConstant) and np.iscomplexobj(node.amplitudes):
        return False  # A run meets only its real and imaginary parts.
    return not is_traced(node) and not batch_shape((node,))


def padded_pulse(pulse: Paddable) -> Pulse:
    """The same function of time, with a number of amplitudes that is a power of two."""
    if isinstance(pulse, Interpolant):
        return _padded_interpolant(pulse)
    capacity = _capacity(len(pulse.amplitudes))
    real = jax.dtypes.canonicalize_dtype(float)
    edges = _edges(jax.tree.map(lambda x: np.real(np.asarray(x)).astype(real), pulse))
    if not (edges[1:] >= edges[:-1]).all():
        return pulse  # It will fail its own check.
    amplitudes = np.zeros(capacity, np.result_type(real, pulse.amplitudes.dtype))
    times = np.full(capacity + 1, far_time(), real)
    times[: len(edges)] = edges
    own = amplitudes[: len(pulse.amplitudes)]
    own[:] = pulse.amplitudes
    if isinstance(pulse, PiecewiseConstant):
        # The bounds must not lift the spare amplitudes off zero.
        own[:] = own.clip(*pulse.bounds)
        fields = {"duration": None, "start": None, "times": times, "bounds": UNBOUNDED}
        return with_fields(pulse, amplitudes=amplitudes, **fields)
    pieces: Values = np.int32(len(edges) - 1)
    return _PaddedWindow(with_fields(pulse, amplitudes=amplitudes), pieces, times)  # pyright: ignore


def _capacity(count: int) -> int:
    return max(_FEWEST_PIECES, 1 << (count - 1).bit_length())


def _padded_interpolant(curve: Interpolant) -> Interpolant:
    samples = len(curve.times)
    spare = (0, _capacity(samples) - samples)
    return with_fields(
        curve,
        times=np.pad(curve.times, spare, constant_values=far_time()),
        coefficients=np.pad(curve.coefficients, [spare, (0, 0)], mode="edge"),
        knots=np.pad(curve.knots, spare, constant_values=samples),
    )


def _edges(pulse: PyTree) -> Values:
    """`Pulse.edges` in NumPy, which compiles nothing."""
    if getattr(pulse, "times", None) is not None:
        return pulse.times
    if pulse.duration.ndim:
        return np.add.accumulate(np.append(pulse.start, pulse.duration))
    return even_edges(np, pulse.start, pulse.duration, pulse._pieces)
