"""At strong coupling the thermodynamic heat is the bath's, and the system's never passes for it."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import SX, SY, SZ, UP, distance
from tolerance_models import Mode, steady_currents

import nmjax as nm

pytestmark = pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")

MODES = [Mode(SX, 0.3, 1.0, 1.0, 0.15), Mode(0.6 * SY + 0.8 * SZ, 0.3, 1.0, 1.5)]
COUPLINGS = [mode.coupling() for mode in MODES]
TEMPERATURES = 2.0, 1.0


@cache
def steady():
    return nm.steady_state(SZ / 2, COUPLINGS, nm.HEOM(6))


def mistaken(name):
    return pytest.warns(nm.AccuracyWarning, match=f"`{name}` is what each coupling adds")


def test_both_steady_currents_against_the_system_with_its_modes():
    lost, gained = steady_currents(SZ / 2, MODES, 7)
    assert distance(steady().bath_heat_currents, lost) < 1e-5 < 0.01 * distance(lost, gained)
    with mistaken("heat_currents"):
        assert distance(steady().heat_currents, gained) < 1e-5


def test_printing_names_the_heats_and_neither_that_nor_saving_warns(tmp_path):
    rows = {line.split()[0]: line for line in repr(steady()).splitlines()}
    assert "thermodynamic" in rows["bath_heat_currents"]
    assert "gained by the system, and far from the baths'" in rows["heat_currents"]
    nm.save(tmp_path / "steady.npz", steady())
    loaded = jax.tree.map(jnp.asarray, nm.load(tmp_path / "steady.npz"))
    assert jax.tree.map(np.shape, loaded).heat_currents == (2,)
    with mistaken("heat_currents"):
        assert loaded.heat_currents.shape == (2,)


def thermal(first, second, temperatures=TEMPERATURES):
    envs = [nm.DrudeLorentz(T, 0.3, 0.5) for T in temperatures]
    series = [nm.fit(x, method="matsubara", terms=1, terminator=True) for x in envs]
    baths = [nm.ExponentSum(x.c, x.nu, depth_costs=x.depth_costs) for x in series]
    return [nm.Coupling(Q, bath) for Q, bath in zip((first, second), baths, strict=True)]


def test_heat_flows_from_hot_to_cold_through_a_system_that_gains_none():
    """The hot bath's operator commutes with H, so its heat passes through the interaction alone."""
    junction = nm.steady_state(SZ / 2, thermal(SZ, SX), nm.HEOM(8))
    hot, cold = junction.bath_heat_currents
    assert hot > 1e-2 and abs(hot + cold) < 1e-9
    assert junction.entropy_production(TEMPERATURES) == pytest.approx(hot * (1 / 1.0 - 1 / 2.0))
    with mistaken("heat_currents"):
        assert abs(junction.heat_currents).max() < 1e-9


def test_currents_that_agree_or_vanish_raise_no_warning():
    commuting = nm.steady_state(SZ / 2, thermal(SX, SX), nm.HEOM(8))
    assert distance(commuting.heat_currents, commuting.bath_heat_currents) < 1e-9
    assert "far from" not in repr(commuting)
    even = nm.steady_state(SZ / 2, thermal(SZ, SX, (4.0, 4.0)), nm.HEOM(8))
    assert abs(even.heat_currents).max() < 1e-9 and abs(even.bath_heat_currents).max() < 1e-4


@pytest.mark.long
def test_a_sweep_and_an_optimiser_say_that_they_use_the_systems_heat():
    def current(gap, name):
        return getattr(nm.steady_state(gap * SZ / 2, thermal(SZ, SX), nm.HEOM(2)), name)[0]

    with mistaken("heat_currents"):
        nm.sweep(lambda gap: current(gap, "heat_currents"), {"gap": np.array([1.0, 2.0])})
    with mistaken("heat_currents"):
        nm.optimize(lambda gap: current(gap, "heat_currents"), 1.0, steps=1, progress=False)


@cache
def driven(currents):
    H = [SZ / 2, [SX, lambda t: 0.02 * jnp.sin(t)]]
    ts = np.linspace(0, 40, 41)
    return nm.solve(H, thermal(SZ, SX), np.diag([0.3, 0.7]), ts, nm.HEOM(6), currents=currents)


def test_entropy_production_and_the_losses_take_the_baths_heat():
    result = driven(currents=True)
    produced = result.entropy_production(TEMPERATURES)
    assert produced[1:].min() > 0
    junction = nm.steady_state(SZ / 2, thermal(SZ, SX), nm.HEOM(8))
    rate = (produced[-1] - produced[20]) / 20
    assert rate == pytest.approx(float(junction.entropy_production(TEMPERATURES)), rel=0.05)
    assert nm.losses.heat(result, 0, since=20) / 20 == pytest.approx(
        float(junction.bath_heat_currents[0]), rel=0.05
    )
    assert abs(nm.losses.heat(result, 0, since=20, system_only=True)) < 0.1 * 20 * rate


def test_without_the_baths_heat_they_say_what_they_take():
    result, both = driven(currents=False), driven(currents=True)
    for use in (nm.losses.heat, lambda x, **how: x.entropy_production(TEMPERATURES, **how)):
        with pytest.warns(nm.AccuracyWarning, match="currents=True"):
            found = use(result)
        assert distance(found, use(result, system_only=True)) == 0
        assert distance(found, use(both, system_only=True)) < 1e-6


def test_the_plot_names_its_heat():
    plt = pytest.importorskip("matplotlib.pyplot")
    result = driven(currents=True)
    axis = nm.plot.heat_currents(result, of_baths=True)
    assert "out of the bath" in axis.get_ylabel()
    assert distance(axis.lines[0].get_ydata(), result.bath_heat_currents[:, 0]) == 0
    with pytest.warns(nm.AccuracyWarning, match="of_baths=True"):
        assert "into the system" in nm.plot.heat_currents(result).get_ylabel()
    plt.close("all")


@pytest.mark.long
def test_a_cycle_of_the_hierarchy_has_the_baths_heat_and_obeys_both_laws():
    H, period = [SZ / 2, [SX, lambda t: 0.02 * jnp.sin(t)]], 2 * np.pi
    cycle = nm.periodic_state(H, thermal(SZ, SX), period, [0.0], nm.HEOM(6))
    assert abs(cycle.cycle_total_work + cycle.cycle_bath_heat.sum()) < 1e-8
    assert abs(cycle.cycle_total_work - cycle.cycle_work) < 1e-6
    assert (cycle.cycle_bath_heat / np.array(TEMPERATURES)).sum() < 0
    late = np.diff(driven(currents=True).bath_heat[np.array([21, 40])], axis=0) / 19
    np.testing.assert_allclose(cycle.cycle_bath_heat / period, late[0], rtol=0.02)
    with mistaken("cycle_heat"):
        assert abs(cycle.cycle_heat[0]) < 0.1 * cycle.cycle_bath_heat[0]


def test_the_loss_of_work_counts_the_switching_of_a_bath():
    bath = nm.ExponentSum([0.02 - 0.01j], [1.0])
    switched = [nm.Coupling([[SZ, nm.PiecewiseConstant([1.0], duration=30.0)]], bath)]
    run = nm.solve(SZ / 2, switched, UP, [31.0], currents=True)
    # The bath has settled, so taking it away costs twice the reorganisation energy.
    assert nm.losses.work(run) == pytest.approx(2 * 0.01, rel=1e-5)
    assert abs(nm.losses.work(run, system_only=True)) < 1e-9
