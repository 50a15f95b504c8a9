"""ProcessTensor(tol=) and Exact: the error is within the estimate, and a later run is judged."""

import jax
import numpy as np
import pytest
import strong_jobs as jobs
import tolerance_models as models
from models import SX, SZ, UP, distance

import nmjax as nm
from nmjax.methods.process_tensor import bonds, stability
from nmjax.solvers import contest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")]
long = pytest.mark.long


def exact(tol):
    return nm.Exact(tol=tol, progress=False)


@pytest.fixture(scope="module")
def ohmic():
    model, states, _ = jobs.dynamics("ohmic")
    return model, states, nm.solve(*model, exact(1e-3))


def test_a_strong_ohmic_bath_takes_the_tensor(ohmic):
    _, states, result = ohmic
    assert distance(result.states, states) < result.error_estimate < 1e-3
    assert isinstance(result.chosen, nm.ProcessTensor) and result.depth is None
    assert result.method == "Exact(tol=0.001)"
    assert f"bond {result.chosen.bond}" in str(result.chosen)


def test_chosen_repeats_the_run_and_doubts_what_it_was_not_made_for(ohmic):
    (H, couplings, rho0, ts), _, result = ohmic
    assert distance(nm.solve(H, couplings, rho0, ts, result.chosen).states, result.states) < 1e-5
    assert nm.solve(H + SZ / 4, couplings, rho0, 0.9 * ts, result.chosen).status == nm.Status.OK
    # Without its record, a fit raises no doubts of its own.
    bath = result.baths[0].without_record()
    same = [nm.Coupling(couplings[0].Q, bath)]
    changes = {
        "far stronger": (10 * H, same, rho0, ts),
        "far longer": (H, same, rho0, 5 * ts),
        "eigenvalues far outside": (H, [nm.Coupling(2.2 * couplings[0].Q, bath)], rho0, ts),
    }
    for words, model in changes.items():
        with pytest.warns(nm.AccuracyWarning, match=words):
            assert nm.solve(*model, result.chosen).status == nm.Status.NOT_CONVERGED


def test_an_unstable_tensor_is_doubted(monkeypatch):
    """A negative spectrum makes a coherence grow, which is here left unmended."""
    monkeypatch.setattr(stability, "_MOST_ROUNDS", 0)
    couplings = [nm.Coupling(SZ, nm.ExponentSum([-0.031], [1.0]))]
    with pytest.warns(nm.AccuracyWarning, match="unstable"):
        nm.solve(SZ, couplings, UP, [16.0], nm.ProcessTensor(6))


@long
@pytest.mark.parametrize("name", jobs.DYNAMICS)
def test_the_strong_dynamics(name):
    model, states, uncertainty = jobs.dynamics(name)
    result = nm.solve(*model, exact(1e-3))
    assert distance(result.states, states) - uncertainty < result.error_estimate < 1e-3


@long
@pytest.mark.parametrize("index", jobs.JUNCTIONS)
def test_the_junctions_and_their_conductance(index):
    steady = nm.steady_state(*jobs.junction(index), exact(1e-2))
    reference = jobs.DATA["junctions"][index]
    assert abs(steady.heat_currents[0] / reference["hot_current"] - 1) < 1e-2
    assert abs(steady.state[0, 1] - reference["coherence"]) < 1e-3
    assert steady.error_estimate < 1e-2
    if index not in (1, 3):
        return

    def current(warming, method=steady.chosen):
        return nm.steady_state(*jobs.junction(index, warming), method).bath_heat_currents[0]

    finer = nm.ProcessTensor(300)
    difference = (current(0.05, finer) - current(-0.05, finer)) / 0.1
    assert abs(jax.jit(jax.grad(current))(0.0) / difference - 1) < 1e-2


@long
@pytest.mark.parametrize("H", [SX / 8, SX / 2, SX + SZ / 3])
def test_a_current_on_which_two_bonds_agree_by_chance(H):
    """Those of 135 and 200 differ by 2e-4 at the middle H, and both err by 3e-3."""
    _, couplings = jobs.junction(4)
    steady = nm.steady_state(H, couplings, nm.ProcessTensor(tol=1e-2, progress=False))
    fitted = [nm.Coupling(SZ / 2, bath.without_record()) for bath in steady.baths]
    converged = nm.steady_state(H, fitted, nm.ProcessTensor(450)).heat_currents[0]
    assert abs(steady.heat_currents[0] / converged - 1) < steady.error_estimate


@long
def test_a_pulse_on_the_quantum_dot():
    model = jobs.dot_hamiltonian(), [jobs.dot_phonons()], [1, 0], [jobs.DOT_DURATION]
    result = nm.solve(*model, exact(1e-4))
    assert abs(result.states[0, 1, 1] - jobs.DOT_POPULATION) < 1e-4


@long
def test_the_emission_of_the_quantum_dot_has_its_line_and_its_sideband():
    detunings = np.linspace(-6, 6, 121)
    expected, sideband = jobs.dot_emission(detunings, lifetime=1e3)
    H = (2000 + jobs.DOT_SHIFT) * jobs.EXCITED
    couplings = [jobs.dot_phonons(), nm.Lindblad(jobs.LOWER / 1e3**0.5)]
    found = nm.emission_spectrum(H, couplings, 2000 + detunings, SX, exact(1e-3))
    assert distance(found, expected) < 1e-2 * sideband.max()


