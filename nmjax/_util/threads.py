"""Keeping BLAS on one thread while a fit or the screen of an equation runs.

A fit factorises thousands of thin matrices. Threads gain nothing on those, and where the cores
are busy they wait for each other so long that the fit takes twenty times as long. They also
spin long after their last call, on cores that a compiled program needs.
"""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# NumPy's and SciPy's wheels each bring a BLAS, which is found only once it has been imported.
NUMPY = "numpy.linalg"
SCIPY = "scipy.linalg"

_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _libraries(module: str) -> ThreadpoolController:
    importlib.import_module(module)
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread(module: str = NUMPY) -> Iterator[None]:
    """Run on one thread of the BLAS behind `module`. The last caller to leave restores it."""
    with _lock:
        _limits.append(_libraries(module).limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
