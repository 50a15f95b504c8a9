"""Leading batch axes, broadcast as in NumPy and solved as one `vmap`."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nmjax.baths.environment import Environment
from nmjax.baths.leads import Lead
from nmjax.equations.drives import Signal
from nmjax.numerics.blocks import in_blocks

# Members that share their steps on a CPU. More would not stay in cache.
_CPU_BLOCK = 64
# The number of trailing axes that belong to one member, where it is not two.
_CORE_AXES = {"c": 1, "nu": 1, "mu": 0, "e_ops": 3}


def _is_opaque(node: Any) -> bool:
    return isinstance(node, Environment | Lead | Signal)


def _leading_shapes(tree: PyTree) -> list[tuple[Any, tuple[int, ...]]]:
    """The path and the batch shape of each node."""
    shapes = []
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=_is_opaque):
        shape = () if _is_opaque(node) else getattr(node, "shape", ())
        core = _CORE_AXES.get(getattr(path[-1], "name", ""), 2)
        shapes.append((path, shape[: max(len(shape) - core, 0)]))
    return shapes


def batch_shape(tree: PyTree) -> tuple[int, ...]:
    batched = [(path, shape) for path, shape in _leading_shapes(tree) if shape]
    try:
        shape = np.broadcast_shapes(*(shape for _, shape in batched))
    except ValueError:
        shape = (0,)
    if 0 in shape:
        found = (f"`{jax.tree_util.keystr(path[1:])[1:]}` has {shape}" for path, shape in batched)
        raise ValueError(
            f"Leading axes are a batch, which must broadcast and not be empty, but "
            f"{', '.join(found)}. For every combination, give each its own axis with None."
        )
    return shape


def _block_size(members: int) -> int:
    return _CPU_BLOCK if jax.default_backend() == "cpu" else members


def members_at_once(members: int) -> int:
    """How many members of a batch are in memory together."""
    return min(members, 2 * _block_size(members))


def map_batch(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """`function` of every member. What has no batch axes is computed once for all."""
    shape = batch_shape(tree)
    if not shape:
        return function(tree)
    nodes, structure = jax.tree.flatten(tree, is_leaf=_is_opaque)
    flat = {}
    for index, (_, leading) in enumerate(_leading_shapes(tree)):
        if leading:
            core = nodes[index].shape[len(leading) :]
            flat[index] = jnp.broadcast_to(nodes[index], shape + core).reshape(prod(shape), *core)

    def member(own: dict[int, Any]) -> PyTree:
        return function(structure.unflatten(own.get(i, node) for i, node in enumerate(nodes)))

    outputs = in_blocks(jax.vmap(member), flat, _block_size(prod(shape)))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), outputs)
