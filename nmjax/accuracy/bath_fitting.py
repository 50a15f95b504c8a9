"""Replaces the environments of a problem by sums of exponentials that are good for its job.

The fits are chosen in one of four ways: by a bound or an estimate of their effect, by a search
that solves with one after another, by an earlier run, or in the program itself if they are traced.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from nmjax._util.tracing import is_traced
from nmjax.accuracy.fit_demands import (
    bohr_lines,
    demand_of,
    is_demand_traced,
    settling_time,
    traced_demand_of,
)
from nmjax.accuracy.fit_error import fit_error
from nmjax.accuracy.joint_strength import joint_demand
from nmjax.baths.adaptive import UnresolvedError
from nmjax.baths.backend import Values
from nmjax.baths.environment import Environment, EnvironmentSum
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.origin import FitOrigin
from nmjax.baths.sources import horizon
from nmjax.fitting.driver import FitError
from nmjax.fitting.following import follow, is_for_a_job, share_exponents
from nmjax.fitting.for_job.demand import STATE_TOLERANCE, JobFit
from nmjax.fitting.for_job.sequence import (
    KEPT_FITS,
    JointBaths,
    fit_in_frequency,
    fit_in_time,
    fits_for_search,
    kept_fit,
)
from nmjax.fitting.projection import project
from nmjax.fitting.traced.fit import TracedBath, fits_in_program
from nmjax.fitting.traced.peaks import cold_densities, peaks_of
from nmjax.problem.couplings import AbstractCoupling, BosonicBath
from nmjax.problem.drives import Driven
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem, without_fit_records

# The long run that stands in for all times, in units of the time in which the system settles,
# and those that are tried if it falls short.
_SETTLING_TIMES = 4
_LONGER_RUNS = (32, 256)
# A term counts as having died away after this many of its lifetimes.
_LIFETIMES = 12
# Each set of fits that a search tries is at least this many times better than the one before.
_BETTER = 3

Fits = tuple[ExponentSum, ...]
"""A fit for each environment of some `JointBaths`."""

Places = list[tuple[int, ...]]
"""For each use of some `JointBaths`, the number of the coupling term of each environment."""

_TOO_MANY_TERMS = """\
{method} needs a short fit of the environment in `couplings[{index}]`, which the host must choose. \
But `jit`, `grad`, `vmap` or `sweep` is tracing {what}. Solve once outside, and reuse its choices:
    found = nm.solve(H, couplings, rho0, ts, method)  # outside
    nm.solve(H, couplings, rho0, ts, found.chosen)  # inside, where any parameter may differ"""


class _Tried(NamedTuple):
    fits: Fits
    error: float


def needs_fitting(job: Job) -> bool:
    """Whether the problem has environments that its method cannot take as they are."""
    has_environments = any(isinstance(bath, Environment) for bath in job.problem.baths)
    return has_environments and job.method.needs_exponents(is_steady=job.ts is None)


def with_fitted_baths(job: Job) -> tuple[Problem, bool]:
    """The problem with fits for its environments, and whether each is known to be good enough."""
    problem = job.problem
    if _remembers_exponents(problem):
        return _with_remembered_baths(problem), False
    traced = _traced_groups(job)
    groups = _groups(job)
    is_certain = not traced
    for baths, places in groups.items():
        fits, is_bounded = _first_that_serves(job, baths, places, len(groups) + len(traced))
        problem = _placed(problem, places, fits)
        is_certain = is_certain and is_bounded
    if traced:
        asked = [TracedBath(env, _peaks(job, env, places)) for env, places in traced]
        found = fits_in_program(asked, *traced_demand_of(job))
        for (_, places), fit in zip(traced, found, strict=True):
            problem = _placed(problem, places, (fit,))
    return problem, is_certain


def has_traced_fits(job: Job) -> bool:
    """Whether `with_fitted_baths` fits any environment of this job in the program."""
    envs = [bath for bath in job.problem.baths if isinstance(bath, Environment)]
    return not _remembers_exponents(job.problem) and any(_is_unknown(job, env) for env in envs)


