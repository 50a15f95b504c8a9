"""Replaces the environments of a problem by sums of exponentials that are good for its job.

The job is rounded up to powers of two. So similar calls share one fit and one compiled program, and
the fit does not depend on what was solved before.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import numpy as np

from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.accuracy.fit_error import fit_error
from nmjax.baths.adaptive import UnresolvedError
from nmjax.baths.backend import require_unbatched
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.laplace import laplace_transform
from nmjax.baths.origin import FitOrigin
from nmjax.baths.sources import horizon
from nmjax.fitting.driver import FitError
from nmjax.fitting.following import follow, is_for_a_job, share_exponents
from nmjax.fitting.for_job.accurate import (
    STATE_TOLERANCE,
    FitDemand,
    JobFit,
    fit_in_frequency,
    fit_in_time,
)
from nmjax.fitting.for_job.short import fit_ladder
from nmjax.fitting.projection import project
from nmjax.problem.drives import Driven
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem

# A run that keeps its final state is fitted for this many times its length, to go on with.
_LATER_RUNS = 64
_SETTLING_TIMES = 4
# Beyond this many Bohr frequencies, a fit to each is no easier than one to their band.
_MOST_LINES = 64
_KEPT_FITS = 128
_LIFETIMES = 12
# Each fit that a hierarchy tries is at least this many times better than the one before.
_BETTER = 3

Places = list[tuple[int, ...]]
"""For each use of some environments, the number of the coupling term of each."""

_RECIPE = """\
{method} needs a fit of the environment in `couplings[{index}]`, and a fit is chosen on the host. \
But `jit`, `grad`, `vmap` or `sweep` is tracing {what}. Solve once outside, and reuse its fit:
    bath = nm.solve(H, [nm.Coupling(Q, env)], rho0, ts).baths[0]  # outside
    nm.solve(H, [nm.Coupling(Q, bath)], rho0, ts)  # inside
