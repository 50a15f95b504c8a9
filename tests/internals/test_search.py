"""The search for a tolerance, on made-up results whose limit is zero."""

import numpy as np
import pytest

from nmjax._util.limits import MemoryLimitError, require_memory
from nmjax.accuracy.search import Search
from nmjax.methods.truncations import Truncations


class Bonds(Truncations):
    """Truncations that are no hierarchy: the orders double, and `step` counts the doublings."""

    subject, order_name, first = "tensor", "bond", 4

    def __init__(self, last=2**60, exact=None, size=1.0):
        self.last, self.exact, self.size = last, exact, size

    def finer(self, order):
        return 2 * order if order < self.last else None

    def coarser(self, order):
        return order // 2 if order > 2 else None

    def numbers(self, order):
        return self.size * step(order)

    def method_at(self, order):
        return order

    def is_exact(self, order):
        return order == self.exact


def step(order):
    return order.bit_length() - 1


class Synthetic:
    """Trials whose result is the error of the truncation plus that of the fit."""

    chance = 0.05

    def __init__(self, of_step, fits=(0.0,), bounds=None, bonds=None, steps=0.0, relative=0.0):
        self.of_step, self.fits, self.bonds = of_step, fits, bonds or Bonds()
        self.bounds = 30 * np.abs(fits) if bounds is None else bounds
        self.steps, self.relative, self.tried = steps, relative, set()

    def result(self, point):
        self.tried.add(point)
        return self.of_step(step(point.order)) + self.fits[point.fit]

    def has_fit(self, fit):
        return fit < len(self.fits)

    def truncations(self, fit):
        return self.bonds

    def fit_bound(self, fit):
        return self.bounds[fit]

    def fit_estimate(self, fit):
        return 0.0

    def relative_bound(self, point):
        return self.relative * self.bounds[point.fit]

    def distance(self, first, second):
        return np.nan_to_num(abs(self.result(first) - self.result(second)), nan=np.inf)

    def is_finite(self, point):
        return np.isfinite(self.result(point))

    def step_error(self, point):
        return self.steps

    @property
    def furthest(self):
        return max(step(point.order) for point in self.tried)


def met(trials, aim):
    """The point that is found, whose estimate must lie between its error and the aim."""
    search = Search(trials, aim)
    point, estimate = search.best()
    assert abs(trials.result(point)) <= estimate <= aim and not search.obstacle
    return point


def missed(trials, aim):
    search = Search(trials, aim)
    best = search.best()
    assert best.error > aim
    return best, search


def listed(*errors):
    return lambda n: errors[n - 1] if n <= len(errors) else errors[-1] * 0.2 ** (n - len(errors))


@pytest.mark.parametrize("ratio", [0.01, 0.3, 0.6, 0.85, -0.3, -0.85])
@pytest.mark.parametrize("aim", [1e-1, 1e-2, 1e-3])
def test_geometric_slow_and_alternating_errors(ratio, aim):
    trials = Synthetic(lambda n: 0.5 * ratio**n)
    met(trials, aim)
    # It spends little beyond the truncation that an oracle would take.
    assert abs(trials.of_step(trials.furthest - 2)) > aim / 40 or trials.furthest <= 4


def test_errors_that_fall_as_a_power_of_the_order():
    met(Synthetic(lambda n: (2.0**n) ** -0.3), 1e-2)


def test_noisy_errors_are_seldom_underestimated():
    """Each error is a number of random size and sign, the worst case: three can agree by chance."""
    over = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        errors = rng.normal(size=60) * rng.uniform(0.1, 0.4) ** np.arange(60)
        trials, aim = Synthetic(errors.__getitem__), 10 ** rng.uniform(-6, -2)
        point, _ = Search(trials, aim).best()
        over.append(abs(trials.result(point)) / aim)
    assert np.mean(np.array(over) > 1) < 0.06 and np.mean(np.array(over) > 2) < 0.02


def test_two_truncations_that_agree_by_chance_do_not_end_it():
    assert step(met(Synthetic(listed(0.3, 0.01, 0.01, 1e-3)), 3e-3).order) > 3


def test_two_fits_that_err_alike_do_not_end_it_for_a_current():
    fits, bounds = (0.3, 0.013, 0.0125, 1e-3, 1e-4, 1e-5), (9.0, 2.6, 0.4, 0.05, 0.008, 0.001)
    trials = Synthetic(lambda n: 0.1**n, fits, bounds, relative=1.0)
    assert met(trials, 4e-3).fit >= 3


def test_a_current_can_err_by_more_than_the_bound_on_the_states():
    fits = 0.2 ** np.arange(9)
    met(Synthetic(lambda n: 0.1**n, fits, bounds=1e-4 * fits, relative=1e5), 1e-3)


@pytest.mark.parametrize("aim", [1e-2, 1e-4, 1e-6])
def test_the_fit_and_the_truncation_are_refined_together(aim):
    trials = Synthetic(lambda n: 0.2**n, fits=0.1 * (-0.2) ** np.arange(14))
    point = met(trials, aim)
    assert abs(trials.fits[point.fit]) > aim / 200 and trials.of_step(step(point.order)) > aim / 200


def test_an_exact_truncation_needs_no_other():
    trials = Synthetic(lambda n: 0.0, bonds=Bonds(exact=4))
    assert met(trials, 1e-9).order == 4 and len(trials.tried) == 1


