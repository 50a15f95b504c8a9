"""Gives a solver's task the kicks of its problem, and refuses them where they cannot act."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._util.arrays import hermitian_tolerance, is_hermitian
from nmjax._util.limits import require_memory
from nmjax.methods.between_kicks import Evolve, evolve_between_kicks
from nmjax.methods.cumulant.engine import PiecewiseCumulant
from nmjax.methods.method import Method
from nmjax.methods.readout import RawSolution
from nmjax.problem.couplings import LeadCoupling, particle_number
from nmjax.problem.job import Goal, Job
from nmjax.problem.kicked import KickedProblem, KickTerm, time_slack, with_kicks_apart
from nmjax.problem.problem import Problem
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computation, Computed, Task

_NOT_TAKEN = (
    "`H` has kicks, which only `solve`, `echo`, `propagator`, `dynamical_map` and `periodic_state` "
    "take. Use a pulse of finite length here, or pass the `final` of a kicked run as `rho0`."
)
_NO_MEMORY = (
    "`H` has kicks, but {name} has no memory of the baths, so it would show no echo. Use "
    "nm.Redfield(), nm.Cumulant(), nm.TCL or nm.Exact as `method`, or give white noise as "
    "nm.Lindblad operators."
)
_NOT_FINITE = "The `Kicks` in `H` hold NaN or inf. Pass finite `angles` and `times`."
_NOT_HERMITIAN = (
    "The operator of some `Kicks` in `H` is not Hermitian. Give the generator G of the rotation "
    "exp(-i angle G), such as X / 2, and not the rotation itself."
)
_MOVES_PARTICLES = (
    "The operator of some `Kicks` in `H` changes the number of particles. With a lead, it must "
    "commute with the `number` of each LeadCoupling, as the rest of `H` must."
)
_AT_THE_JOIN = (
    "`H` has a kick at the last time of a run with `store_final=True`. A run that continues from "
    "there applies the kicks at its start, and would repeat it. End this run a little before or "
    "after the kick, or give that kick to the next run alone."
)


def with_kicks(task: Task, method: Method, job: Job) -> tuple[Task, Job]:
    """The task and the job with any kicks taken out of H, and applied by the task."""
    problem = with_kicks_apart(job.problem)
    if not isinstance(problem, KickedProblem):
        return task, job
    if job.goal is not Goal.EVOLUTION or not (
        problem.request is None or problem.request.takes_kicks
    ):
        raise ValueError(_NOT_TAKEN)
    if problem.has_baths and method.memory_label is None:
        raise ValueError(_NO_MEMORY.format(name=method.name))
    require_memory(
        4 * problem.kick_count * problem.dimension**2,
        f"{problem.kick_count:,} kicks in dimension {problem.dimension:,}",
        "Truncate the system, or solve in parts with `store_final=True`.",
    )
    return task._replace(compute=_WithKicks(task.compute)), Job(method, problem, job.ts, job.goal)


class _Kicked:
    """Stands in for a method inside a computation, and adds the kicks to each of its runs."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self.has_run = False

    def __getattr__(self, name: str) -> object:
        return getattr(self._method, name)

    def evolve(self, problem: KickedProblem, ts: Float[Array, " times"]) -> RawSolution:
        self.has_run = True
        method = self._method
        evolve = cast(Evolve, method.evolve)
        if isinstance(method._engine, PiecewiseCumulant):
            return evolve(problem, ts)
        has_equation = type(method).equation is not Method.equation
        equation = None
        if has_equation and method.memory_label is not None:
            equation = method.equation(problem, ts[-1] - problem.t0)
        return evolve_between_kicks(evolve, equation, problem, ts)


@dataclass(frozen=True)
class _WithKicks:
    """A computation with kicks. Equal ones share their compiled programs."""

    compute: Computation

    def __call__(self, method: Method, problem: Problem, ts: Array) -> Computed:
        kicked = _Kicked(method)
        output, conditions, defect = self.compute(cast(Method, kicked), problem, ts)
        if not kicked.has_run:
            raise ValueError(_NOT_TAKEN)
        frozen = jax.lax.stop_gradient((cast(KickedProblem, problem), ts[-1]))
        return Computed(output, _conditions(*frozen) + conditions, defect)


def _conditions(problem: KickedProblem, end: Float[Array, ""]) -> list[Condition]:
    numbers = [particle_number(c) for c in problem.couplings if isinstance(c, LeadCoupling)]

    def is_finite(term: KickTerm) -> Array:
        return jnp.isfinite(term.angles.sum() + term.times.sum())

    def keeps_particles(term: KickTerm) -> Array:
        G = term.generator
        allowed = hermitian_tolerance() * abs(G).max()
        return jnp.array(
            [abs(N @ G - G @ N).max() <= allowed * abs(N).max() for N in numbers]
        ).all()

    def spares_the_end(term: KickTerm) -> Array:
        is_at_end = abs(term.times - end) <= time_slack(problem.t0, end)
        return ~(is_at_end & (term.angles != 0)).any()

    tests = {_NOT_FINITE: is_finite, _NOT_HERMITIAN: lambda term: is_hermitian(term.generator)}
    if numbers:
        tests[_MOVES_PARTICLES] = keeps_particles
    if problem.store_final:
        tests[_AT_THE_JOIN] = spares_the_end
    return [
        Condition(
            jnp.array([test(term) for term in problem.kicks]).all(), Status.BAD_INPUT, message
        )
        for message, test in tests.items()
    ]
