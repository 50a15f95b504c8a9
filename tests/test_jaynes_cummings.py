import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax import jaynes_cummings as jc
from nmjax.examples.models import weak_fmo

pytestmark = pytest.mark.slow

C, NU, W0 = np.array([0.3 + 0.1j, 0.2 - 0.05j]), np.array([1.0 + 2.0j, 0.6 + 0.5j]), 1.2
BATH = nm.ExponentSum(C, NU)
TS = np.array([0.0, 0.4, 3.0, 1.5])


def joined(rate_and_shift):
    return (rate_and_shift[0] + 1j * rate_and_shift[1]) / 2


def triple_integral(bath, t):
    x, weights = np.polynomial.legendre.leggauss(24)
    x, weights = (x + 1) / 2, weights / 2
    t1 = t * x[:, None, None]
    t2 = t1 * x[:, None]
    t3 = t2 * x

    def f(s):
        return (np.array(bath.c) * np.exp((1j * W0 - np.array(bath.nu)) * s[..., None])).sum(-1)

    integrand = t * t1 * t2 * (f(t - t2) * f(t1 - t3) + f(t - t3) * f(t1 - t2))
    return np.einsum("ijk,i,j,k", integrand, weights, weights, weights)


@pytest.mark.parametrize("nu", [NU, NU[0] + np.array([0, 1e-10]), NU[[0, 0]]])
def test_closed_form_equals_the_triple_integral(nu):
    bath = nm.ExponentSum(C, nu)
    expected = [triple_integral(bath, t) for t in TS]
    np.testing.assert_allclose(joined(jc.fourth_order_term(bath, W0, TS)), expected, atol=1e-14)


def test_orders_two_and_four_equal_their_closed_forms():
    ts = np.array([0.0, 1e-3, 3.0, 1e4])
    z = NU - 1j * W0
    second = (C / z * -np.expm1(-z * ts[:, None])).sum(-1)
    fourth = second + joined(jc.fourth_order_term(BATH, W0, ts))
    np.testing.assert_allclose(joined(jc.rate_and_shift(BATH, W0, ts, order=2)), second, atol=1e-8)
    np.testing.assert_allclose(joined(jc.rate_and_shift(BATH, W0, ts, order=4)), fourth, atol=1e-8)


@pytest.mark.parametrize("order", [2, 4, 6])
def test_error_of_each_order_falls_with_the_right_power(order):
    errors = []
    for scale in (0.05, 0.025):
        bath = nm.ExponentSum(scale * C, NU)
        found = jc.amplitude(bath, W0, TS, order=order, rtol=1e-12, atol=1e-15)
        errors.append(abs(found - jc.amplitude(bath, W0, TS)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order / 2 + 1, abs=0.1)


def test_exact_rate_equals_the_lorentzian_formula_long_after_the_decay():
    strength, width, ts = 0.2, 1.0, np.array([0.0, 1.0, 10.0, 2000.0])
    bath = nm.ExponentSum(strength * width / 2, width + 1j * W0)
    d = np.sqrt(width**2 - 2 * strength * width)
    expected = 2 * strength * width * np.tanh(d * ts / 2) / (d + width * np.tanh(d * ts / 2))
    np.testing.assert_allclose(joined(jc.rate_and_shift(bath, W0, ts)), expected / 2, atol=1e-12)
    with pytest.raises(ValueError, match="decayed to zero"):
        jc.rate_and_shift(bath, W0, 10 * ts)


def test_fmo_populations_from_a_fitted_bath():
    data = json.loads((Path(__file__).parent / "data/damped_jaynes_cummings.json").read_text())
    bath = nm.fit(weak_fmo(), t_max=120, tol=1e-5)
    expected = data["excited_population"]
    found = jc.population(bath, [float(w0) for w0 in expected], data["times"])
    np.testing.assert_allclose(found, list(expected.values()), atol=1e-4, rtol=0)


def test_a_batch_equals_its_members():
    w0s = np.array([W0, -3.0])
    found = jc.population(BATH, w0s, TS, order=2)
    np.testing.assert_allclose(found, [jc.population(BATH, w, TS, order=2) for w in w0s], rtol=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda *args: sum(jc.rate_and_shift(*args)),
        lambda *args: jc.population(*args, order=4, rtol=1e-11, atol=1e-13),
        lambda *args: sum(jc.fourth_order_term(*args)),
    ],
    ids=["exact", "tcl", "closed form"],
)
def test_gradients_equal_finite_differences(function):
    def loss(x):
        bath = nm.ExponentSum(C * (1 + x[0]), NU + np.array([1, 2j]) * x[1])
        return jnp.sum(function(bath, W0 + x[2], TS * (1 + x[3])))

    expected = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.zeros(4)), expected, rtol=1e-6)


def test_bad_input_is_refused():
    for order in (3, 0, 22, 4.0):
        message = "even" if order == 3 else "an integer from 2 to 20"
        with pytest.raises(ValueError, match=f"`order` must be {message}"):
            jc.population(BATH, W0, TS, order=order)
    with pytest.raises(ValueError, match="`w0` holds NaN"):
        jc.population(BATH, np.nan, TS)
    with pytest.raises(TypeError, match="`bath` must be an ExponentSum.*fit"):
        jc.population(lambda t: t, W0, TS)
    with pytest.raises(ValueError, match="closed form cancels"):
        jc.fourth_order_term(nm.ExponentSum(C, [1e-9 + 1j * W0, 1]), W0, TS)
