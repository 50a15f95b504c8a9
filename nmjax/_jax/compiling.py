"""Compiling quickly, or not at all, wherever in JAX's transformations the code is running."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.stages import Wrapped
from jaxtyping import PyTree

from nmjax._jax.meshes import outside_any_mesh
from nmjax._jax.options import LIGHT_OPTIONS, OPTIONS
from nmjax._jax.primitives import unvmap_max
from nmjax._util.tracing import is_traced

Output = TypeVar("Output")
Tree = TypeVar("Tree")


class QuickJit(Generic[Output]):
    """`jax.jit`, with nmjax's options for XLA. JAX refuses options in a `jit` inside another.

    `is_light` is for the program of one small system, which gets fewer of LLVM's passes.
    """

    def __init__(
        self, function: Callable[..., Output], *, is_light: bool = False, **jit_options: Any
    ) -> None:
        options = LIGHT_OPTIONS if is_light else OPTIONS
        self.outermost = jax.jit(function, compiler_options=options, **jit_options)
        self.inner = jax.jit(function, **jit_options)

    def for_arguments(self, *arguments: PyTree) -> Wrapped:
        """The jitted function that suits these arguments, here."""
        return self.inner if is_traced(arguments) or is_nested() else self.outermost

    def __call__(self, *arguments: PyTree) -> Output:
        return self.for_arguments(arguments)(*arguments)


def is_nested() -> bool:
    """Whether any transformation is tracing this code, in which even constants may be traced."""
    with jax.core.eval_context():
        top = get_opaque_trace_state()
    return get_opaque_trace_state() != top


def is_staged() -> bool:
    """Whether this code is becoming part of a larger program, as under `jit` but not `grad`."""
    return is_nested() and is_traced(unvmap_max(0.0))


def without_compiling(function: Callable[[Any], Any], tree: Tree) -> Tree:
    """`function` of each array of a pytree, by NumPy if it is concrete.

    JAX would compile the function for each shape. On a CPU, NumPy reads an array with no copy.
    """
    leaves, structure = jax.tree.flatten(tree)
    results = []
    by_numpy = []
    for index, leaf in enumerate(leaves):
        if _is_on_one_device(leaf):
            results.append(np.asarray(function(np.asarray(leaf)), order="C"))
            by_numpy.append(index)
        else:
            results.append(function(leaf))
    if by_numpy:
        # One call for all the arrays is quicker than one for each.
        devices = [_committed_device(leaves[index]) for index in by_numpy]
        with outside_any_trace():
            placed = jax.device_put([results[index] for index in by_numpy], devices)
        for index, array in zip(by_numpy, placed, strict=True):
            results[index] = array
    return structure.unflatten(results)


def _is_on_one_device(leaf: object) -> bool:
    return not is_traced(leaf) and isinstance(leaf, jax.Array) and len(leaf.devices()) == 1


def _committed_device(array: jax.Array) -> "jax.Device | None":  # pyright: ignore
    """The device of an array, or None if JAX is free to move it."""
    return next(iter(array.devices())) if array.committed else None


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """A context in which concrete values are computed at once, whatever is being traced."""
    with jax.core.eval_context(), outside_any_mesh():
        yield
