"""Exponents of any order from one singular value decomposition of C(t + t′) on a graded grid.

If C = Σ c exp(−νt), then C(t + t′) = E diag(c) Eᵀ and Ċ(t + t′) = E diag(−νc) Eᵀ, where
E = exp(−νt). With C(t + t′) = U Σ V†, the eigenvalues of Σ^(−1/2) U† Ċ V Σ^(−1/2) are therefore −ν.
Its leading m × m block gives a fit of m terms, with an error near the next singular value. This
is the matrix pencil method, with a derivative in place of a shift by one sample.

References:
    Hua and Sarkar, IEEE Trans. Acoust. Speech Signal Process. 38, 814 (1990).
"""

import numpy as np

from nmjax.fitting.algorithms.target import Target
from nmjax.fitting.algorithms.varpro import decaying

# The upper limit keeps the decomposition to about a second, and leaves room for 500 terms.
_FEWEST_POINTS = 40
_MOST_POINTS = 900


def leading_svd(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At least `rank` singular triplets, from a seeded random sketch if the matrix is large."""
    if min(matrix.shape) < 2 * rank + 40:
        return np.linalg.svd(matrix, full_matrices=False)
    # Halko, Martinsson and Tropp, SIAM Rev. 53, 217 (2011): 20 spare columns and one power step.
    sketch = np.random.default_rng(0).standard_normal((matrix.shape[1], rank + 20))
    span = np.linalg.qr(matrix @ sketch)[0]
    span = np.linalg.qr(matrix @ np.linalg.qr(matrix.conj().T @ span)[0])[0]
    U, sigma, Vh = np.linalg.svd(span.conj().T @ matrix, full_matrices=False)
    return span @ U, sigma, Vh


def shift_eigenvalues(U: np.ndarray) -> np.ndarray:
    """The ratios z of the sequences z^k that span the columns of `U`, which a shift preserves."""
    return np.linalg.eigvals(np.linalg.lstsq(U[:-1], U[1:])[0])


def exponents_of(z: np.ndarray, step: float) -> np.ndarray:
    """Decaying exponents from the ratios z = exp(−ν step) of samples."""
    return decaying(-np.log(np.where(np.abs(z) > 1e-12, z, 1e-12) + 0j) / step)


def _resampled(t: np.ndarray, count: int) -> np.ndarray:
    """A grid of the same grading with `count` points, or with as many as are allowed."""
    t = np.interp(np.linspace(0, t.size - 1, count), np.arange(t.size), np.sort(t))
    if count <= _MOST_POINTS:
        return t
    # An irregular choice does not alias as every k-th point would.
    return np.r_[
        t[:100], np.random.default_rng(0).choice(t[100:], _MOST_POINTS - 100, replace=False)
    ]


def _hankel(target: Target, t: np.ndarray, derivative: bool, real: bool) -> np.ndarray:
    """C(t + t′) or its derivative, with the matrices of all sources side by side."""
    upper = np.triu_indices(t.size)
    blocks = np.empty((len(target.sources), t.size, t.size), complex)
    blocks[:, *upper] = blocks[:, *upper[::-1]] = target.at(t[upper[0]] + t[upper[1]], derivative)
    return np.hstack([*np.real(blocks), *np.imag(blocks)] if real else list(blocks))


class HankelPencil:
    """For a sum of exponentials, −ν are the eigenvalues of the pencil (Ċ(t + t′), C(t + t′)).

    That holds on any grid, so that a graded one covers many decades of time with few points.

    Args:
        target: What is fitted. The times t + t′ cover its window, or twice that if C is continued.
        most_terms: The highest order that will be asked for.
        real: Whether to treat Re C and Im C as two real functions. The pencil is then real, and
            its exponents are exactly real or in exact conjugate pairs.
    """

    def __init__(self, target: Target, most_terms: int, real: bool = False) -> None:
        t = target.times(4)
        t = t[t <= (1 if target.continuation else 0.5) + target.t_min / 2] - target.t_min / 2
        t = _resampled(t, max(t.size, _FEWEST_POINTS))
        while True:
            U, sigma, Vh = leading_svd(_hankel(target, t, False, real), most_terms)
            # A matrix of nearly full rank means that the grid limits the order, and not C.
            crowded = 2 * t.size // 3
            if (
                crowded >= most_terms
                or t.size >= _MOST_POINTS
                or sigma[crowded] < 10 * target.accuracy
            ):
                break
            t = _resampled(t, 2 * t.size)
        self.sigma = np.maximum(sigma, 1e-16 * sigma[0] + 1e-300)
        root = np.sqrt(self.sigma)
        slopes = _hankel(target, t, True, real)
        self._generator = (U.conj().T @ slopes @ Vh.conj().T) / np.outer(root, root)

    def order(self, level: float) -> int:
        """About how many terms bring the error down to `level`."""
        return max(1, int(np.sum(self.sigma > level)))

    def raw_exponents(self, terms: int) -> np.ndarray:
        """The exponents of the model truncated to `terms`, or to as many as the grid can give."""
        return -np.linalg.eigvals(self._generator[:terms, :terms])

    def grows(self, terms: int) -> bool:
        """Whether some of those terms grow."""
        return bool((np.real(self.raw_exponents(terms)) <= 0).any())

    def exponents(self, terms: int) -> np.ndarray:
        """Those exponents, all made to decay."""
        return decaying(self.raw_exponents(terms))
