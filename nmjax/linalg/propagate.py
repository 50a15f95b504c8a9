"""exp(Lt) x for one constant generator at any set of times."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from nmjax._jax.loops import skipped_unless
from nmjax._jax.products import matmul
from nmjax.linalg.expm import TAYLOR_RADIUS, TAYLOR_TERMS, expm1, one_norm

# With more binary digits, rounding could make an oscillation grow or decay.
_DIGITS = 50


def propagate(
    generator: Inexact[Array, "n n"],
    x: Inexact[Array, " n"],
    ts: Float[Array, " times"],
    *,
    keeps_small_values: bool = False,
) -> Inexact[Array, "n times"]:
    """The solution at times ≥ 0 in any order. A time past the reach of rounding gives NaN.

    Each time is a whole number of ticks, short enough for Taylor's series, and a remainder. The
    series gives the remainders. The propagator of each binary digit of the ticks is the square of
    the one before, and acts on all the times that have this digit in a single matrix product.

    By default the propagator less the identity is squared, which keeps slow rates beside fast
    frequencies but errs by rounding of the initial size. `keeps_small_values` squares the
    propagator itself, so that a solution that has decayed keeps its relative accuracy.
    """
    last = jax.lax.stop_gradient(jnp.maximum(ts.max(), 1e-30))
    tick = TAYLOR_RADIUS / jnp.maximum(one_norm(generator), 1 / last)
    ticks = jnp.floor(ts / tick)
    remainder = ts / tick - ticks

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return matmul(generator, term[:, None])[:, 0] * tick / order, term

    terms = jax.lax.scan(next_term, x, jnp.arange(1.0, TAYLOR_TERMS + 2))[1]
    states = terms[-1, :, None]
    for term in terms[-2::-1]:
        states = states * remainder + term[:, None]

    def apply_digit(states: Array, power: Array, ticks: Array) -> tuple[Array, Array, Array]:
        higher = jnp.floor(ticks / 2)
        digit, moved, square = ticks - 2 * higher, matmul(power, states), matmul(power, power)
        if keeps_small_values:
            states = jnp.where(digit > 0, moved, states)
        else:
            states, square = states + digit * moved, 2 * power + square
        # Past the last digit, the propagator of a mode that grows would overflow.
        return states, jnp.where(higher.max() > 0, square, power), higher

    # A scan of fixed length, unlike a while loop, can be differentiated in reverse.
    def next_digit(carry: tuple[Array, Array, Array], place: Array) -> tuple[tuple, None]:
        return skipped_unless(jnp.floor(last / tick) >= place, apply_digit, *carry), None

    power = expm1(generator * tick)
    first = states, power + jnp.eye(len(x)) if keeps_small_values else power, ticks
    places = 2.0 ** np.arange(_DIGITS)
    states, _, left_over = jax.lax.scan(jax.checkpoint(next_digit), first, places)[0]
    return jnp.where(left_over > 0, jnp.nan, states)
