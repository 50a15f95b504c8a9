"""Methods written outside the package: the manual's own, and the traps that they once fell into."""

import ast
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from models import (
    LOWER,
    SX,
    SZ,
    UP,
    central_difference,
    distance,
    random_bath,
    random_hermitian,
    random_state,
)
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm, null_space, solve_sylvester
from test_docs import EXAMPLE, ROOT

import nmjax as nm

pytestmark = pytest.mark.slow

CODE = "\n".join(EXAMPLE.findall((ROOT / "docs/extending.md").read_text("utf-8")))

rng = np.random.default_rng(12)
H, Q_HOT, Q_COLD, CHANGE = (random_hermitian(rng, 3) for _ in range(4))
RHO0, TS = random_state(rng, 3), np.array([1.0, 4.0, 15.0])
BATHS = [
    {"T": 2.0, "lam": 0.3, "gamma": 1.0, "w0": 1.2},
    {"T": 0.4, "lam": 0.4, "gamma": 1.5, "w0": 0.9},
]
FITTED = [nm.Coupling(Q_HOT, random_bath(rng, 2)), nm.Coupling(Q_COLD, random_bath(rng, 1))]
TERMS = [
    (np.asarray(each.Q), c, nu)
    for each in FITTED
    for c, nu in zip(np.asarray(each.bath.c), np.asarray(each.bath.nu), strict=True)
]
QUBIT_BATH = [nm.Coupling(SX, nm.ExponentSum([0.05], [1 + 1j]))]


@pytest.fixture(scope="module")
def page():
    """The page as it was released, which must keep working. test_docs.py runs today's."""
    names = {}
    released = ROOT / "tests/data/extending_0.2.0.txt"
    exec(compile(released.read_text("utf-8"), released.name, "exec"), names)
    return SimpleNamespace(**names)


def exact_couplings(Qs=(Q_HOT, Q_COLD)):
    return [nm.Coupling(Q, nm.Underdamped(**bath)) for Q, bath in zip(Qs, BATHS, strict=True)]


def spectrum(w, T, lam, gamma, w0):
    w = np.where(w == 0, 1e-12, w)
    J = lam**2 * gamma * w / ((w0**2 - w**2) ** 2 + gamma**2 * w**2)
    return J * (1 + 1 / np.tanh(w / (2 * T)))


def universal_dissipator(H, Q, bath):
    """Element by element, with the principal value folded onto x > 0 and integrated adaptively."""
    energies, V = np.linalg.eigh(H)
    Q, w = V.conj().T @ Q @ V, energies - energies[:, None]

    def weights(x):  # For <m|Q|l><l|Q|n>, with the axes (l, m, n).
        root = np.sqrt(abs(spectrum(w + x, **bath)))
        return root[:, :, None] * root[:, None, :]

    f = quad_vec(lambda x: (weights(x) - weights(-x)) / x, 0, np.inf, epsabs=1e-11)[0]
    shift = -np.einsum("lmn,ml,ln->mn", f, Q, Q) / (2 * np.pi)
    L, shift = (qutip.Qobj(V @ x @ V.conj().T) for x in (np.sqrt(spectrum(w, **bath)) * Q, shift))
    return qutip.liouvillian(shift, [L])


def universal_reference(H, ts=TS):
    parts = [universal_dissipator(H, Q, b) for Q, b in zip((Q_HOT, Q_COLD), BATHS, strict=True)]
    total = qutip.liouvillian(qutip.Qobj(H)) + parts[0] + parts[1]
    states = [(t * total).expm()(qutip.Qobj(RHO0)).full() for t in ts]

    def currents(rho):
        return [np.trace(H @ part(qutip.Qobj(rho)).full()).real for part in parts]

    return SimpleNamespace(states=states, currents=currents, generator=total)


