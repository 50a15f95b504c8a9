"""Turns what users pass as operators, states and times into arrays."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._util.aliases import Unchecked
from nmjax._util.arrays import as_array, is_qobj
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.linalg.sparse import SparseMatrix, as_sparse

MAX_DIMENSION = 4096
MAX_SPARSE_DIMENSION = 2**19
# A sparse operator up to this dimension is read as an array, whose structure is found again.
LARGEST_MADE_DENSE = 1024

_TRUNCATE = "Truncate the system to the levels that take part."
_ONLY_KETS = (
    "Only `solve` takes more, from a ket, with every operator a SciPy sparse matrix or a sparse "
    f"Qobj, and if the system is closed or the ket reaches few enough levels. {_TRUNCATE}"
)


def as_operator(
    value: Unchecked, name: str, *, may_be_sparse: bool = False
) -> Complex[Array, "*batch d d"]:
    """A square matrix, or a batch of them. If allowed, a large sparse one is a `SparseMatrix`."""
    if getattr(value, "issuper", False):
        raise TypeError(f"`{name}` must be an operator, but got a superoperator.")
    matrix: Values = _if_large_and_sparse(value, name) if may_be_sparse else None
    if matrix is None:
        matrix = as_array(_within_limit(value, name), name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(
            f"`{name}` must be a square matrix, of shape (..., d, d), "
            f"but its shape is {matrix.shape}."
        )
    return matrix


def _if_large_and_sparse(value: Unchecked, name: str) -> SparseMatrix | None:
    shape = getattr(value, "shape", ())
    if isinstance(value, SparseMatrix):
        return value
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] <= LARGEST_MADE_DENSE:
        return None
    if is_qobj(value) and hasattr(value.data, "as_scipy"):
        value = value.data.as_scipy()
    if not hasattr(value, "tocoo"):
        return None
    _within_limit(value, name, MAX_SPARSE_DIMENSION, _TRUNCATE)
    return as_sparse([value])[0]


def as_dense(matrix: Values, name: str) -> Complex[Array, "*batch d d"]:
    """A matrix that `as_operator` gave, as an array."""
    is_sparse = isinstance(matrix, SparseMatrix)
    return _within_limit(matrix, name).toarray() if is_sparse else matrix  # pyright: ignore


def stacked(matrix: SparseMatrix) -> SparseMatrix:
    """The same matrix, with its leading axis taken to run over operators and not over a batch."""
    return with_fields(matrix, is_stack=True)


def sparse_stack(operators: list[Values]) -> SparseMatrix:
    """Concrete matrices of one shape `(d, d)`, as one stack."""
    found = as_sparse(operators)
    return stacked(with_fields(found[0], values=np.stack([x.values for x in found])))


def as_ket_or_matrix(value: Unchecked, name: str) -> tuple[Array | None, Array | None]:
    """A ket `(..., d)` and None, or None and a density matrix `(..., d, d)`.

    Shapes (..., d, 1), and (..., d) when not square, are taken as kets.
    """
    if getattr(value, "type", None) == "bra":
        raise ValueError(f"`{name}` is a bra. Pass the ket, `{name}.dag()`.")
    shape = getattr(value, "shape", ())
    is_square = len(shape) >= 2 and shape[-1] == shape[-2]
    if is_square:
        _within_limit(value, name)
    else:
        _within_limit(value, name, MAX_SPARSE_DIMENSION, _TRUNCATE)
    state = as_array(value, name)
    if state.ndim == 0:
        raise ValueError(f"`{name}` must be a ket or a density matrix, but got a single number.")
    if state.ndim >= 2 and state.shape[-1] == state.shape[-2]:
        return None, state
    return state[..., 0] if state.ndim >= 2 and state.shape[-1] == 1 else state, None


def projector(ket: Complex[Array, "*batch d"], name: str) -> Complex[Array, "*batch d d"]:
    """|ψ⟩⟨ψ|."""
    _within_limit(ket[..., None], name)
    return ket[..., :, None] * ket[..., None, :].conj()


def as_state(value: Unchecked, name: str) -> Complex[Array, "*batch d d"]:
    """A density matrix, from one or from a ket."""
    ket, matrix = as_ket_or_matrix(value, name)
    return matrix if ket is None else projector(ket, name)  # pyright: ignore


def as_times(ts: Unchecked) -> Float[Array, " times"]:
    """A 1-D array of output times."""
    ts = as_array(ts, "ts", float)
    if ts.ndim != 1 or not len(ts):
        raise ValueError(
            f"`ts` must be a 1-D array of one or more times, but its shape is {ts.shape}."
        )
    return ts


def _within_limit(
    value: Unchecked, name: str, limit: int = MAX_DIMENSION, remedy: str = _ONLY_KETS
) -> Unchecked:
    """Refuses by shape alone, before a sparse or lazy operator is made dense."""
    shape = getattr(value, "shape", ())
    size = shape[-2] if len(shape) > 1 and shape[-1] == 1 else shape[-1] if shape else 0
    if size > limit:
        raise ValueError(f"`{name}` has dimension {size}, past the limit of {limit}. {remedy}")
    return value


def as_levels(levels: Sequence[int] | None, size: int) -> np.ndarray:
    """The indices of some different basis states, or else of all."""
    if is_traced(levels):
        raise TypeError("`levels` must be plain integers, but is traced. Close over it instead.")
    kept = np.arange(size) if levels is None else np.asarray(levels)
    are_integers = kept.ndim == 1 and kept.size > 0 and kept.dtype.kind in "iu"
    if not are_integers or len(np.unique(kept)) < len(kept) or kept.min() < 0 or kept.max() >= size:
        raise ValueError(
            f"`levels` must list different integers from 0 to {size - 1}, but got {levels!r}."
        )
    return kept.astype(np.int32)
