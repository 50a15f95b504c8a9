"""The hierarchy as an equation: its one block, its currents and its memory."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.products import product
from nmjax._util.fields import with_fields
from nmjax.integrate.ode import BlockSolver, SolverOptions, State
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.matrices import Stack, commutator, dagger, expectation
from nmjax.methods.blocks import Block
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.heom.generator import ADOs, Hierarchy, Layout
from nmjax.methods.heom.preconditioner import preconditioner
from nmjax.methods.heom.tables import ADOTables
from nmjax.methods.readout import RawSolution, SavedValues, carried

ADOS = "ados"
SCALES = "scales"
"""The memory: the scaled ADOs after the state, and the s of each exponent."""


def rescaled(ados: Array, occupations: Array, ratios: Float[Array, " exponents"]) -> Array:
    """ADOs whose scales were `ratios` times the present ones, in the present scaling."""
    logarithm = (occupations * jnp.log(ratios)).sum(axis=1)
    # After a run of next to no length the factor can overflow, where the ADO is zero.
    factors = jnp.minimum(jnp.exp(logarithm), jnp.finfo(logarithm.dtype).max)
    return factors.reshape(-1, *(1,) * (ados.ndim - 1)) * ados


class HierarchyEquation(Equation):
    """The hierarchy, on real coordinates.

    Attributes:
        is_complex: Whether the block holds complex matrices instead. That is twice the numbers,
            but collocation then takes the frequencies of the exponents and of H's diagonal
            implicitly, like their decay.
    """

    is_autonomous: ClassVar[bool] = True
    _solves_by_engine: ClassVar[bool] = True
    _exports_blocks: ClassVar[bool] = True

    layout: Layout = eqx.field(static=True)
    tables: ADOTables
    parity: Array | None
    is_complex: bool = eqx.field(static=True, default=False)

    def hierarchy(self, now: OperatorsAt) -> Hierarchy:
        return Hierarchy(now, self.layout, self.tables, self.parity)

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        return Equation.solve(
            with_fields(self, is_complex=options.solver is None), elapsed, options
        )

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        hierarchy = self.hierarchy(now)
        observed = 1 + len(self.layout.exponents)
        start = self._as_block(self.frame.rho0[None])
        start = jnp.pad(start, [(0, len(self.tables.adjoint) - 1)] + [(0, 0)] * (start.ndim - 1))
        if self.is_complex:
            slope = hierarchy.slope(now.residual, with_frequencies=False)
            block = Block(
                start,
                apply=lambda sigma: hierarchy.matrices(slope(to_coordinates(sigma))),
                diagonal=hierarchy.decay[:, None, None, None]
                + 1j * self.frame.frozen_bohr[..., None],
            )
            first = to_coordinates(solve_block(ADOS, block)[:observed])
        else:
            block = Block(
                start,
                apply=hierarchy.slope(now.H, with_frequencies=True),
                diagonal=hierarchy.decay.real[:, None, None],
                observed=lambda x: x[:observed],
                bounds=hierarchy.bounds,
                preconditioner=lambda: preconditioner(hierarchy),
            )
            first = solve_block(ADOS, block)[:observed]
        return from_coordinates(first[0]), lambda: _currents(hierarchy, first)

    def _as_block(self, ados: Array) -> Array:
        return ados if self.is_complex else to_coordinates(ados[..., None])[..., 0]

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        hierarchy = self.hierarchy(now)
        ados = state[ADOS]
        ados = ados if self.is_complex else hierarchy.matrices(ados[..., None])[..., 0]
        return {ADOS: ados[1:], SCALES: hierarchy.scales}

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        ratios = memory[SCALES] / self.hierarchy(now).scales
        ados = rescaled(memory[ADOS], self.tables.occupations[1:], ratios)
        return {ADOS: self._as_block(jnp.concatenate([self.frame.rho0[None], ados]))}


def _currents(hierarchy: Hierarchy, first: ADOs) -> SavedValues:
    """The currents, from the state and the first level."""
    now = hierarchy.now
    problem = hierarchy.now.frame.problem
    coupling_of = np.repeat(np.arange(len(problem.couplings)), now.terms.per_coupling)

    def by_coupling(terms: np.ndarray, values: Array) -> Array:
        belongs = np.arange(len(problem.couplings))[:, None] == coupling_of[terms]
        return (belongs.reshape(*belongs.shape, *(1,) * (values.ndim - 1)) * values).sum(axis=1)

    def shares(rho: Stack, sigma: Stack) -> Stack:
        white_terms, white = hierarchy.from_white_noise(rho)
        parts = jnp.concatenate([hierarchy.from_first_level(sigma), white])
        return by_coupling(np.append(hierarchy.owner, white_terms), parts)

    matrices = hierarchy.matrices(first)
    rho = matrices[0]
    sigma = matrices[1:]
    each = shares(rho, sigma)
    currents = expectation(carried(now.frame, now.H), each).real
    if not problem.currents:
        return SavedValues(currents=currents)

    # ⟨H_I⟩ = Σ Tr[A_k σ_k]. A bath loses the part of its change that comes from the bath's own
    # motion (Kato and Tanimura, J. Chem. Phys. 145, 224105 (2016)).
    A = hierarchy.A if hierarchy.P is None else product(hierarchy.P, hierarchy.A)
    own_motion = hierarchy.from_state(rho) - hierarchy.nu[:, None, None, None] * sigma
    energy, lost = (
        by_coupling(hierarchy.owner, expectation(A, x).real) for x in (sigma, own_motion)
    )
    # A Lindblad operator changes ⟨H_I⟩ too, and its own bath supplies that.
    parity = hierarchy.tables.parity[1 : len(first), None, None, None]
    white_terms, white = hierarchy.from_white_noise(sigma, parity)
    is_jump = np.isin(white_terms, now.terms.white)[:, None]
    lost += by_coupling(white_terms, expectation(A, white).real.sum(axis=1) * is_jump)
    lost += np.isin(np.arange(len(lost)), coupling_of[now.terms.white])[:, None] * currents[0]

    # A terminator is an exponent so fast that its ADOs follow the others: σ_{n+k} = T σ_n. What
    # its equation then leaves to the bath's motion is Tr[A (T L − L T) σ], with L the generator.
    def slope(rho: Stack, sigma: Stack) -> Stack:
        return shares(rho, sigma).sum(axis=0) - 1j * commutator(now.H, rho)

    def terminated(A: Stack, inner: Stack) -> Array:
        def T(x: Stack) -> Stack:
            return -1j * (product(inner, x) - product(x, dagger(inner)))

        change = T(each.sum(axis=0) - 1j * commutator(now.H, rho)) - slope(T(rho), T(sigma))
        return expectation(A, jnp.stack([T(rho), change])).real

    which, rates = hierarchy.white_rates
    if len(which):
        inner = rates[:, None, None, None] * now.terms.B[which]
        more = by_coupling(which, jax.vmap(terminated)(now.terms.A[which], inner))
        energy = energy + more[:, 0]
        lost = lost + more[:, 1]
    return SavedValues(currents=currents, bath_currents=lost, interaction=energy)
