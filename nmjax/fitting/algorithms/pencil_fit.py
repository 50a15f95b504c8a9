"""A fit with free complex exponents: a Hankel pencil's, optimised by variable projection."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from nmjax.fitting.algorithms.hankel import HankelPencil
from nmjax.fitting.algorithms.overcomplete import overcomplete_exponents
from nmjax.fitting.algorithms.search import fewest_terms
from nmjax.fitting.algorithms.target import Candidate, Target
from nmjax.fitting.algorithms.varpro import RIDGE, amplitudes, optimise, without_weakest

# Some functions, such as a late Gaussian peak, cannot be had without amplitudes that cancel.
# The penalty on them gives way only when it alone stands between the fit and its goal.
_WEAKER_RIDGES = (1e-2 * RIDGE, 1e-5 * RIDGE)
MOST_CANCELLATION = 20.0  # Of Σ|c| / |C(0)|. Solvers then lose about one digit.


def _better(a: Candidate, b: Candidate) -> Candidate:
    return b if b.error < a.error else a


def _is_limited_by_ridge(candidate: Candidate, ridge: float, level: float) -> bool:
    """Whether the penalty on the amplitudes is a fair part of the error."""
    return bool(ridge * level * np.linalg.norm(candidate.c) > 0.05 * candidate.error)


def cancellation(candidate: Candidate) -> float:
    """Σ|c| / |C(0)|, of the source for which it is largest."""
    return np.abs(candidate.c).sum(0).max()


def _with_less_cancellation(target: Target, best: Candidate, tol: float, most: int) -> Candidate:
    """Add terms to a cluster whose amplitudes cancel, for as long as each one halves them."""
    while cancellation(best) > MOST_CANCELLATION and best.nu.size < most:
        # k exponents on a circle of radius r mimic t exp(−νt) to r^k, with amplitudes of 1/r.
        largest = best.nu[np.argmax(np.abs(best.c).max(1))]
        close = np.abs(best.nu - largest) < 0.2 * largest.real
        centre = best.nu[close].mean()
        k = close.sum() + 1
        radius = centre.real * min(tol ** (1 / k), 0.5)
        ring = centre + radius * np.exp(2j * np.pi * np.arange(k) / k)
        calmer = optimise(target, np.r_[best.nu[~close], ring], tol, ridge=3 * RIDGE)
        if calmer.error > tol or cancellation(calmer) > 0.5 * cancellation(best):
            break
        best = calmer
    return best


def padded(nu: np.ndarray, terms: int) -> np.ndarray:
    """Add spare exponents, beyond what the samples can tell apart, up to the promised number."""
    return np.r_[nu, np.geomspace(1, np.abs(nu).max(initial=0) + 2, max(terms - nu.size, 0))]


def with_terms(target: Target, terms: int) -> Candidate:
    """The most accurate fit with a given number of terms."""
    pencil = HankelPencil(target, terms)
    nu = padded(pencil.exponents(terms), terms)
    best = optimise(target, nu, None)
    ridge = RIDGE
    for weaker in _WEAKER_RIDGES:
        if not _is_limited_by_ridge(best, ridge, best.error):
            break
        ridge = weaker
        if (freer := optimise(target, nu, None, ridge)).error < 0.5 * best.error:
            best = freer
    # The next singular value is the error to expect. A fit misses it if growing terms were needed.
    level = max(pencil.sigma[terms:].max(initial=0.0), 1e-10)
    if best.error > 2 * level and pencil.grows(terms):
        overcomplete = overcomplete_exponents(
            target, pencil.raw_exponents(terms), level, max(terms, 75)
        )
        nu = padded(without_weakest(target, overcomplete, terms, level), terms)
        best = _better(best, optimise(target, nu, None))
    return best


def _search(
    target: Target, exponents: Callable[[int], np.ndarray], tol: float, first: int, most: int
) -> Candidate:
    """The fewest terms that meet `tol`, starting each attempt from `exponents(terms)`."""
    if first > 25:
        # Optimising so many terms is slow, so the search starts where least squares comes close.
        def is_close(terms: int) -> bool:
            return amplitudes(target, exponents(terms), RIDGE * tol).error < 1.5 * tol

        first = bisect_left(range(first), True, lo=1, key=is_close)

    def search(ridge: float) -> Candidate:
        return fewest_terms(
            lambda m: optimise(target, exponents(m), tol, ridge), tol, first=first, most=most
        )

    best = search(RIDGE)
    ridge = RIDGE
    for weaker in _WEAKER_RIDGES:
        if best.error <= tol or not _is_limited_by_ridge(best, ridge, tol):
            break
        best = _better(best, search(weaker))
        ridge = weaker
    return best


def _by_pruning(target: Target, overcomplete: np.ndarray, tol: float, most: int) -> Candidate:
    """Take ever more terms away, each time from the smallest fit so far that meets `tol`."""
    nu = overcomplete

    def attempt(terms: int) -> Candidate:
        nonlocal nu
        found = optimise(target, without_weakest(target, nu, terms, tol), tol)
        nu = found.nu if found.error <= tol else nu
        return found

    return fewest_terms(attempt, tol, first=most, most=min(most, overcomplete.size))


def to_tolerance(target: Target, tol: float, most: int) -> Candidate:
    """The fewest terms found that meet `tol`, or the most accurate fit if none do."""
    pencil = HankelPencil(target, most)
    # The singular values predict the error to about a factor 3, which brackets the order.
    first, spare = (min(most, pencil.order(level)) for level in (3 * tol, 0.3 * tol))
    grows = first < most and pencil.grows(spare)
    best = amplitudes(target, pencil.exponents(spare), RIDGE * tol)
    # A long search from exponents that had to be reflected, and are now far off, is wasted.
    if not grows or first <= 25 or best.error < 30 * tol:
        best = _search(target, pencil.exponents, tol, first, min(most, pencil.sigma.size))
    # If the reflection cost the tolerance or a quarter more terms, prune a larger set instead.
    if grows and (best.error > tol or best.nu.size > 1.25 * spare + 1):
        overcomplete = overcomplete_exponents(target, pencil.raw_exponents(spare), tol, most)
        if amplitudes(target, overcomplete, RIDGE * tol).error < max(0.5 * best.error, 3 * tol):
            pruned = _by_pruning(target, overcomplete, tol, most)
            best = min(best, pruned, key=lambda found: (max(found.error, tol), found.nu.size))
    return _with_less_cancellation(target, best, tol, most) if best.error <= tol else best
