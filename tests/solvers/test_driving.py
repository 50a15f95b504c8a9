"""Time-dependent Hamiltonians and couplings, and their work and heat."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.linalg
from models import (
    LOWER,
    PLUS,
    SX,
    SY,
    SZ,
    UP,
    central_difference,
    distance,
    lowered_programs,
    qutip_hierarchy,
    reference,
    scaled,
)
from scipy.integrate import simpson

import nmjax as nm

pytestmark = pytest.mark.slow

TIGHT = {"rtol": 1e-11, "atol": 1e-11}
BATH = nm.ExponentSum([0.08 - 0.02j, 0.04], [0.8 + 1j, 1.5])
TS = np.array([1.0, 2.5, 4.0])


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (nm.Redfield(**TIGHT), 2),
        (nm.Cumulant(**TIGHT), 2),
        (nm.TCL(4, **TIGHT), 3),
        (nm.TCL(6, **TIGHT), 4),
    ],
    ids=["Redfield", "Cumulant", "TCL4", "TCL6"],
)
def test_errors_under_a_strong_drive_fall_with_the_order(method, order):
    theirs = qutip.QobjEvo([qutip.sigmaz() / 2, [qutip.sigmax(), lambda t: 2 * np.cos(1.3 * t)]])
    H, errors = [SZ / 2, [SX, lambda t: 2 * jnp.cos(1.3 * t)]], []
    for strength in (0.25, 0.125):
        couplings = [nm.Coupling(SZ + SY / 2, scaled(BATH, strength))]
        exact = qutip_hierarchy(theirs, couplings, UP, TS, 6)
        errors.append(distance(nm.solve(H, couplings, UP, TS, method).states, exact))
    assert abs(np.log2(errors[0] / errors[1]) - order) < 0.2


def test_the_driven_hierarchy_is_qutips():
    H = [qutip.sigmaz() / 2, [qutip.sigmax(), lambda t, args: 2 * jnp.cos(1.3 * t)]]
    theirs = qutip.QobjEvo([H[0], [qutip.sigmax(), lambda t: 2 * np.cos(1.3 * t)]])
    couplings = [nm.Coupling(SZ, BATH)]
    exact = qutip_hierarchy(theirs, couplings, UP, TS, 3)
    assert distance(nm.solve(H, couplings, UP, TS, nm.HEOM(3)).states, exact) < 1e-7


@pytest.mark.parametrize(
    ("key", "method"),
    [("redfield", nm.Redfield()), ("cumulant", nm.Cumulant()), ("tcl4", nm.TCL(4))],
    ids=["Redfield", "Cumulant", "TCL4"],
)
def test_a_constant_callable_is_the_static_path(key, method):
    model = reference("degenerate")
    result = nm.solve(lambda t: model.H, model.couplings, model.rho0, model.ts, method)
    assert distance(result.states, model.expected[key]["states"]) < 1e-8
    if "heat_currents" in model.expected[key]:
        assert distance(result.heat_currents, model.expected[key]["heat_currents"]) < 1e-8
    assert distance(result.power, 0) == 0 and distance(result.work, 0) < 1e-8


@pytest.mark.parametrize(
    "method", [nm.Redfield(), nm.Cumulant(), nm.HEOM(2), nm.LocalGKLS(SZ / 2)], ids=lambda m: m.name
)
def test_the_first_law_over_a_cycle(method):
    """Work and heat, which are integrated with the state, against sums over a fine grid."""
    ts, frequency = np.linspace(0, 6, 2401), 2 * np.pi / 6
    H = [SZ / 2, [SZ + SX, lambda t: 0.4 * jnp.sin(frequency * t)]]
    switched = [[SX, lambda t: jnp.sin(frequency * t / 2) ** 2]]
    result = nm.solve(H, [nm.Coupling(switched, BATH), nm.Lindblad(0.2 * LOWER)], PLUS, ts, method)
    work, heat = simpson(result.power, x=ts), simpson(result.heat_currents, x=ts, axis=0)
    assert abs(work) > 1e-2 and abs(heat).min() > 1e-3
    assert abs(result.work[-1] - work) < 1e-7 and distance(result.heat[-1], heat) < 1e-7
    assert abs(np.diff(result.expect(SZ / 2)[::2400])[0] - work - result.heat[-1].sum()) < 1e-7


def test_edges_on_output_times_and_the_work_of_jumps():
    amplitudes, ts = np.array([0.5, -1.0, 2.0]), np.array([0, 1, 1, 2, 3, 4, 5.0])
    pulse = nm.PiecewiseConstant(amplitudes, duration=3.0, start=1.0)
    result = nm.solve([SZ / 2, [SX, pulse]], [], UP, ts)
    state, states, work, levels = UP, [UP], [0.0], [0, *amplitudes, 0, 0]
    for before, after in zip(levels, levels[1:], strict=False):
        U = scipy.linalg.expm(-1j * (SZ / 2 + before * SX))
        state = U @ state @ U.conj().T
        states.append(state)
        work.append(work[-1] + (after - before) * np.trace(SX @ state).real)
    assert distance(result.states, np.array(states)[ts.astype(int)]) < 1e-8
    assert distance(result.work, np.array(work)[ts.astype(int)]) < 1e-8
    stepped = nm.solve(lambda t: SZ / 2 + SX * jnp.array(levels)[t.astype(int)], [], UP, ts)
    assert distance(stepped.states, result.states) < 1e-6
    assert distance(stepped.work, result.work) < 1e-6


def test_a_diffrax_solver_follows_edges_too():
    H = [SZ / 2, [SX, nm.PiecewiseConstant([0.5, -1.0], duration=[1.5, 0.0], start=1.0)]]
    ours, theirs = (
        nm.solve(H, [nm.Coupling(SZ, BATH)], UP, TS, nm.Redfield(solver=solver))
        for solver in (None, diffrax.Tsit5())
    )
    assert distance(ours.states, theirs.states) < 1e-6
    assert distance(ours.work, theirs.work) < 1e-6


def test_a_narrow_pulse_is_not_stepped_over():
    height = np.pi / 2 / (0.1 * np.sqrt(2 * np.pi))
    pulse = nm.Gaussian(height, center=50.0, width=0.1)

    def bare(t, width=0.1):
        return SX * height * 0.1 / width * jnp.exp(-((t - 50.3) ** 2) / (2 * width**2))

    runs = [
        ([[SX, pulse]], nm.Redfield()),
        (lambda t: SX * pulse(t), nm.Redfield(max_step=100.0)),
        (bare, nm.Redfield()),
        (lambda t: bare(t, 0.002), nm.Redfield(max_step=0.05)),
    ]
    for H, method in runs:
        assert abs(nm.solve(H, [], UP, [100.0], method).expect(SZ)[0] + 1) < 1e-7


def test_a_switched_bath_keeps_its_memory():
    """Under pure dephasing the coherence depends on ∫∫ g(t) g(s) C(t − s), across the pause too."""
    g, (c, nu) = nm.PiecewiseConstant([1.0, 0.0, -1.0], duration=3.0), (0.1, 0.3)
    result = nm.solve(0 * SZ, [nm.Coupling([[SZ, g]], nm.ExponentSum([c], [nu]))], PLUS, [4.0])
    within, across = (np.expm1(-nu) + nu) / nu**2, np.exp(-nu) * (np.expm1(-nu) / nu) ** 2
    assert abs(result.states[0, 0, 1] - np.exp(-4 * c * (2 * within - across)) / 2) < 1e-8


@pytest.mark.parametrize("method", [nm.Redfield(), nm.TCL(4), nm.HEOM(2)], ids=lambda m: m.name)
def test_a_bath_a_thousand_times_faster_is_no_crawl(method):
    H, ts = [SZ / 2, [SX, nm.Gaussian(1.0, center=20.0, width=8.0)]], np.array([10.0, 40.0])
    result = nm.solve(H, [nm.Coupling(SZ, nm.ExponentSum([10.0], [1000.0]))], PLUS, ts, method)
    white = nm.solve(H, [nm.Lindblad(np.sqrt(0.02) * SZ)], PLUS, ts)
    assert result.steps < 60
    assert distance(result.states, white.states) < 1e-3


def controlled(method, x, as_callable=False):
    pulse = nm.PiecewiseConstant(x[:2], duration=x[2:4], start=x[4])
    H = (lambda t: SZ / 2 + pulse(t) * SX) if as_callable else [SZ / 2, [SX, pulse]]
    switch = nm.PiecewiseConstant([1.0], times=[0.0, x[5]])
    couplings = [nm.Coupling([[SZ, switch]], BATH)]
    result = nm.solve(H, couplings, PLUS, jnp.array([1.0, 2.0 + x[6]]), method)
    return result.expect(SY).sum() + result.work[-1] + 2 * result.heat[0, 0]


CONTROLS = np.array([0.0, 0.8, 0.6, 0.9, 0.2, 1.4, 0.0])


@pytest.mark.parametrize(
    ("method", "as_callable"),
    [(nm.Redfield, True), (nm.Cumulant, False), (lambda **kw: nm.LocalGKLS(SZ + SX, **kw), False)],
    ids=["Redfield", "Cumulant", "LocalGKLS"],
)
def test_gradients_in_amplitudes_durations_and_switching_times(method, as_callable):
    expected = central_difference(jax.jit(lambda x: controlled(method(**TIGHT), x)), CONTROLS)
    gradient = jax.jit(jax.grad(lambda x: controlled(method(), x, as_callable)))(CONTROLS)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-8)


def test_hessian_vector_products():
    gradient = jax.jit(jax.grad(lambda x: controlled(nm.Redfield(**TIGHT), x)))
    v = np.random.default_rng(0).normal(size=len(CONTROLS))
    expected = central_difference(lambda s: gradient(CONTROLS + s * v), np.zeros(1))[:, 0]
    product = jax.jit(lambda x: jax.jvp(gradient, (x,), (v,))[1])(CONTROLS)
    np.testing.assert_allclose(product, expected, rtol=1e-5, atol=1e-8)


def test_entropy_production_of_a_thermal_relaxation():
    """Under a Davies generator it is the fall in relative entropy to the Gibbs state."""
    couplings = [nm.Coupling(SX, nm.Ohmic(T=0.7, alpha=0.1, wc=2.0, s=1.0))]
    rho0 = 0.8 * PLUS + 0.2 * UP
    result = nm.solve(lambda t: SZ / 2, couplings, rho0, TS, nm.LocalGKLS(SZ / 2))
    gibbs = qutip.Qobj(-SZ / 1.4).expm().unit()
    start, *later = (qutip.entropy_relative(qutip.Qobj(x), gibbs) for x in [rho0, *result.states])
    assert distance(result.entropy_production([0.7]), start - np.array(later)) < 1e-8
    with pytest.raises(ValueError, match="`temperatures`"):
        result.entropy_production([0.7, 1.0])


def test_a_function_is_traced_afresh_but_compiled_once():
    settings, counts = {}, []

    def H(t):
        return settings["rabi"] * SX * jnp.ones_like(t)

    for settings["rabi"] in (0.3, 0.4, 0.5):
        with lowered_programs() as programs:
            result = nm.solve(H, [], UP, TS)
        assert distance(result.expect(SZ), np.cos(2 * settings["rabi"] * TS)) < 1e-8
        counts.append(len(programs))
    assert counts[0] > 0 and counts[1:] == [0, 0]


@pytest.mark.parametrize(
    ("H", "error", "message"),
    [
        (lambda t: np.cos(t) * SX, TypeError, "`H` must be a function of t that JAX can trace"),
        (lambda t: SX if t > 1 else SZ, TypeError, "jnp.where"),
        (lambda t: t * qutip.sigmax(), TypeError, "Qobj"),
        (lambda t: jnp.ones(2) * t, ValueError, r"`H\(t\)` must return one square matrix"),
        (lambda t: jnp.eye(3) * t, ValueError, "dimension"),
        (lambda t: SZ + (t > 3.7) * LOWER, ValueError, r"`H\(t\)` is not Hermitian"),
        (lambda t: SZ * jnp.sqrt(3 - t), ValueError, r"`H\(t\)` holds NaN"),
        ([SZ, [SX, "cos(t)"]], TypeError, r"`H\[1\]\[1\]` must be a pulse or a function"),
        ([SZ, [SX, np.ones(4)]], ValueError, "has 4 samples and `ts` has 3"),
        ([SZ, [SX, lambda t: jnp.ones(2)]], ValueError, "one number"),
        (qutip.QobjEvo(lambda t: t * qutip.sigmax()), TypeError, "QobjEvo"),
    ],
)
def test_a_bad_hamiltonian_is_named(H, error, message):
    with pytest.raises(error, match=message):
        nm.solve(H, [], UP, TS)
