"""A map over a long axis in blocks, which bounds memory and keeps the work in cache."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nmjax._jax.interrupts import can_be_stopped, may_go_on

# Blocks fill whole vector registers.
_LANES = 8


def most_at_once(size: int) -> int:
    """The most entries that `in_blocks` takes together. Two blocks are not worth a loop."""
    return 2 * size if size > 1 else 1


def in_blocks(
    function: Callable[[PyTree], PyTree], inputs: PyTree, size: int, *, heeds_ctrl_c: bool = False
) -> PyTree:
    """`function(inputs)`, for a function that acts on each entry of a leading axis by itself.

    A block has about `size` entries. Reverse mode recomputes it, and stores nothing.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if length <= most_at_once(size):
        return function(inputs)
    # The blocks are made as even as they can be, so that little is padded.
    size = math.ceil(length / math.ceil(length / size))
    if size >= _LANES:
        size = _LANES * math.ceil(size / _LANES)
    count = math.ceil(length / size)

    def split(x: Array) -> Array:
        padding = [(0, count * size - length)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(count, size, *x.shape[1:])

    mapped = _map_until_stopped if heeds_ctrl_c and can_be_stopped() else jax.lax.map
    outputs = mapped(jax.checkpoint(function), jax.tree.map(split, inputs))
    return jax.tree.map(lambda y: y.reshape(count * size, *y.shape[2:])[:length], outputs)


def _map_until_stopped(function: Callable[[PyTree], PyTree], blocks: PyTree) -> PyTree:
    """`jax.lax.map`, which gives zeros from the moment that the program is to stop."""

    def next_block(count: Array, block: PyTree) -> tuple[Array, PyTree]:
        def nothing(block: PyTree) -> PyTree:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, block))

        return count + 1, jax.lax.cond(may_go_on(count), function, nothing, block)

    _, outputs = jax.lax.scan(next_block, jnp.int32(0), blocks)
    return outputs
