"""Where a matrix can be nonzero. It is found on the host, and a program is compiled for it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indices = Int[np.ndarray, " count"]

MOST_DIAGONALS = 64
"""Each diagonal of a banded matrix is a term of the compiled program."""

# A diagonal reads about as much as three columns of a dense product do, and a gather as ten.
_COLUMNS_FOR_A_DIAGONAL = 3
_COLUMNS_FOR_A_GATHER = 10
# Diagonals that are mostly empty cost more than gathering their few entries.
_DIAGONALS_FOR_A_GATHER = 4


def _distinct(indices: Indices) -> Indices:
    """`np.unique`, which hashes, is many times slower on indices that come in sorted runs."""
    ordered = np.sort(indices, kind="stable")
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


class Slots(NamedTuple):
    """The places of a structure, arranged so that every row has the same number of slots.

    Attributes:
        columns: The column of each slot of each row. An unused slot points at the diagonal.
        is_used: Whether the slot holds a place.
        of_places: The flat index into those two of each place.
        offsets: For a banded structure, the diagonal that each slot is.
    """

    columns: Int[np.ndarray, "slots d"]
    is_used: Bool[np.ndarray, "slots d"]
    of_places: Indices
    offsets: tuple[int, ...] | None


@dataclass(frozen=True)
class Structure:
    """What is known of one or more square matrices without their values.

    Attributes:
        size: Their dimension.
        packed: The bytes of `places`, which can be hashed. None means that any entry may be used.
        is_real: Whether all their entries are real.
    """

    size: int
    packed: bytes | None = field(default=None, repr=False)
    is_real: bool = False

    @classmethod
    def of_entries(
        cls, size: int, rows: Indices, columns: Indices, is_real: bool = False
    ) -> "Structure":
        places = _distinct(rows.astype(np.int64) * size + columns)
        return cls(size, places.tobytes(), is_real)

    @classmethod
    def diagonal(cls, size: int, is_real: bool = False) -> "Structure":
        return cls.of_entries(size, np.arange(size), np.arange(size), is_real)

    @classmethod
    def empty(cls, size: int) -> "Structure":
        return cls(size, b"", is_real=True)

    @property
    def is_known(self) -> bool:
        """Whether any entry is known to vanish."""
        return self.packed is not None

    @property
    def places(self) -> Indices:
        """The sorted flat indices of the entries that can be nonzero."""
        if self.packed is None:
            return np.arange(self.size**2)
        return np.frombuffer(self.packed, np.int64)

    @cached_property
    def entries(self) -> tuple[Indices, Indices]:
        """The row and the column of each place."""
        return np.divmod(self.places, self.size)

    @cached_property
    def offsets(self) -> Indices:
        """The diagonals that hold a place, as column less row."""
        rows, columns = self.entries
        return np.flatnonzero(np.bincount(columns - rows + self.size)) - self.size

    @cached_property
    def widest_row(self) -> int:
        """The most places in any row."""
        return int(np.bincount(self.entries[0], minlength=1).max())

    @property
    def is_diagonal(self) -> bool:
        return self.is_known and not self.offsets.any()

    @property
    def is_banded(self) -> bool:
        """Whether a product is cheapest as a sum over the diagonals."""
        if not self.is_known:
            return False
        most = min(
            MOST_DIAGONALS,
            (self.size + 1) / _COLUMNS_FOR_A_DIAGONAL,
            _DIAGONALS_FOR_A_GATHER * self.widest_row,
        )
        return self.is_diagonal or len(self.offsets) <= most

    @property
    def is_sparse(self) -> bool:
        """Whether a product that skips the zeros is cheaper than a dense one."""
        if not self.is_known:
            return False
        return self.is_banded or self.widest_row * _COLUMNS_FOR_A_GATHER <= self.size

    def __or__(self, other: "Structure") -> "Structure":
        """The structure of a sum."""
        is_real = self.is_real and other.is_real
        if not (self.is_known and other.is_known):
            return Structure(self.size, None, is_real)
        places = _distinct(np.concatenate([self.places, other.places]))
        return Structure(self.size, places.tobytes(), is_real)

    def __matmul__(self, other: "Structure") -> "Structure":
        """The structure of a product, times any complex number."""
        if not (self.is_known and other.is_known):
            return Structure(self.size)
        if self.is_diagonal and other.is_diagonal:
            return Structure.diagonal(self.size)  # This spares the import of SciPy's matrices.
        rows, columns = (self.as_graph() @ other.as_graph()).nonzero()
        return Structure.of_entries(self.size, rows, columns)

    def transposed(self) -> "Structure":
        if not self.is_known:
            return self
        rows, columns = self.entries
        return Structure.of_entries(self.size, columns, rows, self.is_real)

    def symmetrised(self) -> "Structure":
        """With room for the adjoint and for the whole diagonal."""
        return self | self.transposed() | Structure.diagonal(self.size, is_real=True)

    def for_products(self) -> "Structure":
        """No more than a product can use, so that other zeros do not compile a program again."""
        if not self.is_sparse:
            return Structure(self.size, None, self.is_real)
        if not self.is_banded:
            return self
        rows = np.tile(np.arange(self.size), len(self.offsets))
        columns = rows + np.repeat(self.offsets, self.size)
        is_inside = (columns >= 0) & (columns < self.size)
        return Structure.of_entries(self.size, rows[is_inside], columns[is_inside], self.is_real)

    def as_graph(self) -> "csr_array":
        """A Boolean sparse matrix that is true at each place."""
        from scipy.sparse import csr_array  # It is slow to import.

        is_used = np.ones(len(self.places), bool)
        return csr_array((is_used, self.entries), shape=(self.size, self.size))

    @cached_property
    def slots(self) -> Slots:
        """The layout of a sparse matrix. If the whole diagonal is held, it is the first slot."""
        rows, columns = self.entries
        # Each place gets its rank among the diagonals or in its row, and so does the main diagonal.
        if self.is_banded:
            slots = np.searchsorted(self.offsets, columns - rows)
            main = np.searchsorted(self.offsets, 0)
        else:
            row_starts = np.searchsorted(rows, rows)
            slots = np.arange(len(rows)) - row_starts
            main = np.searchsorted(self.places, rows * (self.size + 1)) - row_starts
        offsets = self.offsets.tolist() or [0]
        if np.count_nonzero(rows == columns) == self.size:
            slots = np.where(rows == columns, 0, np.where(slots < main, slots + 1, slots))
            offsets = [0, *(offset for offset in offsets if offset != 0)]
        shape = int(slots.max(initial=0)) + 1, self.size
        table = np.broadcast_to(np.arange(self.size), shape).astype(np.int32)
        table[slots, rows] = columns
        is_used = np.zeros(shape, bool)
        is_used[slots, rows] = True
        diagonals = tuple(offsets) if self.is_banded else None
        return Slots(table, is_used, slots * self.size + rows, diagonals)
