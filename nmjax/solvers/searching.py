"""One method's search for a tolerance, with its progress on show."""

from dataclasses import replace
from functools import partial

import numpy as np

from nmjax._util.errors import SolverError
from nmjax._util.progress import progress_bar
from nmjax.accuracy.search import Estimate, Point, Search
from nmjax.accuracy.trials import JobTrials
from nmjax.methods.method import Method
from nmjax.problem.job import Job
from nmjax.runtime.task import Task
from nmjax.solvers.single_run import run_trial

# A search that is over sooner shows no progress.
_QUIET_SECONDS = 2.0
# `chosen` doubts a later run at three tolerances from the order before, so this leaves it room.
_SETTLED = 1.5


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
        return self._stepped_back(best, search.aim)

    def _stepped_back(self, best: Estimate, aim: float) -> Estimate:
        """The order before, if that is within the aim too, and can be judged by its own coarser."""
        fit, order = best.point
        truncations = self.trials.truncations(fit)
        may_step = truncations.is_random and best.error <= aim and not truncations.is_exact(order)
        lower = truncations.coarser(order) if may_step else None
        lowest = None if lower is None else truncations.coarser(lower)
        if lower is None or lowest is None:
            return best
        point = Point(fit, lower)
        error = best.error + self.trials.distance(best.point, point)
        is_settled = self.trials.distance(point, Point(fit, lowest)) <= _SETTLED * aim
        return Estimate(point, error) if error <= aim and is_settled else best
