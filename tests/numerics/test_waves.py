"""The series for exp(iθ) against the C library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference, distance

from nmjax.linalg.waves import cis, complex_exp

COUNT = 4096
RANDOM = np.random.default_rng(0).uniform(-1, 1, (2, COUNT))


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1.0, 10.0, 1e4, 1e8])
def test_the_wave_is_right_to_rounding(scale):
    angles = scale * RANDOM[0]
    found = np.asarray(jax.jit(cis)(angles))
    assert distance(found, np.exp(1j * angles)) < 1e-15
    if scale <= 1:
        assert abs(found.imag / np.sin(angles) - 1).max() < 1e-15


@pytest.mark.on_cpu
def test_the_series_are_used_for_many_angles_and_join_at_the_quarter_turns():
    angles = np.pi / 2 * (np.arange(COUNT) - COUNT // 2)
    uses_sine = ["sine" in jax.jit(cis).lower(x).as_text() for x in (angles, angles[:3])]
    assert uses_sine == [False, True]
    assert distance(jax.jit(cis)(angles), np.exp(1j * angles)) < 1e-15


@pytest.mark.parametrize("scale", [1e10, 1e13, 1e17, 1e300])
def test_a_huge_angle_errs_by_its_own_rounding_and_keeps_the_modulus(scale):
    angles = scale * RANDOM[0]
    found = np.asarray(jax.jit(cis)(angles))
    assert distance(found, np.exp(1j * angles)) < 2.3e-16 * scale
    assert distance(abs(found), np.ones(COUNT)) < 1e-15


def test_an_angle_that_is_not_finite_gives_nan():
    assert np.isnan(jax.jit(cis)(np.resize([np.nan, np.inf, -np.inf], COUNT))).all()


def test_the_exponential_is_right_and_underflows_to_zero():
    z = 30 * (RANDOM[0] + 1j * RANDOM[1])
    assert abs(jax.jit(complex_exp)(z) / np.exp(z) - 1).max() < 2e-15
    assert not jax.jit(complex_exp)(z - 1e4).any()


def test_first_and_second_derivatives_match_differences():
    def value(x):
        waves = cis(x[0] * RANDOM[0]) * complex_exp((x[1] + 1j * x[2]) * RANDOM[1])
        return jnp.mean(waves.real + 2 * waves.imag)

    x, gradient = np.array([2.0, -0.5, 3.0]), jax.jit(jax.grad(value))
    assert distance(gradient(x), central_difference(jax.jit(value), x)) < 1e-10
    assert distance(jax.jit(jax.hessian(value))(x), central_difference(gradient, x)) < 1e-10
