"""One run of a job: its fits, its program, and the doubts about its result."""

from dataclasses import replace
from math import prod

import jax
from jaxtyping import PyTree

from nmjax._util.fields import with_fields
from nmjax._util.tracing import failures_as_nan, is_traced
from nmjax.accuracy.bath_fitting import (
    has_traced_fits,
    needs_fitting,
    with_fitted_baths,
    with_given_fits,
)
from nmjax.accuracy.doubts import Doubt, FitSource, fit_doubts, state_doubt, with_doubts
from nmjax.accuracy.fit_error import fits_in
from nmjax.accuracy.kick_errors import kicked_equation_doubts
from nmjax.accuracy.revival import revival_doubt
from nmjax.accuracy.screen.verdict import equation_doubts
from nmjax.accuracy.steady_currents import current_distance
from nmjax.accuracy.tensor_doubts import tensor_doubts
from nmjax.accuracy.trials import at_order, output_distance
from nmjax.baths.backend import Values, namespace
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.methods.method import Method
from nmjax.methods.plan import Plan, Record
from nmjax.problem.batches import batch_shape
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem
from nmjax.runtime.outcome import Outcome
from nmjax.runtime.planning import make_program
from nmjax.runtime.runner import check_on_host, start
from nmjax.runtime.status import Status
from nmjax.runtime.task import Task
from nmjax.solvers.continuation import require_continuable, with_layout

# At the end of a search, the truncation before the chosen one differs from it by under `tol`. A
# result is doubted once that has grown to this many times `tol`.
_OUTGROWN = 3

AMPLIFICATION = "amplification"
"""An output that `run_once` turns into a doubt, and does not pass on."""


def run_once(task: Task, method: Method, job: Job) -> Outcome:
    """The task, by a method that has no tolerance to search for."""
    asked = job
    given = job.problem
    earlier = method._record
    job, is_certain = _with_fits(method, job)
    require_continuable(method, job.problem)
    method = method._adapted(job)
    program = make_program(task, method, job)
    running = start(task, program, job.ts)
    # The program is running by now, so the host can judge the fits and the equation meanwhile.
    was_fitted = job.problem is not given
    is_reused = earlier is not None and any(fit is not None for fit in earlier.fits)
    source = FitSource.USER
    if was_fitted and not fits_in(given):
        own = FitSource.PROGRAM if has_traced_fits(asked) else FitSource.THIS_RUN
        source = FitSource.EARLIER_RUN if is_reused else own
    doubts = [] if is_certain else fit_doubts(job, source)
    of_equation = (kicked_equation_doubts if job.kicks else equation_doubts)(method, job)
    output, status = running.finished()
    output = with_layout(output, method)
    doubts += [state_doubt(running.defect), *of_equation]
    doubts += tensor_doubts(method, program.plan.method, job)
    if isinstance(output, dict) and AMPLIFICATION in output:
        factor = output.pop(AMPLIFICATION)
        # The doubts of a kicked run have judged its revivals already, across the kicks.
        doubts += [] if job.kicks else [revival_doubt(method, factor)]
    record = _new_record(program.plan, fits_for(given, job.problem))
    if earlier is not None and is_reused:
        # This run's fits are projections of those, and projecting them again would drift.
        record = replace(record, fits=earlier.fits if was_fitted else ())
    if earlier is not None and earlier.convergence is not None:
        doubts += _truncation_doubts(task, method, job, given, output, earlier.convergence.tol)
        record = replace(record, convergence=earlier.convergence)
    output, status = with_doubts(output, status, doubts, shows_status=task.shows_status)
    return Outcome(output, status, method, record, job.problem.given_baths if was_fitted else None)


def run_trial(task: Task, method: Method, problem: Problem, ts: Values | None) -> Outcome:
    """A run on baths that are fitted already, which raises no doubts."""
    require_continuable(method, problem)
    program = make_program(task, method, Job(method, problem, ts, task.goal))
    output, status = start(task, program, ts).finished()
    return Outcome(output, status, method, _new_record(program.plan))


def check_before_fitting(method: Method, job: Job, members: int) -> None:
    """A fit of bad input would fail with a worse message. A memory can be checked only after it."""
    check_on_host(method, with_fields(job.problem, start=None, rho0=None), job.ts, members)


def fits_for(given: Problem, fitted: Problem) -> tuple[ExponentSum | None, ...]:
    """For each coupling term, the concrete fit that has taken the place of its environment."""
    if fitted is given:
        return ()
    fits = tuple(
        new if isinstance(old, Environment) and isinstance(new, ExponentSum) else None
        for old, new in zip(given.baths, fitted.baths, strict=True)
    )
    return () if is_traced(fits) else fits


def _with_fits(method: Method, job: Job) -> tuple[Job, bool]:
    """The job with the baths that its method takes, and whether a bound vouches for every fit."""
    if not needs_fitting(job):
        return job, False
    given = job.problem
    check_before_fitting(method, job, prod(batch_shape((method, given))))
    # A run that continues takes its fits from its memory.
    remembers_fits = given.start is not None and given.start.c.size > 0
    if method._record is not None and not remembers_fits:
        job = job.with_problem(with_given_fits(given, method._record.fits))
        if not needs_fitting(job):
            return job, False
    had_fits = bool(fits_in(job.problem))
    problem, is_certain = with_fitted_baths(job)
    return job.with_problem(problem), is_certain and not had_fits


def _truncation_doubts(
    task: Task, method: Method, job: Job, unfitted: Problem, output: PyTree, tol: float
) -> list[Doubt]:
    """Whether a truncation that was chosen for one model still serves this one.

    Only the truncation before it can tell. A program whose status is not read drops that run.
    """
    truncations = method._truncations(job.problem)
    order = getattr(method, truncations.order_name)
    coarser = truncations.coarser(order)
    if coarser is None or truncations.is_exact(order):
        return []
    given = truncations.method_at(coarser), at_order(truncations, coarser, job.problem), job.ts
    frozen = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, given)
    with failures_as_nan():
        other = run_trial(task, *frozen)
    distance = output_distance(output, other.output, job.problem, other.status.ndim)
    of_currents = current_distance(output, other.output, job, unfitted)
    distance = namespace(distance, of_currents).maximum(distance, of_currents)
    message = (
        f"The {truncations.order_name} of `chosen` was found for another model or run, and no "
        f"longer meets its tolerance of {tol:g}: the one before differs by {{size}}. Search again, "
        "at the hardest point that you need."
    )
    return [Doubt(distance, _OUTGROWN * tol, Status.NOT_CONVERGED, message)]


def _new_record(plan: Plan[Method], fits: tuple[ExponentSum | None, ...] = ()) -> Record:
    engine = plan.method._engine
    assert engine is not None
    remarks = []
    if (sector := plan.problem.sector) is not None:
        evolved = f"the {len(sector.entries.places):,} of {plan.problem.dimension**2:,} that matter"
        remarks.append(("entries of ρ", evolved))
    if type(plan.method).evolve is not Method.evolve and not plan.method._keeps_structure:
        remarks.append(("through", f"the `evolve` of {type(plan.method).__name__}"))
    return Record(engine, fits, remarks=tuple(remarks))
