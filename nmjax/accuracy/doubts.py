"""Results that were computed without a failure, and may still be wrong."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax._util.tracing import is_traced, warn_when_run
from nmjax.accuracy.fit_error import fit_error, fits_in, quick_bound
from nmjax.baths.backend import Values, as_jax
from nmjax.fitting.error_table import ErrorTable
from nmjax.problem.job import Job
from nmjax.runtime.status import Status

FIT_TOLERANCE = 1e-3
# A fit that nmjax chose has missed its aim tenfold at this.
_OWN_FIT_TOLERANCE = 1e-4
# An expansion in the coupling leaves negative eigenvalues of a per cent while it is still useful.
STATE_DEFECT = 0.03

_TAKE_THE_ENVIRONMENT = (
    "Pass the environment itself in the coupling, and nmjax fits it for this job, or else fit with "
    "a larger `t_max` and a smaller `tol`. `nm.ExponentSum(bath.c, bath.nu)` takes a fit as exact."
)


class Doubt(NamedTuple):
    """A quantity that should stay under `limit`, for each member of a batch.

    Attributes:
        message: What to say if it does not. `{size}` stands for its value.
    """

    size: Values
    limit: float
    status: Status
    message: str


def state_doubt(defect: Values) -> Doubt:
    """The doubt about states that are this far from being any."""
    message = (
        "The result is not a density matrix: a population, the purity or the trace is out of its "
        "range by {size}. The equation has left its range of validity. Weaken the coupling, raise "
        "the `depth` of HEOM, or use Cumulant or GlobalGKLS, which stay positive. A fit whose "
        "S(w) is negative does this too."
    )
    return Doubt(defect, STATE_DEFECT, Status.NOT_A_STATE, message)


def fit_doubts(job: Job, is_own_fit: bool) -> list[Doubt]:
    """The doubts that the fits in a problem raise."""
    fits = fits_in(job.problem)
    limit = _OWN_FIT_TOLERANCE if is_own_fit else FIT_TOLERANCE
    limit = max([limit, *(origin.tolerated for _, origin in fits)])
    if not fits or quick_bound(job) < limit:
        return []
    message = "The error of the bath's fit could move this result by {size}. "
    if is_own_fit:
        message += (
            "nmjax fitted the environment as well as it could. Shorten the run, smooth a rough "
            "table, or use a Markov method. A continued run keeps the fit of its first part."
        )
    else:
        message += _TAKE_THE_ENVIRONMENT
    error = fit_error(job)
    doubts = [Doubt(error, limit, Status.POOR_FIT, message)]
    if job.method.has_memory and job.ts is not None:
        doubts += _outlasted(job, error)
    return doubts


def _outlasted(job: Job, error: Values) -> list[Doubt]:
    duration = job.age + job.elapsed[-1]
    origins = [origin for _, origin in fits_in(job.problem) if origin.t_max]
    if not is_traced(duration):
        origins = [x for x in origins if x.t_max * (1 + 1e-9) < duration < np.inf]
    if not origins:
        return []
    ends = [ErrorTable.of(x).lasts_until if x.sources else x.t_max for x in origins]
    first = origins[np.argmin(ends)]
    is_over = (duration > min(ends)) & (duration < np.inf)
    message = (
        f"The run outlasts the bath's fit, which was made for `t_max` = {first.t_max:g} and does "
        "not follow C(t) to the end. That could move this result by {size}. "
    )
    # The size is that of the error, and it is reported however small it is.
    return [Doubt(error, 2.0 - 3.0 * is_over, Status.POOR_FIT, message + _TAKE_THE_ENVIRONMENT)]


def with_doubts(output: PyTree, status: Array, doubts: list[Doubt]) -> tuple[PyTree, Array]:
    """Warn of each kind of doubt once, and note the first in the status of its members."""
    is_abstract = is_traced(status, [doubt[:2] for doubt in doubts])
    if not (is_abstract or any((np.asarray(x.size) > x.limit).any() for x in doubts)):
        return output, status
    xp: Any = jnp if is_abstract else np
    before = marked = xp.asarray(status)
    is_told: dict[Status, Values] = dict.fromkeys(Status, np.False_)
    for size, limit, kind, message in doubts:
        size = size if is_traced(size) else np.asarray(size)
        is_large = size > limit
        is_raised = is_large & (before == Status.OK)
        marked = xp.where(is_raised & (marked == Status.OK), kind, marked)
        if is_traced(size):
            text = message.format(size="more than is tolerable")
        else:
            # What is known on the host is said at once, also while a program is being traced.
            is_raised = is_large if is_abstract else is_raised
            text = _described(message, size, is_raised)
        output = warn_when_run(output, is_raised & ~is_told[kind], text)
        is_told[kind] = is_told[kind] | is_raised.any()
    if is_abstract:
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
