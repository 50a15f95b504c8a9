"""Index tables of a hierarchy's ADOs, or auxiliary density operators.

An ADO is labelled by how often each exponent occurs in it, its occupations n. It is kept if
Σ cost_k n_k ≤ depth, with n_k ≤ 1 for a fermionic exponent. A link joins an ADO to the one with one
more of an exponent.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nmjax._util.arrays import ranks_among_equals
from nmjax.baths.backend import Values
from nmjax.methods.heom.exponents import Exponents


def count_ados(exponents: Exponents, depth: int) -> float:
    """How many ADOs there are, without listing them."""
    # The number at each total cost is a coefficient of Π 1/(1 − x^cost), or Π (1 + x^cost).
    counts = [1] + [0] * depth
    for exponent in exponents:
        cost = min(exponent.cost, depth)
        totals = range(min(exponent.cost, depth), depth + 1)
        for total in reversed(totals) if exponent.is_fermionic else totals:
            counts[total] += counts[total - cost]
    return min(sum(counts), 10**200)


class ADOTables(NamedTuple):
    """ADOs with the state first, then one for each exponent, and then by their total cost.

    Those that have a link upward come first, and are called the lower ones. A link that does not
    exist has the weight zero, and points at the first ADO.

    Attributes:
        occupations: `(ADOs, exponents)`.
        above: For each lower ADO and each exponent, the ADO that this link leads to.
        above_weight: Its weight: √n there, or for a fermion the sign of passing the earlier ones.
        links: For each ADO, the links that lead to it, as flat indices into `above`.
        link_weight: Their weights.
        adjoint: The ADO that is the Hermitian conjugate of each, up to `adjoint_sign`.
        parity: −1 where the number of fermionic quanta is odd, and 1 elsewhere.
    """

    occupations: Values
    above: Values
    above_weight: Values
    links: Values
    link_weight: Values
    adjoint: Values
    adjoint_sign: Values
    parity: Values


@lru_cache(maxsize=8)
def ado_tables(exponents: Exponents, depth: int) -> ADOTables:
    count = len(exponents)
    costs = np.array([min(x.cost, depth) for x in exponents], int)
    is_fermionic = np.array([x.is_fermionic for x in exponents], bool)
    # A random linear hash finds a label by a search in a sorted array. Among a million labels,
    # two collide with a chance of 1e-7.
    codes = np.random.default_rng(0).integers(1, 2**63, count, np.uint64)

    def can_rise(n: np.ndarray) -> np.ndarray:
        return ((n @ costs)[:, None] + costs <= depth) & ~(is_fermionic & (n > 0))

    # Each label is made once, by raising only exponents from its last occupied one on.
    levels = [np.zeros((1, count), np.int16)]
    last = np.zeros(1, int)
    while len(last):
        rows, last = np.nonzero(can_rise(levels[-1]) & (np.arange(count) >= last[:, None]))
        levels.append(levels[-1][rows] + np.eye(count, dtype=np.int16)[last])
    n = np.concatenate(levels)
    n = n[np.argsort(np.where(np.arange(len(n)) > count, n @ costs, 0), kind="stable")]
    keys = n.astype(np.uint64) @ codes
    order = np.argsort(keys)

    def row_of(key: np.ndarray) -> np.ndarray:
        return order[np.searchsorted(keys, key, sorter=order).clip(max=len(n) - 1)]

    exists = can_rise(n)
    exists = exists[: 1 + np.flatnonzero(exists.any(axis=1)).max(initial=0)]
    lower = n[: len(exists)]
    above = np.where(exists, row_of(keys[: len(lower), None] + codes), 0)
    fermions = lower * is_fermionic
    passed = np.cumsum(fermions, axis=1) - fermions
    weight = exists * np.where(is_fermionic, 1.0 - 2 * (passed % 2), np.sqrt(lower + 1.0))

    flat = np.flatnonzero(exists)
    flat = flat[np.argsort(above.ravel()[flat], kind="stable")]
    targets = above.ravel()[flat]
    slots = ranks_among_equals(targets)
    links = np.zeros((len(n), 1 + slots.max(initial=-1)), np.int32)
    link_weight = np.zeros(links.shape)
    links[targets, slots] = flat
    link_weight[targets, slots] = weight.ravel()[flat]

    by_sides = {(x.left, x.right): k for k, x in enumerate(exponents)}
    conjugate = np.array([by_sides[x.right, x.left] for x in exponents], int)
    adjoint = row_of(n.astype(np.uint64) @ codes[conjugate])
    parity = 1.0 - 2 * ((n * is_fermionic).sum(axis=1) % 2)
    sign = np.ones(len(n))
    # The conjugate of a link's equation is that of the conjugate link, which fixes each sign from
    # that of an ADO below.
    for level in range(1, len(levels) * is_fermionic.any()):
        rows = np.flatnonzero(n.sum(axis=1) == level)
        below, k = np.divmod(links[rows, 0], count)
        flip = -parity[below] * weight[below, k] * weight[adjoint[below], conjugate[k]]
        sign[rows] = sign[below] * np.where(is_fermionic[k], flip, 1)
    indices = (x.astype(np.int32) for x in (above, adjoint))
    return ADOTables(n, next(indices), weight, links, link_weight, next(indices), sign, parity)


def padded(tables: ADOTables, like: ADOTables) -> ADOTables:
    """`tables` in the shapes of larger ones. The added ADOs have no links, and stay zero."""
    count = len(tables.occupations)
    grown = ADOTables(
        *(
            np.pad(x, [(0, n - m) for m, n in zip(x.shape, y.shape, strict=True)])
            for x, y in zip(tables, like, strict=True)
        )
    )
    grown.occupations[count:] = tables.occupations[1]
    grown.adjoint[count:] = np.arange(count, len(like.adjoint))
    return grown
