"""Algebra on stacks of matrices laid out as (..., row, column, time).

With the times last, a product of small matrices is a few vector operations, which XLA fuses.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from nmjax.numerics.primitives import stored

Stack = Inexact[Array, "*batch d d #times"]

_LARGEST_UNROLLED = 12


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` through real products, which XLA runs several times faster than complex ones."""

    def real(a: Array, b: Array) -> Array:
        # A GPU would otherwise round single precision to ten bits.
        return jnp.matmul(a, b, precision="highest")

    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        rows = a.shape[-2]
        top, bottom = (jnp.concatenate(x, axis=-1) for x in ((a.real, -a.imag), (a.imag, a.real)))
        parts = (jnp.concatenate(x, axis=-2) for x in ((top, bottom), (b.real, b.imag)))
        both = real(*map(stored, parts))
        return jax.lax.complex(both[..., :rows, :], both[..., rows:, :])
    if jnp.iscomplexobj(a):
        rows = a.shape[-2]
        both = matmul(jnp.concatenate([a.real, a.imag], axis=-2), b)
        first, second = both[..., :rows, :], both[..., rows:, :]
        return jax.lax.complex(first, second)
    if jnp.iscomplexobj(b):
        columns = b.shape[-1]
        both = real(a, jnp.concatenate([b.real, b.imag], axis=-1))
        return jax.lax.complex(both[..., :columns], both[..., columns:])
    return real(a, b)


def times_matrix(values: Array, matrix: Any) -> Array:
    """`values @ matrix` along the last axis, as a single real product."""
    rows, size = values.reshape(-1, values.shape[-1]), matrix.shape[1]
    rows = stored(rows) if jnp.iscomplexobj(rows) else rows
    if not jnp.iscomplexobj(matrix):
        result = matmul(rows, jnp.asarray(matrix))
    else:
        real = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
        both = matmul(stored(jnp.concatenate([rows.real, rows.imag], axis=1)), jnp.asarray(real))
        result = jax.lax.complex(both[:, :size], both[:, size:])
    return result.reshape(*values.shape[:-1], size)


def product(a: Stack, b: Stack) -> Stack:
    """The matrix product at each time."""
    size = a.shape[-2]
    if size > _LARGEST_UNROLLED:
        return jnp.moveaxis(matmul(jnp.moveaxis(a, -1, -3), jnp.moveaxis(b, -1, -3)), -3, -1)
    a, b = stored(a), stored(b)
    columns = (jax.lax.slice_in_dim(a, k, k + 1, axis=a.ndim - 2) for k in range(size))
    rows = (jax.lax.slice_in_dim(b, k, k + 1, axis=b.ndim - 3) for k in range(size))
    return total([column * row for column, row in zip(columns, rows, strict=True)])


def total(terms: list[Array]) -> Array:
    """The sum of one or more arrays."""
    return reduce(lambda a, b: a + b, terms)


def dagger(a: Stack) -> Stack:
    """The Hermitian conjugate."""
    return jnp.swapaxes(a, -3, -2).conj()


def plus_dagger(a: Stack) -> Stack:
    """a + h.c."""
    return a + dagger(a)


def commutator(a: Stack, b: Stack) -> Stack:
    """ab − ba."""
    return product(a, b) - product(b, a)


def expectation(operator: Stack, state: Stack) -> Inexact[Array, "*batch times"]:
    """Tr[operator state]."""
    return jnp.sum(jnp.swapaxes(operator, -3, -2) * state, axis=(-3, -2))


def traceless(a: Stack) -> Stack:
    """`a` less its multiple of the identity."""
    size = a.shape[-2]
    mean = jnp.trace(a, axis1=-3, axis2=-2) / size
    return a - jnp.eye(size)[:, :, None] * mean[..., None, None, :]


def largest(a: Inexact[Array, "..."]) -> Float[Array, ""]:
    """The largest real or imaginary part in size: a cheap norm, with no derivative."""
    a = jax.lax.stop_gradient(a)
    sizes = jnp.maximum(abs(a.real), abs(a.imag)) if jnp.iscomplexobj(a) else abs(a)
    return jnp.max(sizes, initial=0.0)
