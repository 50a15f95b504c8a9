"""KX + XK† = R for a stable K, by matrix products alone.

With M = (K − p)⁻¹ and the Cayley transform C = (K + p) M, the equation reads X = CXC† − 2p MRM†.
So X is a geometric series in C, and each squaring of C doubles the terms that are summed (Smith,
SIAM J. Appl. Math. 16, 198 (1968)). Unlike eigenvectors, this does not mind a K far from normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from nmjax._jax.factorisations import solve_linear
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul
from nmjax.linalg.eigenbasis import Matrix, into_basis

MOST_SQUARINGS = 30
"""These reach a decay that is 1e9 times slower than the fastest frequency."""


class _Squaring(NamedTuple):
    """The first `count` of the powers C, C², C⁴, …, and the next one."""

    powers: Complex[Array, "squarings d d"]
    power: Matrix
    count: Int[Array, ""]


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

        def squared(last: _Squaring) -> _Squaring:
            powers = last.powers.at[last.count].set(last.power)
            return _Squaring(powers, matmul(last.power, last.power), last.count + 1)

        def goes_on(last: _Squaring) -> Bool[Array, ""]:
            # The terms that are left out have about the square of this norm. More squarings do no
            # harm, so a batch shares its count.
            return unvmap_max((jnp.linalg.norm(last.power) > 0.2) & (last.count < MOST_SQUARINGS))

        cayley = eye + 2 * shift * resolvent
        first = _Squaring(
            jnp.zeros((MOST_SQUARINGS, *K.shape), K.dtype), cayley, jnp.zeros((), int)
        )
        last = jax.lax.while_loop(goes_on, squared, first)
        return cls(shift, resolvent, last.powers, last.count)

    def solve(self, R: Matrix, is_adjoint: bool) -> Matrix:
        """X, or with `is_adjoint` the X of K†."""

        def sandwiched(matrix: Matrix, X: Matrix) -> Matrix:
            return into_basis(matrix if is_adjoint else matrix.conj().T, X)

        first = -2 * self.shift * sandwiched(self.resolvent, R)
        return jax.lax.fori_loop(
            0, self.count, lambda k, X: X + sandwiched(self.powers[k], X), first
        )