To vary the environment itself, use `nm.project(traced_env, bath)` for `bath`."""


@dataclass(frozen=True)
class _ByValue:
    """Environments that are fitted together, and compare and hash by their numbers."""

    envs: tuple[Environment, ...] = field(compare=False)
    key: tuple

    @classmethod
    def of(cls, *envs: Environment) -> "_ByValue":
        require_unbatched(envs)
        leaves, structure = jax.tree.flatten(envs)
        arrays = [np.asarray(leaf) for leaf in leaves]
        digest = hashlib.blake2b(b"".join(x.tobytes() for x in arrays)).digest()
        return cls(envs, (structure, tuple((x.shape, x.dtype) for x in arrays), digest))


@lru_cache(_KEPT_FITS)
def _fit(way: Callable, env: _ByValue, demand: FitDemand, precision: np.dtype) -> JobFit | None:
    return way(env.envs, demand)


@lru_cache(_KEPT_FITS)
def _origin(env: _ByValue, c: tuple[complex, ...], nu: tuple[complex, ...]) -> FitOrigin:
    return FitOrigin(env.envs, np.array(c), np.array(nu))


def needs_fitting(job: Job) -> bool:
    """Whether the problem has environments that its method cannot take as they are."""
    has_environments = any(isinstance(bath, Environment) for bath in job.problem.baths)
    return has_environments and job.method.needs_exponents(is_steady=job.ts is None)


def with_fitted_baths(job: Job) -> tuple[Problem, bool]:
    """The problem with fits for its environments, and whether each is known to be good enough."""
    problem = job.problem
    start = job.problem.start
    if start is not None and start.c.size:
        return _with_remembered_baths(problem), False
    _require_concrete(job)
    groups = _groups(job)
    is_certain = True
    for env, places in groups.items():
        fits, is_bounded = _first_that_serves(job, env, places, len(groups))
        problem = _placed(problem, places, fits)
        is_certain = is_certain and is_bounded
    return problem, is_certain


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
    baths = problem.baths
    first = 0
    # Terms that share an environment and a fit, such as the sites of a chain, share a projection.
    adapted: dict[tuple[int, ...], tuple[ExponentSum, ...]] = {}
    given = problem.baths
    for coupling in problem.couplings:
        terms = range(first, first + len(coupling.baths))
        first = terms.stop
        envs = {k: env for k in terms if isinstance(env := given[k], Environment)}
        own = {k: fit for k in envs if (fit := fits[k]) is not None}
        is_joint = not coupling.is_hermitian and len(own) == 2 and share_exponents(*own.values())
        for group in [tuple(own)] if is_joint else [(k,) for k in own]:
            group_envs = tuple(envs[k] for k in group)
            group_fits = tuple(own[k] for k in group)
            key = tuple(map(id, group_envs + group_fits))
            if key not in adapted:
                adapted[key] = _adapted(group_envs, group_fits)
            for k, bath in zip(group, adapted[key], strict=True):
                baths[k] = bath
    return problem.with_baths(baths)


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
    is_continued = problem.start is not None and problem.start.c.size > 0
    for index, bath, fit in zip(owners, problem.baths, fits, strict=True):
        if bath is None and fit is not None:
            raise ValueError(
                f"`method` holds a fit for `couplings[{index}]`, which has no bath. {remedy}"
            )
        if not isinstance(bath, Environment):
            continue
        if fit is None or not (len(fit.origins) == 1 or is_continued):
            raise ValueError(
                f"`method` holds no fit of the environment in `couplings[{index}]`. {remedy}"
            )


def _adapted(
    envs: tuple[Environment, ...], fits: tuple[ExponentSum, ...]
) -> tuple[ExponentSum, ...]:
    """Fits of one environment, or of an emission and its absorption, from those of nearby ones."""
    if not fits[0].origins:
        return fits  # The exponents of a continued run's memory.
    sources = [source for fit in fits for source in fit.origins[0].sources]
    if not is_traced(envs) and _ByValue.of(*envs) == _ByValue.of(*sources):
        return fits
    if is_for_a_job(fits[0]):
        return follow(envs, fits)
    origin = fits[0].origins[0]
    # A fit that had no window stands for C(t) until its slowest term has died away.
    t_max = origin.t_max or _LIFETIMES / origin.nu.real.min()
    return (project(envs[0], fits[0], t_max=t_max),)


def without_fit_records(problem: Problem) -> Problem:
    """The problem with its fits taken as exact, so that all of one shape share a program."""
    couplings = []
    for coupling in problem.couplings:
        baths = coupling.baths
        if any(isinstance(bath, ExponentSum) and bath.record is not None for bath in baths):
            exact = [x.without_record() if isinstance(x, ExponentSum) else x for x in baths]
            coupling = coupling.with_baths(exact)
        couplings.append(coupling)
    return with_fields(problem, couplings=tuple(couplings))


def ever_better_baths(job: Job, tol: float) -> Iterator[tuple[list, float]]:
    """The baths of a hierarchy with more and more exponents, and a bound on their error."""
    problem = job.problem
    if problem.start is not None and problem.start.c.size:
        yield [x and x.with_origins() for x in _with_remembered_baths(problem).baths], 0.0  # pyright: ignore
        return
    groups = _groups(job)
    ladders = []
    is_switched = any(isinstance(x, Driven) for x in list(problem.operators.values())[1:])
    for env, places in groups.items():
        demand = _demand(job, places, shares=1)
        if job.ts is None or job.is_stationary:
            demand = demand._replace(duration=_settling_time(env, demand))
        # The heat of a switched coupling would need the derivative of its terminator.
        options = {
            "has_terminator": demand.is_closed and not is_switched,
            "has_costs": demand.is_closed,
        }
        ladders.append(fit_ladder(env.envs, demand, tol, **options))
    try:
        fits = [next(ladder) for ladder in ladders]
        while True:
            for places, fit in zip(groups.values(), fits, strict=True):
                problem = _placed(problem, places, fit.baths)
            yield problem.baths, (bound := sum(fit.bound for fit in fits))
            while sum(fit.bound for fit in fits) >= bound / _BETTER:
                worst = max(range(len(fits)), key=lambda k: fits[k].bound, default=None)
                if worst is None or (better := next(ladders[worst], None)) is None:
                    return
                fits[worst] = better
    except UnresolvedError:
        raise FitError("An environment is too rough for a hierarchy. Smooth it.") from None


def _settling_time(env: _ByValue, demand: FitDemand) -> float:
    """A few relaxation times: the run that stands in for a steady state, in a fit of few terms."""
    band = demand.band or 1.0
    z = band * (np.linspace(-1, 1, 17) + 0.1j)
    rate = demand.strength * max(abs(laplace_transform(x)(z).real).max() for x in env.envs)
    return _rounded_up(8 / np.clip(rate, 1e-9 * band, band / 4))


def _groups(job: Job) -> dict[_ByValue, Places]:
    """Each environment, with the coupling terms that it serves.

    In a hierarchy an emission and its absorption go together, since they can share their indices.
    """
    groups = {}
    first = 0
    for coupling in job.problem.couplings:
        own = [(first + k,) for k, x in enumerate(coupling.baths) if isinstance(x, Environment)]
        if job.method.has_hierarchy and not coupling.is_hermitian and len(own) == 2:
            own = [own[0] + own[1]]
        for terms in own:
            envs = (job.problem.baths[k] for k in terms)
            groups.setdefault(_ByValue.of(*envs), []).append(terms)  # pyright: ignore
        first += len(coupling.baths)
    return groups


def _placed(problem: Problem, places: Places, fits: tuple[ExponentSum, ...]) -> Problem:
    new = {term: fit for terms in places for term, fit in zip(terms, fits, strict=True)}
    return problem.with_baths([new.get(k, bath) for k, bath in enumerate(problem.baths)])


def _first_that_serves(
    job: Job, env: _ByValue, places: Places, shares: int
) -> tuple[tuple[ExponentSum, ...], bool]:
    """The first fit that is good enough or else the best, and whether a bound vouches for it."""
    tried = []
    for fits, bound in _candidates(job, env, places, shares):
        if bound <= STATE_TOLERANCE:
            return fits, True
        alone = _placed(job.problem, places, fits)
        estimate = fit_error(Job(job.method, alone, job.ts))
        tried.append((bound if is_traced(estimate) else np.max(estimate), len(tried), fits))
        # An estimate is no bound, so it must pass with room to spare.
        if tried[-1][0] <= STATE_TOLERANCE / (3 * shares):
            break
    if not tried:
        raise FitError(
            f"{env.envs[0]!r} is too rough to be fitted over a run this long. Shorten "
            "the run, smooth its table, use a Markov method, or pass a looser `nm.fit` of it."
        )
    return min(tried)[2], False


def _candidates(job: Job, env: _ByValue, places: Places, shares: int) -> Iterator[JobFit]:
    """Fits, in the order in which they are worth trying."""
    demand = _demand(job, places, shares)
    precision = jax.dtypes.canonicalize_dtype(float)
    ways = [fit_in_frequency, None, fit_in_time]
    if job.is_stationary:
        # A fit for all times has many more terms, so one for a long run is tried first.
        long_run = demand._replace(duration=_SETTLING_TIMES * _settling_time(env, demand))
        if (found := _fit(fit_in_frequency, env, long_run, precision)) is not None:
            yield found._replace(bound=np.inf)
    # G also holds the end of a table of C(t), which a shorter run never sees.
    if job.age + job.elapsed[-1] <= horizon(env.envs[0]) < np.inf:
        ways = [fit_in_time, *ways[:2]]
    for way in ways:
        lines = () if way else _lines(job, places)
        if way or lines:
            found = _fit(way or fit_in_frequency, env, demand._replace(lines=lines), precision)
            yield from [] if found is None else [found]


def _require_concrete(job: Job) -> None:
    problem = job.problem
    for index, coupling in enumerate(problem.couplings):
        if not any(isinstance(bath, Environment) for bath in coupling.baths):
            continue
        traced = {
            "that environment": coupling.baths,
            "its operator": coupling,
            "the times": (job.ts, problem.t0, job.age),
        }
        for what, value in traced.items():
            if is_traced(value):
                raise TypeError(_RECIPE.format(method=job.method.name, index=index, what=what))


def _rounded_up(value: float) -> float:
    """The next power of two. Bad input, which is reported later, counts as zero."""
    return 2.0 ** math.ceil(math.log2(value)) if 0 < value < np.inf else 0.0


def _demand(job: Job, places: Places, shares: int) -> FitDemand:
    problem = job.problem
    duration = float(job.age + job.elapsed[-1])
    terms = [term for each in places for term in each]
    strength = shares * sum(job.strengths[k].max() for k in terms)
    # A traced H could have any frequency.
    is_known = not is_traced(job.levels, [c.operators for c in problem.couplings])
    # The margin leaves room for a study around this model, and for the harmonics of a drive.
    probed = 0.0 if problem.request is None else problem.request.frequency
    band = np.inf
    if is_known and not is_traced(probed):
        band = _rounded_up((3 if job.is_driven else 1.25) * job.band + probed)
    if job.ts is not None and job.age < np.inf:
        # Every term costs a hierarchy dear, so it looks less far ahead.
        later = (2 if job.method.has_hierarchy else _LATER_RUNS) if problem.store_final else 1
        duration = later * (_rounded_up(duration) or (1 / band if 0 < band < np.inf else 1.0))
    is_hermitian = [c.is_hermitian for c in problem.couplings for _ in c.baths]
    is_closed = job.method.has_hierarchy and all(is_hermitian[k] for k in terms)
    return FitDemand(duration, _rounded_up(strength), band, is_closed)


def _lines(job: Job, places: Places) -> tuple[float, ...]:
    """The Bohr frequencies at which these terms act, if nothing else matters and they are few."""
    is_sharp = not (job.is_driven or job.method.is_beyond_second_order)
    if not is_sharp or is_traced(job.levels):
        return ()
    energies, V = np.linalg.eigh(np.nan_to_num(job.H.mean))
    sizes = sum(abs(V.conj().mT @ job.terms[k].B @ V) for (k, *_) in places)
    w, sizes = np.broadcast_arrays(energies[..., None, :] - energies[..., None], sizes)
    lines = np.unique(w[sizes > 1e-12 * np.max(sizes)])
    lines = lines[np.diff(lines, prepend=-np.inf) > 0.5 / job.elapsed[-1]]
    return tuple(lines.tolist()) if len(lines) <= _MOST_LINES else ()


def _with_remembered_baths(problem: Problem) -> Problem:
    """A continued run takes up the exponents of its memory, and is then judged like any fit."""
    start = problem.start
    assert start is not None
    sizes = [size for _, own in start.baths for size in own]
    places = [k for k, bath in enumerate(problem.baths) if bath is not None]
    baths = problem.baths
    ends = np.cumsum(sizes)
    for place, size, end in zip(places, sizes, ends, strict=False):
        if isinstance(env := baths[place], Environment):
            c, nu = (x if is_traced(x) else np.asarray(x) for x in (start.c, start.nu))
            c, nu = (x.reshape(-1, x.shape[-1])[0, end - size : end] for x in (c, nu))
            baths[place] = bath = ExponentSum(c, nu)
            if not is_traced(env, c, nu):
                baths[place] = bath.with_origins(_origin(_ByValue.of(env), tuple(c), tuple(nu)))
    return problem.with_baths(baths)
