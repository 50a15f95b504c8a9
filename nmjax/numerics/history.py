"""What an integration keeps for its derivatives, in a fixed amount of memory."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax.numerics.ode import ODE, Values
from nmjax.numerics.products import times_matrix
from nmjax.numerics.radau import interpolation, tableau
from nmjax.numerics.schedule import MAX_STRIDES, Position, reach

_STACK_BYTES = 2**24
_TAPE_BYTES = 2**23

Item = TypeVar("Item")


class Checkpoint(NamedTuple):
    """All that is needed to go on from stride number `index`."""

    index: Int[Array, ""]
    position: Position
    state: list[Array]

    @classmethod
    def first(cls, ode: ODE) -> "Checkpoint":
        return cls(jnp.zeros((), jnp.int32), Position.first(), ode.initial())


class Stretch(NamedTuple):
    """A solved step: `strides` strides from number `index`, and each tier at the step's nodes."""

    index: Int[Array, ""]
    strides: Int[Array, ""]
    position: Position
    reached: Float[Array, ""]
    nodes: list[Values]

    def holds(self, index: Int[Array, ""]) -> Bool[Array, "..."]:
        return (self.index <= index) & (index < self.index + self.strides)

    def part(self, index: Int[Array, ""], rung: Int[Array, ""]) -> tuple[Checkpoint, list[Values]]:
        """The start of one of the strides, and each tier at that stride's own nodes."""
        segment, first = self.position
        start = reach(first, rung, index - self.index)[0]
        fractions = start - first + (reach(start, rung)[0] - start) * tableau().nodes
        weights = interpolation(
            fractions / jnp.where(self.reached > first, self.reached - first, 1)
        )
        nodes = [times_matrix(y, weights) for y in self.nodes]
        return Checkpoint(index, Position(segment, start), [y[..., 0] for y in nodes]), nodes


class History(NamedTuple):
    """A tape of the latest steps, and checkpoints from which to solve the others again.

    Attributes:
        stack: Checkpoints in order of time, of which the first `height` are in use.
    """

    stack: Checkpoint
    height: Int[Array, ""]
    tape: Stretch

    @classmethod
    def beginning_at(cls, first: Checkpoint) -> "History":
        nodes = len(tableau().nodes)
        size = sum(y.size * y.dtype.itemsize for y in first.state)
        values = [jnp.zeros((*y.shape, nodes), y.dtype) for y in first.state]
        blank = Stretch(first.index, first.index, first.position, jnp.zeros(()), values)
        stack = _room_for(first, min(max(_STACK_BYTES // size, 32), 512))
        tape = _room_for(blank, min(max(_TAPE_BYTES // (nodes * size), 1), 128))
        return cls(with_item(stack, 0, first), jnp.ones((), jnp.int32), tape)

    def taped(self, number: Int[Array, ""], stretch: Stretch) -> "History":
        return self._replace(tape=with_item(self.tape, number % len(self.tape.index), stretch))


class Log(NamedTuple):
    """The number of strides of a run, the rung of each, and its history."""

    strides: Int[Array, ""]
    rungs: Int[Array, " slots"]
    history: History

    @classmethod
    def beginning_at(cls, first: Checkpoint, max_steps: int) -> "Log":
        rungs = jnp.zeros(max_steps + MAX_STRIDES, jnp.int16)
        return cls(first.index, rungs, History.beginning_at(first))

    def with_attempt(
        self, number: Int[Array, ""], rung: Int[Array, ""], stretch: Stretch, after: Checkpoint
    ) -> "Log":
        """Note an attempt at step `number`, after which the run stands at `after`.

        The next attempt overwrites a rejected one. Each tapeful of steps leaves a checkpoint,
        until only the half of the stack that the replay needs is free.
        """
        rungs = jnp.full(MAX_STRIDES, rung)
        rungs = jax.lax.dynamic_update_slice_in_dim(self.rungs, rungs, stretch.index, 0)
        stack, height, tape = self.history.taped(number, stretch)
        is_due = (after.index > stretch.index) & ((number + 1) % len(tape.index) == 0)
        is_kept = is_due & (height < len(stack.index) // 2)
        history = History(with_item(stack, height, after), height + is_kept, tape)
        return Log(after.index, rungs, history)


def item_of(items: Item, slot: Int[Array, ""]) -> Item:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, slot, keepdims=False), items)


def with_item(items: Item, slot: Int[Array, ""] | int, item: Item) -> Item:
    return jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, slot, 0), items, item
    )


def _room_for(item: PyTree, slots: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), item)
