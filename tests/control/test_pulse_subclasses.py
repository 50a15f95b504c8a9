"""A subclass of a pulse is treated as its base, unless it changes its edges or its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import lowered_programs

import nmjax as nm
from nmjax.problem.drives import as_drive, is_stepwise, schedule
from nmjax.problem.extent import extent_of_drive

SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


class Named(nm.PiecewiseConstant):
    def area(self):
        return self.amplitudes @ jnp.diff(self.edges)


class Ramped(nm.PiecewiseConstant):
    def piece(self, index, t):
        return t * super().piece(index, t)


class Reversed(nm.PiecewiseConstant):
    @property
    def edges(self):
        return super().edges[::-1]


class NamedSpline(nm.Spline):
    pass


def sorts(pulse):
    return "sort" in str(jax.make_jaxpr(schedule)(pulse, jnp.zeros(()), jnp.array(9.0)))


@pytest.mark.parametrize(
    ("kind", "has_steps", "needs_sorting"),
    [
        (nm.PiecewiseConstant, True, False),
        (Named, True, False),
        (Ramped, False, False),
        (Reversed, False, True),
        (nm.Spline, False, False),
        (NamedSpline, False, False),
        (nm.Fourier, False, False),
    ],
)
def test_only_an_override_changes_how_a_pulse_is_treated(kind, has_steps, needs_sorting):
    pulse = kind([1.0, 2.0, 3.0], 3.0)
    assert is_stepwise(pulse) == has_steps
    assert sorts(pulse) == needs_sorting
    _, edges = schedule(pulse, jnp.zeros(()), jnp.array(9.0))
    assert np.allclose(edges, [0, *np.sort(pulse.edges), 9])


@pytest.mark.parametrize("timing", [{"duration": [1.0, 3.0]}, {"times": [0.0, 1.0, 4.0]}])
def test_a_plain_subclass_has_the_exact_extent_and_compiles_nothing(timing):
    drive = as_drive([SZ, [SX, Named([1.0, -5.0], bounds=3.0, **timing)]], "H")
    with lowered_programs() as events:
        found = extent_of_drive(drive, np.array(0.0), np.array([4.0]))
    assert not events
    assert np.allclose(found.mean, SZ + (1 - 3 * 3) / 4 * SX)
    assert np.allclose(found.swing, 3 * SX)


def test_the_extent_follows_an_override_of_the_values():
    drive = as_drive([[SX, Ramped([1.0], times=[0.0, 4.0])]], "H")
    found = extent_of_drive(drive, np.array(0.0), np.array([4.0]))
    assert np.allclose(found.mean, 2 * SX, atol=0.1)
