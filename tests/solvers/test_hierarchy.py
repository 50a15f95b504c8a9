"""The hierarchy on large states: its engines, its operators' structure, its heat and its ADOs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from hierarchy_jobs import job, qutip_solver, qutip_states
from models import LOWER, PLUS, SX, SY, SZ, UP, central_difference, distance, qutip_hierarchy
from scipy.integrate import simpson

import nmjax as nm
from nmjax.linalg import krylov
from nmjax.linalg.sparse import structure_of
from nmjax.linalg.superoperators import Superoperators, usable_structure
from nmjax.methods.heom import generator
from nmjax.methods.heom.exponents import HierarchyExponent
from nmjax.methods.heom.tables import ado_tables, count_ados

pytestmark = pytest.mark.slow

TIGHT = {"atol": 1e-12, "rtol": 1e-11}
BATH = nm.ExponentSum([0.08 - 0.02j, 0.04], [0.8 + 1j, 1.5])
TS = np.array([1.0, 2.5, 4.0])


@pytest.mark.parametrize("name", ["strong_qubit", "pulse_train"])
def test_the_recipes_of_qutips_tutorials(name):
    model = job(name)
    ours = nm.solve(model.H, model.series, model.rho0, model.ts, nm.HEOM(model.recipe.depth))
    assert distance(ours.states, qutip_states(name, atol=1e-11, rtol=1e-10)) < 1e-6


@pytest.mark.parametrize(
    ("size", "offsets"), [(3, [0]), (3, [0, 1]), (12, [0, 1]), (9, range(9)), (64, None)]
)
def test_every_form_of_a_superoperator_is_the_same_map(size, offsets):
    rng = np.random.default_rng(0)
    L, R, sigma = rng.normal(size=(3, 2, size, size, 2)) @ [1, 1j]
    mask = np.isin(abs(np.subtract.outer(range(size), range(size))), offsets)
    if offsets is None:  # A few entries in each row, on many diagonals.
        mask = np.eye(size)[rng.permutation(size)]
    L, R = L * mask, R * mask
    x, y = (z.reshape(1, 2, -1, 1) for z in (sigma.real + sigma.imag, sigma.real - sigma.imag))

    @jax.jit
    def images(left, right):
        maps = Superoperators([(left, right), (None, right)], structure, 1)
        return maps.each()(x[:, :1], y[:, :1]), maps.summed()(x, y)

    structure = usable_structure(structure_of([L, R]).symmetrised())
    assert structure.is_sparse == (offsets == [0] or size > 9)
    assert structure.is_banded == (structure.is_sparse and offsets is not None)
    each, summed = images(L[..., None], R[..., None])
    expected = L @ sigma[0] @ R + sigma[0] @ R, (L @ sigma @ R + sigma @ R).sum(axis=0)
    for found, exact in zip((each, summed), expected, strict=True):
        assert distance(found.ravel(), (exact.real + exact.imag).ravel()) < 1e-12


def test_the_tables_hold_every_label_once():
    rng = np.random.default_rng(0)
    for _ in range(20):
        kinds = zip(rng.integers(1, 4, 5).tolist(), (rng.random(5) < 0.4).tolist(), strict=True)
        exponents = tuple(HierarchyExponent(0, False, k, k, *kind) for k, kind in enumerate(kinds))
        tables, costs = ado_tables(exponents, 5), [x.cost for x in exponents]
        n = tables.occupations
        assert len(np.unique(n, axis=0)) == len(n) == count_ados(exponents, 5)
        assert (n @ costs).max() <= 5 and np.array_equal(n[1:6], np.eye(5))
        lower, k = np.nonzero(tables.above_weight)
        assert np.array_equal(n[tables.above[lower, k]], n[lower] + np.eye(5)[k])
        assert len(lower) == np.count_nonzero(n) == np.count_nonzero(tables.link_weight)


def test_images_that_are_not_stored_give_the_same_map(monkeypatch):
    rng = np.random.default_rng(0)
    images, links, weight = (
        rng.normal(size=(5, 3, 4, 1)),
        rng.integers(0, 15, (9, 2)),
        rng.random((9, 2)),
    )

    def apply(images):
        return generator._to_above([None, None, links, weight], [images])[0]

    expected = np.einsum("nk,nkij->nij", weight, images.reshape(15, 4, 1)[links])
    for most, is_stored in ((images.size, True), (0, False)):
        monkeypatch.setattr(generator, "_MOST_STORED", most)
        assert distance(jax.jit(lambda x: apply(x))(images), expected) < 1e-14
        assert ("f64[15,4,1]" in str(jax.make_jaxpr(lambda x: apply(x))(images))) == is_stored


def test_a_banded_oscillator_with_a_jump_operator():
    a, bath = np.diag(np.sqrt(np.arange(1, 14)), 1), nm.ExponentSum([0.02 - 0.01j], [0.8 + 1j])
    H, rho0 = a.T @ a + 0.2j * (a - a.T), np.diag(np.eye(14)[2])
    couplings = [nm.Coupling(a + a.T, bath)]
    ours = nm.solve(H, [*couplings, nm.Lindblad(0.3 * a)], rho0, TS, nm.HEOM(2))
    generator = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(0.3 * a)])
    assert distance(ours.states, qutip_hierarchy(generator, couplings, rho0, TS, 2)) < 1e-7


def test_fast_decay_hardly_shortens_the_steps():
    steps = []
    for nu in (3.0, 300.0, 3e4):
        couplings = [nm.Coupling(SZ, BATH + nm.ExponentSum([0.01 * nu], [nu]))]
        result = nm.solve((SZ + SX) / 2, couplings, UP, 5 * TS, nm.HEOM(3))
        steps.append(int(result.steps))
    white = nm.ExponentSum(couplings[0].bath.c, couplings[0].bath.nu, depth_costs=[1, 1, 0])
    folded = nm.solve((SZ + SX) / 2, [nm.Coupling(SZ, white)], UP, 5 * TS, nm.HEOM(3))
    assert max(steps) < 40 and distance(result.states, folded.states) < 1e-3


def test_a_smooth_drive_and_a_batch():
    H = [np.array([0.5, 1.0])[:, None, None] * SZ, [SX, lambda t: 2 * jnp.cos(1.3 * t)]]
    theirs = qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmax(), lambda t: 2 * np.cos(1.3 * t)]])
    couplings = [nm.Coupling(SZ + SY / 2, BATH)]
    ours = nm.solve(H, couplings, UP, TS, nm.HEOM(4))
    assert distance(ours.states[1], qutip_hierarchy(theirs, couplings, UP, TS, 4)) < 1e-6


def test_both_modes_of_differentiation_on_a_faber_series():
    def value(x):
        pulse = nm.PiecewiseConstant(x[:2], duration=x[2:4], start=x[4])
        bath = nm.ExponentSum(x[5] * BATH.c, BATH.nu + x[6])
        model = [SZ / 2, [SX, pulse]], [nm.Coupling(SZ + x[7] * SY, bath)]
        result = nm.solve(*model, PLUS, jnp.array([1.0, x[8]]), nm.HEOM(3))
        return result.expect(SY).sum() + result.work[-1] + 2 * result.heat[0, 0]

    x = np.array([0.0, 0.8, 0.6, 0.9, 0.2, 1.0, 0.0, 0.0, 2.0])
    both, tangent = jax.jit(jax.value_and_grad(value)), np.cos(np.arange(9.0))
    expected = central_difference(lambda x: both(x)[0], x)
    assert distance(both(x)[1], expected) < 1e-6
    assert (
        abs(jax.jit(lambda x: jax.jvp(value, (x,), (tangent,))[1])(x) - expected @ tangent) < 1e-6
    )


def test_the_heat_of_a_bath_that_is_one_mode():
    """An undamped mode is a whole bath, so QuTiP can follow its energy."""
    g, w, ts = 0.3, 1.2, np.linspace(0, 4, 9)
    bath, H = nm.ExponentSum([g**2], [1j * w]), SZ / 2 + 0.3 * SX
    ours = nm.solve(
        H, [nm.Coupling(SX, bath)], UP, ts, nm.HEOM(12), currents=True, store_final=True
    )
    a, Q = qutip.qeye(2) & qutip.destroy(20), qutip.sigmax() & qutip.qeye(20)
    coupled = g * Q * (a + a.dag())
    whole = (qutip.Qobj(H) & qutip.qeye(20)) + w * a.dag() * a + coupled
    e_ops = [coupled, 1j * qutip.commutator(w * a.dag() * a, whole), Q * Q]
    theirs = qutip.sesolve(whole, qutip.basis([2, 20], [0, 0]), ts, e_ops=e_ops, options=TIGHT)
    assert distance(ours.interaction_energy[:, 0], theirs.expect[0]) < 1e-6
    assert distance(ours.bath_heat_currents[:, 0], theirs.expect[1]) < 1e-6
    ados = nm.auxiliary_operators(ours.final)
    first = ados.operators[ados.labels.sum(axis=1) == 1].sum(axis=0)
    assert abs(np.trace(SX @ first) - theirs.expect[0][-1]) < 1e-6
    assert distance(ados.operators[0], ours.states[-1]) < 1e-12


@pytest.mark.parametrize("method", [nm.HEOM(3), nm.Redfield()], ids=lambda m: m.name)
def test_the_first_law_closes_with_the_cost_of_switching(method):
    """A sudden switch costs the interaction energy that it removes, and nothing else does work."""
    ts, white = np.linspace(0, 3, 601), nm.ExponentSum([20.0], [1e3], depth_costs=[0])
    switched = [[SX, nm.PiecewiseConstant([1.0], duration=2.0 + 1e-9)]]
    couplings = [nm.Coupling(switched, BATH), nm.Lindblad(0.2 * LOWER)]
    couplings += [nm.Coupling(SZ, BATH + white)] * (method.name != "Redfield")
    result = nm.solve(SZ / 2 + 0.2 * SY, couplings, PLUS, ts, method, currents=True)
    assert (
        distance(
            result.bath_heat[400], simpson(result.bath_heat_currents[:401], x=ts[:401], axis=0)
        )
        < 1e-7
    )
    assert distance(result.total_work[:401], 0) < 1e-6
    assert distance(result.total_work[401:], -result.interaction_energy[400, 0]) < 1e-6
    assert abs(result.interaction_energy[400, 0]) > 0.01


def test_the_steady_state_is_qutips_and_stays_put():
    model = job("drude_qubit")
    steady = nm.steady_state(model.H, model.series, nm.HEOM(5))
    theirs = qutip_solver("drude_qubit").steady_state(use_mkl=False)[0].full()
    assert distance(steady.state, theirs) < 1e-8
    later = nm.solve(model.H, model.series, steady, TS, nm.HEOM(5), currents=True)
    assert distance(later.states, steady.state) < 1e-7
    assert distance(later.interaction_energy, steady.interaction_energy) < 1e-7
    assert steady.interaction_energy[0] < -0.05


def test_a_steady_state_that_is_not_unique_or_stalls_is_an_error(monkeypatch):
    monkeypatch.setattr(krylov, "_LONGEST_CYCLE", 1)
    bath = nm.ExponentSum([0.5], [0.3])
    with pytest.raises(nm.SolverError, match="not unique"):
        nm.steady_state(SZ, [nm.Coupling(SZ, bath)], nm.HEOM(9))
    with pytest.raises(nm.SolverError, match="stalled"):
        nm.steady_state(SZ + SX, [nm.Coupling(SZ, nm.ExponentSum([0.5 - 0.1j], [0.3]))], nm.HEOM(9))


def test_a_hierarchy_that_cannot_fit_points_to_tol():
    model = job("fmo_depth_4")
    with pytest.raises(ValueError, match=r"auxiliary operators.*HEOM\(tol="):
        nm.solve(model.H, model.exact, model.rho0, model.ts, nm.HEOM(12))
