"""The bookkeeping of the hierarchy: its modes, its auxiliary operators and their neighbours."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from nmjax.baths.exponents import ExponentSum
from nmjax.equations.problem import Problem
from nmjax.errors import is_traced


class Mode(NamedTuple):
    """One index of the hierarchy. Terms are numbered across all channels, and −1 is none.

    Attributes:
        is_conjugate: Whether the mode acts back through A† and not A.
        left: The term of C(t) that acts from the left.
        right: The term of conj C(t) that acts from the right.
    """

    channel: int
    is_conjugate: bool
    left: int
    right: int


def find_modes(problem: Problem) -> tuple[Mode, ...]:
    """Two modes a term, or one where ν is known to be real or to have its conjugate in the bath."""
    hermitian = [c.is_hermitian for c in problem.couplings for _ in c.baths]
    modes, offset = [], 0
    for channel, bath in enumerate(problem.baths):
        if not isinstance(bath, ExponentSum):
            continue
        can_share = hermitian[channel] and not is_traced(bath.nu)
        partners = _conjugates(np.asarray(bath.nu)) if can_share else {}
        for term in range(bath.terms):
            if term in partners:
                modes.append(Mode(channel, False, offset + term, offset + partners[term]))
            else:
                modes.append(Mode(channel, False, offset + term, -1))
                modes.append(Mode(channel, not hermitian[channel], -1, offset + term))
        offset += bath.terms
    return tuple(sorted(modes))


def _conjugates(nu: np.ndarray) -> dict[int, int]:
    """Pairs of terms whose exponents are conjugate in every member of a batch."""
    columns, partners = nu.reshape(-1, nu.shape[-1]).T, {}
    for term, column in enumerate(columns):
        matches = np.flatnonzero((columns == column.conj()).all(axis=1))
        free = [int(other) for other in matches if other not in partners]
        if free and term not in partners:
            partners |= {term: free[0], free[0]: term}
    return partners


def count_operators(modes: int, depth: int) -> int:
    return comb(modes + depth, depth)


@dataclass(frozen=True)
class Links:
    """Auxiliary operators in order of their level, each a multiset of modes.

    Attributes:
        starts: Where each level begins, and the last ends.
        slots: The modes of each operator, padded with the number of modes.
        below, below_weight: For each slot, the operator without it, and 1/√(its multiplicity).
        above, above_weight: For each operator under the top level and each mode, the operator
            with one more of it, and √(its multiplicity there).
        mirror: The operator that is the Hermitian conjugate of each.
    """

    starts: list[int]
    slots: np.ndarray
    below: np.ndarray
    below_weight: np.ndarray
    above: np.ndarray
    above_weight: np.ndarray
    mirror: np.ndarray


@lru_cache(maxsize=8)
def link(modes: tuple[Mode, ...], depth: int) -> Links:
    count = len(modes)
    levels = [list(combinations_with_replacement(range(count), n)) for n in range(depth + 1)]
    index = {key: row for row, key in enumerate(key for level in levels for key in level)}
    starts = [0, *np.cumsum([len(level) for level in levels]).tolist()]
    by_terms = {(mode.left, mode.right): k for k, mode in enumerate(modes)}
    conjugate = [by_terms[mode.right, mode.left] for mode in modes]
    slots, below = np.full((len(index), depth), count), np.zeros((len(index), depth), int)
    above, below_weight = np.zeros((starts[-2], count), int), np.zeros(below.shape)
    above_weight, mirror = np.zeros(above.shape), np.zeros(len(index), int)
    for key, row in index.items():
        multiplicity = Counter(key)
        mirror[row] = index[tuple(sorted(conjugate[mode] for mode in key))]
        for slot, mode in enumerate(key):
            lower, root = index[key[:slot] + key[slot + 1 :]], multiplicity[mode] ** 0.5
            slots[row, slot], below[row, slot], below_weight[row, slot] = mode, lower, 1 / root
            above[lower, mode], above_weight[lower, mode] = row, root
    return Links(starts, slots, below, below_weight, above, above_weight, mirror)
