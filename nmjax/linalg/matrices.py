"""Algebra on stacks of matrices laid out as (..., row, column, time).

With the times last, a product of small matrices is a few vector operations, which XLA fuses.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, product
from nmjax._util.precision import tiny

Stack = Inexact[Array, "*batch d d #times"]


def dagger(a: Stack) -> Stack:
    """The Hermitian conjugate."""
    return a.swapaxes(-3, -2).conj()


def plus_dagger(a: Stack) -> Stack:
    """a + h.c."""
    a = fusion_barrier(a)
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


def _larger_part(a: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    a = jax.lax.stop_gradient(a)
    return jnp.maximum(abs(a.real), abs(a.imag)) if jnp.iscomplexobj(a) else abs(a)


def max_norm(a: Inexact[Array, "..."]) -> Float[Array, ""]:
    """The largest real or imaginary part in size: a cheap norm, with no derivative."""
    return jnp.max(_larger_part(a), initial=0.0)


def max_norms(a: Inexact[Array, "*shape"], b: Inexact[Array, "*shape"]) -> tuple[Array, Array]:
    """`max_norm` of two arrays, in one pass."""
    sizes = _larger_part(a), _larger_part(b)
    zero = np.zeros((), sizes[0].dtype)
    larger = partial(jax.tree.map, jax.lax.max)
    return jax.lax.reduce(sizes, (zero, zero), larger, range(a.ndim))


def structureless(like: Array) -> Array:
    """Numbers of size one with no symmetry, which excite every mode of a linear map."""
    # A quadratic phase at an irrational rate is as good as noise, and needs no random key.
    index = jnp.arange(like.size, dtype=float).reshape(like.shape)
    numbers = jnp.exp(1j * np.sqrt(2) * (index % 1009) ** 2)
    return numbers if jnp.iscomplexobj(like) else numbers.real


def hermitian_norm_bound(a: Inexact[Array, "*batch d d"]) -> Float[Array, "*batch"]:
    """A bound on the eigenvalues' modulus. Row sums alone overstate it by up to √d."""
    scale = abs(a).sum(axis=-1).max(axis=-1) + tiny()
    a = a / scale[..., None, None]
    square = matmul(a, a)
    return scale * abs(matmul(square, square)).sum(axis=-1).max(axis=-1) ** 0.25
