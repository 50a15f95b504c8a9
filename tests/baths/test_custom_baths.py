"""Baths from functions and from samples."""

import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm

W, TIMES = np.array([-1.3, 0.0, 0.5, 2.0]), np.array([0.01, 1.0, 30.0])


def assert_same_bath(actual, expected, atol):
    np.testing.assert_allclose(actual.correlation(TIMES), expected.correlation(TIMES), atol=atol)
    for part in (np.real, np.imag):
        ours, theirs = part(actual.half_fourier(W)), part(expected.half_fourier(W))
        np.testing.assert_allclose(ours, theirs, atol=atol)
    np.testing.assert_allclose(actual.spectral_density(W), expected.spectral_density(W), atol=atol)


@pytest.mark.parametrize(
    ("J", "expected"),
    [
        (lambda w: 0.1 * w * math.exp(-w / 2), nm.Ohmic(0.5, 0.1, 2.0, 1.0)),
        (lambda w: 0.1 * w * jnp.exp(-w / 2), nm.Ohmic(0.0, 0.1, 2.0, 1.0)),
        (lambda w: 0.1 * w**0.2 * np.exp(-w), nm.Ohmic(0.5, 0.1, 1.0, 0.2)),
        (lambda w: 0.1 * w**3 * np.exp(-w), nm.Ohmic(5.0, 0.1, 1.0, 3.0)),
        (lambda w: 0.4 * w / (4 + w**2), nm.DrudeLorentz(0.5, 0.1, 2.0)),
        (lambda w: 1e-3 * w / ((9 - w**2) ** 2 + 1e-6 * w**2), nm.Underdamped(0.5, 1, 1e-3, 3)),
    ],
    ids=["scalar", "jax", "sub-ohmic", "cubic", "drude", "narrow"],
)
def test_function_equals_the_closed_form(J, expected):
    assert_same_bath(nm.SpectralDensity(J, expected.T), expected, atol=1e-10)


def test_hard_cutoffs_and_narrow_peaks():
    t = 7.0
    expected = (np.exp(-2j * t) * (1 + 2j * t) - 1) / t**2
    for env in (
        nm.SpectralDensity(lambda w: w if w < 2 else 0.0, 0, includes_pi=False),
        nm.SpectralDensity(lambda w: w, 0, includes_pi=False, w_max=2),
    ):
        np.testing.assert_allclose(env.correlation(t), expected, atol=1e-11)

    def J(w, width):
        return np.pi * (w * np.exp(-w) + np.exp(-(((w - 3) / width) ** 2)) / width)

    for width, hints in ((3e-3, ()), (1e-6, [3.0])):
        env = nm.SpectralDensity(lambda w, width=width: J(w, width), 0, breakpoints=hints)
        np.testing.assert_allclose(env.correlation(0.0), 1 + np.sqrt(np.pi), rtol=1e-8)


def test_a_cavity_line_that_reaches_zero_frequency_is_allowed_at_zero_temperature():
    env = nm.SpectralDensity(lambda w: 1 / (1 + (w - 5) ** 2), T=0)
    np.testing.assert_allclose(env.correlation(0.0), 0.5 + np.arctan(5) / np.pi, rtol=1e-10)
    assert env.reorganisation_energy == np.inf


def test_gradients_reach_what_a_function_closes_over():
    def rate(wc, **options):
        env = nm.SpectralDensity(lambda w: 0.1 * w * jnp.exp(-w / wc), 0.5, **options)
        return env.power_spectrum(1.0) + env.reorganisation_energy

    expected = 0.2 / (1 - np.exp(-2)) * np.exp(-1 / 2) / 4 + 0.1 / np.pi
    np.testing.assert_allclose(jax.grad(rate)(2.0), expected, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(jax.grad(rate))(2.0), expected, rtol=1e-9)


def test_a_traced_function_may_have_a_few_sharp_peaks_and_needs_its_mesh_for_many():
    def build(w0, peaks, **options):
        def J(w):
            modes = w0 * np.arange(1, peaks + 1)
            w = w[..., None]
            return (1e-3 * w / ((modes**2 - w**2) ** 2 + 1e-6 * w**2)).sum(-1)

        return nm.SpectralDensity(J, 0.5, **options)

    def check(env, w0, peaks):
        exact = (0.5 / (w0 * np.arange(1, peaks + 1)) ** 2).sum()
        np.testing.assert_allclose(env.reorganisation_energy, exact, rtol=1e-8)

    check(jax.jit(lambda w0: build(w0, 3))(3.0), 3.0, 3)
    with pytest.raises(Exception, match="breakpoints"):
        jax.block_until_ready(jax.jit(lambda w0: build(w0, 20))(3.0))
    edges = build(3.0, 20).edges
    check(jax.jit(lambda w0: build(w0, 20, breakpoints=edges))(3.0001), 3.0001, 20)


