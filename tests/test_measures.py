import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from scipy.linalg import expm

from nmjax.analysis.measures import choi_matrix, entropy, fidelity, min_eigenvalue, trace_distance

LOST_POSITIVITY = np.diag([0.61, 0.4, -0.01])


def random_matrix(rng, columns=3):
    return rng.normal(size=(3, columns)) + 1j * rng.normal(size=(3, columns))


def random_state(rng, rank):
    factor = random_matrix(rng, rank)
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def test_values_agree_with_qutip_over_a_batch():
    rng = np.random.default_rng(0)
    rhos = [qutip.Qobj(random_state(rng, rank)) for rank in (1, 2, 3, 3)]
    sigma = qutip.Qobj(random_state(rng, 3))
    for ours, theirs in ((fidelity, qutip.fidelity), (trace_distance, qutip.tracedist)):
        # QuTiP takes the root of its rounding errors at a pure state.
        np.testing.assert_allclose(ours(rhos, sigma), [theirs(r, sigma) for r in rhos], atol=1e-7)
    np.testing.assert_allclose(entropy(rhos), [qutip.entropy_vn(r) for r in rhos], atol=1e-12)
    lowest = [r.eigenenergies()[0] for r in rhos]
    np.testing.assert_allclose(min_eigenvalue(rhos), lowest, atol=1e-14)


def test_pure_states_keep_every_digit():
    rng = np.random.default_rng(1)
    for _ in range(20):
        psi, phi = (x / np.linalg.norm(x) for x in random_matrix(rng, 2).T)
        overlap = abs(np.vdot(psi, phi))
        assert fidelity(psi.tolist(), qutip.Qobj(phi)) == pytest.approx(overlap, abs=1e-14)
        assert trace_distance(psi, phi) == pytest.approx(np.sqrt(1 - overlap**2), abs=1e-14)
        assert entropy(psi) == 0


def test_fidelity_is_symmetric_and_bounds_the_trace_distance():
    rng = np.random.default_rng(2)
    for ranks in rng.integers(1, 4, size=(30, 2)):
        rho, sigma = (random_state(rng, rank) for rank in ranks)
        F, D = float(fidelity(rho, sigma)), float(trace_distance(rho, sigma))
        assert fidelity(sigma, rho) == pytest.approx(F, abs=1e-13)
        assert fidelity(rho, rho) == pytest.approx(1, abs=1e-13)
        assert 1 - F - 1e-13 <= D <= np.sqrt(1 - F**2) + 1e-13


def all_measures(rho, sigma):
    values = [fidelity(rho, sigma, tol=0.1), trace_distance(rho, sigma), entropy(rho, tol=0.1)]
    return jnp.stack([*values, min_eigenvalue(rho)])


jacobian = jax.jit(
    lambda point, direction: jax.jacrev(
        lambda x: all_measures(*(point + x * direction)),
    )(0.0)
)
# Two of each kind: the trace distance has a kink between states with the same double eigenvalue.
SPECTRA = {
    "mixed": ([0.5, 0.3, 0.2], [0.6, 0.3, 0.1]),
    "degenerate": ([0.4, 0.4, 0.2], [0.5, 0.25, 0.25]),
    "rank two": ([0.5, 0.5, 0], [0.7, 0.3, 0]),
    "pure": ([1, 0, 0], [1, 0, 0]),
    "negative": ([0.61, 0.4, -0.01], [0.72, 0.3, -0.02]),
}


@pytest.mark.parametrize("first", SPECTRA)
@pytest.mark.parametrize("second", SPECTRA)
def test_gradients_equal_finite_differences(first, second):
    rng = np.random.default_rng(3)
    spectra = SPECTRA[first][0], SPECTRA[second][1]
    bases = [np.eye(3), np.linalg.qr(random_matrix(rng))[0]]
    kicks = [random_matrix(rng), random_matrix(rng)]

    def path(x):
        """Two states that keep their ranks, so that every measure is smooth."""
        states = []
        for spectrum, basis, kick in zip(spectra, bases, kicks, strict=True):
            move = expm(x * kick) @ basis
            state = move @ np.diag(spectrum) @ move.conj().T
            states.append(state / np.trace(state))
        return np.array(states)

    h = 1e-5
    expected = (all_measures(*path(h)) - all_measures(*path(-h))) / (2 * h)
    found = jacobian(path(0), (path(h) - path(-h)) / (2 * h))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_second_derivatives_equal_finite_differences():
    rng = np.random.default_rng(5)
    start, end = np.array([random_state(rng, 3) for _ in range(4)]).reshape(2, 2, 3, 3)

    def measures(x):
        return all_measures(*(start + x * (end - start)))

    h = 1e-4
    expected = (measures(0.5 + h) - 2 * measures(0.5) + measures(0.5 - h)) / h**2
    np.testing.assert_allclose(jax.jit(jax.hessian(measures))(0.5), expected, rtol=1e-5)


def test_fidelity_to_a_ket_is_differentiable_as_a_pure_state_starts_to_mix():
    def depolarised(p):
        return fidelity((1 - p) * np.diag([1.0, 0, 0]) + p * np.eye(3) / 3, [0.6, 0.8, 0])

    assert jax.jacfwd(depolarised)(0.0) == pytest.approx((1 / 3 - 0.36) / (2 * 0.6), rel=1e-12)


def test_lost_positivity_is_never_a_plausible_number():
    with pytest.raises(ValueError, match=r"`sigma` has an eigenvalue \(-0.01\).*trace_distance"):
        fidelity([1, 0, 0], LOST_POSITIVITY)
    with pytest.raises(ValueError, match="`rho` has an eigenvalue"):
        entropy(LOST_POSITIVITY)
    with pytest.raises(Exception, match="not a state"):
        jax.jit(entropy)(LOST_POSITIVITY).block_until_ready()
    assert fidelity([1, 0, 0], LOST_POSITIVITY, tol=0.02) == pytest.approx(np.sqrt(0.61 / 1.01))
    assert trace_distance([1, 0, 0], LOST_POSITIVITY) == pytest.approx(0.4)
    assert min_eigenvalue(LOST_POSITIVITY) == pytest.approx(-0.01)


@pytest.mark.parametrize(
    ("rho", "message"),
    [
        ([1, 1, 0], "`rho` is not normalised"),
        ([1, np.nan, 0], "`rho` holds NaN"),
        (np.triu(np.ones((3, 3))) / 3, "`rho` is not Hermitian"),
        ([1, 0], "same dimension"),
    ],
)
def test_what_is_no_state_is_refused(rho, message):
    with pytest.raises(ValueError, match=message):
        fidelity(rho, [1, 0, 0])


def test_choi_matrix_agrees_with_qutip():
    rng = np.random.default_rng(4)
    kraus = [random_matrix(rng) for _ in range(2)]
    channel = qutip.kraus_to_super([qutip.Qobj(k) for k in kraus])
    on_rows = sum(np.kron(k, k.conj()) for k in kraus)
    expected = qutip.to_choi(channel).full()
    np.testing.assert_allclose(choi_matrix([on_rows, 2 * on_rows])[1], 2 * expected, atol=1e-13)
    np.testing.assert_allclose(choi_matrix([channel])[0], expected, atol=1e-13)
    with pytest.raises(ValueError, match="d²"):
        choi_matrix(np.eye(3))
    with pytest.raises(TypeError, match="to_super"):
        choi_matrix(qutip.to_choi(channel))
