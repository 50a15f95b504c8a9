"""The higher orders, the hierarchy, and the other couplings, against one another and QuTiP."""

import numpy as np
import pytest
import qutip
from models import (
    LOWER,
    ONE,
    PLUS,
    SX,
    SY,
    SZ,
    UP,
    distance,
    qutip_hierarchy,
    random_bath,
    random_hermitian,
    random_state,
    scaled,
)
from scipy.integrate import solve_ivp

import nmjax as nm

pytestmark = pytest.mark.slow

TIGHT = {"rtol": 1e-12, "atol": 1e-12}
TS = np.array([1.0, 3.0])


def observed_order(error):
    """The power of the bath's strength with which `error(strength)` falls."""
    return np.log2(error(1 / 16) / error(1 / 32))


@pytest.mark.parametrize("order", [2, 4, 6])
def test_orders_of_convergence_on_random_systems(order):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        H, rho0 = random_hermitian(rng, 3), random_state(rng, 3)
        parts = [(random_hermitian(rng, 3), random_bath(rng, terms, 0.2)) for terms in (1, 2)]

        def error(strength, H=H, rho0=rho0, parts=parts):
            couplings = [nm.Coupling(Q, scaled(bath, strength)) for Q, bath in parts]
            methods = nm.TCL(order, **TIGHT), nm.HEOM(5, **TIGHT)
            ours, exact = (nm.solve(H, couplings, rho0, TS, m, currents=True) for m in methods)
            return distance(ours.states, exact.states) + distance(
                ours.heat_currents, exact.heat_currents
            )

        assert abs(observed_order(error) - (order / 2 + 1)) < 0.2


@pytest.mark.parametrize("order", [2, 4, 6])
def test_orders_hold_for_rotating_wave_correlated_and_lindblad_couplings(order):
    rng = np.random.default_rng(3)
    emission, absorption, shared = (random_bath(rng, 1, 0.2) for _ in range(3))

    def error(strength):
        couplings = [
            nm.RotatingWaveCoupling(
                LOWER, scaled(emission, strength), scaled(absorption, strength)
            ),
            nm.Lindblad(np.sqrt(0.1 * strength) * (LOWER + 0.3j * SZ)),
            nm.CorrelatedCoupling([SZ, SY], scaled(shared, strength), [[0.5, 0.3j], [-0.3j, 0.4]]),
        ]
        methods = nm.TCL(order, **TIGHT), nm.HEOM(5, **TIGHT)
        ours, exact = (
            nm.solve(SZ / 2 + SX, couplings, PLUS, TS, m, currents=True) for m in methods
        )
        return distance(ours.states, exact.states) + distance(
            ours.heat_currents, exact.heat_currents
        )

    assert abs(observed_order(error) - (order / 2 + 1)) < 0.25


def test_a_rotating_wave_hierarchy_is_a_damped_mode():
    """One term of each kind is a thermal mode under GKLS, which QuTiP solves independently."""
    g, w, kappa, n, levels = 0.2, 1.2, 1.0, 0.1, 12
    emission = nm.ExponentSum([g**2 * (n + 1)], [kappa / 2 + 1j * w])
    absorption = nm.ExponentSum([g**2 * n], [kappa / 2 - 1j * w])
    H = SZ / 2 + 0.3 * SX
    ours = nm.solve(H, [nm.RotatingWaveCoupling(LOWER, emission, absorption)], UP, TS, nm.HEOM(7))
    a, L = qutip.qeye(2) & qutip.destroy(levels), qutip.Qobj(LOWER) & qutip.qeye(levels)
    whole = (qutip.Qobj(H) & qutip.qeye(levels)) + w * a.dag() * a + g * (L.dag() * a + L * a.dag())
    theirs = qutip.mesolve(
        whole,
        qutip.Qobj(UP) & qutip.thermal_dm(levels, n),
        np.append(0, TS),
        [np.sqrt(kappa * (n + 1)) * a, np.sqrt(kappa * n) * a.dag()],
        options={"atol": 1e-12, "rtol": 1e-10},
    )
    assert distance(ours.states, [state.ptrace(0).full() for state in theirs.states[1:]]) < 1e-7


@pytest.mark.parametrize("order", [2, 4, 6])
def test_tcl_with_a_rotating_wave_is_the_jaynes_cummings_series(order):
    bath = random_bath(np.random.default_rng(0), 3, 0.1)
    result = nm.solve(SZ / 2, [nm.RotatingWaveCoupling(LOWER, bath)], UP, TS, nm.TCL(order))
    expected = nm.jaynes_cummings.population(bath, 1.0, TS, order=order)
    assert distance(result.states[:, 0, 0], expected) < 1e-7


