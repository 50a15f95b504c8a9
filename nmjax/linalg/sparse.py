"""Diagonal, banded and sparse matrices, and the algebra that they share with dense ones.

Every row of a sparse matrix has the same number of slots, each with a column and a value. A product
is then a few elementwise operations. In a banded matrix each slot is one diagonal, so the product
reads shifted slices, and gathers nothing.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Shaped

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, rows_of, sum_of
from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax._util.limits import require_memory
from nmjax._util.tracing import is_traced
from nmjax.linalg.structure import MOST_DIAGONALS, Indices, Structure

if TYPE_CHECKING:
    from scipy.sparse import coo_array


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
        rows, columns, values = entries_of(self)
        dense = np.zeros(self.shape, jax.dtypes.canonicalize_dtype(complex))
        dense[..., rows, columns] = values
        return dense


Matrix = Inexact[Array, "d d"] | SparseMatrix


class ScipyMatrix(Protocol):
    """One of SciPy's sparse matrices."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def tocoo(self, copy: bool) -> "coo_array": ...


AnyMatrix = Matrix | np.ndarray | ScipyMatrix


class Entries(NamedTuple):
    """The places at which some member of a batch is not zero, and the values there."""

    rows: Indices
    columns: Indices
    values: Inexact[np.ndarray, "*batch count"]


def entries_of(matrix: AnyMatrix) -> Entries:
    """The entries of a concrete matrix, in any of its forms."""
    if isinstance(matrix, SparseMatrix):
        values = np.asarray(matrix.values)
        slots, rows = np.nonzero(_is_ever_nonzero(values))
        columns = np.asarray(matrix.columns)[slots, rows].astype(int)
        return Entries(rows, columns, values[..., slots, rows])
    if isinstance(matrix, np.ndarray | jax.Array):
        values = np.asarray(matrix)
        rows, columns = np.nonzero(_is_ever_nonzero(values))
        return Entries(rows, columns, values[..., rows, columns])
    listed = matrix.tocoo(copy=True)
    listed.sum_duplicates()
    used = listed.data != 0
    return Entries(listed.row[used].astype(int), listed.col[used].astype(int), listed.data[used])


def _is_ever_nonzero(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.reshape(-1, *values.shape[-2:]).any(axis=0))


def structure_of(matrices: Sequence[AnyMatrix]) -> Structure:
    """The structure that holds all these matrices. A traced one may vary in every entry."""
    size = matrices[0].shape[-1]
    if is_traced(matrices):
        return Structure(size)
    found = [entries_of(matrix) for matrix in matrices]
    is_real = not any(np.imag(entries.values).any() for entries in found)
    # Listing the places of a matrix that is mostly full would take long, and show nothing.
    if size > 1 and any(2 * len(entries.rows) > size**2 for entries in found):
        return Structure(size, None, is_real)
    rows = np.concatenate([entries.rows for entries in found])
    columns = np.concatenate([entries.columns for entries in found])
    return Structure.of_entries(size, rows, columns, is_real)


def laid_out(
    matrices: Sequence[AnyMatrix], structure: Structure, *, is_symmetric: bool = False
) -> list[SparseMatrix]:
    """Concrete matrices as sparse ones, on a structure that holds them all.

    With `is_symmetric` there is room for their adjoints and diagonals too, which `adjoint` and
    `diagonal` need.
    """
    return _laid_out([entries_of(matrix) for matrix in matrices], structure, is_symmetric)


def _laid_out(found: list[Entries], structure: Structure, is_symmetric: bool) -> list[SparseMatrix]:
    structure = structure.symmetrised() if is_symmetric else structure
    size = structure.size
    require_memory(
        len(found) * structure.widest_row * size,
        f"A sparse operator of dimension {size:,} with {structure.widest_row:,} entries in a row",
        "Truncate the system, or choose a basis in which no row is so full.",
    )
    slots = structure.slots

    def slots_at(rows: Indices, columns: Indices) -> Indices:
        return slots.of_places[np.searchsorted(structure.places, rows * size + columns)]

    partners = None
    if is_symmetric:
        rows, columns = structure.entries
        partners = np.arange(slots.columns.size, dtype=np.int32)
        partners[slots.of_places] = slots_at(columns, rows)
        partners = partners.reshape(slots.columns.shape)
    is_real = not any(np.imag(entries.values).any() for entries in found)
    dtype = jax.dtypes.canonicalize_dtype(float if is_real else complex)

    def sparse(entries: Entries) -> SparseMatrix:
        batch = entries.values.shape[:-1]
        values = np.zeros((*batch, slots.columns.size), dtype)
        own = np.real(entries.values) if is_real else entries.values
        values[..., slots_at(entries.rows, entries.columns)] = own
        values = values.reshape(*batch, *slots.columns.shape)
        return SparseMatrix(values, slots.columns, partners, slots.offsets)  # pyright: ignore

    return [sparse(entries) for entries in found]


def as_sparse(matrices: Sequence[AnyMatrix], *, is_symmetric: bool = False) -> list[SparseMatrix]:
    """Concrete matrices, laid out on the structure that they have."""
    return laid_out(matrices, structure_of(matrices), is_symmetric=is_symmetric)


def submatrix(matrix: SparseMatrix, levels: Indices) -> SparseMatrix:
    """The rows and columns of these levels."""
    rows, columns, values = entries_of(matrix)
    new_index = np.full(matrix.shape[-1], -1)
    new_index[levels] = np.arange(len(levels))
    is_kept = (new_index[rows] >= 0) & (new_index[columns] >= 0)
    kept = Entries(new_index[rows[is_kept]], new_index[columns[is_kept]], values[..., is_kept])
    structure = Structure.of_entries(len(levels), kept.rows, kept.columns)
    (smaller,) = _laid_out([kept], structure, is_symmetric=False)
    return with_fields(smaller, is_stack=matrix.is_stack)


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


def across(matrix: Matrix, numbers: Shaped[Array | np.ndarray, " d"]) -> Array | np.ndarray:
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
    return gathered_product(weights, matrix.columns, x)


def gathered_product(
    weights: Inexact[Array, "slots d #n"], columns: Int[Array, "slots d"], x: Inexact[Array, "d n"]
) -> Inexact[Array, "d n"]:
    """Σ_s weights[s, a] x[columns[s, a]]. Each column of `x` may have a matrix of its own."""
    x = fusion_barrier(x)
    if len(weights) > MOST_DIAGONALS:
        return (weights * rows_of(x, columns)).sum(axis=0)
    return sum_of([weights[s] * rows_of(x, columns[s]) for s in range(len(weights))])


def trace_with(matrix: Matrix, x: Float[Array, "d d"]) -> Array:
    """Tr[M ρ] of each M `(..., d, d)`, for the Hermitian ρ with the coordinates x = Re ρ + Im ρ."""
    own = x
    mirrored = x.T
    if isinstance(matrix, SparseMatrix):
        rows = jnp.arange(len(x), dtype=jnp.int32)
        own = rows_of(x.ravel(), rows * len(x) + matrix.columns)
        mirrored = rows_of(x.ravel(), matrix.columns * len(x) + rows)
    rho = jax.lax.complex(own + mirrored, mirrored - own) / 2
    return (values_of(matrix) * rho).sum(axis=(-2, -1))


def expectation_in(matrix: Matrix, kets: Inexact[Array, "d n"]) -> Array:
    """⟨ψ|M|ψ⟩ of each column."""
    return (kets.conj() * times(matrix, kets)).sum(axis=0)
