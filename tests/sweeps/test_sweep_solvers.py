"""Sweeps of real solves: gradients, labels and failures that the solver shares in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import SX, SZ, UP, central_difference, distance

import nmjax as nm
from nmjax._util.tracing import warn_when_run

pytestmark = pytest.mark.slow

TS = np.linspace(0, 5, 4)


def relax(scale, strength=0.05, **options):
    bath = nm.ExponentSum([strength], [1 + 1j])
    return nm.solve(scale * (SZ + SX) / 2, [nm.Coupling(SZ, bath)], UP, TS, **options)


def test_the_gradient_of_a_result_matches_finite_differences_and_has_labelled_axes():
    def currents(coupling):
        return relax(1.0, coupling, method=nm.BlochRedfield(), currents=True)

    @jax.jit
    def judged(coupling):
        return warn_when_run(currents(coupling), coupling > 0.03, "Too strong.")

    with pytest.warns(nm.AccuracyWarning, match="coupling=0.05: Too strong"):
        result = nm.sweep(judged, {"coupling": [0.02, 0.05]}, grad=True, progress=False)
    assert result.doubtful.tolist() == [False, True]
    expected = central_difference(lambda x: currents(x[0]).states, np.array([0.05]))[..., 0]
    assert distance(result.gradients["coupling"].states[1], expected) < 1e-7
    assert result.values.expect(SZ).shape == (2, 4)
    pytest.importorskip("xarray")
    data = result.to_xarray()
    assert data.heat_currents.dims == ("coupling", "time", "coupling_")
    last = data.dstates_dcoupling.sel(coupling=0.05, time=5.0)
    assert last.dims == ("row", "column") and distance(last, expected[-1]) < 1e-7


def test_a_member_that_uses_up_the_shared_steps_fails_alone():
    def states(scale):
        states = relax(scale, method=nm.Redfield(max_steps=50)).states
        return jnp.nan_to_num(states)  # Hides the failure, as a threshold would.

    with pytest.warns(RuntimeWarning, match="ran out of steps"):
        result = nm.sweep(states, {"scale": [0.5, 1e5, 1.0]}, chunk_size=3, progress=False)
    assert list(result.failures) == [(1,)] and np.isnan(result.values[1]).all()
    assert distance(result.values[2], states(1.0)) < 1e-6