@pytest.mark.parametrize(
    "method",
    [
        nm.GlobalGKLS(),
        nm.BlochRedfield(principal_part=False),
        nm.Cumulant(),
        nm.Redfield(),
        nm.HEOM(2),
    ],
    ids=lambda method: method.name,
)
def test_fully_correlated_baths_are_one_bath(method):
    bath, Qs = random_bath(np.random.default_rng(0), 1), [np.kron(SX, ONE), np.kron(ONE, SY)]
    H, rho0 = np.kron(SZ, ONE) + 0.7 * np.kron(ONE, SZ) + 0.2 * np.kron(SX, SX), np.kron(UP, PLUS)
    nested = [[bath, scaled(bath, 0.5)], [scaled(bath, 0.5), scaled(bath, 0.25)]]
    one, correlated = (
        nm.solve(H, [coupling], rho0, TS, method, currents=True)
        for coupling in (nm.Coupling(Qs[0] + 0.5 * Qs[1], bath), nm.CorrelatedCoupling(Qs, nested))
    )
    assert distance(one.states, correlated.states) < 1e-7
    assert distance(one.heat_currents, correlated.heat_currents) < 1e-7


@pytest.mark.parametrize(
    "method",
    [nm.GlobalGKLS(), nm.LocalGKLS(SZ), nm.BlochRedfield(), nm.Redfield(), nm.TCL(4), nm.HEOM(1)],
    ids=lambda method: method.name,
)
def test_lindblad_operators_alone_are_mesolve(method):
    H, L = SZ / 2 + 0.4 * SY, 0.5 * LOWER + 0.2j * SZ
    theirs = qutip.mesolve(
        qutip.Qobj(H),
        qutip.Qobj(UP),
        [0, *TS],
        [qutip.Qobj(L)],
        options={"atol": 1e-12, "rtol": 1e-11},
    )
    ours = nm.solve(H, [nm.Lindblad(L)], UP, TS, method)
    assert distance(ours.states, [state.full() for state in theirs.states[1:]]) < 1e-8


def test_the_cumulant_takes_rotating_wave_and_lindblad_couplings():
    bath, L = random_bath(np.random.default_rng(0), 2), np.sqrt(0.07) * LOWER
    couplings = [nm.RotatingWaveCoupling(LOWER, bath), nm.Lindblad(L)]
    result = nm.solve(SZ / 2, couplings, UP, TS, nm.Cumulant())
    expected = np.exp(-nm.rates.cumulant_rate(bath, 1.0, 1.0, TS) - 0.07 * TS)
    assert distance(result.states[:, 0, 0], expected) < 1e-13


def test_local_gkls_is_mesolve_with_local_jumps():
    env = nm.Ohmic(T=0.7, alpha=0.1, wc=2.0, s=1.0)
    local = np.kron(SZ, ONE) / 2 + 0.6 * np.kron(ONE, SZ)
    H, lower = local + 0.3 * np.kron(SX, SX), np.kron(LOWER, ONE)
    down, up = np.asarray(env.half_fourier(np.array([1.0, -1.0])))
    shift = down.imag * lower.T @ lower + up.imag * lower @ lower.T
    jumps = [np.sqrt(2 * down.real) * lower, np.sqrt(2 * up.real) * lower.T]
    theirs = qutip.mesolve(
        qutip.Qobj(H + shift),
        qutip.Qobj(np.kron(UP, PLUS)),
        [0, *TS],
        list(map(qutip.Qobj, jumps)),
        options={"atol": 1e-12, "rtol": 1e-11},
    )
    couplings = [nm.Coupling(np.kron(SX, ONE), env)]
    ours = nm.solve(H, couplings, np.kron(UP, PLUS), TS, nm.LocalGKLS(local))
    assert distance(ours.states, [state.full() for state in theirs.states[1:]]) < 1e-8


def test_the_hierarchy_takes_fast_matsubara_terms_in_its_stride():
    bath = nm.fit(nm.DrudeLorentz(T=2, lam=0.05, gamma=1), t_max=3, method="pade", terms=5)
    H, couplings = (SZ + SX) / 2, [nm.Coupling(SZ, bath)]
    result = nm.solve(H, couplings, UP, TS, nm.HEOM(2))
    assert abs(bath.nu).max() > 100
    assert result.steps < 25
    assert distance(result.states, qutip_hierarchy(qutip.Qobj(H), couplings, UP, TS, 2)) < 1e-7


