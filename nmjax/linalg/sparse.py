"""Diagonal, banded and sparse matrices, and the algebra that they share with dense ones.

Every row of a sparse matrix has the same number of slots, each with a column and a value. A product
is then a few elementwise operations. In a banded matrix each slot is one diagonal, so the product
reads shifted slices, and gathers nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, sum_of
from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax._util.limits import require_memory

# Each diagonal is a term of the compiled program, and reads about as much as three columns of a
# dense product do. A gathered slot reads as much as ten.
_MOST_DIAGONALS = 64
_COLUMNS_FOR_A_DIAGONAL = 3
_COLUMNS_FOR_A_SLOT = 10


class SparseMatrix(Batchable):
    """Row a holds `values[s, a]` in the column `columns[s, a]`.

    Attributes:
        values: The entries. They are real if the matrix is.
        columns: An unused slot has the value zero, and points at the diagonal.
        partners: For a symmetric pattern, the flat index of each entry's mirror image. The first
            slot is then the diagonal.
        offsets: For a banded matrix, the diagonal of each slot.
        is_stack: Whether the last leading axis runs over operators, and not over a batch.
    """

    values: Inexact[Array, "*batch slots d"] = batch_field(lambda self, _: 2 + self.is_stack)
    columns: Int[Array, "slots d"]
    partners: Int[Array, "slots d"] | None
    offsets: tuple[int, ...] | None = eqx.field(static=True)
    is_stack: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense matrix."""
        return *self.values.shape[:-2], self.values.shape[-1], self.values.shape[-1]

    @property
    def ndim(self) -> int:
        return self.values.ndim

    def toarray(self) -> np.ndarray:
        """The dense matrix, of concrete values."""
        (rows, columns), values = _entries(self)
        dense = np.zeros(self.shape, jax.dtypes.canonicalize_dtype(complex))
        dense[..., rows, columns] = values
        return dense


Matrix = Inexact[Array, "d d"] | SparseMatrix


