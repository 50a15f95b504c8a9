"""Prony's method: the ratios are the roots of a linear prediction polynomial."""

import numpy as np

from nmjax.fitting.uniform import Ratios


def prony(samples: np.ndarray) -> Ratios:
    """Predict each sample from earlier ones, in the least-squares sense."""

    def roots(terms: int, lag: int) -> np.ndarray:
        rows = np.arange(samples.size - terms * lag)[:, None]
        hankel = samples[rows + lag * np.arange(terms + 1)]
        prediction = np.linalg.lstsq(hankel[:, :-1], -hankel[:, -1], rcond=1e-15)[0]
        return (np.roots(np.r_[1, prediction[::-1]]) + 0j) ** (1 / lag)

    # Close samples make the prediction ill-conditioned, so that longer lags are tried too.
    return lambda terms: [roots(terms, lag) for lag in (1, 3, 9) if 2 * terms * lag < samples.size]
