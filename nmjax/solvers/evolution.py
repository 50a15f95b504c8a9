"""Time evolution: of one state, and of all states at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from nmjax._util.aliases import NumbersLike, OperatorLike, StateLike, TimeOperatorLike
from nmjax._util.arrays import hermitian_tolerance
from nmjax._util.fields import assembled, with_fields
from nmjax._util.tracing import is_traced
from nmjax.methods.method import Method
from nmjax.methods.readout import RawSolution
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.job import Goal
from nmjax.problem.operators import LARGEST_MADE_DENSE, as_times
from nmjax.problem.problem import AFRESH, Problem, make_problem
from nmjax.problem.qutip_slips import qutip_dims
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computed, Task
from nmjax.solvers.continuation import extended_state
from nmjax.solvers.pipeline import as_method, run
from nmjax.solvers.result import Result, SteadyState
from nmjax.solvers.single_run import AMPLIFICATION
from nmjax.solvers.thermodynamics import require_currents, thermodynamic_fields


def solve(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    rho0: StateLike | ExtendedState | SteadyState,
    ts: NumbersLike,
    method: Method | None = None,
    e_ops: OperatorLike | None = None,
    currents: bool = False,
    *,
    store_states: bool | None = None,
    t0: ArrayLike = 0.0,
    store_final: bool = False,
) -> Result:
    """Evolve a state that is coupled to Gaussian baths.

        dρ/dt = −i[H(t), ρ] + Σ_k D_k(t) ρ,    ρ(t0) = rho0,

    where `method` says what the share D_k of each coupling is. At `t0` the baths are in
    equilibrium and uncorrelated with the system, unless `rho0` brings its own memory.

    A call is compiled once for each set of shapes, with room for a few more times, bath terms and
    pulse pieces. It works under `jit`, `vmap` and either mode of differentiation. Leading axes of
    `H`, `Q`, `c`, `nu` and `rho0` broadcast as in NumPy, and such a batch is solved jointly.

    Args:
        H: A Hermitian matrix `(..., d, d)`, a function `t -> matrix`, or a list
            `[H0, [H1, pulse_or_function], ...]`.
        couplings: A list of `Coupling`, `RotatingWaveCoupling`, `CorrelatedCoupling`,
            `LeadCoupling` and `Lindblad`. It may be empty. An environment or a lead in one is
            fitted for this run, so that the fit moves the states by under 1e-5.
        rho0: A density matrix `(..., d, d)` or a ket. Or the `final` of an earlier result, which
            continues that run from its last time. Or a `SteadyState`, with its memory.
        ts: The output times, sorted, and none before the start.
        method: The equation to solve. The default is `Redfield()`.
        e_ops: A list of operators, whose expectations are kept in place of the states.
        currents: Whether to compute each coupling's heat current. With driving they always are.
        store_states: Whether to keep the states. The default is to, unless `e_ops` is given.
        t0: The time at which the baths are joined. It may be negative. A final state has its own.
        store_final: Whether to keep the last state with its memory, as `final`.

    Returns:
        A `Result`. Its `states` have the shape `(..., times, d, d)`, its `expectations`
        `(..., times, e_ops)` and its `heat_currents` `(..., times, couplings)`.

    Raises:
        ValueError: For bad input. Under `jit`, the same message comes as a runtime error.
        SolverError: If the integration fails. See `failures_as_nan` for failure as data.

    Warns:
        AccuracyWarning: If the result is no state, or a given fit is not good enough for this
            run. Under `jit`, the result's `status` says so.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> bath = nm.ExponentSum(c=[0.01], nu=[1 + 1j])
        >>> result = nm.solve(sz / 2, [nm.Coupling(sx, bath)], [1, 0], [0, 50], currents=True)
        >>> result.expect(sz).round(3).tolist(), result.heat_currents.shape
        ([1.0, -0.152], (2, 1))
    """
    if isinstance(e_ops, list | tuple) and not e_ops:
        e_ops = None
    if store_states is None:
        store_states = e_ops is None
    elif not store_states and e_ops is None and not store_final:
        raise ValueError("`store_states=False` needs `e_ops`, or nothing would be kept.")
    method = as_method(method)
    ts = as_times(ts)
    problem = make_problem(
        H,
        couplings,
        as_start(rho0, t0, method),
        e_ops,
        t0=t0,
        currents=currents,
        store_states=store_states,
        store_final=store_final,
        keeps_structure=True,
        sample_times=ts,
    )
    task = Task(
        _evolve,
        Goal.EVOLUTION,
        size=len(ts) * (problem.dimension**2 if store_states else 1),
        timeless=("steps", "rho0", AMPLIFICATION),
        operators=("states", "rho0") if _keeps_first_state(problem) else ("states",),
        shows_status=True,
    )
    outcome = run(task, method, problem, ts)
    fields = outcome.result_fields()
    dims = qutip_dims(H, rho0)
    if not _keeps_first_state(problem):
        fields.pop("rho0", None)
    if store_final:
        end = (ts if is_traced(ts) else np.asarray(ts))[-1]
        age = _age_at(end, problem)
        fields["final"] = fields["final"]._stamped(end, age, dims, outcome.error_estimate)
    return assembled(Result, method=method.name, dims=dims, e_ops=problem.e_ops, times=ts, **fields)


def _keeps_first_state(problem: Problem) -> bool:
    """Entropy production needs it. A large ket is not made a matrix for that alone."""
    is_small = problem.dimension <= LARGEST_MADE_DENSE
    return problem.is_driven and (problem.ket is None or problem.store_states or is_small)


def _age_at(end: ArrayLike, problem: Problem) -> ArrayLike:
    """For how long the baths have been joined at the end of the run."""
    start = problem.start
    if start is None or not start.has_memory:
        return end - problem.t0
    return start.age if start._is_ageless else start.age + (end - problem.t0)


def as_start(
    rho0: StateLike | ExtendedState | SteadyState, t0: ArrayLike, method: Method
) -> StateLike | ExtendedState:
    """`rho0`, with a steady state replaced by its extended state at `t0`."""
    if rho0 is None or isinstance(rho0, Result):
        raise TypeError(
            f"`rho0` must be a ket or a density matrix, but got {type(rho0).__name__}. To continue "
            "a run, solve it with `store_final=True`, and pass its `final`."
        )
    if not isinstance(rho0, SteadyState):
        return rho0
    if rho0.extended is not None:
        return with_fields(rho0.extended, time=t0)
    if method.memory_label is not None:
        raise ValueError(
            f"`rho0` is a steady state that was kept without its memory, which {method.name} "
            f"needs. Call `steady_state` again. {AFRESH}"
        )
    return rho0.state


def solve_member(method: Method, problem: Problem, ts: Array) -> RawSolution:
    raw = method.evolve(problem, ts)
    if isinstance(raw, RawSolution):
        return raw
    shape = (len(ts), problem.dimension, problem.dimension)
    if getattr(raw, "shape", None) != shape:
        raise TypeError(
            f"`evolve` of {method.name} must return a RawSolution or states of the shape {shape}, "
            f"but returned {type(raw).__name__} {getattr(raw, 'shape', '')}."
        )
    return RawSolution.of_states(problem, ts, raw)


def run_conditions(method: Method, problem: Problem, raw: RawSolution) -> list[Condition]:
    conditions = []
    for index, name in enumerate(problem.driven_hermitian):
        asymmetry, size = raw.saved.asymmetry[:, index].max(axis=-1)
        message = f"`{name}(t)` is not Hermitian at some time. Add the conjugate of each term."
        is_asymmetric = asymmetry > hermitian_tolerance() ** 2 * size
        not_finite = f"`{name}(t)` holds NaN or inf at some time of the run."
        conditions.append(Condition(jnp.isfinite(size), Status.BAD_INPUT, not_finite))
        conditions.append(Condition(~is_asymmetric, Status.BAD_INPUT, message))
    message = (
        f"The solver ran out of steps before the last time (max_steps = {method.max_steps:,}). "
        "Raise `max_steps` or loosen `rtol` and `atol` in the method, and check that no function "
        "of t is singular. Under `jit`, a very fast Lindblad rate needs `stiff=True`. "
        "For very long runs, Cumulant and the Markov methods take no steps."
    )
    return [*conditions, Condition(jnp.asarray(raw.unfinished) == 0, Status.OUT_OF_STEPS, message)]


def _evolve(method: Method, problem: Problem, ts: Array) -> Computed:
    raw = solve_member(method, problem, ts)
    computed = reported(method, problem, raw)
    if raw.saved.amplification is None:
        return computed
    return computed._replace(
        output=computed.output | {AMPLIFICATION: raw.saved.amplification.max()}
    )


def reported(method: Method, problem: Problem, raw: RawSolution) -> Computed:
    """The fields of a `Result`."""
    if problem.currents:
        require_currents(method, raw.saved)
    fields = {"states": raw.saved.states, "expectations": raw.saved.expectations}
    fields = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), fields)
    fields |= thermodynamic_fields(problem, raw.saved, raw.first_interaction)
    fields["steps"] = jnp.asarray(raw.steps).astype(jnp.int32)
    if _keeps_first_state(problem):
        fields["rho0"] = problem.with_density_matrix().rho0
    if problem.store_final:
        if raw.final is None:
            raise ValueError(
                f"`store_final` cannot be used with {method.name}: its `evolve` returns states "
                "and no memory, so a run cannot continue from them. Define its `equation`."
            )
        fields["final"] = extended_state(method, problem, raw.final)
    return Computed(fields, run_conditions(method, problem, raw), raw.saved.defect.max())
