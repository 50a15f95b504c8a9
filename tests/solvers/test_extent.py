"""The extent of a piecewise constant drive on the host, against the sampled one."""

import jax
import numpy as np
import pytest
from models import distance, lowered_programs

import nmjax as nm
from nmjax.problem.drives import as_drive
from nmjax.problem.extent import extent_of_drive

SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
PULSE = nm.PiecewiseConstant([1.0, -5.0, 2.0], [1.0, 2.0, 0.5], start=1.0, bounds=3.0)


@pytest.mark.parametrize(
    ("t0", "end", "mean", "swing", "shortest"),
    [(0.0, 8.0, -0.5, 2.5, 0.5), (1.5, 1.5, -5 / 3, 8 / 3, 0.5), (9.0, 2.0, 0.0, 0.0, 2.0)],
    ids=["whole", "part", "after"],
)
def test_the_extent_of_steps_is_exact_and_compiles_nothing(t0, end, mean, swing, shortest):
    drive, times = as_drive([SZ, [SX, PULSE]], "H"), np.array([end])
    with lowered_programs() as events:
        found = extent_of_drive(drive, np.array(t0), times)
    assert not events
    assert distance(found.mean, SZ + mean * SX) < 1e-14
    assert distance(found.swing, swing * SX) < 1e-14
    assert found.frequency == pytest.approx(np.pi / shortest)

    with lowered_programs() as events:
        sampled = jax.jit(lambda t0: extent_of_drive(drive, t0, times))(t0)
    assert events
    assert sampled.frequency == pytest.approx(found.frequency)
    assert distance(sampled.mean, found.mean) < 0.2
    assert distance(sampled.swing, found.swing) < 0.2
