"""The quantum Fisher information, against closed forms, the fidelity and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.linalg
from jax.test_util import check_grads

import nmjax as nm

pytestmark = pytest.mark.filterwarnings("error")

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SX, SY, SZ = PAULIS
qfi = nm.quantum_fisher_information


def random_matrix(seed, columns=4):
    return np.random.default_rng(seed).normal(size=(4, columns, 2)) @ [1, 1j]


def hermitian(seed):
    return random_matrix(seed) + random_matrix(seed).conj().T


def state_of(factor):
    return factor @ factor.conj().T / (abs(factor) ** 2).sum()


def qubit(r):
    return (np.eye(2) + jnp.tensordot(r, PAULIS, 1)) / 2


def test_a_ket_has_four_times_the_variance():
    ket, G = qutip.rand_ket(4, seed=1), qutip.Qobj(hermitian(0))
    expected = 4 * qutip.variance(G, ket)
    assert qfi(ket, G) == pytest.approx(expected)
    assert qfi(ket, derivative=-1j * G * ket) == pytest.approx(expected)
    ghz = np.array([1, 0, 0, 1]) / 2**0.5
    assert qfi(ghz, np.diag([1, 0, 0, -1])) == pytest.approx(4)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_it_is_the_curvature_of_the_fidelity(rank):
    A, B = random_matrix(1, rank), random_matrix(2, rank)
    rho, change = jax.jvp(lambda x: state_of(A + x * B), (0.0,), (1.0,))
    before, after = (x / np.linalg.norm(x) for x in (A - 1e-4 * B, A + 1e-4 * B))
    fidelity = scipy.linalg.svdvals(before.conj().T @ after).sum()  # Uhlmann's theorem.
    assert qfi(rho, derivative=change) == pytest.approx(8 * (1 - fidelity) / 4e-8, rel=1e-5)


def test_the_matrix_of_a_batch_of_qubits():
    r = np.array([[0, 0, 0], [0.3, -0.2, 0.5], [0.9, 0, 0.1]])
    found = nm.quantum_fisher_matrix(qubit(r), derivatives=list(PAULIS / 2))
    expected = np.eye(3) + r[:, None] * r[..., None] / (1 - (r**2).sum(1))[:, None, None]
    np.testing.assert_allclose(found, expected, atol=1e-12)
    turned = jax.vmap(lambda rho: nm.quantum_fisher_matrix(rho, list(PAULIS / 2)))(qubit(r))
    expected = (r**2).sum(1)[:, None, None] * np.eye(3) - r[:, None] * r[..., None]
    np.testing.assert_allclose(turned, expected, atol=1e-12)
    each = qfi(qubit(r)[:, None], PAULIS / 2)
    np.testing.assert_allclose(each, np.diagonal(expected, 0, 1, 2), atol=1e-12)


@pytest.mark.parametrize(
    "weights", [[4, 3, 2, 1], [2, 2, 1, 1], [1, 1, 1, 1], [1, 1], [1]], ids=str
)
def test_two_derivatives_hold_at_equal_and_zero_eigenvalues(weights):
    A = np.zeros((4, 4), complex)
    B = np.zeros((4, 4), complex)
    rank = len(weights)
    A[:, :rank] = np.linalg.qr(random_matrix(3, rank))[0] * weights
    B[:, :rank] = random_matrix(4, rank)
    check_grads(lambda x: _along(x, A, B), (0.0,), order=2, eps=1e-5, rtol=1e-5, atol=1e-5)


@jax.jit
def _along(x, A, B):
    rho, change = jax.jvp(lambda x: state_of(A + x * B), (x,), (jnp.ones_like(x),))
    return qfi(rho, hermitian(5) + x * hermitian(6)) + qfi(rho, derivative=change)


@pytest.mark.slow
def test_ramsey_sensing_under_noise():
    ts = np.array([0.0, 1.0, 2.0, 4.0])

    def states(detuning):
        noise = nm.Coupling(SZ / 2, nm.QuasiStatic(0.5))
        return nm.solve(detuning * SZ / 2, [noise], np.full((2, 2), 0.5), ts).states

    rho, change = jax.jvp(states, (1.0,), (1.0,))
    expected = ts**2 * np.exp(-((0.5 * ts) ** 2))
    np.testing.assert_allclose(qfi(rho, derivative=change), expected, atol=1e-5)


def test_what_the_cutoff_drops_is_doubted():
    p = 1e-12
    rho, change = np.diag([1 - p, p]), np.diag([-p, p])
    assert qfi(rho, derivative=change, cutoff=1e-14) == pytest.approx(p, rel=1e-6, abs=0)
    with pytest.warns(nm.AccuracyWarning, match="leaves empty"):
        qfi(rho, derivative=change)
    with pytest.warns(nm.AccuracyWarning, match="may be infinite"):
        jax.jit(lambda x: qfi([1, 0], derivative=x))(SZ).block_until_ready()
        jax.effects_barrier()


def test_the_errors_of_a_solver_do_not_swamp_a_pure_state():
    for error in (1e-15, -1e-7):
        found = qfi(np.diag([1 - error, error]), derivative=SY / 2 + 1e-7 * SZ)
        assert found == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: qfi([1, 0]), TypeError, "either `generator` or `derivative`"),
        (lambda: qfi([1, 0], SX, derivative=SX), TypeError, "not both"),
        (lambda: qfi([1, 1], SX), ValueError, "not normalised"),
        (lambda: qfi(np.diag([1.1, -0.1]), SX), ValueError, "not a state"),
        (lambda: qfi([1, 0], SX + 1j * SY), ValueError, "`generator` must be a finite, Hermitian"),
        (lambda: qfi([1, 0], np.nan * SX), ValueError, "`generator` must be a finite"),
        (lambda: qfi([1, 0], np.eye(3)), ValueError, "same dimension"),
        (lambda: qfi([1, 0], derivative=np.eye(2)), ValueError, "traceless"),
        (lambda: qfi([1, 0], derivative=[0, 1, 0]), ValueError, "same dimension"),
        (lambda: qfi(np.eye(2) / 2, derivative=np.ones((2, 2, 3))), ValueError, "square matrix"),
        (lambda: qfi([1, 0], SX, cutoff=-1), ValueError, "`cutoff`"),
        (lambda: nm.quantum_fisher_matrix([1, 0], PAULIS), TypeError, "must be a list"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
