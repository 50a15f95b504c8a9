"""The quadrature baseline against the definitions of the rates."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import nmjax as nm

BATH = nm.ExponentSum([0.3 - 0.1j, 0.2j], [0.5 + 2j, 3.0])
C, NU = np.asarray(BATH.c), np.asarray(BATH.nu)


def G(w, t):
    return (C * -np.expm1(-(NU - 1j * w) * t) / (NU - 1j * w)).sum()


def rate(w, w2, t):
    return np.exp(1j * (w - w2) * t) * (G(w2, t) + np.conj(G(w, t)))


def shift(w, w2, t):
    return np.exp(1j * (w - w2) * t) * (G(w2, t) - np.conj(G(w, t))) / 2j


@pytest.mark.parametrize(("w", "w2"), [(1.0, -0.7), (1.0, 1.0), (1.0, 1.0 + 1e-9), (0.0, 0.02)])
@pytest.mark.parametrize("t", [1e-8, 4.0])
def test_definitions(w, w2, t):
    q = nm.quadrature
    np.testing.assert_allclose(q.G(BATH, w, t), G(w, t), rtol=1e-10)
    for f, redfield, cumulant in (
        (rate, q.redfield_rate, q.cumulant_rate),
        (shift, q.redfield_shift, q.cumulant_shift),
    ):
        np.testing.assert_allclose(redfield(BATH, w, w2, t), f(w, w2, t), rtol=1e-10)
        integral = quad(lambda s, f=f: f(w, w2, s), 0, t, complex_func=True, epsabs=1e-13 * t**2)[0]
        np.testing.assert_allclose(cumulant(BATH, w, w2, t), integral, rtol=1e-9)


def test_arguments_broadcast():
    w, t = np.array([[-1.0], [2.0]]), np.array([0.0, 3.0, 1.0])
    expected = np.vectorize(rate)(w, 0.5, t)
    np.testing.assert_allclose(nm.quadrature.redfield_rate(BATH, w, 0.5, t), expected, atol=1e-12)


def test_pure_dephasing_of_an_ohmic_bath():
    t = np.array([0.1, 10.0, 1e5])
    gamma = nm.quadrature.cumulant_rate(nm.Ohmic(0, 0.3, 2.0, 1.0), 0.0, 0.0, t)
    np.testing.assert_allclose(gamma, 0.3 / np.pi * np.log1p(4 * t**2), rtol=1e-9)


def test_long_time_limit_of_a_divergent_correlation():
    env, w = nm.DrudeLorentz(0.5, 0.1, 2.0), np.array([-1.0, 0.0, 30.0])
    np.testing.assert_allclose(nm.quadrature.G(env, w, 50.0), env.half_fourier(w), atol=1e-10)


def test_bad_input():
    with pytest.raises(ValueError, match="`t` must be finite and >= 0"):
        nm.quadrature.G(BATH, 1.0, -1.0)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(nm.quadrature.G)(BATH, 1.0, 1.0)
    with pytest.raises(TypeError, match="emission"):
        nm.quadrature.G(nm.LorentzianLead(0.1, 0, 0.1, 1), 1.0, 1.0)
