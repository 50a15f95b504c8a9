"""Correlations and spectra against closed forms, QuTiP, and a bath that is one explicit mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from models import central_difference
from numpy.testing import assert_allclose
from scipy.linalg import expm

import nmjax as nm

pytestmark = pytest.mark.slow

SX, SZ, LOWER = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1]), np.array([[0, 0], [1.0, 0]])
H = 0.5 * SZ + 0.3 * SX
TAUS, WS = np.linspace(0, 8, 9), np.linspace(-3, 3, 13)
RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(3, 2, 2)) + 1j * RNG.normal(size=(3, 2, 2))


def mode(strength=0.04):
    return [nm.Coupling(SZ, nm.ExponentSum(c=[strength], nu=[0.5 + 1j]))]


def with_explicit_mode(strength=0.04, levels=7):
    """The same bath as a damped oscillator: H, its jump operator, and how to extend an operator."""

    def extended(operator):
        return qutip.Qobj(operator) & qutip.qeye(levels)

    a = qutip.qeye(2) & qutip.destroy(levels)
    total = extended(H) + a.dag() * a + strength**0.5 * extended(SZ) * (a + a.dag())
    return total, [a], extended


def explicit_pathway(rho, steps, measured, drive=0):
    """Tr[measured σ] after steps (left, right, delay), by exponentials of the whole Liouvillian."""
    total, jumps, extended = with_explicit_mode()
    sigma, generator = qutip.Qobj(rho) & qutip.fock_dm(7, 0), qutip.liouvillian(total, jumps).full()
    sigma = sigma.full()
    for left, right, delay in steps:
        sigma = extended(left).full() @ sigma @ extended(right).full()
        sigma = (expm(generator * delay) @ sigma.ravel("F")).reshape(14, 14, order="F")
    return np.trace(extended(measured).full() @ sigma)


def test_the_hierarchy_gives_the_correlation_and_the_spectrum_of_an_explicit_mode():
    total, jumps, extended = with_explicit_mode()
    taus, (a, b) = np.r_[TAUS[:4], -TAUS[:5]], map(extended, (A, B))
    later = qutip.correlation_2op_1t(total, None, TAUS, jumps, a, b, solver="es")
    earlier = qutip.correlation_2op_1t(total, None, TAUS, jumps, a, b, solver="es", reverse=True)
    found = nm.correlation(H, mode(), None, taus, A, B, nm.HEOM(8))
    assert_allclose(found, np.r_[later[:4], earlier[:5]], atol=2e-6)

    generator, steady = qutip.liouvillian(total, jumps), qutip.steadystate(total, jumps)
    a, b = (x - qutip.expect(x, steady) for x in (a, b))

    def half(z, measured, sigma):
        x = np.linalg.solve(z * np.eye(196) - generator.full(), sigma.full().ravel("F"))
        return np.trace(measured.full() @ x.reshape(14, 14, order="F"))

    exact = [half(1e-9 - 1j * w, a, b * steady) + half(1e-9 + 1j * w, b, steady * a) for w in WS]
    # This depth is too large to be factorised.
    assert_allclose(nm.spectrum(H, mode(), WS, A, B, nm.HEOM(13)), exact, rtol=1e-5)


def test_operators_act_on_either_side_at_several_times():
    up, one, firsts = np.diag([1.0, 0]), np.eye(2), [2.0, 0.0, 0.7]
    steps = [(B, None, firsts), (C, A, [0.0, 1.5])]
    exact = [
        [explicit_pathway(up, [(one, one, 2), (B, one, s), (C, A, u)], SX) for u in (0, 1.5)]
        for s in firsts
    ]
    found = nm.multitime_correlation(H, mode(), up, steps, SX, nm.HEOM(8), t=1.0, t0=-1.0)
    assert_allclose(found, exact, atol=1e-5)


def test_the_error_of_redfield_falls_as_the_square_of_the_amplitudes():
    drive = [H, [SX, lambda t: 0.3 * jnp.cos(t)]]
    couplings = [nm.Coupling(SZ, nm.ExponentSum(c=[[2e-3], [1e-3]], nu=[0.5 + 1j]))]
    steps = [(B, A, 1.0), (C, SX, TAUS[:4])]
    exact, second = (
        nm.multitime_correlation(drive, couplings, [1, 0], steps, A, method, t=2.0)
        for method in (nm.HEOM(2), nm.Redfield())
    )
    errors = abs(exact - second).max(axis=1)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.03)


def test_redfield_corrects_the_regression_theorem_in_time_and_in_frequency():
    taus, couplings = np.linspace(0, 400, 8001), mode(0.04)
    values = nm.correlation(H, couplings, None, taus, SZ, SZ)
    values -= nm.steady_state(H, couplings).expect(SZ) ** 2
    transform = 2 * np.trapezoid(np.exp(1j * WS[:, None] * taus) * values, taus).real
    found = nm.spectrum(H, couplings, WS, SZ, SZ)
    assert found.dtype == float
    assert_allclose(found, transform, atol=2e-5)
    # Far from the lines a spectrum follows the bath's own, which the regression theorem misses.
    exact, corrected, regressed = (
        nm.spectrum(H, mode(1e-4), WS / 3 + 4, SZ, SZ, method)
        for method in (nm.HEOM(8), nm.Redfield(), nm.BlochRedfield())
    )
    assert abs(corrected / exact - 1).max() < 0.01 and abs(regressed / exact - 1).min() > 0.5


def test_the_mollow_triplet_and_antibunching_are_qutips():
    h, jump, sm = qutip.Qobj(SX), 0.5 * qutip.sigmam(), qutip.sigmam()
    theirs = qutip.spectrum(h, -WS + 0.01, [jump], sm.dag(), sm)
    assert_allclose(nm.spectrum(h, [nm.Lindblad(jump)], WS - 0.01, sm.dag(), sm), theirs, rtol=1e-8)
    theirs = qutip.coherence_function_g2(h, None, TAUS, [jump], sm, solver="es")[0]
    assert_allclose(nm.g2(h, [nm.Lindblad(jump)], None, TAUS, sm), theirs.real, atol=1e-6)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 10))]
)
def test_a_random_spectrum_is_positive_and_has_the_variance_as_its_area(seed):
    rng = np.random.default_rng(seed)
    h, jump, a = rng.normal(size=(3, 3, 3)) + 1j * rng.normal(size=(3, 3, 3))
    unit, angles = 10 ** rng.uniform(-9, 12), np.pi * (np.arange(2000) - 999.5) / 2000
    model = unit * (h + h.conj().T), [nm.Lindblad(unit**0.5 * jump)]
    values = nm.spectrum(*model, 5 * unit * np.tan(angles), a.conj().T, a)
    rho = np.asarray(nm.steady_state(*model).state)
    variance = np.trace(a.conj().T @ a @ rho).real - abs(np.trace(a @ rho)) ** 2
    assert values.min() > 0
    assert_allclose(2.5 * unit * np.mean(values / np.cos(angles) ** 2), variance, rtol=1e-6)


@pytest.mark.parametrize(("gap", "width"), [(1.0, 1e-7), (3e15, 1e8), (1e-6, 1e-7)])
def test_a_line_of_any_width_is_resolved(gap, width):
    ws = gap + width * np.append(np.linspace(-3, 3, 12), -gap / width)
    found = nm.spectrum(gap * SZ / 2, [nm.Lindblad(width**0.5 * LOWER)], ws, LOWER, LOWER.T)
    assert_allclose(found, width / ((ws - gap) ** 2 + width**2 / 4), rtol=1e-6)


def test_an_equilibrium_spectrum_obeys_detailed_balance():
    ws, env = np.array([0.3, 0.8, 1.2, 1.6]), nm.DrudeLorentz(T=1.0, lam=0.1, gamma=1.0)
    S = nm.spectrum(H, [nm.Coupling(SZ, env)], np.r_[ws, -ws], SZ, SZ, nm.HEOM(tol=1e-3))
    assert_allclose(S[4:], np.exp(-ws) * S[:4], atol=1e-3 * S.max())


@pytest.mark.parametrize("method", [nm.HEOM(2), nm.Redfield(), nm.GlobalGKLS()], ids=repr)
def test_the_spectral_function_of_a_resonant_level(method):
    # Without interaction, the hierarchy ends at depth two.
    is_exact = isinstance(method, nm.HEOM)
    gamma, c = 2e-3, LOWER
    lead = nm.LorentzianLead(T=1.0, mu=0.3, gamma=gamma, W=2.0)
    parts = {"emission": nm.ExponentSum([0.2, 0.1], [2, 1 + 1j]), "mu": 0.0}
    given = nm.LeadExponents(absorption=nm.ExponentSum([0.1], [2]), **parts) if is_exact else lead
    ws = WS if is_exact else 0.5 + gamma * WS
    model = 0.5 * c.T @ c, [nm.LeadCoupling(c, given)]
    found = nm.spectrum(*model, ws, c, c.T, method) + nm.spectrum(*model, -ws, c.T, c, method)
    G = given.emission.half_fourier(ws) + given.absorption.half_fourier(-ws).conj()
    exact = 2 * (1 / (G - 1j * (ws - 0.5))).real
    assert_allclose(found, exact, rtol=1e-7 if is_exact else 5e-3)


@pytest.mark.parametrize("method", [nm.HEOM(2), nm.Redfield()], ids=repr)
def test_fermions_anticommute_at_unequal_times_as_the_level_says(method):
    c, taus = LOWER, TAUS[:4]
    bath = nm.ExponentSum(c=[2e-3], nu=[1 + 0.5j])
    lead = nm.LeadExponents(emission=bath, absorption=nm.ExponentSum([6e-3], [1 - 0.5j]), mu=0.0)
    loss = 0.2 * isinstance(method, nm.HEOM)
    model = c.T @ c, [nm.LeadCoupling(c, lead), nm.Lindblad(loss**0.5 * c)], [1, 0]
    # ⟨{c(t + τ), c†(t)}⟩ is the amplitude of one particle, which meets a damped mode.
    steps = [(np.stack([c.T, np.eye(2)]), np.stack([np.eye(2), c.T]), taus)]
    found = nm.multitime_correlation(*model, steps, c, method, t=3.0).sum(axis=0)
    generator = np.array([[-1j - loss / 2, -8e-3], [1, -1 - 0.5j]])
    exact = [expm(generator * tau)[0, 0] for tau in taus]
    # Redfield may err by the square of its whole effect, which is 0.02.
    assert_allclose(found, exact, atol=1e-6 if loss else 4e-4)


def test_an_optical_gap_does_not_set_the_step():
    bath, excited = nm.ExponentSum(c=[0.1 - 0.05j], nu=[1.0]), LOWER.T @ LOWER
    couplings, method = [nm.Coupling(excited, bath)], nm.HEOM(8, max_steps=100)
    found = nm.correlation(1e6 * excited, couplings, [0, 1], TAUS, SX, SX, method)
    shape = bath.c[0] * (np.exp(-TAUS) + TAUS - 1)
    assert_allclose(found, np.exp(-1e6j * TAUS - shape), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("spectrum", nm.HEOM(13)), ("spectrum", nm.Redfield()), ("correlation", nm.HEOM(2))],
    ids=str,
)
def test_gradients_are_those_of_differences(kind, method):
    def loss(p):
        couplings = [nm.Coupling(SZ, nm.ExponentSum(c=p[1:2], nu=p[2:3] + 1j))]
        model, operators = (H + p[0] * SX, couplings), (SZ + p[4] * A, B)
        if kind == "spectrum":
            return abs(nm.spectrum(*model, p[3] * WS, *operators, method)).sum()
        return abs(nm.correlation(*model, None, p[3] * TAUS, *operators, method)).sum()

    p, both = np.array([0.1, 0.05, 0.5, 1.0, 0.2]), jax.jit(jax.value_and_grad(loss))
    slopes = central_difference(lambda p: both(p)[0], p, 1e-5)
    assert_allclose(both(p)[1], slopes, rtol=2e-5)


@pytest.mark.parametrize("rho0", [None, np.eye(2) / 2], ids=["steady", "transient"])
def test_the_gradient_of_g2_is_that_of_differences(rho0):
    def loss(p):
        model = H + p[0] * SX, [nm.Lindblad(p[1] * LOWER)]
        return nm.g2(*model, rho0, p[2] * TAUS, LOWER + p[3] * A).sum()

    p, both = np.array([0.4, 0.7, 0.5, 0.2]), jax.jit(jax.value_and_grad(loss))
    slopes = central_difference(lambda p: both(p)[0], p, 1e-5)
    assert_allclose(both(p)[1], slopes, rtol=2e-5)


def test_a_spectrum_has_a_second_derivative():
    def peak(gap):
        return nm.spectrum(gap * SZ / 2, [nm.Lindblad(LOWER)], 1.0, LOWER, LOWER.T)

    assert jax.jit(jax.hessian(peak))(1.0) == pytest.approx(-32)  # Of 1 / ((gap − 1)² + 1/4).


def test_bad_input_is_named():
    decay, drive = [nm.Lindblad(LOWER)], [H, [SX, jnp.cos]]
    lead = [nm.LeadCoupling(LOWER, nm.LorentzianLead(T=1.0, mu=0.0, gamma=0.1, W=1.0))]
    for message, call in {
        "`B` has dimension 3": lambda: nm.spectrum(H, decay, WS, A, np.eye(3)),
        "`A` must be a square": lambda: nm.correlation(H, decay, None, TAUS, [1, 0], B),
        "`A` holds NaN": lambda: nm.spectrum(H, decay, WS, A * np.nan, B),
        "`ws` holds NaN": lambda: nm.spectrum(H, decay, [np.inf], A, B),
        "`taus` must be finite and not neg": lambda: nm.correlation(H, decay, [1, 0], [-1], A, B),
        "`t` must be finite, and not bef": lambda: nm.correlation(H, decay, [1, 0], 1, A, B, t=-1),
        "Give a `rho0`": lambda: nm.correlation(drive, decay, None, TAUS, A, B),
        "not defined.*Cumulant": lambda: nm.spectrum(H, mode(), WS, A, B, nm.Cumulant()),
        "not defined.*TCL4": lambda: nm.correlation(H, mode(), [1, 0], TAUS, A, B, nm.TCL()),
        "keep the parity or flip": lambda: nm.spectrum(SZ, lead, WS, A, B, nm.GlobalGKLS()),
        "`steps` must be a list": lambda: nm.multitime_correlation(H, decay, None, (A, B, 1), A),
        "a†a, which vanishes": lambda: nm.g2(SZ, decay, None, TAUS, LOWER),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    with pytest.raises(nm.SolverError, match="never decay"):
        nm.spectrum(SZ, [nm.Lindblad(SZ)], WS, LOWER, LOWER.T)
