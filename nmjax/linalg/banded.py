"""The factorisation of a map X → Σ A X B†, whose operators A lie within a band.

Cut X into slabs of as many rows as the band is wide. The map joins only neighbouring slabs, so it
is block tridiagonal, and Gaussian elimination stays within the blocks. For a width w that takes
w² d⁴ operations and w d³ numbers, in place of d⁶ and d⁴. Rows are exchanged only within a block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.factorisations import lu_factor, lu_solve
from nmjax.linalg.eigenbasis import Matrix

Blocks = Complex[Array, "slabs terms w w"]


class BandedFactors(NamedTuple):
    """The factors of the map less a shift. They have no derivative.

    Attributes:
        below, above: For each slab, the blocks of the A that lead into it from the slab before,
            and from it into the slab before.
        right: The B.
        factors: The LU factors of each slab's block, once those before it are eliminated.
    """

    below: Blocks
    above: Blocks
    right: Complex[Array, "terms d d"]
    factors: tuple[Array, Array]

    @classmethod
    def of(
        cls,
        left: Complex[Array, "terms d d"],
        right: Complex[Array, "terms d d"],
        shift: Float[Array, ""],
        width: int,
    ) -> "BandedFactors":
        size = left.shape[-1]
        slabs = np.arange(-(-size // width))
        spare = len(slabs) * width - size
        # An empty slab comes before the first.
        left = jnp.pad(left, ((0, 0), (width, spare), (width, spare)))
        blocks = left.reshape(len(left), len(slabs) + 1, width, len(slabs) + 1, width)
        own, below, above = (
            blocks[:, slabs + row, :, slabs + column] for row, column in ((1, 1), (1, 0), (0, 1))
        )
        is_real = (np.arange(size + spare) < size).reshape(-1, width)
        shifts = jnp.repeat(jnp.where(is_real, shift, 1), size, axis=1)

        def as_matrix(blocks: Array) -> Array:
            return (blocks[:, :, None, :, None] * right.conj()[:, None, :, None]).sum(axis=0)

        def eliminate(last: tuple[Array, Array], slab: tuple) -> tuple[tuple, tuple]:
            own, below, above, shifts = slab
            square = (width * size, width * size)
            passed = lu_solve(last, as_matrix(above).reshape(square), is_transposed=False)
            returned = _applied(below, right, passed.T.reshape(-1, width, size))
            block = as_matrix(own).reshape(square) - returned.reshape(square).T
            factors = lu_factor(block - jnp.diag(shifts))
            return factors, factors

        first = jnp.eye(width * size, dtype=complex), jnp.arange(width * size, dtype=jnp.int32)
        return cls(
            below, above, right, jax.lax.scan(eliminate, first, (own, below, above, shifts))[1]
        )

    def solve(self, R: Matrix, is_adjoint: bool) -> Matrix:
        """The X that the map, or its adjoint, takes to R."""
        below, above, right, factors = self
        if is_adjoint:
            below, above, right = (x.conj().mT for x in (above, below, right))
        slabs, _, width, _ = below.shape
        size = len(R)

        def divided(factors: tuple[Array, Array], X: Array) -> Array:
            if is_adjoint:
                return lu_solve(factors, X.conj().ravel(), True).conj().reshape(X.shape)
            return lu_solve(factors, X.ravel(), False).reshape(X.shape)

        def forward(last: Array, slab: tuple) -> tuple[Array, Array]:
            factors, below, R = slab
            rest = R - _applied(below, right, last)
            return divided(factors, rest), rest

        def backward(returned: Array, slab: tuple) -> tuple[Array, Array]:
            factors, above, rest = slab
            X = divided(factors, rest - returned)
            return _applied(above, right, X), X

        R = jnp.pad(R, ((0, slabs * width - size), (0, 0))).reshape(slabs, width, size)
        zero = jnp.zeros_like(R[0])
        rest = jax.lax.scan(forward, zero, (factors, below, R))[1]
        X = jax.lax.scan(backward, zero, (factors, above, rest), reverse=True)[1]
        return X.reshape(-1, size)[:size]


def _applied(blocks: Complex[Array, "terms w w"], right: Array, X: Array) -> Array:
    """Σ A X B† on slabs X, `(..., w, d)`."""
    turned = jnp.einsum("kab,...bd->...akd", blocks, X, precision="highest")
    return jnp.einsum("...akd,kcd->...ac", turned, right.conj(), precision="highest")
