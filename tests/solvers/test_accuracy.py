"""An environment gives the right result, and a fit gives it or else a warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_models import counts
from models import LOWER, ONE, PLUS, SX, SY, SZ, UP, central_difference, distance, lowered_programs

import nmjax as nm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")]

OHMIC = nm.Ohmic(T=0.0, alpha=0.1, wc=1.0, s=1.0)
WARM = nm.Ohmic(T=0.5, alpha=0.05, wc=1.0, s=1.0)
DRUDE = nm.DrudeLorentz(T=0.5, lam=0.02, gamma=0.5)
H, TS = (SZ + SX) / 2, np.linspace(0, 8, 5)


def dephased(bath, t, **options):
    return nm.solve(0 * SZ, [nm.Coupling(SZ, bath)], PLUS, [t], **options)


def coherence(t):
    return (1 + t * t) ** (-0.2 / np.pi) / 2


def test_random_models_are_right_or_warned_of():
    found = counts(range(12, 27))
    assert found["exact", "right", "silent"] == 15
    assert found["fit", "wrong", "silent"] == 0 < found["fit", "wrong", "warned"]
    assert found["fit", "right", "warned"] < 0.1 * found["fit", "right", "silent"]


def test_long_dephasing_with_the_environment_and_with_a_default_fit():
    assert abs(dephased(OHMIC, 1e4).states[0, 0, 1] - coherence(1e4)) < 1e-5
    with pytest.warns(
        nm.AccuracyWarning, match="could move this result by about .*environment itself"
    ):
        result = dephased(nm.fit(OHMIC, t_max=1e4), 1e4)
    assert abs(result.states[0, 0, 1] - coherence(1e4)) > 1e-3
    assert result.status == nm.Status.POOR_FIT and "POOR_FIT" in repr(result)


def test_a_fit_remembers_its_window_also_in_a_file(tmp_path):
    bath = nm.fit(OHMIC, t_max=10)
    nm.save(tmp_path / "bath", bath)
    exact = nm.ExponentSum(bath.c, bath.nu)
    assert jax.tree.structure(bath.without_record()) == jax.tree.structure(exact)
    assert len(jax.tree.leaves(exact)) == 2 and dephased(bath, 10.0).status == nm.Status.OK
    loaded = nm.load(tmp_path / "bath")
    with lowered_programs() as programs:
        for each in (bath, loaded):
            with pytest.warns(nm.AccuracyWarning):
                dephased(each, 1000.0)
        with pytest.warns(nm.AccuracyWarning, match="outlasts .* `t_max` = 10"):
            nm.solve(0 * SZ, [nm.Coupling(1e-3 * SZ, bath)], PLUS, [100.0])
        dephased(nm.ExponentSum(bath.c, bath.nu), 1000.0)
    assert not programs


def test_a_steady_state_above_the_cutoff():
    gaps = np.array([1.0, 20.0])[:, None, None] * SZ / 2
    exact = nm.steady_state(gaps, [nm.Coupling(SX, WARM)]).state[:, 0, 0].real
    np.testing.assert_allclose(exact, 1 / (1 + np.exp([2.0, 40.0])), rtol=1e-9)
    with pytest.warns(nm.AccuracyWarning) as caught:
        steady = nm.steady_state(gaps, [nm.Coupling(SX, nm.fit(WARM, t_max=1000))])
    assert "member (1,)" in str(caught[0].message)
    assert steady.status.tolist() == [nm.Status.OK, nm.Status.POOR_FIT]


def test_doubts_are_data_under_jit_and_marked_in_a_sweep():
    couplings = [nm.Coupling(SX, nm.fit(WARM, t_max=1000))]

    def steady(gap):
        return nm.steady_state(gap * SZ / 2, couplings)

    with pytest.warns(nm.AccuracyWarning):
        swept = nm.sweep(lambda gap: steady(gap).expect(SZ), {"gap": [1.0, 20.0]}, progress=False)
    assert swept.doubtful.tolist() == [False, True]
    assert [int(jax.jit(steady)(gap).status) for gap in (1.0, 20.0)] == [0, nm.Status.POOR_FIT]


@pytest.mark.parametrize("e_ops", [None, [UP]], ids=["states", "e_ops"])
def test_a_blow_up_is_warned_of(e_ops):
    def run(strength):
        couplings = [nm.Coupling(SZ, nm.ExponentSum([strength], [0.05 + 1j]))]
        return nm.solve(H, couplings, UP, [30.0], nm.HEOM(3), e_ops)

    with pytest.warns(nm.AccuracyWarning, match="not a density matrix"):
        assert run(0.5).status == nm.Status.NOT_A_STATE
    assert run(0.005).status == nm.Status.OK


def test_optimize_warns_of_a_doubt_at_its_best_point_alone():
    couplings = [nm.Coupling(SX, nm.fit(WARM, t_max=1000))]

    def best(start, goal):
        def loss(gap):
            steady = nm.steady_state(gap * SZ / 2, couplings)
            return (gap - goal) ** 2 + 1e-6 * steady.expect(SZ)

        return float(nm.optimize(loss, start, progress=False).params)

    with pytest.warns(nm.AccuracyWarning, match="best parameters.*error of the bath's fit"):
        assert best(1.0, 20.0) == pytest.approx(20, rel=1e-3)
    assert best(20.0, 1.0) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("method", [nm.Cumulant(), nm.TCL(4), nm.HEOM(2)], ids=lambda m: m.name)
def test_every_method_takes_an_environment(method):
    series = nm.fit(DRUDE, method="pade", terms=12, terminator=True)
    ours, theirs = (nm.solve(H, [nm.Coupling(SZ, x)], UP, TS, method) for x in (DRUDE, series))
    assert distance(ours.states, theirs.states) < 1e-5
    assert ours.baths[0].terms < 10 and theirs.baths is None


def test_a_drive_a_lead_and_a_map():
    lead = nm.LorentzianLead(T=0.5, mu=0.3, gamma=0.1, W=2.0)
    driven = [UP, [UP, lambda t: 3 * jnp.cos(9 * t)]]
    ours, theirs = (
        nm.dynamical_map(driven, [nm.LeadCoupling(LOWER, x)], TS)
        for x in (lead, nm.fit(lead, method="pade", terms=30))
    )
    assert distance(ours, theirs) < 1e-5


def test_similar_calls_share_one_fit_and_one_program():
    first = nm.solve(H, [nm.Coupling(SZ, WARM)], UP, TS)
    with lowered_programs() as programs:
        second = nm.solve(0.98 * H, [nm.Coupling(SZ, nm.Ohmic(0.5, 0.05, 1, 1))], UP, 0.9 * TS)
    assert second.baths[0] is first.baths[0] and not programs


def test_derivatives_through_the_fit_of_an_earlier_run():
    def value(bath, H=H):
        return nm.solve(H, [nm.Coupling(SZ, bath)], UP, TS).expect(SZ)[-1]

    def env(x):
        return nm.Ohmic(x[0], 0.05, 1.0, 1.0)

    x, bath = np.array([0.5]), nm.solve(H, [nm.Coupling(SZ, WARM)], UP, TS).baths[0]
    slope = jax.jit(jax.jacfwd(lambda x: value(nm.project(env(x), bath))))(x)
    assert distance(slope, central_difference(lambda x: value(env(x)), x, 0.02)) < 2e-5
    assert abs(jax.jit(lambda H: value(WARM, H))(H) - value(WARM)) < 1e-5


def test_runs_with_an_environment_continue():
    couplings = [nm.Coupling(SZ + SY, DRUDE)]
    final = nm.solve(H, couplings, UP, TS / 4, store_final=True).final
    whole, later = (nm.solve(H, couplings, start, TS + 2) for start in (UP, final))
    assert distance(later.states, whole.states) < 1e-5
    steady = nm.steady_state(H, couplings)
    assert distance(nm.solve(H, couplings, steady, TS).states, steady.state) < 1e-6
    with pytest.warns(nm.AccuracyWarning, match="keeps the fit"):
        nm.solve(H, [nm.Coupling(SZ + SY, WARM)], final, TS + 2)


def test_a_table_of_the_correlation_function_that_has_not_decayed():
    t = np.linspace(0, 20, 801)
    table = nm.TabulatedCorrelation(t, 1e-3 / (1 + 0.3j * t) ** 2)
    expected = (1 + (0.3 * 20) ** 2) ** (-2e-3 / 0.09) / 2
    assert abs(dephased(table, 20.0).states[0, 0, 1] - expected) < 1e-5


def test_the_cumulants_late_currents_are_those_of_global_gkls():
    H = (np.kron(SZ + SX, ONE) + np.kron(ONE, SZ)) / 2 + 0.5 * np.kron(SX, SX)
    hot, cold = (nm.ExponentSum([0.03, c], [1 + 1j, 1 - 1j]) for c in (0.02, 0.002))
    couplings = [nm.Coupling(np.kron(SX, ONE), hot), nm.Coupling(np.kron(ONE, SX), cold)]
    late = nm.solve(H, couplings, np.eye(4)[0], [1e7], nm.Cumulant(), currents=True).heat_currents
    steady = nm.steady_state(H, couplings, nm.GlobalGKLS()).heat_currents
    assert abs(steady[0]) > 1e-3 and distance(late[0], steady) < 1e-5 * abs(steady[0])


def test_the_cumulants_driven_heat_follows_the_hierarchy():
    H = [SZ / 2, [SX, lambda t: 0.4 * jnp.cos(t)]]
    couplings = [nm.Coupling(SX, nm.ExponentSum([0.02], [1 + 1j]))]
    exact = nm.solve(H, couplings, UP, [200.0], nm.HEOM(3)).heat
    with warnings.catch_warnings():
        # The screen's estimate for the states is just over its limit here.
        warnings.filterwarnings("ignore", "The equation of Cumulant")
        ours = nm.solve(H, couplings, UP, [200.0], nm.Cumulant()).heat
    assert exact[0, 0] < -2 and abs(ours / exact - 1) < 0.05
