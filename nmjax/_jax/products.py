"""Matrix products in the forms that XLA runs fastest on each kind of device."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.primitives import linear_map, with_transpose
from nmjax._util.device import choices
from nmjax._util.precision import full_precision

_SLABS = 16


def sum_of(terms: list[Array]) -> Array:
    """The sum of one or more arrays."""
    return reduce(lambda a, b: a + b, terms)


def rows_of(x: Array, index: Array) -> Array:
    """`x[index]`, for indices that need no check."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entries_of(x: Array, pairs: Array) -> Array:
    """`x[pairs[:, 0], pairs[:, 1]]`, for indices that need no check."""
    axes = jax.lax.GatherDimensionNumbers(tuple(range(1, x.ndim - 1)), (0, 1), (0, 1))
    return jax.lax.gather(x, pairs, axes, (1, 1, *x.shape[2:]), mode="promise_in_bounds")


def folded(operation: Callable[[Array, Array], Array], x: Array) -> Array:
    """`operation.reduce(x)` over the first axis. A short one is unrolled, and then fuses."""
    is_short = len(x) <= choices().largest_fused
    return reduce(operation, list(x)) if is_short else cast(jnp.ufunc, operation).reduce(x)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`. On a CPU, XLA runs real products several times faster than complex ones."""
    if max(*a.shape[-2:], b.shape[-1]) <= choices().largest_fused:
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    if not choices().splits_complex:
        return _plain(a, b)
    if jnp.iscomplexobj(a) and jnp.iscomplexobj(b):
        rows = a.shape[-2]
        # [[Re a, −Im a], [Im a, Re a]] times [[Re b], [Im b]].
        top = jnp.concatenate([a.real, -a.imag], axis=-1)
        bottom = jnp.concatenate([a.imag, a.real], axis=-1)
        left = fusion_barrier(jnp.concatenate([top, bottom], axis=-2))
        right = fusion_barrier(jnp.concatenate([b.real, b.imag], axis=-2))
        both = _plain(left, right)
        return jax.lax.complex(both[..., :rows, :], both[..., rows:, :])
    if jnp.iscomplexobj(a):
        rows = a.shape[-2]
        both = matmul(jnp.concatenate([a.real, a.imag], axis=-2), b)
        return jax.lax.complex(both[..., :rows, :], both[..., rows:, :])
    if jnp.iscomplexobj(b):
        columns = b.shape[-1]
        both = _plain(a, jnp.concatenate([b.real, b.imag], axis=-1))
        return jax.lax.complex(both[..., :columns], both[..., columns:])
    return _plain(a, b)


def _plain(a: Array, b: Array) -> Array:
    # A GPU would otherwise round single precision to ten bits.
    return jnp.matmul(a, b, precision="highest")


def _spread(count: int, x: Array) -> Array:
    return jnp.broadcast_to(x, (len(x), count, *x.shape[2:]))


def _total(x: Array) -> Array:
    return sum_of([x[:, k : k + 1] for k in range(x.shape[1])])


def total(x: Array) -> Array:
    """The sum over a short second axis, which is kept. JAX's own transpose of it is slow."""
    return x if x.shape[1] == 1 else with_transpose(_total, partial(_spread, x.shape[1]), x)


def scaling(weights: Array, rows: int) -> Callable[[Array], Array]:
    """x → weights * x, for an x with `rows` on a new first axis. Its second may broadcast.

    It is for use in a loop. XLA sums over a leading axis twenty times more slowly than it adds two
    arrays, so the cotangent of `weights` is kept for each row until the loop has ended.
    """
    for_each_row = jnp.broadcast_to(weights, (rows, *weights.shape))

    def apply(x: Array) -> Array:
        if x.shape[1] < len(weights):
            x = with_transpose(partial(_spread, len(weights)), _total, x)
        return _scaled(x, weights, for_each_row)

    return apply


@jax.custom_jvp
def _scaled(x: Array, weights: Array, for_each_row: Array) -> Array:
    return weights * x


@partial(_scaled.defjvp, symbolic_zeros=True)
@full_precision()
def _scaled_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    x, weights, _ = primals
    dx, _, change = tangents
    value = _scaled(*primals)
    terms = [a * b for a, b in ((weights, dx), (x, change)) if not isinstance(b, SymbolicZero)]
    return value, sum_of(terms) if terms else zero_from_primal(value, symbolic_zeros=True)


def _unrolled(matrix: Sequence[Array], x: Sequence[Array], is_transposed: bool) -> list[Array]:
    m = matrix[0].T if is_transposed else matrix[0]
    return [sum_of([x[0][:, k : k + 1] * m[k] for k in range(len(m))])]


def _outer_sum(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    """leftᵀ right, for narrow matrices. Adding slabs of rows first takes a third of the time."""
    (a,) = left
    (b,) = right
    rows = len(a) // _SLABS
    if rows < _SLABS or not choices().bars_fusion:
        return [_plain(a.T, b)]
    starts = range(0, _SLABS * rows, rows)
    end = _SLABS * rows
    slabs = sum_of([a[k : k + rows, :, None] * b[k : k + rows, None] for k in starts])
    return [fusion_barrier(slabs).sum(axis=0) + (a[end:, :, None] * b[end:, None]).sum(axis=0)]


@jax.custom_jvp
def unrolled_matmul(x: Array, matrix: Array) -> Array:
    """`x @ matrix` for a tiny matrix, as a sum that fuses with its neighbours."""
    return _unrolled([matrix], [x], is_transposed=False)[0]


@partial(unrolled_matmul.defjvp, symbolic_zeros=True)
@full_precision()
def _unrolled_matmul_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    x, matrix = primals
    dx, change = tangents
    value = unrolled_matmul(*primals)
    terms = []
    if not isinstance(change, SymbolicZero):
        terms += linear_map(lambda a, b: [_plain(*a, *b)], _outer_sum, [x], [change], [value])
    if not isinstance(dx, SymbolicZero):
        forward = partial(_unrolled, is_transposed=False)
        backward = partial(_unrolled, is_transposed=True)
        terms += linear_map(forward, backward, [matrix], [dx], [value])
    return value, sum_of(terms)


def times_matrix(values: Array, matrix: ArrayLike) -> Array:
    """`values @ matrix` along the last axis, as a single product."""
    rows = values.reshape(-1, values.shape[-1])
    size = np.shape(matrix)[1]
    rows = fusion_barrier(rows) if jnp.iscomplexobj(rows) else rows
    if not (jnp.iscomplexobj(matrix) and choices().splits_complex):
        result = matmul(rows, jnp.asarray(matrix))
    else:
        # A complex matrix is a constant here, so NumPy lays out its real form.
        real = np.block([[np.real(matrix), np.imag(matrix)], [-np.imag(matrix), np.real(matrix)]])
        both = matmul(
            fusion_barrier(jnp.concatenate([rows.real, rows.imag], axis=1)), jnp.asarray(real)
        )
        result = jax.lax.complex(both[:, :size], both[:, size:])
    return result.reshape(*values.shape[:-1], size)


def times_matrices(rows: Array, matrices: Array) -> Array:
    """`rows @ matrices`, for many rows. Only the small factor is laid out as a real block."""
    if not (jnp.iscomplexobj(rows) and choices().splits_complex):
        return matmul(rows, matrices)
    size = matrices.shape[-1]
    top = jnp.concatenate([matrices.real, matrices.imag], axis=-1)
    bottom = jnp.concatenate([-matrices.imag, matrices.real], axis=-1)
    parts = fusion_barrier(jnp.concatenate([rows.real, rows.imag], axis=-1))
    both = _plain(parts, jnp.concatenate([top, bottom], axis=-2))
    return jax.lax.complex(both[..., :size], both[..., size:])


def product(a: Array, b: Array) -> Array:
    """The matrix product at each time, of arrays with the axes (..., row, column, time)."""
    rank = max(a.ndim, b.ndim)
    dtype = jnp.result_type(a, b)
    return _product.bind(*(x.astype(dtype)[(None,) * (rank - x.ndim)] for x in (a, b)))


def _multiply(a: Array, b: Array, platform: str = "cpu") -> Array:
    """The platform is the one for which the program is lowered, wherever it was traced."""
    size = a.shape[-2]
    chosen = choices(platform)
    if size > chosen.largest_unrolled:
        times = matmul if chosen.splits_complex else _plain
        return jnp.moveaxis(times(jnp.moveaxis(a, -1, -3), jnp.moveaxis(b, -1, -3)), -3, -1)
    a = fusion_barrier(a)
    b = fusion_barrier(b)
    columns = (jax.lax.slice_in_dim(a, k, k + 1, axis=a.ndim - 2) for k in range(size))
    rows = (jax.lax.slice_in_dim(b, k, k + 1, axis=b.ndim - 3) for k in range(size))
    return sum_of([column * row for column, row in zip(columns, rows, strict=True)])


def _shape(a: jax.core.ShapedArray, b: jax.core.ShapedArray) -> jax.core.ShapedArray:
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
mlir.register_lowering(_product, mlir.lower_fun(partial(_multiply, platform="gpu"), False))
mlir.register_lowering(_product, mlir.lower_fun(_multiply, False), platform="cpu")
ad.defjvp(_product, lambda da, _, b: product(da, b), lambda db, a, _: product(a, db))
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
