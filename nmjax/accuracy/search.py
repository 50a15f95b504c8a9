"""The search for a tolerance: the fit and the truncation are refined until the result stops moving.

The error of the truncation is judged from the last three, whose differences fall at least
geometrically. The error of the fit is judged against the fit before, which is several times worse
in a measure that bounds its effect on the states. Both are taken at the final point.

Truncations can be wildly unstable at first and still converge, so a search is taken to diverge only
when that has gone on for long, or has become costly.

The search knows no method and runs nothing itself. It asks `Trials` for all that it needs.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from nmjax._util.limits import MemoryLimitError
from nmjax.methods.truncations import Truncations

# From this many numbers on, the next truncation takes longer to run than a program to compile.
_COSTLY = 20_000
# A fit that has passed is judged again once the state is this many times larger.
_REJUDGED = 8
# The differences between truncations are taken to fall by at least this factor.
_SLOWEST_RATIO = 0.8
# A poor fit can be unstable too, so a search that diverges starts again with this many better ones.
_RESTARTS = 2


class _Divergence(NamedTuple):
    """From this size on, a search ends if so many errors in a row pass `error` and do not fall."""

    numbers: float
    count: int
    error: float


# A damped mode has been seen to converge after six differences of up to 1e7 in a row.
_DIVERGENCES = _Divergence(0, 8, 1e10), _Divergence(_COSTLY, 4, 1e10), _Divergence(2e6, 5, 10)


class Point(NamedTuple):
    """A fit by its place in the sequence of ever better ones, and the order of a truncation."""

    fit: int
    order: int


class Estimate(NamedTuple):
    """A point, and the error that its result is thought to have."""

    point: Point
    error: float


class Trials(Protocol):
    """The runs of one job. Errors and distances are in the units in which the tolerance applies."""

    @property
    def chance(self) -> float:
        """How small a difference between two truncations can be by chance, as a share of the one
        before."""
        ...

    def has_fit(self, fit: int) -> bool: ...

    def truncations(self, fit: int) -> Truncations: ...

    def fit_bound(self, fit: int) -> float:
        """What this fit can do to the result at worst."""
        ...

    def fit_estimate(self, fit: int) -> float:
        """What it is likely to do, by an estimate that needs no run."""
        ...

    def relative_bound(self, point: Point) -> float:
        """What the fit can do at worst to parts of the result that are judged by their own size,
        which that estimate misses. It is zero if there are none."""
        ...

    def distance(self, first: Point, second: Point) -> float:
        """Between two results. It is infinite if either has failed."""
        ...

    def is_finite(self, point: Point) -> bool: ...

    def step_error(self, point: Point) -> float:
        """The error of the integration in time."""
        ...


def rest_of_series(last: float, before: float) -> float:
    """What the further differences may add up to, from the last two."""
    ratio = min(last / max(before, 1e-300), _SLOWEST_RATIO)
    return 2 * last * ratio / (1 - ratio)


def _is_diverging(errors: list[float], numbers: float) -> bool:
    """From the errors of the truncations so far, and the size of the last."""
    for sign in _DIVERGENCES:
        latest = errors[-sign.count :]
        is_due = numbers >= sign.numbers and len(latest) == sign.count
        if is_due and min(latest) > sign.error and latest[-1] >= latest[0]:
            return True
    return False


class _OverBudgetError(Exception):
    """The search needs this point, which is larger than it may run."""

    def __init__(self, point: Point) -> None:
        self.point = point


class Search:
    """One search. Another on the same `Trials` goes on from where it ended, and repeats no run.

    Attributes:
        aim: The error at which it stops.
        most_numbers: It ends rather than run a point whose `Truncations.numbers` pass this.
        obstacle: Why it could go no further, if it could not.
        has_diverged: Whether that is because finer truncations only got worse.
        is_over_budget: Whether it is because of `most_numbers`.
    """

    def __init__(self, trials: Trials, aim: float, most_numbers: float = np.inf) -> None:
        self.trials = trials
        self.aim = aim
        self.most_numbers = most_numbers
        self.obstacle = ""
        self.has_diverged = False
        self.is_over_budget = False

    def best(self, report: Callable[[Estimate], None] = lambda _: None) -> Estimate:
        """The first point within the aim, or else the best. `report` is told of each.

        If even the first point is over the budget, it is given unrun, with an infinite error.
        """
        estimates: list[Estimate] = []
        try:
            for estimate in self._estimates():
                estimates.append(estimate)
                report(estimate)
                if estimate.error <= self.aim:
                    break
        except _OverBudgetError as over:
            truncations = self.trials.truncations(over.point.fit)
            self.is_over_budget = True
            self.obstacle = (
                f"The next {truncations.subject}, of {truncations.describe(over.point.order)}, "
                "would cost too much. Loosen `tol`, or shorten the run."
            )
            estimates.append(Estimate(over.point, np.inf))
        except MemoryLimitError as error:
            if not estimates:
                raise
            self.obstacle = (
                f"The next {self.trials.truncations(0).subject} would need about {error.gib:.3g} "
                "GiB of memory. Loosen `tol`, shorten the run, or if the machine has more, set "
                "NMJAX_MEMORY_GIB."
            )
            # The error of the last fit may only have been bounded so far.
            point = estimates[-1].point
            with suppress(_OverBudgetError):
                judged = Estimate(point, self._order_error(point) + self._fit_error(point))
                estimates.insert(0, judged)
        return min(estimates, key=lambda estimate: estimate.error)

    def _estimates(self) -> Iterator[Estimate]:
        """The points in the order in which they are tried, each step refining the larger error."""
        trials = self.trials
        fit = self._first_fit()
        order = trials.truncations(fit).first
        # For each fit that has been judged, the size of the state at which that was.
        judged_at: dict[int, float] = {}
        order_errors: list[float] = []
        restarts = 0
        while order is not None:
            point = Point(fit, order)
            numbers = trials.truncations(fit).numbers(order)
            from_order = self._order_error(point)
            order_errors.append(from_order)
            from_fit = self._fit_bound(point)
            is_judged = self._is_due(from_order, numbers, judged_at.get(fit))
            if is_judged:
                from_fit = self._fit_error(point)
                judged_at[fit] = numbers
            from_steps = trials.step_error(point)
            yield Estimate(point, from_order + from_fit + from_steps)
            if _is_diverging(order_errors, numbers):
                may_be_fit = restarts < _RESTARTS and trials.fit_bound(fit) > self.aim
                if not (may_be_fit and trials.has_fit(fit + 1)):
                    self._give_up(point)
                    return
                fit += 1
                order = trials.truncations(fit).first
                order_errors = []
                restarts += 1
            elif is_judged and from_fit > np.clip(from_order, 0.3 * self.aim, 0.7 * self.aim):
                if not trials.has_fit(fit + 1):
                    self.obstacle = "No better fit of the environment was found. Loosen `tol`."
                    return
                fit += 1
            elif from_order + from_fit < from_steps:
                self.obstacle = (
                    "The integration limits it. Tighten `rtol` and `atol`, or loosen `tol`."
                )
                return
            else:
                order = trials.truncations(fit).finer(order)
        last = trials.truncations(fit)
        self.obstacle = (
            f"The {last.subject} does not converge with its {last.order_name}. {last.remedy}"
        )

    def _give_up(self, point: Point) -> None:
        truncations = self.trials.truncations(point.fit)
        self.has_diverged = True
        self.obstacle = (
            f"The {truncations.subject} diverges: its results only moved further apart, up to "
            f"{truncations.describe(point.order)}. A mode that is strongly coupled and hardly "
            "damped does this. Shorten the run, or make that mode a part of the system."
        )

    def _is_due(self, from_order: float, numbers: float, judged_at: float | None) -> bool:
        """Whether to spend a run on judging the fit."""
        # That is once the truncation is good enough, and before much is spent on a poor fit.
        is_costly = numbers > max(_COSTLY, _REJUDGED * (judged_at or 0))
        if from_order <= 0.7 * self.aim or (is_costly and from_order < np.inf):
            return True
        # Its error may also be all that still keeps the sum over the aim.
        return judged_at is not None and from_order < self.aim

    def _first_fit(self) -> int:
        """The first fit that a cheap estimate does not rule out, with one before it to judge by."""
        trials = self.trials
        fit = 0
        while trials.has_fit(fit + 1) and trials.fit_bound(fit) > 0.1 * self.aim:
            if fit > 0 and trials.fit_estimate(fit) < self.aim:
                break
            fit += 1
        return fit

    def _require_budget(self, point: Point) -> None:
        if self.trials.truncations(point.fit).numbers(point.order) > self.most_numbers:
            raise _OverBudgetError(point)

    def _order_error(self, point: Point) -> float:
        self._require_budget(point)
        trials = self.trials
        truncations = trials.truncations(point.fit)
        if truncations.is_exact(point.order):
            return 0.0 if trials.is_finite(point) else np.inf
        if (lower := truncations.coarser(point.order)) is None:
            return np.inf
        last = trials.distance(point, Point(point.fit, lower))
        lowest = truncations.coarser(lower)
        if lowest is None or last == np.inf:
            return 3 * last
        before = trials.distance(Point(point.fit, lower), Point(point.fit, lowest))
        by_chance = 0.0 if truncations.ends_exactly else trials.chance * min(before, 1)
        return max(last, rest_of_series(last, before), by_chance)

    def _fit_bound(self, point: Point) -> float:
        return max(self.trials.fit_bound(point.fit), self.trials.relative_bound(point))

    def _fit_error(self, point: Point) -> float:
        trials = self.trials
        bound = self._fit_bound(point)
        if bound <= 0.1 * self.aim or point.fit == 0:
            return bound
        # The fit before errs several times as much, so the difference is mostly its error.
        share = np.clip(8 * trials.fit_bound(point.fit) / trials.fit_bound(point.fit - 1), 1, 2)
        before = Point(point.fit - 1, point.order)
        self._require_budget(before)
        difference = trials.distance(point, before)
        # But two fits can err alike. No error was seen above a tenth of its bound.
        likely = max(2 * trials.fit_estimate(point.fit), trials.relative_bound(point))
        suspected = min(likely, 0.2 * bound, 10 * difference)
        return min(bound, max(share * difference, suspected))
