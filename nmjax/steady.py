"""Steady states, by one linear solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax.equations.limits import require_superoperator
from nmjax.equations.markov import generator
from nmjax.equations.method import Method, require_constant
from nmjax.equations.problem import Problem, pose
from nmjax.equations.readout import Readings, flows
from nmjax.numerics.factorisations import solve_linear
from nmjax.numerics.matrices import largest
from nmjax.numerics.products import matmul
from nmjax.numerics.superoperators import from_coordinates
from nmjax.precision import epsilon
from nmjax.result import SteadyState, qutip_dims
from nmjax.runner import as_method, run
from nmjax.status import Status, Verdict
from nmjax.thermodynamics import accounts

_NOT_UNIQUE = (
    "The steady state is not unique, or is reached too slowly to tell from rounding: something "
    "is conserved, as under pure dephasing or collective coupling. Add a coupling that breaks the "
    "symmetry, or `solve` from the initial state to a long time."
)


def steady_state(H: Any, couplings: Any, method: Method | None = None) -> SteadyState:
    """The state that the equation leaves unchanged as t → ∞, and its currents.

    It depends on S(ω) at the Bohr frequencies, so fit the bath over its whole decay and check
    the fit there with `fit_report`. Derivatives are implicit, and batch axes are as in `solve`.

    Args:
        H: A Hermitian matrix.
        couplings: As in `solve`.
        method: `Redfield` (the default), `TCL`, `BlochRedfield`, `GlobalGKLS` or `LocalGKLS`.

    Raises:
        SolverError: If the steady state is not unique.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> env = nm.Ohmic(T=1.0, alpha=0.01, wc=5.0, s=1.0)
        >>> steady = nm.steady_state(sz / 2, [nm.Coupling(sx, env)], method=nm.GlobalGKLS())
        >>> round(float(steady.expect(sz)), 6), round(float(-np.tanh(0.5)), 6)
        (-0.462117, -0.462117)
    """
    method, problem = as_method(method), pose(H, couplings, currents=True)
    require_constant(problem, "`steady_state`", "Use `solve` over enough periods.")
    require_superoperator(problem.dimension, "`steady_state`")
    size = problem.dimension**4 * (len(problem.baths) + 1)
    fields, status = run(_settle, method, problem, None, size=size)
    return SteadyState(status=status, method=method.name, dims=qutip_dims(H), **fields)


def _settle(method: Method, problem: Problem, _: None) -> tuple[dict[str, Array], list[Verdict]]:
    frame, each = method.stationary(problem)
    matrix, size = generator(frame, each), problem.dimension
    scale = jnp.where(largest(matrix) > 0, largest(matrix), 1)
    # The generator has no trace, so adding a term that fixes the trace moves only its zero mode.
    trace = jnp.eye(size).ravel()
    bordered = matrix / scale + jnp.outer(trace, trace) / size
    probes = jnp.sin(jnp.arange(1.0, 2 * size**2 + 1) ** 2).reshape(size**2, 2)
    solutions = solve_linear(bordered, jnp.column_stack([trace / size, probes]))
    # A second zero mode would blow up the solution for almost any right-hand side.
    is_unique = (largest(solutions[:, 1:]) < epsilon() ** -0.8) | ~jnp.isfinite(matrix).all()
    x = solutions[:, :1]
    changes = from_coordinates(matmul(each, x))
    currents = accounts(problem, Readings(flows=flows(frame, frame.h[..., None], changes)))
    fields = {"state": frame.out_of(from_coordinates(x))[..., 0]}
    fields |= jax.tree.map(lambda current: current[0], currents)
    return fields, [Verdict(is_unique, Status.NOT_UNIQUE, _NOT_UNIQUE)]
