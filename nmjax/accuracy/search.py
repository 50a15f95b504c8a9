"""The search for a tolerance: the fit and the truncation are refined until the result stops moving.

The error of the truncation is judged from the last three, whose differences fall at least
geometrically, and partly cancel if the last four alternate. The error of the fit is judged against
the fit before, which is several times worse in a measure that bounds its effect on the states. Both
are taken at the final point.

That comparison mostly shows the error of the fit before, and it can show that this cheaper one
would serve. A search that still has far to go then takes it. Its error is judged against the better
fit, which is run only at truncations where it costs a small part of the whole.

Truncations can be wildly unstable at first and still converge, so a search is taken to diverge only
when that has gone on for long, or has become costly.

The search knows no method and runs nothing itself. It asks `Trials` for all that it needs.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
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
# Random errors agree this many times more easily. Without this, a process tensor's steady current
# often errs by several times its estimate.
_RANDOM_CHANCE = 20
# Results alternate if the third is back within this share of the second's distance from the first.
_RETURN = 0.75
# A search steps back to a poorer fit only if that makes the state this many times smaller.
_LEAST_SAVING = 1.25
# A truncation that differs by more from the one before is too rough to show what a fit does.
_ROUGH = 0.1
# A difference between two fits that grows with the order may grow by this many such steps more.
_FURTHER_GROWTH = 3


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
        self._tried: set[Point] = set()
        # For each fit that the search has stepped back to, the order at which it did.
        self._stepped_back_at: dict[int, int] = {}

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
            is_due = self._is_due(from_order, numbers, judged_at.get(fit))
            is_judged = is_due or fit in self._stepped_back_at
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
                if is_judged and from_order > 2 * self.aim and self._poorer_fit_serves(point):
                    fit -= 1
                    self._stepped_back_at[fit] = order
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

    def _distance(self, first: Point, second: Point) -> float:
        self._require_budget(first)
        self._require_budget(second)
        distance = self.trials.distance(first, second)
        self._tried |= {first, second}
        return distance

    def _order_error(self, point: Point) -> float:
        self._require_budget(point)
        trials = self.trials
        truncations = trials.truncations(point.fit)
        if truncations.is_exact(point.order):
            return 0.0 if trials.is_finite(point) else np.inf
        if (lower := truncations.coarser(point.order)) is None:
            return np.inf
        last = self._distance(point, Point(point.fit, lower))
        lowest = truncations.coarser(lower)
        if lowest is None or last == np.inf:
            return 3 * last
        before = self._distance(Point(point.fit, lower), Point(point.fit, lowest))
        by_chance = 0.0 if truncations.ends_exactly else trials.chance * min(before, 1)
        rest = rest_of_series(last, before)
        least = max(last, by_chance)
        if truncations.is_random:
            return max(least, rest, self._scatter(point, lowest, before))
        if least < rest:
            rest *= self._uncancelled(point)
        return max(least, rest)

    def _scatter(self, point: Point, lowest: int, before: float) -> float:
        """What the orders further back show of an error that has a random part."""
        distances = [before, self._distance(point, Point(point.fit, lowest))]
        if (earlier := self.trials.truncations(point.fit).coarser(lowest)) is not None:
            distances.append(self._distance(point, Point(point.fit, earlier)) / 4)
        return _RANDOM_CHANCE * self.trials.chance * max(distances)

    def _uncancelled(self, point: Point) -> float:
        """The share of two differences that their sum keeps, if the last four results alternate."""
        truncations = self.trials.truncations(point.fit)
        points = [point]
        while len(points) < 4 and (lower := truncations.coarser(points[-1].order)) is not None:
            points.append(Point(point.fit, lower))
        if len(points) < 4 or not self._tried.issuperset(points):
            return 1.0
        steps = np.array([self._distance(*pair) for pair in pairwise(points)])
        strides = np.array(
            [self._distance(*pair) for pair in zip(points, points[2:], strict=False)]
        )
        is_falling = steps[0] < steps[1] < steps[2] < np.inf
        if not (is_falling and (strides < _RETURN * steps[1:]).all()):
            return 1.0
        return float((strides / (steps[:-1] + steps[1:])).max())

    def _fit_bound(self, point: Point) -> float:
        return max(self.trials.fit_bound(point.fit), self.trials.relative_bound(point))

    def _fit_error(self, point: Point) -> float:
        if point.fit in self._stepped_back_at:
            return self._error_against_better(Point(point.fit, self._order_to_judge_at(point)))
        return self._error_against_poorer(point)

    def _error_against_poorer(self, point: Point) -> float:
        trials = self.trials
        bound = self._fit_bound(point)
        if bound <= 0.1 * self.aim or point.fit == 0:
            return bound
        # The fit before errs several times as much, so the difference is mostly its error.
        share = np.clip(8 * trials.fit_bound(point.fit) / trials.fit_bound(point.fit - 1), 1, 2)
        difference = self._distance(point, Point(point.fit - 1, point.order))
        # But two fits can err alike. No error was seen above a tenth of its bound.
        likely = max(2 * trials.fit_estimate(point.fit), trials.relative_bound(point))
        suspected = min(likely, 0.2 * bound, 10 * difference)
        return min(bound, max(share * difference, suspected))

    def _error_against_better(self, point: Point) -> float:
        """The error of a fit at this order and beyond, from its distance to the next fit."""
        better = Point(point.fit + 1, point.order)
        lower = self.trials.truncations(better.fit).coarser(point.order)
        if lower is None:
            return np.inf
        last = self._distance(point, better)
        before = self._distance(Point(point.fit, lower), Point(better.fit, lower))
        if max(last, before) == np.inf:
            return np.inf
        difference = max(before, last + _FURTHER_GROWTH * (last - before))
        measured = difference + self._error_against_poorer(better)
        return min(self._fit_bound(point), max(measured, self.trials.fit_estimate(point.fit)))

    def _order_to_judge_at(self, point: Point) -> int:
        """The highest order at which the better fit costs little beside this point."""
        own = self.trials.truncations(point.fit)
        better = self.trials.truncations(point.fit + 1)
        most = own.numbers(point.order) / _REJUDGED
        order = self._stepped_back_at[point.fit]
        while (finer := own.finer(order)) is not None and finer < point.order:
            if better.numbers(finer) > most:
                break
            order = finer
        return order

    def _poorer_fit_serves(self, point: Point) -> bool:
        """Whether the fit before this one is clearly cheaper, and leaves most of the aim."""
        trials = self.trials
        poorer = Point(point.fit - 1, point.order)
        if poorer not in self._tried or self._stepped_back_at.keys() & {point.fit, poorer.fit}:
            return False
        truncations = trials.truncations(point.fit)
        lower = truncations.coarser(point.order)
        finer = truncations.finer(point.order)
        if lower is None or finer is None:
            return False
        saving = truncations.numbers(finer) / trials.truncations(poorer.fit).numbers(finer)
        if saving < _LEAST_SAVING or self._distance(point, Point(point.fit, lower)) > _ROUGH:
            return False
        # The runs so far can rule it out, which spares one more.
        known = self._distance(point, poorer) + self._error_against_poorer(point)
        allowed = 0.3 * self.aim
        may_serve = max(known, trials.fit_estimate(poorer.fit)) <= allowed
        return may_serve and self._error_against_better(poorer) <= allowed