def _entries(matrix: Any) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The places at which some member of a batch is not zero, and the values there."""
    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo(copy=True)
        listed.sum_duplicates()
        used = listed.data != 0
        return (listed.row[used].astype(int), listed.col[used].astype(int)), listed.data[used]
    values = np.asarray(values_of(matrix))
    first, second = np.nonzero(values.reshape(-1, *values.shape[-2:]).any(axis=0))
    if isinstance(matrix, SparseMatrix):
        places = second, np.asarray(matrix.columns)[first, second].astype(int)
        return places, values[..., first, second]
    return (first, second), values[..., first, second]


def compressed(
    matrices: Sequence[Any], *, is_symmetric: bool, may_stay_dense: bool = True
) -> list[SparseMatrix] | None:
    """Concrete matrices on one pattern that holds them all, or None if that would not pay.

    Args:
        matrices: Arrays `(..., d, d)`, SciPy's sparse matrices or `SparseMatrix`.
        is_symmetric: Whether the pattern must also hold the diagonal and the adjoints.
        may_stay_dense: False never gives None.
    """
    size = matrices[0].shape[-1]
    found = [_entries(matrix) for matrix in matrices]
    own = [rows * size + columns for (rows, columns), _ in found]
    index = np.arange(size)
    if may_stay_dense and max(map(len, own)) * _COLUMNS_FOR_A_DIAGONAL > size**2:
        return None
    keys = np.concatenate([*own, index * (size + 1)] if is_symmetric else own)
    keys = np.unique(np.append(keys, keys % size * size + keys // size) if is_symmetric else keys)
    rows, columns = np.divmod(keys if len(keys) else np.zeros(1, int), size)
    offsets = np.unique(columns - rows)
    widest = np.bincount(rows).max()
    is_banded = len(offsets) <= min(_MOST_DIAGONALS, size / _COLUMNS_FOR_A_DIAGONAL, 4 * widest)
    if not is_banded and may_stay_dense and widest * _COLUMNS_FOR_A_SLOT > size:
        return None
    # The place of an entry among those of its row, or among the diagonals. The main one is first.
    if is_banded:
        slots = np.searchsorted(offsets, columns - rows)
        middle = np.searchsorted(offsets, 0)
    else:
        starts = np.searchsorted(rows, rows)
        slots = np.arange(len(rows)) - starts
        middle = np.searchsorted(keys, rows * (size + 1)) - starts
    if is_symmetric:
        slots = np.where(rows == columns, 0, slots + (slots < middle))
        offsets = np.append(0, offsets[offsets != 0])
    shape = int(slots.max()) + 1, size
    require_memory(
        len(matrices) * shape[0] * size,
        f"A sparse operator of dimension {size:,} with {shape[0]:,} entries in a row",
        "Truncate the system, or choose a basis in which no row is so full.",
    )
    table = np.broadcast_to(index, shape).astype(np.int32)
    partners = None
    flat = slots * size + rows
    table[slots, rows] = columns
    if is_symmetric:
        partners = np.arange(table.size, dtype=np.int32).reshape(shape)
        partners[slots, rows] = flat[np.searchsorted(keys, columns * size + rows)]
    is_real = not any(np.imag(values).any() for _, values in found)
    dtype = jax.dtypes.canonicalize_dtype(float if is_real else complex)
    made = []
    for places, (_, values) in zip(own, found, strict=True):
        held: Any = np.zeros((*values.shape[:-1], table.size), dtype)
        held[..., flat[np.searchsorted(keys, places)]] = np.real(values) if is_real else values
        layout: Any = table, partners, tuple(offsets.tolist()) if is_banded else None
        made.append(SparseMatrix(held.reshape(*values.shape[:-1], *shape), *layout))
    return made


def values_of(matrix: Matrix) -> Array:
    """The array that holds the entries."""
    return matrix.values if isinstance(matrix, SparseMatrix) else matrix


def with_values(like: Matrix, values: Array) -> Matrix:
    """The matrix with the pattern of `like` and these entries."""
    return with_fields(like, values=values) if isinstance(like, SparseMatrix) else values


def map_values(function: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    return with_values(matrix, function(values_of(matrix)))


def adjoint(matrix: Matrix) -> Matrix:
    """The Hermitian conjugate. A sparse matrix needs a symmetric pattern."""
    if not isinstance(matrix, SparseMatrix):
        return matrix.conj().mT
    flat = matrix.values.reshape(*matrix.values.shape[:-2], -1)
    return with_values(matrix, flat[..., matrix.partners].conj())


def diagonal(matrix: Matrix) -> Array:
    """The main diagonal. A sparse matrix needs a symmetric pattern."""
    if isinstance(matrix, SparseMatrix):
        return matrix.values[..., 0, :]
    return matrix.diagonal(axis1=-2, axis2=-1)


def minus_diagonal(matrix: Matrix, numbers: Float[Array, " d"]) -> Matrix:
    if isinstance(matrix, SparseMatrix):
        return map_values(lambda x: x - jnp.pad(numbers[None], [(0, len(x) - 1), (0, 0)]), matrix)
    return matrix - jnp.diag(numbers)


def row_sums(matrix: Matrix) -> Array:
    """Σ_b |M_ab|."""
    return abs(values_of(matrix)).sum(axis=-2 if isinstance(matrix, SparseMatrix) else -1)


def across(matrix: Matrix, numbers: Any) -> Any:
    """`numbers[a] − numbers[b]` for each entry (a, b), laid out as the entries are."""
    if isinstance(matrix, SparseMatrix):
        return numbers - numbers[matrix.columns]
    return numbers[:, None] - numbers


def times(matrix: Matrix, x: Inexact[Array, "d n"]) -> Inexact[Array, "d n"]:
    """matrix @ x."""
    if not isinstance(matrix, SparseMatrix):
        return matmul(matrix, x)
    weights = matrix.values[..., None]
    if matrix.offsets is not None:
        before = max(-min(matrix.offsets), 0)
        after = max(*matrix.offsets, 0)
        padded = fusion_barrier(jnp.pad(x, [(before, after), (0, 0)]))
        parts = (padded[before + k : before + k + len(x)] for k in matrix.offsets)
        return sum_of([weights[slot] * part for slot, part in enumerate(parts)])
    x = fusion_barrier(x)
    if len(weights) > _MOST_DIAGONALS:
        return (weights * _gathered(x, matrix.columns)).sum(axis=0)
    return sum_of([weights[s] * _gathered(x, matrix.columns[s]) for s in range(len(weights))])


def _gathered(x: Array, index: Any) -> Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def trace_with(matrix: Matrix, x: Float[Array, "d d"]) -> Array:
    """Tr[M ρ] of each M `(..., d, d)`, for the Hermitian ρ with the coordinates x = Re ρ + Im ρ."""
    own = x
    mirrored = x.T
    if isinstance(matrix, SparseMatrix):
        rows = jnp.arange(len(x), dtype=jnp.int32)
        places = rows * len(x) + matrix.columns, matrix.columns * len(x) + rows
        own, mirrored = (_gathered(x.ravel(), index) for index in places)
    rho = jax.lax.complex(own + mirrored, mirrored - own) / 2
    return (values_of(matrix) * rho).sum(axis=(-2, -1))


def expectation_in(matrix: Matrix, kets: Inexact[Array, "d n"]) -> Array:
    """⟨ψ|M|ψ⟩ of each column."""
    return (kets.conj() * times(matrix, kets)).sum(axis=0)
