"""The choice of exponents from a set of candidates, one at a time, with no factorisation.

A function f of σ, analytic for Re σ > 0, is expanded in the rational functions of Takenaka and
Malmquist. A pole at −p takes up the value of f at its mirror image a = p*, and leaves

    f(σ) → [f(σ) (σ + p) − f(a) (a + p)] / (σ − a).

On the imaginary axis, that remainder has the size of the error so far. The next pole is the mirror
image of the point at which it varies most. Its size there would be no guide, since at a slow scale
that is set by what is still missing at the fast ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from nmjax._util.precision import epsilon, tiny

Poles = Complex[Array, " candidates"]
Pairs = Complex[Array, "2 candidates"]

# The variation is read over this share of the distance from the axis.
_STRIDE = 0.3
# The values of f are taken to be good to this many roundings, but to no better than this share.
_ROUNDINGS = 50
_FINEST = 1e-12


class _Remainder(NamedTuple):
    """The remainder at the `probes`, and the factor by which the poles have damped each."""

    values: Pairs
    damping: Float[Array, " candidates"]


def probes(poles: Poles) -> Pairs:
    """The two points at which f is read for each candidate. The first is its mirror image."""
    return jnp.stack([poles.conj(), poles.conj() + _STRIDE * poles.real])


def greedy_choice(
    poles: Poles, values: Pairs, weights: Float[Array, " candidates"], count: int, forced: int
) -> Int[Array, " count"]:
    """The places of `count` candidates, which begin with the first `forced`.

    Args:
        poles: The candidates p, with Re p > 0.
        values: f at their `probes`.
        weights: How much each matters. One with the weight zero is never taken.
    """
    points = probes(poles)
    values = values / jnp.maximum(abs(values).max(), tiny())
    noise = max(_ROUNDINGS * epsilon(), _FINEST) * abs(values[0])

    def take_one(remainder: _Remainder, number: Array) -> tuple[_Remainder, Array]:
        f, damping = remainder
        variation = jnp.maximum(abs(f[0] - f[1]) - noise / jnp.maximum(damping, tiny()), 0)
        # Once nothing but rounding is left, the poles go where there are fewest. Derivatives need
        # that, since they may have detail that the values lack.
        score = weights * (variation + _ROUNDINGS * epsilon() * damping)
        best = jnp.where(number < forced, number, jnp.argmax(score))
        pole = poles[best]
        distances = points - pole.conj()
        is_taken = distances == 0
        rest = f * (points + pole) - f[0, best] * 2 * pole.real
        rest = jnp.where(is_taken, 0, rest / jnp.where(is_taken, 1, distances))
        return _Remainder(rest, damping * abs(distances[0]) / abs(points[0] + pole)), best

    start = _Remainder(values, jnp.ones(len(poles)))
    return jax.lax.scan(take_one, start, jnp.arange(count))[1]
