import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import unitary_group

import nmjax as nm

SX, SZ = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
# The six cardinal states are a 2-design: their mean is the mean over all pure states.
CARDINAL = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5


def result_with(**fields):
    return nm.Result(np.arange(3.0), np.array(0), np.array(0), "Redfield", **fields)


def ending_in(state):
    return result_with(states=jnp.stack([np.eye(2) / 2, np.eye(2) / 2, state]))


def test_state_infidelity_for_pure_and_mixed_targets():
    rho, ket = np.array([[0.7, 0.1 - 0.2j], [0.1 + 0.2j, 0.3]]), CARDINAL[4]
    for target in ket, ket[:, None], np.outer(ket, ket.conj()):
        assert nm.losses.state_infidelity(ending_in(rho), target) == pytest.approx(0.3)
    sigma = np.diag([0.4, 0.6])
    overlap = np.trace(rho @ sigma) + 2 * np.sqrt(np.linalg.det(rho) * np.linalg.det(sigma))
    assert nm.losses.state_infidelity(ending_in(rho), sigma) == pytest.approx(1 - overlap.real)


@pytest.mark.parametrize(("d", "levels"), [(2, None), (3, (2, 0))])
def test_gate_infidelity_is_the_mean_over_states(d, levels):
    gates = unitary_group.rvs(2, size=3, random_state=0)
    kraus = unitary_group.rvs(2 * d, random_state=1)[:, :d].reshape(2, d, d)
    channel = sum(np.kron(K, K.conj()) for K in kraus)
    embed = np.eye(d)[:, levels or (0, 1)]
    amplitudes = np.einsum(
        "gai,si,kab,sb->gsk", (embed @ gates).conj(), CARDINAL.conj(), kraus, CARDINAL @ embed.T
    )
    expected = 1 - (abs(amplitudes) ** 2).sum(-1).mean(-1)
    maps = np.stack([np.eye(d * d), channel])
    np.testing.assert_allclose(nm.losses.gate_infidelity(maps, gates, levels=levels), expected)


def test_gradients_equal_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def total(angle):
        U = jnp.cos(angle) * np.eye(2) - 1j * jnp.sin(angle) * SX
        state = ending_in(U @ np.diag([0.9, 0.1]) @ U.conj().T)
        gate = nm.losses.gate_infidelity(jnp.kron(U, U.conj()), SX)
        return gate + nm.losses.state_infidelity(state, CARDINAL[4])

    expected = (total(0.4 + 1e-6)[0] - total(0.4 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(total(0.4)[1], expected, rtol=1e-7)


FLOWS = result_with(work=np.array([1.0, 3, 7]), heat=np.array([[0.0, 0], [1, -2], [5, -3]]))


def test_work_and_heat_count_from_zero_time_or_from_an_output():
    assert (nm.losses.work(FLOWS), nm.losses.work(FLOWS, since=-2)) == (7, 4)
    assert (nm.losses.heat(FLOWS), nm.losses.heat(FLOWS, 1, since=1)) == (5, -1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nm.losses.state_infidelity(FLOWS, [1, 0]), "store_states"),
        (lambda: nm.losses.state_infidelity(np.eye(2), [1, 0]), "what `solve` returns"),
        (lambda: nm.losses.state_infidelity(ending_in(SZ), [1, 1]), "not normalised"),
        (lambda: nm.losses.state_infidelity(ending_in(SZ), [1, 0, 0]), "dimension 3"),
        (lambda: nm.losses.gate_infidelity(np.eye(4), SX + SZ), "not unitary"),
        (lambda: nm.losses.gate_infidelity(np.eye(2), SX), "dynamical_map"),
        (lambda: nm.losses.gate_infidelity(np.eye(9), SX), "`levels` must list 2"),
        (lambda: nm.losses.gate_infidelity(np.eye(9), SX, levels=(0, 3)), "from 0 to 2"),
        (lambda: nm.losses.work(result_with()), "comes with driving"),
        (lambda: nm.losses.work(FLOWS, since=3), "`since` must be an index"),
        (lambda: nm.losses.heat(FLOWS, 2), "`coupling` must be an index"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("free_z", [True, "after"])
def test_free_z_phases_are_the_best_ones(free_z):
    rng = np.random.default_rng(3)
    cnot = np.eye(4)[[0, 1, 3, 2]]
    error = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    error += error.conj().T

    def turns(a, b):
        return np.kron(np.diag([1, np.exp(1j * a)]), np.diag([1, np.exp(1j * b)]))

    def with_phases(x):
        return turns(*x[:2]) @ cnot @ turns(*(x[2:] if free_z is True else (0, 0)))

    phased = with_phases(np.array([2.0, -1.0, 0.7, 2.9]))

    def unitary(size):
        return jax.scipy.linalg.expm(-1j * size * error) @ phased

    @jax.jit
    def loss(size):
        U = unitary(size)
        return nm.losses.gate_infidelity(jnp.kron(U, U.conj()), cnot, free_z=free_z)

    assert abs(loss(0.0)) < 1e-12
    for size in (0.02, 0.3):
        U = np.asarray(unitary(size))

        def plain(x, U=U):
            return 1 - (abs(np.vdot(with_phases(x), U)) ** 2 + 4) / 20

        best = min(minimize(plain, x, tol=1e-10).fun for x in rng.uniform(0, 6, (6, 4)))
        assert abs(loss(size) - best) < 1e-8
    low, middle, high = (float(loss(0.02 + step)) for step in (-1e-4, 0, 1e-4))
    slope, curvature = jax.jit(lambda x: jax.jvp(jax.grad(loss), (x,), (1.0,)))(0.02)
    assert float(slope) == pytest.approx((high - low) / 2e-4, rel=1e-5)
    assert float(curvature) == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-4)


def test_free_z_needs_qubits():
    with pytest.raises(ValueError, match="on qubits"):
        nm.losses.gate_infidelity(np.eye(9), np.eye(3), free_z=True)
