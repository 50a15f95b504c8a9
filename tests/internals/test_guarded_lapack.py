"""The guarded factorisations never hand LAPACK a batch, since that can deadlock on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference, distance, random_hermitian

from nmjax._jax.factorisations import frozen_eigh, solve_linear

rng = np.random.default_rng(5)
HERMITIAN = np.array([[random_hermitian(rng, 3) for _ in range(4)] for _ in range(2)])
MATRICES, B = rng.normal(size=(2, 4, 3, 3)) + 4 * np.eye(3), rng.normal(size=(3, 2))


def nested(function):
    return jax.jit(jax.vmap(jax.vmap(function)))


def lowered(function, x, platform="cpu"):
    return nested(function).trace(x).lower(lowering_platforms=(platform,)).as_text()


def lapack_ranks(function, x):
    """The number of axes of the first operand, over all the calls of LAPACK."""
    shapes = re.findall(r"custom_call @lapack_.* : \(tensor<((?:\d+x)*)", lowered(function, x))
    return {shape.count("x") for shape in shapes}


def loss(solve):
    return lambda matrix: jnp.sum(solve(matrix, B) ** 2)


@pytest.mark.parametrize(
    ("guarded", "plain", "x"),
    [
        (frozen_eigh, jnp.linalg.eigh, HERMITIAN),
        (loss(solve_linear), loss(jnp.linalg.solve), MATRICES),
        (jax.grad(loss(solve_linear)), jax.grad(loss(jnp.linalg.solve)), MATRICES),
        (jax.jacfwd(loss(solve_linear)), jax.jacfwd(loss(jnp.linalg.solve)), MATRICES),
    ],
    ids=["eigh", "solve", "reverse", "forward"],
)
def test_lapack_gets_one_matrix_at_a_time(guarded, plain, x):
    assert lapack_ranks(guarded, x) == {2}
    assert max(lapack_ranks(plain, x)) > 2


def test_a_gpu_gets_the_whole_batch():
    assert "while" in lowered(frozen_eigh, HERMITIAN)
    assert "while" not in lowered(frozen_eigh, HERMITIAN, "cuda")


def test_a_batch_of_eigensystems():
    energies, vectors = map(np.asarray, nested(frozen_eigh)(HERMITIAN))
    assert distance(energies, np.linalg.eigvalsh(HERMITIAN)) < 1e-13
    assert distance(HERMITIAN @ vectors, vectors * energies[..., None, :]) < 1e-13


def test_a_batch_of_solutions_and_their_gradients():
    def expected(entries):
        return np.sum(np.linalg.solve(entries.reshape(3, 3), B) ** 2)

    values, gradients = nested(jax.value_and_grad(loss(solve_linear)))(MATRICES)
    members = MATRICES.reshape(8, 9)
    assert distance(values.ravel(), [expected(x) for x in members]) < 1e-12
    slopes = [central_difference(expected, x) for x in members]
    assert distance(gradients.reshape(8, 9), slopes) < 1e-8
