"""The adaptive loop. Under `vmap` a batch shares its steps, and each member can reject one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax.numerics.collocation import MAX_ITERATIONS, Step, take_step
from nmjax.numerics.ode import ODE, Control, Solution
from nmjax.numerics.primitives import shared_max
from nmjax.numerics.radau import tableau
from nmjax.numerics.schedule import (
    LAST_RUNG,
    Outputs,
    Position,
    Span,
    block_size,
    padded,
    rung_for,
    stride,
)

_TARGET_ITERATIONS = 28
_MAX_GROWTH = 4.0
_CHECKPOINT_BYTES = 2**24


class Checkpoint(NamedTuple):
    """All that is needed to take step number `index` again."""

    index: Int[Array, ""]
    position: Position
    state: list[Array]

    @classmethod
    def first(cls, ode: ODE) -> "Checkpoint":
        return cls(jnp.zeros((), jnp.int32), Position.first(), ode.initial())

    def empty_stack(self) -> "Checkpoint":
        """Room for a fixed number of checkpoints, however long the run."""
        size = sum(y.size * y.dtype.itemsize for y in self.state)
        slots = min(max(_CHECKPOINT_BYTES // size, 32), 512)
        return jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), self)

    def stored_in(self, stack: "Checkpoint", slot: Array | int) -> "Checkpoint":
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, slot, 0), stack, self
        )


class Log(NamedTuple):
    """The rung of every accepted step, and a stack whose lower half holds the first steps."""

    steps: Int[Array, ""]
    rungs: Int[Array, " max_steps"]
    stack: Checkpoint


class _Progress(NamedTuple):
    point: Checkpoint
    proposal: Float[Array, ""]
    attempts: Int[Array, ""]
    is_finished: Bool[Array, ""]
    outputs: Outputs
    log: Log | None


def integrate_adaptively(
    ode: ODE, ts: Float[Array, " times"], control: Control, *, keep_log: bool
) -> tuple[Solution, Log | None]:
    """Run to the last time. With `keep_log` the steps are also fit to carry derivatives."""
    padded_ts, first = padded(ts), Checkpoint.first(ode)

    def attempt(progress: _Progress) -> _Progress:
        point, log = progress.point, progress.log
        rung = rung_for(ode, point.position, jnp.minimum(progress.proposal, control.max_step))
        span, position = stride(ode, point.position, rung)
        step = take_step(
            ode, control, point.state, point.position.segment, *span[:2], with_gain=keep_log
        )
        is_bad, factor = _judge(ode, control, span, step, keep_log)
        is_good = ~shared_max(is_bad)
        if log is not None:
            stack = point.stored_in(log.stack, jnp.minimum(point.index, len(log.stack.index) // 2))
            log = Log(point.index + is_good, log.rungs.at[point.index].set(rung), stack)
        # A step that an edge cut short is no reason to shorten the next one.
        proposal = jnp.maximum(span.length * factor, jnp.where(factor < 1, 0, progress.proposal))
        span = span._replace(horizon=jnp.where(is_good, span.horizon, -1))
        return _Progress(
            point=_select(is_good, Checkpoint(point.index + 1, position, step.state), point),
            proposal=proposal,
            attempts=jnp.where(rung < LAST_RUNG, progress.attempts + 1, control.max_steps),
            is_finished=~shared_max(span.horizon < jnp.finfo(ts.dtype).max),
            outputs=progress.outputs.extend(ode, padded_ts, block_size(ts), span, step.values),
            log=log,
        )

    log = None
    if keep_log:
        log = Log(first.index, jnp.zeros(control.max_steps, jnp.int16), first.empty_stack())
    last = jax.lax.while_loop(
        lambda progress: ~progress.is_finished & (progress.attempts < control.max_steps),
        attempt,
        _Progress(first, ode.first_step, first.index, jnp.bool(False), Outputs.empty(ode, ts), log),
    )
    steps, unfinished = last.point.index.astype(float), (~last.is_finished).astype(float)
    return Solution(last.outputs.trimmed(ts), steps, unfinished), last.log


def _judge(
    ode: ODE, control: Control, span: Span, step: Step, for_derivatives: bool
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether to reject a step, and the factor for the length of the next."""
    order = len(tableau().nodes)
    is_bad = (step.error > 1) | (step.iterations >= MAX_ITERATIONS)
    factor = jnp.minimum(0.9 * step.error ** (-1 / order), _TARGET_ITERATIONS / step.iterations)
    if for_derivatives:
        # A solution at rest allows steps that its derivative does not. The polynomial follows
        # a wave of this phase to the tolerance.
        phase = 2.25 * order * control.rtol ** (1 / order)
        excess = span.length * jnp.fmax(ode.frequency(span.start), 3 * step.gain) / phase
        is_bad, factor = is_bad | (excess > 1.15), jnp.fmin(factor, 1 / excess)
    return is_bad, jnp.clip(factor, 0.2, jnp.where(is_bad, 0.8, _MAX_GROWTH))


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
