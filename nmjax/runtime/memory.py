"""The memory of a large run, by the compiler's own count, before anything is allocated.

A method's formula refuses the hopeless at once, but cannot know what XLA will keep. So a run whose
formula comes near the limit is also judged by its compiled program. A batch goes through in blocks
that stay well clear of the limit. The integrators have formulas for what a gradient keeps.
"""

import jax
from jax.stages import Lowered, Wrapped
from jaxtyping import PyTree

from nmjax._jax.compiling import outside_any_trace
from nmjax._util.device import is_on_host
from nmjax._util.limits import (
    Need,
    limit_beside_work_arrays,
    require_memory,
    require_memory_per_member,
)
from nmjax._util.tracing import is_traced

# The compiler is asked if this many times the formula would not fit. That costs a traced run a
# second compilation, which is small beside the run itself at this size.
MARGIN = 20
# The same margin for a run that may be differentiated.
MARGIN_IN_REVERSE = 100
# On a CPU, the libraries and the compiler share the memory. They were measured to hold this many
# bytes. Under a limit too small for that, a run is counted at four times its buffers instead.
_HELD_BESIDE = 0.33 * 2**30
# The allocator and XLA's matrix products take a little more than the compiler counts.
_OVERHEAD = 1.1

RUNS = "The runs"
"""The need to which the margins apply."""


def _counted_bytes(lowered: Lowered) -> int:
    """The buffers of a program, by the compiler's count."""
    counted = lowered.compile().memory_analysis()
    if counted is None:
        return 0
    return (
        counted.temp_size_in_bytes + counted.output_size_in_bytes + counted.argument_size_in_bytes
    )


def _require_fits(counted: int, need: Need) -> None:
    beside = min(_HELD_BESIDE, 3 * counted) if is_on_host() else 0
    require_memory((_OVERHEAD * counted + beside) / 16, need.what, need.remedy)


def _abstract(tree: PyTree) -> PyTree:
    def described(x: jax.Array) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(described, tree)


def is_near_limit(needs: list[Need]) -> bool:
    """Whether a run with these needs might not fit after all."""
    return MARGIN * sum(need.numbers for need in needs) > limit_beside_work_arrays()


def called_within_memory(
    program: Wrapped, static: tuple, arguments: tuple, needs: list[Need]
) -> PyTree:
    """`program(*static, *arguments)`, for a jitted program, unless it cannot fit.

    Args:
        program: The jitted function.
        static: Its static arguments, which come first.
        arguments: The others.
        needs: What the formulas say that it needs.
    """
    traced = [x for x in jax.tree.leaves(arguments) if is_traced(x)]
    if is_near_limit(needs):
        with outside_any_trace():
            given = _abstract(arguments) if traced else arguments
            largest = max(needs, key=lambda need: need.numbers)
            _require_fits(_counted_bytes(program.lower(*static, *given)), largest)
    if traced:
        require_memory_per_member(traced, sum(need.numbers for need in needs), RUNS)
    return program(*static, *arguments)
