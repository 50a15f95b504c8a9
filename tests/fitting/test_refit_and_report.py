"""Refinement, and the honesty of the report."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import nmjax as nm

ENV, BOHR = nm.Ohmic(0.5, 0.1, 1.0, 1.0), [-1.0, 1.0]
BEST = nm.fit(ENV, t_max=20, terms=4)


def report(bath):
    return nm.fit_report(bath, ENV, t_max=20, frequencies=BOHR)


def test_refit_finds_the_best_fit_from_a_rough_guess():
    rough = nm.ExponentSum([0.01] * 4, [0.3, 1, 2 + 1j, 3 + 3j])
    refined = nm.refit(rough, ENV, t_max=20)
    assert report(refined).correlation_error < 1.2 * report(BEST).correlation_error


@pytest.mark.parametrize("steps", [1, 200])
def test_refit_is_never_worse(steps):
    rng = np.random.default_rng(steps)
    wild = nm.ExponentSum(rng.normal(size=4), 10 ** rng.uniform(-6, 6, 4))
    for bath in (BEST, wild, nm.ExponentSum(np.zeros(4), np.ones(4))):
        refined = nm.refit(bath, ENV, t_max=20, steps=steps)
        assert report(refined).correlation_error <= report(bath).correlation_error


def test_refit_weighs_bohr_frequencies_and_negative_rates():
    before = report(BEST)
    options = {"frequencies": BOHR, "spectrum_weight": 100, "positivity_weight": 300}
    after = report(nm.refit(BEST, ENV, t_max=20, **options))
    assert after.rate_errors.max() < before.rate_errors.max() / 10
    assert before.most_negative_spectrum / 10 < after.most_negative_spectrum <= 0
    assert after.correlation_error < 2 * before.correlation_error


def test_report_of_a_known_error():
    exact = nm.ExponentSum([1.0], [1.0 + 2j])
    bath = exact + nm.ExponentSum([-0.01], [0.5 - 30j])
    result = nm.fit_report(bath, exact, t_max=10, frequencies=[2.0])
    assert result.correlation_error == pytest.approx(0.01)
    assert result.cancellation == pytest.approx(1.01)
    assert result.spectrum_error == pytest.approx(0.04 / 2, rel=1e-3)
    assert result.most_negative_at == pytest.approx(-30, abs=0.1)
    assert result.most_negative_spectrum == pytest.approx(-0.04 + 2 / (1 + 32**2), rel=1e-3)
    assert result.redfield_bound == pytest.approx(0.02 * (1 - np.exp(-5)), rel=1e-3)
    assert result.redfield_estimate == result.tcl_estimate(2) == pytest.approx(0.04 * np.pi)
    assert result.cumulant_estimate == pytest.approx(0.4 * np.pi)
    expected = 2 * np.pi * (0.04 * np.pi * 10**2 / 2 + 0.01 * 10**3 / 6)
    assert result.tcl_estimate(4) == pytest.approx(expected, rel=0.02)


def test_detailed_balance():
    down, up = np.asarray(BEST.power_spectrum(np.array([1.0, -1.0])))
    np.testing.assert_allclose(report(BEST).detailed_balance, abs(up / down - np.exp(-2)))


@pytest.mark.parametrize("env", [ENV, nm.DrudeLorentz(0.5, 0.1, 1.0), nm.Ohmic(1, 0.1, 1, 0.5)])
def test_the_bounds_hold_and_are_not_idle(env):
    bath, w, t = nm.fit(env, t_max=20, tol=1e-3), np.linspace(-8, 8, 33)[:, None], [0.5, 5, 20]
    result, q = nm.fit_report(bath, env, t_max=20), nm.quadrature
    error = abs(np.subtract(q.G(bath, w, t), q.G(env, w, t))).max()
    assert error <= result.redfield_bound < 30 * error
    error = abs(np.subtract(q.cumulant_rate(bath, w, w, t), q.cumulant_rate(env, w, w, t))).max()
    assert error <= result.cumulant_bound < 30 * error


def test_report_prints_and_plots():
    result = report(BEST)
    for text in (str(result), result._repr_html_()):
        assert f"{result.correlation_error:.2e}" in text and "detailed balance" in text
    assert str(result).isascii() and max(map(len, str(result).splitlines())) < 80
    axes = result.plot(Figure().subplots(2, 2))
    assert axes[1, 0].lines[0].get_ydata().max() == result.correlations.error.max()


def test_bad_input():
    with pytest.raises(TypeError, match="fit comes first"):
        nm.fit_report(ENV, BEST, t_max=20)
    with pytest.raises(ValueError, match=r"bath.c\[k\]"):
        nm.fit_report(nm.ExponentSum([[1.0], [2.0]], [1.0]), ENV, t_max=20)
    with pytest.raises(TypeError, match="emission"):
        nm.fit_report(BEST, nm.LorentzianLead(1, 0, 1, 1), t_max=20)
    with pytest.raises(ValueError, match="`frequencies`"):
        nm.refit(BEST, ENV, t_max=20, frequencies=[np.nan])
    with pytest.raises(ValueError, match="`positivity_weight`"):
        nm.refit(BEST, ENV, t_max=20, positivity_weight=-1)
    with pytest.raises(ValueError, match="even"):
        report(BEST).tcl_estimate(3)
