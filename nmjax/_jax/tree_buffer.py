"""Slots for pytrees of one form. Their scalars share one array, which is one kernel to write."""

from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

Item = TypeVar("Item")


class TreeBuffer(eqx.Module, Generic[Item]):
    """A fixed number of slots, each for one pytree.

    Scalars are kept as floats, so an integer must be small enough to be exact as one.

    Attributes:
        scalars: A row for each slot.
        arrays: The other leaves, with a first axis for the slots, and None for each scalar.
        dtypes: The type of each scalar.
    """

    scalars: Float[Array, "slots scalars"]
    arrays: PyTree
    dtypes: tuple = eqx.field(static=True)

    @classmethod
    def for_items_like(cls, item: Item, slots: int) -> "TreeBuffer[Item]":
        """A buffer of zeros."""
        scalars, arrays = _split(item)
        arrays = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), arrays)
        return cls(jnp.zeros((slots, len(scalars))), arrays, tuple(x.dtype for x in scalars))

    @property
    def slots(self) -> int:
        return len(self.scalars)

    @property
    def items(self) -> Item:
        """All of them, along a first axis."""
        columns = (self.scalars[..., k].astype(dtype) for k, dtype in enumerate(self.dtypes))
        return jax.tree.map(
            lambda x: next(columns) if x is None else x, self.arrays, is_leaf=lambda x: x is None
        )

    def item(self, slot: Int[Array, ""] | int) -> Item:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, slot, 0, False), self).items

    def with_item(self, slot: Int[Array, ""] | int, item: Item) -> "TreeBuffer[Item]":
        scalars, arrays = _split(item)
        new = TreeBuffer(jnp.stack([x.astype(float) for x in scalars]), arrays, self.dtypes)
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, slot, 0), self, new
        )


def _split(item: PyTree) -> tuple[list[Array], PyTree]:
    scalars, arrays = eqx.partition(item, lambda x: x.ndim == 0)
    return jax.tree.leaves(scalars), arrays
