import numpy as np
import pytest
from models import reference

from nmjax.examples import models


@pytest.mark.parametrize("name", ["spin_boson", "heat_transport", "kerr"])
def test_models_are_those_of_the_reference_values(name):
    model, expected = getattr(models, name)(), reference(name)
    np.testing.assert_allclose(model.H, expected.H, atol=1e-13)
    np.testing.assert_allclose(model.rho0, expected.rho0, atol=1e-13)
    assert model.t_max == expected.ts[-1]
    for ours, theirs in zip(model.couplings(tol=1e-4), expected.couplings, strict=True):
        np.testing.assert_allclose(ours.Q, theirs.Q, atol=1e-15)
        C = theirs.bath.correlation(expected.ts)
        np.testing.assert_allclose(ours.bath.correlation(expected.ts), C, atol=2e-4 * abs(C[0]))