def ever_better_baths(job: Job, tol: float) -> Iterator[tuple[list[BosonicBath | None], float]]:
    """The baths of a hierarchy with more and more exponents, and a bound on their error."""
    problem = job.problem
    if _remembers_exponents(problem):
        yield without_fit_records(_with_remembered_baths(problem)).baths, 0.0
        return
    groups = _groups(job)
    sequences = [_fits_to_search(job, baths, places, tol) for baths, places in groups.items()]
    try:
        fits = [next(sequence) for sequence in sequences]
        while True:
            for places, fit in zip(groups.values(), fits, strict=True):
                problem = _placed(problem, places, fit.baths)
            bound = sum(fit.bound for fit in fits)
            yield problem.baths, bound
            # The worst fit is improved first, until all together are clearly better.
            while sum(fit.bound for fit in fits) >= bound / _BETTER:
                if not fits:
                    return
                worst = int(np.argmax([fit.bound for fit in fits]))
                better = next(sequences[worst], None)
                if better is None:
                    return
                fits[worst] = better
    except UnresolvedError:
        raise FitError("An environment is too rough for a hierarchy. Smooth it.") from None


def with_given_fits(problem: Problem, fits: Sequence[ExponentSum | None]) -> Problem:
    """The problem with the fits of an earlier run in place of its environments, with no search.

    An environment that differs from that of its fit, or is traced, is projected on that fit.

    Args:
        problem: The problem, any part of which may be traced.
        fits: What the earlier run used for each of `problem.baths`, or None where it needed no fit.
    """
    if all(fit is None for fit in fits):
        return problem
    _require_matching(problem, fits)
    # Terms that share an environment and a fit, such as the sites of a chain, share a projection.
    adapted: dict[tuple[int, ...], Fits] = {}
    for coupling, envs in _environments(problem):
        given = {term: fit for term in envs if (fit := fits[term]) is not None}
        is_joint = _is_exchange(coupling, envs) and share_exponents(*given.values())
        for terms in _grouped(envs, is_joint):
            own_envs = tuple(envs[term] for term in terms)
            own_fits = tuple(given[term] for term in terms)
            key = tuple(map(id, own_envs + own_fits))
            if key not in adapted:
                adapted[key] = _adapted(own_envs, own_fits)
            problem = _placed(problem, [terms], adapted[key])
    return problem


def _environments(problem: Problem) -> Iterator[tuple[AbstractCoupling, dict[int, Environment]]]:
    """Each coupling, with its environments by the numbers of their terms."""
    first = 0
    for coupling in problem.couplings:
        baths = coupling.baths
        numbered = enumerate(baths, first)
        yield coupling, {term: x for term, x in numbered if isinstance(x, Environment)}
        first += len(baths)


def _is_exchange(coupling: AbstractCoupling, envs: dict[int, Environment]) -> bool:
    """Whether these are an emission and its absorption."""
    return not coupling.is_hermitian and len(envs) == 2


def _grouped(envs: dict[int, Environment], is_joint: bool) -> Places:
    return [tuple(envs)] if is_joint else [(term,) for term in envs]


def _groups(job: Job) -> dict[JointBaths, Places]:
    """Each environment that can be fitted on the host, with the coupling terms that it serves.

    In a hierarchy an emission and its absorption go together, since they can share their indices.
    """
    groups: dict[JointBaths, Places] = {}
    for coupling, envs in _environments(job.problem):
        is_joint = job.method.has_hierarchy and _is_exchange(coupling, envs)
        for terms in _grouped(envs, is_joint):
            own = [envs[term] for term in terms]
            if not any(_is_unknown(job, env) for env in own):
                groups.setdefault(JointBaths.of(*own), []).append(terms)
    return groups


def _is_unknown(job: Job, env: Environment) -> bool:
    """Whether the host cannot fit it, because it or what is asked of it is traced."""
    return is_traced(env) or is_demand_traced(job)


