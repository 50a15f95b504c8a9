"""Keeping OpenBLAS on one thread while a fit runs.

A fit factorises thousands of thin matrices. Threads gain nothing on those, and where the cores
are busy they wait for each other so long that the fit takes twenty times as long.
"""

import ctypes
import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# NumPy's and SciPy's wheels each bring an OpenBLAS, which these extension modules link to.
NUMPY, SCIPY = "numpy.linalg.lapack_lite", "scipy.linalg.cython_lapack"
_SYMBOLS = (
    "scipy_openblas_{}_num_threads64_",
    "scipy_openblas_{}_num_threads",
    "openblas_{}_num_threads",
)

_lock = threading.Lock()
_saved: dict[str, list[int]] = {NUMPY: [], SCIPY: []}


@cache
def _controls(module: str) -> tuple[Any, Any]:
    """The functions that get and set the thread count. For any other BLAS they do nothing."""
    try:
        library = ctypes.CDLL(importlib.import_module(module).__file__)
    except (ImportError, OSError):
        library = None
    for symbol in _SYMBOLS:
        if hasattr(library, symbol.format("set")):
            return getattr(library, symbol.format("get")), getattr(library, symbol.format("set"))
    return lambda: 1, lambda _: None


@contextmanager
def one_thread(module: str = NUMPY) -> Iterator[None]:
    """Run on one thread of the BLAS behind `module`. The last caller to leave restores it."""
    get_count, set_count = _controls(module)
    with _lock:
        _saved[module].append(get_count())
        set_count(1)
    try:
        yield
    finally:
        with _lock:
            set_count(_saved[module].pop())
