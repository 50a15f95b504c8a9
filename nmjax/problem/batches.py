"""Leading batch axes, broadcast as in NumPy and solved as one `vmap`."""

from collections.abc import Callable
from functools import lru_cache
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath, SequenceKey
from jaxtyping import Array, PyTree

from nmjax._util.device import side_by_side
from nmjax._util.fields import CORE_AXES
from nmjax.linalg.blocks import in_blocks, most_at_once

Shape = tuple[int, ...]
TreeStructure = Any
"""A `PyTreeDef`, which type checkers do not take for a class."""


def _batch_axes(tree: PyTree, path: KeyPath, leaf: object) -> Shape:
    """The leading shape of a leaf, if the innermost field that holds it is a `batch_field`."""
    # Walk down the path. Each field on the way replaces what the fields around it declared.
    node = tree
    owner = None
    core = None
    for key in path:
        if isinstance(key, GetAttrKey):
            field = getattr(node, "__dataclass_fields__", {}).get(key.name)
            owner = node
            core = None if field is None else field.metadata.get(CORE_AXES)
            node = getattr(node, key.name, None)
        elif isinstance(key, SequenceKey | DictKey) and isinstance(node, list | tuple | dict):
            node = node[key.idx if isinstance(key, SequenceKey) else key.key]  # pyright: ignore
        else:
            return ()
    if core is None:
        return ()
    shape = getattr(leaf, "shape", ())
    core_axes = core if isinstance(core, int) else core(owner, leaf)
    return shape[: max(len(shape) - core_axes, 0)]


def _leading_shapes(tree: PyTree) -> list[tuple[KeyPath, Shape]]:
    return [(path, _batch_axes(tree, path, x)) for path, x in jax.tree.leaves_with_path(tree)]


def batch_shapes(tree: PyTree) -> list[Shape]:
    """The batch axes of each leaf."""
    return [shape for _, shape in _leading_shapes(tree)]


def _name_of(path: KeyPath) -> str:
    """The path as the user would write it, without the outermost container and the first dot."""
    return jax.tree_util.keystr(path[1:])[1:]


def batch_shape(tree: PyTree) -> Shape:
    """The broadcast of the batch axes of all leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return _batch_shape(structure, tuple(getattr(x, "shape", ()) for x in leaves))


@lru_cache(1024)
def _batch_shape(structure: TreeStructure, shapes: tuple[Shape, ...]) -> Shape:
    # Only the shapes matter, so the answer can be cached. These leaves take no memory.
    tree = structure.unflatten(np.broadcast_to(0, shape) for shape in shapes)
    batched = [(path, shape) for path, shape in _leading_shapes(tree) if shape]
    try:
        shape = np.broadcast_shapes(*(shape for _, shape in batched))
    except ValueError:
        shape = None
    if shape is None or 0 in shape:
        found = [f"`{_name_of(path)}` has {leading}" for path, leading in batched]
        raise ValueError(
            f"Leading axes are a batch, which must broadcast and not be empty, but "
            f"{', '.join(found)}. For every combination, give each its own axis with None."
        )
    return shape


def map_batch(function: Callable[[PyTree], PyTree], tree: PyTree, block: int) -> PyTree:
    """`function` of every member, about `block` at a time. What they share is computed once."""

    def block_by_block(of_many: Callable, flat: dict[int, Array], members: int) -> PyTree:
        with side_by_side(min(members, most_at_once(block))):
            return in_blocks(of_many, flat, block, heeds_ctrl_c=True)

    return _mapped(function, tree, block_by_block)


def map_members(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """A light `function` of every member, all at once."""
    return _mapped(lambda own: function(*own), (tree,), lambda of_many, flat, _: of_many(flat))


def _mapped(function: Callable[[PyTree], PyTree], tree: PyTree, apply: Callable) -> PyTree:
    shape = batch_shape(tree)
    if not shape:
        return function(tree)
    leaves, structure = jax.tree.flatten(tree)
    # Only the leaves with batch axes are mapped over, each with those axes flattened into one.
    flat = {}
    for index, (_, leading) in enumerate(_leading_shapes(tree)):
        if leading:
            core = leaves[index].shape[len(leading) :]
            flat[index] = jnp.broadcast_to(leaves[index], shape + core).reshape(prod(shape), *core)

    def member(own: dict[int, Array]) -> PyTree:
        return function(structure.unflatten(own.get(i, leaf) for i, leaf in enumerate(leaves)))

    outputs = apply(jax.vmap(member), flat, prod(shape))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), outputs)
