"""Keeping the processes of a `jax.distributed` run in step. With one process these do nothing."""

import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

Value = TypeVar("Value")


def on_first_process(task: Callable[[], Value]) -> Value:
    """Run `task` on process 0, and return its result or raise its error on every process."""
    if jax.process_count() == 1:
        return task()
    message = b""
    if jax.process_index() == 0:
        try:
            message = pickle.dumps((task(), None))
        except Exception as error:  # Raising here alone would leave the others waiting.
            message = pickle.dumps((None, error))
    value, error = pickle.loads(_broadcast(message))
    if error is not None:
        raise error
    return value


def all_agree(text: str) -> bool:
    """Whether every process holds the same `text`."""
    # The processes exchange only arrays of numbers.
    same = np.int32(on_first_process(lambda: text) == text)
    return bool(np.all(multihost_utils.process_allgather(same)))


def to_host(array: jax.Array) -> np.ndarray:
    """The whole of a sharded array, on every process."""
    if array.is_fully_addressable:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


def _broadcast(message: bytes) -> bytes:
    # Lengths are rounded up to a power of two, since each new one is compiled.
    bits = int(multihost_utils.broadcast_one_to_all(np.int32(len(message).bit_length())))
    padded = np.frombuffer(message.ljust(max(2**bits, 1024), b"\0"), np.uint8)
    return multihost_utils.broadcast_one_to_all(padded).tobytes()
