"""The matrix exponential, its action and the propagator, against SciPy and mpmath."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from models import central_difference, distance

from nmjax.linalg.action import apply_exponential
from nmjax.linalg.expm import expm
from nmjax.linalg.propagate import propagate

pytestmark = pytest.mark.slow


def generator(rng, size, turning):
    """Random jumps between `size` states, plus a rotation."""
    jumps, rotation = rng.uniform(size=(size, size)) / size, rng.normal(size=(size, size))
    return jumps - np.diag(jumps.sum(axis=0)) + turning * (rotation - rotation.T) / size**0.5


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("norm", [0, 1e-9, 0.29, 10.7, 21.4, 1e6])
def test_expm_at_any_norm(size, norm):
    a = generator(np.random.default_rng(0), size, 0)
    a *= norm / abs(a).sum(axis=0).max()
    with mpmath.workdps(40):
        expected = np.array(mpmath.expm(mpmath.matrix(a)).tolist(), float)
    assert distance(jax.jit(expm)(a), expected) < 1e-15 * max(norm, 1)


def test_every_mixture_of_modes_gives_the_same_second_derivative():
    a = np.random.default_rng(0).normal(size=(2, 2, 2))

    def value(x):
        return abs(expm(x[0] * a[0] + 1j * x[1] * a[1])).sum()

    x = np.array([0.7, 1.3])
    expected = central_difference(jax.jit(jax.grad(value)), x)
    for outer, inner in [
        (jax.jacfwd, jax.jacrev),
        (jax.jacrev, jax.jacrev),
        (jax.jacrev, jax.jacfwd),
    ]:
        assert distance(jax.jit(outer(inner(value)))(x), expected) < 1e-8


def test_the_action_and_its_derivatives_from_one_series_to_squaring():
    rng, size = np.random.default_rng(0), 40
    x, weight, move = rng.uniform(size=size), rng.normal(size=size), rng.normal(size=(size, size))
    cases = [(0, 0), (0.1, 1), (100, 0), (400, 0), (20, 1), (1e4, 0), (300, 1)]
    generators = np.stack([scale * generator(rng, size, turning) for scale, turning in cases])
    expected, slopes = zip(*(scipy.linalg.expm_frechet(k, move) for k in generators), strict=True)

    def values(s):
        return (
            weight @ apply_exponential((generators + s * move).transpose(1, 2, 0), x * (1 + s))[0]
        )

    assert distance(jax.jit(values)(0.0), np.array(expected) @ x @ weight) < 1e-10
    for mode in (jax.jacfwd, jax.jacrev):
        assert distance(jax.jit(mode(values))(0.0), (np.add(expected, slopes)) @ x @ weight) < 1e-9


@pytest.mark.parametrize("turning", [3, 25, 60])
def test_the_action_where_only_the_derivatives_meet_a_fast_mode(turning):
    """x is at rest in one half of the space, and the other half turns."""
    rng, half = np.random.default_rng(0), 20
    spin = rng.normal(size=(half, half))
    spin = turning * (spin - spin.T) / np.linalg.norm(spin - spin.T, 2)
    matrix = scipy.linalg.block_diag(np.zeros((half, half)), spin)
    move, weight = rng.normal(size=matrix.shape), rng.normal(size=2 * half)
    x = np.append(rng.uniform(size=half), np.zeros(half))
    zero = np.zeros_like(matrix)
    blocks = np.block([[matrix, move, zero], [zero, matrix, move], [zero, zero, matrix]])
    first, second = (weight @ b @ x for b in np.split(scipy.linalg.expm(blocks)[:40, 40:], 2, 1))
    for derivative, expected in zip(_action_derivatives, (first, first, 2 * second), strict=True):
        assert abs(derivative(0.0, matrix, move, x, weight) - expected) < 1e-9


def _weighted_action(s, matrix, move, x, weight):
    return weight @ apply_exponential((matrix + s * move)[..., None], x)[0][:, 0]


_action_derivatives = [
    jax.jit(mode(_weighted_action)) for mode in (jax.jacfwd, jax.jacrev, jax.hessian)
]


def test_the_propagator_at_uneven_times():
    rng = np.random.default_rng(0)
    matrix, x, ts = generator(rng, 5, 1), rng.uniform(size=5), np.array([0, 1e-7, 0.3, 2, 2, 40.1])
    expected = [scipy.linalg.expm(matrix * t) @ x for t in ts]
    assert distance(jax.jit(propagate)(matrix, x, ts).T, expected) < 1e-13
    assert np.isnan(jax.jit(propagate)(matrix, x, ts * 1e14)[:, -1]).all()
