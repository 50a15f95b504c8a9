"""Runs that start at another time, and runs that go on from a final or a steady state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import LOWER, PLUS, SX, SY, SZ, UP, central_difference, distance, scaled

import nmjax as nm

pytestmark = pytest.mark.slow

BATH = nm.ExponentSum([0.08 - 0.02j, 0.04], [0.3 + 1j, 0.5])
COUPLINGS = [nm.Coupling(SZ + SY / 2, BATH), nm.Lindblad(0.2 * LOWER)]
BEFORE, QUENCH = SZ / 2 + 0.3 * SY, 0.8 * SX
WITH_MEMORY = [nm.Redfield(), nm.Cumulant(), nm.TCL(4), nm.HEOM(2)]


def each(*methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: method.name)


def run(H, rho0, ts, method=None, couplings=COUPLINGS, **options):
    return nm.solve(H, couplings, rho0, ts, method, currents=True, store_final=True, **options)


def protocol(shift=0.0):
    """A quench at t = 2, and a pulse that is over before 1 or starts after 3."""
    step = nm.PiecewiseConstant([1.0], duration=10.0, start=2.0 + shift)
    kicks = nm.PiecewiseConstant([0.7, 0.0, -1.1], times=np.array([0, 0.8, 3.2, 9]) + shift)
    return [BEFORE, [QUENCH, step], [SY, kicks]]


@each(*WITH_MEMORY, nm.TCL(6), nm.LocalGKLS(SZ))
def test_a_protocol_in_driven_and_constant_pieces_is_the_whole(method):
    whole = run(protocol(), PLUS, [3.0, 5.0], method)
    final = run(protocol(), PLUS, [0.5, 1.0], method).final
    final = run(BEFORE, final, [1.5, 2.0], method).final
    third = run(BEFORE + QUENCH, final, [3.0, 3.0], method)
    last = run(protocol(), third.final, [3.0, 5.0], method)
    assert distance(third.states, whole.states[0]) < 1e-7
    assert distance(last.states, whole.states) < 1e-7
    assert distance(last.heat_currents, whole.heat_currents) < 1e-6
    assert distance(last.work[1], np.diff(whole.work)) < 1e-6
    assert distance(last.heat[1], np.diff(whole.heat, axis=0)) < 1e-6
    assert float(last.final.time) == 5.0
    if method.memory_label is not None:
        forgetful = run(protocol(), third.states[-1], [3.0, 5.0], method, t0=3.0)
        assert distance(forgetful.states, whole.states) > 1e-3


@each(nm.Redfield(), nm.Cumulant(), nm.BlochRedfield(), nm.GlobalGKLS())
def test_a_constant_run_in_two_pieces_is_the_whole(method):
    whole, first = run(BEFORE, PLUS, [2.0, 5.0], method), run(BEFORE, PLUS, [1.0, 2.0], method)
    second = run(BEFORE, first.final, [2.0, 5.0], method)
    assert distance(second.states, whole.states) < 1e-7
    assert distance(second.heat_currents, whole.heat_currents) < 1e-6
    idle = run(BEFORE, first.final, [2.0, 2.0], method).final
    assert distance(run(BEFORE, idle, [2.0, 5.0], method).states, second.states) < 1e-12


def test_the_baths_can_be_joined_at_any_time():
    expected = run(protocol(), PLUS, [3.0, 5.0])
    for t0 in (-7.5, 1e4):
        moved = run(protocol(t0), PLUS, np.array([3.0, 5.0]) + t0, t0=t0)
        assert distance(moved.states, expected.states) < 1e-7
        assert distance(moved.work, expected.work) < 1e-7
    with pytest.raises(ValueError, match="`ts` .* not before the start"):
        run(protocol(), PLUS, [3.0, 5.0], t0=4.0)


def test_a_function_sees_the_users_clock():
    maps = nm.dynamical_map([[SX, jnp.cos]], [], [0.5], t0=-2.0)
    assert abs(maps[0, 0, 0] - np.cos(np.sin(0.5) - np.sin(-2.0)) ** 2) < 1e-8


@each(nm.Redfield(), nm.HEOM(2))
def test_a_saved_final_state_continues(method, tmp_path):
    final = run(protocol(), PLUS, [0.5, 1.0], method).final
    nm.save(tmp_path / "final", final)
    again, direct = (
        run(BEFORE, x, [1.5, 2.0], method) for x in (nm.load(tmp_path / "final"), final)
    )
    assert distance(again.states, direct.states) == 0
    assert "ExtendedState" in repr(final)


def test_a_batch_continues_member_by_member():
    H = np.array([1.0, 2.0, 3.0])[:, None, None] * BEFORE
    final = run(H, PLUS, [1.0, 2.0]).final
    batch = run(H, final, [2.0, 5.0])
    assert distance(batch.states[2], run(H[2], PLUS, [2.0, 5.0]).states) < 1e-7


@each(nm.Redfield(), nm.Cumulant(), nm.HEOM(2))
def test_gradients_pass_through_a_final_state(method):
    def value(x):
        couplings = [nm.Coupling(SZ, nm.ExponentSum(x[0] * BATH.c, x[1] * BATH.nu))]
        first = nm.solve(BEFORE + x[2] * SX, couplings, PLUS, x[3:4], method, store_final=True)
        return nm.solve(QUENCH, couplings, first.final, [5.0], method).expect(SY)[0]

    x, both = np.array([1.0, 1.0, 0.2, 2.0]), jax.jit(jax.value_and_grad(value))
    assert distance(both(x)[1], central_difference(lambda x: both(x)[0], x, 0.01)) < 1e-5


@each(nm.Redfield(), nm.TCL(4), nm.BlochRedfield())
def test_a_steady_state_stays_where_it_is(method):
    steady = nm.steady_state(BEFORE, COUPLINGS, method)
    result = run(BEFORE, steady, [0.5, 2.0], method, t0=-1.0)
    assert distance(result.states, steady.state) < 1e-7
    assert distance(result.heat_currents, steady.heat_currents) < 1e-6
    if method.name == "Redfield":
        assert distance(run(BEFORE, steady.state, [0.5, 2.0]).states, steady.state) > 1e-3


def test_a_closed_system_can_meet_its_baths_later():
    final = nm.solve(BEFORE, [], UP, [2.0], store_final=True).final
    later = run(BEFORE, final, [2.0, 5.0])
    assert distance(later.states, run(BEFORE, final.state, [0.0, 3.0]).states) < 1e-7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": nm.HEOM(2)}, "memory of Redfield, so `method` HEOM.2. cannot continue"),
        ({"method": nm.GlobalGKLS()}, "cannot continue"),
        ({"couplings": [nm.Coupling(SZ, BATH + BATH)]}, "other baths"),
        ({"couplings": []}, "other baths"),
        ({"couplings": [nm.Coupling(SZ, scaled(BATH, 2))]}, "`c` or `nu` differ"),
        ({"t0": 1.0}, "its own time"),
        ({"ts": [1.0, 3.0]}, "not before the start"),
        ({"H": np.eye(3), "couplings": [nm.Coupling(np.eye(3), BATH)]}, "dimension"),
    ],
)
def test_a_run_that_cannot_continue_says_why(change, message):
    final = run(BEFORE, PLUS, [1.0, 2.0]).final
    with pytest.raises(ValueError, match=message):
        run(**{"H": BEFORE, "rho0": final, "ts": [3.0, 4.0]} | change)


def test_a_result_is_no_state():
    with pytest.raises(TypeError, match="store_final=True"):
        run(BEFORE, run(BEFORE, PLUS, [1.0, 2.0]), [3.0])
