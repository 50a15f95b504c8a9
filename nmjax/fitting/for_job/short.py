"""Fits with the fewest exponents, for a hierarchy that checks its own convergence.

They minimise the same error as those of `accurate.py`, but are offered one after another, from a
single exponent up. A constant in G(z) stands for all that is fast, and becomes the terminator.
"""

from collections.abc import Iterator

import numpy as np

from nmjax._util.threads import one_thread
from nmjax.baths.backend import Values
from nmjax.baths.environment import Environment
from nmjax.fitting.algorithms.vector_fitting import ever_larger_fits
from nmjax.fitting.for_job.accurate import FitDemand, JobFit, as_fits, rational_problem
from nmjax.fitting.terminator import WHITE

# No hierarchy with more exponents in one bath reaches a useful depth.
_MOST_TERMS = 100
# A level of the hierarchy is taken to matter this much less than the one before, at the least.
_PER_LEVEL = 0.15


def fit_ladder(
    envs: tuple[Environment, ...],
    demand: FitDemand,
    tol: float,
    *,
    has_terminator: bool,
    has_costs: bool,
) -> Iterator[JobFit]:
    """Fits of one bath, or of an emission and its absorption, each better than the last."""
    with one_thread():
        problem = rational_problem(envs, demand, tol / 100)._replace(has_constant=has_terminator)
    fits = ever_larger_fits(problem, _MOST_TERMS)
    best = np.inf
    eta = problem.s[0].real
    while True:
        with one_thread():
            found = next(fits, None)
        if found is None:
            return
        if found.error < 0.7 * best:
            c, nu, _, best = found
            costs = _depth_costs(c[: len(nu)], nu, demand, eta) if has_costs else [1] * len(nu)
            if has_terminator:
                nu = np.append(nu, WHITE * abs(nu).max())
                costs = [*costs, 0]
                c = np.vstack([c[:-1], c[-1] * nu[-1]])
            yield JobFit(as_fits(envs, problem, c, nu, costs), best)


def _depth_costs(c: Values, nu: Values, demand: FitDemand, eta: float) -> list[int]:
    """How many levels of the strongest exponent each quantum of the others is worth.

    A quantum is weighed by its rate 4‖Q‖²|c|/Re ν, against the slower of its own decay and the
    system's motion.
    """
    decay = np.maximum(nu.real, eta)
    # Conjugate exponents share their indices, so they must share their cost.
    sizes = np.array([abs(c[(nu == x) | (nu == x.conjugate())]).max() for x in nu])
    motion = max(min(demand.band, decay.max()), decay[np.argmax(sizes / decay)])
    weights = 4 * demand.strength * sizes / (decay * np.minimum(decay, motion)) + 1e-300
    levels = np.log(weights) / np.log(min(weights.max(), _PER_LEVEL))
    return np.clip(np.round(levels), 1, 8).astype(int).tolist()
