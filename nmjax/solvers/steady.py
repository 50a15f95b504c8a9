"""Steady states: the equation's own generator, with the slope of every block set to zero."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.products import matmul
from nmjax._util.aliases import OperatorLike
from nmjax._util.errors import SolverError
from nmjax._util.fields import with_fields
from nmjax._util.limits import (
    require_memory,
    require_superoperator,
)
from nmjax.accuracy.doubts import Doubt, with_doubts
from nmjax.baths.environment import Environment
from nmjax.integrate.ode import State, stationary
from nmjax.linalg.coordinates import from_coordinates
from nmjax.linalg.krylov import SHORTEST_CYCLE, solve_iteratively
from nmjax.linalg.matrices import Stack
from nmjax.methods.blocks import LARGEST_AS_MATRIX, STATE, Block, state_matrices
from nmjax.methods.engines import Elimination, Factorisation
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method
from nmjax.methods.plan import Record
from nmjax.methods.readout import Final, SavedValues, currents_of, defect
from nmjax.methods.redfield import LongTimeEquation
from nmjax.methods.steady_engines import fallbacks, is_eliminated
from nmjax.methods.workload import Workload
from nmjax.problem.charges import charge_sector
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.job import Goal, Job
from nmjax.problem.problem import Problem, make_problem, require_constant
from nmjax.problem.qutip_slips import qutip_dims
from nmjax.runtime.outcome import Outcome
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computed, Task
from nmjax.solvers.bordered import NOT_UNIQUE, bordered, solve_bordered
from nmjax.solvers.continuation import extended_state
from nmjax.solvers.elimination import by_elimination
from nmjax.solvers.large_steady import STALLED, by_gmres
from nmjax.solvers.lindblad_steady import lindblad_steady_state
from nmjax.solvers.pipeline import as_method, run
from nmjax.solvers.result import SteadyState
from nmjax.solvers.thermodynamics import thermodynamic_fields

RELATIVE_ERROR = "relative error"

# A larger model has too many entries even in its sector, so that none is looked for.
_LARGEST_WITH_CHARGES = 256

_HIERARCHY_STALLED = (
    "The Krylov solve for the steady state stalled. The hierarchy may be unstable at this depth, "
    "or hold a mode that hardly decays. Change the `depth`, or `solve` to a long time."
)
_FEW_DIGITS = (
    "This steady state rests on rates so slow that rounding shows: a population, and the currents "
    "through it, may have a relative error of {size}. Add a weak coupling that speeds the slowest "
    "relaxation. With baths, GlobalGKLS keeps more digits than an equation that is not secular."
)


def steady_state(
    H: OperatorLike, couplings: CouplingsLike, method: Method | None = None
) -> SteadyState:
    """The state that the equation leaves unchanged as t → ∞, and its currents.

        L(∞) ρ = 0,    Tr ρ = 1.

    It is found by a factorisation, or for a hierarchy or a large system by preconditioned GMRES.
    Tiny populations and currents keep their digits, as in a Coulomb diamond or under a weak drive.
    The methods of second order need only G(ω, ∞) at the Bohr frequencies, so they take an
    environment with no fit. With leads, they solve only for the entries of ρ between equal
    conserved charges. Batch axes are as in `solve`.

    Args:
        H: A Hermitian matrix `(..., d, d)`.
        couplings: The couplings, as in `solve`.
        method: `Redfield` (the default), `TCL`, a Markov method or an exact one.

    Returns:
        A `SteadyState`, with `state` of the shape `(..., d, d)` and `heat_currents` of
        `(..., couplings)`. As the `rho0` of `solve`, it starts a run with its memory.

    Raises:
        SolverError: If the steady state is not unique, or is lost in rounding, or GMRES stalls.

    Warns:
        AccuracyWarning: If the result is no state, or a given fit could move it by over 1e-3.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> env = nm.Ohmic(T=1.0, alpha=0.01, wc=5.0, s=1.0)
        >>> steady = nm.steady_state(sz / 2, [nm.Coupling(sx, env)], method=nm.GlobalGKLS())
        >>> round(float(steady.expect(sz)), 6), round(float(-np.tanh(0.5)), 6)
        (-0.462117, -0.462117)
    """
    method = as_method(method)
    problem = make_problem(H, couplings, currents=True, store_final=True)
    require_constant(problem, "`steady_state`", "Use `solve` over enough periods.")
    task = Task(
        _steady_state, Goal.STEADY_STATE, size=problem.dimension**2, timeless=(), shows_status=True
    )
    outcome = run_at_rest(task, method, _within_charge_sector(method, problem))
    fields = outcome.result_fields()
    dims = qutip_dims(H)
    stamp = np.zeros(()), np.inf, dims, outcome.error_estimate
    fields["extended"] = fields["extended"]._stamped(*stamp)
    return SteadyState(method=method.name, dims=dims, **fields)


def _within_charge_sector(method: Method, problem: Problem) -> Problem:
    """The problem with the sector of equal charges, if the elimination is going to solve it."""
    is_small = problem.dimension <= _LARGEST_WITH_CHARGES
    if not (problem.has_leads and method._has_markov_limit and is_small):
        return problem
    method.levels(problem)  # This refuses a Hamiltonian of the method's own that does not match.
    within = with_fields(problem, sector=charge_sector(problem, method.hermitian_fields.values()))
    earlier = None if method._record is None else method._record.engine
    work = Workload(Job(method, within, None, Goal.STEADY_STATE))
    return within if is_eliminated(work, earlier) else problem


def run_at_rest(task: Task, method: Method, problem: Problem) -> Outcome:
    """A task on the steady state. Its output may hold the state's `RELATIVE_ERROR`."""
    outcome = _by_any_engine(task, method, problem)
    output = dict(outcome.output)
    error = output.pop(RELATIVE_ERROR, None)
    if error is None:
        return outcome
    doubt = Doubt(error, 1e-2, Status.NOT_CONVERGED, _FEW_DIGITS)
    output, status = with_doubts(output, outcome.status, [doubt])
    return outcome._replace(output=output, status=status)


