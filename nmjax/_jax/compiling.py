"""Compiling quickly, or not at all, wherever in JAX's transformations the code is running."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any

import jax
import jax.core
import numpy as np
from jax._src.interpreters.pxla import batched_device_put
from jax.extend.core import get_opaque_trace_state

from nmjax._jax.options import Kind
from nmjax._jax.primitives import unvmap_max
from nmjax._util.tracing import is_traced


class QuickJit:
    """`jax.jit`, with nmjax's options for XLA. JAX refuses options in a `jit` inside another."""

    def __init__(self, function: Callable, kind: Kind = Kind.PLAIN, **options: Any) -> None:
        @wraps(function)
        def marked(*arguments: Any) -> Any:
            return function(*arguments)

        marked.__name__ = kind + function.__name__.lstrip("_")
        self.outermost = jax.jit(marked, compiler_options=kind.options, **options)
        self.inner = jax.jit(marked, **options)

    def for_arguments(self, *arguments: Any) -> Any:
        """The jitted function that suits these arguments, here."""
        return self.inner if is_traced(arguments) or is_nested() else self.outermost

    def __call__(self, *arguments: Any) -> Any:
        return self.for_arguments(arguments)(*arguments)


def is_nested() -> bool:
    """Whether any transformation is tracing this code, in which even constants may be traced."""
    with outside_any_trace():
        top = get_opaque_trace_state()
    return get_opaque_trace_state() != top


def is_staged() -> bool:
    """Whether this code is becoming part of a larger program, as under `jit` but not `grad`."""
    return is_nested() and is_traced(unvmap_max(0.0))


def without_compiling(function: Callable[[Any], Any], array: Any) -> Any:
    """`function(array)`, by NumPy if it is concrete: JAX would compile it for each shape.

    On a CPU, neither the way there nor the way back copies a contiguous array.
    """
    if is_traced(array) or not isinstance(array, jax.Array) or len(array.devices()) > 1:
        return function(array)
    result = np.asarray(function(np.asarray(array)), order="C")
    result = result.astype(jax.dtypes.canonicalize_dtype(result.dtype), copy=False)
    if isinstance(array.sharding, jax.sharding.NamedSharding):  # Its axes are those of `array`.
        with outside_any_trace():
            return jax.device_put(result, *array.devices())
    # This is what `jax.device_put` comes to, in a fifth of its time.
    kind = jax.core.ShapedArray(result.shape, result.dtype)
    devices = list(array.devices())
    return batched_device_put(kind, array.sharding, [result], devices, array.committed)


def outside_any_trace() -> AbstractContextManager:
    """A context in which concrete values are computed at once, whatever is being traced."""
    return jax.core.eval_context()
