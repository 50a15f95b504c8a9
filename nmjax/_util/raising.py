"""Raising an error from compiled code, on one device or on a mesh of them."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array, Int

Tree = TypeVar("Tree")
Index = Int[Array, ""]


def raising(value: Tree, index: Index, messages: tuple[str, ...]) -> Tree:
    """`value`, whose use raises `messages[index]` unless `index` is negative."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return _checked(value, index, messages)
    # What passes through the callback loses its place on the mesh, so only a flag does.
    if mesh.auto_axes or mesh.explicit_axes:
        # JAX allows no `shard_map` inside a `vmap` over a sharded axis. A new thread is in none.
        with ThreadPoolExecutor(1) as thread:
            program = thread.submit(_on_every_device, mesh, messages).result()
        largest = _largest_of_batch(index.astype(jnp.int32))
        (never,) = jax.core.eval_jaxpr(program.jaxpr, program.consts, largest)
    else:
        never = _checked(jnp.array(False), index, messages)
    return jax.tree.map(lambda x: jnp.where(never, jnp.zeros_like(x), x), value)


def _checked(value: Tree, index: Index, messages: tuple[str, ...]) -> Tree:
    return eqx.branched_error_if(value, index >= 0, index, messages, on_error="raise")


def _on_every_device(mesh: AbstractMesh, messages: tuple[str, ...]) -> Any:
    """The traced check. If only one device raised, the others would wait for it for ever."""
    with jax.sharding.use_abstract_mesh(mesh):
        flag_of = jax.shard_map(
            lambda index: _checked(jnp.array(False), index, messages),
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(),
            axis_names={*mesh.auto_axes, *mesh.explicit_axes},
            check_vma=False,
        )
        return jax.make_jaxpr(flag_of)(jax.ShapeDtypeStruct((), jnp.int32))


@custom_vmap
def _largest_of_batch(index: Index) -> Index:
    return index


@_largest_of_batch.def_vmap
def _(_size: int, _is_batched: list[bool], indices: Array) -> tuple[Index, bool]:
    return _largest_of_batch(indices.max()), False
