"""The time-convolutionless equation of fourth order, with no nested time integral.

Beside Redfield's X_k, it carries an operator Y_kl for each pair of exponents and a map W_k for
each exponent. With b over the coupling terms and Y_bk the sum of Y_kl over the l of term b,

    dY_kl/dt = −i[H, Y_kl] − (ν_k + ν_l) Y_kl + c_l [B_l, X_k],
    dW_k/dt(σ) = −i[H, W_k(σ)] + i W_k([H, σ]) − ν_k W_k(σ)
                 − Σ_b ([A_b, X_k] Λ_b σ − [A_b†, X_k] σ Λ_b† + [A_b, Y_bk σ]),

and the state's equation is Redfield's with Λρ + Σ_k W_k(ρ) in place of Λρ.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.products import product
from nmjax._util.fields import with_fields
from nmjax.integrate.ode import BlockSolver, SolverOptions
from nmjax.linalg.matrices import Stack, commutator, dagger
from nmjax.methods.blocks import Block, operator_block
from nmjax.methods.coupling_terms import sum_runs
from nmjax.methods.dissipator.terms import outer_commutator
from nmjax.methods.equation import Equation, StateAndShares, master_equation
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.readout import RawSolution
from nmjax.methods.second_order import (
    FILTERED,
    decayed_amplitudes,
    filtered_by_exponent,
    filtered_by_term,
)

MAPS = "maps"
"""The name of the block of the W_k."""

PAIRS = "pairs"
"""The name of the block of the Y_kl."""


class FourthOrderEquation(Equation):
    is_autonomous: ClassVar[bool] = True
    _solves_by_engine: ClassVar[bool] = True

    is_by_quadrature: bool = eqx.field(static=True, default=False)

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        problem = self.frame.problem
        is_plain = not (problem.is_driven or problem.carries_memory)
        return Equation.solve(with_fields(self, is_by_quadrature=is_plain), elapsed, options)

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        X, Y = (_by_quadrature if self.is_by_quadrature else _by_decay)(now, solve_block)
        terms = now.terms
        filtered = filtered_by_term(now.terms, X)
        A = terms.A[:, None]
        identity = jnp.eye(X.shape[-2])[..., None]
        left = product(commutator(A, X), filtered[:, None]) + product(A, Y)
        both = _sandwich(commutator(dagger(A), X), dagger(filtered)[:, None]) + _sandwich(Y, A)
        source = both.sum(axis=0) - _sandwich(left.sum(axis=0), identity)
        initial = jnp.zeros_like(source[..., 0])
        unit = now.scales.filtered
        block = operator_block(now, initial, decay=terms.nu, source=source, holds="maps", unit=unit)
        maps = terms.by_term(solve_block(MAPS, block)) + _sandwich(filtered, identity)

        def dissipators(rho: Stack) -> Stack:
            inner = jnp.sum(maps * rho[:, :, None, None], axis=(1, 2))
            return outer_commutator(terms.A, inner, terms.is_hermitian)

        return master_equation(now, solve_block, dissipators)


def _by_decay(now: OperatorsAt, solve_block: BlockSolver) -> tuple[Stack, Stack]:
    """X_k, and Y_bk with the axes (b, k)."""
    terms = now.terms
    X = filtered_by_exponent(now, solve_block)
    inner = commutator(terms.B[:, None], X)
    source = terms.c.reshape(-1, 1, 1, 1, 1) * inner[terms.owner]
    decay = terms.nu[:, None] + terms.nu
    unit = now.scales.filtered**2
    initial = jnp.zeros_like(source[..., 0])
    Y = solve_block(PAIRS, operator_block(now, initial, decay=decay, source=source, unit=unit))
    is_white = np.isin(np.arange(len(inner)), terms.white).reshape(-1, 1, 1, 1, 1)
    return X, sum_runs(Y, terms.sizes) + is_white * inner / 2


def _by_quadrature(now: OperatorsAt, solve_block: BlockSolver) -> tuple[Stack, Stack]:
    """The same for a constant H, where dY_bk/dt = [Λ_b, dX_k/dt] and no pair is needed."""
    terms = now.terms
    unit = now.scales.filtered
    slope = decayed_amplitudes(now) * now.rotation.backward(terms.B)[terms.owner]
    X = solve_block(FILTERED, Block(jnp.zeros_like(slope[..., 0]), source=slope, unit=unit))
    source = commutator(filtered_by_term(terms, X)[:, None], slope)
    block = Block(jnp.zeros_like(source[..., 0]), source=source, unit=unit**2)
    return X, solve_block("summed pairs", block)


def _sandwich(left: Stack, right: Stack) -> Array:
    """The map σ → left σ right, with the axes (..., p, q, a, b) of a `Block`."""
    return jnp.swapaxes(left, -3, -2)[..., :, None, :, None, :] * right[..., None, :, None, :, :]