@long
def test_a_pulse_and_a_temperature_are_traced_together():
    def population(amplitudes, T, method):
        H = [SX / 2, [SZ, nm.Spline(amplitudes, 8.0)]]
        couplings = [nm.Coupling(SZ / 2, nm.Ohmic(T=T, alpha=1.0, wc=5.0, s=1.0))]
        result = nm.solve(H, couplings, UP, np.linspace(0, 8, 17), method)
        return result.states[-1, 0, 0].real, result

    amplitudes = np.linspace(-0.3, 0.3, 6)
    chosen = population(amplitudes, 0.2, exact(1e-3))[1].chosen
    slope = jax.jit(jax.grad(lambda T: population(amplitudes, T, chosen)[0]))(0.3)
    ends = [population(amplitudes, T, exact(1e-4))[0] for T in (0.28, 0.3, 0.32)]
    assert abs(slope / ((ends[2] - ends[0]) / 0.04) - 1) < 2e-2
    scan = nm.sweep(lambda T: population(amplitudes, T, chosen)[0], {"T": [0.28, 0.3, 0.32]})
    assert distance(scan.values, ends) < 1e-3


def seeded():
    counts = {
        models.dephasing: 12,
        models.damped_mode: 8,
        models.current_between_environments: 3,
        models.current_between_modes: 1,
        models.continued_dephasing: 3,
        models.continued_mode: 2,
        models.quenched_mode: 2,
    }
    for model, count in counts.items():
        for seed in range(count):
            is_quick = model is models.damped_mode and seed == 0
            yield pytest.param(model, seed, marks=() if is_quick else long)


@pytest.mark.parametrize(("model", "seed"), list(seeded()))
def test_the_estimate_of_a_tensor_is_never_below_its_error(model, seed, monkeypatch):
    monkeypatch.setattr(models, "METHOD", nm.ProcessTensor)
    error, estimate, tol, has_warned = model(seed)
    # The golden rule leaves out terms of the order of the rates, and a tensor can resolve those.
    uncertainty = 5e-5 if model is models.current_between_environments else 0
    assert error <= estimate + uncertainty and has_warned == (estimate > tol)


MODE = (SZ + SX) / 2, [models.Mode(SZ, 0.3, 1.0, 1.0).coupling()], UP, np.linspace(0, 15, 16)


def test_a_small_hierarchy_is_taken():
    result = nm.solve(*MODE, exact(1e-3))
    assert isinstance(result.chosen, nm.HEOM) and result.depth == result.chosen.depth


def test_the_hierarchy_takes_over_from_a_tensor_that_fails(monkeypatch):
    monkeypatch.setattr(contest, "_likely_numbers", lambda *_: 1e4)
    monkeypatch.setattr(bonds, "_LADDER", (2, 3, 4, 5, 6))
    with pytest.warns(nm.AccuracyWarning, match="does not converge with its bond.*nm.HEOM"):
        nm.solve(*MODE, nm.ProcessTensor(tol=1e-3, progress=False))
    result = nm.solve(*MODE, exact(1e-3))
    assert isinstance(result.chosen, nm.HEOM) and result.error_estimate < 1e-3


def test_a_tensor_that_comes_near_is_not_left_for_a_huge_hierarchy(monkeypatch):
    monkeypatch.setattr(contest, "_likely_numbers", lambda *_: 1e6)
    monkeypatch.setattr(contest, "_NEAR", 1e6)
    monkeypatch.setattr(bonds, "_LADDER", (2, 3, 4, 5, 6))
    with pytest.warns(nm.AccuracyWarning, match="does not converge with its bond"):
        assert isinstance(nm.solve(*MODE, exact(1e-3)).chosen, nm.ProcessTensor)


@long
def test_the_tensor_takes_over_from_a_hierarchy_that_grows(monkeypatch):
    monkeypatch.setattr(contest, "_BEFORE_TENSOR", 0.02)
    result = nm.solve(*MODE, exact(1e-4))
    assert isinstance(result.chosen, nm.ProcessTensor)
    assert distance(result.states, nm.solve(*MODE, nm.HEOM(12)).states) < result.error_estimate


@long
def test_what_a_tensor_refuses_goes_to_the_hierarchy():
    H, (coupling,), rho0, ts = MODE
    switched = [nm.Coupling([[SZ, nm.PiecewiseConstant([1.0], 5.0)]], coupling.bath)]
    assert isinstance(nm.solve(H, switched, rho0, ts, exact(1e-2)).chosen, nm.HEOM)


@long
@pytest.mark.parametrize("kind", [nm.HEOM, nm.ProcessTensor])
def test_a_run_goes_on_by_the_method_that_began_it(kind):
    H, couplings, rho0, ts = MODE
    first = nm.solve(H, couplings, rho0, [5.0], kind(tol=1e-4), store_final=True)
    rest = nm.solve(H, couplings, first.final, ts[5:], exact(1e-3))
    assert isinstance(rest.chosen, kind)
    assert distance(rest.states, nm.solve(*MODE, nm.HEOM(12)).states[5:]) < rest.error_estimate


@long
def test_chosen_judges_a_continued_run_on_the_paths_of_its_memory():
    H, couplings, rho0, ts = MODE
    found = nm.solve(*MODE, nm.ProcessTensor(tol=1e-3))
    first = nm.solve(H, couplings, rho0, [5.0], found.chosen, store_final=True)
    rest = nm.solve(H, couplings, first.final, ts[5:], found.chosen)
    assert rest.status == nm.Status.OK
    assert distance(rest.states, found.states[5:]) < 1e-5


def test_a_search_cannot_be_traced():
    H, *rest = MODE
    with pytest.raises(TypeError, match=r"found\.chosen"):
        jax.jit(lambda H: nm.solve(H, *rest, exact(1e-3)).states)(H)
