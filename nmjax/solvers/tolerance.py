"""A run to a tolerance: the search, and then the result at the point that it found."""

from dataclasses import replace
from functools import partial

import numpy as np

from nmjax._jax.compiling import is_nested
from nmjax._util.errors import AccuracyWarning, SolverError
from nmjax._util.progress import progress_bar
from nmjax._util.tracing import is_traced, warn_user
from nmjax.accuracy.fit_error import fits_in
from nmjax.accuracy.search import Estimate, Search
from nmjax.accuracy.trials import JobTrials
from nmjax.baths.backend import as_jax
from nmjax.methods.method import Method
from nmjax.methods.plan import Convergence
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem
from nmjax.runtime.outcome import Outcome
from nmjax.runtime.status import Status
from nmjax.runtime.task import Task
from nmjax.solvers.single_run import check_before_fitting, fits_for, run_once, run_trial

# A search that is over sooner shows no progress.
_QUIET_SECONDS = 2.0

_IS_TRACED = """\
{method} searches on the host, but `jit`, `grad`, `vmap` or `sweep` is tracing this call. Solve \
once outside, and reuse what it chose:
    found = nm.solve(H, couplings, rho0, ts, nm.HEOM(tol=1e-3))  # outside
    nm.solve(H, couplings, rho0, ts, found.chosen)  # inside
There `H`, the pulses and the parameters of the environments may vary."""


def run_to_tolerance(task: Task, method: Method, job: Job, tol: float) -> Outcome:
    """The task, with the fits and the truncation that bring its error under `tol`."""
    if is_traced(method, job.problem, job.ts) or is_nested():
        raise TypeError(_IS_TRACED.format(method=method.name))
    check_before_fitting(method, job, members=1)
    trials = JobTrials(partial(run_trial, task), method, job, tol)
    inherited = _inherited_error(job)
    search = Search(trials, _aim(job.problem, tol, inherited))
    point, error = _searched(search, trials, method)
    error = float(error + inherited)
    truncations = trials.truncations(point.fit)
    found = truncations.method_at(point.order)
    problem = trials.problem_at(point)
    outcome = trials.outcomes.get(point)
    if outcome is None or not (trials.is_whole and error <= tol and _is_final(outcome, job)):
        outcome = run_once(task, found, Job(found, problem, job.ts, job.goal))
    status = outcome.status
    if not error <= tol:
        warn_user(
            f"{method.name} reached an error of about {error:.1e}, at {truncations.order_name} "
            f"{point.order}, and could go no further. {search.obstacle}",
            AccuracyWarning,
        )
        status = as_jax(np.where(status, status, Status.NOT_CONVERGED).astype(status.dtype))
    convergence = Convergence(tol, error, truncations.describe(point.order))
    record = replace(outcome.record, fits=fits_for(job.problem, problem), convergence=convergence)
    return Outcome(outcome.output, status, found, record, problem.given_baths, point.order, error)


def _is_final(trial: Outcome, job: Job) -> bool:
    """Whether a trial that computed all that was asked for can stand as the result."""
    # A trial may have the shape of a deeper truncation, which would show in a final state. It has
    # also raised no doubts, which a fit of the user's own still needs.
    has_memory = isinstance(trial.output, dict) and "final" in trial.output
    return not (has_memory or fits_in(job.problem))


def _aim(problem: Problem, tol: float, inherited: float) -> float:
    """A run must leave room for the error that it brings, or for that of the run after it."""
    if problem.start is not None and problem.start.has_memory:
        return max(tol - inherited, 0.3 * tol)
    return 0.6 * tol if problem.store_final else tol


def _inherited_error(job: Job) -> float:
    """The error of the run that this one continues, which goes on growing as it has so far."""
    start = job.problem.start
    if start is None or not start.has_memory:
        return 0.0
    growth = min(job.duration / max(np.max(start.age), 1e-300), 10)
    return float(np.max(start.error)) * (1 + growth)


def _searched(search: Search, trials: JobTrials, method: Method) -> Estimate:
    show = getattr(method, "progress", True)
    with progress_bar(None, method.name, show=show, delay=_QUIET_SECONDS) as bar:

        def report(estimate: Estimate) -> None:
            where = trials.truncations(estimate.point.fit).describe(estimate.point.order)
            bar.set_postfix_str(f"{where}, error {estimate.error:.0e}", refresh=False)
            bar.update()

        best = search.best(report)
    if best.error == np.inf and not trials.is_finite(best.point):
        subject = trials.truncations(best.point.fit).subject
        raise SolverError(f"{method.name} found no stable {subject}. {search.obstacle}")
    return best
