"""The matrix exponential, accurate at any norm and differentiable in both modes.

`jax.scipy.linalg.expm` has a fixed number of squarings, and gives NaN from a norm of about 1e6.
This is scaling and squaring of a Taylor polynomial (Moler and Van Loan, SIAM Rev. 45, 3 (2003)).
"""

from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PyTree

from nmjax._jax.derivatives import DerivativeRule
from nmjax._jax.loops import while_in_rounds
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul, product
from nmjax._util.device import choices

# Twelve Taylor terms leave 2e-16 of a matrix of this norm.
TAYLOR_RADIUS = 0.3
TAYLOR_TERMS = 12


def halvings(norm: Array) -> Array:
    """How often a matrix of this norm is halved to fall within the Taylor radius."""
    norm = jax.lax.stop_gradient(jnp.where(jnp.isfinite(norm), norm, 0))
    return jnp.ceil(jnp.log2(jnp.maximum(norm / TAYLOR_RADIUS, 1))).astype(jnp.int32)


def one_norm(a: Inexact[Array, "*batch n n"]) -> Array:
    """The largest column sum of each matrix."""
    return jnp.max(jnp.sum(abs(jax.lax.stop_gradient(a)), axis=-2), axis=-1)


class _Squaring(NamedTuple):
    """exp(x) − 1, after x has been doubled `done` times."""

    done: Int[Array, ""]
    value: Array


def _expm1(a: Inexact[Array, "batch n n"]) -> Array:
    """exp(a) − 1, by scaling and squaring. Without the 1, surplus squarings cost no digits."""
    count = jnp.max(halvings(one_norm(a)))
    is_unrolled = a.shape[-1] <= choices().largest_unrolled_exponential
    times = product if is_unrolled else matmul
    x = (jnp.moveaxis(a, 0, -1) if is_unrolled else a) * 0.5**count
    square = times(x, x)
    cube = times(square, x)

    # Horner's rule in x³ on groups of three terms (Paterson and Stockmeyer) takes five products.
    def three_terms(first: Array | int) -> Array:
        weights = jnp.array([1 / factorial(k) for k in range(TAYLOR_TERMS + 1)])
        return weights[first] * x + weights[first + 1] * square + weights[first + 2] * cube

    result = jax.lax.fori_loop(
        0,
        TAYLOR_TERMS // 3 - 1,
        lambda i, tail: three_terms(TAYLOR_TERMS - 5 - 3 * i) + times(cube, tail),
        three_terms(TAYLOR_TERMS - 2),
    )

    # Each member of a `vmap` has its own count: that of a huge one would underflow the others.
    def squared(last: _Squaring) -> _Squaring:
        f = last.value
        return _Squaring(last.done + 1, jnp.where(last.done < count, 2 * f + times(f, f), f))

    most = unvmap_max(count)
    first = _Squaring(jnp.int32(0), result)
    result = while_in_rounds(lambda last: last.done < most, squared, first).value
    return jnp.moveaxis(result, -1, 0) if is_unrolled else result


class _Expm1(DerivativeRule):
    def value(self, args: Array) -> Array:
        return _expm1(args)

    def vjp(self, args: Array, perturbed: PyTree[bool], residuals: None, cotangent: Array) -> Array:
        # The derivative at the transposed matrix is the transposed derivative: nothing is stored.
        return self.jvp(args.mT, perturbed, residuals, cotangent)


def expm1(a: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """exp(a) less the identity."""
    return _Expm1()(a.reshape(-1, *a.shape[-2:])).reshape(a.shape)


def expm(a: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """exp(a), for real or complex matrices."""
    return expm1(a) + jnp.eye(a.shape[-1])
