"""A run whose input lies on a mesh of devices."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from nmjax._jax.meshes import mesh_of, on_each_device, with_automatic_axes
from nmjax.baths.backend import Values
from nmjax.methods.method import Method
from nmjax.problem.batches import Split, batch_shape, batch_spec
from nmjax.problem.problem import Problem
from nmjax.runtime.task import Task

Output = TypeVar("Output")
Run = Callable[[Task, Method, Problem, Values | None], Output]

# A JAX context, so that a program for one split is not used for another.
_split = jax.make_user_context(None)


def current_split() -> Split | None:
    """How the program that is being traced is to deal out its members."""
    return _split.value


def on_any_mesh(run: Run[Output]) -> Run[Output]:
    """A decorator with which a run works inside `shard_map`, and on a sharded batch.

    Each device then solves its own members, and the results are sharded as the batch was.
    """
    run = on_each_device(run)

    @wraps(run)
    def sharded(task: Task, method: Method, problem: Problem, ts: Values | None) -> Output:
        mesh = mesh_of((method, problem, ts))
        if mesh is None:
            return run(task, method, problem, ts)
        batch = batch_shape((method, problem))
        spec = batch_spec((method, problem))
        entries = [x if isinstance(x, tuple) else (x,) for x in spec if x is not None]
        axes = sum(entries, ())

        def split_run(given: tuple[Method, Problem, Values | None]) -> Output:
            with _split(Split(jax.sharding.get_abstract_mesh(), axes) if axes else None):
                return run(task, *given)

        def spec_of_result(x: Array) -> PartitionSpec:
            return spec if x.shape[: len(batch)] == batch else PartitionSpec()

        return with_automatic_axes(split_run, (method, problem, ts), mesh, spec_of_result)

    return sharded