def test_three_identical_qubits_on_one_bath():
    def on(site, op):
        return np.kron(np.kron(np.eye(2**site), op), np.eye(2 ** (2 - site)))

    H, Q = (sum(on(site, op) for site in range(3)) for op in (SZ / 2, SX))
    bath = nm.fit(nm.Underdamped(T=1, lam=0.05, gamma=1, w0=1.2), t_max=30, tol=1e-4)
    methods = [nm.GlobalGKLS(), nm.Cumulant(), nm.Redfield(), nm.TCL(4), nm.HEOM(3)]
    ts = np.linspace(0, 30, 7)
    comparison = nm.compare(H, [nm.Coupling(Q, bath)], np.eye(8)[0], ts, methods)
    worst = {name: float(values.max()) for name, values in comparison.distances.items()}
    assert comparison.reference == "HEOM(3)"
    assert worst["TCL4"] < worst["Redfield"] / 5 < worst["GlobalGKLS"] / 5 < 0.01
    assert worst["Cumulant"] < 0.02
    assert "reference" in repr(comparison) and "TCL4" in comparison._repr_html_()


def test_seven_site_fmo_in_wavenumbers():
    """The site energies and couplings of Adolphs and Renger, with a Drude bath on each site."""
    upper = np.zeros((7, 7))
    upper[np.triu_indices(7, 1)] = [
        -87.7,
        5.5,
        -5.9,
        6.7,
        -13.7,
        -9.9,
        30.8,
        8.2,
        0.7,
        11.8,
        4.3,
    ] + [-53.5, -2.2, -9.6, 6.0, -70.7, -17.0, -63.3, 81.1, -1.3, 39.7]
    H = np.diag([12410.0, 12530, 12210, 12320, 12480, 12630, 12440]) + upper + upper.T
    ts = np.linspace(0, 0.188, 5)  # 1 ps
    env = nm.DrudeLorentz(T=208.5, lam=35, gamma=106)
    couplings = [nm.Coupling(np.diag(site), env) for site in np.eye(7)]
    ours = nm.solve(H, couplings, np.eye(7)[0], ts, nm.BlochRedfield(principal_part=False))
    a_ops = [(qutip.Qobj(c.Q), qutip.DrudeLorentzEnvironment(208.5, 35, 106)) for c in couplings]
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}
    theirs = qutip.brmesolve(
        qutip.Qobj(H), qutip.basis(7, 0).proj(), ts, a_ops, sec_cutoff=-1, options=options
    )
    assert distance(ours.states, [state.full() for state in theirs.states]) < 1e-7

    def slope(t, rho):
        """Redfield's equation in the eigenbasis, with G(ω, t) from a long Padé series."""
        rho, z = rho.reshape(7, 7), nu[:, None, None] + 1j * (energies[:, None] - energies)
        filtered = Qs * np.sum(-c[:, None, None] * np.expm1(-z * t) / z, axis=0)
        half = np.sum(filtered @ rho @ Qs - Qs @ filtered @ rho, axis=0)
        return (half + half.conj().T - 1j * (energies[:, None] - energies) * rho).ravel()

    series, (energies, V) = nm.fit(env, method="pade", terms=200), np.linalg.eigh(H)
    c, nu, Qs = np.asarray(series.c), np.asarray(series.nu), V[:, :, None] * V[:, None, :]
    literal = solve_ivp(slope, ts[[0, -1]], Qs[0].ravel() + 0j, "DOP853", ts, rtol=1e-9, atol=1e-10)
    ours = nm.solve(H, couplings, np.eye(7)[0], ts)
    assert distance(ours.states, V @ literal.y.T.reshape(-1, 7, 7) @ V.T) < 1e-5


def test_compare_lists_a_method_that_refuses():
    couplings = [nm.Coupling(SX, nm.ExponentSum([0.01], [1j]))]
    methods = {"secular": nm.GlobalGKLS(), "memory": nm.Redfield()}
    comparison = nm.compare(SZ, couplings, UP, TS, methods)
    assert list(comparison.results) == ["memory"]
    assert "undamped" in comparison.failures["secular"] and "secular failed" in repr(comparison)
    with pytest.raises(ValueError, match="undamped"):
        nm.compare(SZ, couplings, UP, TS, methods, reference="secular")
    with pytest.raises(ValueError, match="`reference`"):
        nm.compare(SZ, couplings, UP, TS, methods, reference="best")
