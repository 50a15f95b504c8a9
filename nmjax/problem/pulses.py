"""Control amplitudes u(t), as pytrees that tell the integrator where to end its steps."""

import abc
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_array
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Namespace, Values, as_jax

Getter = TypeVar("Getter", bound=Callable)
Bounds = tuple[float, float]
BoundsLike = float | Sequence[float] | np.ndarray
"""`(lower, upper)`, or one number b for `(-b, b)`."""

# While a solver traces a function of time, this hook collects the edges of each pulse that the
# function calls, and supplies the value of the piece that the current step lies in.
interceptor: ContextVar[Callable[["Pulse", ArrayLike], Array | None] | None] = ContextVar(
    "interceptor", default=None
)

UNBOUNDED = (-np.inf, np.inf)
# In widths from the centre. The area beyond the outermost is 1e-12 of the whole.
_GAUSSIAN_EDGES = np.array([-7.0, -3.0, 0.0, 3.0, 7.0])
_NEGATIVE_DURATION = "`duration` must not be negative. Use 0 for a piece that is skipped."
_UNSORTED_TIMES = "`times` must not decrease. Sort them, or give a `duration` for each piece."
_BAD_WIDTH = "`width` must be positive. It is the standard deviation of the Gaussian."


def _as_real(value: NumbersLike | None, name: str, ndims: tuple[int, ...]) -> Values:
    """`value` as floats, in NumPy unless it is traced, so that its checks raise at once."""
    if any(map(np.iscomplexobj, jax.tree.leaves(value))):
        raise TypeError(
            f"`{name}` must hold real numbers, but got {value!r}. For a complex drive, give its "
            "real and imaginary parts a pulse and a Hermitian operator each."
        )
    array = as_array(value, name, float, on_host=True)
    if array.ndim not in ndims or array.size == 0:
        descriptions = {0: "a number", 1: "a non-empty 1-D array"}
        expected = " or ".join(descriptions[ndim] for ndim in ndims)
        raise ValueError(
            f"`{name}` must be {expected}, but its shape is {array.shape}. "
            "Use `jax.vmap` for a batch of pulses."
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or inf. Pass finite values.")
    return array


def _as_duration(value: NumbersLike | None, ndims: tuple[int, ...] = (0,)) -> Array:
    duration = _as_real(value, "duration", ndims)
    if not is_traced(duration) and np.any(duration < 0):
        raise ValueError(_NEGATIVE_DURATION)
    return as_jax(duration)


def _as_bounds(bounds: Values | None) -> Bounds:
    if bounds is None:
        return UNBOUNDED
    try:
        lower, upper = (-bounds, bounds) if np.ndim(bounds) == 0 else bounds
        lower = float(lower)
        upper = float(upper)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "`bounds` must be a pair (lower, upper) of plain numbers, or one number b for (-b, b), "
            f"but got {bounds!r}. Bounds cannot be traced."
        ) from error
    if not lower < upper:
        raise ValueError(f"`bounds` needs lower < upper, but got ({lower}, {upper}).")
    return lower, upper


def _clip(amplitude: Array, bounds: Bounds) -> Array:
    if bounds == UNBOUNDED:
        return amplitude
    # jnp.clip would halve the derivative on a bound, which is where optimal pulses sit.
    lower, upper = bounds
    return jnp.where(amplitude < lower, lower, jnp.where(amplitude > upper, upper, amplitude))


def even_edges(xp: Namespace, start: Array, duration: Array, pieces: int) -> Array:
    # The arithmetic of np.linspace, so that output times made with it fall on the edges.
    return start + xp.append(np.arange(pieces) * (duration / pieces), duration)


def _not_negative(duration: Array) -> Array:
    return require(duration, duration >= 0, _NEGATIVE_DURATION)


def _fraction(t: ArrayLike, start: Array, duration: Array) -> Array:
    """How much of the duration has passed at `t`. A pulse of no length must not give NaN."""
    return (jnp.asarray(t) - start) / jnp.where(duration == 0, 1.0, duration)


def declares_order(edges: Getter) -> Getter:
    """Mark the getter of `edges` as one whose times are in order, or else fail their own check.

    The mark is on the function, so a subclass inherits it and an override of `edges` drops it.
    """
    vars(edges)["declares_order"] = True
    return edges


def has_ordered_edges(signal: object) -> bool:
    """Whether `declares_order` vouches for the edges of this signal, which then need no sort."""
    edges = getattr(type(signal), "edges", None)
    return isinstance(edges, property) and hasattr(edges.fget, "declares_order")


