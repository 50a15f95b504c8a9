"""The adaptive loop. Under `vmap` a batch shares its steps, and each member can reject one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax.numerics.collocation import MAX_ITERATIONS, Step, take_step
from nmjax.numerics.history import Checkpoint, Log, Stretch
from nmjax.numerics.ode import ODE, Control, Solution
from nmjax.numerics.primitives import shared_max
from nmjax.numerics.radau import tableau
from nmjax.numerics.schedule import (
    LAST_RUNG,
    Outputs,
    Span,
    block_size,
    padded,
    reach,
    rung_for,
    span_to,
    subdivided,
)

_TARGET_ITERATIONS = 28
_MIN_FACTOR, _MAX_FACTOR = 0.2, 4.0


class _Progress(NamedTuple):
    """The state of the loop.

    Attributes:
        proposal: The length for the next step.
        longest_stride: What derivatives allow.
        effort: The strides of all attempts.
    """

    point: Checkpoint
    proposal: Float[Array, ""]
    longest_stride: Float[Array, ""]
    steps: Int[Array, ""]
    effort: Int[Array, ""]
    is_finished: Bool[Array, ""]
    outputs: Outputs
    log: Log | None


def integrate_adaptively(
    ode: ODE, ts: Float[Array, " times"], control: Control, *, keep_log: bool
) -> tuple[Solution, Log | None]:
    """Run to the last time. With `keep_log` the steps are split into strides for derivatives."""
    padded_ts, first = padded(ts), Checkpoint.first(ode)

    def attempt(progress: _Progress) -> _Progress:
        (index, position, state), log = progress.point, progress.log
        wanted, count = jnp.minimum(progress.proposal, control.max_step), None
        rung = rung_for(ode, position, wanted)
        if keep_log:
            rung, count = subdivided(rung, rung_for(ode, position, progress.longest_stride))
        reached, strides = reach(position.fraction, rung, count)
        span, after = span_to(ode, position, reached)
        step = take_step(ode, control, state, position.segment, *span[:2], with_gain=keep_log)
        is_bad, factor = _judge(step)
        longest_stride = progress.longest_stride
        if keep_log:
            stride = span_to(ode, position, reach(position.fraction, rung)[0])[0].length
            # A step that diverged overstates its gain, so strides shrink no faster than steps.
            longest_stride = jnp.fmax(
                _longest_stride(ode, control, span, step), _MIN_FACTOR * stride
            )
            is_bad |= stride > 1.15 * longest_stride
        is_good = ~shared_max(is_bad)
        point = _select(is_good, Checkpoint(index + strides, after, step.state), progress.point)
        if log is not None:
            stretch = Stretch(index, strides, position, reached, step.nodes)
            log = log.with_attempt(progress.steps, rung, stretch, point)
        # A step that an edge cut short is no reason to shorten the next one.
        proposal = jnp.maximum(span.length * factor, jnp.where(factor < 1, 0, progress.proposal))
        span = span._replace(horizon=jnp.where(is_good, span.horizon, -1))
        return _Progress(
            point=point,
            proposal=proposal,
            longest_stride=longest_stride,
            steps=progress.steps + is_good,
            effort=jnp.where(rung < LAST_RUNG, progress.effort + strides, control.max_steps),
            is_finished=~shared_max(span.horizon < jnp.finfo(ts.dtype).max),
            outputs=progress.outputs.extend(ode, padded_ts, block_size(ts), span, step.values),
            log=log,
        )

    start = _Progress(
        point=first,
        proposal=ode.first_step,
        longest_stride=ode.first_step,
        steps=first.index,
        effort=first.index,
        is_finished=jnp.bool(False),
        outputs=Outputs.empty(ode, ts),
        log=Log.beginning_at(first, control.max_steps) if keep_log else None,
    )
    last = jax.lax.while_loop(
        lambda progress: ~progress.is_finished & (progress.effort < control.max_steps),
        attempt,
        start,
    )
    strides, unfinished = last.point.index.astype(float), (~last.is_finished).astype(float)
    return Solution(last.outputs.trimmed(ts), strides, unfinished), last.log


def _judge(step: Step) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether to reject a step, and the factor for the length of the next."""
    order = len(tableau().nodes)
    is_bad = (step.error > 1) | (step.iterations >= MAX_ITERATIONS)
    factor = jnp.minimum(0.9 * step.error ** (-1 / order), _TARGET_ITERATIONS / step.iterations)
    return is_bad, jnp.clip(factor, _MIN_FACTOR, jnp.where(is_bad, 0.8, _MAX_FACTOR))


def _longest_stride(ode: ODE, control: Control, span: Span, step: Step) -> Float[Array, ""]:
    """A solution at rest allows steps that its derivative does not."""
    order = len(tableau().nodes)
    # The polynomial follows a wave of this phase to the tolerance.
    phase = 2.25 * order * control.rtol ** (1 / order)
    return phase / jnp.fmax(ode.frequency(span.start), 3 * step.gain)


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
