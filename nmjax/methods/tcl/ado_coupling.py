"""How the levels of the hierarchy act on one another, for the maps of `recursion.py`.

Arrays of ADOs have the axes (ADO, ..., row, column, time). Each is scaled as `heom/links.py` says,
and ADO n then gains

    from above:  −i Σ_k s_k √(n_k + 1) [A_k, σ_{n+k}],
    from below:  −i Σ_k (√n_k / s_k) (c_k B_k σ_{n−k} − conj c_k′ σ_{n−k} B_k†).
"""

from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import product, sum_of
from nmjax.linalg.matrices import Stack, commutator, dagger
from nmjax.linalg.superoperators import sandwiched
from nmjax.methods.coupling_terms import sum_runs
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.heom.exponents import Exponents
from nmjax.methods.heom.links import LinkConstants
from nmjax.methods.heom.tables import ado_tables


def _lift(x: Array, like: Array) -> Array:
    """Add trailing axes to `x`, so that it multiplies `like` along the leading ones."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def _across(operators: Stack, like: Stack) -> Stack:
    """A stack of operators, shaped to give a new first axis in a product with `like`."""
    return operators.reshape(len(operators), *(1,) * (like.ndim - 3), *operators.shape[1:])


class ADOCoupling:
    """The couplings at one set of times. Arrays over the exponents end in one of no amplitude."""

    def __init__(self, now: OperatorsAt, exponents: Exponents, depth: int) -> None:
        self.terms = now.terms
        self.tables = ado_tables(exponents, depth)
        self.owner, _, left, right = np.array([*(x[:4] for x in exponents), (0, 0, -1, -1)]).T
        links = LinkConstants.of(now, left, right)
        self.nu = links.nu
        self.scales = links.scales[:-1]
        self.amplitudes = jnp.stack([-1j * links.left, 1j * links.right.conj()])
        self.sides = np.stack([left >= 0, right >= 0])
        levels = self.tables.occupations.sum(axis=1)
        self.rows_by_level = [np.flatnonzero(levels == level) for level in range(depth + 1)]
        runs = [(key, len(list(run))) for key, run in groupby(exponents, lambda x: x[:2])]
        self.groups = [key for key, _ in runs]
        self.group_sizes = [size for _, size in runs]

    def decay(self, rows: np.ndarray) -> Complex[Array, " rows"]:
        """Σ n ν of each ADO."""
        return (self.tables.occupations[rows] * self.nu[:-1]).sum(axis=1)

    def from_above(self, ados: Stack, rows: np.ndarray, places: np.ndarray) -> Stack:
        """−i[A, ·] of the neighbours above `rows`, with a first axis for each A or A†.

        `places` gives the position in `ados` of each ADO of the hierarchy. The neighbours of all
        exponents that share an A are summed first, so that there is one commutator for each A.
        """
        if not self.groups:
            return jnp.zeros((0, len(rows), *ados.shape[1:]), ados.dtype)
        neighbours = ados[places[self.tables.above[rows]].T]
        weights = _lift((self.scales * self.tables.above_weight[rows]).T, neighbours)
        weighted = jax.lax.complex(weights * neighbours.imag, -weights * neighbours.real)
        sums = sum_runs(weighted, self.group_sizes)
        A = self.terms.A
        operators = jnp.stack([dagger(A[k]) if flip else A[k] for k, flip in self.groups])
        return commutator(_across(operators, ados), sums)

    def from_below(self, ados: Stack, rows: np.ndarray, places: np.ndarray) -> Stack:
        """−i(cBσ − conj c σB†) of the neighbours below `rows`.

        There are fewer ADOs below than above, so Bσ and σB† are formed for those, once for each
        coupling term, in one table. An ADO then gathers a row of it for each exponent
        that it holds, and a second where that exponent acts from both sides.
        """
        B = _across(self.terms.B, ados)
        table = jnp.stack([product(B, ados), product(ados, dagger(B))])
        table = fusion_barrier(table.reshape(2 * len(B) * len(ados), *table.shape[3:]))
        count = len(self.scales)
        link_weight = self.tables.link_weight[rows]
        parts = []
        below, entries = np.divmod(self.tables.links[rows], max(count, 1))
        entries = np.where(link_weight != 0, entries, count)
        first_side = np.where(self.sides[0], 0, 1)[entries]
        is_shared = (self.sides[0] & self.sides[1])[entries]
        for side, is_used in ((first_side, entries < len(self.owner) - 1), (1, is_shared)):
            block = side * len(B) + self.owner[entries]
            index = block * len(ados) + places[below]
            weights = self.amplitudes[side, entries] * (is_used * link_weight)
            for place in np.flatnonzero(is_used.any(axis=0)):
                neighbours = table[np.where(is_used, index, 0)[:, place]]
                parts.append(_lift(weights[:, place], neighbours) * neighbours)
        return sum_of(parts) if parts else jnp.zeros((len(rows), *table.shape[1:]), table.dtype)

    def lindblad(self, ados: Stack) -> Stack:
        """The dissipator of each Lindblad operator, along a new first axis."""
        L = _across(self.terms.B[self.terms.white], ados)
        return sum_of([sandwiched(each, ados) for each in Dissipator.of_jumps(L).sandwiches()])

    def by_coupling(self, from_baths: Stack, from_lindblad: Stack) -> Stack:
        """Sums the first axes of `from_above` and `lindblad` over each coupling."""
        owners = np.array([term for term, _ in self.groups] + list(self.terms.white))
        ordered = jnp.concatenate([from_baths, from_lindblad])[np.argsort(owners, kind="stable")]
        sizes = np.bincount(owners, minlength=len(self.terms.members)).tolist()
        return self.terms.by_coupling(sum_runs(ordered, sizes))
