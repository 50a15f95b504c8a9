"""The bookkeeping of the hierarchy: its exponents, and index tables of its ADOs.

An ADO, or auxiliary density operator, is labelled by how often each exponent occurs in it.
"""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from nmjax._util.tracing import is_traced
from nmjax.baths.exponents import ExponentSum
from nmjax.model.problem import Problem

Pairing = tuple[int, ...]
"""For each exponent of all the baths, the one that is its conjugate, or −1 if none is known."""


class HierarchyExponent(NamedTuple):
    """One index of the hierarchy. The baths' exponents are numbered through, and −1 is none.

    Attributes:
        term: The coupling term that it belongs to.
        is_conjugate: Whether it acts back through A† and not A.
        left: The exponent of C(t) that acts from the left.
        right: The exponent of conj C(t) that acts from the right.
    """

    term: int
    is_conjugate: bool
    left: int
    right: int


def _sums(problem: Problem) -> list[tuple[int, bool, ExponentSum]]:
    """Each coupling term that has exponents: its number, whether it is Hermitian, and its bath."""
    hermitian = [c.is_hermitian for c in problem.couplings for _ in c.baths]
    numbered = enumerate(problem.baths)
    return [(k, hermitian[k], bath) for k, bath in numbered if isinstance(bath, ExponentSum)]


def conjugate_pairing(problem: Problem) -> Pairing:
    """Which exponents of C are also exponents of conj C. A continued run keeps its pairing."""
    if problem.start is not None and problem.start.has_memory:
        return problem.start.layout
    pairing: list[int] = []
    for _, is_hermitian, bath in _sums(problem):
        can_share = is_hermitian and not is_traced(bath.nu)
        partners, offset = _conjugates(np.asarray(bath.nu)) if can_share else {}, len(pairing)
        pairing += [offset + partners[k] if k in partners else -1 for k in range(bath.terms)]
    return tuple(pairing)


def _conjugates(nu: np.ndarray) -> dict[int, int]:
    """Pairs of exponents that are conjugate in every member of a batch."""
    columns, partners = nu.reshape(-1, nu.shape[-1]).T, {}
    for k, column in enumerate(columns):
        matches = np.flatnonzero((columns == column.conj()).all(axis=1))
        free = [int(other) for other in matches if other not in partners]
        if free and k not in partners:
            partners |= {k: free[0], free[0]: k}
    return partners


def hierarchy_exponents(problem: Problem, pairing: Pairing) -> tuple[HierarchyExponent, ...]:
    """One index for each exponent of a bath that has a partner, and two for each other one."""
    owners = [(term, hermitian) for term, hermitian, b in _sums(problem) for _ in range(b.terms)]
    found = []
    for k, ((term, is_hermitian), partner) in enumerate(zip(owners, pairing, strict=True)):
        found.append(HierarchyExponent(term, False, k, partner))
        if partner < 0:
            found.append(HierarchyExponent(term, not is_hermitian, -1, k))
    return tuple(sorted(found))


def count_ados(exponents: int, depth: int) -> int:
    return comb(exponents + depth, depth)


@dataclass(frozen=True)
class ADOTables:
    """ADOs in order of their level, each a multiset of exponents.

    Attributes:
        starts: Where each level begins, and the last ends.
        multi_index: The exponents of each ADO, with repeats, padded with their number.
        below, below_weight: For each entry of that, the ADO without it, and 1/√(its multiplicity).
        above, above_weight: For each ADO under the top level and each exponent, the ADO with one
            more of it, and √(its multiplicity there).
        adjoint: The ADO that is the Hermitian conjugate of each.
    """

    starts: list[int]
    multi_index: np.ndarray
    below: np.ndarray
    below_weight: np.ndarray
    above: np.ndarray
    above_weight: np.ndarray
    adjoint: np.ndarray

    @property
    def rows_by_level(self) -> list[np.ndarray]:
        return np.split(np.arange(self.starts[-1]), self.starts[1:-1])

    @property
    def levels(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


@lru_cache(maxsize=8)
def ado_tables(exponents: tuple[HierarchyExponent, ...], depth: int) -> ADOTables:
    count = len(exponents)
    levels = [list(combinations_with_replacement(range(count), n)) for n in range(depth + 1)]
    index = {key: row for row, key in enumerate(key for level in levels for key in level)}
    starts = [0, *np.cumsum([len(level) for level in levels]).tolist()]
    by_sides = {(x.left, x.right): k for k, x in enumerate(exponents)}
    conjugate = [by_sides[x.right, x.left] for x in exponents]
    multi_index, below = np.full((len(index), depth), count), np.zeros((len(index), depth), int)
    above, below_weight = np.zeros((starts[-2], count), int), np.zeros(below.shape)
    above_weight, adjoint = np.zeros(above.shape), np.zeros(len(index), int)
    for key, row in index.items():
        multiplicity = Counter(key)
        adjoint[row] = index[tuple(sorted(conjugate[k] for k in key))]
        for place, k in enumerate(key):
            lower, root = index[key[:place] + key[place + 1 :]], multiplicity[k] ** 0.5
            multi_index[row, place], below[row, place] = k, lower
            below_weight[row, place], above[lower, k], above_weight[lower, k] = 1 / root, row, root
    return ADOTables(starts, multi_index, below, below_weight, above, above_weight, adjoint)
