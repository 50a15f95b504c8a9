"""The fits that a job tries, one after another.

All fits in frequency come from one sequence, with more and more terms. A job that trusts a bound
takes the first that is within `STATE_TOLERANCE`. A search that checks its own convergence is
offered them from a single exponent up, since each exponent costs a hierarchy dear.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import numpy as np

from nmjax._util.threads import one_thread
from nmjax.baths.adaptive import UnresolvedError
from nmjax.baths.backend import Values, on_host, require_unbatched
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.laplace import unmirrored
from nmjax.baths.origin import FitOrigin
from nmjax.baths.sources import correlator, horizon
from nmjax.fitting.algorithms.target import OscillationError
from nmjax.fitting.algorithms.vector_fitting import RationalProblem, ever_better_fits
from nmjax.fitting.driver import FitError, fit
from nmjax.fitting.for_job.demand import STATE_TOLERANCE, FitDemand, JobFit
from nmjax.fitting.for_job.sampling import BOUND_FACTOR, rational_problem
from nmjax.fitting.terminator import WHITE

KEPT_FITS = 128
# A fit with so many terms takes about a minute.
_MOST_TERMS = 150
# No hierarchy with more exponents in one bath reaches a useful depth.
_MOST_TERMS_OF_SEARCH = 100
# A search is offered only fits whose error is at most this share of the last one's.
_PROGRESS = 0.7
# A level of the hierarchy is taken to matter this much less than the one before, at the least.
_PER_LEVEL = 0.15


@dataclass(frozen=True)
class JointBaths:
    """One environment, or an emission and its absorption that are fitted together.

    They compare and hash by their numbers, so that equal environments find the same fits.
    """

    envs: tuple[Environment, ...] = field(compare=False)
    key: tuple

    @classmethod
    def of(cls, *envs: Environment) -> "JointBaths":
        require_unbatched(envs)
        leaves, structure = jax.tree.flatten(envs)
        arrays = [np.asarray(leaf) for leaf in leaves]
        digest = hashlib.blake2b(b"".join(x.tobytes() for x in arrays)).digest()
        return cls(envs, (structure, tuple((x.shape, x.dtype) for x in arrays), digest))


Fitter = Callable[[tuple[Environment, ...], FitDemand], JobFit | None]
"""`fit_in_frequency` or `fit_in_time`. It gives None if its way does not suit the environments."""


def kept_fit(fitter: Fitter, baths: JointBaths, demand: FitDemand) -> JobFit | None:
    """`fitter`'s result, which is computed once for equal arguments."""
    return _kept_fit(fitter, baths, demand, jax.dtypes.canonicalize_dtype(float))


@lru_cache(KEPT_FITS)
def _kept_fit(
    fitter: Fitter, baths: JointBaths, demand: FitDemand, precision: np.dtype
) -> JobFit | None:
    return fitter(baths.envs, demand)


@one_thread()
def fit_in_frequency(envs: tuple[Environment, ...], demand: FitDemand) -> JobFit | None:
    """A fit of G at the job's lines, or else on its band. It is None if G is too rough."""
    try:
        problem = rational_problem(envs, demand, STATE_TOLERANCE)
    except UnresolvedError:
        return None
    best = None
    for best in ever_better_fits(problem, _MOST_TERMS):
        if best.error <= STATE_TOLERANCE:
            break
    assert best is not None
    # Where rounding set the tolerance, the error that was measured understates the bound.
    demanded = BOUND_FACTOR * demand.strength / problem.s[0].real / problem.weights.max()
    bound = best.error * max(demanded, 1) if demand.duration < np.inf else np.inf
    return JobFit(_as_sums(envs, problem, best.c, best.nu, [1] * len(best.nu)), bound)


def fit_in_time(envs: tuple[Environment, ...], demand: FitDemand) -> JobFit | None:
    """The default fit, with |ΔC| small enough to be integrated twice over the run."""
    env = envs[0]
    t_max = min(demand.duration, float(horizon(env)))
    if t_max == np.inf or len(envs) > 1:
        return None
    size = abs(correlator(np, on_host(env))(np.array([1e-9 * t_max]))[0])
    effect = demand.strength * size * t_max**2 + 1e-300
    try:
        bath = fit(env, t_max=t_max, tol=float(np.clip(STATE_TOLERANCE / effect, 1e-11, 1e-6)))
    except OscillationError:
        return None
    except FitError as error:
        assert error.bath is not None
        bath = error.bath
    bound = 2 * demand.strength * t_max * bath.origins[0].area
    return JobFit((bath,), bound if t_max == demand.duration else np.inf)


def fits_for_search(
    envs: tuple[Environment, ...], demand: FitDemand, tol: float, *, has_terminator: bool
) -> Iterator[JobFit]:
    """Fits with the fewest exponents, each clearly better than the last.

    With `has_terminator`, a constant in G(z) stands for all that is fast.
    """
    with one_thread():
        problem = rational_problem(envs, demand, tol / 100)._replace(has_constant=has_terminator)
    fits = ever_better_fits(problem, _MOST_TERMS_OF_SEARCH, _PROGRESS)
    while True:
        # The limit on threads must not stay in force while the caller solves.
        with one_thread():
            found = next(fits, None)
        if found is None:
            return
        c = found.c
        nu = found.nu
        costs = [1] * len(nu)
        if demand.is_closed:
            costs = _depth_costs(c[: len(nu)], nu, demand, eta=problem.s[0].real)
        if has_terminator:
            # The constant, which is the last row, becomes a very fast term of the same c/ν.
            nu = np.append(nu, WHITE * abs(nu).max())
            c = np.vstack([c[:-1], c[-1] * nu[-1]])
            costs.append(0)
        yield JobFit(_as_sums(envs, problem, c, nu, costs), found.error)


def _as_sums(
    envs: tuple[Environment, ...],
    problem: RationalProblem,
    c: np.ndarray,
    nu: np.ndarray,
    costs: Sequence[int],
) -> tuple[ExponentSum, ...]:
    """The columns of `c` as fits of `envs`, with the slowest term first."""
    order = np.argsort(np.real(nu), kind="stable")
    sums = []
    for column, env in enumerate(envs):
        amplitudes = unmirrored(c[order, column], column)
        exponents = unmirrored(nu[order], column)
        samples = unmirrored(problem.s, column), problem.weights
        bath = ExponentSum(amplitudes, exponents, depth_costs=[costs[k] for k in order])
        sums.append(bath.with_origins(FitOrigin((env,), amplitudes, exponents, samples=samples)))
    return tuple(sums)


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