def test_the_page_uses_public_names_alone():
    nodes = list(ast.walk(ast.parse(CODE)))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {x.name for node in nodes if isinstance(node, ast.Import) for x in node.names}
    assert {name for name in modules if name.startswith("nmjax")} == {"nmjax", "nmjax.extend"}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert not [node.attr for node in attributes if node.attr.startswith("_")]
    for name, module in {"nm": nm, "extend": nm.extend}.items():
        used = {node.attr for node in attributes if getattr(node.value, "id", None) == name}
        assert used and used <= set(module.__all__)


def test_universal_states_and_currents(page):
    result = nm.solve(H, exact_couplings(), RHO0, TS, page.UniversalLindblad(), currents=True)
    expected = universal_reference(H)
    assert distance(result.states, expected.states) < 1e-8
    assert distance(result.heat_currents, [expected.currents(x) for x in expected.states]) < 1e-8


def test_universal_steady_state(page):
    steady = nm.steady_state(H, exact_couplings(), page.UniversalLindblad())
    expected = universal_reference(H)
    state = qutip.steadystate(expected.generator).full()
    assert distance(steady.state, state) < 1e-8
    assert distance(steady.heat_currents, expected.currents(state)) < 1e-8
    assert steady.heat_currents[0] > 1e-4


def test_universal_shift_of_a_qubit_is_the_secular_one(page):
    bath = nm.Underdamped(**BATHS[1])
    shift = jax.jit(lambda H, Q: page.jump_and_shift(bath, H, Q, 1.0, 200)[1])(SZ / 2 + 0j, SX + 0j)
    expected = np.diag(bath.half_fourier(np.array([1.0, -1.0])).imag)
    assert distance(shift, expected) < 1e-9 < 1e-3 < abs(np.diag(expected)).min()


def test_universal_is_global_gkls_if_the_couplings_commute_with_h(page):
    commuting = exact_couplings([H, H @ H])
    ours = nm.solve(H, commuting, RHO0, TS, page.UniversalLindblad(), currents=True)
    assert distance(ours.states, nm.solve(H, commuting, RHO0, TS, nm.GlobalGKLS()).states) < 1e-8


def test_universal_batch_with_equal_levels(page):
    Hs = np.stack([H, np.diag([0.0, 1.0, 1.0])])
    batch = nm.solve(Hs, exact_couplings(), RHO0, TS, page.UniversalLindblad())
    assert distance(batch.states, [universal_reference(one).states for one in Hs]) < 1e-8


def test_universal_gradient_at_equal_levels(page):
    def observable(x):
        bath = nm.Underdamped(**BATHS[1] | {"T": x[1]})
        model = np.diag([0.0, 1.0, 1.0]) + x[0] * CHANGE, [nm.Coupling(Q_HOT + x[2] * Q_COLD, bath)]
        return nm.solve(*model, RHO0, TS, page.UniversalLindblad()).expect(CHANGE)[-1]

    both, x = jax.jit(jax.value_and_grad(observable)), np.array([0.0, 0.4, 0.1])
    expected = central_difference(lambda x: both(x)[0], x)
    assert distance(both(x)[1], expected) < 1e-7 < 1e-3 < abs(expected).min()


def test_universal_run_continues(page):
    method = page.UniversalLindblad()
    final = nm.solve(H, exact_couplings(), RHO0, TS, method, store_final=True).final
    later = nm.solve(H, exact_couplings(), final, TS[-1] + TS, method)
    assert distance(later.states, universal_reference(H, TS[-1] + TS).states) < 1e-8