def _by_any_engine(task: Task, method: Method, problem: Problem) -> Outcome:
    """The outcome of the plan's engine, or if that fails, of one that resolves slower rates."""
    try:
        return run(task, method, problem, None)
    except SolverError as error:
        if method.is_beyond_second_order or method.has_hierarchy:
            raise
        verdict = error
    failed = method.plan(Job(method, problem, None, task.goal)).method._engine
    problem = with_fields(problem, sector=None)
    work = Workload(Job(method, problem, None, task.goal))
    for engine in fallbacks(failed, work, method._has_markov_limit):
        record = replace(method._record or Record(engine), engine=engine)
        try:
            return run(task, with_fields(method, _record=record), problem, None)
        except SolverError as error:
            # The elimination knows best whether a steady state is unique.
            verdict = verdict if isinstance(failed, Elimination) else error
    raise verdict


def _steady_state(method: Method, problem: Problem, _: None) -> Computed:
    final, conditions, rho, saved, error = stationary_solution(method, problem)
    fields = {"state": final.state, "extended": extended_state(method, problem, final)}
    fields |= {} if error is None else {RELATIVE_ERROR: error}
    currents = jax.tree.map(lambda x: x[0], thermodynamic_fields(problem, saved))
    worst = jnp.append(defect(rho), defect(final.state[..., None])).max()
    return Computed(fields | {"heat_currents": None} | currents, conditions, worst)


class Stationary(NamedTuple):
    """One member's steady state: with its memory, in the equation's basis, and its currents.

    Attributes:
        error: The relative error of the smallest populations, if the engine estimates it.
    """

    final: Final
    conditions: list[Condition]
    rho: Stack
    saved: SavedValues
    error: Float[Array, ""] | None = None


def stationary_solution(method: Method, problem: Problem, given: Array | None = None) -> Stationary:
    """The steady state. If the state is `given`, only the memory beside it is solved for."""
    if given is not None or not problem.couplings:
        return _of_equation(method, problem, given)
    if _is_eliminated(method, problem):
        state, saved, conditions, error = by_elimination(method, problem)
    elif method._has_markov_limit and not problem.has_baths:
        state, saved, conditions, error = lindblad_steady_state(problem, method._engine)
    else:
        return _of_equation(method, problem, given)
    # At rest a bath loses what the system takes, but a secular equation says nothing of it.
    limit = method._markov_limit
    if saved.currents is not None and limit is not None and not limit.is_secular:
        saved = saved._replace(bath_currents=saved.currents[0])
    final = Final(state, _memory_beside(method, problem, state))
    return Stationary(final, conditions, state[..., None], saved, error)


