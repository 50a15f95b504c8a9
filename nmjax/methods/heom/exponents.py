"""The indices of a hierarchy: one for each distinct exponent of C(t) and of its conjugate."""

from typing import NamedTuple

import numpy as np

from nmjax.baths.exponents import ExponentSum
from nmjax.problem.couplings import LeadCoupling
from nmjax.problem.problem import Problem


class HierarchyExponent(NamedTuple):
    """One index of the hierarchy. The baths' exponents are numbered through, and −1 is none.

    Attributes:
        term: The coupling term that it belongs to.
        is_conjugate: Whether it acts back through A† and not A.
        left: The exponent of C(t) that acts from the left.
        right: The exponent of conj C(t) that acts from the right.
        cost: How much of the depth each of its quanta takes.
        is_fermionic: Whether it belongs to a lead.
    """

    term: int
    is_conjugate: bool
    left: int
    right: int
    cost: int = 1
    is_fermionic: bool = False


Exponents = tuple[HierarchyExponent, ...]


class _Sum(NamedTuple):
    """A bath, the number of its coupling term, and that of its first exponent."""

    bath: ExponentSum
    term: int
    first: int


def hierarchy_exponents(problem: Problem, *, is_plain: bool = False) -> Exponents:
    """One index for each exponent that has a conjugate partner, and two for each other one.

    For a Hermitian operator the partner lies in the same bath. For an exchange of quanta, an
    exponent of the emission has its partner in the absorption. A continued run keeps its indices.

    Args:
        problem: The problem, with its batch axes.
        is_plain: Whether to pair only within a bath, and to give every exponent the cost one.
    """
    start = problem.start
    if start is not None and start.has_memory:
        return tuple(HierarchyExponent(*x) for x in start.layout[0])
    found = []
    term = 0
    first = 0
    for coupling in problem.couplings:
        sums = []
        for bath in coupling.baths:
            if isinstance(bath, ExponentSum):
                sums.append(_Sum(bath, term, first))
                first += bath.terms
            term += 1
        is_lead = isinstance(coupling, LeadCoupling)
        partners = sums if coupling.is_hermitian else [None] * len(sums)
        if len(sums) == 2 and not (coupling.is_hermitian or is_plain):
            partners = sums[::-1]
        for own, other in zip(sums, partners, strict=True):
            costs = [1] * own.bath.terms if is_plain else _costs(own.bath)
            pairs = {} if other is None else _conjugates(own, other, is_plain)
            for k in np.flatnonzero(costs).tolist():
                index = own.first + k
                rest = (costs[k], is_lead)
                found.append(HierarchyExponent(own.term, False, index, pairs.get(k, -1), *rest))
                if k not in pairs:
                    flip = not coupling.is_hermitian
                    found.append(HierarchyExponent(own.term, flip, -1, index, *rest))
    return tuple(sorted(found))


def _costs(bath: ExponentSum) -> list[int]:
    return list(bath.depth_costs or [1] * bath.terms)


def _conjugates(own: _Sum, other: _Sum, is_plain: bool) -> dict[int, int]:
    """For terms of `own`, the exponent of `other` that is conjugate in every member of a batch."""
    patterns = own.bath.pattern, other.bath.pattern
    if patterns[0] is None or patterns[1] is None or patterns[0][1] is not patterns[1][1]:
        return {}

    def keys(bath: ExponentSum, nu: np.ndarray) -> list[tuple]:
        columns = nu.reshape(-1, bath.terms).T.tolist()
        return [(*x, is_plain or cost) for x, cost in zip(columns, _costs(bath), strict=True)]

    # The n-th occurrence of a value pairs with the n-th of its conjugate, in either direction.
    free: dict[tuple, list[int]] = {}
    for k, key in enumerate(keys(other.bath, patterns[1][0].conj())):
        free.setdefault(key, []).append(other.first + k)
    return {
        k: free[key].pop(0) for k, key in enumerate(keys(own.bath, patterns[0][0])) if free.get(key)
    }
