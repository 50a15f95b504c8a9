"""Limits in which the answer is known."""

import numpy as np
import pytest
import scipy.linalg
from models import (
    ONE,
    PLUS,
    SX,
    SZ,
    UP,
    distance,
    random_bath,
    random_hermitian,
    random_state,
    reference,
)

import nmjax as nm

TS = np.array([0, 1e-9, 0.3, 0.3, 2, 11, 30])


def dephased_coherence(bath, ts):
    c, nu = np.asarray(bath.c)[:, None], np.asarray(bath.nu)[:, None]
    twice_integrated = (c * (np.expm1(-nu * ts) + nu * ts) / nu**2).sum(axis=0)
    return 0.5 * np.exp(-1j * ts - 4 * twice_integrated.real)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(nm.Redfield(), 1e-7), (nm.Cumulant(), 1e-13), (nm.TCL(4), 1e-7), (nm.HEOM(7), 1e-6)],
    ids=lambda x: getattr(x, "name", ""),
)
def test_pure_dephasing_is_exact(method, tolerance):
    for seed in range(5):
        bath = random_bath(np.random.default_rng(seed), 2)
        result = nm.solve(SZ / 2, [nm.Coupling(SZ, bath)], PLUS, TS, method)
        assert distance(result.states[:, 0, 1], dephased_coherence(bath, TS)) < tolerance


@pytest.mark.parametrize("method", [nm.Redfield(), nm.Cumulant()], ids=lambda m: m.name)
def test_a_bath_that_hardly_decays(method):
    bath = nm.ExponentSum([1e-3, 0], [1e-14, 1])
    result = nm.solve(SZ / 2, [nm.Coupling(SZ, bath)], PLUS, TS, method)
    assert distance(result.states[:, 0, 1], 0.5 * np.exp(-1j * TS - 2e-3 * TS**2)) < 1e-7


@pytest.mark.parametrize("method", [nm.Redfield(), nm.Cumulant()], ids=lambda m: m.name)
def test_the_run_starts_at_zero_whatever_the_first_time(method):
    bath, ts = random_bath(np.random.default_rng(0), 2), TS + 4
    result = nm.solve(SZ / 2, [nm.Coupling(SZ, bath)], PLUS, ts, method)
    assert distance(result.states[:, 0, 1], dephased_coherence(bath, ts)) < 1e-7
    at_zero = nm.solve(SZ / 2, [nm.Coupling(SZ, bath)], PLUS, 0 * TS, method)
    assert distance(at_zero.states, PLUS) < 1e-14


@pytest.mark.parametrize("method", [None, nm.Redfield(), nm.Cumulant(), nm.GlobalGKLS()])
def test_nothing_is_damped_without_a_bath(method):
    """With no couplings every method is a closed system, so an empty bath runs its own code."""
    ts, empty = np.linspace(0, 1e7, len(TS)), nm.Coupling(SX, nm.ExponentSum([0, 0], [1, 2]))
    result = nm.solve(SZ / 2, [empty] if method else [], PLUS, ts, method)
    assert distance(result.states[:, 0, 1], 0.5 * np.exp(-1j * ts)) < 1e-8


def test_the_cumulant_at_a_very_late_time():
    """K_t/t tends to the Davies generator, whose fixed point is set by S(ω)/S(−ω)."""
    model = reference("spin_boson")
    ts = np.geomspace(1e6, 1e10, len(model.ts))
    states = nm.solve(model.H, model.couplings, model.rho0, ts, nm.Cumulant(), currents=True).states
    energies, vectors = np.linalg.eigh(model.H)
    weights = model.couplings[0].bath.power_spectrum(np.array([1, -1]) * np.ptp(energies))
    limit = vectors @ np.diag(weights / weights.sum()) @ vectors.conj().T
    assert distance(states[0], limit) < 1e-4
    assert distance(states[-1], limit) < 1e-8


def test_the_late_cumulant_equals_the_exponential_of_its_rates():
    bath, t = reference("spin_boson").couplings[0].bath, 1e6
    weak = nm.ExponentSum(1e-5 * bath.c, bath.nu)
    down, up = (float(nm.rates.cumulant_rate(weak, w, w, t).real) for w in (1.0, -1.0))
    expected = scipy.linalg.expm(np.array([[-down, up], [down, -up]]))[0, 0]
    state = nm.solve(SZ / 2, [nm.Coupling(SX, weak)], UP, [t], nm.Cumulant()).states[0]
    assert 0.1 < expected < 0.9
    assert abs(state[0, 0] - expected) < 1e-10


