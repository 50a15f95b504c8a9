"""exp(Lt) x for one constant generator at any set of times."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.loops import skipped_unless
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul
from nmjax._util.device import choices
from nmjax._util.precision import full_precision, tiny
from nmjax.linalg.expm import expm1, one_norm

# With more binary digits, rounding could make an oscillation grow or decay.
_DIGITS = 50
# The series reaches rounding at this norm. Each doubling spares a product with all the states.
_TICK_NORM = 1.2
_TERMS = 20


class _Digits(NamedTuple):
    """The states so far, the propagator of the next digit, and the ticks that are left."""

    states: Inexact[Array, "n times"]
    power: Inexact[Array, "n n"]
    ticks: Float[Array, " times"]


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
    last = jax.lax.stop_gradient(jnp.maximum(ts.max(), tiny()))
    tick = _TICK_NORM / jnp.maximum(one_norm(generator), 1 / last)
    ticks = jnp.floor(ts / tick)
    remainder = fusion_barrier(ts / tick - ticks)

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return (generator * term).sum(axis=1) * (tick / order), term

    _, terms = jax.lax.scan(next_term, x, jnp.arange(1.0, _TERMS + 1))
    states = terms[-1, :, None]
    for term in terms[-2::-1]:
        states = states * remainder + term[:, None]

    power = expm1(generator * tick)
    if keeps_small_values:
        power = power + jnp.eye(len(x))
    done = _by_digits(keeps_small_values, _Digits(states, power, ticks))
    return jnp.where(done.ticks > 0, jnp.nan, done.states)


def _next_digit(keeps_small_values: bool, digits: _Digits) -> _Digits:
    states, power, ticks = digits
    higher = jnp.floor(ticks / 2)
    digit = fusion_barrier(ticks - 2 * higher)
    moved = matmul(power, states)
    square = matmul(power, power)
    if keeps_small_values:
        states = jnp.where(digit > 0, moved, states)
    else:
        states = states + digit * moved
        square = 2 * power + square
    # Past the last digit, the propagator of a mode that grows would overflow.
    return _Digits(states, jnp.where(higher.max() > 0, square, power), higher)


def _count_digits(ticks: Array) -> Array:
    most = jax.lax.stop_gradient(ticks).max()
    return unvmap_max(jnp.sum(most >= 2.0 ** np.arange(_DIGITS)))


def _by_all_digits(keeps_small_values: bool, first: _Digits) -> _Digits:
    """A scan of fixed length, unlike a while loop, can be differentiated in reverse."""
    count = _count_digits(first.ticks)
    step = partial(_next_digit, keeps_small_values)

    def next_digit(carry: _Digits, place: Array) -> tuple[_Digits, None]:
        return skipped_unless(place < count, step, carry), None

    return jax.lax.scan(jax.checkpoint(next_digit), first, np.arange(_DIGITS))[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_digits(keeps_small_values: bool, first: _Digits) -> _Digits:
    if not choices().tests_freely:
        return _by_all_digits(keeps_small_values, first)
    return jax.lax.fori_loop(
        0, _count_digits(first.ticks), lambda _, x: _next_digit(keeps_small_values, x), first
    )


@_by_digits.defjvp
@full_precision()
def _by_digits_jvp(keeps_small_values: bool, primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(partial(_by_all_digits, keeps_small_values), primals, tangents)