def _traced_groups(job: Job) -> list[tuple[Environment, Places]]:
    """Each environment that must be fitted in the program, with the terms that it serves."""
    groups: dict[Hashable, tuple[Environment, Places]] = {}
    for index, (_, envs) in enumerate(_environments(job.problem)):
        for term, env in envs.items():
            if not _is_unknown(job, env):
                continue
            if job.method.has_hierarchy:
                what = "that environment" if is_traced(env) else "a coupling operator or the times"
                name = job.method.name
                raise TypeError(_TOO_MANY_TERMS.format(method=name, index=index, what=what))
            leaves, structure = jax.tree.flatten(env)
            numbers = (id(x) if is_traced(x) else np.asarray(x).tobytes() for x in leaves)
            groups.setdefault((structure, *numbers), (env, []))[1].append((term,))
    return list(groups.values())


def _peaks(job: Job, env: Environment, places: Places) -> np.ndarray | None:
    """The sharp poles of the functions and tables in a traced environment, if the host can tell."""
    densities = cold_densities(env)
    if not densities or is_demand_traced(job):
        return None
    cold = EnvironmentSum(*densities)
    demand = demand_of(job, _terms_of(places), shares=1)
    if demand.duration == np.inf:
        demand = demand._replace(duration=_SETTLING_TIMES * settling_time([cold], demand))
    return peaks_of(cold, demand)


def _placed(problem: Problem, places: Places, fits: Fits) -> Problem:
    new = {term: fit for terms in places for term, fit in zip(terms, fits, strict=True)}
    return problem.with_baths([new.get(k, bath) for k, bath in enumerate(problem.baths)])


def _terms_of(places: Places) -> list[int]:
    return [term for terms in places for term in terms]


def _first_that_serves(
    job: Job, baths: JointBaths, places: Places, shares: int
) -> tuple[Fits, bool]:
    """The first fit that is good enough or else the best, and whether a bound vouches for it."""
    tried = []
    for fits, bound in _candidates(job, baths, places, shares):
        if bound <= STATE_TOLERANCE:
            return fits, True
        estimate = fit_error(Job(job.method, _placed(job.problem, places, fits), job.ts))
        error = bound if is_traced(estimate) else np.max(estimate)
        tried.append(_Tried(fits, error))
        # An estimate is no bound, so it must pass with room to spare.
        if error <= STATE_TOLERANCE / (3 * shares):
            break
    if not tried:
        raise FitError(
            f"{baths.envs[0]!r} is too rough to be fitted over a run this long. Shorten "
            "the run, smooth its table, use a Markov method, or pass a looser `nm.fit` of it."
        )
    return min(tried, key=lambda each: each.error).fits, False


def _candidates(job: Job, baths: JointBaths, places: Places, shares: int) -> Iterator[JobFit]:
    """Fits that aim at `STATE_TOLERANCE`, in the order in which they are worth trying."""
    demand = demand_of(job, _terms_of(places), shares)

    def for_long_run(settling_times: int) -> JobFit | None:
        duration = settling_times * settling_time(baths.envs, demand)
        found = kept_fit(fit_in_frequency, baths, demand._replace(duration=duration))
        return None if found is None else found._replace(bound=np.inf)

    def attempts() -> Iterator[JobFit | None]:
        if job.is_stationary:
            # A fit for all times has many more terms, so one for a long run is tried first.
            yield for_long_run(_SETTLING_TIMES)
        # G also holds the end of a table of C(t), which a shorter run never sees.
        is_within_table = job.age + job.elapsed[-1] <= horizon(baths.envs[0]) < np.inf
        if is_within_table:
            yield kept_fit(fit_in_time, baths, demand)
        on_band = kept_fit(fit_in_frequency, baths, demand)
        yield on_band
        if lines := bohr_lines(job, [terms[0] for terms in places]):
            yield kept_fit(fit_in_frequency, baths, demand._replace(lines=lines))
        if not is_within_table:
            yield kept_fit(fit_in_time, baths, demand)
        if job.is_stationary and on_band is None:
            # A bath with many sharp peaks may be too rough for all times, and not for these.
            yield from map(for_long_run, _LONGER_RUNS)

    return (found for found in attempts() if found is not None)


