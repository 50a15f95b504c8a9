"""What an integration keeps for its derivatives, in a fixed amount of memory."""

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nmjax._jax.products import times_matrix
from nmjax._jax.tree_buffer import TreeBuffer
from nmjax._util.fields import with_fields
from nmjax._util.limits import bytes_of, require_memory_per_member
from nmjax.integrate.ode import State, Values
from nmjax.integrate.radau import interpolation
from nmjax.integrate.schedule import MAX_SUBSTEPS, Position, advance

# Enough that most runs solve no step twice, and little enough for a batch of gradients.
_STACK_BYTES = 2**24
_TAPE_BYTES = 2**23


class Snapshot(NamedTuple):
    """All that is needed to go on from substep number `index`."""

    index: Int[Array, ""]
    position: Position
    state: State

    @classmethod
    def first(cls, state: State) -> "Snapshot":
        return cls(jnp.zeros((), jnp.int32), Position.first(), state)


class DenseStep(NamedTuple):
    """A solved step: some substeps from number `index` on, and each block at the step's nodes."""

    index: Int[Array, ""]
    substeps: Int[Array, ""]
    position: Position
    reached: Float[Array, ""]
    nodes: dict[str, Values]

    def holds(self, index: Int[Array, ""]) -> Bool[Array, "..."]:
        return (self.index <= index) & (index < self.index + self.substeps)

    def part(
        self, index: Int[Array, ""], size_index: Int[Array, ""], nodes: np.ndarray
    ) -> tuple[Snapshot, dict[str, Values]]:
        """The start of one of the substeps, and each block at that substep's own nodes."""
        segment, first = self.position
        start = advance(first, size_index, index - self.index).fraction
        end = advance(start, size_index).fraction
        fractions = start - first + (end - start) * nodes
        weights = interpolation(
            fractions / jnp.where(self.reached > first, self.reached - first, 1), nodes
        )
        at_nodes = {name: times_matrix(y, weights) for name, y in self.nodes.items()}
        state = {name: y[..., 0] for name, y in at_nodes.items()}
        return Snapshot(index, Position(segment, start), state), at_nodes


class History(NamedTuple):
    """A tape of the latest steps, and checkpoints from which to solve the others again.

    Attributes:
        stack: Snapshots in order of time, of which the first `height` are in use.
    """

    stack: TreeBuffer[Snapshot]
    height: Int[Array, ""]
    tape: TreeBuffer[DenseStep]

    @classmethod
    def beginning_at(cls, first: Snapshot, nodes: np.ndarray) -> "History":
        size = bytes_of(first.state.values())
        values = jax.tree.map(lambda y: jnp.zeros((*y.shape, len(nodes)), y.dtype), first.state)
        blank = DenseStep(first.index, first.index, first.position, jnp.zeros(()), values)
        stack = TreeBuffer.for_items_like(first, min(max(_STACK_BYTES // size, 32), 512))
        tape = TreeBuffer.for_items_like(
            blank, min(max(_TAPE_BYTES // (len(nodes) * size), 1), 128)
        )
        return cls(stack.with_item(0, first), jnp.ones((), jnp.int32), tape)

    def of_blocks(self, names: Collection[str]) -> "History":
        """The history of these blocks alone."""
        stack = self.stack.arrays
        tape = self.tape.arrays
        stack = stack._replace(state={name: stack.state[name] for name in names})
        tape = tape._replace(nodes={name: tape.nodes[name] for name in names})
        return self._replace(
            stack=with_fields(self.stack, arrays=stack), tape=with_fields(self.tape, arrays=tape)
        )

    def taped(self, number: Int[Array, ""], dense_step: DenseStep) -> "History":
        # The forward run's history stays alive beside the one that the adjoint rewrites.
        size = 2 * bytes_of(jax.tree.leaves(self)) / 16
        require_memory_per_member(dense_step, size, "The gradient's tapes")
        return self._replace(tape=self.tape.with_item(number % self.tape.slots, dense_step))


class Log(NamedTuple):
    """The number of substeps of a run, the size index of each, and its history."""

    substeps: Int[Array, ""]
    size_indices: Int[Array, " slots"]
    history: History

    @classmethod
    def beginning_at(cls, first: Snapshot, nodes: np.ndarray, max_steps: int) -> "Log":
        size_indices = jnp.zeros(max_steps + MAX_SUBSTEPS, jnp.int16)
        return cls(first.index, size_indices, History.beginning_at(first, nodes))

    def with_attempt(
        self,
        number: Int[Array, ""],
        size_index: Int[Array, ""],
        dense_step: DenseStep,
        after: Snapshot,
    ) -> "Log":
        """Note an attempt at step `number`, after which the run stands at `after`.

        The next attempt overwrites a rejected one. Whenever the tape has been filled once more,
        a checkpoint is saved. That stops when the stack is half full: the adjoint needs the rest.
        """
        size_indices = jnp.full(MAX_SUBSTEPS, size_index)
        size_indices = jax.lax.dynamic_update_slice_in_dim(
            self.size_indices, size_indices, dense_step.index, 0
        )
        stack, height, tape = self.history.taped(number, dense_step)
        is_due = (after.index > dense_step.index) & ((number + 1) % tape.slots == 0)
        is_kept = is_due & (height < stack.slots // 2)
        # The slot above the top is written every time, which spares a branch.
        stack = stack.with_item(height, after)
        history = History(stack, jnp.where(is_kept, height + 1, height), tape)
        return Log(after.index, size_indices, history)
