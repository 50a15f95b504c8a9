"""The zeros of traced arrays. These tests fail if a new JAX hides how a tracer was made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nmjax._jax.zeros import may_be_nonzero

A, B, C = (np.random.default_rng(k).choice([0, 0, 0, 1 + k], (4, 4)) * 1.0 for k in range(3))

MODELS = {
    "sum": lambda x: x[0] * A - B * jnp.cos(x[1]) / 2,
    "complex": lambda x: (jnp.exp(1j * x[0]) * A).conj().T + B,
    "product": lambda x: (x[0] * A) @ B @ (x[1] * C),
    "contraction": lambda x: jnp.einsum("k,kab->ba", x, np.array([A, B])),
    "stack": lambda x: (x[:, None, None] * jnp.stack([A, x[0] * C])).sum(axis=0),
    "kron": lambda x: jnp.kron(x[0] * A[:2, 2:], B[2:]),
    "where": lambda x: jnp.where(x[0] > 0, A, 0) + B,
}
TRANSFORMS = {
    "jit": lambda f: f,
    "vmap": lambda f: lambda x: jax.vmap(f, 1)(jnp.stack([x, x], 1)),
    "forward": jax.jacfwd,
    "reverse": jax.grad,
    "scan": lambda f: lambda x: jax.lax.map(f, x[None]),
}


def mask_under(transform, model, staged=jax.eval_shape):
    masks = []

    def function(x):
        masks.append(may_be_nonzero(model(x)))
        return x.sum()

    staged(transform(function), np.array([0.0, 0.0]))
    return masks[0]


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("model", MODELS)
def test_the_zeros_are_those_of_a_general_point(model, transform):
    expected = np.asarray(MODELS[model](np.array([0.3, 0.7]))) != 0
    assert not expected.all()
    assert (mask_under(TRANSFORMS[transform], MODELS[model]) == expected).all()


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_an_entry_that_vanishes_only_at_this_point_counts(transform):
    mask = mask_under(transform, lambda x: x[0] * A + B, staged=lambda f, x: f(x))
    assert (mask == (A + B != 0)).all()


def test_what_is_not_understood_may_fill_every_entry():
    long_sum = lambda x: sum(x[0] * A for _ in range(400))  # noqa: E731
    for model in lambda x: jnp.cos(x[0] * A), lambda x: x[0] + A, long_sum:
        assert mask_under(TRANSFORMS["jit"], model).all()