def _fits_to_search(job: Job, baths: JointBaths, places: Places, tol: float) -> Iterator[JobFit]:
    demand = joint_demand(job, _terms_of(places))
    if job.ts is None or job.is_stationary:
        demand = demand._replace(duration=settling_time(baths.envs, demand))
    operators = [x for coupling in job.problem.couplings for x in coupling.operators.values()]
    # The heat of a switched coupling would need the derivative of its terminator.
    is_switched = any(isinstance(operator, Driven) for operator in operators)
    has_terminator = demand.is_closed and not is_switched
    return fits_for_search(baths.envs, demand, tol, has_terminator=has_terminator)


def _require_matching(problem: Problem, fits: Sequence[ExponentSum | None]) -> None:
    remedy = "Pass couplings of the same kinds in the same order, or solve afresh to choose anew."
    if len(fits) != len(problem.baths):
        raise ValueError(
            f"`method` was chosen for couplings with {len(fits)} terms in all, but `couplings` has "
            f"{len(problem.baths)}. {remedy}"
        )
    if is_traced(fits):
        raise TypeError(
            "The fits in `method` are traced. Close over it, and do not pass it as an argument."
        )
    owners = [index for index, c in enumerate(problem.couplings) for _ in c.baths]
    for index, bath, fit in zip(owners, problem.baths, fits, strict=True):
        if bath is None and fit is not None:
            raise ValueError(
                f"`method` holds a fit for `couplings[{index}]`, which has no bath. {remedy}"
            )
        if not isinstance(bath, Environment):
            continue
        if fit is None or not (len(fit.origins) == 1 or _remembers_exponents(problem)):
            raise ValueError(
                f"`method` holds no fit of the environment in `couplings[{index}]`. {remedy}"
            )


def _adapted(envs: tuple[Environment, ...], fits: Fits) -> Fits:
    """Fits of one environment, or of an emission and its absorption, from those of nearby ones."""
    if not fits[0].origins:
        return fits  # The exponents of a continued run's memory.
    sources = [source for fit in fits for source in fit.origins[0].sources]
    if not is_traced(envs) and JointBaths.of(*envs) == JointBaths.of(*sources):
        return fits
    origin = fits[0].origins[0]
    if is_for_a_job(fits[0]) and origin.sources:
        return follow(envs, fits)
    # A fit that had no window stands for C(t) until its slowest term has died away.
    t_max = origin.t_max or _LIFETIMES / origin.nu.real.min()
    return tuple(
        project(env, fit.without_record(), t_max=t_max) for env, fit in zip(envs, fits, strict=True)
    )


def _remembers_exponents(problem: Problem) -> bool:
    return problem.start is not None and problem.start.c.size > 0


def _with_remembered_baths(problem: Problem) -> Problem:
    """A continued run takes up the exponents of its memory, and is then judged like any fit."""
    start = problem.start
    assert start is not None
    baths = problem.baths
    sizes = [size for _, own in start.baths for size in own]
    terms = [term for term, bath in enumerate(baths) if bath is not None]
    first = 0
    # Couplings that do not match the memory are refused later, with their own message.
    for term, size in zip(terms, sizes, strict=False):
        env = baths[term]
        if isinstance(env, Environment):
            c = _of_first_member(start.c)[first : first + size]
            nu = _of_first_member(start.nu)[first : first + size]
            if is_traced(env, c, nu):
                baths[term] = ExponentSum(c, nu).with_origins(FitOrigin((env,), c, nu))
            else:
                baths[term] = _remembered_fit(JointBaths.of(env), tuple(c), tuple(nu), c.dtype)
        first += size
    return problem.with_baths(baths)


def _of_first_member(values: Values) -> Values:
    values = values if is_traced(values) else np.asarray(values)
    return values.reshape(-1, values.shape[-1])[0]


@lru_cache(KEPT_FITS)
def _remembered_fit(
    baths: JointBaths, c: tuple[complex, ...], nu: tuple[complex, ...], precision: np.dtype
) -> ExponentSum:
    """Kept, so that the parts of a long run share the table of its errors."""
    origin = FitOrigin(baths.envs, np.array(c), np.array(nu))
    return ExponentSum(origin.c, origin.nu).with_origins(origin)
