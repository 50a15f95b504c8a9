"""How many members fit in a chunk, guessed before anything is compiled.

The compiler's own count then judges the chunk. Too large a guess costs a second compilation.
"""

import math
import re
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from nmjax._jax.programs import results_of_steps
from nmjax._util.device import choices, host_bytes, usable_bytes
from nmjax._util.limits import bytes_of, memory_limit
from nmjax.sweeps.member import Member

# Leaves room for the user's own arrays, and for a failed member's second program.
_SHARE_OF_DEVICE = 0.25
# The bar moves and a checkpoint is written once a round, so a crash loses about a tenth at most.
# More rounds would leave a GPU idle on more of the sweeps that fit in it whole.
_ROUNDS = 10
# A member is guessed to hold this many arrays like its largest.
_COPIES_OF_LARGEST = 4
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def parse_bytes(memory: float | str) -> int:
    """The user's `memory`, a number of bytes or a text such as "2 GB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt]?)b)?\s*", str(memory).lower())
    size = int(float(match[1]) * _UNITS[match[2] or ""]) if match else 0
    if size < 1:
        raise ValueError(f'`memory` must be a number of bytes or like "2 GB", but got {memory!r}.')
    return size


def format_bytes(size: float) -> str:
    """A size in the largest unit that it fills."""
    prefix = max((unit for unit in _UNITS if _UNITS[unit] <= size), key=_UNITS.__getitem__)
    return f"{size / _UNITS[prefix]:.3g} {prefix.upper().replace('K', 'k')}B"


def check_results_fit(member: Member) -> None:
    """Refuse at the start a sweep whose results alone would overflow this machine."""
    needed = member.space.size * bytes_of(member.outputs)
    installed = host_bytes()
    if needed > installed:
        raise MemoryError(
            f"The results of {member.space.size} members take {format_bytes(needed)}, and this "
            f"machine has {format_bytes(installed)}. Return less from `fn`, such as expectation "
            "values in place of states, or sweep fewer values."
        )


def default_budget() -> int:
    """The bytes that a chunk may use on its device when the user does not say."""
    return min(int(_SHARE_OF_DEVICE * usable_bytes()), choices().chunk_bytes)


def members_within(budget: int, member: Member, devices: Sequence[object]) -> int:
    """The most members that a chunk should hold, and at least one."""
    # Large arrays of integers are tables and logs, which all members share.
    floats = [x for x in results_of_steps(member.program) if jnp.issubdtype(x.dtype, jnp.inexact)]
    largest = max((bytes_of([x]) for x in floats), default=0)
    needed = _COPIES_OF_LARGEST * largest + bytes_of([*member.inputs, *member.outputs])
    if jax.process_count() > 1:  # Every device receives the outputs of all.
        needed += len(devices) * bytes_of(member.outputs)
    share = math.ceil(member.space.size / (_ROUNDS * len(devices)))
    # A solver would refuse a `vmap` over more than this.
    allowed = int(memory_limit() / max(1, member.numbers_needed))
    return max(1, min(share, budget // max(1, needed), allowed, choices().chunk_members))


def even_chunk_size(members: int, most: int, devices: int) -> int:
    """The chunk size up to `most` that keeps all devices busy and needs the least padding."""
    rounds = math.ceil(members / (most * devices))
    return math.ceil(members / (rounds * devices))
