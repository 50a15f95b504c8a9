"""Results that were computed without a failure, and may still be wrong."""

from enum import Enum
from functools import reduce
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax._jax.callbacks import warn_even_under_jit
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced, warn_when_run
from nmjax.accuracy.fit_error import evaluated, fit_error, fits_in, quick_bound
from nmjax.baths.backend import Namespace, Values, as_jax
from nmjax.baths.origin import FitOrigin
from nmjax.baths.record import TracedFit
from nmjax.fitting.error_table import ErrorTable
from nmjax.fitting.for_job.demand import STATE_TOLERANCE
from nmjax.fitting.traced_errors import is_outlasted
from nmjax.problem.job import Job
from nmjax.runtime.status import Status

FIT_TOLERANCE = 1e-3
# An expansion in the coupling leaves negative eigenvalues of a per cent while it is still useful.
STATE_DEFECT = 0.03


class FitSource(Enum):
    """Who made the fits of a run. The value is the remedy for a poor one."""

    USER = (
        "Pass the environment itself in the coupling, and nmjax fits it for this job, or else fit "
        "with a larger `t_max` and a smaller `tol`. `nm.ExponentSum(bath.c, bath.nu)` takes a fit "
        "as exact."
    )
    THIS_RUN = (
        "nmjax fitted the environment as well as it could. Shorten the run, smooth a rough table, "
        "or use a Markov method. A continued run keeps the fit of its first part."
    )
    PROGRAM = (
        "JAX is tracing the environment, its operator or the times, so nmjax fitted it with a "
        "fixed number of terms, and those did not suffice. Shorten the run, or solve once with "
        "plain numbers near these parameters and pass that result's `chosen` as the method."
    )
    EARLIER_RUN = (
        "The fit was made for another model or run. Solve again without `chosen`, near these "
        "parameters, and use what that run chose."
    )


# A fit on the host has missed its aim tenfold at its limit. One in the program is held to that aim,
# since its derivatives are about ten times worse than its values.
_TOLERANCES = {FitSource.THIS_RUN: 10 * STATE_TOLERANCE, FitSource.PROGRAM: STATE_TOLERANCE}
# In single precision, no fit is better than this many roundings.
_ROUNDINGS = 800


class Doubt(NamedTuple):
    """A quantity that should stay under `limit`, for each member of a batch.

    Attributes:
        message: What to say if it does not. `{size}` stands for its value.
        is_forced: For which members the doubt is raised however small its size is.
        is_silent: Whether it goes into the status with no warning.
    """

    size: Values
    limit: Values
    status: Status
    message: str
    is_forced: Values = np.False_
    is_silent: bool = False

    @property
    def is_raised(self) -> Values:
        size = self.size if is_traced(self.size) else np.asarray(self.size)
        return (size > self.limit) | self.is_forced


def state_doubt(defect: Values) -> Doubt:
    """The doubt about states that are this far from being any."""
    message = (
        "The result is not a density matrix: a population, the purity or the trace is out of its "
        "range by {size}. The equation has left its range of validity. Weaken the coupling, raise "
        "the `depth` of HEOM, or use Cumulant or GlobalGKLS, which stay positive. A fit whose "
        "S(w) is negative does this too."
    )
    return Doubt(defect, STATE_DEFECT, Status.NOT_A_STATE, message)


def fit_doubts(job: Job, source: FitSource) -> list[Doubt]:
    """The doubts that the fits in a problem raise."""
    fits = [fit for _, fit in fits_in(job.problem)]
    origins = [fit for fit in fits if isinstance(fit, FitOrigin)]
    traced = [fit for fit in fits if isinstance(fit, TracedFit)]
    tolerance = max(_TOLERANCES.get(source, FIT_TOLERANCE), _ROUNDINGS * epsilon())
    limit = max([tolerance, *(origin.tolerated for origin in origins)])
    if not fits or quick_bound(job) < limit:
        return []
    error = fit_error(job, negligible=limit)
    if traced:
        limit = evaluated(job, _largest_tolerated, traced, limit)
    message = "The error of the bath's fit could move this result by {size}. "
    doubts = [Doubt(error, limit, Status.POOR_FIT, message + source.value)]
    if job.method.has_memory and job.ts is not None:
        duration = job.age + job.elapsed[-1]
        doubts += _outlasted(origins, duration, error, source)
        if windowed := [fit for fit in traced if fit.may_have_window]:
            is_over = evaluated(job, _is_any_outlasted, windowed, duration, dtype=bool)
            doubts.append(_outlasted_doubt("a shorter `t_max`", error, is_over, source))
    return doubts


