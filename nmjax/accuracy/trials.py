"""The trial runs of a search for a tolerance, and the distance between two results."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from nmjax._util.fields import with_fields
from nmjax._util.tracing import failures_as_nan
from nmjax.accuracy.bath_fitting import ever_better_baths
from nmjax.accuracy.fit_error import fit_error, fits_in
from nmjax.accuracy.search import Point
from nmjax.baths.backend import Values, namespace
from nmjax.baths.exponents import ExponentSum
from nmjax.methods.method import Method
from nmjax.methods.truncations import Truncations
from nmjax.problem.couplings import BosonicBath
from nmjax.problem.job import Job, frozen
from nmjax.problem.problem import Problem
from nmjax.runtime.outcome import Outcome
from nmjax.runtime.status import Status

Run = Callable[[Method, Problem, Values | None], Outcome]
"""A trial run, which raises no doubts."""

# Differences at fewer times than this could vanish by chance.
_LEAST_TIMES = 16
_MOST_TIMES = 256
# The bound of a fit is known for states, and a small signal errs by about this much more.
_SMALL_SIGNAL = 30
# No other truncation mends these.
_HOPELESS = Status.BAD_INPUT, Status.NOT_UNIQUE, Status.OUT_OF_STEPS


def _converging(output: PyTree, problem: Problem) -> Values:
    """The part of an output to which a tolerance applies, in units of the state's entries."""
    if not isinstance(output, dict):
        return frozen(output)
    for key in ("values", "states", "state"):
        if output.get(key) is not None:
            return frozen(output[key])
    if problem.e_ops is None:
        return frozen(output["final"].state)
    sizes = abs(frozen(problem.e_ops)).max(axis=(-2, -1))
    return frozen(output["expectations"]) / (sizes + 1e-30)


def _is_relative(problem: Problem) -> bool:
    return problem.request is not None and problem.request.is_relative


def output_distance(first: PyTree, second: PyTree, problem: Problem, batch_axes: int) -> Values:
    """How far apart two outputs are, for each member. It is infinite if either has failed."""
    ours = _converging(first, problem)
    theirs = _converging(second, problem)
    own_axes = tuple(range(batch_axes, ours.ndim))
    distance = abs(ours - theirs).max(axis=own_axes)
    if _is_relative(problem):
        distance = distance / (abs(ours).max(axis=own_axes) + np.finfo(ours.dtype).tiny)
    return namespace(distance).nan_to_num(distance, nan=np.inf, posinf=np.inf)


def at_order(truncations: Truncations, order: int, problem: Problem) -> Problem:
    """The problem, with any memory that it starts from brought to this order."""
    if problem.start is None:
        return problem
    return with_fields(problem, start=truncations.start_at(order, problem.start))


class _Fit(NamedTuple):
    baths: list[BosonicBath | None]
    bound: float


