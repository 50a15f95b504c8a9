"""XLA's options for nmjax's programs, and for a user's program that is little more than one.

JAX takes options only from the outermost `jit`, which under `grad` or a user's `jit` is not ours.
So the function in which JAX gathers them is wrapped, and knows our functions by their names. That
is done only in jaxlib 0.10, whose internals no longer change, and which alone gains from it.
"""

import inspect
import os
from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import wraps
from math import prod
from typing import Any

import jaxlib
from jax._src.interpreters import pxla
from jax.extend.mlir import ir

# In jaxlib 0.10 the older emitter of CPU kernels compiles in about 0.6 of the time, and runs our
# code as fast. Later versions have no such option.
HAS_OLDER_EMITTER = jaxlib.version.__version__.startswith("0.10.")  # pyright: ignore
# The options slow other code on large arrays, a scatter by 70%. Up to this size it costs little.
_SMALL = 2**16


class Kind(StrEnum):
    """The kinds of program, as the start of its name.

    Attributes:
        LIGHT: One small system. Fewer of LLVM's passes cost it no speed.
        PLAIN: Any other whose speed the options do not change.
        HEAVY: Its gradient would lose up to 20% by the options, so a user's `jit` gets none.
    """

    LIGHT = "nmjax_light_"
    PLAIN = "nmjax_plain_"
    HEAVY = "nmjax_heavy_"

    @classmethod
    def of(cls, name: str) -> "Kind | None":
        return next((kind for kind in cls if name.startswith(kind)), None)

    @property
    def options(self) -> dict[str, Any]:
        return LIGHT_OPTIONS if self is Kind.LIGHT else OPTIONS


def options_beside(flags: str, is_light: bool = False) -> dict[str, Any]:
    """The options that the user's own `XLA_FLAGS` leave open."""
    # XLA's default is 32 parts, each with a cost of its own, whatever the number of cores.
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)}
    if HAS_OLDER_EMITTER:
        options["xla_cpu_use_fusion_emitters"] = False
    if is_light:
        options["xla_backend_optimization_level"] = 1
        # This pass makes three kernels of each sum over the times.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    return {name: value for name, value in options.items() if name not in flags}


OPTIONS, LIGHT_OPTIONS = (options_beside(os.environ.get("XLA_FLAGS", ""), x) for x in (False, True))


def _operations(outer: Any) -> Iterator[Any]:
    for region in outer.regions:
        for block in region.blocks:
            for operation in block.operations:
                yield operation
                yield from _operations(operation)


def _largest(operation: Any) -> int:
    """The size of the largest array of floats that it takes or gives."""
    kinds = [x.type for x in (*operation.operands, *operation.results)]
    arrays = [x for x in kinds if isinstance(x, ir.RankedTensorType)]
    return max(
        [0] + [prod(x.shape) for x in arrays if not isinstance(x.element_type, ir.IntegerType)]
    )


def _name(operation: Any, key: str = "sym_name") -> str:
    return getattr(operation.attributes[key], "value", "") if key in operation.attributes else ""


def options_for(module: Any) -> dict[str, Any]:
    """Ours, if the program calls nmjax and has no array larger than those calls take or give."""
    if kind := Kind.of(_name(module.operation).removeprefix("jit_")):
        return kind.options
    functions = {_name(x): x for x in module.body.operations}
    kinds = set(filter(None, map(Kind.of, functions)))
    if not kinds or Kind.HEAVY in kinds:
        return {}
    ours = _SMALL
    theirs = 0
    unread = [functions.pop("main")]
    while unread:
        for operation in _operations(unread.pop()):
            if Kind.of(callee := _name(operation, "callee")):
                ours = max(ours, _largest(operation))
                continue
            theirs = max(theirs, _largest(operation))
            if callee in functions:
                unread.append(functions.pop(callee))
    if theirs > ours:
        return {}
    return LIGHT_OPTIONS if Kind.LIGHT in kinds and theirs <= _SMALL else OPTIONS


def _with_our_options(create: Callable) -> Callable:
    signature = inspect.signature(create)
    if not {"computation", "backend", "compiler_options"} <= signature.parameters.keys():
        return create

    @wraps(create)
    def created(*arguments: Any, **keywords: Any) -> Any:
        given = signature.bind(*arguments, **keywords).arguments
        if given["backend"].platform == "cpu" and not given["compiler_options"]:
            given["compiler_options"] = dict(options_for(given["computation"]))
        return create(**given)

    return created


if HAS_OLDER_EMITTER:
    pxla.create_compile_options = _with_our_options(pxla.create_compile_options)
