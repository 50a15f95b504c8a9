"""Matrix products in the forms that XLA runs fastest on a CPU."""

from functools import reduce
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from nmjax._jax.primitives import fusion_barrier

# Up to this size, a sum of elementwise products over the times beats XLA's batched product.
_LARGEST_UNROLLED = 12


def sum_of(terms: list[Array]) -> Array:
    """The sum of one or more arrays."""
    return reduce(lambda a, b: a + b, terms)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` through real products, which XLA runs several times faster than complex ones."""

    def real(a: Array, b: Array) -> Array:
        # A GPU would otherwise round single precision to ten bits.
        return jnp.matmul(a, b, precision="highest")

    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        rows = a.shape[-2]
        top, bottom = (jnp.concatenate(x, axis=-1) for x in ((a.real, -a.imag), (a.imag, a.real)))
        parts = (jnp.concatenate(x, axis=-2) for x in ((top, bottom), (b.real, b.imag)))
        both = real(*map(fusion_barrier, parts))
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
    rows = fusion_barrier(rows) if jnp.iscomplexobj(rows) else rows
    if not jnp.iscomplexobj(matrix):
        result = matmul(rows, jnp.asarray(matrix))
    else:
        real = np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]])
        both = matmul(
            fusion_barrier(jnp.concatenate([rows.real, rows.imag], axis=1)), jnp.asarray(real)
        )
        result = jax.lax.complex(both[:, :size], both[:, size:])
    return result.reshape(*values.shape[:-1], size)


def product(a: Array, b: Array) -> Array:
    """The matrix product at each time, of arrays with the axes (..., row, column, time)."""
    rank, dtype = max(a.ndim, b.ndim), jnp.result_type(a, b)
    return _product.bind(*(x.astype(dtype)[(None,) * (rank - x.ndim)] for x in (a, b)))


def _multiply(a: Array, b: Array) -> Array:
    size = a.shape[-2]
    if size > _LARGEST_UNROLLED:
        return jnp.moveaxis(matmul(jnp.moveaxis(a, -1, -3), jnp.moveaxis(b, -1, -3)), -3, -1)
    a, b = fusion_barrier(a), fusion_barrier(b)
    columns = (jax.lax.slice_in_dim(a, k, k + 1, axis=a.ndim - 2) for k in range(size))
    rows = (jax.lax.slice_in_dim(b, k, k + 1, axis=b.ndim - 3) for k in range(size))
    return sum_of([column * row for column, row in zip(columns, rows, strict=True)])


def _shape(a: Any, b: Any) -> Any:
    *batch, times = np.broadcast_shapes(*((*x.shape[:-3], x.shape[-1]) for x in (a, b)))
    return jax.core.ShapedArray((*batch, a.shape[-3], b.shape[-2], times), a.dtype)


def _summed_to(shape: tuple[int, ...], x: Array) -> Array:
    axes = [axis for axis, size in enumerate(shape) if size != x.shape[axis]]
    return fusion_barrier(x).sum(axis=axes, keepdims=True)


def _transpose(cotangent: Any, a: Any, b: Any) -> tuple[Array | None, Array | None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if ad.is_undefined_primal(a):
        return _summed_to(a.aval.shape, product(cotangent, jnp.swapaxes(b, -3, -2))), None
    return None, _summed_to(b.aval.shape, product(jnp.swapaxes(a, -3, -2), cotangent))


def _batch(values: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    pairs = zip(values, axes, strict=True)
    return product(*(x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)), 0


# As a primitive, its transpose is another such product, and not a slow reduction for each term.
_product = Primitive("product_at_each_time")
_product.def_impl(_multiply)
_product.def_abstract_eval(_shape)
mlir.register_lowering(_product, mlir.lower_fun(_multiply, multiple_results=False))
ad.defjvp(_product, lambda da, _, b: product(da, b), lambda db, a, _: product(a, db))
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
