"""The standard environments against quadrature, closed forms and QuTiP."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import qutip
from scipy.integrate import quad

import nmjax as nm

ENVIRONMENTS = {
    "super-ohmic": nm.Ohmic(0.5, 0.157, 1.0, 1.5),
    "sub-ohmic": nm.Ohmic(0.1, 0.1, 5.0, 0.5),
    "ohmic": nm.Ohmic(3.0, 0.1, 2.0, 1.0),
    "cold ohmic": nm.Ohmic(0.0, 0.1, 2.0, 1.0),
    "drude": nm.DrudeLorentz(0.3, 0.1, 2.0),
    "cold drude": nm.DrudeLorentz(0.0, 0.1, 2.0),
    "underdamped": nm.Underdamped(0.01, 0.2, 1.0, 2.0),
    "narrow": nm.Underdamped(0.0, 0.2, 0.01, 2.0),
    "critical": nm.Underdamped(1.0, 0.2, 4.0, 2.0),
    "overdamped": nm.Underdamped(1.0, 0.2, 30.0, 2.0),
}
each_environment = pytest.mark.parametrize("env", ENVIRONMENTS.values(), ids=ENVIRONMENTS)
CUTS = [0, 0.02, 0.3, 1.1, 1.9, 1.99, 2.01, 2.1, 5, 20]


def density(env):
    """J(w) for w > 0, written out again."""
    p = {name: float(getattr(env, name)) for name in env.__dataclass_fields__}
    if isinstance(env, nm.Ohmic):
        return lambda w: p["alpha"] * w ** p["s"] * p["wc"] ** (1 - p["s"]) * np.exp(-w / p["wc"])
    if isinstance(env, nm.DrudeLorentz):
        return lambda w: 2 * p["lam"] * p["gamma"] * w / (p["gamma"] ** 2 + w**2)
    lam, gamma, w0 = p["lam"], p["gamma"], p["w0"]
    return lambda w: lam**2 * gamma * w / ((w0**2 - w**2) ** 2 + (gamma * w) ** 2)


def coth(w, T):
    return 1 / np.tanh(w / (2 * T)) if T else 1.0


def integral(f, a, b, **options):
    return quad(f, a, b, epsabs=1e-12, epsrel=1e-11, limit=300, **options)[0]


def piecewise(f):
    return sum(integral(f, a, b) for a, b in zip(CUTS, CUTS[1:], strict=False))


@each_environment
def test_correlation_equals_quadrature(env):
    J, T = density(env), float(env.T)
    for t in (0.05, 1.0, 7.0):
        real = piecewise(lambda w, t=t: J(w) * coth(w, T) * np.cos(w * t))
        real += integral(lambda w: J(w) * coth(w, T), 20, np.inf, weight="cos", wvar=t)
        imag = piecewise(lambda w, t=t: J(w) * np.sin(w * t))
        imag += integral(J, 20, np.inf, weight="sin", wvar=t)
        expected = (real - 1j * imag) / np.pi
        np.testing.assert_allclose(
            env.correlation([t, -t]), [expected, np.conj(expected)], atol=1e-10
        )


@each_environment
def test_half_fourier_equals_principal_value(env):
    J, T = density(env), float(env.T)
    for w in (-1.3, 0.5, 2.0):
        # S(x)/(w - x) + S(-x)/(w + x), times (x - |w|), for x > 0.
        def folded(x, w=w):
            return -2 * J(x) * (w * coth(x, T) + x) / (x + abs(w))

        def plain(x, w=w):
            return folded(x) / (x - abs(w))

        shift = integral(plain, 20, np.inf)
        for a, b in zip(CUTS, CUTS[1:], strict=False):
            holds_pole = a < abs(w) < b
            options = {"weight": "cauchy", "wvar": abs(w)} if holds_pole else {}
            shift += integral(folded if holds_pole else plain, a, b, **options)
        rate = J(abs(w)) * (coth(abs(w), T) + np.sign(w)) / 2
        np.testing.assert_allclose(env.half_fourier(w), rate + 1j * shift / (2 * np.pi), atol=1e-9)


@each_environment
def test_shift_at_zero_is_the_reorganisation_energy(env):
    J = density(env)
    expected = (piecewise(lambda w: J(w) / w) + integral(lambda w: J(w) / w, 20, np.inf)) / np.pi
    np.testing.assert_allclose(env.reorganisation_energy, expected, rtol=1e-9)
    np.testing.assert_allclose(np.imag(env.half_fourier(0.0)), -expected, rtol=1e-9)


@pytest.mark.parametrize("T", [0.0, 0.7])
def test_parameters_are_qutips(T):
    w = np.array([-2.0, -1e-3, 0.4, 3.0])
    for ours, theirs in [
        (nm.Ohmic(T, 0.1, 2.0, 1.5), qutip.OhmicEnvironment(T, 0.1, 2.0, 1.5)),
        (nm.DrudeLorentz(T, 0.1, 2.0), qutip.DrudeLorentzEnvironment(T, 0.1, 2.0)),
        (nm.Underdamped(T, 0.1, 2.0, 1.5), qutip.UnderDampedEnvironment(T, 0.1, 2.0, 1.5)),
    ]:
        np.testing.assert_allclose(ours.power_spectrum(w), theirs.power_spectrum(w), rtol=1e-11)
        odd = np.sign(w) * theirs.spectral_density(abs(w))
        np.testing.assert_allclose(ours.spectral_density(w), odd, rtol=1e-13)


def test_ohmic_correlation_is_a_hurwitz_zeta_over_wide_ranges():
    rng = np.random.default_rng(1)
    for _ in range(15):
        T, t, s = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-1.3, 0.8)
        with mpmath.workdps(30):
            zetas = mpmath.zeta(s + 1, T * (1 + 1j * t)) + mpmath.zeta(s + 1, 1 + T * (1 - 1j * t))
            expected = complex(mpmath.gamma(s + 1) * T ** (s + 1) * zetas / mpmath.pi)
        start, value = np.asarray(nm.Ohmic(T, 1.0, 1.0, s).correlation([0.0, t]))
        assert abs(value - expected) < 1e-11 * abs(start)


def test_values_at_the_origin():
    assert nm.Ohmic(0.5, 0.1, 1.0, 1.0).power_spectrum(0.0) == pytest.approx(0.1)
    assert nm.Ohmic(0.5, 0.1, 1.0, 2.0).power_spectrum(0.0) == 0
    assert nm.Ohmic(0.0, 0.1, 1.0, 0.5).power_spectrum(0.0) == 0
    assert nm.Ohmic(0.5, 0.1, 1.0, 0.5).power_spectrum(0.0) == np.inf
    assert nm.DrudeLorentz(0.5, 0.1, 2.0).power_spectrum(0.0) == pytest.approx(4 * 0.1 * 0.5 / 2)
    assert np.real(nm.DrudeLorentz(0.5, 0.1, 2.0).correlation(0.0)) == np.inf


@pytest.mark.parametrize("unit", [1e-21, 1e13])
def test_any_unit_of_energy(unit):
    w, t = np.array([-1.0, 0.0, 2.0]), np.array([0.1, 3.0])
    for build in (
        lambda u: nm.Ohmic(0.3 * u, 0.1, 2 * u, 1.5),
        lambda u: nm.DrudeLorentz(0.3 * u, 0.1 * u, 2 * u),
        lambda u: nm.Underdamped(0.3 * u, 0.1 * u**1.5, 0.5 * u, 2 * u),
        lambda u: nm.SpectralDensity(lambda w: w * np.exp(-((w / u) ** 2)), 0.3 * u),
    ):
        plain, scaled = build(1.0), build(unit)
        G, C = np.asarray(scaled.half_fourier(w * unit)), np.asarray(scaled.correlation(t / unit))
        np.testing.assert_allclose(G / unit, plain.half_fourier(w), rtol=1e-9)
        np.testing.assert_allclose(C / unit**2, plain.correlation(t), rtol=1e-9)


TABLE = np.linspace(0, 12, 25)
BUILDERS = {
    "ohmic": (nm.Ohmic, [0.5, 0.1, 2.0, 2.5]),
    "drude": (nm.DrudeLorentz, [0.5, 0.1, 2.0]),
    "critical": (nm.Underdamped, [0.5, 0.3, 4.0, 2.0]),
    "table": (lambda T, a: nm.Tabulated(TABLE, TABLE * jnp.exp(-a * TABLE), T), [0.5, 1.0]),
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.slow
def test_compiled_values_and_gradients(name):
    build, parameters = BUILDERS[name]
    w, t = np.array([[0.0, -2.0], [2.0, 0.7]]), np.array([0.3, 4.0])

    def loss(x):
        env = build(*x[2:])
        G, C = env.half_fourier(w * x[0]), env.correlation(t * x[1])
        return (G.real + 2 * G.imag).sum() + (C.real - 3 * C.imag).sum()

    x = np.array([1.0, 1.0, *parameters])
    compiled = jax.jit(
        jax.value_and_grad(loss), compiler_options={"xla_backend_optimization_level": 0}
    )
    value, gradient = compiled(x)
    differences = [(loss(x + step) - loss(x - step)) / 2e-5 for step in 1e-5 * np.eye(x.size)]
    np.testing.assert_allclose(value, loss(x), rtol=1e-9)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-8)

    x[2] = 0.0
    value, gradient = compiled(x)
    np.testing.assert_allclose(value, loss(x), rtol=1e-9)
    assert np.isfinite(gradient).all()


def test_slope_of_half_fourier_at_and_near_zero():
    env, w = ENVIRONMENTS["drude"], np.array([0.0, 1e-16, -1e-10])
    slope = jax.jit(lambda env: jax.jvp(env.half_fourier, (w,), (np.ones(3),))[1])(env)
    expected = np.diff(env.half_fourier([-1e-5, 1e-5])) / 2e-5
    np.testing.assert_allclose(slope, np.full(3, expected), rtol=1e-6)


def test_many_traced_frequencies_are_taken_in_blocks():
    env, w = ENVIRONMENTS["narrow"], np.linspace(-3, 3, 900).reshape(30, 30)
    np.testing.assert_allclose(jax.jit(env.half_fourier)(w), env.half_fourier(w), atol=1e-10)


@pytest.mark.parametrize("name", ["super-ohmic", "sub-ohmic", "drude", "narrow"])
def test_emission_and_absorption_split_the_bath(name):
    env, w, t = ENVIRONMENTS[name], np.array([-1.5, 0.7]), np.array([0.2, 5.0])
    emission, absorption, S = env.emission, env.absorption, np.asarray(env.power_spectrum(w))
    np.testing.assert_array_equal(emission.power_spectrum(w), [0, S[1]])
    np.testing.assert_array_equal(absorption.power_spectrum(w), [S[0], 0])
    for method, x in (("half_fourier", w), ("correlation", t)):
        parts = [np.asarray(getattr(part, method)(x)) for part in (emission, absorption)]
        np.testing.assert_allclose(sum(parts), getattr(env, method)(x), atol=1e-10)


def test_sums():
    a, b = ENVIRONMENTS["ohmic"], ENVIRONMENTS["critical"]
    total, x = sum([a, b, a]), np.array([0.3, 2.0])
    assert len(total.parts) == 3
    for method in ("spectral_density", "power_spectrum", "correlation", "half_fourier"):
        of_a, of_b = (np.asarray(getattr(env, method)(x)) for env in (a, b))
        np.testing.assert_allclose(getattr(total, method)(x), 2 * of_a + of_b)
    np.testing.assert_allclose(total.emission.power_spectrum(x), total.power_spectrum(x))

    batch = nm.ExponentSum([[1.0], [2.0]], [1.0]) + nm.ExponentSum(3.0, 2.0 + 1j)
    np.testing.assert_allclose(batch.correlation(0.0), [4, 5])
    assert nm.ExponentSum(-0.2j, 2.0).reorganisation_energy == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nm.Ohmic(-0.1, 0.1, 1, 1), "`T` must be finite and >= 0, but got -0.1"),
        (lambda: nm.Ohmic(0.1, 0.1, 1, 0), "`s`"),
        (lambda: nm.Ohmic(0.1, 0.1, 1, 200), "overflows"),
        (lambda: jax.tree.map(np.atleast_1d, nm.Ohmic(1, 1, 1)).correlation(0.0), "batch axes"),
        (lambda: nm.Ohmic(0.1, np.nan, 1, 1), "`alpha`"),
        (lambda: nm.DrudeLorentz(0.1, 0.1, 0), "`gamma`"),
        (lambda: nm.Underdamped(np.inf, 0.1, 1, 1), "`T`"),
        (lambda: nm.Underdamped([0.1, 0.2], 0.1, 1, 1), "vmap"),
        (lambda: nm.Underdamped("cold", 0.1, 1, 1), "`T` must be an array of real numbers"),
        (lambda: ENVIRONMENTS["ohmic"].correlation(1j), "`t` must hold real numbers"),
        (lambda: ENVIRONMENTS["ohmic"].power_spectrum(np.nan), "NaN or inf"),
        (lambda: nm.ExponentSum([1.0], [-1.0]), "Re nu > 0"),
        (lambda: nm.ExponentSum([np.nan], [1.0]), "`c` holds NaN"),
        (lambda: nm.ExponentSum([1.0, 2.0], [1.0]), "same number of terms"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_traced_negative_temperature_is_never_a_number():
    def value(T):
        return nm.Ohmic(T, 0.1, 1.0, 1.0).correlation(1.0)

    with pytest.raises(Exception, match="`T` must be finite"):
        jax.block_until_ready(jax.jit(value)(-1.0))
    with nm.failures_as_nan():
        assert np.isnan(jax.jit(value)(-1.0))
