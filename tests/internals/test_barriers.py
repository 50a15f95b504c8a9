"""Both forms of the bar to fusion still do their job, and plain JAX still does not."""

import re
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import distance

from nmjax._jax.barriers import fusion_barrier, merging_barriers
from nmjax._jax.primitives import cotangent_barrier

X = np.array([0.3, -1.2, 0.7])

pytestmark = [
    pytest.mark.user_settings,
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="The barrier is for a CPU."),
]


def counts(function, x, *operations):
    text = jax.jit(function).lower(x).compile().as_text()
    return tuple(len(re.findall(rf" {operation}\(", text)) for operation in operations)


def used_twice(barrier, x):
    cheap = barrier(x * x)
    return cheap[1:] + x[:-1], cheap[::-1] - x


@pytest.mark.parametrize(("shape", "loops"), [((2, 1000), 0), ((64, 64), 1), ((10**5,), 1)])
def test_the_barrier_keeps_a_value_from_being_computed_twice(shape, loops):
    function, x = partial(used_twice, fusion_barrier), np.random.default_rng(0).random(shape)
    assert counts(function, x, "while", "add-dependency", "multiply") == (loops, 1 - loops, 1)
    assert distance(jax.jit(function)(x)[1], x[::-1] ** 2 - x) < 1e-15


@pytest.mark.parametrize("barrier", [lambda x: x, jax.lax.optimization_barrier], ids=["no", "jax"])
def test_without_the_barrier_a_value_is_computed_for_each_use(barrier):
    if barrier is jax.lax.optimization_barrier and not jax.__version__.startswith("0.10."):
        pytest.skip("JAX's own barrier holds in 0.12, and can replace ours once 0.10 is dropped.")
    assert counts(partial(used_twice, barrier), np.ones(64), "while", "multiply") == (0, 2)


@pytest.mark.parametrize(("context", "sines"), [(nullcontext, 2), (merging_barriers, 1)])
def test_equal_work_is_merged_only_behind_merging_barriers(context, sines):
    def twice(x):
        with context():
            first, second = (fusion_barrier(jnp.sin(fusion_barrier(x * x))) for _ in range(2))
        return first[1:] + second[:-1]

    assert counts(twice, X, "sine") == (sines,)


def test_the_barrier_is_an_identity_that_survives_every_transformation():
    transformed = [
        jax.vmap(fusion_barrier),
        lambda x: jax.jvp(fusion_barrier, (jnp.zeros(3),), (x,))[1],
        lambda x: jax.linear_transpose(fusion_barrier, X)(x)[0],
    ]
    for function in transformed:
        assert counts(function, X, "add-dependency") == (1,)
        assert distance(jax.jit(function)(X), X) == 0


def test_a_cotangent_barrier_is_only_in_the_reverse_pass():
    def value(x):
        return jnp.sin(cotangent_barrier(x * x)).sum()

    assert counts(value, X, "add-dependency") == (0,)
    assert counts(jax.grad(value), X, "add-dependency") == (1,)
    assert distance(jax.grad(value)(X), 2 * X * np.cos(X * X)) < 1e-15


def test_an_exported_barrier_is_a_loop():
    exported = jax.export.export(jax.jit(fusion_barrier))(X)
    assert "while" in exported.mlir_module()
    assert distance(exported.call(X), X) == 0


def test_the_barrier_adds_nothing_for_a_gpu():
    traced = jax.jit(fusion_barrier).trace(X)
    cpu, cuda = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda"))
    assert "add_dependency" in cpu
    assert "add_dependency" not in cuda and "while" not in cuda
