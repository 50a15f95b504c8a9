"""Derivatives against finite differences, in both modes and at equal levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import (
    LOWER,
    ONE,
    PLUS,
    SX,
    SY,
    SZ,
    UP,
    central_difference,
    distance,
    random_hermitian,
    random_state,
    reference,
)

import nmjax as nm
from nmjax.integrate import history

pytestmark = pytest.mark.slow

TIGHT = {"rtol": 1e-11, "atol": 1e-11}
RNG = np.random.default_rng(1)
H_FREE = (np.kron(SZ, ONE) + np.kron(ONE, SZ)) / 2
H_MOVE, Q_MOVE, OBSERVED = (random_hermitian(RNG, 4) for _ in range(3))
STATES = random_state(RNG, 4), random_state(RNG, 4)


def two_qubits(method, x):
    """Two equal qubits, as a function of their coupling and of moves in H, Q, c, ν, ρ and t."""
    H = H_FREE + x[0] * np.kron(SX, SX) + x[1] * H_MOVE
    Q = np.kron(SX + 0.5 * SZ, ONE) + 0.6 * np.kron(ONE, SX) + x[2] * Q_MOVE
    bath = nm.ExponentSum(
        jnp.array([0.04 - 0.01j, 0.02]) * (1 + (1 + 0.5j) * x[3]),
        jnp.array([0.8 + 1j, 1.5]) + (1 - 0.3j) * x[4],
    )
    rho0 = (0.5 + x[5]) * STATES[0] + (0.5 - x[5]) * STATES[1]
    ts = jnp.array([0, 0.7, 4.1, 9]) * (1 + x[6])
    result = nm.solve(H, [nm.Coupling(Q, bath)], rho0, ts, method, currents=True)
    return result.expect(OBSERVED).sum() + result.heat_currents.sum()


def assert_close(gradient, expected, tolerance=1e-5):
    np.testing.assert_allclose(gradient, expected, rtol=tolerance, atol=1e-8)


@pytest.mark.user_settings
@pytest.mark.parametrize(
    "method",
    [nm.Redfield, nm.Cumulant, nm.BlochRedfield, nm.TCL, lambda **kw: nm.HEOM(2, **kw)],
    ids=["Redfield", "Cumulant", "BlochRedfield", "TCL4", "HEOM"],
)
def test_reverse_mode_at_equal_close_and_distinct_levels(method):
    # One program gives the gradient at the default tolerance, and the values at a tight one.
    both = jax.jit(jax.value_and_grad(lambda x, tol: two_qubits(method(rtol=tol, atol=tol), x)))
    for coupling in (0, 1e-10, 1e-8, 1e-7, 1e-5, 0.3):
        x = np.append(coupling, np.zeros(6))
        assert_close(both(x, 5e-8)[1], central_difference(lambda x: both(x, 1e-11)[0], x))


@pytest.mark.parametrize("method", [nm.Redfield, nm.Cumulant, nm.BlochRedfield])
def test_forward_mode_at_equal_levels(method):
    x, value = np.zeros(7), jax.jit(lambda x: two_qubits(method(**TIGHT), x))
    forward = jax.jit(jax.jacfwd(lambda x: two_qubits(method(), x)))(x)
    assert_close(forward, central_difference(value, x))


@pytest.mark.user_settings
@pytest.mark.parametrize(
    "method",
    [nm.GlobalGKLS(), nm.LocalGKLS(H_FREE)],
    ids=lambda method: method.name,
)
def test_secular_methods_where_they_are_smooth(method):
    both = jax.jit(jax.value_and_grad(lambda x: two_qubits(method, x)))
    x = np.array([0.3, 0.1, 0, 0, 0, 0, 0])
    assert_close(both(x)[1], central_difference(lambda x: both(x)[0], x))


def test_global_gkls_along_a_change_that_keeps_levels_equal():
    def value(x):
        axis = jnp.cos(x[1]) * SZ + jnp.sin(x[1]) * SY
        H = x[0] * (jnp.kron(axis, ONE) + jnp.kron(ONE, axis)) / 2
        coupling = nm.Coupling(np.kron(SX, ONE) + 0.6 * np.kron(ONE, SX), nm.Ohmic(x[2], 0.1, 2, 1))
        return nm.solve(H, [coupling], STATES[0], [5.0], nm.GlobalGKLS()).expect(OBSERVED)[0]

    x = np.array([1.0, 0.2, 0.7])
    assert_close(jax.jit(jax.grad(value))(x), central_difference(jax.jit(value), x))


def qubit(method, x):
    bath = nm.ExponentSum(x[2] * jnp.array([0.05 - 0.01j]), [0.8 + 1j])
    couplings = [nm.Coupling(SX + 0.4 * SZ, bath)]
    ts = x[3] * jnp.array([3.3, 6.0])
    return nm.solve(x[0] * SZ + x[1] * SY, couplings, PLUS, ts, method).expect(SY).sum()


def test_the_sixth_order():
    x = np.array([0.0, 0.0, 1.0, 1.0])
    both = jax.jit(jax.value_and_grad(lambda x: qubit(nm.TCL(6, **TIGHT), x)))
    assert_close(both(x)[1], central_difference(lambda x: both(x)[0], x))


@pytest.mark.parametrize("method", [nm.Redfield(**TIGHT), nm.Cumulant(**TIGHT)], ids=["R", "C"])
def test_second_derivatives_at_equal_and_distinct_levels(method):
    gradient = jax.jit(jax.grad(lambda x: qubit(method, x)))
    hessian = jax.jit(jax.jacfwd(gradient))
    for x in np.array([[0, 0, 1, 1], [0.3, 0.2, 1, 1]]):
        assert_close(hessian(x), central_difference(gradient, x))


def test_a_state_at_rest_still_has_its_derivative_resolved():
    """With no coupling the solution allows any step, but its derivative oscillates."""

    def value(x):
        bath = nm.ExponentSum(x[:1] * (1 + 0j), [0.01 + 3j])
        ts = np.linspace(0, 200, 37)
        return nm.solve(SZ / 2, [nm.Coupling(SX, bath)], UP, ts).expect(SZ)

    t, z = np.linspace(0, 200, 37), 0.01 + 2j
    exact = -4 * ((np.expm1(-z * t) + z * t) / z**2).real
    assert distance(jax.jit(jax.jacfwd(value))(jnp.zeros(1))[:, 0], exact) < 1e-5


def test_a_gap_that_only_the_derivative_sees():
    """The third level is empty and uncoupled, so the solution takes steps far longer than 1/40."""
    rng = np.random.default_rng(2)
    moves, observed = [random_hermitian(rng, 3) for _ in range(2)], random_hermitian(rng, 3)
    Q, rho0 = np.pad(SX + 0.4 * SZ, (0, 1)), np.pad(PLUS, (0, 1))
    bath, ts = nm.ExponentSum([0.05 - 0.01j], [0.8 + 1j]), np.linspace(0, 20, 41)

    def value(x, **options):
        H, coupling = np.diag([0, 1, 40]) + x[0] * moves[0], nm.Coupling(Q + x[1] * moves[1], bath)
        result = nm.solve(H, [coupling], rho0, ts, nm.Redfield(**options))
        return result.expect(observed), result.steps

    x, tight = np.zeros(2), jax.jit(lambda x: value(x, **TIGHT)[0])
    expected = central_difference(tight, x, step=1e-5)
    for mode in (jax.jacrev, jax.jacfwd):
        jacobian, steps = jax.jit(mode(value, has_aux=True))(x)
        assert distance(jacobian, expected) < 1e-6
    assert steps > 3 * jax.jit(value)(x)[1]


@pytest.mark.parametrize(("budget", "times"), [(None, 5), (1, 6), (3000, 7)])
def test_a_run_longer_than_its_history(budget, times, monkeypatch):
    """Each memory budget has its own number of times, so that none reuses another's program."""
    if budget:
        monkeypatch.setattr(history, "_STACK_BYTES", budget)
        monkeypatch.setattr(history, "_TAPE_BYTES", 4 * budget)

    def value(x):
        bath = nm.ExponentSum(x[1] * jnp.array([1e-4 + 0j]), [0.8 + 1j])
        ts = np.linspace(0, 6000, times)
        result = nm.solve(x[0] * SZ, [nm.Coupling(SX, bath)], UP, ts, nm.Redfield(**TIGHT))
        return result.expect(SZ).sum(), result.steps

    x = np.array([0.5, 1.0])
    gradient, steps = jax.jit(jax.grad(value, has_aux=True))(x)
    assert steps > 1000
    assert_close(gradient, central_difference(jax.jit(lambda x: value(x)[0]), x))