class JobTrials:
    """The `Trials` of a real job. Each point is run at most once.

    Attributes:
        is_whole: Whether a trial computes all that was asked for. Otherwise it computes the states,
            at enough times to judge by.
    """

    def __init__(self, run: Run, method: Method, job: Job, tol: float) -> None:
        self._run = run
        self._job = job
        self._ladder = ever_better_baths(job, tol)
        self._fits: list[_Fit] = []
        self.outcomes: dict[Point, Outcome] = {}
        # The steps must not be what limits the result.
        step = float(np.clip(tol / 5e3, 1e-11, 2e-6))
        self._rtol = step if method.rtol is None else method.rtol
        self._atol = step if method.atol is None else method.atol
        self._method = with_fields(method, rtol=self._rtol, atol=self._atol)
        problem = job.problem
        has_enough = job.ts is not None and len(job.ts) >= _LEAST_TIMES and problem.store_states
        self.is_whole = problem.request is not None or (has_enough and not problem.store_final)
        self._problem = problem
        self._ts = job.ts
        if job.ts is not None and not self.is_whole:
            self._problem = with_fields(
                problem, store_states=True, store_final=False, currents=False, e_ops=None
            )
            from_the_end = np.asarray(job.ts)[:: -1 - len(job.ts) // _MOST_TIMES]
            even = np.linspace(problem.t0, from_the_end[0], _LEAST_TIMES)
            self._ts = np.sort(np.append(from_the_end, even))

    @property
    def chance(self) -> float:
        # A single steady state crosses its limit more easily than a whole trajectory does.
        return 0.05 if self._ts is None else 0.01

    def has_fit(self, fit: int) -> bool:
        while len(self._fits) <= fit and (better := next(self._ladder, None)) is not None:
            self._fits.append(_Fit(*better))
        return fit < len(self._fits)

    def _fitted(self, fit: int, problem: Problem) -> Problem:
        self.has_fit(fit)
        return problem.with_baths(self._fits[fit].baths)

    def truncations(self, fit: int) -> Truncations[Method]:
        return self._method._truncations(self._fitted(fit, self._problem))

    def fit_bound(self, fit: int) -> float:
        self.has_fit(fit)
        return self._fits[fit].bound * (_SMALL_SIGNAL if _is_relative(self._problem) else 1)

    def fit_estimate(self, fit: int) -> float:
        return float(np.max(fit_error(self._trial_job(fit))))

    def _trial_job(self, fit: int) -> Job:
        return replace(self._job, problem=self._fitted(fit, self._problem), ts=self._ts)

    def _output(self, point: Point) -> PyTree:
        if point not in self.outcomes:
            truncations = self.truncations(point.fit)
            method = truncations.trial_at(point.order)
            problem = at_order(truncations, point.order, self._fitted(point.fit, self._problem))
            with failures_as_nan():
                self.outcomes[point] = self._run(method, problem, self._ts)
            if np.isin(self.outcomes[point].status, _HOPELESS).any():
                self._run(method, problem, self._ts)  # This raises, and says why.
        return self.outcomes[point].output

    def is_finite(self, point: Point) -> bool:
        return bool(np.isfinite(_converging(self._output(point), self._problem)).all())

    def distance(self, first: Point, second: Point) -> float:
        ours = self._output(first)
        theirs = self._output(second)
        distances = [output_distance(ours, theirs, self._problem, batch_axes=0)]
        if self._ts is None and not _is_relative(self._problem):
            # A steady current can be tiny beside the states, so it has a say of its own.
            for kind in ours.keys() & {"heat_currents", "particle_currents"}:
                current = np.asarray(ours[kind])
                size = abs(current).max() + 1e-6 * self._largest_current(first.fit, kind)
                distances.append(0.3 * abs(current - np.asarray(theirs[kind])).max() / size)
        return float(np.nan_to_num(distances, nan=np.inf, posinf=np.inf).max())

    def _largest_current(self, fit: int, kind: str) -> float:
        """The size of a current that a coupling could carry, far from equilibrium."""
        job = self._trial_job(fit)
        rates = [1e-300]
        for strength, bath in zip(job.strengths, job.problem.baths, strict=True):
            is_sum = isinstance(bath, ExponentSum)
            rates.append(strength.max() * (abs(np.divide(bath.c, bath.nu)).max() if is_sum else 1))
        return max(rates) * (job.band + 1e-300 if kind == "heat_currents" else 1)

    def step_error(self, point: Point) -> float:
        output = self.outcomes[point].output if point in self.outcomes else None
        steps = np.max(output.get("steps", 0)) if isinstance(output, dict) else 0
        return max(20, steps) * float(np.add(self._rtol, self._atol)) / 2

    def problem_at(self, point: Point) -> Problem:
        """The job's own problem at this point.

        Its fits have been seen to serve, so they warn only of a job on which they would do worse.
        """
        problem = self._fitted(point.fit, self._job.problem)
        problem = at_order(self.truncations(point.fit), point.order, problem)
        if not fits_in(problem):
            return problem
        tolerated = 3 * float(np.max(fit_error(self._job.with_problem(problem))))

        def verified(bath: BosonicBath | None) -> BosonicBath | None:
            if not isinstance(bath, ExponentSum):
                return bath
            return bath.with_origins(
                *(x if x.samples is None else replace(x, tolerated=tolerated) for x in bath.origins)
            )

        return problem.with_baths(list(map(verified, problem.baths)))
