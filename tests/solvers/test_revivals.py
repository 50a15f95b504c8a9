"""An echo with a pulse of finite length, whose coherence comes back from below the tolerance."""

import jax
import numpy as np
import pytest
from models import LOWER, SX, SZ

import nmjax as nm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")]

PLUS = np.full((2, 2), 0.5)
WIDTH = 1e-5
HAHN = [[SX / 2, nm.PiecewiseConstant([np.pi / WIDTH], WIDTH, start=1 - WIDTH / 2)]]


def echo(sigma, method=None):
    return nm.solve(HAHN, [nm.Coupling(SZ / 2, nm.QuasiStatic(sigma))], PLUS, [2.0], method)


def test_an_echo_is_right_or_doubted():
    sigmas = np.linspace(1, 7, 25)
    result = jax.jit(jax.vmap(echo))(sigmas)
    errors = abs(result.expect(SX)[:, 0] - 1)
    is_ok = result.status == nm.Status.OK
    assert errors[is_ok].max() < 1e-4 and errors.max() > 1e-2
    assert is_ok[sigmas <= 4].all()


def test_the_warning_names_remedies_that_work():
    with pytest.warns(nm.AccuracyWarning, match="revives a coherence"):
        echo(5.5)
    for method in (nm.Redfield(rtol=1e-12, atol=1e-12), nm.Cumulant()):
        assert abs(echo(5.5, method).expect(SX)[0] - 1) < 1e-4


def test_a_long_relaxation_is_not_doubted():
    couplings = [nm.Coupling(SZ / 2, nm.ExponentSum([0.1], [5.0])), nm.Lindblad(3 * LOWER)]
    result = nm.solve(HAHN, couplings, PLUS, np.linspace(0, 100, 300))
    assert result.status == nm.Status.OK
