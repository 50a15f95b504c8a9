"""Pulses that are a formula in a few numbers."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from nmjax._util.aliases import NumbersLike
from nmjax._util.fields import batch_field
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Namespace, as_jax, namespace
from nmjax.problem.pulses.arguments import (
    NEGATIVE_DURATION,
    UNBOUNDED,
    Bounds,
    BoundsLike,
    as_amplitudes,
    as_bounds,
    as_duration,
    as_positive,
    as_real,
    clip,
    modulus_beyond,
)
from nmjax.problem.pulses.base import Pulse, declares_order

# In widths from the centre. The area beyond the outermost is 1e-12 of the whole.
_GAUSSIAN_EDGES = np.array([-7.0, -3.0, 0.0, 3.0, 7.0])
_UNSORTED_TIMES = "`times` must not decrease. Sort them, or give a `duration` for each piece."
_BAD_WIDTH = "`width` must be positive. It is the standard deviation of the Gaussian."


def even_edges(xp: Namespace, start: Array, duration: Array, pieces: int) -> Array:
    whole = duration[..., None]
    # The arithmetic of np.linspace, so that output times made with it fall on the edges.
    return start[..., None] + xp.concatenate([np.arange(pieces) * (whole / pieces), whole], axis=-1)


def _not_negative(duration: Array) -> Array:
    return require(duration, duration >= 0, NEGATIVE_DURATION)


def _fraction(t: ArrayLike, start: Array, duration: Array) -> Array:
    """How much of the duration has passed at `t`. A pulse of no length must not give NaN."""
    return (jnp.asarray(t) - start) / jnp.where(duration == 0, 1.0, duration)


class PiecewiseConstant(Pulse):
    """u(t) = `amplitudes[k]` on the k-th interval, and zero before the first and after the last.

    Args:
        amplitudes: One real or complex value for each piece, `(..., pieces)`.
        duration: The whole length, shared equally, or one length for each piece. The last axis
            of an array runs over the pieces, so a batch of whole lengths is `(..., 1)`.
        start: When the first piece begins.
        times: In place of `duration` and `start`, the switching times: one more than the pieces.
        bounds: `(lower, upper)`, or `b` for `(-b, b)`. Amplitudes beyond them are clipped.
            Complex ones are clipped to the modulus `b`.

    Examples:
        >>> pulse = nm.PiecewiseConstant([1.0, -3.0], duration=4.0, bounds=2.0)
        >>> pulse(np.array([0.0, 2.0, 4.0])).tolist()
        [1.0, -2.0, 0.0]
    """

    amplitudes: Inexact[Array, "*#batch pieces"] = batch_field(1)
    # It has the batch axes of `start`, and one axis more if each piece has a length of its own.
    duration: Float[Array, "..."] | None = batch_field(lambda self, x: x.ndim - np.ndim(self.start))
    start: Float[Array, "*#batch"] | None = batch_field(0)
    times: Float[Array, "*#batch pieces+1"] | None = batch_field(1)
    bounds: Bounds = eqx.field(static=True)

    def __init__(
        self,
        amplitudes: NumbersLike,
        duration: NumbersLike | None = None,
        *,
        start: ArrayLike | None = None,
        times: NumbersLike | None = None,
        bounds: BoundsLike | None = None,
    ) -> None:
        self.amplitudes = as_amplitudes(amplitudes, "amplitudes", is_sequence=True)
        self.bounds = as_bounds(bounds, self.amplitudes)
        pieces = self._pieces
        is_by_duration = duration is not None and times is None
        is_by_times = times is not None and duration is None and start is None
        if not (is_by_duration or is_by_times):
            raise TypeError("Give either `duration`, with an optional `start`, or `times` alone.")
        if times is None:
            self.duration, self.start = _as_timing(duration, start, pieces)
            self.times = None
            return
        edges = as_real(times, "times", is_sequence=True)
        if edges.shape[-1] != pieces + 1:
            raise ValueError(
                f"`times` must have {pieces + 1} entries, the start and then the end of each of "
                f"the {pieces} pieces, but has {edges.shape[-1]}."
            )
        if not is_traced(edges) and np.any(np.diff(edges) < 0):
            raise ValueError(_UNSORTED_TIMES)
        self.duration = None
        self.start = None
        self.times = as_jax(edges)

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        if self.times is not None:
            return require(self.times, jnp.diff(self.times) >= 0, _UNSORTED_TIMES)
        assert self.start is not None and self.duration is not None
        if self.duration.ndim == self.start.ndim:
            return even_edges(jnp, self.start, _not_negative(self.duration), self._pieces)
        lengths = jnp.concatenate([self.start[..., None], _not_negative(self.duration)], axis=-1)
        # In sequence, because the tree-shaped sum of cumsum can round a zero length to below zero.
        return jnp.add.accumulate(lengths, axis=lengths.ndim - 1)

    @property
    def _pieces(self) -> int:
        return self.amplitudes.shape[-1]

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"amplitudes": self.bounds, "duration": (0.0, np.inf)}

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        current = jnp.asarray(index) - 1
        # Before the first edge and after the last, `current` names no piece and the value is zero.
        nearest = jnp.clip(current, 0, self._pieces - 1)
        value = jnp.where(current == nearest, clip(self.amplitudes[nearest], self.bounds), 0.0)
        return jnp.broadcast_to(value, jnp.shape(t))


def _as_timing(
    duration: NumbersLike | None, start: ArrayLike | None, pieces: int
) -> tuple[Array, Array]:
    """The `duration` and the `start` of a `PiecewiseConstant`, with the same batch axes."""
    lengths = as_duration(duration)
    first = as_real(0.0 if start is None else start, "start")
    if lengths.shape[-1:] not in ((), (1,), (pieces,)):
        raise ValueError(
            f"`duration` must be one number or {pieces}, one for each amplitude, but has "
            f"{lengths.shape[-1]}. Switching times go in `times=`, and a batch of whole lengths "
            "is `duration[..., None]`."
        )
    if lengths.shape[-1:] == (1,) and pieces > 1:
        lengths = lengths[..., 0]
        of_one_pulse = ()
    else:
        of_one_pulse = lengths.shape[-1:]
    leading = lengths.shape[: lengths.ndim - len(of_one_pulse)]
    try:
        batch = np.broadcast_shapes(leading, first.shape)
    except ValueError:
        raise ValueError(
            f"Leading axes are a batch, which must broadcast, but `duration` has {leading} and "
            f"`start` has {first.shape}."
        ) from None
    if batch:
        lengths = namespace(lengths).broadcast_to(lengths, batch + of_one_pulse)
        first = namespace(first).broadcast_to(first, batch)
    return as_jax(lengths), as_jax(first)


class _Windowed(Pulse):
    """A pulse that is shaped by `amplitudes` for a `duration` from `start`, and zero outside."""

    amplitudes: Inexact[Array, "*#batch amplitudes"] = batch_field(1)
    duration: Float[Array, "*#batch"] = batch_field(0)
    start: Float[Array, "*#batch"] = batch_field(0)
    bounds: Bounds = eqx.field(static=True)

    def __init__(
        self,
        amplitudes: NumbersLike,
        duration: NumbersLike,
        start: ArrayLike,
        bounds: BoundsLike | None,
    ) -> None:
        self.amplitudes = as_amplitudes(amplitudes, "amplitudes", is_sequence=True)
        self.duration = as_jax(as_duration(duration))
        self.start = as_jax(as_real(start, "start"))
        self.bounds = as_bounds(bounds, self.amplitudes)

    @property
    @abc.abstractmethod
    def _pieces(self) -> int: ...

    @abc.abstractmethod
    def _piece_among(self, pieces: int | Array, index: Int[ArrayLike, ""], t: ArrayLike) -> Array:
        """`piece`, for a number of pieces that may be traced."""

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        return even_edges(jnp, self.start, _not_negative(self.duration), self._pieces)

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        return self._piece_among(self._pieces, index, t)


class Spline(_Windowed):
    """A cubic B-spline with evenly spaced control points, and zero outside its duration.

    It begins at the first amplitude and ends at the last. In between it smooths the amplitudes
    and does not pass through them: at the k-th knot, u = (a[k−1] + 4 a[k] + a[k+1]) / 6. So it
    never overshoots, and bounds on the amplitudes hold at every time.

    Args:
        amplitudes: At least two control points, real or complex, `(..., points)`.
        duration: The time from the first to the last.
        start: The time of the first.
        bounds: `(lower, upper)`, or `b` for `(-b, b)`. Amplitudes beyond them are clipped.
            Complex ones are clipped to the modulus `b`.

    References:
        C. de Boor, A Practical Guide to Splines (Springer, 1978).

    Examples:
        >>> nm.Spline([0.0, 3.0, 0.0], duration=2.0)(1.0).round(12).item()
        2.0
    """

    def __init__(
        self,
        amplitudes: NumbersLike,
        duration: NumbersLike,
        *,
        start: ArrayLike = 0.0,
        bounds: BoundsLike | None = None,
    ) -> None:
        super().__init__(amplitudes, duration, start, bounds)
        if self.amplitudes.shape[-1] < 2:
            raise ValueError("A spline needs at least two `amplitudes`, its first and last values.")

    @property
    def _pieces(self) -> int:
        return self.amplitudes.shape[-1] - 1

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"amplitudes": self.bounds, "duration": (0.0, np.inf)}

    def _piece_among(self, pieces: int | Array, index: Int[ArrayLike, ""], t: ArrayLike) -> Array:
        current = jnp.asarray(index) - 1
        knot = jnp.clip(current, 0, pieces - 1)
        neighbours = jnp.clip(knot + np.arange(-1, 3), 0, pieces)
        before, left, right, after = clip(self.amplitudes[neighbours], self.bounds)
        # No curvature at the two ends, which makes the spline meet the end points.
        left_bend = jnp.where(knot == 0, 0.0, before - 2 * left + right)
        right_bend = jnp.where(knot == pieces - 1, 0.0, left - 2 * right + after)
        s = pieces * _fraction(t, self.start, self.duration) - knot  # From 0 to 1 in the piece.
        value = left + s * (right - left) + (left_bend * (1 - s) ** 3 + right_bend * s**3) / 6
        return jnp.where(current == knot, value, 0.0)


class Fourier(_Windowed):
    """u(t) = Σₖ aₖ sin(kπ(t − start) / duration) for k = 1, 2, …, and zero outside its duration.

    Args:
        amplitudes: The coefficients aₖ, real or complex, `(..., harmonics)`.
        duration: The length of the pulse, which is half a period of the first sine.
        start: When it begins.
        bounds: `(lower, upper)` on either side of zero, or `b` for `(-b, b)`. The sum saturates
            smoothly: for `(-b, b)` the pulse is b tanh(sum / b), or that of its modulus.

    Examples:
        >>> nm.Fourier([0.5, 0.0, 0.25], duration=2.0)(1.0).round(12).item()
        0.25
    """

    def __init__(
        self,
        amplitudes: NumbersLike,
        duration: NumbersLike,
        *,
        start: ArrayLike = 0.0,
        bounds: BoundsLike | None = None,
    ) -> None:
        super().__init__(amplitudes, duration, start, bounds)
        lower, upper = self.bounds
        if self.bounds != UNBOUNDED and not -np.inf < lower < 0 < upper < np.inf:
            raise ValueError(
                "A sine series swings about zero, so `bounds` must be finite with "
                f"lower < 0 < upper, but got {self.bounds}. Use a `Spline` for other bounds."
            )

    @property
    def _pieces(self) -> int:
        # At most 1.5 periods of the top harmonic in each. Steps follow the solution, so at zero
        # amplitude they would otherwise be too long for the gradient.
        return (self.amplitudes.shape[-1] + 2) // 3

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"duration": (0.0, np.inf)}

    def _piece_among(self, pieces: int | Array, index: Int[ArrayLike, ""], t: ArrayLike) -> Array:
        harmonics = np.pi * np.arange(1, self.amplitudes.shape[-1] + 1)
        phases = _fraction(t, self.start, self.duration)[..., None] * harmonics
        value = jnp.sum(self.amplitudes * jnp.sin(phases), axis=-1)
        index = jnp.asarray(index)
        return jnp.where((index >= 1) & (index <= pieces), _saturated(value, self.bounds), 0.0)


def _saturated(value: Array, bounds: Bounds) -> Array:
    """The logistic curve from lower to upper that passes through zero with slope one."""
    if bounds == UNBOUNDED:
        return value
    lower, upper = bounds
    if jnp.iscomplexobj(value):
        # Below this, tanh(x)/x is one to rounding.
        modulus = modulus_beyond(value / upper, epsilon() ** 0.5)
        return value * (jnp.tanh(modulus) / modulus)
    middle = (upper + lower) / 2
    half = (upper - lower) / 2
    squashed = jnp.tanh(value * half / (-lower * upper))
    return -lower * upper * squashed / (half - middle * squashed)


class Gaussian(Pulse):
    """u(t) = amplitude · exp(−(t − center)² / (2 width²)), at all times.

    Args:
        amplitude: The peak value, real or complex. The area is amplitude · width · √(2π).
        center: The time of the peak.
        width: The standard deviation.
        bounds: `(lower, upper)` that include zero, or `b` for `(-b, b)`. They clip `amplitude`.

    Examples:
        >>> nm.Gaussian(2.0, center=50.0, width=0.1)(50.0).item()
        2.0
    """

    amplitude: Inexact[Array, "*#batch"] = batch_field(0)
    center: Float[Array, "*#batch"] = batch_field(0)
    width: Float[Array, "*#batch"] = batch_field(0)
    bounds: Bounds = eqx.field(static=True)

    def __init__(
        self,
        amplitude: ArrayLike,
        center: ArrayLike,
        width: ArrayLike,
        *,
        bounds: BoundsLike | None = None,
    ) -> None:
        self.amplitude = as_amplitudes(amplitude, "amplitude")
        self.center = as_jax(as_real(center, "center"))
        self.width = as_positive(width, "width", _BAD_WIDTH)
        self.bounds = as_bounds(bounds, self.amplitude)
        lower, upper = self.bounds
        if not lower <= 0 <= upper:
            raise ValueError(
                f"A Gaussian falls to zero, so `bounds` must include zero, but got {self.bounds}."
            )

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        width = require(self.width, self.width > 0, _BAD_WIDTH)
        return self.center[..., None] + width[..., None] * _GAUSSIAN_EDGES

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"amplitude": self.bounds}

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        envelope = jnp.exp(-(((t - self.center) / self.width) ** 2) / 2)
        return clip(self.amplitude, self.bounds) * envelope