def _largest_tolerated(xp: Namespace, fits: list[TracedFit], limit: Values) -> Values:
    for fit in fits:
        limit = xp.maximum(limit, xp.where(fit.entry.applies, fit.facts.tolerated, 0))
    return limit


def _is_any_outlasted(xp: Namespace, fits: list[TracedFit], duration: Values) -> Values:
    def is_over(fit: TracedFit) -> Values:
        layout, vectors, applies = fit.entry
        of_batch = xp.vectorize(
            lambda vector: is_outlasted(layout.unpacked(vector), duration), signature="(n)->()"
        )
        return applies & of_batch(vectors)

    return reduce(xp.logical_or, map(is_over, fits))


def _outlasted(
    origins: list[FitOrigin], duration: Values, error: Values, source: FitSource
) -> list[Doubt]:
    """The doubt about a run that goes on after some concrete fit has ceased to follow C(t)."""
    origins = [origin for origin in origins if origin.t_max]
    if not is_traced(duration):
        origins = [x for x in origins if x.t_max * (1 + 1e-9) < duration < np.inf]
    if not origins:
        return []
    ends = [ErrorTable.of(x).lasts_until if x.sources else x.t_max for x in origins]
    first = origins[np.argmin(ends)]
    is_over = (duration > min(ends)) & (duration < np.inf)
    return [_outlasted_doubt(f"`t_max` = {first.t_max:g}", error, is_over, source)]


def _outlasted_doubt(window: str, error: Values, is_over: Values, source: FitSource) -> Doubt:
    message = (
        f"The run outlasts the bath's fit, which was made for {window} and does "
        "not follow C(t) to the end. That could move this result by {size}. "
    )
    return Doubt(error, np.inf, Status.POOR_FIT, message + source.value, is_over)


def doubted(output: PyTree, doubts: list[Doubt]) -> PyTree:
    """An output that has no status, with a warning of each doubt that is raised."""
    status = cast(Array, np.zeros(np.shape(doubts[0].size), np.int32))
    output, _ = with_doubts(output, status, doubts, shows_status=False)
    return output


def with_doubts(
    output: PyTree, status: Array, doubts: list[Doubt], *, shows_status: bool = True
) -> tuple[PyTree, Array]:
    """Warn of each kind of doubt once, and note the first in the status of its members.

    If the user is not shown that status, the doubts warn under `jit` too.
    """
    warn = warn_when_run if shows_status else warn_even_under_jit
    is_in_program = is_traced(status, [(x.size, x.limit, x.is_forced) for x in doubts])
    if not is_in_program:
        doubts = [doubt for doubt in doubts if doubt.is_raised.any()]
    if not doubts:
        return output, status
    xp: Namespace = jnp if is_in_program else np
    before = xp.asarray(status)
    marked = before
    has_warned: dict[Status, Values] = dict.fromkeys(Status, np.False_)
    for doubt in doubts:
        is_raised = doubt.is_raised
        marked = xp.where(is_raised & (marked == Status.OK), doubt.status, marked)
        if doubt.is_silent:
            continue
        # What is known on the host is said at once, also while a program is being traced, when
        # nobody knows yet whether the member will fail.
        if is_traced(doubt.size) or not is_in_program:
            is_raised = is_raised & (before == Status.OK)
        if is_traced(doubt.size):
            text = doubt.message.format(size="more than is tolerable")
        else:
            text = _described(doubt.message, np.asarray(doubt.size), is_raised)
        output = warn(output, is_raised & ~has_warned[doubt.status], text)
        has_warned[doubt.status] = has_warned[doubt.status] | is_raised.any()
    if is_in_program:
        return output, marked.astype(status.dtype)
    return output, status if (marked == before).all() else as_jax(marked.astype(before.dtype))


def _described(message: str, size: np.ndarray, is_raised: Values) -> str:
    if is_traced(is_raised):
        return message.format(size=f"about {np.nanmax(size):.1e}")
    if not is_raised.any():
        return message
    sizes = np.where(is_raised, size, -np.inf)
    text = message.format(size=f"about {sizes.max():.1e}")
    if not sizes.ndim:
        return text
    worst = tuple(map(int, np.unravel_index(sizes.argmax(), sizes.shape)))
    return f"{text} This is member {worst} of the batch, the worst of {is_raised.sum()}."
