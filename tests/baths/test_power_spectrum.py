import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm

pytestmark = pytest.mark.slow

TS, WS = np.array([-1, 0.05, 0.7, 3, 40]), np.array([-2.5, -0.3, 0, 1e-3, 1, 4])
sx, sz = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])


def close(ours, exact, tol):
    np.testing.assert_allclose(ours, exact, rtol=0, atol=tol * np.max(np.abs(exact)))


@pytest.mark.parametrize("unit", [1.0, 1e-22, 1e13])
@pytest.mark.parametrize("nu", [1 + 3j, 0.5 - 2j, 1e-4 + 1j, 2.0])
def test_a_lorentzian_is_one_exponential(nu, unit):
    env = nm.PowerSpectrum(lambda w: 2 * unit * (1 / (nu - 1j * w / unit)).real)
    close(env.half_fourier(WS * unit), unit / (nu - 1j * WS), 1e-9)
    close(env.correlation(abs(TS) / unit), unit**2 * np.exp(-nu * abs(TS)), 1e-9)


@pytest.mark.parametrize("T", [1e-3, 0.5, 300.0])
@pytest.mark.parametrize("kind", ["ohmic", "cubic", "drude"])
def test_thermal_spectra_as_people_write_them(kind, T):
    exact, J = {
        "ohmic": (nm.Ohmic(T, 1, 1, 1), lambda w: w * np.exp(-abs(w))),
        "cubic": (nm.Ohmic(T, 1, 1, 3), lambda w: w**3 * np.exp(-abs(w))),
        "drude": (nm.DrudeLorentz(T, 0.5, 1), lambda w: w / (1 + w**2)),
    }[kind]
    env = nm.PowerSpectrum(lambda w: 2 * J(w) / (1 - np.exp(-w / T)))
    close(env.half_fourier(WS), exact.half_fourier(WS), 1e-8)
    close(env.correlation(TS), exact.correlation(TS), 1e-8)
    assert np.isinf(env.correlation(0.0).real) == (kind == "drude")


@pytest.mark.parametrize("p", [-0.8, -0.5, 0.5])
def test_a_power_law_at_zero_frequency(p):
    env = nm.PowerSpectrum(lambda w: abs(w) ** p * np.exp(-abs(w)))
    close(env.correlation(TS), math.gamma(p + 1) / np.pi * ((1 + 1j * TS) ** (-p - 1)).real, 1e-9)
    assert env.power_spectrum(0.0) == pytest.approx(np.inf if p < 0 else 0, abs=1e-15)


def test_steps_cutoffs_and_slow_noise():
    step = nm.PowerSpectrum(lambda w: math.exp(-w) if w > 0 else 0.0)
    close(step.correlation(TS), 1 / (2 * np.pi * (1 + 1j * TS)), 1e-10)
    close(step.power_spectrum([-1.0, 0.0, 1.0]), [0, 0.5, np.exp(-1)], 1e-10)
    close(
        nm.PowerSpectrum(lambda w: 1.0, w_max=2).correlation(TS), np.sin(2 * TS) / np.pi / TS, 1e-10
    )
    slow = nm.PowerSpectrum(lambda w: np.exp(-(w**2)) + 5 * np.exp(-((w / 1e-9) ** 2)))
    assert slow.power_spectrum(0.0) == pytest.approx(6, rel=1e-9)


@pytest.mark.parametrize(
    "S, message",
    [
        (lambda w: 1.0, "pass `w_max`"),
        (lambda w: np.exp(-abs(w)) / abs(w), "low cutoff"),
        (lambda w: w * np.exp(-abs(w)), r"must be finite and >= 0, but S\(-"),
        (lambda w: w * np.exp(-w), "both signs"),
        (lambda w: 0 * w, "breakpoints"),
        (np.ones(3), "TabulatedSpectrum"),
    ],
)
def test_what_is_no_spectrum_is_refused(S, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.PowerSpectrum(S)


def test_a_spectral_density_that_overflows_is_refused_too():
    with pytest.raises(ValueError, match="does not fall off"):
        nm.SpectralDensity(lambda w: w * np.exp(w), T=1)


def test_it_can_be_fitted_solved_and_saved(tmp_path):
    def S(w):
        return 0.02 * np.exp(-((w - 0.4) ** 2))

    nm.save(tmp_path / "env", nm.PowerSpectrum(S))
    env = nm.load(tmp_path / "env")
    close(nm.fit(env, t_max=20).correlation(TS[:4]), env.correlation(TS[:4]), 1e-4)
    state = nm.steady_state(sz / 2, [nm.Coupling(sx, env)], nm.GlobalGKLS()).state
    assert state[0, 0].real == pytest.approx(S(-1) / (S(1) + S(-1)), rel=1e-9)


def test_derivatives_in_a_parameter_and_in_the_frequency():
    def G(centre, w):
        return nm.PowerSpectrum(lambda x: 2 / (1 + (x - centre) ** 2)).half_fourier(w)

    def both(centre):
        return jnp.stack([G(centre, WS).real, G(centre, WS).imag])

    slope = np.asarray(both(0.7 + 1e-5) - both(0.7 - 1e-5)) / 2e-5
    close(jax.jit(jax.jacfwd(both))(0.7), slope, 1e-7)
    assert jax.grad(lambda c: G(c, 0.0).real)(0.7) == pytest.approx(slope[0, 2], rel=1e-7)
    in_w = jax.jvp(lambda w: G(0.7, w), [0.0], [1.0])[1]
    assert in_w == pytest.approx(-slope[0, 2] - 1j * slope[1, 2], rel=1e-6)


def test_a_traced_spectrum_that_the_fixed_mesh_cannot_hold_says_what_to_do():
    def rate(T, **options):
        env = nm.PowerSpectrum(lambda w: w * np.exp(-abs(w)) / (1 - jnp.exp(-w / T)), **options)
        return env.power_spectrum(0.0), env.edges

    with pytest.raises(Exception, match="as `breakpoints`"):
        jax.block_until_ready(jax.jit(rate)(0.5))
    edges = np.asarray(rate(0.5)[1])
    assert jax.jit(lambda T: rate(T, breakpoints=edges)[0])(0.6) == pytest.approx(0.6, rel=1e-9)
