"""Integrals of exponentials, free of cancellation at small and at equal arguments."""

from math import factorial

import jax.numpy as jnp
from jaxtyping import Array, Inexact

_SERIES_RADIUS = 0.125
_SERIES_TERMS = 10


def squared_modulus(x: Inexact[Array, "..."]) -> Array:
    """|x|², which is smooth at zero and needs no square root."""
    return x.real**2 + x.imag**2


def _divide(numerator: Array, denominator: Array) -> Array:
    # Several times faster than XLA's complex division, which guards against overflow.
    return numerator * denominator.conj() * (1 / squared_modulus(denominator))


def phi(x: Inexact[Array, "..."], exp_x: Array | None = None) -> Array:
    """φ(x) = (exp(x) − 1)/x = ∫₀¹ exp(xs) ds. Pass `exp_x` where it is known more cheaply."""
    is_small = squared_modulus(x) < _SERIES_RADIUS**2
    small = jnp.where(is_small, x, 0)
    series = 1 / factorial(_SERIES_TERMS)
    for order in range(_SERIES_TERMS - 1, 0, -1):
        series = series * small + 1 / factorial(order)
    exp_x = jnp.exp(x) if exp_x is None else exp_x
    return jnp.where(is_small, series, _divide(exp_x - 1, jnp.where(is_small, 1, x)))


def nested_phi(x: Inexact[Array, "..."], y: Array, gap: Array) -> Array:
    """∫₀¹ ds exp(xs) ∫₀^s du exp(gap u) = (φ(y) − φ(x))/gap, where y = x + gap.

    All three are passed, so that each exponential is taken at its own broadcast shape.
    """
    y_size, gap_size = squared_modulus(y), squared_modulus(gap)
    is_small = jnp.maximum(y_size, gap_size) < (_SERIES_RADIUS / 2) ** 2
    small_x, small_y = jnp.where(is_small, x, 0), jnp.where(is_small, y, 0)
    # Horner's rule for the series of φ at x and, alongside, for its divided difference.
    at_x, series = 1 / factorial(_SERIES_TERMS), 0.0
    for order in range(_SERIES_TERMS - 1, 0, -1):
        at_x, series = at_x * small_x + 1 / factorial(order), series * small_y + at_x
    by_gap = gap_size >= y_size
    difference = jnp.where(by_gap, phi(y), jnp.exp(x) * phi(gap)) - phi(x)
    denominator = jnp.where(is_small, 1, jnp.where(by_gap, gap, y))
    return jnp.where(is_small, series, _divide(difference, denominator))
