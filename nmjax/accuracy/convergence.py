"""`HEOM(tol=)`: the fit and the depth are raised until the states stop moving.

The error of the depth is judged from the last three truncations, whose differences fall at least
geometrically. The error of the fit is judged against the fit before, which is several times worse
in a measure that bounds its effect on the states. Both are taken at the final point.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nmjax._jax.compiling import is_nested
from nmjax._util.errors import AccuracyWarning, SolverError
from nmjax._util.fields import with_fields
from nmjax._util.limits import MemoryLimitError
from nmjax._util.progress import progress_bar
from nmjax._util.tracing import failures_as_nan, is_traced, warn_user
from nmjax.accuracy.bath_fitting import ever_better_baths
from nmjax.accuracy.fit_error import fit_error, fits_in
from nmjax.baths.backend import as_jax
from nmjax.baths.exponents import ExponentSum
from nmjax.methods.heom.equation import ADOS
from nmjax.methods.heom.exponents import hierarchy_exponents
from nmjax.methods.heom.method import HEOM
from nmjax.methods.heom.tables import count_ados
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem
from nmjax.runtime.runner import Outcome, check_on_host, run
from nmjax.runtime.status import Status

# Two truncations are compared only if one has this many times the ADOs of the other.
_GROWTH = 1.5
# Differences at fewer times than this could vanish by chance.
_LEAST_TIMES = 16
_MOST_TIMES = 256
# A hierarchy that has not converged by this depth never will.
_MOST_DEPTH = 2000
# From this many numbers on, the next depth takes longer to run than a program to compile.
_COSTLY = 20_000
# A fit that has passed is judged again once the hierarchy is this many times larger.
_REJUDGED = 8
_SMALL_SIGNAL = 30
# A search that is over sooner shows no progress.
_QUIET_SECONDS = 2.0

_RECIPE = """\
HEOM(tol=...) chooses its hierarchy on the host, but `jit`, `grad`, `vmap` or `sweep` is tracing \
this call. Solve once outside, and reuse what it chose:
    found = nm.solve(H, [nm.Coupling(Q, env)], rho0, ts, nm.HEOM(tol=1e-3))  # outside
    nm.solve(H, [nm.Coupling(Q, found.baths[0])], rho0, ts, nm.HEOM(found.depth))  # inside
