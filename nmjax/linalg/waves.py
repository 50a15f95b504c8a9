"""exp(iθ) and exp(−νt), in a form that a CPU can vectorise.

In double precision, XLA calls the C library for the sine and the cosine of one number at a time.
"""

from math import factorial, pi

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax._util.device import choices
from nmjax.linalg.integrals import power_series

# π in two parts (Cody and Waite). The first has 26 bits, so its multiples are exact.
_PI_HEAD = round(pi * 2**24) / 2**24
_PI_TAIL = pi - _PI_HEAD + 1.2246467991473532e-16
# Within π/2, this many terms of either Taylor series reach rounding.
_TERMS = 11
# The series take longer to compile, which fewer numbers do not repay. The exponentials of a bath
# are needed at every step, and so repay it sooner.
_LEAST_WAVES = 2048
_LEAST_EXPONENTIALS = 128


def _series(square: Array, first: int) -> Array:
    """Σ (−square)ᵏ / (2k + first)!."""
    return power_series(square, [(-1) ** k / factorial(2 * k + first) for k in range(_TERMS)])


@jax.jit
def _by_series(angle: Array, size: Array) -> Array:
    half_turns = jnp.floor(angle * (1 / pi) + 0.5)
    # Where rounding has lost the phase, the modulus must still be right.
    rest = jnp.clip(angle - half_turns * _PI_HEAD - half_turns * _PI_TAIL, -1.6, 1.6)
    # An odd number of half turns changes the sign.
    size = size * (1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2)))
    return jax.lax.complex(size * _series(rest**2, 0), size * rest * _series(rest**2, 1))


def _polar(angle: Array, size: Array | float, least: int) -> Array:
    if choices().sums_sines and angle.dtype == jnp.float64 and angle.size >= least:
        return _by_series(angle, size)
    return jax.lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


@jax.custom_jvp
def cis(angle: Float[Array, "..."]) -> Complex[Array, "..."]:
    """exp(i angle)."""
    return _polar(angle, 1.0, _LEAST_WAVES)


cis.defjvps(lambda change, value, _: 1j * change * value)


@jax.custom_jvp
def complex_exp(z: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """exp(z)."""
    return _polar(z.imag, jnp.exp(z.real), _LEAST_EXPONENTIALS)


complex_exp.defjvps(lambda change, value, _: change * value)
