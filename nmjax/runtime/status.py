"""Why a computation failed, as data."""

from enum import IntEnum
from typing import NamedTuple

from nmjax.baths.backend import Values


class Status(IntEnum):
    """The values of a result's `status`.

    The failures raise, or come with NaN inside `failures_as_nan`. From `NOT_A_STATE` on they are
    doubts: the values are kept, and an `AccuracyWarning` is raised outside `jit`.

    Attributes:
        OK: The result stands.
        BAD_INPUT: A check on the input failed.
        OUT_OF_STEPS: The integrator reached `max_steps`.
        NOT_FINITE: The result overflowed, or met NaN.
        NOT_UNIQUE: There is more than one steady state.
        STALLED: A Krylov solve did not converge.
        NOT_A_STATE: A population, the purity or the trace is well outside its range.
        POOR_FIT: The run outlasts the bath's fit, or the fit's error could move it by over 1e-3.
        NOT_CONVERGED: An exact method missed its tolerance, or digits were lost to rounding.
        POOR_EQUATION: The method's own approximations are likely to move the result by over 0.1.
        UNPHYSICAL: A quantity that cannot be negative, such as a spectrum or `g2`, is negative.

    Examples:
        >>> bool(nm.solve(np.eye(2), [], [1, 0], [1.0]).status == nm.Status.OK)
        True
    """

    OK = 0
    BAD_INPUT = 1
    OUT_OF_STEPS = 2
    NOT_FINITE = 3
    NOT_UNIQUE = 4
    STALLED = 5
    NOT_A_STATE = 6
    POOR_FIT = 7
    NOT_CONVERGED = 8
    POOR_EQUATION = 9
    UNPHYSICAL = 10


DOUBTS = tuple(status for status in Status if status >= Status.NOT_A_STATE)


class Condition(NamedTuple):
    """A condition that a computation must meet, and what to say if it does not."""

    ok: Values
    status: Status
    message: str
