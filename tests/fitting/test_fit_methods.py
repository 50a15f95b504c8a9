"""Every named method."""

import jax
import numpy as np
import pytest
import qutip

import nmjax as nm
from nmjax.fitting.algorithms.series import _SPLIT
from nmjax.fitting.driver import METHODS

ENV = nm.Underdamped(T=0.5, lam=0.5, gamma=1.0, w0=1.0)
TIMES = np.linspace(0, 30, 1201)
EXACT = np.asarray(ENV.correlation(TIMES))


def values(bath, t):
    return np.exp(-np.outer(t, bath.nu)) @ np.asarray(bath.c)


@pytest.mark.parametrize("method", METHODS)
def test_takes_a_tolerance_or_a_number_of_terms(method):
    bath = nm.fit(ENV, t_max=30, tol=1e-4, method=method)
    assert abs(values(bath, TIMES) - EXACT).max() <= 1e-4 * abs(EXACT[0])
    short = nm.fit(ENV, t_max=30, terms=4, method=method)
    assert short.terms == 4 and abs(values(short, TIMES) - EXACT).max() < 1e-2 * abs(EXACT[0])


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"matsubara", "pade", "nlsq-density"}))
def test_recovers_a_sum_of_exponentials(method):
    c, nu = np.array([1.0, 0.3 - 0.2j, 0.1 + 0.2j]), np.array([0.3 + 2j, 0.8 - 1j, 2.5])
    bath = nm.fit(nm.ExponentSum(c, nu), t_max=20, tol=1e-7, method=method)
    np.testing.assert_allclose([bath.c, bath.nu], [c, nu], atol=1e-5)


def test_esprit_truncates_noise_away():
    t = np.linspace(0, 10, 800)
    noisy = np.exp(-(0.5 + 3j) * t) + 1e-2 * np.random.default_rng(0).normal(size=t.size)
    bath = nm.fit(nm.TabulatedCorrelation(t, noisy), terms=1, method="esprit")
    np.testing.assert_allclose(bath.nu, [0.5 + 3j], atol=5e-3)


def test_series_are_qutips():
    t, drude = TIMES[:50], qutip.DrudeLorentzEnvironment(1.0, 0.1, 2.0)
    for env, theirs, method, terms in [
        (nm.DrudeLorentz(1.0, 0.1, 2.0), drude, "matsubara", 4),
        (nm.DrudeLorentz(1.0, 0.1, 2.0), drude, "pade", 4),
        (ENV, qutip.UnderDampedEnvironment(0.5, 0.5, 1.0, 1.0), "matsubara", 5),
    ]:
        expected = theirs.approximate(method, Nk=3).correlation_function(t)
        ours = values(nm.fit(env, method=method, terms=terms), t)
        np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("method", ["matsubara", "pade"])
@pytest.mark.parametrize(
    "env",
    [
        nm.DrudeLorentz(1.0, 0.1, 2 * np.pi),
        nm.DrudeLorentz(1.0, 0.1, 4 * np.pi * (1 + 1e-9)),
        nm.Underdamped(1.0, 1.0, 4.0, 2.0),
        nm.Underdamped(1.0, 1.0, 2 * np.pi + 1, np.sqrt(2 * np.pi)),
        nm.Underdamped(1.0, 1.0, 4 * np.pi, 2 * np.pi),
        nm.LorentzianLead(1.0, 0.5, 1.0, np.pi).emission,
        nm.LorentzianLead(1.0, 0.5, 1.0, 2.0, -1.0).absorption,
    ],
    ids=["drude", "nearly", "critical", "overdamped", "triple", "lead", "off-centre lead"],
)
def test_series_where_poles_meet(env, method):
    t = np.array([0.1, 0.4, 1.5])
    exact = np.asarray(env.correlation(t))
    ours = values(nm.fit(env, method=method, terms=40), t)
    np.testing.assert_allclose(ours, exact, atol=_SPLIT**2 * abs(exact[0]))


