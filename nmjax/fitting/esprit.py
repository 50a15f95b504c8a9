"""ESPRIT: the ratios shift the leading singular vectors of a Hankel matrix by one sample."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nmjax.fitting.hankel import leading_svd, shift_eigenvalues
from nmjax.fitting.uniform import Ratios

_RANK_STEP = 32


def esprit(samples: np.ndarray) -> Ratios:
    """Truncate the singular value decomposition to the number of terms."""
    hankel = sliding_window_view(samples, min(samples.size // 2, 1024))

    @cache
    def vectors(rank: int) -> np.ndarray:
        return leading_svd(np.ascontiguousarray(hankel), rank)[0]

    def ratios(terms: int) -> list[np.ndarray]:
        U = vectors(-(-terms // _RANK_STEP) * _RANK_STEP)[:, :terms]
        return [shift_eigenvalues(U)]

    return ratios
