"""The cumulant equation by integration, for any H(t), and what it remembers.

The interaction picture is that of the system's own propagator U(t). A run hands on K_t and the
initial state, both carried into the Schrödinger picture by U. The next run then starts its own U
from the identity, and adds to the same K.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import product
from nmjax.integrate.ode import BlockSolver, State
from nmjax.linalg.action import apply_exponential
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.matrices import Stack, dagger
from nmjax.methods.blocks import STATE, Block, operator_block
from nmjax.methods.coupling_terms import CouplingTerms
from nmjax.methods.cumulant import heat
from nmjax.methods.dissipator.matrix import matrix_from_pairs, pairs_of
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.methods.readout import SavedValues, carried
from nmjax.methods.second_order import FILTERED, filtered_by_exponent, filtered_by_term

CUMULANT = "cumulant"
_FREE_STATE = "free_state"
_PROPAGATOR = "propagator"
WEIGHTS = "heat_weights"


class CumulantEquation(Equation):
    lamb_shift: bool = eqx.field(static=True)

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        terms = now.terms
        size = len(self.frame.h)
        propagator = Block(
            jnp.eye(size, dtype=complex),
            diagonal=1j * self.frame.frozen_energies[:, None, None],
            apply=partial(product, -1j * now.residual),
        )
        U = solve_block(_PROPAGATOR, propagator)
        filtered = filtered_by_term(terms, filtered_by_exponent(now, solve_block))
        slopes = slopes_of(terms, U, filtered, self.lamb_shift)
        K = solve_block(CUMULANT, Block(jnp.zeros((size**2, size**2)), source=slopes.sum(axis=0)))
        x = to_coordinates(free_state(self.frame)[..., None])[:, 0]
        slope = slopes.sum(axis=0)
        change = jax.jvp(lambda K: apply_exponential(K, x)[0], (K,), (slope,))[1]
        currents = SavedValues()
        if self.frame.problem.has_currents or self.frame.problem.carries_memory:
            inner = turned(dagger(U), carried(self.frame, now.H))
            rates = heat.weights_of(inner, slopes)
            block = Block(jnp.zeros(rates.shape[:-1]), source=rates, unit=now.scales.energy)
            weights = solve_block(WEIGHTS, block)
            mean, motion = heat.mean_state(K, slope, x)
            power = power_through_baths(inner[0, :1], K, weights[0].sum(axis=0), motion)
            currents = SavedValues(
                currents=heat.currents(weights, rates, mean, motion), power=power
            )
        # As a block, the state has its error controlled between the nodes too.
        block = operator_block(now, self.frame.rho0, source=turned(U, from_coordinates(change)))
        return solve_block(STATE, block), lambda: currents

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        evolve = partial(turned, state[_PROPAGATOR][..., None])
        return exported(self.frame, evolve, state[FILTERED], state[CUMULANT], state[WEIGHTS])

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        return restored(self.frame, memory)


def slopes_of(
    terms: CouplingTerms, U: Stack, filtered: Stack, lamb_shift: bool
) -> Float[Array, "couplings d*d d*d times"]:
    """Each coupling's share of dK/dt, from Λ in the Schrödinger picture."""
    A, filtered = (fusion_barrier(turned(dagger(U), x)) for x in (terms.A, filtered))
    return fusion_barrier(matrix_from_pairs(terms.by_coupling(pairs_of(A, filtered)), lamb_shift))


def power_through_baths(H: Stack, K: Array, weight: Array, change: Array) -> Array:
    """d⟨H⟩/dt − Σ J_b − Tr[ρ dH/dt], which the drive supplies as well.

    It is of fourth order in the coupling, and vanishes while H has been constant.
    """
    constant = heat.weights_of(H[None], K[None])[0, 0]
    # What is within the integrator's error of that case is taken for it.
    is_noise = abs(constant - weight).max(axis=0) <= 1e-7 * abs(constant).max(axis=0)
    power = jnp.sum((constant - weight) * change, axis=0)
    return power - jax.lax.stop_gradient(jnp.where(is_noise, power, 0))


def turned(U: Stack, operators: Stack) -> Stack:
    """U · U†."""
    return product(product(U, operators), dagger(U))


def free_state(frame: Frame) -> Matrix:
    """What exp(K) acts on: the very first state, moved by H alone up to the start of this run."""
    start = frame.problem.start
    if start is None or not start.has_memory:
        return frame.rho0
    return frame.into(start.memory[_FREE_STATE])


def exported(
    frame: Frame, evolve: Callable[[Stack], Stack], X: Array, K: Array, weights: Array
) -> State:
    """The memory in the user's basis. `evolve` takes an operator to the Schrödinger picture."""

    def outward(operators: Stack) -> Stack:
        return frame.out_of(evolve(operators))

    return {
        FILTERED: frame.out_of(X[..., None])[..., 0],
        CUMULANT: _transformed(outward, K),
        WEIGHTS: outward(from_coordinates(weights[..., None]))[..., 0],
        _FREE_STATE: outward(free_state(frame)[..., None])[..., 0],
    }


def restored(frame: Frame, memory: State) -> State:
    """X, K and the weights of the heat in the frame's basis."""
    inward = partial(turned, dagger(frame.vectors[..., None]))
    return {
        FILTERED: frame.into(memory[FILTERED]),
        CUMULANT: _transformed(inward, memory[CUMULANT]),
        WEIGHTS: to_coordinates(frame.into(memory[WEIGHTS])[..., None])[..., 0],
    }


def turned_memory(memory: State, U: Matrix) -> State:
    """The memory after the system alone has been turned by U."""
    operators = {name: into_basis(U.conj().T, x) for name, x in memory.items() if name != CUMULANT}
    return operators | {CUMULANT: _transformed(partial(turned, U[..., None]), memory[CUMULANT])}


def _transformed(unitary_map: Callable[[Stack], Stack], K: Float[Array, "n n"]) -> Array:
    """O K Oᵀ, for the orthogonal matrix O that `unitary_map` is on the real coordinates."""
    for _ in range(2):
        K = to_coordinates(unitary_map(from_coordinates(K))).T
    return K
