"""Derivatives of an integration, by replaying its logged strides forward or backward."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from nmjax.numerics.collocation import Step, take_step
from nmjax.numerics.derivatives import Rule, pull_through, push_through, restrict
from nmjax.numerics.history import Checkpoint, History, Log, Stretch, item_of, with_item
from nmjax.numerics.ode import ODE, Control, Solution, Values
from nmjax.numerics.primitives import shared_max
from nmjax.numerics.schedule import Outputs, Span, block_size, padded, reach, read, span_to
from nmjax.numerics.stepping import integrate_adaptively

Args = tuple[ODE, Array, Control]


@dataclass(frozen=True)
class Collocation(Rule):
    """The adaptive integration of (ode, ts, control)."""

    reuses_history: bool = True

    def value(self, args: Args) -> Solution:
        return integrate_adaptively(*args, keep_log=False)[0]

    def record(self, args: Args) -> tuple[Solution, Log | None]:
        return integrate_adaptively(*args, keep_log=True)

    def smooth(self) -> Rule:
        # Logged states carry no derivative of their own, which a second derivative needs.
        return Collocation(reuses_history=False)

    def push(self, args: Args, moving: PyTree[bool], memo: Log, tangent: PyTree) -> Solution:
        def replay(args: Args) -> Solution:
            ode, ts, _ = args

            def advance(_: Any, carry: tuple[Checkpoint, Outputs]) -> tuple[Checkpoint, Outputs]:
                point, span, step = _repeat(args, memo, carry[0])
                return point, carry[1].extend(ode, padded(ts), block_size(ts), span, step.values)

            first = Checkpoint.first(ode), Outputs.empty(ode, ts)
            outputs = jax.lax.fori_loop(0, memo.strides, advance, first)[1]
            return Solution(outputs.trimmed(ts), jnp.zeros(()), jnp.zeros(()))

        return push_through(replay, args, moving, tangent)

    def pull(self, args: Args, moving: PyTree[bool], memo: Log, cotangent: Solution) -> PyTree:
        ode, ts, _ = args
        weights = jax.tree.map(
            lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(block_size(ts), 0)]), cotangent.outputs
        )

        def undo_stretch(carry: tuple[_Adjoint, History]) -> tuple[_Adjoint, History]:
            adjoint, history = carry
            history = _uncover(args, memo, history, adjoint.index)
            stretch = item_of(history.tape, jnp.argmax(history.tape.holds(adjoint.index)))
            undo = partial(_undo_stride, args, moving, memo, weights, stretch)
            return jax.lax.while_loop(lambda x: x.index >= stretch.index, undo, adjoint), history

        start = Checkpoint.first(ode)
        history = memo.history if self.reuses_history else History.beginning_at(start)
        zeros = _zeros((start.state, eqx.filter(args, moving)))
        last = _Adjoint(memo.strides - 1, jnp.int32(len(ts)), *zeros)
        first, _ = jax.lax.while_loop(lambda x: x[0].index >= 0, undo_stretch, (last, history))
        from_start = pull_through(lambda args: args[0].initial(), args, moving, first.for_state)
        return _add(first.for_args, from_start)


class _Adjoint(NamedTuple):
    """The cotangents after stride `index`, from all but the first `unread` outputs."""

    index: Int[Array, ""]
    unread: Int[Array, ""]
    for_state: list[Array]
    for_args: PyTree


def _undo_stride(
    args: Args, moving: PyTree[bool], log: Log, weights: PyTree, stretch: Stretch, adjoint: _Adjoint
) -> _Adjoint:
    (ode, ts, _), (index, unread, for_state, for_args) = args, adjoint
    rebuild, active = restrict(lambda args: args, args, moving)
    point, nodes = stretch.part(index, log.rungs[index])

    def stride(active: PyTree, state: list[Array]) -> tuple:
        _, span, step = _repeat(rebuild(active), log, point._replace(state=state), nodes)
        return step.state, span, step.values

    (_, span, values), pull_stride = jax.vjp(stride, active, point.state)
    size, start = block_size(ts), jnp.where(span.start >= ode.edges[-1], jnp.inf, span.start)

    def block_before(ts: Array, unread: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(jnp.append(jnp.full(size, -1.0), ts), unread, size)

    def undo_block(carry: tuple) -> tuple:
        unread, sums = carry
        is_inside = block_before(ts, unread) >= start

        def outputs(active: PyTree, span: Span, values: PyTree) -> PyTree:
            ode, ts, _ = rebuild(active)
            return read(ode, span, values, block_before(ts, unread), is_inside)

        weight = jax.tree.map(
            lambda x: is_inside * jax.lax.dynamic_slice_in_dim(x, unread, size, -1), weights
        )
        sums = _add(sums, jax.vjp(outputs, active, span, values)[1](weight))
        return unread - jnp.sum(is_inside, dtype=jnp.int32), sums

    unread, (for_args, for_span, for_values) = jax.lax.while_loop(
        lambda carry: shared_max(block_before(ts, carry[0])[-1] >= start),
        undo_block,
        (unread, (for_args, _zeros(span), _zeros(values))),
    )
    from_stride, for_state = pull_stride((for_state, for_span, for_values))
    return _Adjoint(index - 1, unread, for_state, _add(for_args, from_stride))


def _repeat(
    args: Args, log: Log, point: Checkpoint, solved: list[Values] | None = None
) -> tuple[Checkpoint, Span, Step]:
    (ode, _, control), (index, position, state) = args, point
    span, after = span_to(ode, position, reach(position.fraction, log.rungs[index])[0])
    step = take_step(
        ode, control, state, position.segment, *span[:2], is_replay=True, solved=solved
    )
    return Checkpoint(index + 1, after, step.state), span, step


def _uncover(args: Args, log: Log, history: History, index: Int[Array, ""]) -> History:
    """Get stride `index` on the tape, spreading checkpoints over the free slots on the way."""
    slots, length = len(history.stack.index), len(history.tape.index)

    def advance(_: Any, carry: tuple[Checkpoint, History]) -> tuple[Checkpoint, History]:
        point, history = carry
        after, _, step = _repeat(args, log, point)
        reached, strides = reach(point.position.fraction, log.rungs[point.index])
        stretch = Stretch(point.index, strides, point.position, reached, step.nodes)
        return after, history.taped(point.index, stretch)

    def approach(history: History) -> History:
        is_useful = (jnp.arange(slots) < history.height) & (history.stack.index <= index)
        height = jnp.sum(is_useful, dtype=jnp.int32)
        point, free = item_of(history.stack, height - 1), jnp.maximum(slots - height, 1)
        tapes = (index - point.index) // length
        # Gaps shrink with the free slots, so each fits whole when its turn comes.
        gap = length * jnp.where(tapes <= free, 1, jnp.minimum(2 * tapes // free, tapes))
        gap = jnp.minimum(gap, index + 1 - point.index)
        point, history = jax.lax.fori_loop(0, gap, advance, (point, history))
        height = jnp.minimum(height + 1, slots)
        return History(with_item(history.stack, height - 1, point), height, history.tape)

    return jax.lax.while_loop(lambda history: ~history.tape.holds(index).any(), approach, history)


def _add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