def test_the_currents_of_the_cumulant_with_each_kind_of_coupling():
    bath, ts = nm.ExponentSum([0.05 - 0.01j], [0.8 + 1j]), np.linspace(0, 5, 7)
    lead = nm.LeadExponents(bath, nm.ExponentSum([0.02], [1.5]), mu=0.3)
    couplings = [nm.LeadCoupling(LOWER, lead), nm.Lindblad(0.1 * LOWER), nm.Coupling(SZ, bath)]

    def value(x):
        result = nm.solve(x[0] * SZ, couplings, UP, ts, nm.Cumulant(), currents=True)
        return (result.heat_currents + result.particle_currents).sum()

    both, x = jax.jit(jax.value_and_grad(value)), np.array([0.6])
    assert_close(both(x)[1], central_difference(lambda x: both(x)[0], x))


def test_the_cumulant_of_a_larger_system():
    model = reference("kerr")
    move = random_hermitian(np.random.default_rng(0), 10)

    def value(x):
        bath = nm.ExponentSum(x[1] * model.couplings[0].bath.c, model.couplings[0].bath.nu)
        couplings, ts = [nm.Coupling(model.couplings[0].Q, bath)], np.array([0.5, 4, 300, 3000])
        result = nm.solve(model.H + x[0] * move, couplings, model.rho0, ts, nm.Cumulant())
        return result.expect(model.H).sum()

    x = np.array([0.0, 1.0])
    assert_close(
        jax.jit(jax.grad(value))(x), central_difference(jax.jit(value), x, step=1e-6), 1e-4
    )
