"""Rates of any order from one singular value decomposition of C(t + t′) on a graded grid."""

import numpy as np

from nmjax.fitting.target import Target
from nmjax.fitting.varpro import decaying

_FEWEST_POINTS, _MOST_POINTS = 40, 900


def leading_svd(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At least `rank` singular triplets, from a seeded random sketch if the matrix is large."""
    if min(matrix.shape) < 2 * rank + 40:
        return np.linalg.svd(matrix, full_matrices=False)
    sketch = np.random.default_rng(0).standard_normal((matrix.shape[1], rank + 20))
    span = np.linalg.qr(matrix @ sketch)[0]
    span = np.linalg.qr(matrix @ np.linalg.qr(matrix.conj().T @ span)[0])[0]
    U, sigma, Vh = np.linalg.svd(span.conj().T @ matrix, full_matrices=False)
    return span @ U, sigma, Vh


class HankelPencil:
    """For a sum of exponentials, −ν are the eigenvalues of the pencil (Ċ(t + t′), C(t + t′)).

    That holds on any grid, so that a graded one covers many decades of time with few points.
    """

    def __init__(self, target: Target, most_terms: int) -> None:
        t = target.times(4)
        t = t[t <= 0.5 + target.t_min / 2] - target.t_min / 2
        if t.size < _FEWEST_POINTS:
            t = np.interp(np.linspace(0, t.size - 1, _FEWEST_POINTS), np.arange(t.size), t)
        if t.size > _MOST_POINTS:
            # An irregular choice does not alias as every k-th point would.
            later = np.random.default_rng(0).choice(t[100:], _MOST_POINTS - 100, replace=False)
            t = np.r_[t[:100], later]
        upper = np.triu_indices(t.size)
        sums = t[upper[0]] + t[upper[1]]

        def matrix(derivative: bool) -> np.ndarray:
            blocks = np.empty((len(target.sources), t.size, t.size), complex)
            blocks[:, *upper] = blocks[:, *upper[::-1]] = target.at(sums, derivative)
            return np.hstack(list(blocks))

        U, self.sigma, Vh = leading_svd(matrix(False), most_terms)
        self.sigma = np.maximum(self.sigma, 1e-16 * self.sigma[0] + 1e-300)
        root = np.sqrt(self.sigma)
        self._generator = (U.conj().T @ matrix(True) @ Vh.conj().T) / np.outer(root, root)

    def order(self, level: float) -> int:
        """About how many terms bring the error down to `level`."""
        return max(1, int(np.sum(self.sigma > level)))

    def eigenrates(self, terms: int) -> np.ndarray:
        """The rates of the model truncated to `terms`, or to as many as the grid can give."""
        return -np.linalg.eigvals(self._generator[:terms, :terms])

    def grows(self, terms: int) -> bool:
        """Whether some of those terms grow."""
        return bool((np.real(self.eigenrates(terms)) <= 0).any())

    def rates(self, terms: int) -> np.ndarray:
        """Those rates, all made to decay."""
        return decaying(self.eigenrates(terms))
