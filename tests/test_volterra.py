import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax.analysis.volterra import volterra

TS = np.array([0.0, 0.3, 2.0, 1.1, 4.0])


def one_term_solution(c, nu, t):
    """The solution of y'' + nu y' + c y = 0 with y(0) = 1 and y'(0) = 0."""
    fast = -(nu + np.sqrt(nu**2 - 4 * c + 0j)) / 2
    slow = c / fast
    return (fast * np.exp(slow * t) - slow * np.exp(fast * t)) / (fast - slow)


def trapezoid_solution(kernel, y0, A, t, steps):
    """The integral equation itself, with the trapezoidal rule for memory and for time."""
    h, eye = t / steps, np.eye(len(y0))
    c, nu = np.asarray(kernel.c), np.asarray(kernel.nu)
    K = np.array([(c * np.exp(-nu * h * k)).sum(-1) for k in range(steps + 1)])
    y, slope = [y0], A @ y0
    for k in range(1, steps + 1):
        past = h * (np.einsum("sij,sj->i", K[k:0:-1], y) - K[k] @ y0 / 2)
        local = A - h / 2 * K[0]
        y.append(np.linalg.solve(eye - h / 2 * local, y[-1] + h / 2 * (slope - past)))
        slope = local @ y[-1] - past
    return y[-1]


def random_problem(nu_shape):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    return nm.ExponentSum(normal(2, 2, 3), 3 + normal(*nu_shape)), normal(2), normal(2, 2) / 2


@pytest.mark.parametrize(
    ("c", "nu", "time_unit", "tolerance"),
    [
        (2.0, 0.5 + 1j, 1.0, 1e-13),
        (2e24, 5e11 + 1e12j, 1e-12, 1e-13),
        (2e-24, 5e-13, 1e12, 1e-13),
        (1e6, 2e6, 1.0, 1e-8),
        (0.0, 1.0, 1.0, 1e-15),
        (1.0, 3.0, 100.0, 1e-11),
    ],
    ids=["plain", "hertz", "tiny units", "stiff", "no memory", "decayed to 1e-66"],
)
def test_one_term_equals_its_closed_form(c, nu, time_unit, tolerance):
    y = volterra(nm.ExponentSum(c, nu), 2.0, TS * time_unit)
    np.testing.assert_allclose(y, 2 * one_term_solution(c, nu, TS * time_unit), rtol=tolerance)


def test_critical_damping_has_no_eigenbasis_and_is_still_exact():
    y = volterra(nm.ExponentSum(1.0, 2.0), 1.0, TS)
    np.testing.assert_allclose(y, (1 + TS) * np.exp(-TS), rtol=1e-13)


@pytest.mark.parametrize("nu_shape", [(3,), (2, 2, 3)])
def test_matrix_kernel_equals_direct_quadrature(nu_shape):
    kernel, y0, A = random_problem(nu_shape)
    coarse, fine = (trapezoid_solution(kernel, y0, A, TS[2], steps) for steps in (200, 400))
    y = volterra(kernel, y0, TS, A=A)
    np.testing.assert_allclose(y[2], (4 * fine - coarse) / 3, atol=1e-7)
    np.testing.assert_allclose(y[0], y0, atol=0)


def test_leading_axes_and_vmap_equal_separate_solutions():
    c = np.array([[0.5], [300.0]])
    expected = one_term_solution(c, 0.7, TS)
    np.testing.assert_allclose(volterra(nm.ExponentSum(c, 0.7), 1.0, TS), expected, atol=1e-13)
    mapped = jax.vmap(lambda c: volterra(nm.ExponentSum(c, 0.7), 1.0, TS))(c)
    np.testing.assert_allclose(mapped, expected, atol=1e-13)
    as_vector = volterra(nm.ExponentSum(0.5, 0.7), [1.0, 2.0], TS)
    np.testing.assert_allclose(as_vector, np.outer(expected[0], [1, 2]), atol=1e-13)


def test_gradients_in_every_argument_equal_finite_differences():
    kernel, y0, A = random_problem((3,))

    def loss(x):
        moved = nm.ExponentSum(kernel.c * (1 + x[0]), kernel.nu + 1j * x[1])
        return jnp.sum(abs(volterra(moved, y0 + x[2], TS + x[3] ** 2 + x[3] * TS, A=A + x[4])) ** 2)

    expected = [(loss(step) - loss(-step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.zeros(5)), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "y0", "ts", "message"),
    [
        (nm.ExponentSum(1, 1), 1.0, -TS, "`ts` must be finite and >= 0"),
        (nm.ExponentSum(1, 1), 1.0, 2.0, "`ts` must be a 1-D"),
        (nm.ExponentSum(1, 1), np.nan, TS, "`y0` holds NaN"),
        (nm.ExponentSum(1, 1e12), 1.0, TS, "rounding would spoil"),
        (nm.ExponentSum(-1e6, 1), 1.0, TS, "overflows"),
        (nm.ExponentSum(np.ones((3, 1)), 1), [1, 1, 1], TS, "batch of scalar"),
        (nm.ExponentSum(np.ones((3, 2, 2, 1)), 1), np.ones((4, 2)), TS, "must broadcast"),
        (nm.ExponentSum(np.ones(3000), np.ones(3000)), 1.0, TS, "3,001 unknowns"),
    ],
)
def test_bad_input_is_refused(kernel, y0, ts, message):
    with pytest.raises(ValueError, match=message):
        volterra(kernel, y0, ts)
