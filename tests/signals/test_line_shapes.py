"""Optical signals by the default method, against the line-shape function g(t) and the hierarchy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.stats import poisson

import nmjax as nm

pytestmark = pytest.mark.slow

KELVIN = 0.6950348  # In cm⁻¹.
FEMTOSECOND = 2 * np.pi * 2.99792458e-5  # In ħ/cm⁻¹.
GAP, EXCITED, LOWER = 12_000.0, np.diag([0.0, 1]), np.array([[0, 1.0], [0, 0]])
WS = np.linspace(-4, 4, 33)
SPECTRA = nm.absorption_spectrum, nm.emission_spectrum


def pigment(c, nu, decay=0.0, gap=GAP):
    """Every bath here has two exponents and a decay, so that the tests share their programs."""
    bath = nm.ExponentSum(c, nu)
    return gap * EXCITED, [nm.Coupling(EXCITED, bath), nm.Lindblad(decay**0.5 * LOWER)]


def line_shape_function(c, nu):
    c, nu = np.array(c, complex), np.array(nu, complex)
    return lambda t: (c / nu**2 * (np.expm1(-nu * t[..., None]) + nu * t[..., None])).sum(axis=-1)


def exact_lines(g, reorganisation, ts, ws):
    """Absorption and emission, from g at the times `ts`."""
    waves = np.exp(1j * np.outer(ws, ts))
    signals = np.exp(-g), np.exp(2j * reorganisation * ts - g.conj())
    return [2 * simpson(waves * signal, x=ts).real for signal in signals]


def exact_response(g, t1, t2, t3):
    """Mukamel's four functions, without the optical phases."""
    t1, t2 = t1[:, None, None], t2[:, None]
    a, b, c, ab, bc, abc = map(g, (t1, t2, t3, t1 + t2, t2 + t3, t1 + t2 + t3))
    star = np.conj
    rephasing = np.exp(-star(a) + b - star(c) - star(ab) - bc + star(abc))
    rephasing += np.exp(-star(a) + star(b) - c - star(ab) - star(bc) + star(abc))
    nonrephasing = np.exp(-a - star(b) - star(c) + ab + star(bc) - abc)
    return rephasing, nonrephasing + np.exp(-a - b - c + ab + bc - abc)


def error_of(found, exact):
    return abs(found - exact).max() / abs(exact).max()


@pytest.mark.parametrize("seed", range(6))
def test_one_pigment_has_the_lines_of_its_g(seed):
    random = np.random.default_rng(seed)
    slow = 10 ** random.uniform(-3, 0)
    c = [1 - 0.5j * slow, random.uniform(0, 2)]
    nu = [slow, 10 ** random.uniform(-2, 0) + 2j]
    ts = np.linspace(0, 40, 8001)
    reorganisation = -(np.divide(c, nu)).sum().imag
    exact = exact_lines(line_shape_function(c, nu)(ts) + 0.05 * ts, reorganisation, ts, WS)
    unit = 10 ** random.uniform(-12, 12)
    model = pigment(unit**2 * np.array(c), unit * np.array(nu), 0.1 * unit, unit * GAP)
    for spectrum, expected in zip(SPECTRA, exact, strict=True):
        assert error_of(unit * spectrum(*model, unit * (GAP + WS), LOWER), expected) < 1e-6


@pytest.mark.parametrize(
    ("huang_rhys", "damping", "decay", "tolerance"),
    [(0.7, 0.05, 1e-5, 1e-4), (1.0, 1e-9, 0.1, 1e-5), (10.0, 1e-9, 0.3, 1e-3)],
    ids=["a zero-phonon line that outlives the memory", "a mode that outlives it", "revivals"],
)
def test_a_mode_gives_a_progression_of_lorentzians(huang_rhys, damping, decay, tolerance):
    # With c = −Sν², g = S(1 − exp(−νt)) − Sνt. The fast term takes the damping out of the last.
    nu = damping + 1j
    fast = 1e7
    c = [-huang_rhys * nu**2, huang_rhys * damping * fast]
    model = pigment(c, [nu, fast], decay, gap=huang_rhys)  # The zero-phonon line lies at zero.
    n = np.arange(80)[:, None]
    lines = poisson.pmf(n, huang_rhys) / (decay / 2 + n * nu - 1j * (WS + 4))
    exact = 2 * lines.real.sum(axis=0)
    for spectrum, mirror in zip(SPECTRA, (1, -1), strict=True):
        assert_allclose(
            spectrum(*model, mirror * (WS + 4), LOWER), exact, rtol=tolerance, atol=1e-4
        )


