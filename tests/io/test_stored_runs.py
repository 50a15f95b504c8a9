"""What release 0.2.0 computed and stored still opens, and can be used as it could be then."""

from pathlib import Path

import numpy as np
import pytest
from models import distance
from stored_runs import COUPLINGS, DRIVEN, METHODS, SZ, TS, UP, WARM, H

import nmjax as nm

pytestmark = pytest.mark.slow

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def stored():
    return nm.load(DATA / "version_2_runs.npz")


@pytest.mark.parametrize("name", METHODS)
def test_a_final_state_continues(stored, name):
    options = {"method": METHODS[name], "currents": True, "store_final": True}
    later = nm.solve(H, COUPLINGS, stored["finals"][name].final, 2 + TS, **options)
    whole = nm.solve(H, COUPLINGS, UP, 2 + TS, **options)
    assert distance(later.states, whole.states) < 1e-6
    assert distance(later.heat_currents, whole.heat_currents) < 1e-6
    assert later.final.age == (4 if later.final.has_memory else 2)


@pytest.mark.parametrize("name", ["Redfield", "HEOM(2)"])
def test_a_steady_state_stays(stored, name):
    steady = stored["steady"][name]
    later = nm.solve(H, COUPLINGS, steady, TS, METHODS[name], currents=True, store_final=True)
    assert distance(later.states, steady.state) < 1e-6
    assert steady.extended.age == later.final.age == np.inf


def test_a_cycle_repeats(stored):
    cycle = stored["cycle"]
    assert distance(nm.solve(DRIVEN, COUPLINGS, cycle.final, TS).states, cycle.states) < 1e-6


def test_fits_keep_their_records(stored):
    bath = stored["fitted"].baths[0]
    assert distance(nm.project(WARM, bath).correlation(TS), bath.correlation(TS)) < 1e-6
    with pytest.warns(nm.AccuracyWarning):
        nm.solve(H, [nm.Coupling(SZ, stored["short fit"])], UP, [50.0])


def test_every_result_prints_and_can_be_saved_again(stored, tmp_path):
    nm.save(tmp_path / "again", stored)
    again = nm.load(tmp_path / "again")
    assert repr(again) == repr(stored) and "error_estimate" in repr(again["converged"])
    assert again["sparse"].expectations[0, 0] == pytest.approx(3)
    assert again["lead"].baths[0].mu == 0.3


def test_a_sweeps_checkpoint_gives_its_values():
    loaded = nm.load(DATA / "version_2_sweep")
    expected = [[1, np.nan, 3], [1, 16, 81], [1 / 2, np.nan, 1 / 6], [2, -8, 18]]
    np.testing.assert_allclose(loaded.values, expected, rtol=1e-15)
    assert list(loaded.failures) == [(1,)]
