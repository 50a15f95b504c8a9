"""Operations that JAX lacks: a maximum over `vmap`, and a linear map with a given transpose."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._util.precision import full_precision

_unvmap_max = Primitive("unvmap_max")
_unvmap_max.def_impl(lambda x: x)
_unvmap_max.def_abstract_eval(lambda x: x)
mlir.register_lowering(_unvmap_max, lambda _context, x: [x])
ad.primitive_jvps[_unvmap_max] = lambda values, tangents: (unvmap_max(*values), *tangents)
batching.primitive_batchers[_unvmap_max] = lambda values, axes: (
    _unvmap_max.bind(jnp.max(values[0], axis=axes[0])),
    None,
)


def unvmap_max(x: ArrayLike) -> Array:
    """An `x` with no derivative, or under `vmap` its largest value, which is then not batched.

    A loop steered by shared values runs once for the whole batch, with no masking of its state.
    Equinox has a function of this name, which takes only integers.
    """
    return _unvmap_max.bind(jnp.asarray(x))


Flat = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""A function of the constants and of the vector of a linear map, each as a list of arrays."""

_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True


def linear_map(
    forward: Flat,
    backward: Flat,
    constants: Sequence[Array],
    vector: Sequence[Array],
    like: Sequence[Any],
    backward_from: Callable[[list[bool]], Flat] | None = None,
) -> list[Array]:
    """`forward(constants, vector)`, shaped as `like`, with the transpose `backward`.

    Neither function may close over a traced value. `backward_from` gives a cheaper transpose, once
    it is known which outputs have a cotangent.
    """
    shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like)
    functions = {"forward": forward, "backward": backward, "backward_from": backward_from}
    return _linear_map.bind(*constants, *vector, **functions, split=len(constants), shapes=shapes)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_transpose(function: Callable, transposed: Callable, x: Array) -> Array:
    """`function(x)`, for a linear function that closes over no traced value."""
    return function(x)


@with_transpose.defjvp
@full_precision()
def _with_transpose_jvp(
    function: Callable, transposed: Callable, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    value = with_transpose(function, transposed, *primals)
    (change,) = linear_map(
        lambda _, x: [function(*x)], lambda _, x: [transposed(*x)], [], tangents, [value]
    )
    return value, change


def cotangent_barrier(x: Array) -> Array:
    """`x`, whose cotangent alone is computed once into memory."""
    return with_transpose(lambda x: x, fusion_barrier, x)


def deferred(
    function: Callable[..., PyTree], like: PyTree, *args: PyTree, keeps_derivative: bool = False
) -> PyTree:
    """`function(*args)`, shaped as `like`, which is traced only if its value is ever used."""
    leaves, structure = jax.tree.flatten(args if keeps_derivative else jax.lax.stop_gradient(args))
    forms, result = jax.tree.flatten(like)

    def evaluate(leaves: Sequence[Array], _: Sequence[Array]) -> list[Array]:
        pairs = zip(jax.tree.leaves(function(*structure.unflatten(leaves))), forms, strict=True)
        return [jnp.broadcast_to(value, form.shape).astype(form.dtype) for value, form in pairs]

    # A map of no vector: its body is traced when it is lowered, which dead code never is.
    return result.unflatten(linear_map(evaluate, evaluate, [*map(jnp.asarray, leaves)], [], forms))


def batched_like(values: PyTree, inputs: PyTree) -> PyTree:
    """`values`, which `vmap` then treats as batched if any of `inputs` is."""
    leaves, structure = jax.tree.flatten(values)

    def same(_: Sequence[Array], vector: Sequence[Array]) -> list[Array]:
        return list(vector)

    return structure.unflatten(linear_map(same, same, jax.tree.leaves(inputs), leaves, leaves))


@jax.custom_jvp
def derivative_alone(x: Array) -> Array:
    """Zeros, with the derivatives of `x`. A program that takes none does not compute `x`."""
    return batched_like(jnp.zeros_like(x), x)


derivative_alone.defjvp(lambda primals, tangents: (derivative_alone(*primals), *tangents))


@full_precision()
def _evaluate(*values: Array, forward: Flat, split: int, **_: Any) -> list[Array]:
    return forward(values[:split], values[split:])


def _differentiate(values: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    perturbed = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    split = params["split"]  # The constants come before this, and the vector after.
    if min(perturbed) >= split:
        # Only the vector moves. Bound again, the map keeps its own transpose.
        vector = map(ad.instantiate_zeros, tangents[split:])
        changed = _linear_map.bind(*values[:split], *vector, **params)
        return _linear_map.bind(*values, **params), changed

    def of_moving(*moved: Array) -> list[Array]:
        replaced = dict(zip(perturbed, moved, strict=True))
        return _evaluate(*(replaced.get(i, x) for i, x in enumerate(values)), **params)

    return jax.jvp(of_moving, [values[i] for i in perturbed], [tangents[i] for i in perturbed])


def _transpose(
    cotangents: Sequence[Any],
    *values: Any,
    forward: Flat,
    backward: Flat,
    backward_from: Callable | None,
    split: int,
    **_: Any,
) -> list[Array | None]:
    if backward_from is not None:
        backward = backward_from([type(x) is not ad.Zero for x in cotangents])
    vector = values[split:]
    like = [x.aval if ad.is_undefined_primal(x) else x for x in vector]
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = linear_map(backward, forward, values[:split], cotangents, like)
    wanted = [y if ad.is_undefined_primal(x) else None for x, y in zip(vector, pulled, strict=True)]
    return [None] * split + wanted


def _batch(
    values: Sequence[Array],
    axes: Sequence[int | None],
    *,
    forward: Flat,
    backward: Flat,
    backward_from: Callable | None,
    split: int,
    shapes: Sequence[Any],
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(values, axes, strict=True) if axis is not None)
    vector = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(values[split:], axes[split:], strict=True)
    ]

    def batched(function: Flat) -> Flat:
        mapped = jax.vmap(function, in_axes=(list(axes[:split]), 0), axis_size=size)
        return lambda constants, vector: mapped(list(constants), list(vector))

    like = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in shapes]
    cheaper = None if backward_from is None else lambda is_used: batched(backward_from(is_used))
    result = linear_map(batched(forward), batched(backward), values[:split], vector, like, cheaper)
    return result, [0] * len(result)


_linear_map.def_impl(_evaluate)
_linear_map.def_abstract_eval(lambda *_values, shapes, **_: list(shapes))
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear_map] = _differentiate
ad.primitive_transposes[_linear_map] = _transpose
batching.primitive_batchers[_linear_map] = _batch
