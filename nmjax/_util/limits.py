"""Refusals of work that is too large, made before anything is allocated."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from nmjax._util.device import choices, usable_bytes

MAX_SUPEROPERATOR_DIMENSION = 64
_BYTES_PER_NUMBER = 16
# Where members run side by side, this share of the memory is for the work arrays of their solvers.
_SHARE_FOR_WORK_ARRAYS = 0.25

_FOR_ONE_MEMBER = "Truncate the system, ask for fewer times, or keep only `e_ops`."
_FOR_A_VMAP = (
    "Use `nm.sweep` or batch axes, which take the members in blocks, or `vmap` over fewer."
)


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


def bytes_of(arrays: Iterable[Any]) -> int:
    """The total size of arrays, or of their descriptions."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays if hasattr(x, "dtype"))


def memory_limit() -> float:
    """How many complex numbers may be held at once."""
    return usable_bytes() / _BYTES_PER_NUMBER


def limit_beside_work_arrays() -> float:
    """The part of `memory_limit` that the work arrays of a batch leave to the rest of a run."""
    return memory_limit() * (1 if choices().takes_turns else 1 - _SHARE_FOR_WORK_ARRAYS)


def members_with_work_arrays(members: int, work_bytes: int) -> int:
    """How many of these members may hold work arrays of this size at once, and at least one."""
    block = min(members, max(int(_SHARE_FOR_WORK_ARRAYS * usable_bytes() / work_bytes), 1))
    if not choices().takes_turns and (needs := _needs.get()) is not None:
        numbers = block * work_bytes / _BYTES_PER_NUMBER
        needs.append(Need(numbers, "The work arrays of the Krylov solvers", _FOR_ONE_MEMBER))
    return block


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs this many complex numbers at once and they would not fit."""
    if numbers > memory_limit():
        needed = _BYTES_PER_NUMBER * numbers / 2**30
        limit = usable_bytes() / 2**30
        raise MemoryLimitError(
            f"{what} would need about {needed:,.3g} GiB of memory, past the limit of {limit:.3g} "
            f"GiB. {remedy} If the device has more to spare, set NMJAX_MEMORY_GIB.",
            needed,
        )
    if (needs := _needs.get()) is not None:
        needs.append(Need(numbers, what, remedy))


def require_memory_per_member(traced: PyTree, numbers: float, what: str) -> None:
    """`require_memory`, now and again for all members of any `vmap` over the arrays `traced`."""
    require_memory(numbers, what, _FOR_ONE_MEMBER)
    _watch_for_vmap(jax.tree.leaves(traced), float(numbers), what, 1)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _watch_for_vmap(arrays: list[jax.Array], numbers: float, what: str, members: int) -> None:
    """Computes nothing. Only a batching rule learns the size of a `vmap`, which may come later."""
    nothing = custom_vmap(lambda arrays: ())

    @nothing.def_vmap
    def batched(size: int, _is_batched: PyTree, arrays: list[jax.Array]) -> tuple[tuple, tuple]:
        if isinstance(size, int):  # An export may leave it symbolic.
            total = members * size
            require_memory(total * numbers, f"{what} of {total:,} members at once", _FOR_A_VMAP)
            _watch_for_vmap(arrays, numbers, what, total)
        return (), ()

    nothing(jax.lax.stop_gradient(arrays))


@contextmanager
def memory_tally() -> Iterator[list[Need]]:
    """A context that lists what `require_memory` has let pass, since it may be needed together."""
    needs: list[Need] = []
    token = _needs.set(needs)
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
