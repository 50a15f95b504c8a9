"""The trial runs of a search for a tolerance, and the distance between two results."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from nmjax._util.fields import with_fields
from nmjax._util.tracing import failures_as_nan
from nmjax.accuracy.bath_fitting import needs_fitting, with_fitted_baths
from nmjax.accuracy.fit_error import fit_error
from nmjax.accuracy.fit_ladder import fit_ladder
from nmjax.accuracy.search import Point, rest_of_series
from nmjax.accuracy.steady_currents import SteadyCurrents, is_in_equilibrium, may_have_currents
from nmjax.baths.backend import Values, namespace
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.methods.method import Method
from nmjax.methods.truncations import Truncations
from nmjax.problem.couplings import BosonicBath
from nmjax.problem.job import Job, frozen
from nmjax.problem.problem import Problem, without_fit_records
from nmjax.runtime.outcome import Outcome
from nmjax.runtime.status import Status

Run = Callable[[Method, Problem, Values | None], Outcome]
"""A trial run, which raises no doubts."""

# Differences at fewer times than this could vanish by chance.
_LEAST_TIMES = 16
_MOST_TIMES = 256
# Up to this many times, a trial keeps the states beside the expectations that were asked for.
_MOST_TIMES_BESIDE = 2048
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
        # Against the smaller one, so that a signal which blows up is seen to.
        sizes = abs(ours).max(axis=own_axes), abs(theirs).max(axis=own_axes)
        size = namespace(distance).minimum(*sizes)
        with np.errstate(all="ignore"):
            distance = distance / (size + np.finfo(ours.dtype).tiny)
    return namespace(distance).nan_to_num(distance, nan=np.inf, posinf=np.inf)


def at_order(truncations: Truncations, order: int, problem: Problem) -> Problem:
    """The problem, with any memory that it starts from brought to this order."""
    if problem.start is None:
        return problem
    return with_fields(problem, start=truncations.start_at(order, problem.start))


def _can_add_states(job: Job) -> bool:
    """Whether a job that keeps only expectations is best judged by its own run, with the states."""
    problem = job.problem
    asks_more = problem.store_states or problem.store_final or problem.currents
    if job.ts is None or problem.e_ops is None or problem.request is not None or asks_more:
        return False
    return _LEAST_TIMES <= len(job.ts) <= _MOST_TIMES_BESIDE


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
        self._ladder = fit_ladder(job, tol)
        self._fits: list[_Fit] = []
        self.outcomes: dict[Point, Outcome] = {}
        self._outputs: dict[Point, PyTree] = {}
        self._fit_estimates: dict[int, float] = {}
        # The steps must not be what limits the result.
        step = float(np.clip(tol / 5e3, 1e-11, 2e-6))
        self._rtol = step if method.rtol is None else method.rtol
        self._atol = step if method.atol is None else method.atol
        self._method = with_fields(method, rtol=self._rtol, atol=self._atol)
        problem = job.problem
        self._adds_states = _can_add_states(job)
        if self._adds_states:
            problem = with_fields(problem, store_states=True)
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
        if fit not in self._fit_estimates:
            self._fit_estimates[fit] = float(np.max(fit_error(self._trial_job(fit))))
        return self._fit_estimates[fit]

    def _trial_job(self, fit: int) -> Job:
        return replace(self._job, problem=self._fitted(fit, self._problem), ts=self._ts)

    def _output(self, point: Point) -> PyTree:
        if point not in self._outputs:
            outcome = self._outcome(point, self._problem)
            self._outputs[point] = outcome.output
            if self._adds_states:
                outcome = outcome._replace(output=outcome.output | {"states": None})
            self.outcomes[point] = outcome
        return self._outputs[point]

    def _outcome(self, point: Point, problem: Problem) -> Outcome:
        truncations = self.truncations(point.fit)
        method = truncations.trial_at(point.order)
        problem = at_order(truncations, point.order, self._fitted(point.fit, problem))
        with failures_as_nan():
            outcome = self._run(method, problem, self._ts)
        if np.isin(outcome.status, _HOPELESS).any():
            self._run(method, problem, self._ts)  # This raises, and says why.
        return outcome

    def is_finite(self, point: Point) -> bool:
        return bool(np.isfinite(_converging(self._output(point), self._problem)).all())

    def distance(self, first: Point, second: Point) -> float:
        ours = self._output(first)
        theirs = self._output(second)
        distances = [output_distance(ours, theirs, self._problem, batch_axes=0)]
        if self._currents is not None:
            distances.append(self._currents.distance(ours, theirs))
        return float(np.nan_to_num(distances, nan=np.inf, posinf=np.inf).max())

    @cached_property
    def _currents(self) -> SteadyCurrents | None:
        """The steady currents, if the job has any."""
        if not may_have_currents(self._job) or is_in_equilibrium(self._job.problem):
            return None
        return SteadyCurrents(self._trial_job(0))

    def relative_bound(self, point: Point) -> float:
        bound = self.fit_bound(point.fit)
        if self._currents is None or not bound or not self.is_finite(point):
            return 0.0
        # Each bound holds for a run of length 1/η, where G was fitted on the line Im z = η.
        own = self._own_fits(self._fits[point.fit].baths).values()
        samples = [x.samples for fit in own for x in fit.origins if x.samples is not None]
        eta = max(np.real(points).max() for points, _ in samples)
        return bound * max(self._currents.magnification(self._output(point), 1 / eta), 1)

    def kept_fit_error(self) -> float:
        """What the fits that came with the memory of the start may do to this run."""
        job = self._job.with_problem(without_fit_records(self._job.problem))
        start = job.problem.start
        if start is None or not start.c.size or not needs_fitting(job):
            return 0.0
        problem, _ = with_fitted_baths(job)
        if (end := float(job.age + job.duration)) < np.inf:
            # With a window, a fit is not blamed for its course after this run.
            problem = self._with_origins(problem, t_max=end)
        return 2 * float(np.max(fit_error(replace(job, problem=problem, ts=self._ts))))

    def lost_memory_error(self, point: Point) -> float:
        """What this run may lack of the memory that the truncation of its start has left out.

        That can matter more to the future than it did to the past. It is judged by what happens if
        still more is left out.
        """
        truncations = self.truncations(point.fit)
        start = self._problem.start
        order = None if start is None else truncations.order_of(start)
        if start is None or order is None or truncations.is_exact(order):
            return 0.0
        outputs = [self._output(point)]
        while len(outputs) < 3 and (order := truncations.coarser(order)) is not None:
            cut = with_fields(self._problem, start=truncations.start_at(order, start))
            outputs.append(self._outcome(point, cut).output)
        steps = [output_distance(*pair, self._problem, 0) for pair in pairwise(outputs)]
        if len(steps) < 2:
            return float(sum(steps))
        return rest_of_series(float(steps[0]), float(steps[1]))

    def step_error(self, point: Point) -> float:
        output = self.outcomes[point].output if point in self.outcomes else None
        steps = np.max(output.get("steps", 0)) if isinstance(output, dict) else 0
        return max(20, steps) * float(np.add(self._rtol, self._atol)) / 2

    def problem_at(self, point: Point) -> Problem:
        """The job's own problem at this point.

        Its fits have been seen to serve, so they warn only of a job on which they would do worse.
        """
        given = self._job.problem
        own = self._own_fits(self._fitted(point.fit, given).baths)
        problem = given.with_baths([own.get(k, bath) for k, bath in enumerate(given.baths)])
        problem = at_order(self.truncations(point.fit), point.order, problem)
        if not any(fit.origins for fit in own.values()):
            return problem
        tolerated = 3 * float(np.max(fit_error(self._job.with_problem(problem))))
        return self._with_origins(problem, tolerated=tolerated)

    def _with_origins(self, problem: Problem, **changes: float) -> Problem:
        """A fitted problem, with these changes to the origins of the job's own fits."""
        own = {
            term: fit.with_origins(*(replace(origin, **changes) for origin in fit.origins))
            for term, fit in self._own_fits(problem.baths).items()
        }
        return problem.with_baths([own.get(k, bath) for k, bath in enumerate(problem.baths)])

    def _own_fits(self, baths: list[BosonicBath | None]) -> dict[int, ExponentSum]:
        """Those of `baths` that stand for an environment of the job, by their coupling terms."""
        pairs = enumerate(zip(self._job.problem.baths, baths, strict=True))
        return {
            term: new
            for term, (old, new) in pairs
            if isinstance(old, Environment) and isinstance(new, ExponentSum)
        }
