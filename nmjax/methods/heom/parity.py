"""The fermionic parity of the system, which a hierarchy with leads needs."""

import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import eigh
from nmjax._util.arrays import hermitian_tolerance
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Namespace, Values
from nmjax.problem.checks import Check
from nmjax.problem.couplings import LeadCoupling, Lindblad
from nmjax.problem.drives import matrices
from nmjax.problem.problem import Problem

_REMEDY = "Pass the system's total particle number as `number` to each LeadCoupling."


def _even_and_odd(problem: Problem) -> tuple[list[Values], list[Values]]:
    """The matrices that must keep the parity, and those that must flip it."""
    even = matrices(problem.H)
    odd = []
    for coupling in problem.couplings:
        if not isinstance(coupling, Lindblad):
            own = [x for operator in coupling.operators.values() for x in matrices(operator)]
            (odd if isinstance(coupling, LeadCoupling) else even).extend(own)
    return even, odd


def system_parity(problem: Problem) -> Values:
    """P = (−1)^N, from a lead's `number`, or else from which levels the operators connect."""
    size = problem.dimension
    for coupling in problem.couplings:
        if isinstance(coupling, LeadCoupling) and coupling.number is not None:
            is_concrete = not is_traced(coupling.number)
            number = coupling.number.reshape(-1, size, size)
            values, V = np.linalg.eigh(np.asarray(number)[0]) if is_concrete else eigh(number[0])
            signs = 1 - 2 * ((values - values[0]).round() % 2)
            P = (V * signs) @ V.conj().T
            return P.round(14) if is_concrete else jnp.round(P, 14)
    # Colour the levels so that even operators join equal colours, and odd ones different.
    relation = np.zeros((size, size))
    for sign, group in zip((1, -1), _even_and_odd(problem), strict=True):
        for x in (
            abs(np.asarray(x)).reshape(-1, size, size).max(0) for x in group if not is_traced(x)
        ):
            relation[np.maximum(x, x.T) > hermitian_tolerance() * x.max()] = sign
    signs = np.zeros(size)
    while not signs.all():
        reached = np.sign(relation @ signs) * (signs == 0)
        signs += reached if reached.any() else np.eye(size)[np.argmin(abs(signs))]
    return np.diag(signs + 0j)


def has_parity(
    xp: Namespace, P: Values, even: list[Values], odd: list[Values], either: list[Values]
) -> Values:
    def has(x: Values, sign: int) -> Values:
        residual, size = (abs(z).max(axis=(-2, -1)) for z in (P @ x @ P - sign * x, x))
        return residual <= 100 * hermitian_tolerance() * size

    results = [has(x, 1) for x in even] + [has(x, -1) for x in odd]
    return xp.array(
        [True, *(x.all() for x in results + [has(x, 1) | has(x, -1) for x in either])]
    ).all()


def parity_checks(problem: Problem, P: Values) -> list[Check]:
    jumps = [x for c in problem.couplings if isinstance(c, Lindblad) for x in matrices(c.L)]
    operators = (
        "With leads, `H` and bosonic couplings must keep the parity of the particle number, each "
        f"lead's `L` must flip it, and each Lindblad operator must do one or the other. {_REMEDY}"
    )
    state = (
        "`rho0` has mixed parity: it holds a coherence between even and odd particle numbers, "
        "which no fermionic system can. Set those entries to zero."
    )
    checks = [Check(has_parity, (P, *_even_and_odd(problem), jumps), operators)]
    if problem.rho0 is not None and problem.start is None:
        checks.append(Check(has_parity, (P, [problem.rho0], [], []), state))
    return checks
