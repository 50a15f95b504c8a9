"""Refusals of work that is too large, made before anything is allocated."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from nmjax._util.device import usable_bytes

MAX_SUPEROPERATOR_DIMENSION = 64


class MemoryLimitError(ValueError):
    """Work that would need `gib` GiB was refused."""

    def __init__(self, message: str, gib: float = 0.0) -> None:
        super().__init__(message)
        self.gib = gib


class Need(NamedTuple):
    """The arguments of one call of `require_memory`."""

    numbers: float
    what: str
    remedy: str


_needs: ContextVar[list[Need] | None] = ContextVar("needs", default=None)


def memory_limit() -> float:
    """How many complex numbers may be held at once."""
    return usable_bytes() / 16


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs this many complex numbers at once and they would not fit."""
    if numbers > memory_limit():
        needed, limit = (16 * x / 2**30 for x in (numbers, memory_limit()))
        raise MemoryLimitError(
            f"{what} would need about {needed:,.3g} GiB of memory, past the limit of {limit:.3g} "
            f"GiB. {remedy} If the device has more to spare, set NMJAX_MEMORY_GIB.",
            needed,
        )
    if (needs := _needs.get()) is not None:
        needs.append(Need(numbers, what, remedy))


@contextmanager
def memory_tally() -> Iterator[list[Need]]:
    """A context that lists what `require_memory` has let pass, since it may be needed together."""
    token = _needs.set(needs := [])
    try:
        yield needs
    finally:
        _needs.reset(token)


def require_superoperator(dimension: int, what: str) -> None:
    if dimension > MAX_SUPEROPERATOR_DIMENSION:
        raise ValueError(
            f"{what} builds a d² by d² matrix, and `H` has dimension {dimension}, past its limit "
            f"of {MAX_SUPEROPERATOR_DIMENSION}. Truncate the system, or evolve it with Redfield "
            "or BlochRedfield, which build none."
        )
