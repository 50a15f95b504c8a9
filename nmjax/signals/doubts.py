"""Doubts about a signal, which is a bare array and has no `status` to hold them."""

import warnings
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from nmjax._jax.primitives import unvmap_max
from nmjax._util.errors import AccuracyWarning
from nmjax._util.tracing import is_raising, is_traced
from nmjax.accuracy.doubts import Doubt, with_doubts

Signal = Inexact[Array, "..."]


def doubted(values: Signal, doubts: list[Doubt]) -> Signal:
    """The signal, with a warning of each doubt that is raised, also under `jit`."""
    status = np.zeros(np.shape(doubts[0].size), np.int32)
    values = with_doubts(values, cast(Array, status), doubts)[0]
    # A program that may raise calls back to the host anyway. Any other marks its doubts.
    for doubt in doubts:
        if is_raising() and is_traced(doubt.size):
            message = doubt.message.format(size="more than is tolerable")
            values = values + _zero_that_warns(jnp.any(doubt.is_raised), message)
    return values


def _zero_that_warns(is_raised: Bool[Array, ""], message: str) -> Array:
    def warn() -> np.ndarray:
        warnings.warn(message, AccuracyWarning, stacklevel=1)
        return np.zeros((), bool)

    on_host = partial(jax.pure_callback, warn, jax.ShapeDtypeStruct((), bool))
    return jax.lax.cond(unvmap_max(is_raised.astype(int)) > 0, on_host, lambda: jnp.array(False))
