"""Lets a member that holds up a chunk of a sweep leave it, to be run alone afterwards.

The members of a batch share their steps. Whether one is an exception shows only under the sweep's
own `vmap`, which comes after the member's program was traced. So a primitive stands for the answer
until then, and is zero in every other program.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, Float


class Patience(NamedTuple):
    """A chunk waits for this many `steps` that no more than `few` of its members need."""

    steps: int
    few: int


# A JAX context, so that nothing batched in it is reused outside.
_patience = jax.make_user_context(None)


def waiting_for_stragglers(patience: Patience) -> AbstractContextManager[None]:
    """The context in which a sweep applies its `vmap`."""
    return _patience(patience)


def patience_spent(needs_step: Bool[Array, ""]) -> Float[Array, ""]:
    """The share of the chunk's patience that this step takes from each member that needs it."""
    return _patience_spent.bind(jnp.asarray(needs_step))


def _nothing(_: Array) -> Array:
    return jnp.zeros((), jnp.float32)


def _batched(values: Sequence[Array], axes: Sequence[int]) -> tuple[Array, None]:
    (needs_step,) = values
    patience = _patience.value
    if patience is None:
        return patience_spent(needs_step.any(axis=axes[0])), None
    is_held_up = needs_step.sum(axis=axes[0]) <= patience.few
    return is_held_up.astype(jnp.float32) / patience.steps, None


_patience_spent = Primitive("patience_spent")
_patience_spent.def_impl(_nothing)
_patience_spent.def_abstract_eval(lambda _: jax.core.ShapedArray((), jnp.float32))
mlir.register_lowering(_patience_spent, mlir.lower_fun(_nothing, multiple_results=False))
batching.primitive_batchers[_patience_spent] = _batched
