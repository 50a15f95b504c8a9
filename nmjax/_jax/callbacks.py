"""A warning from compiled code, for a bare array, which has no `status` to hold a doubt."""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from nmjax._jax.primitives import unvmap_max
from nmjax._util.errors import AccuracyWarning
from nmjax._util.tracing import is_raising, is_traced, later_warning, warn_when_run

Tree = TypeVar("Tree")


def warn_even_under_jit(value: Tree, is_doubtful: ArrayLike, message: str) -> Tree:
    """`warn_when_run`, which in a program that may raise also warns when `value` is used.

    Such a program calls back to the host anyway. Any other only marks its doubts.
    """
    if not (is_traced(is_doubtful) and is_raising()):
        return warn_when_run(value, is_doubtful, message)

    warn_user = later_warning(message, AccuracyWarning)

    def warn() -> np.ndarray:
        warn_user()
        return np.zeros((), bool)

    on_host = partial(jax.pure_callback, warn, jax.ShapeDtypeStruct((), bool))
    # Under `vmap`, a branch on each member's own flag would be taken by all.
    is_any = unvmap_max(jnp.any(is_doubtful).astype(int)) > 0
    never = jax.lax.cond(is_any, on_host, lambda: jnp.array(False))
    # A select, unlike a sum, ties the callback to the derivatives too.
    return jax.tree.map(lambda x: jnp.where(never, jnp.zeros_like(x), x), value)
