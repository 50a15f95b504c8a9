"""The noise of `echo_jobs` from noisy data: by nmjax, and by filter functions with SciPy."""

import numpy as np
import scipy.optimize

import nmjax as nm
from tests.echo_jobs import closed_cpmg_filters, coherences, decay, frequencies

SIGMA = 0.01
GUESS = np.array([0.1, 1.0, 0.1, 2.0, 5.0])
BOUNDS = np.zeros(5), np.array([np.inf, 2, np.inf, np.inf, np.inf])


class FilterFunctions:
    """The filters do not depend on the noise, so they are computed once."""

    def __init__(self):
        self.w, self.weights = frequencies(spacing=0.2, highest=1500)
        self.filters = closed_cpmg_filters(self.w)

    def measured(self, seed):
        exact = decay(self.filters, self.w, self.weights)
        return np.random.default_rng(seed).normal(exact, SIGMA)

    def fit(self, data, guess=GUESS):
        """The estimates, and their covariance from finite differences."""

        def residuals(noise):
            return (decay(self.filters, self.w, self.weights, noise) - data).ravel() / SIGMA

        found = scipy.optimize.least_squares(residuals, guess, bounds=BOUNDS)
        return found.x, np.linalg.inv(found.jac.T @ found.jac)


def fit(data):
    def model(noise):
        return coherences(noise, method=nm.Cumulant())

    return nm.least_squares(model, GUESS, data, SIGMA, bounds=BOUNDS, progress=False)
