"""How the levels of the hierarchy act on one another.

Arrays of auxiliary operators have the axes (operator, ..., row, column, time). Each is scaled by
Π 1/√(n! |c|ⁿ), which makes the couplings up and down equally strong.
"""

from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax.equations.channels import Channels, sum_runs
from nmjax.equations.hierarchy import Links, Mode
from nmjax.numerics.matrices import Stack, commutator, dagger
from nmjax.numerics.primitives import stored
from nmjax.numerics.products import product, total


def _lift(x: Array, like: Array) -> Array:
    """Add trailing axes to `x`, so that it multiplies `like` along the leading ones."""
    return x.reshape(x.shape + (1,) * (like.ndim - x.ndim))


def _across(operators: Stack, like: Stack) -> Stack:
    """A stack of operators, shaped to give a new first axis in a product with `like`."""
    return operators.reshape(len(operators), *(1,) * (like.ndim - 3), *operators.shape[1:])


class Ladder:
    """The couplings at one set of times. A mode with no amplitude is scaled by `least`."""

    def __init__(
        self, channels: Channels, modes: tuple[Mode, ...], links: Links, least: Array
    ) -> None:
        self.channels, self.links = channels, links
        self.owner, _, left, right = np.array([*modes, Mode(0, False, -1, -1)]).T
        c, nu = jnp.append(channels.c, 0), jnp.append(channels.nu, 0)
        self.nu = jnp.where(left >= 0, nu[left], nu[right].conj())
        size = jax.lax.stop_gradient(abs(c[left]) + abs(c[right]))
        self.scale = jnp.maximum(jnp.sqrt(size), least)
        self.amplitudes = jnp.stack([-1j * c[left], 1j * c[right].conj()]) / self.scale
        self.sides = np.stack([left >= 0, right >= 0])
        runs = [(key, len(list(run))) for key, run in groupby(modes, lambda mode: mode[:2])]
        self.groups, self.group_sizes = [key for key, _ in runs], [size for _, size in runs]

    def decay(self, rows: np.ndarray) -> Complex[Array, " rows"]:
        return self.nu[self.links.slots[rows]].sum(axis=1)

    def from_above(self, sigma: Stack, rows: np.ndarray, places: np.ndarray) -> Stack:
        """−i[A, ·] of the neighbours above `rows`, with a first axis for each A or A†.

        `places` gives the position in `sigma` of each operator of the hierarchy.
        """
        if not self.groups:
            return jnp.zeros((0, len(rows), *sigma.shape[1:]), sigma.dtype)
        neighbours = sigma[places[self.links.above[rows]].T]
        weights = (self.scale[:-1] * self.links.above_weight[rows]).T
        weights = _lift(weights, neighbours)
        weighted = jax.lax.complex(weights * neighbours.imag, -weights * neighbours.real)
        sums = sum_runs(weighted, self.group_sizes)
        A = self.channels.A
        operators = jnp.stack([dagger(A[k]) if flip else A[k] for k, flip in self.groups])
        return commutator(_across(operators, sigma), sums)

    def from_below(self, sigma: Stack, rows: np.ndarray, places: np.ndarray) -> Stack:
        """−i(cBσ − conj c σB†) of the neighbours below `rows`."""
        B = _across(self.channels.B, sigma)
        table = jnp.stack([product(B, sigma), product(sigma, dagger(B))])
        table = stored(table.reshape(2 * len(B) * len(sigma), *table.shape[3:]))
        slots, terms = self.links.slots[rows], []
        first_side = np.where(self.sides[0], 0, 1)[slots]
        is_shared = (self.sides[0] & self.sides[1])[slots]
        for side, is_used in ((first_side, slots < len(self.owner) - 1), (1, is_shared)):
            block = side * len(B) + self.owner[slots]
            index = block * len(sigma) + places[self.links.below[rows]]
            weights = self.amplitudes[side, slots] * (is_used * self.links.below_weight[rows])
            for slot in np.flatnonzero(is_used.any(axis=0)):
                neighbours = table[np.where(is_used, index, 0)[:, slot]]
                terms.append(_lift(weights[:, slot], neighbours) * neighbours)
        return total(terms) if terms else jnp.zeros((len(rows), *table.shape[1:]), table.dtype)

    def lindblad(self, sigma: Stack) -> Stack:
        """The dissipator of each Lindblad operator, along a new first axis."""
        L = _across(self.channels.B[self.channels.white], sigma)
        half = product(dagger(L), L) / 2
        return product(product(L, sigma), dagger(L)) - product(half, sigma) - product(sigma, half)

    def by_coupling(self, from_baths: Stack, from_lindblad: Stack) -> Stack:
        """Sums the first axes of `from_above` and `lindblad` over each coupling."""
        owners = np.array([channel for channel, _ in self.groups] + list(self.channels.white))
        ordered = jnp.concatenate([from_baths, from_lindblad])[np.argsort(owners, kind="stable")]
        sizes = np.bincount(owners, minlength=len(self.channels.members)).tolist()
        return self.channels.by_coupling(sum_runs(ordered, sizes))
