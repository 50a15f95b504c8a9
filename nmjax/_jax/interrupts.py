"""Ends a running program when the user presses Ctrl-C.

XLA cannot cancel a program, and a callback into Python would keep it out of the disk cache. So a
plain call passes its program a flag whose memory the host shares, and each long loop reads it as it
goes. On Ctrl-C the host sets the flag, and drops whatever the program still returns. An accelerator
shares no memory with the host, so there the call returns at once and the device runs on.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from nmjax._jax.primitives import unvmap_max
from nmjax._util.device import is_on_host

StopFlag = Int[Array, "2"]
"""Both entries are zero, until the program is to stop."""

# XLA copies an array that does not begin at a multiple of this many bytes.
_ALIGNMENT = 64
# A sleep asks for this share of the wait so far, which adds little. The longest is in seconds.
_SHARE_OF_WAIT = 0.01
_LONGEST_SLEEP = 0.01


class _SharedFlag:
    """One flag, as the host writes it and as a program reads it."""

    def __init__(self) -> None:
        room = np.zeros(_ALIGNMENT + 2, np.uint8)
        first = -room.ctypes.data % _ALIGNMENT
        self.on_host = room[first : first + 2]
        self.on_device = jax.device_put(self.on_host, may_alias=True)


# Making a flag would take a twentieth of a small solve, so a thread keeps its own until it is set.
_of_thread = threading.local()
_being_traced: ContextVar[StopFlag | None] = ContextVar("stop_flag", default=None)


def stop_flag() -> StopFlag | None:
    """The flag for a program that this thread is about to run, and will wait for."""
    if not is_on_host():
        return None
    if not hasattr(_of_thread, "flag"):
        _of_thread.flag = _SharedFlag()
    return _of_thread.flag.on_device


@contextmanager
def stopping_if_left() -> Iterator[None]:
    """A context, or a decorator, that stops this thread's program if an exception leaves it."""
    try:
        yield
    except BaseException:
        if (flag := vars(_of_thread).pop("flag", None)) is not None:
            flag.on_host[:] = 1
        raise


def wait_for(array: Array) -> None:
    """Wait until it is computed, and heed Ctrl-C at once. JAX looks only five times a second."""
    began = time.perf_counter()
    while not array.is_ready():  # pyright: ignore
        time.sleep(min(_SHARE_OF_WAIT * (time.perf_counter() - began), _LONGEST_SLEEP))


@contextmanager
def stopped_by(flag: StopFlag | None) -> Iterator[None]:
    """A context in which the loops that are traced read this flag.

    They close over it, so they must not lie in a jitted function that outlives the program.
    """
    token = _being_traced.set(flag)
    try:
        yield
    finally:
        _being_traced.reset(token)


def can_be_stopped() -> bool:
    """Whether the program that is being traced has a flag."""
    return _being_traced.get() is not None


def may_go_on(count: Int[ArrayLike, ""]) -> Bool[Array, ""]:
    """False once the program is to stop. `count` is any number that grows with the loop."""
    flag = _being_traced.get()
    if flag is None:
        return jnp.bool(True)
    # The compiler takes the flag for a constant, and would read a fixed entry only once.
    return jax.lax.dynamic_index_in_dim(flag, unvmap_max(count) & 1, keepdims=False) == 0
