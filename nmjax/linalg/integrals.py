"""Integrals of exponentials, free of cancellation at small and at equal arguments."""

from functools import reduce
from math import factorial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from nmjax._jax.barriers import fusion_barrier
from nmjax._util.precision import full_precision

# Inside each radius, that many terms reach rounding. Outside, a quotient loses under two digits.
_SERIES_RADIUS = 0.125
_SERIES_TERMS = 10
_NESTED_RADIUS = 0.01
_NESTED_TERMS = 7


def squared_modulus(x: Inexact[Array, "..."]) -> Array:
    """|x|², which is smooth at zero and needs no square root."""
    return x.real**2 + x.imag**2


def _divide(numerator: Array, denominator: Array) -> Array:
    # Several times faster than XLA's complex division, which guards against overflow.
    return numerator * denominator.conj() * (1 / squared_modulus(denominator))


def phi(x: Inexact[Array, "..."], exp_x: Array | None = None) -> Array:
    """φ(x) = (exp(x) − 1)/x = ∫₀¹ exp(xs) ds. Pass `exp_x` where it is known more cheaply."""
    return _phi(x, jnp.exp(x) if exp_x is None else exp_x)


def power_series(x: Array, coefficients: list[float]) -> Array:
    """Σ coefficients[k] xᵏ, by Horner's rule."""
    *lower, second, highest = coefficients
    return reduce(lambda total, each: total * x + each, lower[::-1], highest * x + second)


def _series_or_quotient(x: Array, coefficients: list[float], numerator: Array) -> Array:
    is_small = squared_modulus(x) < _SERIES_RADIUS**2
    series = power_series(jnp.where(is_small, x, 0), coefficients)
    return jnp.where(is_small, series, _divide(numerator, jnp.where(is_small, 1, x)))


@jax.custom_jvp
def _phi(x: Array, exp_x: Array) -> Array:
    return _series_or_quotient(x, [1 / factorial(k + 1) for k in range(_SERIES_TERMS)], exp_x - 1)


@_phi.defjvp
@full_precision()
def _phi_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # One product, where reverse mode would go back through the series term by term.
    x, exp_x = primals
    value = _phi(*primals)
    coefficients = [(k + 1) / factorial(k + 2) for k in range(_SERIES_TERMS)]
    return value, fusion_barrier(_series_or_quotient(x, coefficients, exp_x - value)) * tangents[0]


def wave_integral(w: Float[Array, "..."], t: Float[Array, "..."], phase: Array) -> Array:
    """∫₀^t exp(iωs) ds = t φ(iωt), given `phase` = exp(iωt). It divides by ω alone, not ωt."""
    angle = w * t
    is_small = abs(angle) < _SERIES_RADIUS
    square = jnp.where(is_small, angle, 0) ** 2
    real = 0.0
    imaginary = 0.0
    for order in range(_SERIES_TERMS - 1, 0, -2):
        real = 1 / factorial(order) - square * real
        imaginary = 1 / factorial(order + 1) - square * imaginary
    inverse = 1 / jnp.where(abs(w) < jnp.finfo(w.dtype).tiny ** 0.25, 1, w)
    return jax.lax.complex(
        jnp.where(is_small, t * real, phase.imag * inverse),
        jnp.where(is_small, t * angle * imaginary, (1 - phase.real) * inverse),
    )


def nested_phi(x: Inexact[Array, "..."], y: Array, gap: Array, phis: tuple[Array, Array]) -> Array:
    """∫₀¹ ds exp(xs) ∫₀^s du exp(gap u) = (φ(y) − φ(x))/gap, where y = x + gap.

    `phis` holds φ(y) and φ(gap). Whatever depends on one argument is computed at its own shape.
    """
    radius = _NESTED_RADIUS
    terms = _NESTED_TERMS
    y_size = squared_modulus(y)
    gap_size = squared_modulus(gap)
    phi_y, phi_gap = phis
    # Large arguments are kept out of the series, where they could overflow.
    small_x = jnp.where(squared_modulus(x) < (2 * radius) ** 2, x, 0)
    small_y = jnp.where(y_size < (2 * radius) ** 2, y, 0)
    # Horner's rule for the series of φ at x and, alongside, for its divided difference.
    partial = [jnp.full_like(x, 1 / factorial(terms))]
    for order in range(terms - 1, 1, -1):
        partial.append(partial[-1] * small_x + 1 / factorial(order))
    exp_x = fusion_barrier(jnp.exp(x))
    *partial, phi_x = fusion_barrier(jnp.stack([*partial, phi(x, exp_x)]))
    series = reduce(lambda series, coefficient: series * small_y + coefficient, partial)
    # Of the two quotients for a second divided difference, take that with the larger divisor.
    by_gap = gap_size >= y_size
    is_small = jnp.maximum(y_size, gap_size) < radius**2
    difference = jnp.where(by_gap, phi_y, exp_x * phi_gap) - phi_x
    divisor = jnp.where(is_small, 1, jnp.where(by_gap, gap, y))
    return jnp.where(is_small, series, _divide(difference, divisor))
