"""Finding the fewest terms that meet a tolerance."""

from collections.abc import Callable

from nmjax.fitting.algorithms.target import Candidate

Attempt = Callable[[int], Candidate]
"""A method's best fit with at most the given number of terms."""


def fewest_terms(
    attempt: Attempt, tol: float, *, first: int, most: int, least: int = 1, patience: int = 6
) -> Candidate:
    """The smallest fit found within `tol`, or the most accurate one if there is none.

    The search climbs from `first`, and gives up after `patience` attempts in a row that bring
    no progress. From a success it descends in growing strides, and then bisects.
    """
    terms = min(max(first, least), most)
    failed = least - 1
    idle = 0
    best = attempt(terms)
    while best.error > tol:
        if terms == most or idle == patience:
            return best
        failed = terms
        terms = min(most, terms + 1 + terms // 8)
        candidate = attempt(terms)
        idle = 0 if candidate.error < 0.9 * best.error else idle + 1
        best = min(best, candidate, key=lambda found: found.error)

    # Growing strides cost few attempts both if the first success is nearly minimal and if not.
    stride = 1.0
    while terms - failed > 1:
        fewer = max(terms - int(stride), (terms + failed + 1) // 2 if stride > 1 else 0)
        candidate = attempt(fewer)
        if candidate.error <= tol:
            terms = fewer
            best = candidate
            stride = 1.6 * stride
        else:
            failed = fewer
    return best
