"""The one statement of the dissipator. For each term, with its operators A and Λ,

    D(ρ) = Λ ρ A + A† ρ Λ† − K ρ − ρ K†,    K = AΛ.

On a Hermitian ρ that is −[A, Λρ] + h.c. Every equation has this form somewhere, and differs in its
Λ: Redfield filters B by the bath, a secular equation has a term for each frequency, and white noise
has Λ = δ B. With A = L† and Λ = L/2 it is Lindblad's. The Lamb shift is the anti-Hermitian part
of K.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, product, sum_of
from nmjax.linalg.coordinates import bracket_with, from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import Stack, commutator, dagger, expectation, plus_dagger
from nmjax.linalg.superoperators import Sandwich, sandwiched
from nmjax.methods.dissipator.matrix import matrix_from_pairs

Action = Callable[[Stack], Stack]
SquareOfCoordinates = Float[Array, "d d"]


def outer_commutator(A: Stack, inner: Stack, is_hermitian: bool) -> Stack:
    """−[A, inner] + h.c. A Hermitian A takes one product, and any other two."""
    if is_hermitian:
        inner = fusion_barrier(inner)
        return plus_dagger(product(A, dagger(inner) - inner))
    return plus_dagger(commutator(inner, A))


class Dissipator(NamedTuple):
    """The terms of a dissipator, along the first axis of two stacks.

    Attributes:
        A: The outer operators.
        filtered: The Λ.
        lamb_shift: Whether K keeps its anti-Hermitian part.
        is_hermitian: Whether every A is known to be Hermitian.
        is_lindblad: Whether Λ is known to be A†/2, so that the two jumps are equal.
        is_kept: If given, the elements to which the secular approximation confines K, and on which
            alone the jumps act. That holds for a steady state only.
    """

    A: Stack
    filtered: Stack
    lamb_shift: bool = True
    is_hermitian: bool = False
    is_lindblad: bool = False
    is_kept: Bool[Array, "d d"] | None = None

    @classmethod
    def of_jumps(cls, L: Stack) -> "Dissipator":
        """LρL† − {L†L, ρ}/2 for each L."""
        return cls(dagger(L), L / 2, is_lindblad=True)

    def _secular(self, operators: Stack) -> Stack:
        return operators if self.is_kept is None else self.is_kept[..., None] * operators

    def _as_loss(self, K: Stack) -> Stack:
        return self._secular(K if self.lamb_shift else (K + dagger(K)) / 2)

    def losses(self) -> Stack:
        """The K of each term."""
        return self._as_loss(product(self.A, self.filtered))

    def total_loss(self) -> Matrix:
        """The sum of the K of constant terms, in a single product."""
        size = self.A.shape[1]
        side_by_side = self.A.swapaxes(0, 1).reshape(size, -1)
        total = matmul(side_by_side, self.filtered.reshape(-1, size))
        return self._as_loss(total[..., None])[..., 0]

    def growth_rate(self) -> Float[Array, " times"]:
        """The trace of the whole map over half its size. For a dephasing qubit that is −1/T₂."""
        size = self.A.shape[1]
        traces = [jnp.trace(x, axis1=1, axis2=2) for x in (self.A, self.filtered)]
        halves = traces[0] * traces[1] - size * expectation(self.A, self.filtered)
        return 4 * halves.real.sum(axis=0) / size**2

    def loss_sandwiches(self) -> list[Sandwich]:
        K = self.losses()
        return [(-K, None), (None, -dagger(K))]

    def jump_sandwiches(self) -> list[Sandwich]:
        if self.is_lindblad:
            return [(2 * self.filtered, self.A)]
        return [(self.filtered, self.A), (dagger(self.A), dagger(self.filtered))]

    def sandwiches(self) -> list[Sandwich]:
        """Each term as a sum of L σ R, which holds for any matrix σ."""
        return self.loss_sandwiches() + self.jump_sandwiches()

    def _half_jumps(self, rho: Stack) -> Stack:
        return self._secular(sandwiched((self.filtered, self.A), self._secular(rho)))

    def shares(self) -> Action:
        """ρ → the image under each term, for a Hermitian ρ."""
        if self.lamb_shift and self.is_kept is None:
            # This form needs no K, which would be one more product at each time.
            return lambda rho: outer_commutator(
                self.A, product(self.filtered, rho), self.is_hermitian
            )
        K = self.losses()
        return lambda rho: plus_dagger(self._half_jumps(rho) - product(K, rho))

    def total(self) -> Action:
        """ρ → the sum of the `shares` of constant terms, which then share one product with K."""
        K = self.total_loss()[..., None]
        return lambda rho: plus_dagger(self._half_jumps(rho).sum(axis=0) - product(K, rho))

    def total_by_matrices(self) -> Action:
        """The sum of the `shares` for `(states, d, d, times)`, by one matrix for each time."""
        terms, size, _, times = np.broadcast_shapes(self.A.shape, self.filtered.shape)
        A, filtered = (x.reshape(terms, size**2, -1) for x in (self.A, self.filtered))
        pairs = product(A.swapaxes(0, 1), filtered).reshape(size, size, size, size, times)
        matrices = fusion_barrier(matrix_from_pairs(pairs, self.lamb_shift))
        matrices = fusion_barrier(jnp.moveaxis(matrices, -1, 0))

        def apply(rho: Stack) -> Stack:
            return from_coordinates(matmul(matrices, to_coordinates(rho).T).T)

        return apply

    def in_real_arithmetic(self) -> Callable[[SquareOfCoordinates], SquareOfCoordinates]:
        """The `total` as −Σ [A, Λρ − ρΛ†], for Hermitian A with the Lamb shift."""
        pairs = zip(self.A[..., 0], self.filtered[..., 0], strict=True)
        brackets = [(bracket_with(A, -1), bracket_with(filtered, 1)) for A, filtered in pairs]
        return lambda x: -sum_of([outer(inner(x)) for outer, inner in brackets])

    def matrix(self) -> Float[Array, "d*d d*d"]:
        """The `total`, as a matrix on the real coordinates of a state."""
        A = self.A.reshape(len(self.A), -1)
        filtered = self.filtered.reshape(len(A), -1)
        pairs = matmul(A.T, filtered).reshape(*self.A.shape[1:3], *self.A.shape[1:])
        return matrix_from_pairs(pairs, self.lamb_shift)[..., 0]
