"""Features in pairs: solver by method by driving by batch by what is done with the call.

The cases are drawn from a seed until every pair that is allowed has occurred. Each is held against
plain calls on single models, which the other tests check against independent values.
"""

import warnings
from itertools import combinations, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import LOWER, SX, SZ, UP, central_difference, distance

import nmjax as nm

PERIOD = 4.0
TS = np.array([1.0, 2.5, PERIOD])
COUPLINGS = [nm.Coupling(SZ, nm.ExponentSum([0.02 - 0.004j], [1.5])), nm.Lindblad(0.4 * LOWER)]
METHODS = {
    "Redfield": nm.Redfield(),
    "Cumulant": nm.Cumulant(),
    "BlochRedfield": nm.BlochRedfield(),
    "GlobalGKLS": nm.GlobalGKLS(),
    "LocalGKLS": nm.LocalGKLS(SZ / 2 + 0.3 * SX),
    "TCL": nm.TCL(4),
    "HEOM": nm.HEOM(2),
    "search": nm.HEOM(tol=1e-3, progress=False),
}
SOLVERS = {
    "solve": lambda H, m: nm.solve(H, COUPLINGS, UP, TS, m, currents=True, store_final=True),
    "steady_state": lambda H, m: nm.steady_state(H, COUPLINGS, m),
    "periodic_state": lambda H, m: nm.periodic_state(H, COUPLINGS, PERIOD, TS, m),
    "dynamical_map": lambda H, m: nm.dynamical_map(H, COUPLINGS, TS, m),
    "correlation": lambda H, m: nm.correlation(H, COUPLINGS, UP, TS, LOWER.T, LOWER, m, t=1.0),
    "spectrum": lambda H, m: nm.spectrum(H, COUPLINGS, -TS / 3, LOWER.T, LOWER, m),
}
DRIVES = {
    "constant": None,
    "pulse": nm.PiecewiseConstant([0.1, -0.1], PERIOD),
    "function": lambda t: 0.1 * jnp.cos(2 * np.pi * t / PERIOD),
}
USES = ["jit", "grad", "sweep", "save", "continue"]
# So many of the cases are in `make test`.
QUICK = 7


class Case(NamedTuple):
    solver: str
    method: str
    drive: str
    is_batch: bool
    use: str

    @property
    def is_allowed(self):
        is_driven = self.drive != "constant"
        is_stationary = self.solver in ("steady_state", "spectrum")
        is_signal = self.solver in ("correlation", "spectrum")
        has_final = self.solver in ("solve", "steady_state", "periodic_state")
        refusals = [
            is_driven and is_stationary,
            self.solver == "periodic_state" and not is_driven,
            self.method == "Cumulant" and self.solver not in ("solve", "dynamical_map"),
            self.method == "TCL" and is_signal,
            self.use == "continue" and not has_final,
            # Only a result has a `chosen`, which a transformation needs in place of the search.
            self.method == "search" and not has_final and self.use != "save",
        ]
        return not any(refusals)

    @property
    def pairs(self):
        return set(combinations(enumerate(self), 2))

    def hamiltonian(self, bias):
        H = jnp.asarray(bias)[..., None, None] * SZ + 0.3 * SX
        return H if self.drive == "constant" else [H, [SX, DRIVES[self.drive]]]

    def run(self, bias, method):
        return SOLVERS[self.solver](self.hamiltonian(bias), method)


def covering_cases(seed):
    cases = map(Case._make, product(SOLVERS, METHODS, DRIVES, [False, True], USES))
    cases = [case for case in cases if case.is_allowed]
    np.random.default_rng(seed).shuffle(cases)
    pairs = {case: case.pairs for case in cases}
    left = set().union(*pairs.values())
    while left:
        best = max(cases, key=lambda case: len(pairs[case] & left))
        left -= pairs[best]
        yield best


def numbers(result):
    """The states of a result, or the array that a solver returned."""
    return getattr(result, "states", getattr(result, "state", result))


