"""Each primitive still does its job, and plain JAX still does not."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import distance

from nmjax._jax.primitives import (
    batched_like,
    deferred,
    linear_map,
    unvmap_max,
    with_transpose,
)

X = np.array([0.3, -1.2, 0.7])
MATRIX = np.array([[1.0, 2, 0], [0, 3, 4], [5, 0, 6]])


def test_unvmap_max_is_one_value_for_a_whole_batch():
    assert unvmap_max(0.3) == 0.3
    assert jax.vmap(unvmap_max, out_axes=None)(X) == X.max()
    assert jax.vmap(jax.vmap(unvmap_max, out_axes=None), out_axes=None)(MATRIX) == MATRIX.max()
    assert distance(jax.vmap(unvmap_max, 1, None)(MATRIX), MATRIX.max(axis=1)) == 0
    with pytest.raises(ValueError, match="out_axes"):
        jax.vmap(jnp.max, out_axes=None)(X)


def test_a_loop_steered_by_unvmap_max_runs_once_for_a_batch():
    def steps(shared, limit):
        return jax.lax.while_loop(lambda n: n < shared(limit), lambda n: n + 1, 0)

    limits = np.array([1.0, 4.0, 2.0])
    assert jax.vmap(partial(steps, unvmap_max))(limits).tolist() == [4, 4, 4]
    assert jax.vmap(partial(steps, lambda x: x))(limits).tolist() == [1, 4, 2]


def squared(matrix, x):
    """matrix² x, by a loop that JAX cannot reverse."""
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, matrix @ c[1]), (0, x))[1]


def as_linear_map(matrix, x):
    def forward(constants, vector):
        return [squared(constants[0], *vector)]

    def backward(constants, vector):
        return [squared(constants[0].T, *vector)]

    return linear_map(forward, backward, [matrix], [x], [x])[0]


def test_a_given_transpose_reverses_a_loop():
    forward, backward = (partial(squared, jnp.asarray(x)) for x in (MATRIX, MATRIX.T))
    for mode in (jax.jacfwd, jax.jacrev):
        assert distance(mode(partial(with_transpose, forward, backward))(X), MATRIX @ MATRIX) == 0
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.jacrev(forward)(X)


def test_a_linear_map_transposes_twice_and_batches_its_constants():
    matrices, xs = np.stack([MATRIX, MATRIX.T + 1], axis=-1), np.stack([X, 2 * X + 1])
    batched = partial(jax.vmap(as_linear_map, (2, 0)), matrices)
    squares = np.einsum("abk,bck->kac", matrices, matrices)
    transposed = jax.linear_transpose(batched, xs)
    assert distance(transposed(xs)[0], np.einsum("kac,ka->kc", squares, xs)) < 1e-12
    twice = jax.linear_transpose(lambda y: transposed(y)[0], xs)
    assert distance(twice(xs)[0], np.einsum("kac,kc->ka", squares, xs)) < 1e-12


def test_a_linear_map_has_a_forward_derivative_in_its_constants():
    change = jax.jvp(lambda matrix: as_linear_map(matrix, X), (MATRIX,), (MATRIX.T,))[1]
    assert distance(change, (MATRIX @ MATRIX.T + MATRIX.T @ MATRIX) @ X) < 1e-12


def test_batched_like_gives_a_constant_the_batch_axis():
    assert jax.vmap(lambda x: jnp.ones(2), out_axes=None)(X).shape == (2,)
    with pytest.raises(ValueError, match="out_axes"):
        jax.vmap(lambda x: batched_like(jnp.ones(2), x), out_axes=None)(X)


def test_a_deferred_value_is_traced_only_if_it_is_read():
    calls = []

    def both(x):
        return 2 * x, deferred(lambda x: calls.append(1) or x.sum(), x[0], x)

    assert distance(jax.jit(jax.grad(lambda x: both(x)[0].sum()))(X), 2) == 0 and not calls
    sums = jax.jit(jax.vmap(both))(MATRIX)[1]
    assert distance(sums, MATRIX.sum(axis=1)) == 0 and calls
