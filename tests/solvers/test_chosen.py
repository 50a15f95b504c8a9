"""`result.chosen` says what ran, and repeats it with no search under every transformation."""

from functools import cache

import jax
import numpy as np
import pytest
from models import LOWER, PLUS, SX, SZ, UP, central_difference, distance, lowered_programs

import nmjax as nm

pytestmark = pytest.mark.slow

H = (SZ + SX) / 2
TS = np.linspace(0, 8, 17)
METHODS = {
    "Redfield": nm.Redfield(),
    "Cumulant": nm.Cumulant(),
    "GlobalGKLS": nm.GlobalGKLS(),
    "search": nm.HEOM(tol=1e-2, progress=False),
}


def couplings(T, lam=0.01):
    return [nm.Coupling(SZ, nm.DrudeLorentz(T=T, lam=lam, gamma=1.0))]


@cache
def found(name):
    return nm.solve(H, couplings(1.0), UP, TS, METHODS[name])


def polarisation(name, x):
    result = nm.solve(H + x[0] * SZ, couplings(x[1]), UP, TS, found(name).chosen)
    return result.expect(SZ)[-1]


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("Redfield", "collocation"),
        ("Cumulant", "closed form of the cumulant"),
        ("GlobalGKLS", "matrix exponential"),
        ("search", "Faber series"),
    ],
)
def test_it_says_in_words_what_ran_and_repeats_it(name, engine, tmp_path):
    first = found(name)
    words = str(first.chosen)
    assert engine in words and engine in str(first)
    if name == "GlobalGKLS":
        assert "used as given" in words
    else:
        assert f"sums of {first.baths[0].terms} exponentials" in words
    assert (f"depth {first.depth}" in words) == (name == "search")
    nm.save(tmp_path / "found.npz", [first, first.chosen])
    result, method = nm.load(tmp_path / "found.npz")
    for chosen in (first.chosen, result.chosen, method):
        again = nm.solve(H, couplings(1.0), UP, TS, chosen)
        assert distance(again.states, first.states) < 1e-5
        assert again.status == nm.Status.OK and str(again.chosen) == words


@pytest.mark.parametrize(("name", "tolerance"), [("Redfield", 1e-4), ("search", 1e-2)])
def test_it_serves_another_hamiltonian_and_temperature_with_derivatives(name, tolerance):
    both = jax.jit(jax.value_and_grad(lambda x: polarisation(name, x)))
    x = np.array([0.05, 1.2])
    value, gradient = both(x)
    afresh = nm.solve(H + x[0] * SZ, couplings(x[1]), UP, TS, METHODS[name])
    assert abs(value - afresh.expect(SZ)[-1]) < tolerance
    assert distance(gradient, central_difference(lambda x: both(x)[0], x)) < 1e-5


def test_a_depth_that_no_longer_serves_is_doubted_in_every_way():
    chosen = found("search").chosen

    def run(lam):
        return nm.solve(H, couplings(1.0, lam), UP, TS, chosen)

    with pytest.warns(nm.AccuracyWarning) as caught:
        assert run(0.5).status != nm.Status.OK
    assert any("depth of `chosen`" in str(x.message) for x in caught)
    with pytest.warns(nm.AccuracyWarning):
        scan = nm.sweep(run, {"lam": [0.01, 0.5]}, progress=False)
    assert scan.doubtful.tolist() == [False, True] == (scan.values.status != nm.Status.OK).tolist()


def test_a_fit_that_no_longer_serves_is_doubted_under_jit():
    def ohmic(wc):
        return [nm.Coupling(SZ, nm.Ohmic(0.5, 0.01, wc, 1.0))]

    chosen = nm.solve(SZ / 2, ohmic(1.0), PLUS, TS).chosen
    status = jax.jit(lambda wc: nm.solve(SZ / 2, ohmic(wc), PLUS, TS, chosen).status)
    assert [status(1.1), status(1e3)] == [nm.Status.OK, nm.Status.POOR_FIT]
    with pytest.warns(nm.AccuracyWarning, match="Solve again without `chosen`"):
        nm.solve(SZ / 2, ohmic(1e3), PLUS, TS, chosen)


def test_steady_states_and_cycles_have_it():
    steady = nm.steady_state(H, couplings(1.0), METHODS["search"])
    assert "GMRES" in str(steady.chosen)
    again = jax.jit(lambda T: nm.steady_state(H, couplings(T), steady.chosen).state)(1.0)
    assert distance(again, steady.state) < 1e-3
    driven = [SZ / 2, [SX, nm.Fourier([0.0, 0.1], 6.0)]]
    cycle = nm.periodic_state(driven, [nm.Lindblad(0.3 * LOWER)], 6.0, [0.0])
    assert "collocation" in str(cycle.chosen)


def test_it_keeps_the_engine_that_a_traced_rate_would_hide():
    def run(rate, method):
        H = [SZ, [SX, nm.Gaussian(1.0, 2.0, 1.0)]]
        return nm.solve(H, [nm.Lindblad(rate**0.5 * LOWER)], UP, [4.0], method)

    first = run(1e7, nm.Redfield(max_steps=2000))
    assert "implicit in the whole equation" in str(first.chosen)
    assert distance(jax.jit(lambda x: run(x, first.chosen).states)(1e7), first.states) < 1e-6


def test_results_of_other_choices_stack_and_do_not_compile_a_function_again():
    results = [
        nm.solve(H, [nm.Lindblad(x * LOWER)], UP, TS, nm.Redfield(rtol=x)) for x in (0.1, 0.2)
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    assert stacked.states.shape == (2, 17, 2, 2)
    last = jax.jit(lambda result: result.states[-1])
    last(results[0])
    with lowered_programs() as programs:
        last(results[1])
    assert not programs
    with pytest.raises(ValueError, match="Pass `result.chosen` itself"):
        jax.jit(lambda result: result.chosen and 0.0)(results[0])


def test_other_couplings_are_refused():
    with pytest.raises(ValueError, match="`method` was chosen for couplings with 1 terms"):
        nm.solve(H, 2 * couplings(1.0), UP, TS, found("Redfield").chosen)