def _memory_beside(method: Method, problem: Problem, state: Array) -> State:
    """The state has more digits than the equation's own basis could hold, so it is kept apart."""
    if method.memory_label is None:
        return {}
    problem = with_fields(problem, sector=None)
    if any(isinstance(bath, Environment) for bath in problem.baths):
        # That memory is only H and the coupling operators, so it needs no Λ and no eigenbasis.
        frame = Frame(problem, jnp.ones(()), keeps_basis=True)
        equation = LongTimeEquation(frame, True, jnp.zeros(()), is_limit_of_memory=True)
        return equation.export_memory(frame.at(), {}, {})
    return _of_equation(method, problem, state).final.memory


def _is_eliminated(method: Method, problem: Problem) -> bool:
    if isinstance(method._engine, Factorisation):
        return isinstance(method._engine, Elimination)
    # The plan of a signal has chosen no engine for its start. Fitted leads have no tiny rates.
    is_markovian = method._has_markov_limit and method.memory_label is None
    return is_markovian and problem.has_leads and problem.dimension <= LARGEST_AS_MATRIX


def _of_equation(method: Method, problem: Problem, given: Array | None) -> Stationary:
    equation = method.steady_equation(problem)
    # Where the steady state is only the start of a signal, the plan's engine is that of the signal.
    may_iterate = not isinstance(method._engine, Factorisation)
    is_large = may_iterate and problem.dimension > LARGEST_AS_MATRIX
    if not equation.is_autonomous:
        raise ValueError(
            f"`method` {method.name} has no constant generator to solve for a steady state. Use "
            "Redfield, TCL, HEOM or a Markov method, or `solve` to a long time."
        )
    now = equation.frame.at()
    blocks = {}
    values = {}
    conditions = []

    def solve_block(name: str, block: Block) -> Stack:
        if getattr(block, "preconditioner", None) is not None:
            value, more = _by_krylov(block, equation.frame)
            conditions.extend(more)
        elif name == STATE and given is not None:
            value = equation.frame.into(given)[..., None]
        elif name == STATE and is_large and getattr(block, "terms", None) is not None:
            value, is_unique, has_converged = by_gmres(block, equation.frame)
            conditions.append(Condition(is_unique, Status.NOT_UNIQUE, NOT_UNIQUE))
            conditions.append(Condition(has_converged, Status.STALLED, STALLED))
        elif name == STATE:
            require_superoperator(problem.dimension, f"The steady state of {method.name}")
            matrix = bordered(*state_matrices(block, problem.dimension), equation.frame)[0]
            x, is_unique = solve_bordered(matrix, jnp.eye(len(matrix), 1))
            conditions.append(is_unique)
            value = from_coordinates(x)
        else:
            value = stationary(block)
        blocks[name] = block
        values[name] = value[..., 0]
        return value

    rho, shares = equation.generator(now, solve_block)
    final = Final.of(equation.frame, rho, equation.export_memory(now, blocks, values))
    assert final is not None
    return Stationary(final, conditions, rho, currents_of(now, shares))


def _by_krylov(block: Block, frame: Frame) -> tuple[Array, list[Condition]]:
    """The zero mode, with trace one, of a large block whose first row is the state."""
    assert block.preconditioner is not None
    unitary, dissipative, reduced, completed = block.preconditioner()
    matrix, scales = bordered(unitary, dissipative, frame)
    inverse, is_unique = solve_bordered(matrix, jnp.eye(len(matrix)))
    shape = (*block.initial.shape, 1)
    require_memory(
        (SHORTEST_CYCLE + 12) * block.initial.size,
        "The Krylov vectors of this steady state",
        "Use a smaller hierarchy, as HEOM(tol=...) finds, or `solve` to a long time.",
    )

    def preconditioned(x: Array) -> Array:
        x = x.reshape(shape)
        rest, source = reduced(-block.linear_part(x))
        source = (-source / scales).at[0].set(matmul(matrix[:1], x[0])[0])
        return completed(rest, matmul(inverse, source)).ravel()

    # Where there is no single solution, no time is spent on looking for one.
    first = jnp.where(is_unique.ok, completed(jnp.zeros(shape), inverse[:, :1]).ravel(), 0)
    x = solve_iteratively(lambda x: jnp.where(is_unique.ok, preconditioned(x), x), first)
    has_converged = jnp.isfinite(x).all() | ~jnp.isfinite(first).all()
    return x.reshape(shape), [
        is_unique,
        Condition(has_converged, Status.STALLED, _HIERARCHY_STALLED),
    ]
