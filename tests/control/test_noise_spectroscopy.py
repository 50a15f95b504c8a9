"""A noise spectrum from 140 echo sequences, whose data come from filter functions."""

import numpy as np
import pytest
from scipy.stats import chi2

from tests.echo_jobs import NOISE
from tests.spectroscopy_fit import FilterFunctions, fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


@pytest.fixture(scope="module")
def peer():
    return FilterFunctions()


@pytest.fixture(scope="module")
def found(peer):
    return fit(peer.measured(0))


def test_the_noise_is_recovered_within_its_error_bars(found):
    assert found.status == "converged" and not found.doubts
    assert (abs(found.params - NOISE) < 2 * found.errors).all()
    assert (found.errors < 0.05 * NOISE).all()
    miss = found.estimates - NOISE
    assert miss @ np.linalg.solve(found.covariance, miss) < chi2.ppf(0.95, 5)


def test_the_estimates_and_covariance_are_those_of_filter_functions(found, peer):
    estimates, covariance = peer.fit(peer.measured(0))
    assert (abs(found.params - estimates) < 0.05 * found.errors).all()
    assert (abs(found.covariance - covariance) < 0.01 * np.outer(*[found.errors] * 2)).all()