def test_universal_in_a_map_a_comparison_and_a_sweep(page):
    # The wider levels of 2H need more nodes than the default.
    method, expected = page.UniversalLindblad(nodes=600), np.array(universal_reference(H).states)
    maps = nm.dynamical_map(H, exact_couplings(), TS, method)
    assert distance(maps @ RHO0.ravel(), expected.reshape(len(TS), 9)) < 1e-8

    comparison = nm.compare(H, exact_couplings(), RHO0, TS, [method, nm.GlobalGKLS()])
    secular = nm.solve(H, exact_couplings(), RHO0, TS, nm.GlobalGKLS()).states
    apart = abs(np.linalg.eigvalsh(expected - np.asarray(secular))).sum(axis=1) / 2
    assert distance(comparison.distances["UniversalLindblad"], apart) < 1e-8 < 1e-4 < apart.max()

    def states(scale):
        return nm.solve(scale * H, exact_couplings(), RHO0, TS, method).states

    swept = nm.sweep(states, {"scale": [1.0, 2.0]}, progress=False)
    assert distance(swept.values, [expected, universal_reference(2 * H).states]) < 1e-8


@pytest.mark.parametrize("couplings", [[], [nm.Lindblad(SX)]])
def test_universal_refuses_other_couplings(page, couplings):
    with pytest.raises(ValueError, match="of the kind nm.Coupling"):
        nm.solve(SZ, couplings, UP, TS, page.UniversalLindblad())


def redfield_reference(H_at, ts):
    """The memory and the state as one vector, in the user's basis."""

    def slope(t, y):
        y = y.reshape(-1, 3, 3)
        change = -1j * (H_at(t) @ y - y @ H_at(t))
        for k, (Q, c, nu) in enumerate(TERMS, 1):
            change[k] += c * Q - nu * y[k]
            half = y[k] @ y[0] @ Q - Q @ y[k] @ y[0]
            change[0] += half + half.conj().T
        return change.ravel()

    start = np.append(RHO0, np.zeros(9 * len(TERMS)))
    y = solve_ivp(slope, (0, ts[-1]), start, "DOP853", ts, rtol=1e-11, atol=1e-12).y
    return y.T.reshape(len(ts), -1, 3, 3)


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()], ids=["collocation", "diffrax"])
def test_a_memory_block_continues_across_a_quench(page, solver):
    method, end = page.MyRedfield(solver=solver, rtol=1e-10, atol=1e-10), TS[-1]
    first = nm.solve(H, FITTED, RHO0, TS, method, store_final=True)
    second = nm.solve(H + CHANGE, FITTED, first.final, end + TS, method)
    expected = redfield_reference(lambda t: H + (t > end) * CHANGE, np.append(TS, end + TS))
    assert distance(np.concatenate([first.states, second.states]), expected[:, 0]) < 1e-7
    assert distance(first.final.memory["X"], expected[2, 1:]) < 1e-7
    forgotten = nm.solve(H + CHANGE, FITTED, first.final.state, TS, method, store_final=True)
    assert distance(forgotten.states, expected[3:, 0]) > 1e-3


def test_a_memory_block_has_a_steady_state(page):
    steady = nm.steady_state(H, FITTED, page.MyRedfield())
    generator, memory = qutip.liouvillian(qutip.Qobj(H)), []
    for Q, c, nu in TERMS:
        memory.append(solve_sylvester(1j * H + nu * np.eye(3), -1j * H, c * Q))
        X, Q = qutip.Qobj(memory[-1]), qutip.Qobj(Q)
        generator += qutip.sprepost(X, Q) - qutip.spre(Q * X)
        generator += qutip.sprepost(Q, X.dag()) - qutip.spost(X.dag() * Q)
    state = null_space(generator.full(), 1e-10).reshape(3, 3).T
    assert distance(steady.state, state / state.trace()) < 1e-10
    assert distance(steady.extended.memory["X"], memory) < 1e-12


def test_a_memory_block_takes_driving_and_other_couplings(page):
    couplings = [nm.RotatingWaveCoupling(LOWER, *(x.bath for x in FITTED)), nm.Lindblad(0.2 * SZ)]
    model = [SZ / 2, [SX / 4, jnp.cos]], couplings, UP, TS
    ours, theirs = nm.solve(*model, page.MyRedfield()), nm.solve(*model, nm.Redfield())
    for name in ("states", "heat", "work"):
        assert distance(getattr(ours, name), getattr(theirs, name)) < 1e-6
    assert abs(ours.heat[-1]).min() > 1e-3


