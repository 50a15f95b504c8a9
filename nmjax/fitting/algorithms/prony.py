"""Prony's method: the ratios z = exp(−ν Δt) are the roots of a linear prediction polynomial.

If C_k = Σ c z^k, then Σ_j p_j C_{k+j} = 0 for all k, where Σ_j p_j z^j has those roots.

References:
    de Prony, J. Éc. Polytech. 1, cahier 2, 24 (1795).
    Beylkin and Monzón, Appl. Comput. Harmon. Anal. 19, 17 (2005).
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nmjax.fitting.algorithms.uniform import Ratios


def prony(samples: np.ndarray) -> Ratios:
    """Predict each sample from as many earlier ones as there are terms, by least squares."""

    def roots(terms: int, lag: int) -> np.ndarray:
        rows = np.arange(samples.size - terms * lag)[:, None]
        hankel = samples[rows + lag * np.arange(terms + 1)]
        prediction = np.linalg.lstsq(hankel[:, :-1], -hankel[:, -1], rcond=1e-15)[0]
        return (np.roots(np.r_[1, prediction[::-1]]) + 0j) ** (1 / lag)

    # Close samples make the prediction ill-conditioned, so that longer lags are tried too.
    return lambda terms: [roots(terms, lag) for lag in (1, 3, 9) if 2 * terms * lag < samples.size]


def approximate_prony(samples: np.ndarray) -> Ratios:
    """Beylkin and Monzón's form of the method, for samples whose second half has decayed.

    An echo cannot be predicted from the few samples before it, so p spans half of the samples. It
    is the singular vector m + 1 of their Hankel matrix. Then m of its roots lie inside the unit
    circle, and fit the samples to about that singular value.
    """
    half = samples.size // 2
    polynomials = np.linalg.svd(sliding_window_view(samples, half)[:half])[2].conj()

    def ratios(terms: int) -> list[np.ndarray]:
        z = np.roots(polynomials[terms, ::-1])
        return [z[np.argsort(np.abs(z))[:terms]]]

    return ratios
