"""exp(Lt) x for one constant generator at any set of times."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.numerics.expm import TAYLOR_RADIUS, TAYLOR_TERMS, expm1, one_norm
from nmjax.numerics.primitives import shared_max
from nmjax.numerics.products import matmul

_DIGITS = 44


def propagate(
    generator: Float[Array, "n n"], x: Float[Array, " n"], ts: Float[Array, " times"]
) -> Float[Array, "n times"]:
    """Writes each time as a binary number of short ticks, and a remainder.

    Every digit's propagator is the square of the one before, and acts on all times in a single
    matrix product. A time with more digits than rounding leaves meaning to gives NaN.
    """
    norm = jnp.maximum(one_norm(generator), jax.lax.stop_gradient(1 / jnp.maximum(ts[-1], 1e-30)))
    tick = TAYLOR_RADIUS / norm
    ticks = jnp.floor(ts / tick)
    remainder = ts / tick - ticks

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return matmul(generator, term[:, None])[:, 0] * tick / order, term

    terms = jax.lax.scan(next_term, x, jnp.arange(1.0, TAYLOR_TERMS + 2))[1]
    states = terms[-1, :, None]
    for term in terms[-2::-1]:
        states = states * remainder + term[:, None]

    def apply_digit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        states, change, ticks = carry
        higher = jnp.floor(ticks / 2)
        states += (ticks - 2 * higher) * matmul(change, states)
        return states, 2 * change + matmul(change, change), higher

    # A scan of fixed length, unlike a while loop, can be differentiated in reverse.
    def digit(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        return jax.lax.cond(shared_max(carry[2][-1] > 0), apply_digit, lambda c: c, carry), None

    first = states, expm1(generator * tick), ticks
    states, _, left_over = jax.lax.scan(jax.checkpoint(digit), first, length=_DIGITS)[0]
    return jnp.where(left_over > 0, jnp.nan, states)
