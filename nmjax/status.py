"""Why a computation failed, as data."""

from enum import IntEnum
from typing import Any, NamedTuple


class Status(IntEnum):
    """The values of a result's `status`. Inside `failures_as_nan`, all but OK come with NaN."""

    OK = 0
    BAD_INPUT = 1
    OUT_OF_STEPS = 2
    NOT_FINITE = 3
    NOT_UNIQUE = 4


class Verdict(NamedTuple):
    """A condition that a computation must meet, and what to say if it does not."""

    ok: Any
    status: Status
    message: str
