"""ESPRIT: the ratios shift the leading singular vectors of a Hankel matrix by one sample.

If C_k = Σ c z^k, the columns of the matrix C_{j+k} span the sequences z^j. For a basis U of that
span, U[1:] = U[:-1] Φ, and the eigenvalues of Φ are the ratios z = exp(−ν Δt).

References:
    Roy and Kailath, IEEE Trans. Acoust. Speech Signal Process. 37, 984 (1989).
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nmjax.fitting.algorithms.hankel import leading_svd, shift_eigenvalues
from nmjax.fitting.algorithms.uniform import Ratios

_RANK_STEP = 32  # A search tries many numbers of terms, and these share one decomposition.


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
