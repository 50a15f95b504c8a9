"""The closed-form rates against direct quadrature of their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference, random_bath

import nmjax as nm

NODES, WEIGHTS = np.polynomial.legendre.leggauss(120)
FUNCTIONS = ["redfield_rate", "redfield_shift", "cumulant_rate", "cumulant_shift"]


def integral(function, t):
    t = np.asarray(t)[..., None]
    return (function(t * (NODES + 1) / 2) * WEIGHTS * t / 2).sum(axis=-1)


def by_quadrature(bath, w, w2, t):
    c, nu = np.asarray(bath.c), np.asarray(bath.nu)

    def G(w, t):
        return integral(lambda s: np.exp(1j * w * s) * (np.exp(-nu * s[..., None]) @ c), t)

    def rate(t):
        return np.exp(1j * (w - w2) * t) * (G(w2, t) + G(w, t).conj())

    def shift(t):
        return np.exp(1j * (w - w2) * t) * (G(w2, t) - G(w, t).conj()) / 2j

    return G(w, t), rate(t), shift(t), integral(rate, t), integral(shift, t)


@pytest.mark.parametrize("gap", [0, 1e-13, 1e-8, 1e-4, 0.03, 2.0])
@pytest.mark.parametrize("t", [1e-12, 1e-6, 0.02, 0.08, 1.0, 15.0])
def test_rates_equal_quadrature(gap, t):
    rng = np.random.default_rng(0)
    for slowdown in (1, 1e-9):
        bath, w = random_bath(rng, 3), rng.normal()
        bath = nm.ExponentSum(bath.c, slowdown * bath.nu.real + 1j * (w + slowdown * bath.nu.imag))
        ours = [nm.rates.G(bath, w, t)]
        ours += [getattr(nm.rates, name)(bath, w, w + gap, t) for name in FUNCTIONS]
        np.testing.assert_allclose(ours, by_quadrature(bath, w, w + gap, t), rtol=1e-11)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_at_equal_frequencies_and_short_times(name):
    def value(x):
        bath = nm.ExponentSum(x[3] * jnp.array([1 - 0.4j]), jnp.array([1j]) + x[4])
        result = getattr(nm.rates, name)(bath, x[0], x[1], x[2])
        return result.real + result.imag

    gradient, value = jax.jit(jax.grad(value)), jax.jit(value)
    for x in ([1.0, 1.0, 3.0, 1, 0.5], [1.0, -0.4, 0.01, 1, 0.5], [1.0, 1 + 1e-10, 9.0, 1, 0.5]):
        expected = central_difference(value, np.array(x))
        np.testing.assert_allclose(gradient(np.array(x)), expected, rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("module", [nm.rates, nm.quadrature])
def test_rates_and_shifts_together(module):
    arguments = random_bath(np.random.default_rng(0), 3), 0.7, -0.4, 2.0
    both = module.redfield_rate_and_shift(*arguments) + module.cumulant_rate_and_shift(*arguments)
    np.testing.assert_allclose(both, by_quadrature(*arguments)[1:], rtol=1e-9)


def test_shapes_and_bad_input():
    bath = nm.ExponentSum(np.ones((5, 2)), [1, 2])
    w, t = np.zeros((3, 1)), np.arange(4.0)
    assert nm.rates.G(bath, w, t).shape == (5, 3, 4)
    assert all(getattr(nm.rates, name)(bath, w, 1, t).shape == (5, 3, 4) for name in FUNCTIONS)
    with pytest.raises(ValueError, match="`t` must be finite and not negative"):
        nm.rates.G(bath, 1.0, -1.0)
    with pytest.raises(ValueError, match="`w2`"):
        nm.rates.cumulant_rate(bath, 1.0, np.nan, 1.0)
    with pytest.raises(TypeError, match="nm.quadrature"):
        nm.rates.G(nm.Ohmic(1, 0.1, 1, 1), 1.0, 1.0)
