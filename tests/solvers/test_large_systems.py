"""Models without a bath, on every engine and every form of operator, against SciPy and QuTiP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nmjax as nm
from nmjax.linalg import sparse
from nmjax.methods.cumulant import closed_form
from nmjax.methods.dissipator.stencil import commutator_with, jumps_by
from tests import large_jobs as jobs
from tests.models import central_difference, distance, random_bath, random_hermitian, random_state

D = 40
A = np.diag(np.sqrt(np.arange(1.0, D)), 1)
N, VACUUM = A.T @ A, np.eye(D)[0]


def random_sparse(rng, kind):
    matrix = rng.normal(size=(D, D)) + 1j * rng.normal(size=(D, D))
    if kind == "banded":
        return sum(np.diag(np.diag(matrix, k), k) for k in rng.choice(np.arange(-9, 9), 3, False))
    if kind == "wide":
        return np.triu(np.tril(matrix, 5))
    return matrix * (np.eye(D)[rng.permutation(D)] if kind == "scattered" else 1)


def slope(H, jumps, rho):
    half = -1j * H @ rho + sum(L @ rho @ L.conj().T - L.conj().T @ L @ rho for L in jumps) / 2
    return half + half.conj().T


@pytest.mark.parametrize("kind", ["banded", "wide", "scattered", "dense"])
def test_the_generator_on_any_pattern_is_the_lindblad_equation(kind):
    rng = np.random.default_rng(len(kind))
    H, L, rho = random_sparse(rng, kind), random_sparse(rng, kind), random_state(rng, D)
    H, jumps = H + H.conj().T, np.stack([L, L * rng.normal(size=L.shape)])
    small_H, small_L = H, jumps
    assert sparse.structure_of([jumps]).is_sparse == (kind != "dense")
    if kind != "dense":
        (small_H,) = sparse.as_sparse([H], is_symmetric=True)
        (small_L,) = sparse.as_sparse([jumps], is_symmetric=kind != "banded")
    assert (getattr(small_L, "offsets", None) is None) == (kind in ("scattered", "dense"))

    @jax.jit
    def both(H, jumps, x):
        return (commutator_with(H) + jumps_by(jumps))(x, x.T), sparse.trace_with(jumps, x)

    found, traces = both(small_H, small_L, rho.real + rho.imag)
    expected = slope(H, jumps, rho)
    assert distance(found, expected.real + expected.imag) < 1e-13
    assert distance(traces, np.trace(jumps @ rho, axis1=1, axis2=2)) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [jobs.two_mode_gate(8), jobs.driven_cavity(14, 3), jobs.closed_modes(3, 101)],
    ids=["series", "runge-kutta", "eigenbasis"],
)
def test_jobs_agree_with_qutip(job):
    assert distance(job.ours().expectations[:, 0], job.theirs(**jobs.TIGHT).expect[0]) < 1e-6


@pytest.mark.slow
def test_a_pulsed_cavity_has_its_exact_field_heat_and_gradient():
    """A coherent state stays one, with dα/dt = −(i + κ/2) α − i f."""
    ts, kappa = np.array([0.4, 1.0, 2.0]), 0.3

    def run(f):
        H = [N, [A + A.T, nm.PiecewiseConstant(f, 1.6)]]
        return nm.solve(H, [nm.Lindblad(kappa**0.5 * A)], VACUUM, ts, e_ops=[A], store_final=True)

    def exact(f):
        def change(t, y):
            drive = f[0] if t < 0.8 else f[1] if t < 1.6 else 0
            heat = -kappa * (abs(y[0]) ** 2 + drive * y[0].real)
            return [-(1j + kappa / 2) * y[0] - 1j * drive, heat]

        return solve_ivp(change, (0, 2), [0j, 0j], "DOP853", ts, rtol=1e-12, atol=1e-13).y

    def loss(f):
        result = run(f)
        return result.expectations[-1, 0].real + result.heat[-1, 0], result

    f = np.array([0.9, -0.6])
    (gradient, result), (field, heat) = jax.jit(jax.grad(loss, has_aux=True))(f), exact(f)
    assert distance(result.expectations[:, 0], field) < 1e-7
    assert distance(result.heat[:, 0], heat) < 1e-7
    assert distance(result.work[-1] + heat[-1], abs(field[-1]) ** 2) < 1e-7
    assert distance(np.trace(A @ result.final.state), field[-1]) < 1e-7
    assert distance(gradient, central_difference(lambda f: exact(f)[:, -1].real.sum(), f)) < 1e-6


@pytest.mark.slow
def test_a_ket_too_large_for_a_dense_matrix(tmp_path):
    job = jobs.spin_quench(13)._replace(ts=np.linspace(0, 2, 5))
    result = job.ours()
    nm.save(tmp_path / "result", result)
    found = nm.load(tmp_path / "result").expect(job.observable)
    assert found.dtype == float
    assert distance(found, job.theirs(**jobs.TIGHT).expect[0]) < 1e-7
    with pytest.raises(ValueError, match="`H` is not Hermitian"):
        job._replace(H=job.H + 1j * job.observable).ours()
    with pytest.raises(ValueError, match="limit of 4096"):
        job._replace(jumps=[job.observable]).ours()
    with pytest.raises(ValueError, match="limit of 524288"):
        nm.solve(scipy.sparse.eye(10**6), [], [1, 0], [1.0])


def test_a_ket_has_derivatives_at_equal_levels():
    rng = np.random.default_rng(0)
    H, V, ket = np.diag([0.0, 1, 1]), random_hermitian(rng, 3), np.array([0.6, 0.8, 0])

    def population(x):
        return nm.solve(H + x[0] * V, [], ket, x[1:], e_ops=[V]).expectations[0, 0].real

    def exact(x):
        moved = expm(-1j * (H + x[0] * V) * x[1]) @ ket
        return (moved.conj() @ V @ moved).real

    x = np.array([0.0, 2.0])
    assert distance(jax.jit(jax.grad(population))(x), central_difference(exact, x)) < 1e-9


@pytest.mark.slow
def test_a_chain_has_the_current_of_scipy_and_its_conductance():
    method = nm.BlochRedfield(principal_part=False)

    def current(T):
        return nm.steady_state(*jobs.spin_chain(6, T), method).heat_currents[0]

    def exact(T):
        return jobs.scipy_current(*jobs.spin_chain(6, T[0]))

    value, conductance = jax.jit(jax.value_and_grad(current))(2.0)
    assert abs(value / exact([2.0]) - 1) < 1e-7
    assert abs(conductance / central_difference(exact, np.array([2.0]), 0.01)[0] - 1) < 1e-5


@pytest.mark.slow
def test_a_large_steady_state_with_complex_operators_is_stationary_and_has_its_slope():
    real, imaginary = np.random.default_rng(3).normal(size=(2, 3, 34, 34)) / 8
    H, Q, change = (x + x.conj().T for x in real + 1j * imaginary)
    bath = nm.ExponentSum([0.02 - 0.01j, 0.01], [1 + 1j, 3.0])

    def state(x):
        return nm.steady_state(H + x * change, [nm.Coupling(Q, bath)], nm.BlochRedfield()).state

    def slope(x, rho):
        energies, V = np.linalg.eigh(H + x * change)
        G = np.asarray(bath.half_fourier(energies - energies[:, None]))
        inner = V @ (G * (V.conj().T @ Q @ V)) @ V.conj().T @ rho
        half = inner @ Q - Q @ inner - 1j * (H + x * change) @ rho
        return half + half.conj().T

    rho, moved = map(np.asarray, jax.jvp(state, (0.0,), (1.0,)))
    assert abs(np.trace(rho) - 1) < 1e-12 and distance(slope(0, rho), 0) < 1e-13
    assert distance(slope(1e-5, rho + 1e-5 * moved), slope(-1e-5, rho - 1e-5 * moved)) < 1e-12
    assert distance(slope(1e-5, rho), slope(-1e-5, rho)) > 1e-9


@pytest.mark.slow
def test_a_strongly_damped_steady_state_and_one_that_is_not_unique():
    def steady(drive, loss):
        H, jumps = 0.1 * N @ N + drive * (A + A.T), [A @ A - 4 * np.eye(D), loss * A]
        with nm.failures_as_nan():
            return nm.steady_state(H, list(map(nm.Lindblad, jumps)), nm.BlochRedfield()), H, jumps

    found, H, jumps = steady(1.0, 0.3)
    expected = qutip.steadystate(qutip.Qobj(H), [qutip.Qobj(L).to("csr") for L in jumps]).full()
    assert distance(found.state, expected) < 1e-9
    # With neither, the parity is conserved.
    assert steady(0.0, 0.0)[0].status == nm.Status.NOT_UNIQUE


@pytest.mark.slow
def test_large_gkls_equations_relax_to_their_gibbs_states():
    bath = nm.ExponentSum([0.02, 0.01], [1 + 1j, 2])
    ratio = float(bath.power_spectrum(-1.0) / bath.power_spectrum(1.0))
    size = 70
    a, gibbs = np.diag(np.sqrt(np.arange(1.0, size)), 1), ratio ** np.arange(size)
    model = a.T @ a, [nm.Coupling(a + a.T, bath)]
    for method in nm.GlobalGKLS(), nm.LocalGKLS(a.T @ a):
        assert distance(nm.steady_state(*model, method).state, jnp.diag(gibbs / sum(gibbs))) < 1e-9


@pytest.mark.parametrize("lamb_shift", [True, False])
@pytest.mark.on_cpu
def test_a_sparse_cumulant_equals_the_dense_one_in_another_basis(lamb_shift, monkeypatch):
    rng, n = np.random.default_rng(5), np.arange(10.0)
    a = np.diag(np.sqrt(n[1:]) * np.exp(1j * n[1:]), 1)
    H = np.stack([np.diag(n + 0.2 * n * n), np.diag(abs(n - 4))])  # The second has equal levels.
    baths, rho0 = [random_bath(rng, 2, 0.02) for _ in range(3)], random_state(rng, 10)
    calls, apply = [], closed_form.apply_sparse_exponential
    monkeypatch.setattr(
        closed_form, "apply_sparse_exponential", lambda *x: calls.append(1) or apply(*x)
    )

    def states(U, ts):
        def turned(x):
            return U @ x @ U.conj().T

        couplings = [
            nm.Coupling(turned(a + a.conj().T), baths[0]),
            nm.RotatingWaveCoupling(turned(a), emission=baths[1], absorption=baths[2]),
            nm.Lindblad(turned(0.1 * a)),
        ]
        result = nm.solve(turned(H), couplings, turned(rho0), ts, nm.Cumulant(lamb_shift))
        return U.conj().T @ result.states @ U

    rotation = np.linalg.eigh(random_hermitian(rng, 10))[1]
    runs = [0, 1e-3, 2, 30.0], [0, 1, 1e3, 1e5]  # The second is beyond the series.
    dense = [states(rotation, ts) for ts in runs]
    assert not calls
    for ts, expected in zip(runs, dense, strict=True):
        assert distance(states(np.eye(10), ts), expected) < 1e-9
    assert calls