def drude(w):
    gamma = 1 / (100 * FEMTOSECOND)
    return 200 * gamma * w / (gamma**2 + w**2)


def mode(w):
    return 0.5 * 20 * 500**3 * w / ((500**2 - w**2) ** 2 + (20 * w) ** 2)


@pytest.mark.parametrize(
    ("kelvin", "has_mode"),
    [(300, False), *(pytest.param(x, True, marks=pytest.mark.long) for x in (77, 10))],
)
def test_environments_in_laboratory_units(kelvin, has_mode):
    T, ws = kelvin * KELVIN, np.linspace(-1200, 1200, 33)
    w, ts = np.arange(0.5, 12_000, 1.0), np.linspace(0, (400 + 9000 / kelvin) * FEMTOSECOND, 801)
    weights = (drude(w) + has_mode * mode(w)) / (np.pi * w**2)
    phases = np.outer(ts, w)
    g = (1 - np.cos(phases)) @ (weights / np.tanh(w / (2 * T))) + 1j * np.sin(phases) @ weights
    reorganisation = 100 + has_mode * 125
    exact = exact_lines(g - 1j * reorganisation * ts, reorganisation, ts, ws)
    couplings = [nm.Coupling(EXCITED, nm.DrudeLorentz(T, 100.0, 1 / (100 * FEMTOSECOND)))]
    if has_mode:
        env = nm.Underdamped(T, lam=(0.5 * 500**3) ** 0.5, gamma=20.0, w0=500.0)
        couplings.append(nm.Coupling(EXCITED, env))
    for spectrum, expected in zip(SPECTRA, exact, strict=True):
        assert error_of(spectrum(GAP * EXCITED, couplings, GAP + ws, LOWER), expected) < 1e-3


def test_a_line_with_no_width_is_refused():
    with pytest.raises(nm.SolverError, match="no width"):
        nm.absorption_spectrum(*pigment([0.5j, -1j], [1, 2]), GAP + WS, LOWER)


@pytest.mark.long
def test_a_line_that_rings_for_ever_is_refused():
    method = nm.Redfield(max_steps=4000)
    with pytest.raises(nm.SolverError, match="has not decayed"):
        nm.absorption_spectrum(*pigment([1, 0], [1e-12 + 1j, 1]), GAP + WS, LOWER, method)


T1, T2, T3 = np.array([0.5, 0, 1.5, 12]), np.array([0.7, 0]), np.array([0, 0.4, 1, 12, 2])


def response_of(c, nu, t1=T1, t3=T3):
    H, couplings = pigment(c, nu)
    found = nm.third_order_response(H, couplings[:1], t1, T2, t3, LOWER)
    first, last = np.exp(-1j * GAP * t1)[:, None, None], np.exp(-1j * GAP * t3)
    return found.rephasing * first / last, found.nonrephasing / first / last


@pytest.mark.parametrize(
    ("c", "nu"),
    [
        ([1 - 0.3j, 0.2], [0.3, 5]),
        ([1 - 1e-4j, 0], [1e-4, 1]),  # The echo at t₁ = t₃ = 12 comes back from exp(−72).
        ([0.3 - 0.1j, 2.0], [1, 0.01 + 2j]),
    ],
    ids=["spectral diffusion", "echo", "mode"],
)
def test_one_pigment_has_the_third_order_response_of_its_g(c, nu):
    exact = exact_response(line_shape_function(c, nu), T1, T2, T3)
    assert_allclose(response_of(c, nu), exact, atol=2e-5)