@pytest.mark.parametrize(
    "errors",
    [
        (1, 8e6, 1, 2e5, 1, 2e2, 30, 1),
        (1, 1e50, 1e40, 1e44, 1e20, 1),
        (1, np.nan, np.inf, np.nan, 0.1),
        tuple(10.0 ** (40 - 2 * np.arange(20))),
    ],
)
def test_early_truncations_may_be_unstable(errors):
    met(Synthetic(listed(*errors)), 1e-3)


@pytest.mark.parametrize(
    ("of_step", "size", "most"),
    [
        (lambda n: 1e14 * 1e10**n, 1, 9),
        (lambda n: np.nan, 1, 9),
        (lambda n: (-10.0) ** n, 1, 17),
        (lambda n: 1e14 * 1e10**n, 1e5, 5),
        (lambda n: 100 * (-1.0) ** n, 1e6, 7),
    ],
)
def test_a_search_that_diverges_ends_and_the_sooner_the_more_it_costs(of_step, size, most):
    trials = Synthetic(of_step, bonds=Bonds(size=size))
    _, search = missed(trials, 1e-3)
    assert search.has_diverged and "The tensor diverges" in search.obstacle
    assert trials.furthest <= most


def test_the_best_of_an_asymptotic_series_is_kept():
    trials = Synthetic(lambda n: 0.1**n + 1e-18 * 1e3**n)
    (point, estimate), search = missed(trials, 1e-7)
    assert search.has_diverged and trials.result(point) <= estimate < 1e-2


def test_a_poor_fit_that_is_unstable_gives_way_to_a_better_one():
    class Unstable(Synthetic):
        def result(self, point):
            return super().result(point) + (point.fit == 1) * 1e20 ** step(point.order)

    assert met(Unstable(lambda n: 0.1**n, fits=0.1 ** np.arange(1, 9)), 1e-3).fit > 1


def test_it_keeps_its_best_when_memory_runs_out():
    def until(last):
        def of_step(n):
            require_memory(1e15 * (n > last), "This", "")
            return 0.3**n

        return Synthetic(of_step)

    (point, estimate), search = missed(until(5), 1e-6)
    assert step(point.order) == 5 and 0.3**5 <= estimate < 0.3**3
    assert "The next tensor would need" in search.obstacle and not search.has_diverged
    with pytest.raises(MemoryLimitError):
        Search(until(0), 1e-6).best()


@pytest.mark.parametrize(
    ("trials", "obstacle"),
    [
        (Synthetic(lambda n: 0.1**n, fits=(0.1, 0.01)), "No better fit"),
        (Synthetic(lambda n: 0.1**n, steps=1e-3), "The integration limits it"),
        (Synthetic(lambda n: 0.9**n, bonds=Bonds(last=64)), "does not converge with its bond"),
    ],
)
def test_each_obstacle_is_named(trials, obstacle):
    assert obstacle in missed(trials, 1e-4)[1].obstacle


@pytest.mark.parametrize("most", [0, 2, 5])
def test_a_search_stops_at_its_budget_and_can_go_on(most):
    def made():
        return Synthetic(lambda n: 0.2**n, fits=0.1 * (-0.2) ** np.arange(14))

    trials, unlimited = made(), made()
    search = Search(trials, 1e-6, most_numbers=most)
    assert search.best().error > 1e-6 and search.is_over_budget and "cost" in search.obstacle
    assert max((step(point.order) for point in trials.tried), default=0) == most
    resumed = Search(trials, 1e-6, most_numbers=100)
    assert resumed.best() == Search(unlimited, 1e-6).best() and not resumed.is_over_budget
    assert trials.tried == unlimited.tried


def test_errors_that_alternate_end_it_sooner_than_those_that_creep():
    creeping, alternating = (Synthetic(lambda n, r=r: 0.5 * r**n) for r in (0.7, -0.7))
    ends = [met(trials, 1e-3) for trials in (creeping, alternating)]
    # Each stops within a few steps of an oracle, though the second's differences are far larger.
    assert step(ends[1].order) <= step(ends[0].order) + 1
    assert abs(alternating.result(ends[1])) > 1e-3 / 4


class CostlyFits(Synthetic):
    """Each fit makes the state three times as large, and the first errs by `first(step)`."""

    def __init__(self, first):
        super().__init__(lambda n: 0.6**n, fits=(0.0, 1e-6, 1e-8), bounds=(1.0, 0.05, 1e-3))
        self.first = first

    def result(self, point):
        return super().result(point) + (point.fit == 0) * self.first(step(point.order))

    def truncations(self, fit):
        class Doubling(Bonds):
            def numbers(self, order):
                return 300 * 3**fit * order

        return Doubling()


def test_a_long_climb_takes_the_poorer_fit_if_that_serves():
    trials = CostlyFits(lambda n: 1e-4)
    point = met(trials, 1e-3)
    of_better = max(tried.order for tried in trials.tried if tried.fit)
    assert point.fit == 0 and 3 * of_better <= point.order / 8


@pytest.mark.parametrize(
    "first",
    [lambda n: 2e-3, lambda n: 3e-3 * (1 - 0.99**n) * n / 4, lambda n: 1e-5 if n < 9 else 2e-3],
    ids=["always", "more and more", "only later"],
)
def test_it_ends_on_the_better_fit_if_the_poorer_errs(first):
    assert met(CostlyFits(first), 1e-3).fit > 0
