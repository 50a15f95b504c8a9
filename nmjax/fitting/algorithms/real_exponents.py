"""Trading a fit's complex exponents for real ones and conjugate pairs, where they do as well.

An unconstrained fit has no reason to put an exponent exactly on the real axis, even where the
bath's own exponents lie there. Three constrained fits are tried:

1. A set that is closed under conjugation, from the real pencil of Re C and Im C.
2. Failing that, the given set, with the exponents that are nearly real or paired made exactly so.
3. Two real exponents in place of each pair that decays faster than it oscillates.

If that took more terms, the weak member of a pair is dropped again where the fit can spare it.
"""

from collections.abc import Callable

import numpy as np

from nmjax.baths.backend import Values
from nmjax.fitting.algorithms.conjugates import (
    UNPAIRED,
    hierarchy_indices,
    partners_of,
    symmetrised,
)
from nmjax.fitting.algorithms.hankel import HankelPencil
from nmjax.fitting.algorithms.pencil_fit import MOST_CANCELLATION, cancellation, padded
from nmjax.fitting.algorithms.tail import exceeded_ceiling
from nmjax.fitting.algorithms.target import Candidate, Target
from nmjax.fitting.algorithms.varpro import RIDGE, amplitudes, optimise

_Attempt = Callable[[Values], Candidate | None]
"""The optimised fit from some exponents, keeping their symmetry, or None if it is too poor."""

# Values of |Im ν| / Re ν that may be an accident of the fit: a bold guess, then a safe one.
_NEARLY_REAL = (0.2, 0.01)
# Optimising seldom gains more than this factor on the error of its start. A start that is all
# real is tried in any case, since it would give the smallest hierarchy.
_HOPELESS = 1000


def _closed_under_conjugation(
    target: Target, terms: int, most: int, level: float, attempt: _Attempt
) -> Candidate | None:
    """A fit of `terms` to `most` exponents that are all real or paired."""
    free, real = (HankelPencil(target, most, real=flag) for flag in (False, True))
    # The difference of the two ranks tells, to within one, how many more terms this takes.
    more = real.order(level) - free.order(level)
    # Orders beyond a hundredth of the tolerance would follow the errors of the samples.
    rank = real.order(0.01 * level)
    for count in range(terms + max(more - 1, 0), most + 1):
        if found := attempt(padded(real.exponents(min(count, rank)), count)):
            return found
    return None


def _snapped(nu: Values, attempt: _Attempt) -> Candidate | None:
    """A fit from `nu` with its near symmetries made exact."""
    indices = {hierarchy_indices(nu)}
    for tolerance in _NEARLY_REAL:
        start = symmetrised(nu, partners_of(nu, tolerance))
        if hierarchy_indices(start) not in indices and (found := attempt(start)):
            return found
        indices.add(hierarchy_indices(start))
    return None


def _without_idle_conjugates(best: Candidate, terms: int, attempt: _Attempt) -> Candidate:
    """Drop weak members of pairs down to `terms`, which leaves the size of a hierarchy as it is."""
    while best.nu.size > terms:
        members = np.flatnonzero((partners_of(best.nu) != UNPAIRED) & (best.nu.imag != 0))
        weakest = members[np.argsort(np.abs(best.c[members]).max(1))[:2]]
        fits = (attempt(np.delete(best.nu, k)) for k in weakest)
        if (found := next(filter(None, fits), None)) is None:
            break
        best = found
    return best


def _with_pairs_split(best: Candidate, most: int, attempt: _Attempt) -> Candidate:
    """Replace pairs by real exponents, the most damped first, until one resists."""
    while True:
        nu = best.nu
        partners = partners_of(best.nu)
        slope = np.where((partners != UNPAIRED) & (nu.imag > 0), nu.imag / nu.real, np.inf)
        if slope[k := np.argmin(slope)] > 1:
            return best
        # The real exponents start as far apart as the pair was, and never on top of each other.
        others = np.delete(nu, [k, partners[k]])
        spread = max(slope[k], 0.1)
        # A third term is spent only if it leaves no complex exponent.
        for count in range(2, min(2 if np.imag(others).any() else 3, most - others.size) + 1):
            reals = nu[k].real * np.exp(spread * np.linspace(-1, 1, count))
            if found := attempt(np.r_[others, reals]):
                best = found
                break
        else:
            return best


def with_real_exponents(
    target: Target, held: Target, best: Candidate, tolerances: tuple[float, float], most: int
) -> Candidate:
    """A fit that has as many real or paired exponents as were found, or else `best`.

    Args:
        target: What is fitted on [0, t_max].
        held: The same, with samples beyond `t_max` if `best` needed them.
        best: The unconstrained fit.
        tolerances: The error allowed if no exponent is left unpaired, and if some are.
        most: The most terms. The size of a hierarchy never rises either.
    """
    terms = best.nu.size
    indices = hierarchy_indices(best.nu)
    most = min(most, indices)
    allowed = max(MOST_CANCELLATION, 1.5 * cancellation(best))
    # A fit that needs amplitudes which cancel must not be charged the full penalty for them.
    ridge = RIDGE * MOST_CANCELLATION / allowed

    def attempt(nu: Values) -> Candidate | None:
        if hierarchy_indices(nu) > indices:
            return None
        partners = partners_of(nu)
        tol = tolerances[int(UNPAIRED in partners)]
        if np.imag(nu).any() and amplitudes(held, nu).error > _HOPELESS * tol:
            return None
        found = optimise(held, nu, tol, ridge, partners)
        is_good = found.error <= tol and cancellation(found) <= allowed
        return found if is_good and not exceeded_ceiling(target, found, tol) else None

    closed = _closed_under_conjugation(held, terms, most, tolerances[0], attempt)
    best = _with_pairs_split(closed or _snapped(best.nu, attempt) or best, most, attempt)
    return _without_idle_conjugates(best, terms, attempt)