def check_continuing(case, bias, method, first):
    """A run in two parts is the whole run, and a steady state or a cycle stays what it is."""
    H = case.hamiltonian(bias)
    if case.solver == "solve":
        start = nm.solve(H, COUPLINGS, UP, [0.5], method, store_final=True).final
    else:
        start = first if case.solver == "steady_state" else first.final
    expected = first.state[..., None, :, :] if case.solver == "steady_state" else first.states
    assert distance(nm.solve(H, COUPLINGS, start, TS, method).states, expected) < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The equation of")
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id="-".join(map(str, case)), marks=[pytest.mark.long] * (k >= QUICK))
        for k, case in enumerate(covering_cases(seed=0))
    ],
)
def test_a_pair_of_features_works_as_each_does_alone(case, tmp_path):
    bias = np.array([0.5, 0.6]) if case.is_batch else np.array(0.5)
    with warnings.catch_warnings(
        record=True, action="always", category=nm.AccuracyWarning
    ) as doubts:
        first = case.run(bias, METHODS[case.method])
    method = (
        first.chosen if case.method == "search" and case.use != "save" else METHODS[case.method]
    )
    if case.is_batch:
        alone = numbers(case.run(bias[1], method))
        assert distance(numbers(first)[1], alone) < (2e-3 if method is METHODS["search"] else 1e-6)

    def loss(shift):
        return (abs(numbers(case.run(bias + shift[0], method))) ** 2).sum()

    if case.use == "jit":
        again = jax.jit(lambda bias: case.run(bias, method))(bias)
        assert distance(numbers(again), numbers(first)) < 1e-6
        assert np.array_equal(getattr(again, "status", 0), getattr(first, "status", 0))
    elif case.use == "grad":
        both = jax.jit(jax.value_and_grad(loss))
        slope = central_difference(lambda shift: both(shift)[0], np.zeros(1))
        assert both(np.zeros(1))[1] == pytest.approx(slope, rel=1e-4, abs=1e-6)
    elif case.use == "sweep":
        scan = nm.sweep(lambda x: case.run(bias + x, method), {"x": [0.1, 0.0]}, progress=False)
        assert not scan.failed.any() and scan.doubtful[1] == bool(doubts)
        assert distance(numbers(scan.values)[1], numbers(first)) < 1e-6
    elif case.use == "save":
        nm.save(tmp_path / "result.npz", first)
        loaded = nm.load(tmp_path / "result.npz")
        assert jax.tree.all(jax.tree.map(np.array_equal, loaded, first))
        assert str(getattr(loaded, "chosen", None)) == str(getattr(first, "chosen", None))
    else:
        check_continuing(case, bias, method, first)


@pytest.mark.slow
def test_a_sweep_of_steady_states_has_no_failure():
    case = Case("steady_state", "Redfield", "constant", False, "sweep")
    scan = nm.sweep(lambda x: case.run(x, nm.Redfield()), {"x": [0.5, 0.6]}, progress=False)
    assert not scan.failed.any() and np.all(scan.values.extended.age == np.inf)


@pytest.mark.slow
def test_a_cycle_of_a_search_continues_at_its_depth():
    case = Case("periodic_state", "search", "pulse", False, "continue")
    cycle = case.run(0.5, METHODS["search"])
    assert cycle.final.method == f"HEOM({cycle.depth})"
    check_continuing(case, 0.5, nm.HEOM(cycle.depth), cycle)


@pytest.mark.slow
def test_a_correlation_from_a_final_state_does_not_ignore_an_earlier_time():
    final = nm.solve(SZ, COUPLINGS, UP, TS, store_final=True).final
    model = SZ, COUPLINGS, final, TS, LOWER.T, LOWER
    assert distance(nm.correlation(*model), nm.correlation(*model, t=PERIOD)) < 1e-12
    with pytest.raises(ValueError, match="`t`"):
        nm.correlation(*model, t=0.0)
