"""Turns what users pass as operators, states and times into arrays."""

from typing import Any

from jaxtyping import Array, Complex, Float

from nmjax._util.arrays import as_array

MAX_DIMENSION = 1024


def as_operator(value: Any, name: str) -> Complex[Array, "*batch d d"]:
    """A square matrix, or a batch of them."""
    if getattr(value, "issuper", False):
        raise TypeError(f"`{name}` must be an operator, but got a superoperator.")
    matrix = as_array(_within_limit(value, name), name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(
            f"`{name}` must be a square matrix, of shape (..., d, d), "
            f"but its shape is {matrix.shape}."
        )
    return matrix


def as_state(value: Any, name: str) -> Complex[Array, "*batch d d"]:
    """A density matrix. Shapes (..., d, 1), and (..., d) when not square, are taken as kets."""
    if getattr(value, "type", None) == "bra":
        raise ValueError(f"`{name}` is a bra. Pass the ket, `{name}.dag()`.")
    state = as_array(_within_limit(value, name), name)
    if state.ndim == 0:
        raise ValueError(f"`{name}` must be a ket or a density matrix, but got a single number.")
    if state.ndim >= 2 and state.shape[-1] == state.shape[-2]:
        return state
    ket = state[..., 0] if state.ndim >= 2 and state.shape[-1] == 1 else state
    _within_limit(ket, name)
    return ket[..., :, None] * ket[..., None, :].conj()


def as_times(ts: Any) -> Float[Array, " times"]:
    """A 1-D array of output times."""
    ts = as_array(ts, "ts", float)
    if ts.ndim != 1 or not len(ts):
        raise ValueError(
            f"`ts` must be a 1-D array of one or more times, but its shape is {ts.shape}."
        )
    return ts


def _within_limit(value: Any, name: str) -> Any:
    """Refuses by shape alone, before a sparse or lazy operator is made dense."""
    shape = getattr(value, "shape", ())
    size = shape[-2] if len(shape) > 1 and shape[-1] == 1 else shape[-1] if shape else 0
    if size > MAX_DIMENSION:
        raise ValueError(
            f"`{name}` has dimension {size}, past the limit of {MAX_DIMENSION}: nmjax keeps "
            "operators dense. Truncate the system to the levels that take part."
        )
    return value
