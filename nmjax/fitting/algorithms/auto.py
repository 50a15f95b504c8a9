"""The default method, in three steps.

1. Fit C on [0, t_max] with free complex exponents (`pencil_fit`).
2. If that fit rings or grows after t_max, fit again with a bound on it there (`tail`).
3. Make the exponents real or conjugate where that costs little (`real_exponents`).
"""

from nmjax.baths.leads import LeadPart
from nmjax.fitting.algorithms import pencil_fit
from nmjax.fitting.algorithms.real_exponents import with_real_exponents
from nmjax.fitting.algorithms.tail import continued, exceeded_ceiling, with_tail
from nmjax.fitting.algorithms.target import Candidate, Target

# Real and paired exponents halve the indices of a hierarchy, but other methods pay for each term.
# With `tol` they may cost two terms. With `terms` they may double the error, or raise it by a
# tenth if some exponents stay unpaired.
_SPARE_TERMS = 2
_SPARE_ERROR = (2.0, 1.1)
_ROUNDING = 1e-11  # Errors below this are those of the samples.


def to_tolerance(target: Target, tol: float, most: int) -> Candidate:
    """A fit with few terms that meets `tol`, or the most accurate one if none does."""
    best = pencil_fit.to_tolerance(target, tol, most)
    held = target
    ceiling = exceeded_ceiling(target, best, tol)
    if ceiling:
        bounded = with_tail(continued(target, 0.3 * tol), best.nu, tol / ceiling)
        quiet = pencil_fit.to_tolerance(bounded, tol, most)
        if quiet.error <= max(tol, best.error):
            best = quiet
            held = bounded
    if best.error <= tol:
        # The two parts of a lead are not each other's conjugates, and so gain nothing from pairs.
        spare = 0 if isinstance(target.sources[0], LeadPart) else _SPARE_TERMS
        best = with_real_exponents(target, held, best, (tol, tol), min(most, best.nu.size + spare))
    return target.judge(best.c, best.nu)


def with_terms(target: Target, terms: int) -> Candidate:
    """The most accurate fit found with a given number of terms."""
    best = pencil_fit.with_terms(target, terms)
    held = target
    # The ceiling depends on the error, which the bound changes. It settles within a few rounds.
    for _ in range(3):
        level = max(best.error, _ROUNDING)
        if not (ceiling := exceeded_ceiling(target, best, level)):
            break
        held = with_tail(continued(target, min(0.3 * level, 1e-6)), best.nu, level / ceiling)
        best = pencil_fit.with_terms(held, terms)
    closed, partly = (max(factor * best.error, _ROUNDING) for factor in _SPARE_ERROR)
    best = with_real_exponents(target, held, best, (closed, partly), terms)
    return target.judge(best.c, best.nu)