To vary the environment itself, use `nm.project(traced_env, found.baths[0])` for the bath."""


def run_to_tolerance(
    compute: Callable, method: Any, problem: Problem, ts: Any, **sizes: Any
) -> Outcome:
    """`run`, with the search for a hierarchy if the method asks for one."""
    if not (isinstance(method, HEOM) and method.tol):
        return run(compute, method, problem, ts, **sizes)
    if is_traced(method, problem, ts) or is_nested():
        raise TypeError(_RECIPE)
    check_on_host(method, with_fields(problem, start=None, rho0=None), ts, members=1)
    search = _Search(
        lambda *given: run(compute, *given, is_probe=True, **sizes), method, problem, ts
    )
    with progress_bar(None, method.name, show=method.progress, delay=_QUIET_SECONDS) as bar:
        found = search.converged(bar)
    chosen = _as_verified(search.problem_at(found.level, found.depth, problem), ts, method)
    # A trial run raises no doubts, which a fit of the user's own still needs.
    outcome = search.outcomes.get(found[:2]) if search.is_whole and not fits_in(problem) else None
    if outcome is None or not found.error <= method.tol:
        outcome = run(compute, search.method_at(found.depth), chosen, ts, **sizes)
    status = outcome.status
    if not found.error <= method.tol:
        warn_user(
            f"{method.name} reached an error of about {found.error:.1e}, at depth {found.depth}, "
            f"and could go no further. {search.obstacle}",
            AccuracyWarning,
        )
        status = as_jax(np.where(status, status, Status.NOT_CONVERGED).astype(status.dtype))
    baths = tuple(c.given_bath for c in chosen.couplings)
    return Outcome(
        outcome.output,
        status,
        {"baths": baths, "depth": found.depth, "error_estimate": found.error},
    )


def _as_verified(problem: Problem, ts: Any, method: HEOM) -> Problem:
    """The problem with fits that warn only of a job on which they would do worse than on this."""
    if not fits_in(problem):
        return problem
    tolerated = 3 * float(np.max(fit_error(Job(method, problem, ts))))

    def verified(bath: Any) -> Any:
        if not isinstance(bath, ExponentSum):
            return bath
        return bath.with_origins(
            *(x if x.samples is None else replace(x, tolerated=tolerated) for x in bath.origins)
        )

    return problem.with_baths(list(map(verified, problem.baths)))


class _Point(NamedTuple):
    """A fit by its number, a depth, and the error there."""

    level: int
    depth: int
    error: float


class _Search:
    """The runs so far, and what they say of the error."""

    def __init__(
        self, run: Callable[..., Outcome], method: HEOM, problem: Problem, ts: Any
    ) -> None:
        assert method.tol is not None
        self.run = run
        self.method = method
        self.tol = method.tol
        self.obstacle = ""
        self.outcomes: dict[tuple[int, int], Outcome] = {}
        self.is_relative = problem.request is not None and problem.request.is_relative
        self.is_whole = problem.request is not None or (
            ts is not None
            and len(ts) >= _LEAST_TIMES
            and problem.store_states
            and not problem.store_final
        )
        self.probe = problem
        self.ts = ts
        if ts is not None and not self.is_whole:
            self.probe = with_fields(
                problem, store_states=True, store_final=False, currents=False, e_ops=None
            )
            given = np.asarray(ts)[:: -1 - len(ts) // _MOST_TIMES]
            self.ts = np.sort(np.append(given, np.linspace(problem.t0, given[0], _LEAST_TIMES)))
        self._fits = ever_better_baths(Job(method, problem, ts), self.tol)
        self.fits = []
        # A run that continues must leave room for the error that it brings.
        self.inherited = 0.0
        self.aim = self.tol * (0.6 if problem.store_final else 1)
        if (start := problem.start) is not None and start.has_memory:
            age = np.max(start.age)
            duration = float(np.asarray(ts)[-1] - problem.t0)
            self.inherited = float(np.max(start.error)) * (1 + min(duration / max(age, 1e-300), 10))
            self.aim = max(self.tol - self.inherited, 0.3 * self.tol)

    def has_level(self, level: int) -> bool:
        while len(self.fits) <= level and (more := next(self._fits, None)) is not None:
            self.fits.append(more)
        return level < len(self.fits)

    def method_at(self, depth: int) -> HEOM:
        step = float(np.clip(self.tol / 5e3, 1e-11, 2e-6))
        rtol, atol = (step if x is None else x for x in (self.method.rtol, self.method.atol))
        return with_fields(self.method, depth=depth, tol=None, rtol=rtol, atol=atol)

    def problem_at(self, level: int, depth: int, problem: Problem) -> Problem:
        problem, start = problem.with_baths(self.fits[level][0]), problem.start
        if start is None or ADOS not in start.memory:
            return problem
        # The ADOs of a lower depth come first, and those that are new start from zero.
        count = self._count(level, depth) - 1
        ados = np.asarray(start.memory[ADOS])
        ados = np.pad(ados, [(0, 0)] * (ados.ndim - 3) + [(0, count), (0, 0), (0, 0)])
        memory = start.memory | {ADOS: ados[..., :count, :, :]}
        return with_fields(
            problem, start=with_fields(start, memory=memory, method=f"HEOM({depth})")
        )

    def _exponents(self, level: int) -> tuple:
        return hierarchy_exponents(self.probe.with_baths(self.fits[level][0]))

    def _count(self, level: int, depth: int) -> int:
        return int(count_ados(self._exponents(level), depth))

    def _neighbour(self, level: int, depth: int, direction: int) -> int | None:
        """The next depth up or down that differs enough in size."""
        exponents = self._exponents(level)
        # Below its largest cost, a depth would change which ADOs come first in a given memory.
        least = max((x.cost for x in exponents), default=1) if self.inherited else 1
        size = count_ados(exponents, depth)
        other = depth + direction
        while least <= other <= _MOST_DEPTH:
            ratio = (count_ados(exponents, other) / size) ** direction
            if (
                ratio >= _GROWTH
                or other == least
                or (ratio >= 1 and all(x.is_fermionic for x in exponents))
            ):
                return other
            other += direction
        return None

    def _values(self, level: int, depth: int) -> np.ndarray:
        """What must converge, in units in which `tol` applies."""
        if (level, depth) not in self.outcomes:
            problem = self.problem_at(level, depth, self.probe)
            method = self.method_at(depth).shared_among_depths(problem)
            with failures_as_nan():
                self.outcomes[level, depth] = outcome = self.run(method, problem, self.ts)
            if np.isin(
                outcome.status, [Status.BAD_INPUT, Status.NOT_UNIQUE, Status.OUT_OF_STEPS]
            ).any():
                self.run(method, problem, self.ts)  # This raises, and says why.
        output = self.outcomes[level, depth].output
        if isinstance(output, dict):
            output = next(output[key] for key in ("values", "states", "state") if key in output)
        return np.asarray(output)

    def _distance(self, first: tuple[int, int], second: tuple[int, int]) -> float:
        distance = abs(self._values(*first) - self._values(*second)).max()
        if self.is_relative:
            distance /= abs(self._values(*first)).max() + 1e-300
        elif self.ts is None:
            # A steady current can be tiny beside the states, so it has a say of its own.
            for kind in ("heat_currents", "particle_currents"):
                if kind in self.outcomes[first].output:
                    a, b = (np.asarray(self.outcomes[x].output[kind]) for x in (first, second))
                    noise = 1e-6 * self.current_scale(first, kind)
                    distance = max(distance, 0.3 * abs(a - b).max() / (abs(a).max() + noise))
        return float(np.nan_to_num(distance, nan=np.inf, posinf=np.inf))

    def current_scale(self, point: tuple[int, int], kind: str) -> float:
        """The size of a current that a coupling could carry, far from equilibrium."""
        job = Job(self.method, self.probe.with_baths(self.fits[point[0]][0]), None)
        pairs = zip(job.strengths, job.problem.baths, strict=True)
        rates = [
            size.max() * (abs(np.divide(x.c, x.nu)).max() if isinstance(x, ExponentSum) else 1)
            for size, x in pairs
        ]
        return (max(rates) + 1e-300) * (job.band + 1e-300 if kind == "heat_currents" else 1)

    def _depth_error(self, level: int, depth: int) -> float:
        exponents = self._exponents(level)
        if count_ados(exponents, depth) == count_ados(exponents, depth + 8):
            return 0.0 if np.isfinite(self._values(level, depth)).all() else np.inf
        if (lower := self._neighbour(level, depth, -1)) is None:
            return np.inf
        last = self._distance((level, depth), (level, lower))
        lowest = self._neighbour(level, lower, -1)
        if lowest is None or not last < np.inf:
            return 3 * last
        before = self._distance((level, lower), (level, lowest))
        # Twice the rest of a geometric series. A difference can also be small by chance, above all
        # that of a single steady state. Only leads without interaction end exactly.
        ratio = min(last / max(before, 1e-300), 0.8)
        chance = (
            0 if all(x.is_fermionic for x in exponents) else 0.01 if self.ts is not None else 0.05
        )
        return max(last, 2 * last * ratio / (1 - ratio), chance * min(before, 1))

    def _bound(self, level: int) -> float:
        """What a fit can do at worst. That is known for states, and a small signal errs by more."""
        return self.fits[level][1] * (_SMALL_SIGNAL if self.is_relative else 1)

    def _fit_error(self, level: int, depth: int) -> float:
        bound = self._bound(level)
        if bound <= 0.1 * self.aim or not level:
            return bound
        # The fit before errs several times as much, so the difference is mostly its error.
        share = np.clip(8 * bound / self._bound(level - 1), 1, 2)
        difference = self._distance((level, depth), (level - 1, depth))
        # But two fits can err alike. No error was seen above a tenth of its bound.
        suspected = min(2 * self._estimate(level), 0.2 * bound, 10 * difference)
        return min(bound, max(share * difference, suspected))

    def _estimate(self, level: int) -> float:
        problem = self.probe.with_baths(self.fits[level][0])
        return float(np.max(fit_error(Job(self.method, problem, self.ts))))

    def _first_level(self) -> int:
        """The first fit that a cheap estimate does not rule out, with one before it to judge by."""
        level = 0
        while self.has_level(level + 1) and self._bound(level) > 0.1 * self.aim:
            if level and self._estimate(level) < self.aim:
                break
            level += 1
        return level

    def _points(self) -> Iterator[_Point]:
        self.has_level(0)
        level = self._first_level()
        depth = 2
        judged_at = {}
        if self.inherited:
            depth = max(self.probe.start.layout[1], 2)  # pyright: ignore
        while depth is not None:
            from_depth = self._depth_error(level, depth)
            from_fit = self._bound(level)
            # The fit is judged once the depth is good enough, and before much is spent on it.
            numbers = self._count(level, depth) * self.probe.dimension**2
            is_costly = numbers > max(_COSTLY, _REJUDGED * judged_at.get(level, 0))
            is_judged = from_depth <= 0.7 * self.aim or (is_costly and from_depth < np.inf)
            # Its error may also be all that still keeps the sum over the aim.
            is_judged = is_judged or (level in judged_at and from_depth < self.aim)
            if is_judged:
                from_fit = self._fit_error(level, depth)
                judged_at[level] = numbers
            method = self.method_at(depth)
            steps = self.outcomes.get((level, depth))
            steps = (
                np.max(steps.output.get("steps", 0))
                if steps and isinstance(steps.output, dict)
                else 0
            )
            from_steps = max(20, steps) * float(method.atol + method.rtol) / 2  # pyright: ignore
            yield _Point(level, depth, from_depth + from_fit + from_steps)
            if is_judged and from_fit > np.clip(from_depth, 0.3 * self.aim, 0.7 * self.aim):
                if self.has_level(level + 1):
                    level += 1
                    continue
                self.obstacle = "No better fit of the environment was found. Loosen `tol`."
                return
            if from_depth + from_fit < from_steps:
                self.obstacle = (
                    "The integration limits it. Tighten `rtol` and `atol`, or loosen `tol`."
                )
                return
            depth = self._neighbour(level, depth, 1)
        self.obstacle = "The hierarchy does not converge with its depth. Shorten the run."

    def converged(self, bar: Any) -> _Point:
        """The first point within the tolerance, or else the best."""
        points = []
        try:
            for point in self._points():
                points.append(point)
                size = self._count(*point[:2])
                bar.set_postfix_str(
                    f"depth {point.depth}, {size:,} ADOs, error {point.error:.0e}", False
                )
                bar.update()
                if point.error <= self.aim:
                    break
        except MemoryLimitError as error:
            self.obstacle = (
                f"The next hierarchy would need about {error.gib:.3g} GiB of memory. Loosen `tol`, "
                "shorten the run, or if the machine has more, set NMJAX_MEMORY_GIB."
            )
            if not points:
                raise
            points = [self._with_fit_judged(x) for x in points[-1:]] + points[:-1]
        best = min(points, key=lambda point: point.error)
        if best.error == np.inf and not np.isfinite(self._values(*best[:2])).all():
            raise SolverError(f"{self.method.name} found no stable hierarchy. {self.obstacle}")
        return best._replace(error=float(best.error + self.inherited))

    def _with_fit_judged(self, point: _Point) -> _Point:
        """The point with the error of its fit measured, where it was only bounded."""
        judged = self._depth_error(*point[:2]) + self._fit_error(*point[:2])
        return point._replace(error=min(point.error, judged))
