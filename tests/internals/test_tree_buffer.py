"""A buffer gives back what was put in it, though it keeps all the scalars in one array."""

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._jax.tree_buffer import TreeBuffer


def item(k):
    return jnp.int32(2**23 + k), {"y": jnp.arange(3) * 1j + k}, jnp.asarray(0.1 * k)


def test_items_keep_their_values_and_types():
    buffer = TreeBuffer.for_items_like(item(0), 4).with_item(1, item(1)).with_item(3, item(3))
    for found, put in zip(*map(jax.tree.leaves, (buffer.item(3), item(3))), strict=True):
        assert found.dtype == put.dtype and (found == put).all()
    assert buffer.items[0].tolist() == [0, 2**23 + 1, 0, 2**23 + 3]


def test_scalars_stay_shared_where_the_arrays_are_batched():
    def stored(y):
        return (
            TreeBuffer.for_items_like((jnp.int32(0), y), 2).with_item(1, (jnp.int32(7), y)).item(1)
        )

    index, y = jax.vmap(stored, out_axes=(None, 0))(np.eye(3))
    assert index == 7 and (y == np.eye(3)).all()