def test_fmo_equals_the_reference():
    data = json.loads((Path(__file__).parents[1] / "data/damped_jaynes_cummings.json").read_text())
    expected = np.array(data["correlation"]["re"]) + 1j * np.array(data["correlation"]["im"])
    env = nm.fmo_environment(T=0, unit=100, scale=1 / 150)
    np.testing.assert_allclose(env.correlation(data["times"]), expected, atol=1e-12)


def test_uneven_unsorted_repeated_table():
    rng = np.random.default_rng(0)
    w = rng.permutation(np.r_[np.geomspace(1e-3, 1, 300), rng.uniform(1, 30, 3000), 1.0])
    env = nm.Tabulated(w, w * np.exp(-w) / np.pi, T=0.5, includes_pi=False)
    assert_same_bath(env, nm.Ohmic(0.5, 1.0, 1.0, 1.0), atol=1e-6)


def test_table_converges_at_fourth_order():
    x, errors = np.linspace(0, 10, 5000), []
    for rows in (201, 401):
        w = np.linspace(0, 40, rows)
        table = nm.Tabulated(w, w * np.exp(-w), T=0)
        errors.append(abs(np.subtract(table.spectral_density(x), x * np.exp(-x))).max())
    assert errors[0] / errors[1] > 12


def test_many_times_at_once_equal_each_alone():
    w = np.linspace(0.5, 4, 2000)
    env, t = nm.Tabulated(w, 2 + np.sin(9 * w), T=0.3), np.linspace(-50, 3000, 400)
    alone = [env.correlation(time) for time in t[::40]]
    np.testing.assert_allclose(np.asarray(env.correlation(t))[::40], alone, atol=1e-12, rtol=0)


def test_noisy_table_stays_within_bounds_and_a_band_stays_a_band():
    rng = np.random.default_rng(0)
    w = np.r_[rng.uniform(5, 6, 50), 5.5, 5.5 + 1e-9]
    env = nm.Tabulated(w, np.maximum(rng.uniform(-0.5, 1, w.size), 0), T=1)
    J = np.asarray(env.spectral_density(np.linspace(4.9, 6.1, 5000)))
    assert J.min() > -1e-14 and J.max() < 1.6
    assert not np.any(env.spectral_density([1.0, 4.9, 6.1]))


def test_samples_of_spectrum_and_of_correlation():
    exact = nm.ExponentSum([1.0, 0.5], [1 + 2j, 2.0])
    t = np.linspace(0, 30, 3001)
    sampled = nm.TabulatedCorrelation(t, exact.correlation(t))
    assert_same_bath(sampled, exact, atol=1e-8)
    function = nm.CorrelationFunction(lambda t: np.exp(-(1 + 2j) * t) + np.exp(-2 * t) / 2, 30)
    assert_same_bath(function, exact, atol=1e-11)
    np.testing.assert_allclose(function.correlation(-1.0), exact.correlation(-1.0))

    w, ohmic = np.linspace(-15, 40, 5501), nm.Ohmic(0.5, 0.1, 1.0, 3.0)
    assert_same_bath(nm.TabulatedSpectrum(w, ohmic.power_spectrum(w)), ohmic, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nm.SpectralDensity([1.0, 2.0], 1), "Tabulated"),
        (lambda: nm.SpectralDensity(lambda w: w, 1), "cutoff"),
        (lambda: nm.SpectralDensity(lambda w: 0 * w, 1), "zero"),
        (lambda: nm.SpectralDensity(lambda w: np.sin(w) * np.exp(-w), 1), ">= 0, but J"),
        (lambda: nm.SpectralDensity(lambda w: w * np.sqrt(1 - w), 1), "w_max"),
        (lambda: nm.SpectralDensity(lambda w: np.exp(-w), 1), "does not vanish"),
        (lambda: nm.SpectralDensity(lambda w: 1j * w, 1), "real numbers"),
        (lambda: nm.Tabulated([1, 2, 3], [1, 2], 1), "one length"),
        (lambda: nm.Tabulated([1, 2, 3], [1, -2, 1], 1), r"J\[1\] = -2"),
        (lambda: nm.Tabulated([1, 2, 3], [1, np.nan, 1], 1), r"J\[1\] = nan"),
        (lambda: nm.Tabulated([-1, 2, 3], [1, 2, 1], 1), "`w` is negative"),
        (lambda: nm.Tabulated([1, 2, 2], [1, 2, 1], 1), "repeats"),
        (lambda: nm.Tabulated([0, 2, 3], [1, 2, 1], 1), "not zero at w = 0"),
        (lambda: nm.Tabulated(np.arange(200_001), np.arange(200_001), 1), "200,000"),
        (lambda: nm.TabulatedCorrelation([1, 2], [1, 1]), "must include 0"),
        (lambda: nm.CorrelationFunction(lambda t: 1 / t, 1), "must be finite"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
