"""XLA's options for a program that nmjax compiles by itself, outside any `jit` of the user's."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import jax.core
import jaxlib
import numpy as np
from jax._src import pjit
from jax._src.interpreters.pxla import batched_device_put
from jax.extend.core import get_opaque_trace_state

from nmjax._jax.primitives import unvmap_max
from nmjax._util.tracing import is_traced

# In jaxlib 0.10 the older emitter of CPU kernels compiles in about 0.6 of the time, and its code
# runs as fast. Later versions have no such option.
_HAS_OLDER_EMITTER = jaxlib.version.__version__.startswith("0.10.")  # pyright: ignore


def options_beside(flags: str, is_light: bool = False) -> dict[str, Any]:
    """The options that the user's own `XLA_FLAGS` leave open."""
    # XLA's default is 32 parts, each with a cost of its own, whatever the number of cores.
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)}
    if _HAS_OLDER_EMITTER:
        options["xla_cpu_use_fusion_emitters"] = False
    if is_light:
        options["xla_backend_optimization_level"] = 1
    return {name: value for name, value in options.items() if name not in flags}


OPTIONS, LIGHT_OPTIONS = (options_beside(os.environ.get("XLA_FLAGS", ""), x) for x in (False, True))


class _OptionsIfOutermost(tuple):
    """In a `jit` inside another, JAX refuses options that are true. These it ignores there."""

    def __bool__(self) -> bool:
        return False


class QuickJit:
    """`jax.jit`, with those options wherever it is compiled by itself.

    A plain `grad` or `vmap` compiles it by itself too, but JAX cannot know that in advance. There
    the options need JAX's internals, which are relied on only in the version that gains from them.
    """

    def __init__(self, function: Callable, is_light: bool = False, **options: Any) -> None:
        for_xla = LIGHT_OPTIONS if is_light else OPTIONS
        self.outermost: Any = jax.jit(function, compiler_options=for_xla, **options)
        self.inner = jax.jit(function, **options)
        if _HAS_OLDER_EMITTER and hasattr(self.outermost, "_jit_info"):
            quick = _OptionsIfOutermost(for_xla.items())
            info = self.outermost._jit_info._replace(compiler_options_kvs=quick)
            self.inner = pjit._cpp_pjit(function, info)

    def for_arguments(self, *arguments: Any) -> Any:
        """The jitted function that suits these arguments, here."""
        return self.inner if is_traced(arguments) or is_nested() else self.outermost

    def __call__(self, *arguments: Any) -> Any:
        return self.for_arguments(arguments)(*arguments)


@contextmanager
def without_collecting() -> Iterator[None]:
    """A context with no search for garbage, which tracing would set off often and in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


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
    kind, devices = jax.core.ShapedArray(result.shape, result.dtype), list(array.devices())
    return batched_device_put(kind, array.sharding, [result], devices, array.committed)


def outside_any_trace() -> AbstractContextManager:
    """A context in which concrete values are computed at once, whatever is being traced."""
    return jax.core.eval_context()
