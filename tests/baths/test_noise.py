"""Noise by name, against its formula, closed forms of Ramsey decay, quadrature and ensembles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import k0

import nmjax as nm

pytestmark = pytest.mark.filterwarnings("error")

SX, SZ = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
LOWER = np.array([[0, 0], [1, 0]])
PLUS = np.full((2, 2), 0.5)
TS = np.array([0.5, 2.0, 5.0])
LOW, HIGH = 2e-6 * np.pi, 200 * np.pi


def formula(w, amplitude, low, high, exponent):
    return amplitude * (w**2 + low**2) ** (-exponent / 2) / (1 + (w / high) ** 2)


def ramsey(noise, method=None, unit=1.0):
    result = nm.solve(unit * SZ, [nm.Coupling(SZ / 2, noise)], PLUS, TS / unit, method)
    return 2 * abs(result.states[..., 0, 1])


def ramsey_by_quadrature(spectrum, t):
    """exp(−χ), with χ = ∫₀^∞ S (1 − cos ωt) dω/πω²."""

    def slow(log):
        w = np.exp(log)
        return 2 * spectrum(w) * np.sin(w * t / 2) ** 2 / w

    def envelope(w):
        return spectrum(w) / w**2

    chi = quad(slow, -40, np.log(20), limit=200)[0] + quad(envelope, 20, np.inf)[0]
    return np.exp(-(chi - quad(envelope, 20, np.inf, weight="cos", wvar=t)[0]) / np.pi)


@pytest.mark.parametrize("seed", range(30))
def test_the_spectrum_meets_its_tolerance(seed):
    rng = np.random.default_rng(seed)
    tol, high, ratio = 10 ** rng.uniform([-10, -20, -14], [-1, 20, -0.31])
    exponent = np.r_[0, 1e-5, rng.uniform(0, 2, 10), 1, 2 - 1e-5, 2]
    noise = nm.OneOverF(3.0, ratio * high, high, exponent, tol=tol)
    w = high * np.r_[0, np.geomspace(ratio / 100, 1, 500), np.geomspace(1, 1e4, 50)]
    exact = formula(w, 3.0, ratio * high, high, exponent[:, None])
    c, nu = np.asarray(noise.c), np.asarray(noise.nu)[:, None]
    error = abs(2 * c @ (nu / (nu**2 + w**2)) - exact)
    assert (error[:, :501] < tol * exact[:, :501]).all()
    assert (error[:, 501:] < max(tol, 1e-4) * exact[:, 500:501]).all()


def test_eight_decades_take_few_terms():
    assert nm.OneOverF(1.0, LOW, HIGH).terms == 22
    assert nm.OneOverF(1.0, LOW, HIGH, tol=1e-2).terms == 17


def test_the_correlation_of_pure_one_over_f_noise_is_a_bessel_function():
    t = np.geomspace(1, 1 / LOW, 12)
    found = nm.OneOverF(np.pi, LOW, HIGH, tol=1e-7).correlation(t)
    np.testing.assert_allclose(found, k0(LOW * t), rtol=1e-6)


@pytest.mark.parametrize("method", [nm.Redfield(), nm.Cumulant()], ids=lambda x: x.name)
def test_ramsey_decay_matches_quadrature(method):
    exponents = np.array([0.0, 0.5, 0.9, 1.0, 1.5, 2.0])
    amplitudes = 0.03 * LOW ** np.maximum(exponents - 1, 0)
    noise = nm.OneOverF(amplitudes, LOW, HIGH, exponents, tol=1e-5)
    found = ramsey(noise + nm.LorentzianPeaks(0.2, 1.0, 6.0), method)
    for row, amplitude, exponent in zip(found, amplitudes, exponents, strict=True):

        def spectrum(w, amplitude=amplitude, exponent=exponent):
            peaks = 0.2 / (1 + (w - 6) ** 2) + 0.2 / (1 + (w + 6) ** 2)
            return formula(w, amplitude, LOW, HIGH, exponent) + peaks

        np.testing.assert_allclose(row, [ramsey_by_quadrature(spectrum, t) for t in TS], atol=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e9, 1e-20])
def test_ramsey_decay_has_its_logarithm_in_any_unit(unit):
    found = ramsey(nm.OneOverF(0.03 * unit**2, LOW * unit, HIGH * unit), nm.Cumulant(), unit)
    chi = 0.03 * TS**2 / (2 * np.pi) * (np.log(2 / (LOW * TS)) + 1.5 - np.euler_gamma)
    np.testing.assert_allclose(-np.log(found), chi, rtol=1e-3)


@pytest.mark.parametrize(
    "method",
    [nm.Redfield(), nm.Cumulant(), nm.HEOM(16), pytest.param(nm.TCL(4), marks=pytest.mark.long)],
    ids=lambda x: x.name,
)
def test_quasi_static_noise_dephases_as_a_gaussian(method):
    found = ramsey(nm.QuasiStatic(0.3), method)
    np.testing.assert_allclose(found, np.exp(-((0.3 * TS) ** 2) / 2), atol=2e-6)


def test_quasi_static_noise_is_an_ensemble_of_detunings_and_does_no_work():
    couplings = [nm.Coupling(SZ / 2, nm.QuasiStatic(0.3))]
    result = nm.solve(0.4 * SX, couplings, PLUS, TS, nm.HEOM(16), currents=True)
    shifts, weights = np.polynomial.hermite_e.hermegauss(30)
    U = expm(-1j * TS[:, None, None, None] * (0.4 * SX + 0.15 * shifts[:, None, None] * SZ))
    expected = np.einsum("k,tkij->tij", weights / weights.sum(), U @ PLUS @ U.conj().mT)
    np.testing.assert_allclose(result.states, expected, atol=2e-6)
    assert abs(result.heat_currents).max() > 1e-3 > 1e3 * abs(result.bath_heat_currents).max()
    assert nm.QuasiStatic(0.3).reorganisation_energy == 0


@pytest.mark.long
@pytest.mark.parametrize("method", [nm.TCL(4), nm.HEOM(tol=1e-4)], ids=lambda x: x.name)
def test_the_higher_orders_take_one_over_f_noise(method):
    found = ramsey(nm.OneOverF(0.02, 1e-2, 10.0), method)
    expected = [ramsey_by_quadrature(lambda w: formula(w, 0.02, 1e-2, 10.0, 1), t) for t in TS]
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_a_markov_method_takes_the_spectrum_at_a_transition_but_doubts_it_at_zero():
    noise = nm.OneOverF(1e-2, LOW, HIGH)
    decay = nm.solve(SZ, [nm.Coupling(SX, noise)], [1, 0], 10 * TS, nm.GlobalGKLS())
    np.testing.assert_allclose(decay.expect(SZ), np.exp(-1e-2 * 10 * TS), atol=1e-3)
    with pytest.warns(nm.AccuracyWarning, match="Markov approximation fails"):
        ramsey(noise, nm.GlobalGKLS())
    with pytest.raises(ValueError, match="no Markov limit"):
        ramsey(noise + nm.QuasiStatic(0.1), nm.GlobalGKLS())


@pytest.mark.parametrize("amplitude", [1e-3, 1e-6, 1e-9])
def test_a_steady_state_that_rests_on_slow_noise_is_doubted_or_refused(amplitude):
    def steady(noise):
        couplings = [nm.Coupling(SZ / 2, noise), nm.Lindblad(LOWER / 2)]
        return nm.steady_state(0.1 * SX + 0.05 * SZ, couplings, nm.GlobalGKLS())

    with pytest.warns(nm.AccuracyWarning, match="memory too long"):
        steady(nm.OneOverF(amplitude, 1e-9, 10.0))
    with pytest.raises(ValueError, match="no steady state"):
        steady(nm.QuasiStatic(amplitude))


@pytest.mark.parametrize("exponent", [0.0, 0.9, 2.0])
def test_every_parameter_has_the_derivative_of_the_formula(exponent):
    w = np.geomspace(1e-4, 10, 9)
    x = np.array([0.3, 1e-3, 20.0, exponent])
    exact = jax.jacfwd(lambda x: jnp.log(formula(w, *x)))(x) * np.array([*x[:3], 1])
    for found in _log_slopes(x, w):
        np.testing.assert_allclose(found * np.array([*x[:3], 1]), exact, atol=1e-4)


@jax.jit
def _log_slopes(x, w):
    def log_spectrum(x):
        return jnp.log(nm.OneOverF(*x, tol=1e-8, decades=5).power_spectrum(w))

    return jax.jacfwd(log_spectrum)(x), jax.jacrev(log_spectrum)(x)


@pytest.mark.long
def test_a_solve_differentiates_and_maps_over_the_noise():
    def coherence(x):
        noise = nm.OneOverF(x[0], LOW, HIGH, x[1]) + nm.LorentzianPeaks(*x[2:5])
        return ramsey(noise + nm.QuasiStatic(x[5]))[-1]

    x = np.array([0.03, 0.9, 0.2, 1.0, 6.0, 0.1])
    both = jax.jit(jax.vmap(jax.value_and_grad(coherence)))
    values, slopes = both(x * (1 + 1e-4 * np.r_[np.zeros((1, 6)), np.eye(6), -np.eye(6)]))
    np.testing.assert_allclose(slopes[0], (values[1:7] - values[7:]) / (2e-4 * x), rtol=1e-4)


def test_the_exponents_stay_concrete_under_a_trace():
    def spectrum(amplitude, exponent):
        noise = sum([nm.OneOverF(amplitude, LOW, HIGH, exponent), nm.QuasiStatic(amplitude)])
        assert noise.pattern is not None  # Or a hierarchy would take two indices for each.
        return noise.power_spectrum(2.0)

    check_grads(jax.jit(spectrum), (0.3, 1.2), order=1)


def test_a_sweep_takes_a_list_of_noises():
    noises = [nm.OneOverF(x, LOW, HIGH) for x in (0.1, 0.2)]
    found = nm.sweep(lambda noise: noise.power_spectrum(1.0), {"noise": noises}, progress=False)
    np.testing.assert_allclose(found.values, [0.1, 0.2], rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: nm.OneOverF(-1, 1, 10), ValueError, "`amplitude` must be finite and >= 0"),
        (lambda: nm.OneOverF(1, 0, 10), ValueError, "`low` must be finite and > 0"),
        (lambda: nm.OneOverF(1, 1, np.inf), ValueError, "`high` must be finite"),
        (lambda: nm.OneOverF(1, 10, 1), ValueError, "at least 2 times `low`"),
        (lambda: nm.OneOverF(1, 1, 10, 2.1), ValueError, "`exponent` must be from 0 to 2"),
        (lambda: nm.OneOverF(1, 1, 10, tol=0), ValueError, "`tol`"),
        (lambda: nm.OneOverF(1, 1, 1e9, decades=3), ValueError, "more than `decades` apart"),
        (lambda: nm.OneOverF([1, 2], 1, 10, [0, 1, 2]), ValueError, "must broadcast"),
        (lambda: jax.jit(nm.OneOverF)(1.0, 1.0, 10.0), TypeError, "Pass `decades`"),
        (lambda: nm.QuasiStatic(np.nan), ValueError, "`sigma` must be finite"),
        (lambda: nm.LorentzianPeaks(1, 0, 1), ValueError, "`width`"),
        (lambda: nm.QuasiStatic(1) + nm.Ohmic(1, 1, 1), TypeError, "a coupling of its own"),
        (lambda: nm.Ohmic(1, 1, 1) + nm.QuasiStatic(1), TypeError, "a coupling of its own"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
