"""Gradients and batches through a fit."""

import jax
import numpy as np
import pytest

import nmjax as nm

TIMES = np.linspace(0, 50, 501)


def ohmic(T):
    return nm.Ohmic(T, 0.1, 2.0, 1.0)


@pytest.fixture(scope="module")
def nu():
    return nm.fit([ohmic(T) for T in (0.0, 0.05, 0.2, 0.7, 2.0)], t_max=50, tol=1e-8).nu


def test_a_batch_that_mixes_zero_and_finite_temperature(nu):
    def amplitudes(T):
        c = nm.project(ohmic(T), nu, t_max=50).c
        return (c * np.exp(-np.asarray(nu))).real.sum(), c

    Ts = np.array([0.0, 0.1, 0.4, 1.5])
    slopes, cs = jax.jit(jax.vmap(jax.grad(amplitudes, has_aux=True)))(Ts)
    for T, slope, c in zip(Ts, np.asarray(slopes), np.asarray(cs), strict=True):
        exact = np.asarray(ohmic(T).correlation(TIMES))
        assert abs(np.exp(-np.outer(TIMES, nu)) @ c - exact).max() < 1e-5 * abs(exact[0])
        above, below = (np.real(ohmic(abs(T + h)).correlation(1.0)) for h in (1e-5, -1e-5))
        assert slope == pytest.approx(float(above - below) / 2e-5, abs=1e-5)


def test_every_argument_can_be_traced():
    nu = np.asarray(nm.fit(nm.DrudeLorentz(1.0, 0.1, 2.0), t_max=10, tol=1e-8).nu)

    def rate(x):
        bath = nm.project(nm.DrudeLorentz(*x[:3]), nu * x[3], t_max=10 * x[3])
        return bath.power_spectrum(1.0)

    x = np.array([1.0, 0.1, 2.0, 1.0])
    differences = [(rate(x + h) - rate(x - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    gradient = jax.jit(jax.grad(rate), compiler_options={"xla_backend_optimization_level": 0})
    np.testing.assert_allclose(gradient(x), differences, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_temperature_derivative_of_a_heat_current():
    sx, sz, one = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2)
    H = np.kron(sz + sx, one) / 2 + np.kron(one, sz) / 2 + np.kron(sx, sx) / 2

    def env(T):
        return nm.Underdamped(T, 0.05 * np.pi, 1.0, 2.0)

    cold, nu = nm.fit(env(0.01), t_max=20), nm.fit(env(2.0), t_max=20).nu

    def current(hot):
        couplings = [nm.Coupling(np.kron(sx, one), cold), nm.Coupling(np.kron(one, sx), hot)]
        rho0, method = np.diag([1.0, 0, 0, 0]), nm.Cumulant()
        result = nm.solve(H, couplings, rho0, [0.0, 20.0], method=method, currents=True)
        return result.heat_currents[-1, 1]

    slope = jax.jit(jax.jacfwd(lambda T: current(nm.project(env(T), nu, t_max=20))))(2.0)
    above, below = (current(nm.fit(env(T), t_max=20, terms=10)) for T in (2.02, 1.98))
    assert float(slope) == pytest.approx(float(above - below) / 0.04, rel=1e-3)


def test_lists_and_leads(nu):
    both = nm.project([ohmic(0.3), ohmic(1.0)], nu, t_max=50)
    np.testing.assert_allclose(both.c[1], nm.project(ohmic(1.0), nu, t_max=50).c, atol=1e-7)

    def lead(mu):
        return nm.LorentzianLead(0.5, mu, 0.1, 2.0, 0.0)

    shared = nm.fit([lead(0.0), lead(0.2), lead(0.4)], t_max=20)
    moved = nm.project(lead(0.3), shared, t_max=20, tol=1e-4)
    assert moved.mu == 0.3
    expected = lead(0.3).absorption.half_fourier(-1.0)
    np.testing.assert_allclose(moved.absorption.half_fourier(-1.0), expected, rtol=1e-4)


def test_a_tolerance_catches_rates_that_do_not_serve(nu):
    with pytest.raises(ValueError, match="cannot fit `env` to tol=0.0001"):
        nm.project(nm.Underdamped(1.0, 0.1, 0.05, 7.0), nu, t_max=50, tol=1e-4)
    with nm.failures_as_nan():
        c = jax.jit(lambda T: nm.project(ohmic(T), nu, t_max=50, tol=1e-4).c)
        assert np.isfinite(c(0.5)).all() and np.isnan(c(-1.0)).all()
        assert np.isnan(jax.jit(lambda T: nm.project(ohmic(T), [1.0], t_max=50, tol=1e-4).c)(0.5))


def test_bad_input():
    with pytest.raises(ValueError, match="Re nu > 0"):
        nm.project(ohmic(1.0), [-1.0], t_max=1)
    with pytest.raises(ValueError, match="one vector"):
        nm.project(ohmic(1.0), [[1.0], [2.0]], t_max=1)
    with pytest.raises(TypeError, match="LeadExponents"):
        nm.project(nm.LorentzianLead(1, 0, 1, 1), [1.0], t_max=1)


@pytest.mark.parametrize(
    ("env", "T"),
    [
        (lambda T: nm.Ohmic(T, 0.05, 3.0, 1), 0.7),
        (lambda T: nm.Ohmic(T, 0.05, 3.0, 1), 0.2),
        (lambda T: nm.Underdamped(T, 0.5, 1.0, 1.0), 0.5),
    ],
)
def test_a_tight_fit_spans_the_derivative_in_temperature(env, T):
    t = np.linspace(0, 30, 61)
    nu = nm.fit(env(T), t_max=30, tol=1e-8).nu
    found = jax.jacfwd(lambda T: nm.project(env(T), nu, t_max=30).correlation(t).real)(T)
    exact = (env(T + 1e-4).correlation(t) - env(T - 1e-4).correlation(t)).real / 2e-4
    assert T * abs(found - exact).max() < 1e3 * 1e-8 * env(T).correlation(0).real
