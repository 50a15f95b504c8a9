"""The adiabatic equations are doubted when the drive is too fast for the bath, and only then."""

import adiabatic_study
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import screen_study
from adiabatic_models import anneal
from models import LOWER, SX, SY, SZ
from test_screen import POOR, cause, estimate

import nmjax as nm

BLOCH = nm.BlochRedfield()
GKLS = nm.GlobalGKLS()
BOTH = pytest.mark.parametrize("method", [BLOCH, GKLS], ids=lambda m: m.name)
TS = np.linspace(0, 300, 11)
TOO_FAST = "the drive is too fast for the bath"


def shaken(frequency, unit=1.0):
    """A level that swings across a bath's peak. A fast swing sees the peak through sidebands."""
    H = [unit * SZ / 2, [unit * SZ, lambda t: 0.25 * jnp.cos(frequency * unit * t)]]
    bath = nm.ExponentSum([5e-4 * unit**2], [(0.2 + 1j) * unit])
    return H, [nm.Coupling(SX, bath)], [1, 0], TS / unit


@BOTH
def test_a_fast_drive_is_named_and_a_slow_one_passes(method):
    assert TOO_FAST in cause(*shaken(1.0), method)
    assert cause(*shaken(0.02), method) is None


@pytest.mark.filterwarnings("ignore:.*The equation of")
def test_the_status_under_jit_tells_the_runs_that_are_wrong():
    def run(frequency, method):
        result = nm.solve(*shaken(frequency), method)
        return result.states, result.status

    compiled = jax.jit(lambda frequency: run(frequency, BLOCH))
    for frequency, status, (low, high) in (0.02, nm.Status.OK, (0, 0.02)), (1.0, POOR, (0.1, 1)):
        states, found = compiled(frequency)
        assert found == status
        assert low < screen_study.distance(states, run(frequency, nm.Redfield())[0]) < high


@BOTH
def test_a_coupling_that_turns_fast_is_doubted(method):
    def model(frequency):
        Q = [[SX, lambda t: jnp.cos(frequency * t)], [SY, lambda t: jnp.sin(frequency * t)]]
        return SZ / 2, [nm.Coupling(Q, nm.ExponentSum([5e-4], [0.2 + 1j]))], [1, 0], TS

    assert TOO_FAST in cause(*model(1.0), method)
    assert cause(*model(0.003), method) is None


def test_a_driven_lindblad_operator_is_not_doubted():
    jump = nm.Lindblad([[0.1 * LOWER, lambda t: jnp.cos(5 * t)]])
    assert cause(SZ / 2, [*shaken(0.0)[1], jump], [1, 0], TS, GKLS) is None


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_estimate_has_no_unit(unit):
    expected = estimate(*shaken(0.3), GKLS)
    assert estimate(*shaken(0.3, unit), GKLS) == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
def test_a_traced_model_gets_the_estimate_of_a_concrete_one():
    def size(x):
        H = [0.01 * SX - x * SZ, [SZ, lambda t: t / 150]]
        couplings = [nm.Coupling(SX + SZ, nm.Ohmic(T=x, alpha=3e-3, wc=2.0))]
        return estimate(H, couplings, [1, 0], x * TS, GKLS)

    assert jax.jit(size)(0.9) == pytest.approx(size(0.9), rel=0.1)


def test_a_batch_is_judged_member_by_member():
    (constant, drive), *rest = shaken(0.3)
    scales = np.array([0.5, 1.0, 3.0])
    together = estimate([scales[:, None, None] * constant, drive], *rest, GKLS)
    alone = [estimate([scale * constant, drive], *rest, GKLS) for scale in scales]
    assert together == pytest.approx(alone)


@pytest.mark.parametrize("duration", [1.0, 1e3, 1e6])
def test_a_weakly_coupled_anneal_is_not_doubted(duration):
    assert cause(*anneal(duration), duration * np.linspace(0, 1, 11), GKLS) is None


@pytest.mark.parametrize("frequency", [0.003, 0.03, 1.0])
def test_an_environment_gets_the_estimate_of_its_exponentials(frequency):
    env = nm.Underdamped(T=0.3, lam=0.03, gamma=0.4, w0=1.0)
    series = nm.fit(env, method="pade", terms=6, t_max=10).without_record()
    H = shaken(frequency)[0]
    sizes = [estimate(H, [nm.Coupling(SX + SZ, x)], [1, 0], TS, BLOCH) for x in (env, series)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.5)


def test_a_long_run_with_an_ohmic_bath_is_not_doubted():
    (constant, (change, _)), couplings, _ = anneal(1.0)
    H = constant + 0.85 * change
    assert cause(H, couplings, np.linalg.eigh(H)[1][:, 0], np.array([1e4]), GKLS) is None


def test_only_the_secular_equation_is_doubted_at_a_slow_crossing():
    H = [1e-3 * SX - 0.1 * SZ, [SZ, lambda t: 2e-5 * t]]
    model = H, [nm.Coupling(SZ + 0.1 * SX, nm.ExponentSum([2e-2], [10.0]))], [1, 0], 100 * TS / 3
    assert "secular approximation" in cause(*model, GKLS)
    assert cause(*model, BLOCH) is None


def test_levels_that_stand_still_or_stay_equal_do_not_cross():
    bath = nm.ExponentSum([1e-3], [5.0])
    H = [SZ / 2, [SX, nm.PiecewiseConstant([0.2, -0.1], TS[-1])]]
    assert cause(H, [nm.Coupling(SZ, bath)], [1, 0], TS, GKLS) is None
    top = np.diag([0.0, 0, 1])
    vee = [top, [top, lambda t: t / TS[-1]]]
    assert cause(vee, [nm.Coupling(1 - np.eye(3), bath)], [1, 0, 0], TS, GKLS) is None


def test_a_large_model_is_judged_among_its_main_levels():
    def model(frequency, size):
        H, (coupling,), _, ts = shaken(frequency)
        far = np.diag(np.r_[0, 0, 5 + np.arange(size - 2.0)])
        constant, control, Q = (np.pad(x, (0, size - 2)) for x in (H[0], H[1][0], SX))
        couplings = [nm.Coupling(Q, coupling.bath)]
        return [constant + far, [control, H[1][1]]], couplings, np.eye(size)[0], ts

    assert TOO_FAST in cause(*model(1.0, 40), BLOCH)
    assert cause(*model(0.02, 40), BLOCH) is None


@pytest.mark.long
def test_the_study():
    (warned, wrong), _, (false_alarms, right) = screen_study.counts(adiabatic_study.study())
    assert wrong > 20 and warned >= 0.9 * wrong
    assert right > 50 and false_alarms <= 0.05 * right
