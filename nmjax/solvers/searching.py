"""One method's search for a tolerance, with its progress on show."""

from dataclasses import replace
from functools import partial

import numpy as np

from nmjax._util.errors import SolverError
from nmjax._util.progress import progress_bar
from nmjax.accuracy.search import Estimate, Search
from nmjax.accuracy.trials import JobTrials
from nmjax.methods.method import Method
from nmjax.problem.job import Job
from nmjax.runtime.task import Task
from nmjax.solvers.single_run import run_trial

# A search that is over sooner shows no progress.
_QUIET_SECONDS = 2.0


class Contender:
    """A method with a tolerance, and the trials that it has run on a job so far."""

    def __init__(self, task: Task, method: Method, job: Job, tol: float) -> None:
        self.method = method._adapted(job)
        self.trials = JobTrials(
            partial(run_trial, task), self.method, replace(job, method=method), tol
        )

    def best(self, search: Search) -> Estimate:
        """The end of a search on these trials. One that finds nothing stable is an error."""
        trials = self.trials
        name = self.method.name
        show = getattr(self.method, "progress", True)
        with progress_bar(None, name, show=show, delay=_QUIET_SECONDS) as bar:

            def report(estimate: Estimate) -> None:
                where = trials.truncations(estimate.point.fit).describe(estimate.point.order)
                bar.set_postfix_str(f"{where}, error {estimate.error:.0e}", refresh=False)
                bar.update()

            best = search.best(report)
        if search.is_over_budget:
            return best
        has_failed = best.error == np.inf and not trials.is_finite(best.point)
        if has_failed or (search.has_diverged and best.error > 1):
            subject = trials.truncations(best.point.fit).subject
            raise SolverError(f"{name} found no stable {subject}. {search.obstacle}")
        return best