def test_a_negative_line_is_doubted():
    with pytest.warns(nm.AccuracyWarning, match="must be positive"):
        nm.absorption_spectrum(*pigment([1 - 2j, 0], [2, 1]), GAP + WS, LOWER)


def test_an_echo_that_has_underflowed_is_refused():
    with pytest.raises(nm.SolverError, match="smallest floating-point number"):
        response_of([1, 0], [1e-4, 1], 4 * T1, 4 * T3)
    static = nm.Coupling(EXCITED - np.eye(2), nm.ExponentSum([1, 0], [0, 1]))
    with pytest.raises(ValueError, match="never relaxes"):
        nm.third_order_response(GAP * EXCITED, [static], T1, T2, T3, LOWER)
    with pytest.raises(ValueError, match="`t3` must be finite and not negative"):
        response_of([1, 0], [1, 1], T1, -T3)


def dimer(detuning, J, reorganisations, gamma=106.0, T=208.5):
    """Two pigments with Drude baths. One Padé term is enough at this temperature."""
    H = GAP * np.diag([0, 1, 1]) + jnp.array([[0, 0, 0], [0, detuning, J], [0, J, 0]])
    pole = 60**0.5 * T
    weight = 10 * T / (pole**2 - gamma**2)
    c = gamma * np.array([2 * T / gamma - 1j - weight * gamma, weight * pole])
    baths = [nm.ExponentSum(x * c, [gamma, pole], depth_costs=[1, 4]) for x in reorganisations]
    return H, [nm.Coupling(np.diag(x), bath) for x, bath in zip(np.eye(3)[1:], baths, strict=True)]


DIMER_WS = GAP + np.linspace(-600, 800, 57)
DIMER_DIPOLE = np.outer([1, 0, 0], [0, 1, 0.6])


@pytest.mark.parametrize("model", [(200, 150, (20, 20)), (100, 20, (60, 15)), (0, 100, (25, 25))])
def test_a_dimer_has_the_lines_of_the_hierarchy(model):
    for spectrum in SPECTRA:
        exact = spectrum(*dimer(*model), DIMER_WS, DIMER_DIPOLE, nm.HEOM(10))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nm.AccuracyWarning)
            assert error_of(spectrum(*dimer(*model), DIMER_WS, DIMER_DIPOLE), exact) < 0.05


