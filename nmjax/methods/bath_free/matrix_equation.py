"""A small, driven Lindblad equation as real d² by d² matrices, one for each weight of H.

A product with the generator is then a single matrix product, however many jump operators there
are. On d by d matrices it would be dozens of small ones.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, sum_of
from nmjax._util.fields import with_fields
from nmjax.integrate.ode import BlockSolver, SolverOptions, SpectralBounds
from nmjax.linalg.coordinates import commutator_matrix, from_coordinates, to_coordinates
from nmjax.linalg.matrices import Stack, hermitian_norm_bound
from nmjax.linalg.waves import cis
from nmjax.methods.bath_free.readout import with_bath_heat
from nmjax.methods.blocks import STATE, Block
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.methods.linear_form import has_linear_form, matrices_of_H, weighted_images, weights_of_H
from nmjax.methods.readout import RawSolution, SavedValues
from nmjax.methods.workload import LARGEST_UNSPECIALISED
from nmjax.problem.drives import Driven
from nmjax.problem.problem import Problem

Coordinates = Float[Array, "d*d times"]


def fits_in_matrices(problem: Problem) -> bool:
    H, *jumps = problem.operators.values()
    has_constant_jumps = bool(jumps) and not any(isinstance(L, Driven) for L in jumps)
    return problem.dimension <= LARGEST_UNSPECIALISED and has_linear_form(H) and has_constant_jumps


class MatrixEquation(Equation):
    """dx/dt = Σ w_k(t) G_k x, on the coordinates x of ρ.

    Attributes:
        generators: The G_k, one above the other.
        heats: For each weight and jump operator, the row that takes x to Tr[M_k D(ρ)].
        decay: A bound on the decay rates.
        is_rotating: Whether x is in the interaction picture of the mean of H, as suits collocation.
            Otherwise it is in the user's basis, and constant where H is.
    """

    is_markovian: ClassVar[bool] = True
    _solves_by_engine: ClassVar[bool] = True

    generators: Float[Array, "weights*d*d d*d"]
    heats: Float[Array, "weights*jumps d*d"]
    decay: Float[Array, ""]
    is_rotating: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, duration: Float[Array, ""], is_rotating: bool) -> None:
        self.frame = Frame(problem, duration, keeps_basis=not is_rotating)
        self.is_rotating = is_rotating
        M = matrices_of_H(self.frame)
        L = jnp.stack(self.frame.at().operators[1:])[..., 0]
        dissipator = Dissipator.of_jumps(L[..., None])
        moving = M.at[0].add(-jnp.diag(self.frame.frozen_energies)) if is_rotating else M
        generators = jax.vmap(commutator_matrix)(moving).at[0].add(dissipator.matrix())
        self.generators = jax.lax.collapse(generators, 0, 2)
        # D†(M) = L† [M, L]/2 + h.c.
        half = matmul(L.mT.conj(), matmul(M[:, None], L) - matmul(L, M[:, None])) / 2
        heats = to_coordinates((half + half.mT.conj())[..., None])[..., 0]
        self.heats = jax.lax.collapse(heats, 0, 2)
        self.decay = jax.lax.stop_gradient(2.4 * hermitian_norm_bound(dissipator.total_loss()))

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        return super().solve(elapsed, with_fields(options, follows_H=False))

    def _phases(self, elapsed: Float[Array, " times"]) -> Stack:
        """exp(iωt) for each Bohr frequency."""
        each = fusion_barrier(cis(self.frame.frozen_energies[:, None] * elapsed))
        return fusion_barrier(each[:, None] * each.conj())

    def to_schrodinger(self, elapsed: Float[Array, " times"], rho: Stack) -> Stack:
        return self._phases(elapsed).conj() * rho if self.is_rotating else rho

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        weights = weights_of_H(now)
        if self.is_rotating:
            phases = self._phases(now.elapsed)

            def apply(x: Coordinates) -> Coordinates:
                still = fusion_barrier(_turned(x, phases.conj()))
                slope = weighted_images(self.generators, weights, still)
                return _turned(fusion_barrier(slope), phases)

        else:
            # These engines ask for one time only, and then apply its generator again and again.
            each = jnp.split(self.generators, len(weights))
            generator = sum_of([w * G for w, G in zip(weights[:, 0], each, strict=True)])

            def apply(x: Coordinates) -> Coordinates:
                return matmul(generator, x)

        def bounds() -> SpectralBounds:
            H = jax.lax.stop_gradient(now.H[..., 0])
            centres = jnp.diagonal(H).real
            H = H - (centres.max() + centres.min()) / 2 * jnp.eye(len(H))
            width = 2 * hermitian_norm_bound(H)
            return SpectralBounds(self.decay, width, width)

        start = to_coordinates(self.frame.rho0[..., None])[:, 0]
        rho = from_coordinates(solve_block(STATE, Block(start, apply=apply, bounds=bounds)))

        def currents() -> SavedValues:
            x = to_coordinates(self.to_schrodinger(now.elapsed, rho))
            saved = SavedValues(currents=weighted_images(self.heats, weights, x)[None])
            return with_bath_heat(self.frame.problem, saved)

        return rho, currents


def _turned(x: Coordinates, phases: Stack) -> Coordinates:
    """The coordinates of the elementwise product of `phases` and ρ."""
    square = x.reshape(*phases.shape[:2], -1)
    return (phases.real * square + phases.imag * square.swapaxes(0, 1)).reshape(x.shape)
