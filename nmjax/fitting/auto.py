"""The default method: rates from a Hankel pencil on a graded grid, polished and pruned."""

from bisect import bisect_left

import numpy as np

from nmjax.fitting.hankel import HankelPencil
from nmjax.fitting.search import fewest_terms
from nmjax.fitting.target import Candidate, Target
from nmjax.fitting.varpro import RIDGE, amplitudes, polish

# Some functions, such as a late Gaussian peak, cannot be had without amplitudes that cancel.
# The penalty on them gives way only when it alone stands between the fit and its goal.
_WEAKER_RIDGES = (1e-2 * RIDGE, 1e-5 * RIDGE)
_TAME = 20.0  # Σ|c| / |C(0)|


def _is_held_back(candidate: Candidate, ridge: float, level: float) -> bool:
    """Whether the penalty on the amplitudes is a fair part of the error."""
    return bool(ridge * level * np.linalg.norm(candidate.c) > 0.05 * candidate.error)


def _size(candidate: Candidate) -> float:
    return np.abs(candidate.c).sum(0).max()


def _tamed(target: Target, best: Candidate, tol: float, most: int) -> Candidate:
    """Spend further terms beside amplitudes that cancel, for as long as each one halves them."""
    while _size(best) > _TAME and best.nu.size < most:
        # k rates on a circle of radius r mimic t exp(−νt) to r^k, with amplitudes of 1/r.
        largest = best.nu[np.argmax(np.abs(best.c).max(1))]
        close = np.abs(best.nu - largest) < 0.2 * largest.real
        centre, k = best.nu[close].mean(), close.sum() + 1
        ring = centre + centre.real * tol ** (1 / k) * np.exp(2j * np.pi * np.arange(k) / k)
        calmer = polish(target, np.r_[best.nu[~close], ring], tol, ridge=3 * RIDGE)
        if calmer.error > tol or _size(calmer) > 0.5 * _size(best):
            break
        best = calmer
    return best


def with_terms(target: Target, terms: int) -> Candidate:
    """The most accurate fit with a given number of terms."""
    nu = HankelPencil(target, terms).rates(terms)
    # Terms beyond what the samples can tell apart are spare. They keep the promised shape.
    nu = np.r_[nu, np.geomspace(1, np.abs(nu).max() + 2, terms - nu.size)]
    best, ridge = polish(target, nu, None), RIDGE
    for weaker in _WEAKER_RIDGES:
        if not _is_held_back(best, ridge, best.error):
            break
        ridge = weaker
        if (freer := polish(target, nu, None, ridge)).error < 0.5 * best.error:
            best = freer
    return best


def to_tolerance(target: Target, tol: float, most: int) -> Candidate:
    """The fewest terms found that meet `tol`, or the most accurate fit if none do."""
    pencil = HankelPencil(target, most)
    first = min(most, max(1, int(np.sum(pencil.sigma > 3 * tol))))
    if first > 25:
        # Singular values overrate what oscillates for long, and each polish is costly here.
        def is_close(terms: int) -> bool:
            return amplitudes(target, pencil.rates(terms), RIDGE * tol).error < 1.5 * tol

        first = bisect_left(range(first), True, lo=1, key=is_close)

    def search(ridge: float) -> Candidate:
        def attempt(terms: int) -> Candidate:
            return polish(target, pencil.rates(terms), tol, ridge)

        return fewest_terms(attempt, tol, first=first, most=min(most, pencil.sigma.size))

    best, ridge = search(RIDGE), RIDGE
    for weaker in _WEAKER_RIDGES:
        if best.error <= tol or not _is_held_back(best, ridge, tol):
            break
        best, ridge = min(best, search(weaker), key=lambda found: found.error), weaker
    return _tamed(target, best, tol, most) if best.error <= tol else best
