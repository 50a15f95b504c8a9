"""Steady states, and transport through fermionic leads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import LOWER, ONE, SX, SY, SZ, UP, central_difference, distance
from scipy.integrate import quad

import nmjax as nm

pytestmark = pytest.mark.slow

HOT, COLD = (nm.ExponentSum([0.03, c], [1 + 1j, 1 - 1j]) for c in (0.02, 0.002))
H = (np.kron(SZ + SY, ONE) + np.kron(ONE, SZ)) / 2 + 0.4 * np.kron(SX, SX)
TWO_BATHS = [nm.Coupling(np.kron(SX, ONE), HOT), nm.Coupling(np.kron(ONE, SX), COLD)]
LOCAL = nm.LocalGKLS(H - 0.4 * np.kron(SX, SX))
METHODS = [nm.Redfield(), nm.TCL(4), nm.BlochRedfield(), nm.GlobalGKLS(), LOCAL]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_the_steady_state_is_the_late_state(method):
    steady = nm.steady_state(H, TWO_BATHS, method)
    late = nm.solve(H, TWO_BATHS, np.kron(UP, UP), [900.0], method, currents=True)
    assert distance(steady.state, late.states[0]) < 1e-7
    assert distance(steady.heat_currents, late.heat_currents[0]) < 1e-8
    assert abs(steady.heat_currents[0]) > 1e-4
    assert abs(steady.heat_currents.sum()) < 1e-14


def test_the_sixth_order_steady_state_is_nearer_the_hierarchys():
    H, couplings = (SZ + SY) / 2, [nm.Coupling(SX + SZ / 2, HOT)]
    exact = nm.solve(H, couplings, UP, [500.0], nm.HEOM(6)).states[0]
    fourth, sixth = (
        distance(nm.steady_state(H, couplings, nm.TCL(n)).state, exact) for n in (4, 6)
    )
    assert sixth < fourth / 4 < 1e-3


def test_a_dimer_in_the_site_basis_relaxes_to_gibbs():
    angle, gap, T = 0.4, 360.0, 300 * 0.695034800
    H = 12000 * ONE + gap / 2 * (np.cos(angle) * SZ + np.sin(angle) * SX)
    env = nm.DrudeLorentz(T=T, lam=35, gamma=106)
    couplings = [nm.Coupling(np.diag(site), env) for site in ONE]
    late = nm.solve(H, couplings, UP, [20.0], nm.GlobalGKLS()).states[0]
    for state in (late, nm.steady_state(H, couplings, nm.GlobalGKLS()).state):
        vectors = np.linalg.eigh(H)[1]
        lower, upper = np.diagonal(vectors.T @ state @ vectors).real
        assert abs(upper / lower - np.exp(-gap / T)) < 1e-9
        assert round(upper / lower, 3) == 0.178


@pytest.mark.parametrize("method", [nm.Redfield(), nm.TCL(4), nm.BlochRedfield()], ids="RTB")
def test_steady_gradients_at_equal_levels(method):
    def current(x):
        H = (np.kron(SZ, ONE) + np.kron(ONE, SZ)) / 2 + x[0] * np.kron(SX, SX)
        hot = nm.ExponentSum(HOT.c * x[1], HOT.nu + x[2])
        couplings = [nm.Coupling(np.kron(SX, ONE) + np.kron(ONE, SY) / 2, hot), TWO_BATHS[1]]
        steady = nm.steady_state(H, couplings, method)
        return steady.heat_currents[0] + steady.expect(np.kron(SX, SY))

    x = np.array([0.0, 1.0, 0.0])
    expected = central_difference(jax.jit(current), x, step=1e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(current))(x), expected, rtol=1e-6)


def test_a_steady_state_that_is_not_unique_is_reported():
    with pytest.raises(nm.SolverError, match="not unique"):
        nm.steady_state(SZ, [nm.Coupling(SZ, HOT)])
    with pytest.raises(nm.SolverError, match="not unique"):
        nm.steady_state(SZ, [])
    H, Q = (np.kron(op, ONE) + np.kron(ONE, op) for op in (SZ, SX))
    with nm.failures_as_nan():
        steady = nm.steady_state(H, [nm.Coupling(np.stack([Q, Q + np.kron(SY, ONE)]), HOT)])
    assert steady.status.tolist() == [nm.Status.NOT_UNIQUE, nm.Status.OK]
    assert np.isnan(steady.state[0]).all() and np.isfinite(steady.state[1]).all()
    assert "NOT_UNIQUE" in repr(steady)


def test_methods_without_a_generator_refuse():
    with pytest.raises(ValueError, match="Cumulant has no constant generator"):
        nm.steady_state(H, TWO_BATHS, nm.Cumulant())
    with pytest.raises(ValueError, match="no driving"):
        nm.steady_state(lambda t: H, TWO_BATHS)


LEVEL, T, W, MUS = 0.3, 0.5, 4.0, (1.0, -0.6)


def leads(gamma):
    return [nm.LorentzianLead(T=T, mu=mu, gamma=gamma, W=W, w0=0.0) for mu in MUS]


def landauer(gamma):
    """The exact particle and heat currents from the first lead."""

    def integrand(w, power):
        self_energy = gamma * W / (w + 1j * W)
        transmission = (self_energy.imag / abs(w - LEVEL - self_energy)) ** 2
        left, right = ((1 - np.tanh((w - mu) / (2 * T))) / 2 for mu in MUS)
        return (w - MUS[0]) ** power * transmission * (left - right) / (2 * np.pi)

    points = LEVEL + gamma * np.array([-10, -1, 0, 1, 10])
    return np.array([quad(integrand, -30, 30, (p,), points=points, limit=500)[0] for p in (0, 1)])


@pytest.mark.parametrize("method", [nm.Redfield(), nm.GlobalGKLS()], ids=lambda m: m.name)
def test_a_resonant_level_converges_to_landauer(method):
    errors = []
    for gamma in (1e-2, 1e-3, 1e-4):
        baths = leads(gamma)
        if isinstance(method, nm.Redfield):
            baths = [nm.fit(lead, t_max=40, method="pade", terms=12) for lead in baths]
        steady = nm.steady_state(LEVEL * UP, [nm.LeadCoupling(LOWER, b) for b in baths], method)
        ours = np.array([steady.particle_currents[0], steady.heat_currents[0]])
        errors.append(abs(ours / landauer(gamma) - 1).max())
        assert abs(steady.particle_currents.sum()) < 1e-15
    assert errors[2] < errors[1] / 8 < errors[0] / 64 < 5e-4


@pytest.mark.parametrize("method", [nm.Redfield(), nm.Cumulant()], ids=lambda m: m.name)
def test_particle_currents_fill_a_double_dot(method):
    first, second = np.kron(LOWER, ONE), np.kron(-SZ, LOWER)
    number = first.T @ first + second.T @ second
    H, fitted = LEVEL * number + 0.2 * (first.T @ second + second.T @ first), leads(0.05)
    fitted = [nm.fit(lead, t_max=10, method="pade", terms=4) for lead in fitted]
    couplings = [
        nm.LeadCoupling(L, lead, number) for L, lead in zip((first, second), fitted, strict=True)
    ]
    result = nm.solve(
        H, couplings, np.eye(4)[3], 3 + 1e-3 * np.arange(-2, 3), method, currents=True
    )
    stencil = np.array([1, -8, 0, 8, -1]) / 12e-3
    assert abs(result.particle_currents[2].sum() - result.expect(number) @ stencil) < 1e-7
    energy = result.heat_currents[2] + jnp.array(MUS) * result.particle_currents[2]
    assert abs(energy.sum() - result.expect(H) @ stencil) < 1e-7
    with pytest.raises(ValueError, match="`number`"):
        nm.solve(H, [nm.LeadCoupling(first, fitted[0])], np.eye(4)[3], [1.0], method, currents=True)


@pytest.mark.parametrize("method", [nm.TCL(4), nm.TCL(6)], ids=lambda m: m.name)
def test_higher_orders_refuse_leads(method):
    lead = nm.LeadExponents(HOT, COLD, mu=0.0)
    with pytest.raises(ValueError, match="fermionic lead"):
        nm.solve(UP, [nm.LeadCoupling(LOWER, lead)], UP, [1.0], method)
