"""The limit cycle of a periodic drive: the fixed point of the evolution over one period."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax._util.aliases import NumbersLike, TimeOperatorLike
from nmjax._util.arrays import as_array
from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon, is_double
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Namespace, Values
from nmjax.integrate.flat import FlatLayout
from nmjax.integrate.ode import State
from nmjax.linalg.fixed_point import fixed_point
from nmjax.linalg.matrices import structureless
from nmjax.methods.blocks import STATE
from nmjax.methods.heom.equation import SCALES
from nmjax.methods.method import Method
from nmjax.methods.readout import Final, RawSolution
from nmjax.problem.checks import Check
from nmjax.problem.couplings import CouplingsLike
from nmjax.problem.job import Goal
from nmjax.problem.kicked import KickedProblem, time_slack
from nmjax.problem.operators import as_times
from nmjax.problem.periodicity import periodic_operators
from nmjax.problem.problem import Problem, make_problem
from nmjax.problem.qutip_slips import qutip_dims
from nmjax.problem.requests import Request
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computed, Task
from nmjax.solvers.continuation import extended_state, starting_from
from nmjax.solvers.evolution import reported, solve_member
from nmjax.solvers.pipeline import as_method, run
from nmjax.solvers.result import Result

_NOT_UNIQUE = (
    "The limit cycle is not unique, or is reached too slowly to tell from the error of the steps: "
    "something is conserved, as in a closed system. Add a coupling that breaks the symmetry, "
    "tighten `rtol` and `atol`, or `solve` from the initial state."
)
_STALLED = (
    "The search for the limit cycle stalled. The equation may be unstable at this coupling or "
    "`depth`. Change these, or `solve` over many periods."
)
_NOT_PERIODIC = (
    "`{name}` does not repeat after the `period` that was given. Pass the true period to full "
    "precision, such as 2 * np.pi / w, or a pulse that spans just one period from t = 0."
)
_KICKS_NOT_PERIODIC = (
    "`H` has a kick outside 0 <= t < `period` that repeats none inside. Give the kicks of one "
    "period, and put a kick that lies between two periods at t = 0."
)


def periodic_state(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    period: ArrayLike,
    ts: NumbersLike,
    method: Method | None = None,
    *,
    currents: bool = False,
) -> Result:
    """The limit cycle of a periodic drive, with its heat and work.

        ρ(t + period) = ρ(t),    and likewise for the memory of the baths.

    It is found as the fixed point of the evolution over one period, and has implicit derivatives.
    So its cost does not grow with the time that the system takes to relax.

    Args:
        H: The Hamiltonian, as in `solve`. A function of time must repeat after `period`. A pulse
            that lies between 0 and `period` is taken to be repeated, and so are the `Kicks` with
            0 ≤ t < `period`. `final`, and an output at `period`, come before a kick at t = 0.
        couplings: The couplings, as in `solve`. They may be driven in the same ways.
        period: The period.
        ts: The output times, sorted, from 0 to `period`.
        method: `Redfield` (the default), `TCL`, `LocalGKLS` or an exact one. An error of the steps
            adds up until the system has relaxed, so `rtol` and `atol` are 1e-10 by default.
        currents: Whether to give the heat that leaves each bath too, as in `solve`. Under an
            exact method it always is given.

    Returns:
        A `Result`, as of a run that starts on the cycle at t = 0. It has `cycle_heat`,
        `(..., couplings)`, and `cycle_work`, for one whole period. With the baths' heat, which is
        the thermodynamic one, it also has `cycle_bath_heat` and `cycle_total_work`. Its `final`
        is the state at t = 0 with its memory, from which `solve` and `correlation` can start.

    Raises:
        ValueError: If a drive does not have this period.
        SolverError: If the cycle is not unique.

    Examples:
        >>> lower = np.array([[0, 0], [1, 0]])
        >>> H = [lower.T @ lower, [lower + lower.T, lambda t: 0.1 * jnp.cos(t)]]
        >>> cycle = nm.periodic_state(H, [nm.Lindblad(0.1 * lower)], 2 * np.pi, [0.0])
        >>> round(float(cycle.cycle_work), 3), round(float(cycle.cycle_heat[0]), 3)
        (0.031, -0.031)
    """
    method = as_method(method)
    ts = as_times(ts)
    length = as_array(period, "period", float)
    if length.ndim:
        raise ValueError(f"`period` must be one number, but its shape is {length.shape}.")
    if not method.has_limit_cycles:
        raise ValueError(
            f"`method` {method.name} has no limit cycle, since its generator grows with time. Use "
            "Redfield, TCL, HEOM or LocalGKLS, or `solve` over many periods."
        )
    problem = make_problem(H, couplings)
    size = problem.dimension
    tol = 1e-10 if is_double() else 1e-6
    tight = {name: tol for name in ("rtol", "atol") if getattr(method, name) is None}
    mixed = as_array(np.eye(size) / size, "rho0")
    currents = bool(currents) or method.has_hierarchy or method._is_exact or not problem.is_driven
    problem = with_fields(problem, rho0=mixed, currents=currents)
    xp: Namespace = jnp if is_traced(ts, length) else np
    # A last time that rounding has put just past the period is the period.
    times = xp.append(xp.where(ts > length, length, ts), length)
    request = _Cycle(length, ts[-1] if xp is jnp else np.asarray(ts)[-1])
    task = Task(
        _limit_cycle, Goal.EVOLUTION, size=len(times) * size**2, copies=4, shows_status=True
    )
    outcome = run(task, with_fields(method, **tight), with_fields(problem, request=request), times)
    fields = outcome.result_fields()
    dims = qutip_dims(H)
    fields["final"] = fields["final"]._stamped(np.zeros(()), np.inf, dims, outcome.error_estimate)
    return Result(method=method.name, dims=dims, times=ts, **fields)


class _Cycle(Request):
    period: Float[Array, ""]
    last_time: Float[Array, ""]

    @property
    def is_relative(self) -> bool:
        return False

    @property
    def takes_kicks(self) -> bool:
        return True

    def checks(self, problem: Problem) -> list[Check]:
        outside = (
            "`ts` must lie between 0 and `period`. For later times, pass `ts % period`, sorted."
        )
        return [
            Check(_is_positive, (self.period,), "`period` must be positive and finite."),
            Check(_is_within, (self.last_time, self.period), outside),
        ]


def _is_positive(xp: Namespace, period: Values) -> Values:
    return (period > 0) & (period < np.inf)


def _is_within(xp: Namespace, last: Values, period: Values) -> Values:
    return ~(last > period * (1 + 1e3 * epsilon()))


class _Packing:
    """An extended state as one real vector, with the coordinates of the state first.

    Attributes:
        backgrounds: The places of the memory that does not depend on the state.
    """

    def __init__(self, method: Method, like: Final) -> None:
        # The scales of a hierarchy are the same after every period.
        self._constant = {name: x for name, x in like.memory.items() if name == SCALES}
        self._layout = FlatLayout(self._moving(like), hermitian=[STATE])
        linear = STATE, *method.linear_memory
        places = self._layout.places
        self.backgrounds = [place for name, place in places.items() if name not in linear]

    def _moving(self, final: Final) -> State:
        memory = {name: x for name, x in final.memory.items() if name not in self._constant}
        return {STATE: final.state} | memory

    def vector(self, final: Final) -> Float[Array, " n"]:
        return self._layout.pack(self._moving(final))

    def blocks(self, y: Float[Array, " n"]) -> State:
        return self._layout.unpack(y) | self._constant

    def of_state(self, rho: Float[Array, "d d"]) -> Float[Array, " n"]:
        return jnp.pad(rho.ravel(), (0, self._layout.size - rho.size))


def _limit_cycle(method: Method, problem: Problem, times: Array) -> Computed:
    size = problem.dimension
    period = times[-1]
    conditions = [
        Condition(ok, Status.BAD_INPUT, _NOT_PERIODIC.format(name=name))
        for name, ok in periodic_operators(problem, period).items()
    ]
    if isinstance(problem, KickedProblem):
        problem, do_repeat = _with_kicks_of_one_period(problem, period)
        conditions.append(Condition(do_repeat, Status.BAD_INPUT, _KICKS_NOT_PERIODIC))
    silent = with_fields(
        problem, request=None, currents=False, store_states=False, store_final=True
    )
    # Only the shapes and the scales of this run are used, so the compiler drops its steps.
    like = solve_member(method, *jax.lax.stop_gradient((silent, period[None]))).final
    if like is None:
        raise ValueError(f"`method` {method.name} keeps no final state. Define its `equation`.")
    packing = _Packing(method, jax.lax.stop_gradient(like))
    eye = jnp.eye(size)
    mixed = packing.of_state(eye / size)
    noise = structureless(eye)

    @jax.jit
    def after_a_period(y: Array) -> Array:
        raw = solve_member(method, starting_from(method, silent, packing.blocks(y)), period[None])
        # The evolution keeps the trace. Resetting it leaves only the one fixed point.
        image = packing.vector(raw.final) + (1 - y[: size**2 : size + 1].sum()) * mixed  # pyright: ignore
        return image * jnp.where(raw.unfinished > 0, jnp.nan, 1)

    # Conserved quantities are mostly sums of populations, so these weigh most in the probe.
    probe = packing.of_state(
        noise * (eye + 1 / size) - eye * jnp.trace(noise) * (1 + 1 / size) / size
    )
    tol = jnp.maximum(jnp.maximum(method.rtol, method.atol), 16 * epsilon())  # pyright: ignore
    most = 1e-2 / tol
    found = fixed_point(after_a_period, mixed, probe, packing.backgrounds, tol, most)
    blocks = packing.blocks(found.point)
    is_found = jnp.isfinite(found.point).all()
    blocks = jax.tree.map(lambda x: jnp.where(is_found, x, 0), blocks)
    on_cycle = starting_from(method, problem, blocks)
    raw = solve_member(method, on_cycle, times)
    fields, more, defect = reported(method, on_cycle, raw)
    conditions += more
    conditions.append(Condition(found.amplification < most, Status.NOT_UNIQUE, _NOT_UNIQUE))
    conditions.append(Condition(found.residual < tol**0.6, Status.STALLED, _STALLED))
    start = Final(blocks[STATE], {name: x for name, x in blocks.items() if name != STATE})
    fields = _with_totals(problem, fields, raw, times) | {
        "final": extended_state(method, problem, start)
    }
    return Computed(fields, conditions, defect)


def _with_kicks_of_one_period(problem: KickedProblem, period: Array) -> tuple[Problem, Array]:
    """The problem without the kicks of other periods, and whether those repeat its own."""
    terms = []
    do_repeat = []
    for term in problem.kicks:
        slack = time_slack(0.0, period)
        is_inside = (term.times >= -slack) & (term.times < period - slack)
        terms.append(with_fields(term, angles=jnp.where(is_inside, term.angles, 0)))
        periods_apart = (term.times[:, None] - term.times) / period
        is_in_step = abs(periods_apart - jnp.round(periods_apart)) <= epsilon() ** 0.6
        is_alike = abs(term.angles[:, None] - term.angles) <= epsilon() ** 0.6 * abs(term.angles)
        has_partner = (is_in_step & is_alike & is_inside).any(axis=1)
        do_repeat.append((has_partner | (term.angles == 0)).all())
    return with_fields(problem, kicks=tuple(terms)), jnp.array(do_repeat).all()


def _with_totals(
    problem: Problem, fields: dict[str, Array], raw: RawSolution, times: Array
) -> dict[str, Array]:
    """The fields without their last time, which is the period, and the totals at that time."""
    totals = {}
    if not problem.is_driven:
        totals = {
            "cycle_heat": fields["heat_currents"][-1] * times[-1],
            "cycle_work": 0 * times[-1],
        }
        if "bath_heat_currents" in fields:
            totals["cycle_bath_heat"] = fields["bath_heat_currents"][-1] * times[-1]
            totals["cycle_total_work"] = totals["cycle_work"]
    elif "heat" in fields:
        # A pulse of one period is zero at its end, where the next period truly begins. Over a
        # cycle no energy can be gained, so any that seems to be is the work of that jump.
        gained = {"work": raw.saved.energy[-1]}
        if "total_work" in fields:
            bound = raw.saved.interaction[:, -1].sum() - raw.first_interaction
            gained["total_work"] = gained["work"] + bound
        for name, energy in gained.items():
            fields[name] -= jnp.where(times < times[-1], 0, energy)
        totals = {"cycle_heat": fields["heat"][-1], "cycle_work": fields["work"][-1]}
        if "total_work" in fields:
            totals["cycle_bath_heat"] = fields["bath_heat"][-1]
            totals["cycle_total_work"] = fields["total_work"][-1]
    kept = {name: fields.pop(name) for name in ("steps", "rho0") if name in fields}
    return jax.tree.map(lambda x: x[:-1], fields) | kept | totals