class Pulse(eqx.Module):
    """A real amplitude u(t) that is smooth between its `edges`.

    `pulse(t)` evaluates it at any array of times, and takes the later value at a jump. For a
    new shape, subclass this with array fields and define `edges` and `piece`.

    Examples:
        >>> class Step(nm.Pulse):
        ...     time: jax.Array
        ...
        ...     @property
        ...     def edges(self):
        ...         return self.time[None]
        ...
        ...     def piece(self, index, t):
        ...         return jnp.full(jnp.shape(t), 1.0) * index
        >>> Step(jnp.array(2.0))(np.array([1.0, 3.0])).tolist()
        [0.0, 1.0]
    """

    @property
    @abc.abstractmethod
    def edges(self) -> Float[Array, " edges"]:
        """The sorted times at which the integrator must end a step."""

    @abc.abstractmethod
    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Float[Array, "..."]:
        """One smooth piece of the pulse.

        Args:
            index: How many edges have passed: 0 before the first, and `len(edges)` after the
                last.
            t: Times of any shape. The piece's formula is used even outside its own interval.

        Returns:
            The amplitude, with the shape of `t`.
        """

    @property
    def limits(self) -> dict[str, Bounds]:
        """The valid range of each field that has one, which `optimize` keeps to."""
        return {}

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        hook = interceptor.get()
        if hook is not None and (value := hook(self, t)) is not None:
            return value
        t = jnp.asarray(t, dtype=float)
        index = jnp.searchsorted(self.edges, t, side="right")
        return jnp.vectorize(self.piece)(index, t)


class PiecewiseConstant(Pulse):
    """u(t) = `amplitudes[k]` on the k-th interval, and zero before the first and after the last.

    Args:
        amplitudes: One value for each piece.
        duration: The whole length, shared equally, or one length for each piece.
        start: When the first piece begins.
        times: In place of `duration` and `start`, the switching times: one more than the pieces.
        bounds: `(lower, upper)`, or `b` for `(-b, b)`. Amplitudes beyond them are clipped.

    Examples:
        >>> pulse = nm.PiecewiseConstant([1.0, -3.0], duration=4.0, bounds=2.0)
        >>> pulse(np.array([0.0, 2.0, 4.0])).tolist()
        [1.0, -2.0, 0.0]
    """

    amplitudes: Float[Array, " pieces"]
    duration: Float[Array, "..."] | None
    start: Float[Array, ""] | None
    times: Float[Array, " pieces+1"] | None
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
        self.amplitudes = as_jax(_as_real(amplitudes, "amplitudes", (1,)))
        self.bounds = _as_bounds(bounds)
        pieces = len(self.amplitudes)
        is_by_duration = duration is not None and times is None
        is_by_times = times is not None and duration is None and start is None
        if not (is_by_duration or is_by_times):
            raise TypeError("Give either `duration`, with an optional `start`, or `times` alone.")
        if times is None:
            self.duration = _as_duration(duration, (0, 1))
            self.times = None
            self.start = as_jax(_as_real(0.0 if start is None else start, "start", (0,)))
            if self.duration.shape not in ((), (pieces,)):
                raise ValueError(
                    f"`duration` must be one number or {pieces}, one for each amplitude, but has "
                    f"{self.duration.size}. Switching times go in `times=`."
                )
            return
        edges = _as_real(times, "times", (1,))
        if len(edges) != pieces + 1:
            raise ValueError(
                f"`times` must have {pieces + 1} entries, the start and then the end of each of "
                f"the {pieces} pieces, but has {len(edges)}."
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
        if self.duration.ndim == 0:
            return even_edges(jnp, self.start, _not_negative(self.duration), self._pieces)
        # In sequence, because the tree-shaped sum of cumsum can round a zero length to below zero.
        return jnp.add.accumulate(jnp.append(self.start, _not_negative(self.duration)))

    @property
    def _pieces(self) -> int:
        return len(self.amplitudes)

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"amplitudes": self.bounds, "duration": (0.0, np.inf)}

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Float[Array, "..."]:
        current = jnp.asarray(index) - 1
        # Before the first edge and after the last, `current` names no piece and the value is zero.
        nearest = jnp.clip(current, 0, len(self.amplitudes) - 1)
        value = jnp.where(current == nearest, _clip(self.amplitudes[nearest], self.bounds), 0.0)
        return jnp.broadcast_to(value, jnp.shape(t))


class _Windowed(Pulse):
    """A pulse that is shaped by `amplitudes` for a `duration` from `start`, and zero outside."""

    amplitudes: Float[Array, " amplitudes"]
    duration: Float[Array, ""]
    start: Float[Array, ""]
    bounds: Bounds = eqx.field(static=True)

    def __init__(
        self,
        amplitudes: NumbersLike,
        duration: NumbersLike,
        start: ArrayLike,
        bounds: BoundsLike | None,
    ) -> None:
        self.amplitudes = as_jax(_as_real(amplitudes, "amplitudes", (1,)))
        self.duration = _as_duration(duration)
        self.start = as_jax(_as_real(start, "start", (0,)))
        self.bounds = _as_bounds(bounds)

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

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Float[Array, "..."]:
        return self._piece_among(self._pieces, index, t)


