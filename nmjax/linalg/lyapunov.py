"""KX + XK† = R for a stable K, by matrix products alone.

With M = (K − p)⁻¹ and the Cayley transform C = (K + p) M, the equation reads X = CXC† − 2p MRM†.
So X is a geometric series in C, and each squaring of C doubles the terms that are summed (Smith,
SIAM J. Appl. Math. 16, 198 (1968)). Unlike eigenvectors, this does not mind a K far from normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.factorisations import solve_linear
from nmjax._jax.products import matmul
from nmjax.linalg.eigenbasis import Matrix, into_basis

MOST_SQUARINGS = 30
"""These reach a decay that is 1e9 times slower than the fastest frequency."""


class Lyapunov(NamedTuple):
    """An approximate inverse, good to a few per cent, which serves as a preconditioner."""

    shift: Float[Array, ""]
    resolvent: Matrix
    powers: Complex[Array, "squarings d d"]
    count: Int[Array, ""]

    @classmethod
    def of(cls, K: Matrix) -> "Lyapunov":
        eye = jnp.eye(len(K), dtype=K.dtype)
        shift = abs(K).sum(axis=1).max() / 4
        resolvent = solve_linear(K - shift * eye, eye)

        def squared(carry: tuple[Array, Matrix, Array]) -> tuple[Array, Matrix, Array]:
            powers, power, count = carry
            return powers.at[count].set(power), matmul(power, power), count + 1

        powers = jnp.zeros((MOST_SQUARINGS, *K.shape), K.dtype)
        first = eye + 2 * shift * resolvent
        powers, _, count = jax.lax.while_loop(
            lambda carry: (jnp.linalg.norm(carry[1]) > 0.2) & (carry[2] < MOST_SQUARINGS),
            squared,
            (powers, first, jnp.zeros((), int)),
        )
        return cls(shift, resolvent, powers, count)

    def solve(self, R: Matrix, is_adjoint: bool) -> Matrix:
        """X, or with `is_adjoint` the X of K†."""

        def sandwiched(matrix: Matrix, X: Matrix) -> Matrix:
            return into_basis(matrix if is_adjoint else matrix.conj().T, X)

        first = -2 * self.shift * sandwiched(self.resolvent, R)
        return jax.lax.fori_loop(
            0, self.count, lambda k, X: X + sandwiched(self.powers[k], X), first
        )
