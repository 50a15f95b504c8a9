"""The stationary populations of a rate equation, with no subtraction.

The levels are removed one by one, and what flowed into each is passed on to where it would have
gone next. The rate at which a level is left is always summed afresh from the rates that remain. So
every population keeps its digits, however far apart the rates are. See Grassmann, Taksar and
Heyman, Oper. Res. 33, 1107 (1985).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class _Remaining(NamedTuple):
    """The levels that have not been removed, and the rates among them."""

    is_left: Bool[Array, " d"]
    rates: Float[Array, "d d"]


class _Removed(NamedTuple):
    """A level, its population for a unit of each that remained, and whether it could be left."""

    is_level: Bool[Array, " d"]
    weights: Float[Array, " d"]
    decays: Bool[Array, ""]


def stationary_populations(
    rates: Float[Array, "d d"],
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """The populations, and whether they are unique. `rates[a, b]` leads from b to a."""
    size = len(rates)
    is_off_diagonal = ~jnp.eye(size, dtype=bool)

    def remove(last: _Remaining, _: None) -> tuple[_Remaining, _Removed]:
        rates = jnp.where(is_off_diagonal & last.is_left & last.is_left[:, None], last.rates, 0)
        losses = abs(jax.lax.stop_gradient(rates).sum(axis=0))
        # The fastest goes first, so that a level which is never left stays to the end.
        level = jnp.argmax(jnp.where(last.is_left, losses, -1))
        decays = losses[level] != 0
        # The derivative of a quotient squares the divisor, which must not underflow.
        unit = jnp.where(decays, losses[level], 1)
        outward = rates[:, level] / unit
        loss = jnp.where(decays, outward.sum(), 1)
        is_level = jnp.arange(size) == level
        passed_on = outward[:, None] / loss * rates[level]
        remaining = _Remaining(last.is_left & ~is_level, rates + passed_on)
        return remaining, _Removed(is_level, rates[level] / unit / loss, decays)

    def restore(populations: Array, removed: _Removed) -> tuple[Array, None]:
        own = (removed.weights * populations).sum()
        return jnp.where(removed.is_level, own, populations), None

    last, removed = jax.lax.scan(remove, _Remaining(jnp.ones(size, bool), rates), length=size - 1)
    populations = jax.lax.scan(restore, last.is_left.astype(float), removed, reverse=True)[0]
    return populations / populations.sum(), removed.decays.all()