@pytest.mark.parametrize("method", ["matsubara", "pade"])
def test_series_gradients_also_where_poles_meet(method):
    def loss(x, series=True):
        env = nm.Underdamped(*x)
        C = (nm.fit(env, method=method, terms=20) if series else env).correlation(0.4)
        return C.real + 2 * C.imag

    gradient = jax.jit(jax.grad(loss))
    for x in ([1, 1, 1, 2], [1, 1, 4, 2], [1, 1, 2 * np.pi + 1, np.sqrt(2 * np.pi)]):
        x, steps = np.array(x, float), 1e-5 * np.eye(4)
        differences = [(loss(x + h, False) - loss(x - h, False)) / 2e-5 for h in steps]
        np.testing.assert_allclose(gradient(x), differences, rtol=1e-5)


@pytest.mark.parametrize("method", ["nlsq-correlation", "nlsq-spectrum"])
def test_guesses_and_bounds(method):
    exact = nm.ExponentSum([1.0, 0.5], [0.5 + 2j, 3.0])
    guess = nm.ExponentSum([0.8, 0.8], [0.4 + 1.7j, 2.0])
    free = nm.fit(exact, t_max=20, method=method, guess=guess)
    np.testing.assert_allclose(free.nu, exact.nu, atol=1e-6)
    bounds = {"nu_real": (0.1, [1.0, 2.5]), "c_real": (0, 0.9)}
    held = nm.fit(exact, t_max=20, method=method, guess=guess, bounds=bounds, terms=2)
    assert np.real(held.nu).max() <= 2.5 and np.real(held.c).max() == pytest.approx(0.9, abs=1e-3)


def test_modes_of_a_spectral_density():
    env = nm.Underdamped(2.0, 0.5, 0.2, 1.0) + nm.Underdamped(2.0, 1.0, 0.5, 3.0)
    guess = nm.Underdamped(2.0, 0.4, 0.3, 1.1) + nm.Underdamped(2.0, 0.8, 0.4, 2.7)
    options = {"t_max": 30, "method": "nlsq-density", "terms": 6}
    for start in (None, guess):
        rates = np.real(nm.fit(env, guess=start, **options).nu)
        np.testing.assert_allclose(rates[:4], [0.1, 0.1, 0.25, 0.25], rtol=1e-5)
    held = nm.fit(env, guess=guess, bounds={"gamma": (0.3, 1)}, **options)
    assert np.real(held.nu).min() == pytest.approx(0.15, rel=1e-3)


def test_a_method_that_falls_short_says_so():
    with pytest.raises(nm.FitError, match='method="auto"') as caught:
        nm.fit(nm.Underdamped(0.01, 0.5, 1.0, 1.0), t_max=30, method="matsubara")
    assert caught.value.error > 1e-6 and caught.value.bath.terms == 150


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (nm.Ohmic(1, 1, 1, 1), {"method": "pade"}, "DrudeLorentz"),
        (nm.DrudeLorentz(0, 1, 1), {"method": "matsubara"}, "`T` > 0"),
        (nm.DrudeLorentz(1, 1, 6 * np.pi), {"method": "matsubara", "terms": 2}, "Raise `terms`"),
        (ENV, {"method": "pade", "terms": 1}, "at least 2"),
        (nm.Ohmic(0, 1, 1, 1), {"method": "nlsq-density"}, "T > 0"),
        (ENV, {"method": "nlsq-density", "guess": 1.0}, "Underdamped"),
        (ENV, {"method": "nlsq-spectrum", "guess": [1.0]}, "ExponentSum"),
        (ENV, {"method": "nlsq-spectrum", "guess": nm.ExponentSum(1, 1), "terms": 2}, "has 1"),
        (ENV, {"method": "nlsq-spectrum", "bounds": {"nu": (0, 1)}}, "nu_real"),
        (ENV, {"method": "nlsq-spectrum", "bounds": {"nu_real": (2, 1)}}, "low < high"),
    ],
)
def test_bad_input(env, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.fit(env, t_max=10, **options)
