"""How `vmap` takes the members of work that must not simply be batched.

On a CPU they take turns. Elsewhere they run side by side, in blocks if their work arrays would not
fit. Only a batching rule learns the size of a batch, so this holds for batch axes, for a sweep and
for the user's own `vmap` alike.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from nmjax._util.device import choices
from nmjax._util.limits import members_with_work_arrays


def one_at_a_time(function: Callable, work_bytes: int = 0) -> Callable:
    """`function`, which must not be differentiated, and needs `work_bytes` for each member."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: PyTree[bool], *args: PyTree) -> tuple[PyTree, PyTree[bool]]:
        own, shared = eqx.partition(list(args), is_batched)
        result = _for_many(function, work_bytes)(own, shared)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _for_many(function: Callable, work_bytes: int) -> Callable[[PyTree, PyTree], PyTree]:
    """`function` for a batch, from the arguments that have a leading axis and from the others."""

    def mapped(own: PyTree, shared: PyTree) -> PyTree:
        def member(own: PyTree) -> PyTree:
            return function(*eqx.combine(own, shared))

        together = partial(_side_by_side, member, work_bytes)
        if not choices("cpu").takes_turns:
            return together(own)
        # Arrays may lie on the CPU of a machine that has a GPU, so the lowering decides.
        return jax.lax.platform_dependent(own, cpu=partial(jax.lax.map, member), default=together)

    wrapped = custom_vmap(mapped)

    @wrapped.def_vmap
    def joined(outer: int, is_batched: PyTree[bool], own: PyTree, shared: PyTree) -> tuple:
        """A further `vmap` joins its axis to the first, so that a block counts all members."""
        own_is_batched, shared_is_batched = is_batched
        inner = jax.tree.leaves(own)[0].shape[int(jax.tree.leaves(own_is_batched)[0])]

        def with_both_axes(x: Array, has_outer: bool) -> Array:
            x = x if has_outer else jnp.broadcast_to(x, (outer, *x.shape))
            return x.reshape(outer * inner, *x.shape[2:])

        varying, shared = eqx.partition(shared, shared_is_batched)
        own = eqx.combine(
            jax.tree.map(with_both_axes, own, own_is_batched),
            jax.tree.map(lambda x: jnp.repeat(x, inner, axis=0), varying),
        )
        flat = _for_many(function, work_bytes)(own, shared)
        result = jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _side_by_side(member: Callable[[PyTree], PyTree], work_bytes: int, own: PyTree) -> PyTree:
    size = jax.tree.leaves(own)[0].shape[0]
    # An export may leave the size symbolic.
    if not work_bytes or not isinstance(size, int):
        return jax.vmap(member)(own)
    count = math.ceil(size / members_with_work_arrays(size, work_bytes))
    if count == 1:
        return jax.vmap(member)(own)

    def block(numbers: Array) -> PyTree:
        return jax.vmap(member)(jax.tree.map(lambda x: x[numbers], own))

    # The last block is filled with copies of the last member.
    numbers = jnp.minimum(jnp.arange(count * math.ceil(size / count)), size - 1)
    found = jax.lax.map(block, numbers.reshape(count, -1))
    return jax.tree.map(lambda y: y.reshape(len(numbers), *y.shape[2:])[:size], found)
