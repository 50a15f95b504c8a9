"""Derivatives of an integration, by replaying its logged steps forward or backward."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from nmjax.numerics.collocation import take_step
from nmjax.numerics.derivatives import Rule, pull_through, push_through, restrict
from nmjax.numerics.ode import ODE, Control, Solution
from nmjax.numerics.primitives import shared_max
from nmjax.numerics.schedule import Outputs, Span, block_size, padded, read, stride
from nmjax.numerics.stepping import Checkpoint, Log, integrate_adaptively

Args = tuple[ODE, Array, Control]


@dataclass(frozen=True)
class Collocation(Rule):
    """The adaptive integration of (ode, ts, control)."""

    reuses_checkpoints: bool = True

    def value(self, args: Args) -> Solution:
        return integrate_adaptively(*args, keep_log=False)[0]

    def record(self, args: Args) -> tuple[Solution, Log | None]:
        return integrate_adaptively(*args, keep_log=True)

    def smooth(self) -> Rule:
        # Logged states carry no derivative of their own, which a second derivative needs.
        return Collocation(reuses_checkpoints=False)

    def push(self, args: Args, moving: PyTree[bool], memo: Log, tangent: PyTree) -> Solution:
        def replay(args: Args) -> Solution:
            ode, ts, _ = args

            def advance(_: Any, carry: tuple[Checkpoint, Outputs]) -> tuple[Checkpoint, Outputs]:
                point, span, values = _repeat(args, memo, carry[0])
                return point, carry[1].extend(ode, padded(ts), block_size(ts), span, values)

            first = Checkpoint.first(ode), Outputs.empty(ode, ts)
            outputs = jax.lax.fori_loop(0, memo.steps, advance, first)[1]
            return Solution(outputs.trimmed(ts), jnp.zeros(()), jnp.zeros(()))

        return push_through(replay, args, moving, tangent)

    def pull(self, args: Args, moving: PyTree[bool], memo: Log, cotangent: Solution) -> PyTree:
        ode, ts, _ = args
        rebuild, active = restrict(lambda args: args, args, moving)
        weights = jax.tree.map(
            lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, block_size(ts))]), cotangent.outputs
        )

        def undo_step(carry: tuple) -> tuple:
            index, stack, top, unread, for_state, for_args = carry
            stack, top = _uncover(args, memo, stack, top, index)
            point = _entry(stack, top)

            def step(active: PyTree, state: list[Array]) -> tuple:
                after, span, values = _repeat(rebuild(active), memo, point._replace(state=state))
                return after.state, span, values

            (_, span, values), pull_step = jax.vjp(step, active, point.state)
            is_over = span.start >= ode.edges[-1]
            first = jnp.where(is_over, len(ts), jnp.searchsorted(ts, span.start)).astype(jnp.int32)

            def undo_block(carry: tuple) -> tuple:
                cursor, sums = carry
                size = block_size(ts)
                is_inside = cursor + jnp.arange(size) < unread

                def outputs(active: PyTree, span: Span, values: PyTree) -> PyTree:
                    ode, ts, _ = rebuild(active)
                    block = jax.lax.dynamic_slice_in_dim(padded(ts), cursor, size)
                    return read(ode, span, values, block, is_inside)

                weight = jax.tree.map(
                    lambda x: is_inside * jax.lax.dynamic_slice_in_dim(x, cursor, size, -1), weights
                )
                return cursor + size, _add(sums, jax.vjp(outputs, active, span, values)[1](weight))

            _, (for_args, for_span, for_values) = jax.lax.while_loop(
                lambda carry: shared_max(carry[0] < unread),
                undo_block,
                (first, (for_args, _zeros(span), _zeros(values))),
            )
            from_step, for_state = pull_step((for_state, for_span, for_values))
            return index - 1, stack, top - 1, first, for_state, _add(for_args, from_step)

        start = Checkpoint.first(ode)
        if self.reuses_checkpoints:
            stack, top = memo.stack, jnp.minimum(memo.steps, len(memo.stack.index) // 2) - 1
        else:
            stack, top = start.stored_in(start.empty_stack(), 0), start.index
        *_, for_state, for_args = jax.lax.while_loop(
            lambda carry: carry[0] >= 0,
            undo_step,
            (memo.steps - 1, stack, top, jnp.int32(len(ts)), _zeros(start.state), _zeros(active)),
        )
        return _add(for_args, pull_through(lambda args: args[0].initial(), args, moving, for_state))


def _repeat(args: Args, log: Log, point: Checkpoint) -> tuple[Checkpoint, Span, PyTree]:
    ode, _, control = args
    span, position = stride(ode, point.position, log.rungs[point.index])
    step = take_step(ode, control, point.state, point.position.segment, *span[:2], is_replay=True)
    return Checkpoint(point.index + 1, position, step.state), span, step.values


def _uncover(
    args: Args, log: Log, stack: Checkpoint, top: Int[Array, ""], index: Int[Array, ""]
) -> tuple[Checkpoint, Int[Array, ""]]:
    """Step on from the top checkpoint to step `index`, spreading new ones over the free slots."""

    def push(carry: tuple[Checkpoint, Array]) -> tuple[Checkpoint, Array]:
        stack, top = carry
        point = _entry(stack, top)
        distance, free = index - point.index, len(stack.index) - 1 - top
        # Gaps shrink with the free slots, so each fits whole when its turn comes.
        gap = jnp.where(distance <= free, 1, jnp.minimum(2 * distance // free, distance))
        point = jax.lax.fori_loop(0, gap, lambda _, point: _repeat(args, log, point)[0], point)
        return point.stored_in(stack, top + 1), top + 1

    return jax.lax.while_loop(lambda carry: carry[0].index[carry[1]] < index, push, (stack, top))


def _entry(stack: Checkpoint, slot: Int[Array, ""]) -> Checkpoint:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, slot, keepdims=False), stack)


def _add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
