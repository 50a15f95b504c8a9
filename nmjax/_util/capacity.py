"""The lengths to which arrays are padded, so that similar calls share one compiled program.

Fixed buckets would compile again at each boundary, however small the step across it. So, as for a
growing list, the first program has a little room, later calls take it if they fit, and one that
outgrows it gets much more. A call that is repeated always gets the same lengths.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import NamedTuple

_KEPT_FAMILIES = 1024


class Axis(NamedTuple):
    """An axis that can be padded.

    Attributes:
        kind: What it counts. When one axis outgrows its room, so may the others of its kind.
        length: Its true length.
        snug: Its length in a first program.
        roomy: Its length once it is seen to grow, and the most that is worth sparing a compilation.
    """

    kind: str
    length: int
    snug: int
    roomy: int

    def fits(self, capacity: int) -> bool:
        return self.length <= capacity <= self.roomy


@lru_cache(_KEPT_FAMILIES)
def _handed_out(family: Hashable) -> list[tuple[int, ...]]:
    return []


def capacities(family: Hashable, axes: Sequence[Axis]) -> tuple[int, ...]:
    """The padded length of each axis, in a program of which `family` describes all else."""
    earlier = _handed_out((family, tuple(axis.kind for axis in axes)))
    for known in earlier:
        if all(map(Axis.fits, axes, known)):
            return known
    columns = [[known[k] for known in earlier] for k in range(len(axes))]
    growing = {axis.kind for axis, own in zip(axes, columns, strict=True) if _outgrows(axis, own)}
    earlier.append(
        tuple(
            axis.roomy if axis.kind in growing else next(filter(axis.fits, own), axis.snug)
            for axis, own in zip(axes, columns, strict=True)
        )
    )
    return earlier[-1]


def _outgrows(axis: Axis, earlier: list[int]) -> bool:
    """Whether no capacity serves, and one falls short by no more than half."""
    is_near = any(capacity < axis.length <= 2 * capacity for capacity in earlier)
    return is_near and not any(map(axis.fits, earlier))


def rounded_up(length: int, digits: int) -> int:
    """The next number with this many binary digits, on which separate processes tend to agree."""
    step = 1 << max(length.bit_length() - digits, 0)
    return -(-length // step) * step
