"""The products agree with `einsum` under every transformation, and keep their fast forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import distance

from nmjax._jax.products import (
    _multiply,
    matmul,
    product,
    scaling,
    times_matrix,
    total,
    unrolled_matmul,
)

rng = np.random.default_rng(3)


def numbers(*shape, kind=complex):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if kind is complex else values


def plain(a, b):
    return jnp.einsum("...ikt,...kjt->...ijt", a, b)


# Broadcast batch and time axes, a real factor, and a size too large to be unrolled.
@pytest.mark.parametrize(
    ("a", "b"),
    [
        (numbers(4, 2, 3, 1), numbers(3, 2, 5)),
        (numbers(2, 2, 5, kind=float), numbers(3, 2, 2, 5)),
        (numbers(13, 13, 1), numbers(2, 13, 13, 2)),
    ],
)
def test_a_product_under_every_transformation(a, b):
    def transformed(function):
        value, pull = jax.vjp(function, a, b)
        tangent = jax.jvp(function, (a, b), (a[::-1], b[::-1]))[1]
        of_a = jax.vmap(function, (-1, None))(np.stack([a, a**2], axis=-1), b)
        of_both = jax.vmap(function, (0, 1))(np.stack([a, a**2]), np.stack([b, b**2], axis=1))
        return value, tangent, *pull(value), of_a, of_both

    ours, theirs = jax.jit(lambda: (transformed(product), transformed(plain)))()
    for found, expected in zip(ours, theirs, strict=True):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert distance(found, expected) < 1e-11


def test_the_transpose_of_a_product_is_one_product():
    a = numbers(3, 3, 5)

    def transposed(function):
        return str(jax.make_jaxpr(jax.linear_transpose(lambda b: function(a, b), a))(a))

    assert transposed(product).count("product_at_each_time") == 1
    assert " pad[" not in transposed(product)
    assert transposed(_multiply).count(" pad[") == 3


@pytest.mark.parametrize(("left", "right"), list(itertools.product([float, complex], repeat=2)))
def test_matmul_takes_one_real_product(left, right):
    a, b = numbers(2, 3, 4, kind=left), numbers(4, 5, kind=right)

    def kinds(function):
        steps = jax.make_jaxpr(function)(a).eqns
        return [x.outvars[0].aval.dtype.kind for x in steps if x.primitive.name == "dot_general"]

    for function in (lambda a: matmul(a, b), lambda a: times_matrix(a, b)):
        assert distance(jax.jit(function)(a), a @ b) < 1e-13
        assert kinds(function) == ["f"]
    assert kinds(lambda a: a @ b) == ["c" if complex in (left, right) else "f"]


@pytest.mark.parametrize(
    ("ours", "rows"),
    [
        (unrolled_matmul, 5),
        (unrolled_matmul, 263),
        (lambda x, m: total(scaling(m, len(x))(x[:, :, None]))[:, 0], 5),
    ],
    ids=["unrolled", "in slabs", "scaled"],
)
def test_a_product_with_its_own_transpose_has_two_derivatives_and_no_padding(ours, rows):
    x, m = numbers(rows, 4, kind=float), numbers(4, 4, kind=float)

    def gradient(times):
        return jax.grad(lambda x, m: jnp.sin(times(x, m)).sum(), (0, 1))

    def derivatives(times):
        forward = jax.jvp(gradient(times), (x, m), (x**2, m**2))
        return jax.tree.leaves([forward, jax.vjp(gradient(times), x, m)[1]((x**2, m**2))])

    found, expected = jax.jit(lambda: (derivatives(ours), derivatives(jnp.matmul)))()
    assert max(map(distance, found, expected)) < 1e-11

    def sliced(x, m):
        return sum(x[:, k : k + 1] * m[k] for k in range(4))

    texts = (jax.jit(gradient(times)).lower(x, m).as_text() for times in (ours, sliced))
    assert ["stablehlo.pad" in text for text in texts] == [False, True]
