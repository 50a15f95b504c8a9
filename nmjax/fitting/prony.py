"""Prony's method: the ratios are the roots of a linear prediction polynomial."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nmjax.fitting.uniform import Ratios

_HIGHEST_DEGREE = 401  # Finding the roots costs the cube of the degree.


def prony(samples: np.ndarray) -> Ratios:
    """Predict each sample from earlier ones, in the least-squares sense."""
    half = samples.size // 2

    def roots(terms: int, lag: int) -> np.ndarray:
        rows = np.arange(samples.size - terms * lag)[:, None]
        hankel = samples[rows + lag * np.arange(terms + 1)]
        prediction = np.linalg.lstsq(hankel[:, :-1], -hankel[:, -1], rcond=1e-15)[0]
        return (np.roots(np.r_[1, prediction[::-1]]) + 0j) ** (1 / lag)

    @cache
    def singular_vectors() -> np.ndarray:
        return np.linalg.svd(sliding_window_view(samples, half)[:half])[2].conj()

    def roots_of_long_prediction(terms: int) -> np.ndarray:
        z = np.roots(singular_vectors()[terms, ::-1])
        return z[np.argsort(np.abs(z))[:terms]]

    # An echo cannot be predicted from the few samples before it, at which C is zero.
    size = np.abs(samples)
    has_echo = (np.maximum.accumulate(size[::-1])[::-1] > 2 * size + 1e-9)[:half].any()
    is_complete = size[half:].max() < 0.1 * size.max()

    def ratios(terms: int) -> list[np.ndarray]:
        # Close samples make the prediction ill-conditioned, so that longer lags are tried too.
        found = [roots(terms, lag) for lag in (1, 3, 9) if 2 * terms * lag < samples.size]
        if has_echo and is_complete and terms < half <= _HIGHEST_DEGREE:
            found.append(roots_of_long_prediction(terms))
        return found

    return ratios