def test_the_error_in_the_wings_is_of_fourth_order():
    """The emission of the upper exciton needs its population to second order."""
    errors = []
    for reorganisation in (0.4, 0.2):
        model = dimer(200, 150, (reorganisation, 2 * reorganisation))
        given = *model, DIMER_WS, DIMER_DIPOLE
        exact = nm.emission_spectrum(*given, nm.HEOM(10))
        is_wing = abs(abs(DIMER_WS - GAP - 100) - 180) > 60
        errors.append(abs(nm.emission_spectrum(*given) - exact)[is_wing].max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.long
def test_disorder_is_a_batch():
    H, couplings = dimer(200, 150, (5, 5))
    Hs = H + np.random.default_rng(0).normal(0, 80, (3, 1, 3)) * np.diag([0, 1, 1])
    each = [nm.absorption_spectrum(x, couplings, DIMER_WS, DIMER_DIPOLE) for x in Hs]
    assert (
        error_of(nm.absorption_spectrum(Hs, couplings, DIMER_WS, DIMER_DIPOLE), np.array(each))
        < 1e-6
    )


@pytest.mark.long
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_gradient_of_a_line_is_that_of_differences(spectrum):
    """Also at equal levels, and for a line that ends in the resolvent."""
    sites = np.eye(4)[1:]
    ring = np.outer(sites.sum(axis=0), sites.sum(axis=0)) - np.diag(sites.sum(axis=0))

    def loss(p):
        H = 0.5 * ring + p[0] * np.diag(sites[0])
        bath = nm.ExponentSum(p[1:2] * (1 - 0.4j), p[2:3])
        couplings = [nm.Coupling(np.diag(site), bath) for site in sites]
        couplings.append(nm.Lindblad(p[3] * np.outer(np.eye(4)[0], sites[1])))
        dipole = jnp.outer(np.eye(4)[0], jnp.array([0, 1, p[4], 0.2]))
        ws = p[5] * np.linspace(-1.5, 1.5, 5)
        return jnp.sin(spectrum(H, couplings, ws, dipole, excitations=[0, 1, 1, 1])).sum()

    p, both = np.array([0.0, 0.1, 3.0, 0.3, -0.5, 1.0]), jax.jit(jax.value_and_grad(loss))
    slopes = central_difference(lambda p: both(p)[0], p, 1e-3)
    assert_allclose(both(p)[1], slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.long
def test_the_gradient_of_the_response_is_that_of_the_closed_form():
    t1, t2, t3 = np.array([0, 0.5, 1.5]), np.array([0.7]), np.array([0.4, 1.0])

    def loss(p):
        couplings = [nm.Coupling(EXCITED, nm.ExponentSum(p[1:2] * (1 - 0.3j), p[2:3]))]
        delays = p[3] * t1, p[4] * t2, p[5] * t3
        found = nm.third_order_response(p[0] * EXCITED, couplings, *delays, LOWER)
        return (found.rephasing.real + found.nonrephasing.imag).sum()

    def exact(p):
        g = line_shape_function(p[1:2] * (1 - 0.3j), p[2:3])
        rephasing, nonrephasing = exact_response(g, p[3] * t1, p[4] * t2, p[5] * t3)
        first, last = np.exp(-1j * p[0] * p[3] * t1)[:, None, None], np.exp(-1j * p[0] * p[5] * t3)
        return ((rephasing / first * last).real + (nonrephasing * first * last).imag).sum()

    p = np.array([3.0, 0.8, 0.4, 1.0, 1.0, 1.0])
    assert_allclose(jax.jit(jax.grad(loss))(p), central_difference(exact, p), rtol=1e-5)


@pytest.mark.long
def test_a_quantum_dot_has_a_sharp_line_on_its_phonon_sidebands():
    """In 1/ps: acoustic phonons at 10 K, and a radiative lifetime of 1 ns."""
    T, rate, ws = 1.31, 1e-3, np.array([-3, -1, -0.3, -1e-2, -5e-4, 0, 1e-3, 0.1, 0.3, 1, 3])
    env = nm.Ohmic(T=T, alpha=0.1, wc=1.0, s=3.0)
    w, ts = np.arange(0.005, 40, 0.01), np.linspace(0, 60, 3001)
    weights = 0.01 * np.asarray(env.spectral_density(w)) / (np.pi * w**2)
    thermal, phases = weights / np.tanh(w / (2 * T)), np.outer(ts, w)
    debye_waller = np.exp(-thermal.sum())
    sideband = np.expm1(np.cos(phases) @ thermal - 1j * np.sin(phases) @ weights)
    waves = np.exp(np.outer(1j * ws - rate / 2, ts)) * sideband
    # It ends as 1/t², and the rest is integrated by parts.
    sideband = simpson(waves, x=ts) + waves[:, -1] / (1 / ts[-1] - 1j * ws)
    exact = 2 * debye_waller * (1 / (rate / 2 - 1j * ws) + sideband).real
    couplings = [nm.Coupling(EXCITED, env), nm.Lindblad(rate**0.5 * LOWER)]
    H = (2000 + float(env.reorganisation_energy)) * EXCITED
    assert_allclose(nm.absorption_spectrum(H, couplings, 2000 + ws, LOWER), exact, rtol=2e-3)


@pytest.mark.long
def test_a_rotating_wave_bath_adds_its_own_cumulant():
    c, nu = np.array([1 - 0.2j, 0.3]), np.array([0.2, 1 + 0.5j])
    cavity = nm.ExponentSum(c[1:], nu[1:] + 1j * GAP)
    couplings = [
        nm.Coupling(EXCITED, nm.ExponentSum(c[:1], nu[:1])),
        nm.RotatingWaveCoupling(LOWER, cavity),
    ]
    ts = np.linspace(0, 20, 4001)
    exact, _ = exact_lines(line_shape_function(c, nu)(ts), 0, ts, WS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.AccuracyWarning)
        found = nm.absorption_spectrum(GAP * EXCITED, couplings, GAP + WS, LOWER)
    assert error_of(found, exact) < 1e-6


@pytest.mark.long
def test_two_ground_levels_add_their_lines_with_their_populations():
    """Lindblad operators flip a spin, so rarely that each of its levels has a line of its own."""
    c, nu, ts = [1 - 0.2j], [0.2], np.linspace(0, 20, 4001)
    spin, one = np.diag([0.0, 1]), np.eye(2)
    H = np.kron(EXCITED, GAP * one + 1.5 * spin) + np.kron(one, 0.3 * spin)
    couplings = [nm.Coupling(np.kron(EXCITED, one), nm.ExponentSum(c, nu))]
    couplings += [nm.Lindblad(np.kron(one, x)) for x in (3e-3 * LOWER, 1e-3 * LOWER.T)]
    g = line_shape_function(c, nu)(ts)
    exact = 0.9 * exact_lines(g, 0, ts, WS)[0] + 0.1 * exact_lines(g, 0, ts, WS - 1.5)[0]
    dipole, counts = np.kron(LOWER, one), [0, 0, 1, 1]
    found = nm.absorption_spectrum(H, couplings, GAP + WS, dipole, excitations=counts)
    assert error_of(found, exact) < 1e-4


FIRST, SECOND = np.kron(LOWER, np.eye(2)), np.kron(np.eye(2), LOWER)


def response_of_dimer(J, cs, nus, method=None):
    sites = FIRST.T @ FIRST, SECOND.T @ SECOND
    H = (GAP + 2) * sites[0] + GAP * sites[1] + J * (FIRST.T @ SECOND + SECOND.T @ FIRST)
    baths = [nm.ExponentSum([c], [nu]) for c, nu in zip(cs, nus, strict=True)]
    couplings = [nm.Coupling(site, bath) for site, bath in zip(sites, baths, strict=True)]
    return nm.third_order_response(H, couplings, T1, T2, T3, FIRST + 2 * SECOND, method)[:2]


@pytest.mark.long
@pytest.mark.parametrize("most_recalled", [4, 0])
def test_the_response_of_two_pigments(most_recalled, monkeypatch):
    monkeypatch.setattr("nmjax.signals.echoes._MOST_RECALLED", most_recalled)
    method = nm.Redfield(max_steps=10_000 + most_recalled)  # Each case needs its own program.
    # Uncoupled, their cross peaks cancel, and the echo of the wider one is not lost.
    cs, nus = [1 - 1e-3j, 0.1 - 1e-3j], [1e-3, 1e-2]
    exact = 0
    for c, nu, gap, weight in zip(cs, nus, (GAP + 2, GAP), (1, 16), strict=True):
        first, last = np.exp(-1j * gap * T1)[:, None, None], np.exp(-1j * gap * T3)
        own = exact_response(line_shape_function([c], [nu]), T1, T2, T3)
        exact += weight * np.array([own[0] / first * last, own[1] * first * last])
    assert_allclose(response_of_dimer(0.0, cs, nus, method), exact, atol=1e-4)
    with pytest.warns(nm.AccuracyWarning, match="larger than the dipole allows"):
        response_of_dimer(0.5, cs, nus, method)
    # Coupled, the error is of fourth order in the coupling to the baths.
    errors = []
    for c in (2e-3 - 1e-3j, 1e-3 - 5e-4j):
        model = 1.0, [c, 2 * c], [1.0, 0.5]
        exact = np.array(response_of_dimer(*model, nm.HEOM(3)))
        errors.append(error_of(np.array(response_of_dimer(*model, method)), exact))
    assert errors[0] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)
