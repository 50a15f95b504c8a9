"""A run whose input lies on a mesh of devices."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from nmjax._jax.meshes import (
    mesh_of,
    on_each_device,
    sharding_of,
    with_automatic_axes,
    with_constants_on_host,
)
from nmjax.baths.backend import Values
from nmjax.methods.method import Method
from nmjax.problem.batches import Shape, batch_shape, batch_shapes
from nmjax.problem.problem import Problem
from nmjax.runtime.task import Task

Output = TypeVar("Output")
Run = Callable[[Task, Method, Problem, Values | None], Output]
Batch = tuple[Method, Problem]
Split = tuple[tuple[Any, ...], ...]
"""For each batch axis, the axes of the mesh over which it is sharded."""

# A JAX context, so that a program for one split is not used for another.
_split = jax.make_user_context(())


def on_any_mesh(run: Run[Output]) -> Run[Output]:
    """A decorator with which a run works inside `shard_map`, and on a sharded batch.

    The results are sharded as the batch was.
    """
    run = on_each_device(run)

    @wraps(run)
    def sharded(task: Task, method: Method, problem: Problem, ts: Values | None) -> Output:
        if mesh_of((method, problem, ts)) is None:
            return run(task, method, problem, ts)
        # A bath that was fitted under a mesh must not tie a sweep to that mesh.
        method, problem, ts = with_constants_on_host((method, problem, ts))
        mesh = mesh_of((method, problem, ts))
        if mesh is None:
            return run(task, method, problem, ts)
        shape = batch_shape((method, problem))
        split = _split_of((method, problem))

        def split_run(given: tuple[Method, Problem, Values | None]) -> Output:
            with _split(split):
                return run(task, *given)

        def spec_of_result(x: Array) -> PartitionSpec:
            return _spec(split, shape) if x.shape[: len(shape)] == shape else PartitionSpec()

        return with_automatic_axes(split_run, (method, problem, ts), mesh, spec_of_result)

    return sharded


def _split_of(batch: Batch) -> Split:
    split: list[tuple[Any, ...]] = [()] * len(batch_shape(batch))
    for leading, leaf in zip(batch_shapes(batch), jax.tree.leaves(batch), strict=True):
        sharding = sharding_of(leaf)
        own = () if sharding is None else sharding.spec[: len(leading)]
        for axis, entry in enumerate(own, start=len(split) - len(leading)):
            names = entry if isinstance(entry, tuple) else (entry,)
            # An axis of the mesh can serve only one axis of the batch.
            if entry is not None and not split[axis] and set(names).isdisjoint(sum(split, ())):
                split[axis] = names
    return tuple(split)


def _spec(split: Split, leading: Shape) -> PartitionSpec:
    """For an array with these batch axes, which broadcast against the others."""
    axes = zip(split[len(split) - len(leading) :], leading, strict=True)
    return PartitionSpec(*(names if names and size > 1 else None for names, size in axes))


def device_by_device(
    function: Callable[[Batch, Array | None], Output], batch: Batch, ts: Array | None
) -> Output:
    """`function(batch, ts)`. If the batch is sharded, each device takes its own adaptive steps."""
    split = _split.value
    shape = batch_shape(batch)
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    if not (has_mesh and any(split) and len(split) == len(shape)):
        return function(batch, ts)
    leaves, structure = jax.tree.flatten(batch)
    arrays, others = eqx.partition(leaves, eqx.is_array)

    @on_each_device
    def of_own(arrays: list[Array | None], ts: Array | None) -> Output:
        return function(structure.unflatten(eqx.combine(arrays, others)), ts)

    return jax.shard_map(
        of_own,
        in_specs=([_spec(split, x) for x in batch_shapes(batch)], PartitionSpec()),
        out_specs=_spec(split, shape),
        axis_names=set(sum(split, ())),
        check_vma=False,
    )(arrays, ts)
