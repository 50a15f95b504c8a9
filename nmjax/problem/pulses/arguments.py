"""The numbers that a pulse is made from: their conversion, their checks and their bounds."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_array
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, as_jax

Bounds = tuple[float, float]
BoundsLike = float | Sequence[float] | np.ndarray
"""`(lower, upper)`, or one number b for `(-b, b)`."""

UNBOUNDED = (-np.inf, np.inf)
NEGATIVE_DURATION = "`duration` must not be negative. Use 0 for a piece that is skipped."


def as_real(value: NumbersLike | None, name: str, *, is_sequence: bool = False) -> Values:
    """`value` as floats, in NumPy unless it is traced, so that its checks raise at once."""
    return _checked(as_array(value, name, float, on_host=True), name, is_sequence)


def as_amplitudes(value: NumbersLike, name: str, *, is_sequence: bool = False) -> Array:
    """`value` as floats, or as complex numbers if it holds any."""
    is_complex = any(map(np.iscomplexobj, jax.tree.leaves(value)))
    array = as_array(value, name, complex if is_complex else float, on_host=True)
    return as_jax(_checked(array, name, is_sequence))


def _checked(array: Values, name: str, is_sequence: bool) -> Values:
    if array.size == 0 or (is_sequence and array.ndim == 0):
        raise ValueError(f"`{name}` must be a non-empty array, but its shape is {array.shape}.")
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or inf. Pass finite values.")
    return array


def as_frequency(value: NumbersLike, name: str) -> Array:
    """Real numbers. A tracer stays the same object, by which a rotating frame knows its own."""
    array = as_real(value, name)
    is_ready = isinstance(value, jax.Array) and is_traced(value) and value.dtype == array.dtype
    return value if is_ready else as_jax(array)  # pyright: ignore


def as_positive(value: NumbersLike, name: str, message: str) -> Array:
    """A traced value is left for the pulse's `edges` to check."""
    array = as_real(value, name)
    if not is_traced(array) and np.any(array <= 0):
        raise ValueError(message)
    return as_jax(array)


def as_duration(value: NumbersLike | None) -> Values:
    duration = as_real(value, "duration")
    if not is_traced(duration) and np.any(duration < 0):
        raise ValueError(NEGATIVE_DURATION)
    return duration


def as_bounds(bounds: Values | None, amplitudes: Array) -> Bounds:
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
    if jnp.iscomplexobj(amplitudes) and lower != -upper:
        raise ValueError(
            f"`bounds` of a complex pulse is one number, the largest modulus, but got {bounds!r}. "
            "To bound each quadrature by itself, give each a real pulse."
        )
    return lower, upper


def modulus_beyond(value: Array, least: float) -> Array:
    """The larger of |value| and `least`, with a finite derivative at zero."""
    is_beyond = abs(jax.lax.stop_gradient(value)) > least
    return abs(jnp.where(is_beyond, value, least))


def clip(amplitude: Array, bounds: Bounds) -> Array:
    """The nearest value within the bounds. A complex one keeps its phase."""
    if bounds == UNBOUNDED:
        return amplitude
    lower, upper = bounds
    if jnp.iscomplexobj(amplitude):
        return amplitude * (upper / modulus_beyond(amplitude, upper))
    # jnp.clip would halve the derivative on a bound, which is where optimal pulses sit.
    return jnp.where(amplitude < lower, lower, jnp.where(amplitude > upper, upper, amplitude))
