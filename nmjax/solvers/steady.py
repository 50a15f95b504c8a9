"""Steady states: the equation's own generator, with the slope of every block set to zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nmjax._jax.factorisations import solve_linear
from nmjax._util.aliases import OperatorLike
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_superoperator
from nmjax._util.precision import epsilon
from nmjax.integrate.ode import stationary
from nmjax.linalg.coordinates import from_coordinates
from nmjax.linalg.matrices import Stack, max_norm
from nmjax.methods.blocks import STATE, state_matrix
from nmjax.methods.method import Method
from nmjax.methods.readout import Final, SavedValues, currents_of
from nmjax.model.couplings import CouplingsLike
from nmjax.model.problem import Problem, make_problem, require_constant
from nmjax.solvers.continuation import extended_state
from nmjax.solvers.result import SteadyState, qutip_dims
from nmjax.solvers.runner import as_method, run
from nmjax.solvers.status import Condition, Status
from nmjax.solvers.thermodynamics import thermodynamic_fields

_NOT_UNIQUE = (
    "The steady state is not unique, or is reached too slowly to tell from rounding: something "
    "is conserved, as under pure dephasing or collective coupling. Add a coupling that breaks the "
    "symmetry, or `solve` from the initial state to a long time."
)


def steady_state(
    H: OperatorLike, couplings: CouplingsLike, method: Method | None = None
) -> SteadyState:
    """The state that the equation leaves unchanged as t → ∞, and its currents.

        L(∞) ρ = 0,    Tr ρ = 1.

    It is found by one LU factorisation, and has implicit derivatives. It depends on S(ω) at the
    Bohr frequencies, so fit the bath over its whole decay and check the fit there with
    `fit_report`. Batch axes are as in `solve`.

    Args:
        H: A Hermitian matrix `(..., d, d)`.
        couplings: The couplings, as in `solve`.
        method: `Redfield` (the default), `TCL`, `BlochRedfield`, `GlobalGKLS` or `LocalGKLS`.

    Returns:
        A `SteadyState`, with `state` of the shape `(..., d, d)` and `heat_currents` of
        `(..., couplings)`. As the `rho0` of `solve`, it starts a run with its memory.

    Raises:
        SolverError: If the steady state is not unique.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> env = nm.Ohmic(T=1.0, alpha=0.01, wc=5.0, s=1.0)
        >>> steady = nm.steady_state(sz / 2, [nm.Coupling(sx, env)], method=nm.GlobalGKLS())
        >>> round(float(steady.expect(sz)), 6), round(float(-np.tanh(0.5)), 6)
        (-0.462117, -0.462117)
    """
    method, problem = as_method(method), make_problem(H, couplings, currents=True, store_final=True)
    require_constant(problem, "`steady_state`", "Use `solve` over enough periods.")
    require_superoperator(problem.dimension, "`steady_state`")
    size = problem.dimension**4 * (len(problem.baths) + 1)
    fields, status = run(_steady_state, method, problem, None, size=size)
    dims = qutip_dims(H)
    fields["extended"] = with_fields(fields["extended"], time=np.zeros(()), dims=dims)
    return SteadyState(status=status, method=method.name, dims=dims, **fields)


def _steady_state(method: Method, problem: Problem, _: None) -> tuple[dict, list[Condition]]:
    equation = method.equation(problem, jnp.ones(()))
    if not equation.is_autonomous:
        raise ValueError(
            f"`method` {method.name} has no constant generator to solve for a steady state. Use "
            "Redfield, TCL(order=4) or a Markov method, or `solve` to a long time."
        )
    now, blocks, values, conditions = equation.frame.at(), {}, {}, []

    def solve_block(name: str, block: Any) -> Stack:
        if name == STATE:
            x, is_unique = _null_vector(state_matrix(block, problem.dimension))
            conditions.append(Condition(is_unique, Status.NOT_UNIQUE, _NOT_UNIQUE))
            value = from_coordinates(x)
        else:
            value = stationary(block)
        blocks[name], values[name] = block, value[..., 0]
        return value

    rho, shares = equation.generator(now, solve_block)
    final = Final.of(equation.frame, rho, equation.export_memory(now, blocks, values))
    assert final is not None
    currents = thermodynamic_fields(problem, SavedValues(currents=currents_of(now, shares)))
    fields = {"state": final.state, "extended": extended_state(method, problem, final)}
    return fields | {"heat_currents": None} | jax.tree.map(lambda x: x[0], currents), conditions


def _null_vector(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n 1"], Bool[Array, ""]]:
    """The zero mode of a generator with trace one, and whether it is the only one."""
    size = round(len(matrix) ** 0.5)
    scale = jnp.where(max_norm(matrix) > 0, max_norm(matrix), 1)
    # The generator has no trace, so adding a term that fixes the trace moves only its zero mode.
    trace = jnp.eye(size).ravel()
    bordered = matrix / scale + jnp.outer(trace, trace) / size
    probes = jnp.sin(jnp.arange(1.0, 2 * size**2 + 1) ** 2).reshape(size**2, 2)
    solutions = solve_linear(bordered, jnp.column_stack([trace / size, probes]))
    # A second zero mode would blow up the solution for almost any right-hand side, to about 1/ε.
    # Below this bound, the state still has three digits.
    is_unique = (max_norm(solutions[:, 1:]) < epsilon() ** -0.8) | ~jnp.isfinite(matrix).all()
    return solutions[:, :1], is_unique
