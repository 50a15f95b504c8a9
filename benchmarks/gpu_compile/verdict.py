"""What is measured of one program, and what is wrong with it."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.gpu_compile.compiler import POOL_BYTES, Compiled, compile_for_gpu
from benchmarks.gpu_compile.hlo import steps_of
from nmjax.sweeps.memory import format_bytes

MEMBERS = 1009


class Verdict(NamedTuple):
    """The counts of a program, and its faults in words.

    Attributes:
        tests: The loops and branches that depend on the data.
        buffers: Its bytes, by the compiler's count.
        formulas: Its bytes by nmjax's formulas, or zero if it has none.
        room: The same with the margin that nmjax leaves.
    """

    faults: list[str]
    kernels: int = 0
    tests: int = 0
    buffers: int = 0
    formulas: float = 0
    room: float = 0


def judged(program: Compiled, margin: float) -> Verdict:
    """`margin` is the factor by which nmjax lets such a program exceed its formulas."""
    steps = steps_of(program.text)
    faults = [f"loops over the members at {x.source}" for x in steps if x.loops_over(MEMBERS)]
    faults += [f"calls the host at {x.source}" for x in steps if x.calls_host]
    room = min(margin * program.runs + program.beside or POOL_BYTES, POOL_BYTES)
    if program.buffers > room:
        faults.append(
            f"needs {format_bytes(program.buffers)}, but nmjax counted {format_bytes(room)}"
        )
    kernels = sum(step.is_kernel for step in steps)
    tests = sum(step.is_test for step in steps)
    formulas = program.runs + program.beside
    return Verdict(faults, kernels, tests, program.buffers, formulas, room)


def verdict_on(function: Callable, margin: float) -> Verdict:
    try:
        program = compile_for_gpu(function, MEMBERS)
    except Exception as error:  # The other programs are still to be judged.
        return Verdict([f"does not compile: {type(error).__name__}: {error}"])
    return judged(program, margin)
