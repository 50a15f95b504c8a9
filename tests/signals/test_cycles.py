"""Limit cycles against long runs, and counting statistics against closed forms."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference
from numpy.testing import assert_allclose

import nmjax as nm

pytestmark = pytest.mark.slow

SX, SZ, LOWER = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1]), np.array([[0, 0], [1.0, 0]])
PERIOD, TS = 4.0, np.array([0, 1.5, 4.0])
BATH = nm.ExponentSum(c=[0.08, 0.03], nu=[0.5 + 1j, 0.4])
DRIVE = [SZ / 2, [SX, lambda t: 0.3 * jnp.cos(np.pi * t / 2)]]


@pytest.mark.parametrize("method", [nm.Redfield(), nm.HEOM(2), nm.TCL(4)], ids=repr)
def test_a_limit_cycle_is_the_end_of_a_long_run(method):
    couplings = [nm.Coupling(SX, BATH)]
    cycle = nm.periodic_state(DRIVE, couplings, PERIOD, TS, method)
    long = nm.solve(DRIVE, couplings, [1, 0], 60 * PERIOD + TS, method)
    assert_allclose(cycle.states, long.states, atol=1e-6)
    assert_allclose(cycle.heat, long.heat - long.heat[0], atol=1e-6)
    assert_allclose(cycle.cycle_work, long.work[-1] - long.work[0], atol=1e-6)
    assert_allclose(cycle.cycle_work, -cycle.cycle_heat.sum(), atol=1e-8)
    if method.has_hierarchy:  # One bath gives the system all that it loses in a cycle.
        assert_allclose(cycle.cycle_bath_heat, cycle.cycle_heat, atol=1e-7)
        assert_allclose(cycle.cycle_total_work, cycle.cycle_work, atol=1e-7)


def two_strokes(gap, rate, lengths):
    """A level that is filled at the energy `gap`, and emptied at the energy one."""

    def pulse(*values):
        return nm.PiecewiseConstant(jnp.array(values), duration=lengths)

    filling, emptying = [[LOWER.T, pulse(rate**0.5, 0)]], [[LOWER, pulse(0, rate**0.5)]]
    H = [[LOWER.T @ LOWER, pulse(gap, 1)]]
    return nm.periodic_state(H, [nm.Lindblad(filling), nm.Lindblad(emptying)], lengths.sum(), [0.0])


def exact_work(gap, rate, lengths):
    kept = jnp.expm1(-rate * lengths)
    return (gap - 1) * kept.prod() / jnp.expm1(-rate * lengths.sum())


@pytest.mark.parametrize("rate", [1.0, 1e-3, 1e-6])
def test_pulses_of_one_period_repeat_however_slow_the_relaxation(rate):
    given = 3.0, rate, np.array([0.4, 0.6])
    assert_allclose(two_strokes(*given).cycle_work, exact_work(*given), rtol=1e-6)


def test_a_cycle_has_the_gradient_of_differences_in_its_period_and_its_bath():
    def loss(p):
        H = [SZ / 2, [SX, lambda t: p[0] * jnp.cos(2 * np.pi * t / p[1])]]
        couplings = [nm.Coupling(SX, nm.ExponentSum(c=p[2:3], nu=p[3:] + 1j))]
        cycle = nm.periodic_state(H, couplings, p[1], p[1] * jnp.array([0.3]))
        return 10 * cycle.cycle_work + cycle.states[0, 0, 1].real

    p, both = np.array([0.3, 5.0, 0.01, 0.3]), jax.jit(jax.value_and_grad(loss))
    slopes = central_difference(lambda p: both(p)[0], p, 1e-5)
    assert_allclose(both(p)[1], slopes, rtol=1e-5)


def test_an_environment_is_fitted_for_the_cycle_and_a_run_can_start_on_it():
    couplings = [nm.Coupling(SX, nm.Ohmic(T=0.5, alpha=1e-3, wc=3.0))]
    cycle = nm.periodic_state(DRIVE, couplings, PERIOD, TS)
    later = nm.solve(DRIVE, couplings, cycle.final, 10 * PERIOD + TS)
    assert_allclose(later.states, cycle.states, atol=1e-6)


def test_a_wrong_period_and_a_cycle_that_is_not_unique_are_refused():
    couplings = [nm.Coupling(SX, BATH)]
    with pytest.raises(ValueError, match="`H` does not repeat"):
        nm.periodic_state(DRIVE, couplings, 1.0001 * PERIOD, TS)
    with pytest.raises(nm.SolverError, match="not unique"):
        nm.periodic_state(DRIVE, [nm.Coupling(0 * SX, BATH)], PERIOD, TS)
    with pytest.raises(ValueError, match="between 0 and `period`"):
        nm.periodic_state(DRIVE, couplings, PERIOD, 2 * TS)
    with pytest.raises(ValueError, match="`period` must be positive"):
        nm.periodic_state(DRIVE, couplings, -1.0, TS)
    with pytest.raises(ValueError, match="Cumulant has no limit cycle"):
        nm.periodic_state(DRIVE, couplings, PERIOD, TS, nm.Cumulant())


@pytest.mark.parametrize("method", [nm.Redfield(), nm.GlobalGKLS()], ids=repr)
def test_one_level_at_infinite_bias(method):
    leads = [nm.LorentzianLead(0.1, mu, gamma, W=1e9) for mu, gamma in ((50, 0.1), (-50, 0.5))]
    model = LOWER.T @ LOWER, [nm.LeadCoupling(LOWER, lead) for lead in leads], method
    cumulants = nm.counting_statistics(*model, quantity="particles", order=3)
    # The third is (1 + 3a⁴)/4 of the first, with the asymmetry a = 2/3.
    assert_allclose(cumulants, np.array([1, 13 / 18, (1 + 3 * (2 / 3) ** 4) / 4]) / 12, rtol=1e-8)
    if isinstance(method, nm.GlobalGKLS):
        heat = nm.counting_statistics(*model, coupling=1, order=3)
        assert_allclose(heat, cumulants * (-51.0) ** np.arange(1, 4), rtol=1e-8)


def two_qubits(hot=1.0, hopping=0.2):
    left, right = np.kron(SX, np.eye(2)), np.kron(np.eye(2), SX)
    H = np.kron(SZ, np.eye(2)) / 2 + 0.6 * np.kron(np.eye(2), SZ) + hopping * left @ right
    baths = nm.Ohmic(T=hot, alpha=0.02, wc=5.0), nm.DrudeLorentz(T=0.7, lam=0.05, gamma=2.0)
    return H, [nm.Coupling(Q, bath) for Q, bath in zip((left, right), baths, strict=True)]


def test_the_first_cumulant_is_the_current_and_both_baths_see_one_noise():
    hot, cold = (nm.counting_statistics(*two_qubits(), coupling=k, order=3) for k in (0, -1))
    assert_allclose(hot[0], nm.steady_state(*two_qubits()).heat_currents[0], rtol=1e-10)
    assert_allclose(cold, hot * np.array([-1, 1, -1]), rtol=1e-8)


def test_global_gkls_obeys_the_fluctuation_theorem():
    cumulants = nm.counting_statistics(*two_qubits(), nm.GlobalGKLS(), order=10)
    series = np.polynomial.Polynomial([0, *(c / factorial(n + 1) for n, c in enumerate(cumulants))])
    affinity, s = 1 / 0.7 - 1, np.array([0, -0.1])
    assert_allclose(series(s), series(-affinity - s), atol=1e-6 * cumulants[0])


def test_cumulants_have_the_gradient_of_differences():
    def noise(p):
        return nm.counting_statistics(*two_qubits(*p))[1]

    p, both = np.array([1.0, 0.2]), jax.jit(jax.value_and_grad(noise))
    slopes = central_difference(lambda p: both(p)[0], p, 1e-5)
    assert_allclose(both(p)[1], slopes, rtol=1e-6)


def test_photons_of_resonance_fluorescence_are_counted():
    rabi = np.array([0.3, 2.0])
    model = rabi[:, None, None] * SX / 2, [nm.Lindblad(LOWER)]
    mean, noise = nm.counting_statistics(*model, quantity="jumps").T
    assert_allclose(mean, rabi**2 / (1 + 2 * rabi**2))
    assert_allclose(noise / mean, 1 - 6 * rabi**2 / (1 + 2 * rabi**2) ** 2)  # Mandel's result.


def test_the_sign_of_a_count_never_depends_on_the_detuning_in_silence():
    number = LOWER.T @ LOWER
    model = np.array([1.0, -1.0])[:, None, None] * number + SX / 2, [nm.Lindblad(LOWER)]
    assert_allclose(nm.counting_statistics(*model, quantity="jumps")[:, 0], 1 / 7)
    lost = nm.counting_statistics(*model, quantity="particles", number=number)
    assert_allclose(lost[:, 0], -1 / 7)
    with pytest.warns(UserWarning, match="depends on the rotating frame"):
        guessed = nm.counting_statistics(*model, quantity="particles")
    assert_allclose(guessed[:, 0], [-1 / 7, 1 / 7])
    with pytest.raises(ValueError, match="takes no `number`"):
        nm.counting_statistics(*model, quantity="jumps", number=number)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": nm.HEOM(2)}, "not defined for `method` HEOM"),
        ({"coupling": 2}, "`coupling` must be an integer"),
        ({"quantity": "work"}, "`quantity` must be"),
        ({"quantity": "particles"}, "Pass the operator that counts"),
        ({"quantity": "jumps"}, "counts a Lindblad operator"),
        ({"order": 0}, "`order` must be"),
    ],
)
def test_bad_counting_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        nm.counting_statistics(*two_qubits(), **options)
