"""A run to a tolerance: the search, and then the result at the point that it found."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nmjax._jax.compiling import is_nested
from nmjax._util.errors import AccuracyWarning
from nmjax._util.tracing import is_traced, warn_user
from nmjax.accuracy.fit_error import fits_in
from nmjax.accuracy.search import Search
from nmjax.baths.backend import as_jax
from nmjax.methods.exact import Exact
from nmjax.methods.method import Method
from nmjax.methods.plan import Convergence
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem
from nmjax.runtime.outcome import Outcome
from nmjax.runtime.status import Status
from nmjax.runtime.task import Task
from nmjax.solvers.contest import winner
from nmjax.solvers.searching import Contender
from nmjax.solvers.single_run import check_before_fitting, fits_for, run_once

# If the start of a run brings more of the tolerance than this, the run cannot meet it.
_MOST_BROUGHT = 0.97

_IS_TRACED = """\
{method} searches on the host, but `jit`, `grad`, `vmap` or `sweep` is tracing this call. Solve \
once outside, and reuse what it chose:
    found = nm.solve(H, couplings, rho0, ts, nm.Exact(tol=1e-3))  # outside
    nm.solve(H, couplings, rho0, ts, found.chosen)  # inside
There `H`, the pulses and the parameters of the environments may vary."""


class _Brought(NamedTuple):
    """The errors that come with a start that has a memory, and that no search can mend.

    Attributes:
        inherited: The error of the run that made it.
        kept_fit: What the fits of that run may do to this one.
        lost_memory: What this run may lack of the memory that was truncated in that one.
    """

    inherited: float
    kept_fit: float
    lost_memory: float = 0.0

    @property
    def error(self) -> float:
        # The first holds the effect of that same truncation, as far as it had shown by then.
        return max(self.inherited, self.lost_memory) + self.kept_fit

    def explained(self) -> str:
        """The largest of them, and the remedy."""
        causes = [
            "`rho0` brings an error of about {:.1e} from the run that made it.",
            "A run keeps the fits in the memory of `rho0`. They were made for another Hamiltonian "
            "or a shorter time, and could move this result by about {:.1e}.",
            "The memory of `rho0` was cut off too early for this run, which could move the result "
            "by about {:.1e}.",
        ]
        size, cause = max(zip(self, causes, strict=True))
        return (
            f"{cause.format(size)} Make `rho0` again with a smaller `tol`, solve both parts in one "
            "run, or loosen `tol` here."
        )


def run_to_tolerance(task: Task, method: Method, job: Job, tol: float) -> Outcome:
    """The task, with the fits and the truncation that bring its error under `tol`."""
    if is_traced(method, job.problem, job.ts) or is_nested():
        raise TypeError(_IS_TRACED.format(method=method.name))
    check_before_fitting(method, job, members=1)
    if isinstance(method, Exact):
        contender = winner(task, method, job, _aim(job.problem, tol, 0.0))
    else:
        contender = Contender(task, method, job, tol)
    trials = contender.trials
    brought = _Brought(_inherited_error(job.problem), trials.kept_fit_error())
    search = Search(trials, _aim(job.problem, tol, brought.error))
    point, error = contender.best(search)
    brought = brought._replace(lost_memory=trials.lost_memory_error(point))
    if error <= search.aim and brought.error < tol < error + brought.error:
        # The trials so far are kept, so this only adds the further ones.
        search = Search(trials, _aim(job.problem, tol, brought.error))
        point, error = contender.best(search)
    causes = [search.obstacle] if error > search.aim else []
    if brought.error > _MOST_BROUGHT * tol or not causes:
        causes.append(brought.explained())
    error = float(error + brought.error)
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
            f"{point.order}, and could go no further. {' '.join(causes)}",
            AccuracyWarning,
        )
        status = as_jax(np.where(status, status, Status.NOT_CONVERGED).astype(status.dtype))
    convergence = Convergence(tol, error, truncations.describe(point.order))
    record = replace(outcome.record, fits=fits_for(job.problem, problem), convergence=convergence)
    depth = point.order if found.has_hierarchy else None
    return Outcome(outcome.output, status, found, record, problem.given_baths, depth, error)


def _is_final(trial: Outcome, job: Job) -> bool:
    """Whether a trial that computed all that was asked for can stand as the result."""
    # A trial may have the shape of a deeper truncation, which would show in a final state. It has
    # also raised no doubts, which a fit of the user's own still needs.
    has_memory = isinstance(trial.output, dict) and "final" in trial.output
    return not (has_memory or fits_in(job.problem))


def _aim(problem: Problem, tol: float, brought: float) -> float:
    """A run must leave room for the error that it brings, and for that of the run after it."""
    if brought > _MOST_BROUGHT * tol:
        return 0.3 * tol  # The tolerance is out of reach, so going further would gain nothing.
    return (tol - brought) * (0.6 if problem.store_final else 1)


def _inherited_error(problem: Problem) -> float:
    start = problem.start
    return float(np.max(start.error)) if start is not None and start.has_memory else 0.0
