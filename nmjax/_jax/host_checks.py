"""Keeps diffrax's checks of its arguments out of a program.

Each is a host callback, which would keep the program out of the persistent compilation cache and
out of `jax.export`. nmjax checks the same times itself.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import equinox.internal

_lock = threading.RLock()


@contextmanager
def without_host_checks() -> Iterator[None]:
    """A context in which `equinox.internal.error_if`, the one that diffrax calls, does nothing."""
    with _lock:
        original = equinox.internal.error_if
        equinox.internal.error_if = lambda value, *_, **__: value
        try:
            yield
        finally:
            equinox.internal.error_if = original
