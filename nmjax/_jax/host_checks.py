"""Keeps diffrax's checks of its arguments and of its cotangents out of a program.

Each is a host callback, which would keep the program out of the persistent compilation cache and
out of `jax.export`. nmjax checks the same times itself. The other check is that nothing but the
saved values is differentiated, and those are all that nmjax reads beside counts.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import equinox.internal
import jax

_lock = threading.RLock()
_refusing_cotangents = equinox.internal.nondifferentiable_backward


def _without_cotangents(tree: Any, *args: Any, symbolic: bool = True, **options: Any) -> Any:
    if symbolic:  # This kind is settled while tracing.
        return _refusing_cotangents(tree, *args, **options)
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


@contextmanager
def without_host_checks() -> Iterator[None]:
    """A context in which the two functions of Equinox that diffrax calls for this check nothing."""
    module = equinox.internal
    with _lock:
        originals = module.error_if, module.nondifferentiable_backward
        module.error_if = lambda value, *_, **__: value
        module.nondifferentiable_backward = _without_cotangents
        try:
            yield
        finally:
            module.error_if, module.nondifferentiable_backward = originals
