"""HEOM(tol=): the error is within the tolerance, and the estimate is never below the error."""

import jax
import numpy as np
import pytest
import tolerance_models as models
from hierarchy_jobs import job
from models import SX, SZ, UP, central_difference, distance
from tolerance_models import to

import nmjax as nm
from nmjax.accuracy.steady_currents import SteadyCurrents, is_in_equilibrium
from nmjax.methods.heom.exponents import hierarchy_exponents
from nmjax.methods.heom.tables import ado_tables
from nmjax.problem.job import Job
from nmjax.problem.problem import make_problem

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")]


def test_a_tutorial_job_and_its_reuse():
    model = job("underdamped_qubit")
    result = nm.solve(model.H, model.exact, model.rho0, model.ts, to(1e-3))
    error = distance(result.states[::20], model.converged["states"])
    assert error <= result.error_estimate + model.converged["uncertainty"] <= 1e-3
    couplings = [nm.Coupling(model.exact[0].Q, result.baths[0])]
    again = nm.solve(model.H, couplings, model.rho0, model.ts, nm.HEOM(result.depth))
    assert distance(again.states, result.states) < 1e-5
    assert "error_estimate" in repr(result) and result.method == "HEOM(tol=0.001)"


# For each model, the seeds of `make test` and the number of those of `make test-long`.
SEEDS = {
    models.dephasing: ([0], 4),
    models.dephasing_sites: ([], 3),
    models.damped_mode: (range(8), 16),
    models.current_between_modes: ([], 7),
    models.current_between_leads: ([], 3),
    models.current_between_environments: ([0], 3),
    models.continued_mode: ([4], 8),
    models.quenched_mode: ([], 8),
    models.continued_dephasing: ([], 5),
    models.quenched_environment: ([], 3),
}


def seeded():
    for model, (quick, count) in SEEDS.items():
        for seed in range(count):
            marks = () if seed in quick else pytest.mark.long
            yield pytest.param(model, seed, marks=marks)


@pytest.mark.parametrize(("model", "seed"), list(seeded()))
def test_the_estimate_is_never_below_the_error(model, seed):
    error, estimate, tol, has_warned = model(seed)
    assert error <= estimate and has_warned == (estimate > tol)
    # Only what a start brings can put the tolerance out of reach.
    assert not has_warned or model.__name__.startswith(("continued", "quenched"))


@pytest.mark.long
def test_a_current_whose_first_two_fits_err_alike():
    """Both give 0.01948. The right value is from hierarchies of a far smaller tolerance."""
    couplings = [nm.Coupling(SZ / 2, nm.Ohmic(T, 0.2 * np.pi, 5.0, 1.0)) for T in (1.0, 0.5)]
    steady = nm.steady_state(SX / 2, couplings, to(1e-2))
    assert abs(steady.heat_currents[0] / 0.0192437 - 1) < steady.error_estimate < 1e-2


def test_each_current_of_each_member_is_judged_by_its_own_size():
    problem = make_problem(SZ / 2, [nm.Coupling(SX, nm.ExponentSum([0.01], [1.0]))] * 3)
    currents = SteadyCurrents(Job(nm.HEOM(2), problem, None))
    heats = np.array([[1.0, -0.95, -0.05], [1e-3, -1e-3, 0.0]])
    first = {"heat_currents": heats, "bath_heat_currents": heats}
    for place, size in {(0, 2): 0.05, (1, 0): 1e-3, (1, 2): 1e-5}.items():
        moved = heats.copy()
        moved[place] += 1e-3 * size
        for name in first:
            assert currents.distance(first, first | {name: moved}) == pytest.approx(1e-3, rel=0.01)


def test_baths_in_equilibrium_have_no_current_to_judge():
    def is_even(*couplings):
        return is_in_equilibrium(make_problem(SZ / 2, list(couplings)))

    warm, cold = (nm.Coupling(SX, nm.DrudeLorentz(T, 0.1, 1.0)) for T in (1.0, 0.5))
    lower, series = np.eye(2, k=1), nm.Coupling(SX, nm.ExponentSum([0.01], [1.0]))
    left, right = (nm.LeadCoupling(lower, nm.LorentzianLead(1.0, mu, 0.1, 5.0)) for mu in (0, 1))
    assert is_even(warm, nm.Coupling(SZ, nm.Ohmic(1.0, 0.1, 2.0, 1.0)), left, left)
    pairs = (warm, cold), (left, right), (series, series), (warm, nm.Lindblad(lower))
    assert not any(is_even(*pair) for pair in pairs)


def test_a_kept_fit_is_judged_for_the_new_hamiltonian():
    """The fit was made for a gap of 0.5. At a gap of 8 the golden rule holds to about 1e-3."""
    couplings = [nm.Coupling(SX, nm.DrudeLorentz(T=1.0, lam=0.01, gamma=1.0))]
    steady = nm.steady_state(SZ / 4, couplings, to(1e-3))
    with pytest.warns(nm.AccuracyWarning, match="keeps the fits .* smaller `tol`"):
        result = nm.solve(4 * SZ, couplings, steady, [60.0], to(1e-3))
    rate, rest = 2 * (0.16 / 65) / np.tanh(4), 1 / (1 + np.exp(8))
    exact = rest + (steady.state[0, 0].real - rest) * np.exp(-60 * rate)
    assert 2e-3 < abs(result.states[0, 0, 0] - exact) < result.error_estimate
    assert result.status == nm.Status.NOT_CONVERGED
    assert nm.solve(SZ / 3, couplings, steady, [60.0], to(1e-2)).status == nm.Status.OK


