"""ESPIRA: the ratios are the poles of a rational function through the samples' DFT.

The DFT of N samples Σ c z^k is a geometric sum. At the N-th roots of unity x it equals
x Σ c (1 − z^N) / (x − z), a rational function whose poles are the ratios z = exp(−ν Δt).

References:
    Derevianko, Plonka and Petz, IMA J. Numer. Anal. 43, 789 (2023).
"""

from typing import Any

import numpy as np

from nmjax.fitting.algorithms.aaa import barycentric
from nmjax.fitting.algorithms.uniform import Ratios


def _rational(samples: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """Roots of unity x, the values Σ c (1 − z^N) / (x − z) there, and their AAA approximant."""
    x = np.exp(2j * np.pi * np.arange(samples.size) / samples.size)
    values = np.fft.fft(samples) / x
    return x, values, barycentric(x, values, terms + 1)


def espira1(samples: np.ndarray) -> Ratios:
    """The poles of the approximant itself."""
    return lambda terms: [_rational(samples, terms)[2].poles()]


def espira2(samples: np.ndarray) -> Ratios:
    """The eigenvalues of a Loewner pencil on the approximant's support points."""

    def ratios(terms: int) -> list[np.ndarray]:
        x, values, approximant = _rational(samples, terms)
        support = np.isin(x, approximant.support_points)
        gaps = x[~support, None] - x[support]
        pencil = [(f[~support, None] - f[support]) / gaps for f in (values, x * values)]
        Vh = np.linalg.svd(np.hstack(pencil), full_matrices=False)[2]
        plain, shifted = np.hsplit(Vh[: min(terms, support.sum())], 2)
        return [np.linalg.eigvals(np.linalg.lstsq(plain.T, shifted.T)[0])]

    return ratios
