"""A driven operator at some instants of a run, and how it changes after each."""

from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.compiling import QuickJit, outside_any_trace
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, namespace
from nmjax.methods.frame import evaluate
from nmjax.problem.batches import map_members
from nmjax.problem.drives import Driven, Operator, is_signal, schedule
from nmjax.problem.job import frozen
from nmjax.problem.padded_pulses import is_paddable, padded_pulse

FRACTIONS = np.arange(1, 13) * 0.6180339887 % 1
"""The instants, as shares of the run. The golden ratio keeps them out of step with any period."""
LAGS = 6
"""The number of time scales on which a change is measured."""
# A slope is measured over this share of the shortest of those, or of the run.
_SLOPE_SHARE = 1e-3


class Course(NamedTuple):
    """An operator at the start, and at each instant.

    Attributes:
        first: `(..., 1, d, d)`.
        values, slopes: `(..., instants, d, d)`.
        changes: Half of its change over each lag, `(..., instants, lags, d, d)`. A cosine changes
            by that much in half its period.
    """

    first: Values
    values: Values
    slopes: Values
    changes: Values


def lags_for(duration: Values, frequency: Values) -> Values:
    """From half a period of the fastest drive to half the run."""
    shortest = namespace(duration, frequency).minimum(np.pi / (frequency * duration), 0.5)
    return duration * shortest * (0.5 / shortest) ** np.linspace(0, 1, LAGS)


def course_of(operator: Operator, t0: Values, duration: Values, lags: Values) -> Course:
    """With no derivative, and in NumPy unless something is traced."""
    xp = namespace(duration, lags)
    instants = duration * FRACTIONS[:, None]
    steps = xp.concatenate([xp.zeros(1), _SLOPE_SHARE * lags[:1], lags])
    # A lag that would lead past the end is taken backward.
    signs = xp.where(instants + steps < duration, 1, -1)
    times = xp.append((instants + signs * steps).ravel(), 0)
    samples = _sampled(operator, t0, duration, times)
    grid = samples[..., :-1, :, :].reshape(*samples.shape[:-3], *signs.shape, *samples.shape[-2:])
    changes = signs[:, 1:, None, None] * (grid[..., 1:, :, :] - grid[..., :1, :, :])
    slopes = changes[..., 0, :, :] / steps[1]
    return Course(samples[..., -1:, :, :], grid[..., 0, :, :], slopes, changes[..., 1:, :, :] / 2)


def _sampled(operator: Operator, t0: Values, duration: Values, times: Values) -> Values:
    """`(..., times, d, d)`."""
    if not isinstance(operator, Driven):
        return frozen(operator)[..., None, :, :] + 0 * times[:, None, None]
    # With spare pieces, one program serves nearby numbers of them.
    operator = jax.tree.map(
        lambda x: padded_pulse(x) if is_paddable(x) else x, operator, is_leaf=is_signal
    )
    arguments = operator, t0, duration, times
    with nullcontext() if is_traced(arguments) else outside_any_trace():
        return frozen(_values(*arguments))


@QuickJit
def _values(operator: Driven, t0: Array, duration: Array, times: Float[Array, " times"]) -> Array:
    operator, t0, duration, times = jax.lax.stop_gradient((operator, t0, duration, times))

    def of_member(operator: Driven) -> Array:
        scheduled, _ = schedule(operator, t0, duration)
        return jnp.moveaxis(evaluate(scheduled, times, None, None), -1, 0)

    return map_members(of_member, operator)
