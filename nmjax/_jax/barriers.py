"""A bar to XLA's fusion on a CPU, which never copies the array.

From jaxlib 0.12 on, this is JAX's own `optimization_barrier`. Before, XLA drops that before it
fuses, and two other forms stand in for it.

A dependency on nothing costs no time to compile or to run. But XLA merges no two of them, so equal
work that follows is done twice. A loop that never runs is merged like any other operation, and is
a kernel of its own to compile.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from typing import Any

import jax
import jaxlib.version
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from nmjax._util.device import choices

HAS_OWN_BARRIER = jaxlib.version.__version_info__ >= (0, 12)

# Repeating the work on an array of more numbers, or on a wider matrix, costs more than a loop.
_MOST_NUMBERS = 2**16
_WIDEST_MATRIX = 63

_is_merged = ContextVar("is_merged", default=False)


def fusion_barrier(x: Array) -> Array:
    """`x`, computed once into memory, as are its tangent and its cotangent.

    On a CPU, XLA fuses cheap operations into each of their uses, however many those are.
    """
    return _barrier.bind(x, is_merged=_is_merged.get()) if choices().bars_fusion else x


@contextmanager
def merging_barriers() -> Iterator[None]:
    """A context for work that is traced twice, and that XLA is trusted to do once."""
    token = _is_merged.set(True)
    try:
        yield
    finally:
        _is_merged.reset(token)


def _loop_that_never_runs(x: Array) -> Array:
    hidden = jax.lax.optimization_barrier
    return jax.lax.while_loop(lambda _: hidden(False), hidden, x)


def _lower_for_cpu(context: mlir.LoweringRuleContext, x: ir.Value, is_merged: bool) -> Any:
    if HAS_OWN_BARRIER:
        return mlir.lower_fun(jax.lax.optimization_barrier, False)(context, x)
    # StableHLO has no dependencies, and both an export and the sharding of a program need it pure.
    module = context.module_context
    is_pure = (
        module.lowering_parameters.for_export or getattr(module.axis_context, "num_devices", 0) != 1
    )
    shape = sorted((1, 1, *ir.RankedTensorType(x.type).shape))
    if is_merged or is_pure or prod(shape) > _MOST_NUMBERS or shape[-2] > _WIDEST_MATRIX:
        return mlir.lower_fun(_loop_that_never_runs, False)(context, x)
    operands = [x, stablehlo.create_token()]
    return ir.Operation.create("mhlo.add_dependency", [x.type], operands).results


_barrier = Primitive("fusion_barrier")
_barrier.def_impl(lambda x, **_: x)
_barrier.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_barrier, lambda _context, x, **_: [x])
mlir.register_lowering(_barrier, _lower_for_cpu, platform="cpu")
ad.deflinear2(_barrier, lambda cotangent, _x, **_: [fusion_barrier(cotangent)])
batching.primitive_batchers[_barrier] = lambda x, axes, **kind: (_barrier.bind(*x, **kind), *axes)