def test_an_inherited_error_is_explained():
    model = (SZ + SX) / 2, [models.Mode(SZ, 0.3, 1.0, 1.0).coupling()]
    steady = nm.steady_state(*model, to(0.1))
    with pytest.warns(nm.AccuracyWarning, match="`rho0` brings an error .* smaller `tol`"):
        result = nm.solve(*model, steady, np.arange(16.0), to(steady.error_estimate / 2))
    assert result.error_estimate > steady.error_estimate


def test_the_ados_of_a_lower_depth_come_first_whatever_their_costs():
    """A continued run relies on it, to go deeper than its start."""
    bath = nm.ExponentSum([0.1, 0.01, 0.01], [1.0, 2 + 1j, 9.0], depth_costs=[1, 3, 8])
    exponents = hierarchy_exponents(make_problem(SZ, [nm.Coupling(SX, bath)]))
    deepest = ado_tables(exponents, 12).occupations
    for depth in range(1, 12):
        labels = ado_tables(exponents, depth).occupations
        assert (labels == deepest[: len(labels)]).all()


def test_a_search_that_diverges_says_so(monkeypatch):
    monkeypatch.setattr(nm.methods.heom.depths, "_DEEPEST_SHARED", 18)
    mode = nm.Coupling(SZ, nm.ExponentSum([0.49], [0.01 + 1j]))
    with pytest.raises(nm.SolverError, match="diverges.* a part of the system"):
        nm.solve((SZ + SX) / 2, [mode], UP, np.linspace(0, 300, 16), to(1e-3))


def test_the_steady_heat_current_and_its_slope_in_the_temperature():
    model = job("two_qubit_heat")
    found = nm.steady_state(model.H, model.exact, to(1e-3))
    assert abs(found.heat_currents[0] / 1.2109e-4 - 1) < 1e-3
    assert distance(found.bath_heat_currents, found.heat_currents) < 1e-3 * 1.2e-4

    def current(x):
        hot = nm.project(nm.DrudeLorentz(x[0], 0.05, 2.0), found.baths[0])
        couplings = [
            nm.Coupling(c.Q, b) for c, b in zip(model.exact, (hot, found.baths[1]), strict=True)
        ]
        return nm.steady_state(model.H, couplings, nm.HEOM(found.depth)).heat_currents[0]

    both, x = jax.jit(jax.value_and_grad(current)), np.array([2.02])
    # The response is nearly linear in the difference of the inverse temperatures.
    assert abs(both(x)[1] / (1.2109e-4 / 0.04 * 1.98 / 2.02) - 1) < 5e-3
    assert abs(both(x)[1] / central_difference(lambda x: both(x)[0], x, 0.01) - 1) < 1e-4


def test_a_quench_from_equilibrium_with_the_bath():
    couplings = [nm.Coupling(SZ, nm.ExponentSum([0.1 - 0.01j], [0.5]))]
    steady = nm.steady_state(SX + SZ, couplings, to(1e-4))
    result = nm.solve(SX, couplings, steady, [3.0], to(1e-4), e_ops=[SZ])
    long_ago = [SX, [SZ, nm.PiecewiseConstant([1.0], times=[-1500.0, 0.0])]]
    expected = nm.solve(long_ago, couplings, UP, [3.0], nm.HEOM(12), t0=-1500.0).expect(SZ)
    assert (
        result.states is None
        and distance(result.expect(SZ), expected) < 2 * result.error_estimate < 2e-4
    )


def test_it_says_what_it_reached_when_memory_runs_out(monkeypatch, capsys):
    monkeypatch.setattr(nm.methods.heom.depths, "_SHARED_SIZE", 0)
    monkeypatch.setattr(nm.runtime.memory, "MARGIN", 0)
    monkeypatch.setattr(nm.solvers.searching, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("NMJAX_MEMORY_GIB", "3e-5")
    couplings = [nm.Coupling(SZ, nm.ExponentSum([0.5], [0.3]))]
    with pytest.warns(nm.AccuracyWarning, match="reached an error of about .* GiB"):
        result = nm.solve(SX, couplings, UP, np.arange(16.0), nm.HEOM(tol=1e-6))
    assert result.status == nm.Status.NOT_CONVERGED and result.error_estimate > 1e-6
    assert "ADOs" in capsys.readouterr().err


def test_bad_uses_are_named():
    for options in ({}, {"depth": 3, "tol": 1e-3}, {"tol": 0}, {"tol": "tight"}):
        with pytest.raises((TypeError, ValueError), match="`tol`"):
            nm.HEOM(**options)
    with pytest.raises(TypeError, match=r"found\.chosen"):
        jax.jit(lambda H: nm.solve(H, job("drude_qubit").exact, UP, [1.0], to(1e-3)))(SX)
