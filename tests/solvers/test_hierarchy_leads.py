"""Fermionic leads in the hierarchy, against QuTiP and against exact results."""

import jax
import numpy as np
import pytest
import qutip
import scipy.linalg
from models import LOWER, ONE, SZ, UP, central_difference, distance
from qutip.solver.heom import BosonicBath, HEOMSolver

import nmjax as nm

pytestmark = pytest.mark.slow

FIRST, SECOND = np.kron(LOWER, ONE), np.kron(-SZ, LOWER)
NUMBER = FIRST.T @ FIRST + SECOND.T @ SECOND
TS = np.array([0.0, 2.0, 6.0])


def test_the_anderson_model_with_a_phonon_is_qutips():
    H = (
        -0.4 * NUMBER
        + 1.5 * FIRST.T @ FIRST @ SECOND.T @ SECOND
        + 0.2 * (FIRST.T @ SECOND + SECOND.T @ FIRST)
    )
    ours, theirs, rho0 = [], [], np.diag([0.0, 1, 0, 0])
    for L, mu in ((FIRST, 0.5), (SECOND, -0.3)):
        lead = nm.fit(nm.LorentzianLead(T=0.5, mu=mu, gamma=0.4, W=2.0), method="pade", terms=2)
        exact = (x.with_origins() for x in (lead.emission, lead.absorption))
        ours.append(nm.LeadCoupling(L, nm.LeadExponents(*exact, mu), NUMBER))
        env = qutip.core.environment.LorentzianEnvironment(0.5, mu, 0.4, 2.0)
        theirs.append((env.approx_by_pade(1), qutip.Qobj(L)))
    ours.append(nm.Coupling(NUMBER, nm.ExponentSum([0.05], [1.0])))
    theirs.append(BosonicBath(qutip.Qobj(NUMBER), [0.05], [1.0], [], []))
    options = {"atol": 1e-12, "rtol": 1e-10, "progress_bar": False}
    states = HEOMSolver(qutip.Qobj(H), theirs, 3, options=options).run(qutip.Qobj(rho0), TS).states
    result = nm.solve(H, ours, rho0, TS, nm.HEOM(3))
    assert distance(result.states, [state.full() for state in states]) < 1e-7


def test_both_parities_and_the_currents_against_a_lead_of_two_levels():
    """An empty and a full level stand for the lead, so the whole is a closed system of 3 modes."""
    g, w, level, mu = np.array([0.3, 0.4]), np.array([0.7, -0.2]), 0.25, 0.1
    emission, absorption = (
        nm.ExponentSum([g[k] ** 2], [1j * s * w[k]]) for k, s in enumerate((1, -1))
    )
    couplings = [nm.LeadCoupling(LOWER, nm.LeadExponents(emission, absorption, mu))]
    h = np.diag([level, *w])
    h[0, 1:] = h[1:, 0] = g
    U = np.array([scipy.linalg.expm(-1j * h * t) for t in TS])
    # An odd operator: ⟨{d(t), d†}⟩ = U₀₀, which is Tr[d Φ(d†ρ + ρd†)] with d†ρ + ρd† = d†.
    maps = nm.dynamical_map(level * UP, couplings, TS, nm.HEOM(4))
    assert distance((maps @ LOWER.T.ravel()) @ LOWER.T.ravel(), U[:, 0, 0]) < 1e-7

    def expectation(operator):
        return np.einsum("ab,tbk,k,tak->t", operator, U, [1, 0, 1], U.conj()).real

    dot, bath = np.diag([1.0, 0, 0]), np.diag([0, *w])
    result = nm.solve(level * UP, couplings, UP, TS, nm.HEOM(4), currents=True)
    particles = expectation(1j * (h @ dot - dot @ h))
    assert distance(result.particle_currents[:, 0], particles) < 1e-7
    assert distance(result.interaction_energy[:, 0], expectation(h - np.diag(np.diag(h)))) < 1e-7
    lost = expectation(1j * (bath @ h - h @ bath))
    assert distance(result.bath_heat_currents[:, 0], lost - mu * particles) < 1e-7


def leads(bias):
    return [nm.LorentzianLead(T=0.025851991, mu=s * bias, gamma=0.01, W=1.0) for s in (1, -1)]


def test_the_landauer_current_and_its_slope_in_the_bias():
    found = nm.steady_state(UP, [nm.LeadCoupling(LOWER, x) for x in leads(1.0)], nm.HEOM(tol=1e-3))
    assert abs(found.particle_currents[0] / 8.130727e-4 - 1) < 1e-3

    def current(x):
        pairs = zip(leads(x[0]), found.baths, strict=True)
        couplings = [nm.LeadCoupling(LOWER, nm.project(*pair)) for pair in pairs]
        return nm.steady_state(UP, couplings, nm.HEOM(2)).particle_currents[0]

    def landauer(x):
        w = np.linspace(-3, 3, 600_001)
        left, right = (0.005 / (w - s * x[0] + 1j) for s in (1, -1))
        transmission = 4 * left.imag * right.imag / abs(w - 1 - left - right) ** 2
        window = np.tanh((w + x[0]) / 0.051703982) - np.tanh((w - x[0]) / 0.051703982)
        return np.trapezoid(transmission * window, w) / (4 * np.pi)

    slope = jax.jit(jax.grad(current))(np.ones(1))
    assert abs(slope / central_difference(landauer, np.ones(1)) - 1) < 2e-3


@pytest.mark.parametrize(
    ("H", "rho0", "message"),
    [(UP, np.full((2, 2), 0.5), "mixed parity"), (LOWER + LOWER.T, UP, "must keep the parity")],
)
def test_a_broken_parity_is_named(H, rho0, message):
    with pytest.raises(ValueError, match=message):
        nm.solve(
            H,
            [nm.LeadCoupling(LOWER, nm.fit(leads(1)[0], method="pade", terms=2))],
            rho0,
            TS,
            nm.HEOM(2),
        )
