"""The memory of a large run, by the compiler's own count, before anything is allocated.

A method's formula refuses the hopeless at once, but cannot know what XLA will keep. So a run whose
formula comes near the limit is also judged by its compiled program, and so is its gradient. A batch
goes through in blocks that stay well clear of the limit.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from nmjax._jax.claims import with_claim
from nmjax._jax.compiling import outside_any_trace
from nmjax._jax.primitives import with_transpose
from nmjax._util.device import choices, is_on_host, release_freed_memory
from nmjax._util.limits import Need, memory_limit, memory_tally, require_memory
from nmjax._util.tracing import is_traced
from nmjax.linalg.blocks import most_at_once
from nmjax.methods.method import Method
from nmjax.problem.problem import Problem

# The compiler is asked if this many times the formula would not fit. That costs a traced run a
# second compilation, which is small beside the run itself at this size.
_DOUBTED = 20
_DOUBTED_IN_REVERSE = 100
# On a CPU, the libraries and the compiler share the memory. They were measured to hold this many
# bytes. Under a limit too small for that, a run is counted at four times its buffers instead.
_HELD_BESIDE = 0.33 * 2**30
_HELD_BESIDE_IN_REVERSE = 0.75 * 2**30
# The allocator and XLA's matrix products take a little more than the compiler counts.
_OVERHEAD = 1.1


def prepared_in_blocks(
    method: Method, problem: Problem, ts: Any, members: int, size: int, copies: int
) -> tuple[Method, int]:
    """The method as `prepare` returns it, and the block in which to take the members of a batch.

    The output of a member has about `size` numbers, and takes `copies` solutions to compute.
    """
    block = min(members, choices().block_members)
    if members > 1:
        with memory_tally() as needs:
            method.prepare(problem, copies)
        # Any traced run may be differentiated later. Its tapes then take most of this margin.
        margin = _DOUBTED_IN_REVERSE if is_traced(method, problem, ts) else _DOUBTED
        room = memory_limit() / (margin * (size + sum(need.numbers for need in needs)))
        if room < min(members, most_at_once(block)):
            block = max(int(room) // 2, 1)
    return method.prepare(problem, copies * min(members, most_at_once(block))), block


def _counted_bytes(lowered: Any) -> int:
    """The buffers of a program, by the compiler's count."""
    counted = lowered.compile().memory_analysis()
    if counted is None:
        return 0
    return (
        counted.temp_size_in_bytes + counted.output_size_in_bytes + counted.argument_size_in_bytes
    )


def _require_fits(size: int, held_beside: float, need: Need) -> None:
    release_freed_memory()
    beside = min(held_beside, 3 * size) if is_on_host() else 0
    require_memory((_OVERHEAD * size + beside) / 16, *need[1:])


def _abstract(tree: PyTree) -> PyTree:
    def described(x: Any) -> Any:
        kind = jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(described, tree)


def is_near_limit(needs: list[Need]) -> bool:
    """Whether a run with these needs might not fit after all."""
    return _DOUBTED * sum(need.numbers for need in needs) > memory_limit()


def called_within_memory(
    program: Any, static: tuple, arguments: tuple, needs: list[Need]
) -> PyTree:
    """`program(*static, *arguments)`, for a jitted program, unless it or its gradient cannot fit.

    Args:
        program: The jitted function.
        static: Its static arguments, which come first.
        arguments: The others.
        needs: What the formulas say that it needs.
    """
    total = sum(need.numbers for need in needs)
    largest = max(needs)
    is_abstract = is_traced(arguments)
    if is_near_limit(needs):
        with outside_any_trace():
            given = _abstract(arguments) if is_abstract else arguments
            _require_fits(_counted_bytes(program.lower(*static, *given)), _HELD_BESIDE, largest)
    if is_abstract:
        arguments = with_claim(arguments, total, "The runs")
    outputs = program(*static, *arguments)
    if not is_abstract or _DOUBTED_IN_REVERSE * total <= memory_limit():
        return outputs
    need = largest._replace(what=f"The gradient through this run ({largest.what.rstrip(',')})")
    moves = jax.tree.map(lambda x: is_traced(x) and eqx.is_inexact_array(x), arguments)
    check = _gradient_check(lambda x: program(*static, *x)[0], _abstract(arguments), moves, need)
    first = jax.tree.map(
        lambda x: with_transpose(_same, check, x) if eqx.is_inexact_array(x) else x, outputs[0]
    )
    return first, *outputs[1:]


def _same(x: Any) -> Any:
    return x


def _gradient_check(function: Callable, shapes: PyTree, moves: PyTree, need: Need) -> Callable:
    """The identity on a cotangent, which first refuses a gradient that cannot fit."""

    def gradient(arguments: PyTree) -> PyTree:
        moving, fixed = eqx.partition(arguments, moves)

        def floats(moving: PyTree) -> PyTree:
            return eqx.filter(function(eqx.combine(moving, fixed)), eqx.is_inexact_array)

        outputs, backward = jax.vjp(floats, moving)
        return backward(outputs)

    @cache
    def size() -> int:
        with outside_any_trace():
            # A function of its own, so that JAX does not keep the program.
            return _counted_bytes(jax.jit(partial(gradient)).lower(shapes))

    def check(cotangent: Any) -> Any:
        _require_fits(size(), _HELD_BESIDE_IN_REVERSE, need)
        return cotangent

    return check
