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

from nmjax._jax.primitives import fusion_barrier
from nmjax._jax.products import product
from nmjax.integrate.ode import BlockSolver, State
from nmjax.linalg.action import apply_exponential
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import Stack, dagger
from nmjax.methods.blocks import STATE, Block, operator_block
from nmjax.methods.dissipator_matrix import dissipator_of, pairs_of
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.second_order import FILTERED, filtered_by_exponent, filtered_by_term
from nmjax.model.frame import Frame, OperatorsAt

CUMULANT, _FREE_STATE, _PROPAGATOR = "cumulant", "free_state", "propagator"


class CumulantEquation(Equation):
    lamb_shift: bool = eqx.field(static=True)

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        terms, size = now.terms, len(self.frame.h)
        propagator = Block(
            jnp.eye(size, dtype=complex),
            diagonal=1j * self.frame.frozen_energies[:, None, None],
            apply=partial(product, -1j * now.residual),
        )
        U = solve_block(_PROPAGATOR, propagator)
        filtered = filtered_by_term(terms, filtered_by_exponent(now, solve_block))
        A, filtered = (fusion_barrier(_turned(dagger(U), x)) for x in (terms.A, filtered))
        pairs = terms.by_coupling(pairs_of(A, filtered))
        slopes = fusion_barrier(dissipator_of(pairs, self.lamb_shift))
        K = solve_block(CUMULANT, Block(jnp.zeros((size**2, size**2)), source=slopes.sum(axis=0)))
        shares = _turned(U, state_and_shares(K, slopes, free_state(self.frame))[1])
        # As a block, the state has its error controlled between the nodes too.
        block = operator_block(now, self.frame.rho0, source=shares.sum(axis=0))
        return solve_block(STATE, block), lambda: shares

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        evolve = partial(_turned, state[_PROPAGATOR][..., None])
        return exported(self.frame, evolve, state[FILTERED], state[CUMULANT])

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        return restored(self.frame, memory)


def _turned(U: Stack, operators: Stack) -> Stack:
    return product(product(U, operators), dagger(U))


def state_and_shares(
    K: Float[Array, "n n times"], slopes: Float[Array, "couplings n n times"], rho0: Matrix
) -> tuple[Stack, Stack]:
    """The interaction-picture state, and its derivative along each of the slopes of K."""
    start = to_coordinates(rho0[..., None])[:, 0]

    def state(K: Array) -> Stack:
        return from_coordinates(apply_exponential(K, start)[0])

    return jax.vmap(lambda slope: jax.jvp(state, (K,), (slope,)), out_axes=(None, 0))(slopes)


def free_state(frame: Frame) -> Matrix:
    """What exp(K) acts on: the very first state, moved by H alone up to the start of this run."""
    start = frame.problem.start
    if start is None or not start.has_memory:
        return frame.rho0
    return frame.into(start.memory[_FREE_STATE])


def exported(frame: Frame, evolve: Callable[[Stack], Stack], X: Array, K: Array) -> State:
    """The memory in the user's basis. `evolve` takes an operator to the Schrödinger picture."""

    def outward(operators: Stack) -> Stack:
        return frame.out_of(evolve(operators))

    return {
        FILTERED: frame.out_of(X[..., None])[..., 0],
        CUMULANT: _transformed(outward, K),
        _FREE_STATE: outward(free_state(frame)[..., None])[..., 0],
    }


def restored(frame: Frame, memory: State) -> State:
    """X and K in the frame's basis."""
    inward = partial(_turned, dagger(frame.vectors[..., None]))
    return {
        FILTERED: frame.into(memory[FILTERED]),
        CUMULANT: _transformed(inward, memory[CUMULANT]),
    }


def _transformed(unitary_map: Callable[[Stack], Stack], K: Float[Array, "n n"]) -> Array:
    """O K Oᵀ, for the orthogonal matrix O that `unitary_map` is on the real coordinates."""
    for _ in range(2):
        K = to_coordinates(unitary_map(from_coordinates(K))).T
    return K
