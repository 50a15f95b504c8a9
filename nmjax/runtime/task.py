"""What a solver asks to have computed for each member of a batch."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, PyTree

from nmjax.baths.backend import Values
from nmjax.methods.method import Method
from nmjax.problem.job import Goal
from nmjax.problem.problem import Problem
from nmjax.runtime.status import Condition


class Computed(NamedTuple):
    """The output for one member, the conditions that it must meet, and its `readout.defect`."""

    output: PyTree
    conditions: list[Condition]
    defect: Float[Array, ""]


# Its last argument is the output times, or None for a computation that has none.
Computation = Callable[[Method, Problem, Values], Computed]


class Task(NamedTuple):
    """A computation, and what the plan must know of it.

    Attributes:
        compute: The function that is compiled.
        goal: What it solves for.
        size: About how many numbers the output of one member has.
        copies: How many solutions it holds at once.
        timeless: If given, the run may be padded. The computation then treats each time by itself,
            and shows the number of exponents only in an `ExtendedState`. Every other array of its
            output has the times first, except under these keys.
        operators: If given, the run may be confined to the levels that its start reaches. These
            keys of its output then hold matrices on the levels.
        shows_status: Whether the user gets the status, and not a bare array.
    """

    compute: Computation
    goal: Goal
    size: int
    copies: int = 1
    timeless: tuple[str, ...] | None = None
    operators: tuple[str, ...] | None = None
    shows_status: bool = False
