"""The one conversion of input to arrays, the one integer check and the one Hermiticity test."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._util.aliases import Unchecked
from nmjax._util.errors import argument
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced


def is_qobj(value: object) -> bool:
    """Whether `value` is a QuTiP `Qobj`, without importing QuTiP."""
    return hasattr(value, "full") and hasattr(value, "dims")


def as_array(value: Unchecked, name: str, dtype: type = complex, *, on_host: bool = False) -> Any:
    """The argument called `name` as an array of `dtype`, which is `float` or `complex`.

    Host data becomes a NumPy copy, which a compiled call takes fastest, and a JAX array stays one.
    With `on_host`, all but tracers become NumPy arrays in double precision, whatever JAX's mode.
    A check on those raises at once, even while an outer function is being traced.
    """
    if is_qobj(value):
        value = value.full()
    elif hasattr(value, "toarray"):
        value = value.toarray()
    elif isinstance(value, list | tuple):
        value = [item.full() if is_qobj(item) else item for item in value]
    is_jax = is_traced(value) or (isinstance(value, jax.Array) and not on_host)
    try:
        array: Any = (jnp if is_jax else np).asarray(value)
        is_numeric = array.dtype.kind in "biufc" and not (on_host and isinstance(value, bool))
    except (TypeError, ValueError):
        array = None
        is_numeric = False
    if not is_numeric:
        kind = "real numbers" if dtype is float else "numbers"
        raise TypeError(
            f"{argument(name)} must be an array of {kind}, a nested "
            f"list or a single number, but got {type(value).__name__}: {value!r:.80}."
        )
    if array.dtype.kind == "c" and dtype is float:
        raise TypeError(
            f"{argument(name)} must hold real numbers, but it is complex. Pass its real part."
        )
    if not is_jax:
        return array.astype(dtype if on_host else jax.dtypes.canonicalize_dtype(dtype))
    wanted = jax.dtypes.canonicalize_dtype(dtype)
    return array if array.dtype == wanted and not array.weak_type else array.astype(wanted)


def as_count(value: Unchecked, name: str, least: int = 1, most: int | None = None) -> int:
    """The argument called `name` as a whole number in a range. True and 2.0 are none."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < least or (most is not None and count > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{argument(name)} must be an integer {allowed}, but got {value!r}.")
    return count


def hermitian_tolerance() -> float:
    """The asymmetry that rounding can explain, relative to the largest entry.

    It is 1e-9 in double precision and 1e-4 in single: far above the rounding of a few matrix
    products, and below the integrator's default tolerance or close to it.
    """
    return epsilon() ** 0.575


def is_hermitian(matrix: Any, tolerance: float | None = None, adjoint: Any = None) -> Any:
    """Whether each matrix of a NumPy or JAX array is Hermitian, relative to its largest entry.

    For the entries of a sparse matrix, give those of its `adjoint` too.
    """
    adjoint = matrix.conj().mT if adjoint is None else adjoint
    tolerance = hermitian_tolerance() if tolerance is None else tolerance
    asymmetry = abs(matrix - adjoint).max(axis=(-2, -1))
    size = abs(matrix).max(axis=(-2, -1))
    return asymmetry <= tolerance * size


def ranks_among_equals(ordered: np.ndarray) -> np.ndarray:
    """How many equal values come before each, in a sorted vector."""
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)