def test_a_closed_form_with_a_batch_field(page):
    H, start = qutip.Qobj(page.H), qutip.Qobj(UP)
    for tau, states in zip([0.0, 0.1, 0.2], page.batch.states, strict=True):
        generator = qutip.liouvillian(H, [np.sqrt(tau) * H])
        assert distance(states, [(t * generator).expm()(start).full() for t in page.ts]) < 1e-10


@pytest.mark.parametrize(("base", "size"), [(nm.HEOM, 2), (nm.TCL, 2), (nm.TCL, 4), (nm.TCL, 6)])
def test_a_subclass_that_overrides_evolve_is_honoured(base, size):
    class Frozen(base):
        def evolve(self, problem, ts):
            return jnp.broadcast_to(problem.rho0, (len(ts), 2, 2))

    # The equation of the base class would leave this state at once.
    result = nm.solve(SX, QUBIT_BATH, UP, TS, Frozen(size))
    assert distance(result.states, [UP] * len(TS)) < 1e-14
    assert result.method.startswith("Frozen")


class Depolarised(nm.extend.Equation):
    rate: jax.Array

    def generator(self, now, solve_block):
        def apply(rho):
            return self.rate * (jnp.eye(2)[..., None] * jnp.trace(rho) / 2 - rho)

        block = nm.extend.operator_block(now, self.frame.rho0, apply=apply)
        return solve_block("rho", block), None


class OwnNoise(nm.Method):
    """Holds its own bath, in fields of awkward kinds, and gives no currents."""

    rates: np.ndarray
    reduction: str = "sum"

    def equation(self, problem, duration):
        rate = getattr(jnp, self.reduction)(self.rates)
        return Depolarised(nm.extend.Frame(problem, duration), rate)


RATES = np.full((5, 3, 3, 4, 4), 0.1 / 720)


def depolarised(rate, angles=TS):
    unitaries = [expm(-1j * angle * SX) for angle in angles]
    kept = np.exp(-rate * TS)[:, None, None]
    return kept * np.array([U @ UP @ U.conj().T for U in unitaries]) + (1 - kept) * np.eye(2) / 2


def test_a_method_with_no_couplings_is_not_swapped_and_its_arrays_are_no_batch():
    result = nm.solve(SX, [], UP, TS, OwnNoise(RATES))
    assert result.states.shape == (len(TS), 2, 2)
    assert distance(result.states, depolarised(0.1)) < 1e-6


def test_array_and_string_fields_work_under_jit():
    states = jax.jit(lambda rates: nm.solve(SX, [], UP, TS, OwnNoise(rates, "max")).states)
    assert distance(states(300 * RATES), depolarised(300 * RATES.max())) < 1e-6


def test_a_method_without_currents_says_so(page):
    with pytest.raises(ValueError, match="`currents=True`.*OwnNoise gives none"):
        nm.solve(SX, QUBIT_BATH, UP, TS, OwnNoise(RATES), currents=True)
    with pytest.raises(ValueError, match="`currents=True`.*EnergyDephasing gives none"):
        nm.solve(SX, [], UP, TS, page.EnergyDephasing(0.1), currents=True)


def test_a_method_without_currents_runs_under_driving():
    result = nm.solve([SX, [SX, jnp.cos]], [], UP, TS, OwnNoise(RATES))
    assert distance(result.states, depolarised(0.1, TS + np.sin(TS))) < 1e-6
    assert result.heat_currents is None and result.heat is None and result.work is None


def test_states_alone_cannot_be_continued_or_made_steady(page):
    with pytest.raises(ValueError, match="`store_final` cannot be used with EnergyDephasing"):
        nm.solve(SX, [], UP, TS, page.EnergyDephasing(0.1), store_final=True)
    with pytest.raises(ValueError, match="states no equation"):
        nm.steady_state(SX, [], page.EnergyDephasing(0.1))
