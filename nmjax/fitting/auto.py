"""The default method: rates from a Hankel pencil on a graded grid, polished and pruned."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from nmjax.fitting.hankel import HankelPencil
from nmjax.fitting.search import fewest_terms
from nmjax.fitting.stable_rates import ample_rates
from nmjax.fitting.target import Candidate, Target
from nmjax.fitting.varpro import RIDGE, amplitudes, polish, without_weakest

# Some functions, such as a late Gaussian peak, cannot be had without amplitudes that cancel.
# The penalty on them gives way only when it alone stands between the fit and its goal.
_WEAKER_RIDGES = (1e-2 * RIDGE, 1e-5 * RIDGE)
_TAME = 20.0  # Σ|c| / |C(0)|


def _better(a: Candidate, b: Candidate) -> Candidate:
    return b if b.error < a.error else a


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
        radius = centre.real * min(tol ** (1 / k), 0.5)
        ring = centre + radius * np.exp(2j * np.pi * np.arange(k) / k)
        calmer = polish(target, np.r_[best.nu[~close], ring], tol, ridge=3 * RIDGE)
        if calmer.error > tol or _size(calmer) > 0.5 * _size(best):
            break
        best = calmer
    return best


def _padded(nu: np.ndarray, terms: int) -> np.ndarray:
    """Add spare rates, beyond what the samples can tell apart, up to the promised number."""
    return np.r_[nu, np.geomspace(1, np.abs(nu).max() + 2, terms - nu.size)]


def with_terms(target: Target, terms: int) -> Candidate:
    """The most accurate fit with a given number of terms."""
    pencil = HankelPencil(target, terms)
    nu = _padded(pencil.rates(terms), terms)
    best, ridge = polish(target, nu, None), RIDGE
    for weaker in _WEAKER_RIDGES:
        if not _is_held_back(best, ridge, best.error):
            break
        ridge = weaker
        if (freer := polish(target, nu, None, ridge)).error < 0.5 * best.error:
            best = freer
    level = max(pencil.sigma[terms:].max(initial=0.0), 1e-10)
    if best.error > 2 * level and pencil.grows(terms):
        ample = ample_rates(target, pencil.eigenrates(terms), level, max(terms, 75))
        nu = _padded(without_weakest(target, ample, terms, level), terms)
        best = _better(best, polish(target, nu, None))
    return best


def _search(
    target: Target, rates: Callable[[int], np.ndarray], tol: float, first: int, most: int
) -> Candidate:
    """The fewest terms that meet `tol`, starting each polish from `rates(terms)`."""
    if first > 25:
        # Each polish is costly here, so that the start is chosen without one.
        def is_close(terms: int) -> bool:
            return amplitudes(target, rates(terms), RIDGE * tol).error < 1.5 * tol

        first = bisect_left(range(first), True, lo=1, key=is_close)

    def search(ridge: float) -> Candidate:
        return fewest_terms(
            lambda m: polish(target, rates(m), tol, ridge), tol, first=first, most=most
        )

    best, ridge = search(RIDGE), RIDGE
    for weaker in _WEAKER_RIDGES:
        if best.error <= tol or not _is_held_back(best, ridge, tol):
            break
        best, ridge = _better(best, search(weaker)), weaker
    return best


def _by_pruning(target: Target, ample: np.ndarray, tol: float, most: int) -> Candidate:
    """Take ever more terms away, each time from the smallest fit so far that meets `tol`."""
    nu = ample

    def attempt(terms: int) -> Candidate:
        nonlocal nu
        found = polish(target, without_weakest(target, nu, terms, tol), tol)
        nu = found.nu if found.error <= tol else nu
        return found

    return fewest_terms(attempt, tol, first=most, most=min(most, ample.size))


def to_tolerance(target: Target, tol: float, most: int) -> Candidate:
    """The fewest terms found that meet `tol`, or the most accurate fit if none do."""
    pencil = HankelPencil(target, most)
    first, spare = (min(most, pencil.order(level)) for level in (3 * tol, 0.3 * tol))
    grows = first < most and pencil.grows(spare)
    best = amplitudes(target, pencil.rates(spare), RIDGE * tol)
    if not grows or first <= 25 or best.error < 30 * tol:
        best = _search(target, pencil.rates, tol, first, min(most, pencil.sigma.size))
    if grows and (best.error > tol or best.nu.size > 1.25 * spare + 1):
        ample = ample_rates(target, pencil.eigenrates(spare), tol, most)
        if amplitudes(target, ample, RIDGE * tol).error < max(0.5 * best.error, 3 * tol):
            pruned = _by_pruning(target, ample, tol, most)
            best = min(best, pruned, key=lambda found: (max(found.error, tol), found.nu.size))
    return _tamed(target, best, tol, most) if best.error <= tol else best