@pytest.mark.parametrize(
    ("key", "method", "tolerance"),
    [("redfield", nm.Redfield(), 1e-8), ("cumulant", nm.Cumulant(), 1e-9)],
)
@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e9])
def test_neither_an_offset_nor_the_unit_of_energy_matters(key, method, tolerance, unit):
    model = reference("heat_transport")
    couplings = [
        nm.Coupling(c.Q, nm.ExponentSum(unit**2 * c.bath.c, unit * c.bath.nu))
        for c in model.couplings
    ]
    H = unit * (model.H + 1e4 * np.eye(4))
    result = nm.solve(H, couplings, model.rho0, model.ts / unit, method, currents=True)
    assert distance(result.states, model.expected[key]["states"]) < tolerance
    assert (
        distance(result.heat_currents / unit**2, model.expected[key]["heat_currents"]) < tolerance
    )


def test_the_cumulant_map_is_completely_positive_where_redfields_is_not():
    bath = nm.fit(nm.Underdamped(T=0.2, lam=0.8, gamma=1.0, w0=1.2), t_max=20, tol=1e-9)
    ts, lowest = np.linspace(0, 20, 41), {}
    for method in (nm.Cumulant(), nm.Redfield()):
        maps = nm.dynamical_map((SZ + SX) / 2, [nm.Coupling(SZ, bath)], ts, method)
        lowest[method.name] = np.linalg.eigvalsh(nm.choi_matrix(maps)).min()
        assert distance(ONE.ravel() @ maps, ONE.ravel()) < 1e-12
    assert lowest["Cumulant"] > -1e-8
    assert lowest["Redfield"] < -1e-3


@pytest.mark.parametrize("method", [nm.Redfield(), nm.Cumulant()], ids=lambda m: m.name)
def test_random_models_keep_their_invariants(method):
    """States do not depend on the basis, the map is `solve`, and currents add up to d⟨H⟩/dt."""
    step = 1e-3
    ts = 3 + step * np.arange(-2, 3)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        H, rho0, *Qs = random_hermitian(rng, 3), random_state(rng, 3)
        Qs, baths = [random_hermitian(rng, 3) for _ in "ab"], [random_bath(rng, n) for n in (1, 3)]
        U = scipy.linalg.expm(1j * random_hermitian(rng, 3))

        def turned(x, U=U):
            return U @ x @ U.conj().T

        couplings = list(map(nm.Coupling, Qs, baths))
        result = nm.solve(H, couplings, rho0, ts, method, currents=True)
        others = list(map(nm.Coupling, map(turned, Qs), baths))
        rotated = nm.solve(turned(H), others, turned(rho0), ts, method, currents=True)
        assert distance(turned(result.states), rotated.states) < 1e-7
        mapped = nm.dynamical_map(H, couplings, ts, method) @ rho0.ravel()
        assert distance(mapped.reshape(-1, 3, 3), result.states) < 1e-7
        slope = result.expect(H) @ np.array([1, -8, 0, 8, -1]) / (12 * step)
        assert abs(result.heat_currents[2].sum() - slope) < 1e-7


@pytest.mark.slow
def test_a_long_run_does_not_run_out_of_steps():
    model = reference("spin_boson")
    result = nm.solve(model.H, model.couplings, model.rho0, model.ts * 1e3, currents=True)
    assert distance(result.states[-1], nm.steady_state(model.H, model.couplings).state) < 1e-6


@pytest.mark.slow
def test_large_systems_take_other_paths_to_the_same_answer():
    """Beside an idle spectator, a qubit does what it does alone."""
    model, idle = reference("spin_boson"), random_state(np.random.default_rng(0), 9)
    H = np.kron(model.H, np.eye(9))
    couplings = [nm.Coupling(np.kron(c.Q, np.eye(9)), c.bath) for c in model.couplings]
    methods = {
        "redfield": nm.Redfield(),
        "cumulant": nm.Cumulant(),
        "bloch_redfield": nm.BlochRedfield(),
        "global_gkls": nm.GlobalGKLS(),
    }
    e_ops = [np.kron(op, np.eye(9)) for op in (SX, SZ)]
    for key, method in methods.items():
        result = nm.solve(H, couplings, np.kron(model.rho0, idle), model.ts, method, e_ops)
        expected = np.einsum("tab,kba->tk", model.expected[key]["states"], [SX, SZ])
        assert result.states is None
        assert distance(result.expectations, expected) < 1e-6