class Spline(_Windowed):
    """A cubic B-spline with evenly spaced control points, and zero outside its duration.

    It begins at the first amplitude and ends at the last. In between it smooths the amplitudes
    and does not pass through them: at the k-th knot, u = (a[k−1] + 4 a[k] + a[k+1]) / 6. So it
    never overshoots, and bounds on the amplitudes hold at every time.

    Args:
        amplitudes: At least two control points.
        duration: The time from the first to the last.
        start: The time of the first.
        bounds: `(lower, upper)`, or `b` for `(-b, b)`. Amplitudes beyond them are clipped.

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
        if len(self.amplitudes) < 2:
            raise ValueError("A spline needs at least two `amplitudes`, its first and last values.")

    @property
    def _pieces(self) -> int:
        return len(self.amplitudes) - 1

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"amplitudes": self.bounds, "duration": (0.0, np.inf)}

    def _piece_among(self, pieces: int | Array, index: Int[ArrayLike, ""], t: ArrayLike) -> Array:
        current = jnp.asarray(index) - 1
        knot = jnp.clip(current, 0, pieces - 1)
        neighbours = jnp.clip(knot + np.arange(-1, 3), 0, pieces)
        before, left, right, after = _clip(self.amplitudes[neighbours], self.bounds)
        # No curvature at the two ends, which makes the spline meet the end points.
        left_bend = jnp.where(knot == 0, 0.0, before - 2 * left + right)
        right_bend = jnp.where(knot == pieces - 1, 0.0, left - 2 * right + after)
        s = pieces * _fraction(t, self.start, self.duration) - knot  # From 0 to 1 in the piece.
        value = left + s * (right - left) + (left_bend * (1 - s) ** 3 + right_bend * s**3) / 6
        return jnp.where(current == knot, value, 0.0)


class Fourier(_Windowed):
    """u(t) = Σₖ aₖ sin(kπ(t − start) / duration) for k = 1, 2, …, and zero outside its duration.

    Args:
        amplitudes: The coefficients aₖ.
        duration: The length of the pulse, which is half a period of the first sine.
        start: When it begins.
        bounds: `(lower, upper)` on either side of zero, or `b` for `(-b, b)`. The sum saturates
            smoothly: for `(-b, b)` the pulse is b tanh(sum / b).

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
        return (len(self.amplitudes) + 2) // 3

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"duration": (0.0, np.inf)}

    def _piece_among(self, pieces: int | Array, index: Int[ArrayLike, ""], t: ArrayLike) -> Array:
        harmonics = np.pi * np.arange(1, len(self.amplitudes) + 1)
        phases = _fraction(t, self.start, self.duration)[..., None] * harmonics
        value = jnp.sum(self.amplitudes * jnp.sin(phases), axis=-1)
        if self.bounds != UNBOUNDED:
            # The logistic curve from lower to upper that passes through zero with slope one.
            lower, upper = self.bounds
            middle = (upper + lower) / 2
            half = (upper - lower) / 2
            squashed = jnp.tanh(value * half / (-lower * upper))
            value = -lower * upper * squashed / (half - middle * squashed)
        index = jnp.asarray(index)
        return jnp.where((index >= 1) & (index <= pieces), value, 0.0)


class Gaussian(Pulse):
    """u(t) = amplitude · exp(−(t − center)² / (2 width²)), at all times.

    Args:
        amplitude: The peak value. The area is amplitude · width · √(2π).
        center: The time of the peak.
        width: The standard deviation.
        bounds: `(lower, upper)` that include zero, or `b` for `(-b, b)`. They clip `amplitude`.

    Examples:
        >>> nm.Gaussian(2.0, center=50.0, width=0.1)(50.0).item()
        2.0
    """

    amplitude: Float[Array, ""]
    center: Float[Array, ""]
    width: Float[Array, ""]
    bounds: Bounds = eqx.field(static=True)

    def __init__(
        self,
        amplitude: ArrayLike,
        center: ArrayLike,
        width: ArrayLike,
        *,
        bounds: BoundsLike | None = None,
    ) -> None:
        sigma = _as_real(width, "width", (0,))
        if not is_traced(sigma) and sigma <= 0:
            raise ValueError(_BAD_WIDTH)
        self.amplitude = as_jax(_as_real(amplitude, "amplitude", (0,)))
        self.center = as_jax(_as_real(center, "center", (0,)))
        self.width = as_jax(sigma)
        self.bounds = _as_bounds(bounds)
        lower, upper = self.bounds
        if not lower <= 0 <= upper:
            raise ValueError(
                f"A Gaussian falls to zero, so `bounds` must include zero, but got {self.bounds}."
            )

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        return self.center + require(self.width, self.width > 0, _BAD_WIDTH) * _GAUSSIAN_EDGES

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"amplitude": self.bounds}

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Float[Array, "..."]:
        envelope = jnp.exp(-(((t - self.center) / self.width) ** 2) / 2)
        return _clip(self.amplitude, self.bounds) * envelope
