"""Replaces the environments of a problem by sums of exponentials that are good for its job.

The job is rounded up to powers of two. So similar calls share one fit and one compiled program, and
the fit does not depend on what was solved before.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import numpy as np

from nmjax._util.tracing import is_traced
from nmjax.baths.backend import require_unbatched
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum, FitOrigin
from nmjax.baths.sources import horizon
from nmjax.fitting.driver import FitError
from nmjax.fitting.for_job import STATE_TOLERANCE, Job, JobFit, fit_in_frequency, fit_in_time
from nmjax.model.problem import Problem
from nmjax.solvers.exposure import Exposure
from nmjax.solvers.fit_error import fit_error

# A run that keeps its final state is fitted for this many times its length, to go on with.
_LATER_RUNS = 64
# Beyond this many Bohr frequencies, a fit to each is no easier than one to their band.
_MOST_LINES = 64
_KEPT_FITS = 128

_RECIPE = """\
{method} needs a fit of the environment in `couplings[{index}]`, and a fit is chosen on the host. \
But `jit`, `grad`, `vmap` or `sweep` is tracing {what}. Solve once outside, and reuse its fit:
    bath = nm.solve(H, [nm.Coupling(Q, env)], rho0, ts).baths[0]  # outside
    nm.solve(H, [nm.Coupling(Q, bath)], rho0, ts)  # inside
