"""The operator Λ, from which every equation of second order builds its dissipator.

Λ(t) = ∫₀^t C(s) B(t − s) ds is the coupling operator B, moved by H and filtered by the bath. For
C = Σ c exp(−νt) it is a sum of operators X, one for each exponent, that obey local equations.
"""

import jax.numpy as jnp
from jaxtyping import Array

from nmjax.integrate.ode import BlockSolver
from nmjax.linalg.matrices import Stack
from nmjax.linalg.waves import complex_exp
from nmjax.methods.blocks import operator_block
from nmjax.methods.coupling_terms import CouplingTerms
from nmjax.methods.frame import OperatorsAt

FILTERED = "filtered"
"""The name of the block of the operators X."""


def filtered_by_exponent(now: OperatorsAt, solve_block: BlockSolver) -> Stack:
    """Each exponent's share X of Λ, from dX/dt = cB − νX − i[H, X]."""
    terms = now.terms
    source = terms.c[:, None, None, None] * terms.B[terms.owner]
    initial = jnp.zeros_like(source[..., 0])
    unit = now.scales.filtered
    return solve_block(
        FILTERED, operator_block(now, initial, decay=terms.nu, source=source, unit=unit)
    )


def filtered_by_term(terms: CouplingTerms, per_exponent: Stack) -> Stack:
    """Λ of each coupling term."""
    return terms.with_white_noise(terms.by_term(per_exponent))


def decayed_amplitudes(now: OperatorsAt) -> Array:
    """c exp(−νt) for each exponent, shaped to multiply operators."""
    terms = now.terms
    return (terms.c[:, None] * complex_exp(-terms.nu[:, None] * now.elapsed))[:, None, None]
