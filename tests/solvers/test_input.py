"""What `solve` accepts, what it refuses, and how its results behave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.sparse
from models import LOWER, ONE, PLUS, SX, SY, SZ, UP, distance

import nmjax as nm

BATH = nm.ExponentSum([0.04 - 0.01j, 0.02], [0.8 + 1j, 1.5])
TS = np.linspace(0, 5, 9)
GOOD = {"H": SZ, "couplings": [nm.Coupling(SX, BATH)], "rho0": UP, "ts": TS, "currents": True}
GROWING = jax.tree.map(jnp.negative, BATH)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"H": SZ + LOWER}, ValueError, "`H` is not Hermitian"),
        ({"H": SZ + 1e4 * ONE + 1e-3 * LOWER}, ValueError, "`H` is not Hermitian"),
        ({"H": SZ * np.nan}, ValueError, "`H` holds NaN"),
        ({"H": np.ones((2, 3))}, ValueError, "`H` must be a square matrix"),
        ({"H": "sz"}, TypeError, "`H` must be an array"),
        ({"H": [[1, 0], [0]]}, TypeError, "`H` must be an array"),
        ({"H": np.eye(3)}, ValueError, r"`couplings\[0\].Q` has dimension 2, but `H` has 3"),
        ({"H": qutip.spre(qutip.sigmaz())}, TypeError, "superoperator"),
        ({"H": np.broadcast_to(0.0, (10**5, 10**5))}, ValueError, "limit of 4096"),
        ({"H": scipy.sparse.eye(10**6)}, ValueError, "limit of 524288"),
        ({"H": np.stack([SZ] * 3), "rho0": np.stack([UP] * 4)}, ValueError, r"`rho0` has \(4,\)"),
        ({"couplings": [nm.Coupling(LOWER, BATH)]}, ValueError, r"`couplings\[0\].Q` is not Herm"),
        ({"couplings": [nm.Coupling(SX, GROWING)]}, ValueError, "Re nu > 0"),
        ({"couplings": [(SX, BATH)]}, TypeError, r"nm.Coupling\(Q, bath\)"),
        ({"couplings": None}, TypeError, "`couplings` must be a list"),
        ({"rho0": 2 * UP}, ValueError, "`rho0` is not a state: its trace"),
        ({"rho0": [1, 1]}, ValueError, "Normalise"),
        ({"rho0": np.diag([1.2, -0.2])}, ValueError, "negative eigenvalue"),
        ({"rho0": UP + LOWER}, ValueError, "`rho0` is not Hermitian"),
        ({"rho0": [1, 0, 0]}, ValueError, "`rho0` has dimension 3"),
        ({"rho0": qutip.basis(2, 0).dag()}, ValueError, "bra"),
        ({"ts": [-1.0, 1]}, ValueError, "`ts`.*not negative"),
        ({"ts": [2.0, 1]}, ValueError, "`ts`.*sorted"),
        ({"ts": [0, np.nan]}, ValueError, "`ts`.*NaN"),
        ({"ts": [0, np.inf]}, ValueError, "`ts` must be finite"),
        ({"ts": []}, ValueError, "`ts` must be a 1-D array"),
        ({"ts": 1.0}, ValueError, "`ts` must be a 1-D array"),
        ({"method": "redfield"}, TypeError, "`method` must be an instance"),
        ({"method": nm.Redfield}, TypeError, "`method` must be an instance"),
        ({"method": nm.LocalGKLS(np.eye(3))}, ValueError, "`H_local` has dimension 3"),
        ({"method": nm.LocalGKLS(LOWER)}, ValueError, "`H_local` is not Hermitian"),
        ({"method": nm.HEOM(2000)}, ValueError, "1,337,337,001 auxiliary operators"),
        ({"e_ops": [np.eye(3)]}, ValueError, "`e_ops` has dimension 3"),
        ({"store_states": False}, ValueError, "needs `e_ops`"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        nm.solve(**GOOD | change)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nm.Redfield(rtol=-1), "`rtol`"),
        (lambda: nm.Redfield(atol=np.nan), "`atol`"),
        (lambda: nm.Redfield(max_steps=0.5), "`max_steps`"),
        (lambda: nm.Redfield(solver="Tsit5"), "`solver`"),
        (lambda: nm.Cumulant(1e-6), "`lamb_shift`"),
        (lambda: nm.TCL(3), "`order`"),
        (lambda: nm.TCL(40), "at most 12"),
        (lambda: nm.HEOM(0), "`depth`"),
        (lambda: nm.Coupling(SX, 0.1), "`bath`"),
        (lambda: nm.Coupling(SX, nm.LeadExponents(BATH, BATH, 0.0)), "LeadCoupling"),
        (lambda: nm.LeadCoupling(LOWER, BATH), "`lead`"),
        (lambda: nm.CorrelatedCoupling([SX, SZ], BATH), "`matrix`"),
        (lambda: nm.CorrelatedCoupling([SX, SZ], [[BATH, BATH], [None, BATH]]), r"bath\[1\]\[0\]"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(
    ("method", "size", "message"),
    [
        (nm.Cumulant(), 65, "limit of 64"),
        (nm.GlobalGKLS(), 65, "limit of 64"),
        (nm.TCL(4), 60, "GiB"),
        (nm.TCL(12), 20, "maps"),
    ],
)
def test_work_past_a_limit_is_refused(method, size, message):
    H, Q = np.diag(np.arange(size) ** 2), np.ones((size, size))
    with pytest.raises(ValueError, match=message):
        nm.solve(H, [nm.Coupling(Q, BATH)], np.eye(size)[0], TS, method)


def test_running_out_of_steps_names_the_remedy():
    with pytest.raises(nm.SolverError, match="ran out of steps.*Raise `max_steps`"):
        nm.solve(**GOOD | {"ts": 100 * TS, "method": nm.Redfield(max_steps=9)})


def test_failures_under_jit_are_never_numbers():
    def run(H, ts):
        result = nm.solve(**GOOD | {"H": H, "ts": ts, "method": nm.Redfield(max_steps=9)})
        return result.expect(SZ)[-1], result.status

    failures = [
        (SZ + LOWER, TS, "`H` is not Hermitian", nm.Status.BAD_INPUT),
        (SZ, TS[::-1], "sorted", nm.Status.BAD_INPUT),
        (SZ, 100 * TS, "ran out of steps", nm.Status.OUT_OF_STEPS),
    ]
    compiled, with_gradient = jax.jit(run), jax.jit(jax.value_and_grad(run, has_aux=True))
    assert compiled(SZ, TS)[1] == nm.Status.OK
    for H, ts, message, status in failures:
        with pytest.raises(Exception, match=message):
            jax.block_until_ready(compiled(H, ts))
        with nm.failures_as_nan():
            (value, reported), gradient = with_gradient(H, ts)
        assert np.isnan(value) and np.isnan(gradient).all() and reported == status


def test_operators_may_be_lists_arrays_or_qobj():
    expected = nm.solve(**GOOD)
    for H, Q, rho0 in [
        (qutip.sigmaz(), qutip.sigmax(), qutip.basis(2, 0)),
        ([[1, 0], [0, -1]], [[0, 1], [1, 0]], [1, 0]),
        (jnp.asarray(SZ, jnp.float32), scipy.sparse.csr_array(SX), np.array([[1j], [0]])),
    ]:
        result = nm.solve(H, nm.Coupling(Q, BATH), rho0, list(TS), currents=True)
        assert distance(result.states, expected.states) == 0


def test_expectations_with_and_without_states():
    whole, kept = (
        nm.solve(**GOOD | {"rho0": PLUS}),
        nm.solve(**GOOD | {"rho0": PLUS}, e_ops=[SY, LOWER]),
    )
    assert kept.states is None and kept.expectations.shape == (9, 2)
    assert distance(kept.expect(LOWER), whole.states[:, 0, 1]) < 1e-12
    assert distance(kept.expect(SY), whole.expect(qutip.sigmay())) < 1e-12
    assert distance(kept.heat_currents, whole.heat_currents) < 1e-12
    assert not np.iscomplexobj(kept.expect(SY)) and np.iscomplexobj(whole.expect(LOWER))
    with pytest.raises(ValueError, match="store_states=True"):
        kept.expect(SZ)
    with pytest.raises(ValueError, match="`op` has dimension 3"):
        whole.expect(np.eye(3))


def test_a_result_shows_lost_positivity():
    strong = nm.ExponentSum([0.8, 0], [0.2 + 1j, 1])
    with pytest.warns(nm.AccuracyWarning, match="not a density matrix"):
        result = nm.solve(**GOOD | {"couplings": [nm.Coupling(SX + SZ, strong)]})
    assert result.min_eigenvalue.min() < -1e-3
    assert "positivity is lost" in repr(result) and "positivity is lost" in result._repr_html_()
    assert "positivity" not in repr(nm.solve(**GOOD))


def test_results_convert_to_qutip_with_their_dims():
    H, ket = qutip.sigmaz() & qutip.num(3), qutip.basis([2, 3], [0, 1])
    states = nm.solve(H, [], ket, [0.0, 1.0]).to_qutip()
    assert states[1] == ket.proj() and states[1].dims == [[2, 3], [2, 3]]