To vary the environment itself, use `nm.project(traced_env, bath, t_max=ts[-1])` for `bath`."""


@dataclass(frozen=True)
class _ByValue:
    """An environment that compares and hashes by its numbers."""

    env: Environment = field(compare=False)
    key: tuple

    @classmethod
    def of(cls, env: Environment) -> "_ByValue":
        require_unbatched(env)
        leaves, structure = jax.tree.flatten(env)
        arrays = [np.asarray(leaf) for leaf in leaves]
        digest = hashlib.blake2b(b"".join(x.tobytes() for x in arrays)).digest()
        return cls(env, (structure, tuple((x.shape, x.dtype) for x in arrays), digest))


@lru_cache(_KEPT_FITS)
def _fit(way: Callable, env: _ByValue, job: Job, precision: np.dtype) -> JobFit | None:
    return way(env.env, job)


@lru_cache(_KEPT_FITS)
def _origin(env: _ByValue, c: tuple[complex, ...], nu: tuple[complex, ...]) -> FitOrigin:
    return FitOrigin((env.env,), np.array(c), np.array(nu))


def needs_fitting(exposure: Exposure) -> bool:
    """Whether the problem has environments that its method cannot take as they are."""
    has_environments = any(isinstance(bath, Environment) for bath in exposure.problem.baths)
    return has_environments and exposure.method.needs_exponents(is_steady=exposure.ts is None)


def with_fitted_baths(exposure: Exposure) -> tuple[Problem, bool]:
    """The problem with fits for its environments, and whether each is known to be good enough."""
    problem, start = exposure.problem, exposure.problem.start
    if start is not None and start.c.size:
        return _with_remembered_baths(problem), False
    _require_concrete(exposure)
    groups: dict[_ByValue, list[int]] = {}
    for term, bath in enumerate(problem.baths):
        if isinstance(bath, Environment):
            groups.setdefault(_ByValue.of(bath), []).append(term)
    is_certain = True
    for env, terms in groups.items():
        problem, is_bounded = _with_one_fit(exposure, problem, env, terms, len(groups))
        is_certain &= is_bounded
    return problem, is_certain


def _with_one_fit(
    exposure: Exposure, problem: Problem, env: _ByValue, terms: list[int], shares: int
) -> tuple[Problem, bool]:
    """`problem` with the first fit of `env` that serves, or else with the best."""

    def placed(problem: Problem, bath: ExponentSum) -> Problem:
        return problem.with_baths([bath if k in terms else x for k, x in enumerate(problem.baths)])

    tried = []
    for bath, bound in _candidates(exposure, env, terms, shares):
        if bound <= STATE_TOLERANCE:
            return placed(problem, bath), True
        alone = Exposure(exposure.method, placed(exposure.problem, bath), exposure.ts)
        estimate = fit_error(alone)
        tried.append((bound if is_traced(estimate) else np.max(estimate), len(tried), bath))
        # An estimate is no bound, so it must pass with room to spare.
        if tried[-1][0] <= STATE_TOLERANCE / (3 * shares):
            break
    if not tried:
        raise FitError(
            f"The environment {env.env!r} is too rough to be fitted over a run this long. Shorten "
            "the run, smooth its table, use a Markov method, or pass a looser `nm.fit` of it."
        )
    return placed(problem, min(tried)[2]), False


def _candidates(
    exposure: Exposure, env: _ByValue, terms: list[int], shares: int
) -> Iterator[JobFit]:
    """Fits, in the order in which they are worth trying."""
    job, precision = _job(exposure, terms, shares), jax.dtypes.canonicalize_dtype(float)
    ways = [fit_in_frequency, None, fit_in_time]
    # G also holds the end of a table of C(t), which a shorter run never sees.
    if exposure.age + exposure.elapsed[-1] <= horizon(env.env) < np.inf:
        ways = [fit_in_time, *ways[:2]]
    for way in ways:
        lines = () if way else _lines(exposure, terms)
        if way or lines:
            found = _fit(way or fit_in_frequency, env, job._replace(lines=lines), precision)
            yield from [] if found is None else [found]


def _require_concrete(exposure: Exposure) -> None:
    problem = exposure.problem
    for index, coupling in enumerate(problem.couplings):
        if not any(isinstance(bath, Environment) for bath in coupling.baths):
            continue
        traced = {
            "that environment": coupling.baths,
            "its operator": coupling,
            "the times": (exposure.ts, problem.t0, exposure.age),
        }
        for what, value in traced.items():
            if is_traced(value):
                raise TypeError(_RECIPE.format(method=exposure.method.name, index=index, what=what))


def _rounded_up(value: float) -> float:
    """The next power of two. Bad input, which is reported later, counts as zero."""
    return 2.0 ** math.ceil(math.log2(value)) if 0 < value < np.inf else 0.0


def _job(exposure: Exposure, terms: list[int], shares: int) -> Job:
    problem, duration = exposure.problem, float(exposure.age + exposure.elapsed[-1])
    strength = shares * sum(exposure.strengths[k].max() for k in terms)
    # A traced H could have any frequency.
    is_known = not is_traced(exposure.levels, [c.operators for c in problem.couplings])
    # The margin leaves room for a study around this model, and for the harmonics of a drive.
    band = _rounded_up((3 if exposure.is_driven else 1.25) * exposure.band) if is_known else np.inf
    if exposure.ts is not None and exposure.age < np.inf:
        later = _LATER_RUNS if problem.store_final else 1
        duration = later * (_rounded_up(duration) or (1 / band if 0 < band < np.inf else 1.0))
    is_hermitian = [c.is_hermitian for c in problem.couplings for _ in c.baths]
    is_closed = exposure.method.has_hierarchy and all(is_hermitian[k] for k in terms)
    return Job(duration, _rounded_up(strength), band, is_closed)


def _lines(exposure: Exposure, terms: list[int]) -> tuple[float, ...]:
    """The Bohr frequencies at which these terms act, if nothing else matters and they are few."""
    is_sharp = not (exposure.is_driven or exposure.method.is_beyond_second_order)
    if not is_sharp or is_traced(exposure.levels):
        return ()
    energies, V = np.linalg.eigh(np.nan_to_num(exposure.H.mean))
    sizes = sum(abs(V.conj().mT @ exposure.terms[k].B @ V) for k in terms)
    w, sizes = np.broadcast_arrays(energies[..., None, :] - energies[..., None], sizes)
    lines = np.unique(w[sizes > 1e-12 * np.max(sizes)])
    lines = lines[np.diff(lines, prepend=-np.inf) > 0.5 / exposure.elapsed[-1]]
    return tuple(lines.tolist()) if len(lines) <= _MOST_LINES else ()


def _with_remembered_baths(problem: Problem) -> Problem:
    """A continued run takes up the exponents of its memory, and is then judged like any fit."""
    start = problem.start
    assert start is not None
    sizes = [size for _, own in start.baths for size in own]
    places = [k for k, bath in enumerate(problem.baths) if bath is not None]
    baths, ends = problem.baths, np.cumsum(sizes)
    for place, size, end in zip(places, sizes, ends, strict=False):
        if isinstance(env := baths[place], Environment):
            c, nu = (x if is_traced(x) else np.asarray(x) for x in (start.c, start.nu))
            c, nu = (x.reshape(-1, x.shape[-1])[0, end - size : end] for x in (c, nu))
            baths[place] = bath = ExponentSum(c, nu)
            if not is_traced(env, c, nu):
                baths[place] = bath.with_origins(_origin(_ByValue.of(env), tuple(c), tuple(nu)))
    return problem.with_baths(baths)
