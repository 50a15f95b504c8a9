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
from nmjax.linalg.eigenbasis import rounding_of
from nmjax.linalg.matrices import Stack, max_norm
from nmjax.methods.blocks import STATE, Block, state_matrices
from nmjax.methods.method import Method
from nmjax.methods.readout import Final, currents_of, defect
from nmjax.model.couplings import CouplingsLike
from nmjax.model.frame import Frame
from nmjax.model.problem import Problem, make_problem, require_constant
from nmjax.model.qutip_slips import qutip_dims
from nmjax.solvers.continuation import extended_state
from nmjax.solvers.result import SteadyState
from nmjax.solvers.runner import Computed, as_method, run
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
    Bohr frequencies, so the methods of second order take an environment as it is, with no fit.
    Batch axes are as in `solve`.

    Args:
        H: A Hermitian matrix `(..., d, d)`.
        couplings: The couplings, as in `solve`.
        method: `Redfield` (the default), `TCL`, `BlochRedfield`, `GlobalGKLS` or `LocalGKLS`.

    Returns:
        A `SteadyState`, with `state` of the shape `(..., d, d)` and `heat_currents` of
        `(..., couplings)`. As the `rho0` of `solve`, it starts a run with its memory.

    Raises:
        SolverError: If the steady state is not unique.

    Warns:
        AccuracyWarning: If the result is no state, or a given fit could move it by over 1e-3.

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
    fields, status, fields["baths"] = run(_steady_state, method, problem, None, size=size)
    dims = qutip_dims(H)
    fields["extended"] = with_fields(
        fields["extended"], time=np.zeros(()), age=np.array(np.inf), dims=dims
    )
    return SteadyState(status=status, method=method.name, dims=dims, **fields)


def _steady_state(method: Method, problem: Problem, _: None) -> Computed:
    equation = method.equation(problem, jnp.ones(()))
    if not equation.is_autonomous:
        raise ValueError(
            f"`method` {method.name} has no constant generator to solve for a steady state. Use "
            "Redfield, TCL(order=4) or a Markov method, or `solve` to a long time."
        )
    now, blocks, values, conditions = equation.frame.at(), {}, {}, []

    def solve_block(name: str, block: Any) -> Stack:
        if name == STATE:
            x, is_unique = _null_vector(block, equation.frame)
            conditions.append(Condition(is_unique, Status.NOT_UNIQUE, _NOT_UNIQUE))
            value = from_coordinates(x)
        else:
            value = stationary(block)
        blocks[name], values[name] = block, value[..., 0]
        return value

    rho, shares = equation.generator(now, solve_block)
    final = Final.of(equation.frame, rho, equation.export_memory(now, blocks, values))
    assert final is not None
    currents = thermodynamic_fields(problem, currents_of(now, shares))
    fields = {"state": final.state, "extended": extended_state(method, problem, final)}
    fields |= {"heat_currents": None} | jax.tree.map(lambda x: x[0], currents)
    return Computed(
        fields, conditions, jnp.append(defect(rho), defect(final.state[..., None])).max()
    )


def _null_vector(block: Block, frame: Frame) -> tuple[Float[Array, "n 1"], Bool[Array, ""]]:
    """The zero mode of the state's generator with trace one, and whether it is the only one.

    Frequencies can lie 1e13 above the rates, so each equation is scaled by its own largest entry.
    """
    size, H = len(frame.h), frame.problem.H
    unitary, dissipative = state_matrices(block, size)
    # What rounding has left of a degeneracy must not pass for a slow rate.
    rounding = jnp.maximum(rounding_of(H), rounding_of(frame.h))  # pyright: ignore
    unitary -= jax.lax.stop_gradient(jnp.where(abs(unitary) < rounding, unitary, 0))
    matrix, trace = unitary + dissipative, jnp.eye(size).ravel()
    scales = jnp.maximum(abs(jax.lax.stop_gradient(matrix)).max(axis=1), max_norm(dissipative))
    # The equations of the populations add up to zero, so that of the lowest gives way to the trace.
    matrix = (matrix / jnp.where(scales > 0, scales, 1)[:, None]).at[0].set(trace)
    probes = jnp.sin(jnp.arange(1.0, 2 * size**2 + 1) ** 2).reshape(size**2, 2)
    solutions = solve_linear(matrix, jnp.column_stack([jnp.eye(size**2, 1), probes]), refined=True)
    # A second zero mode would blow up the solution for almost any right-hand side, to about 1/ε.
    # Below this bound, the state still has three digits.
    is_unique = (max_norm(solutions[:, 1:]) < epsilon() ** -0.8) | ~jnp.isfinite(matrix).all()
    return solutions[:, :1], is_unique
