"""Blocks become real numbers in a known order, and come back as they were."""

import jax.numpy as jnp
import numpy as np
import pytest
from models import distance

from nmjax.integrate.flat import FlatLayout

BLOCKS = {
    "state": jnp.array([[1, 2 + 3j], [2 - 3j, 4]]),
    "complex": jnp.array([5 + 6j, 7 + 8j]),
    "empty": jnp.zeros((0, 2), complex),
    "real": jnp.array(9.0),
}
LAYOUT = FlatLayout(BLOCKS, units={"complex": 0.5}, hermitian=["state"])
VECTOR = np.array([1, 5, -1, 4, 10, 14, 12, 16, 9.0])


def test_the_places_of_the_blocks():
    assert LAYOUT.size == 9
    assert [(x.start, x.stop) for x in LAYOUT.places.values()] == [(0, 4), (4, 8), (8, 8), (8, 9)]


@pytest.mark.parametrize("columns", [1.0, np.array([1.0, -2, 3])], ids=["one", "columns"])
def test_packing_and_unpacking(columns):
    blocks = {name: np.multiply.outer(x, columns) for name, x in BLOCKS.items()}
    vector = LAYOUT.pack(blocks)
    assert distance(vector, np.multiply.outer(VECTOR, columns)) == 0
    for name, block in LAYOUT.unpack(vector).items():
        np.testing.assert_array_equal(block, blocks[name], strict=True)
