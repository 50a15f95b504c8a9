"""The Faber series against the matrix exponential."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import central_difference, distance
from scipy.linalg import expm

from nmjax._jax.derivatives import expecting_derivative_in
from nmjax.integrate.engines import integrate
from nmjax.integrate.faber import Faber
from nmjax.integrate.ode import Cascade, LinearODE, SolverOptions, SpectralBounds

TURN, START = np.array([[0.0, 1], [-1, 0]]), np.array([1.0, 0.5])
DAMPING = np.diag([0.0, 1.0])


class Oscillator(Cascade):
    """A damped oscillator whose frequency jumps once, and the integral of its position."""

    frequencies: jax.Array
    decay: jax.Array
    times: jax.Array

    edges = property(lambda self: self.times)
    first_step = property(lambda self: 1 / self.frequencies[0])

    def frequency(self, t):
        return self.frequencies.max()

    def right_hand_side(self, t, segment, solve_block):
        w = self.frequencies[segment]
        block = LinearODE(
            jnp.asarray(START),
            apply=lambda y: (w * TURN - self.decay * DAMPING) @ y,
            bounds=lambda: SpectralBounds(self.decay, w, w),
        )
        y = solve_block("y", block)
        return jnp.concatenate([y, solve_block("integral", LinearODE(jnp.zeros(1), source=y[:1]))])


def by_series(x, ts):
    ode = Oscillator(x[:2], x[2], jnp.stack([0.0, x[3], ts[-1]]))
    return integrate(ode, ts, SolverOptions(1e-9, 1e-11, jnp.inf, 10_000, Faber(28)))


def by_exponential(x, ts):
    def propagator(w, t):
        return expm(t * np.block([[w * TURN - x[2] * DAMPING, np.zeros((2, 1))], [np.eye(1, 3)]]))

    maps = [propagator(x[1], max(t - x[3], 0)) @ propagator(x[0], min(t, x[3])) for t in ts]
    return (np.array(maps) @ np.append(START, 0)).T


def test_a_batch_from_undamped_to_overdamped():
    rng, ts = np.random.default_rng(0), np.linspace(0, 20, 70)
    decays = [0, 1e-3, 0.1, 1, 30, 1000]
    xs = np.column_stack([rng.uniform(0.1, 9, (6, 2)), decays, rng.uniform(0, 20, 6)])
    found = jax.jit(jax.vmap(lambda x: by_series(x, ts)))(xs)
    assert not found.unfinished.any()
    assert distance(found.outputs, [by_exponential(x, ts) for x in xs]) < 1e-7


def test_derivatives_of_a_run_that_is_longer_than_the_tape():
    x, ts = np.array([30.0, 41, 0.02, 17]), np.linspace(0, 50, 7)
    found, pullback = jax.vjp(jax.jit(lambda x: by_series(x, ts)), x)
    slopes = central_difference(lambda x: by_exponential(x, ts).sum(), x, step=1e-5)
    cotangent = found._replace(outputs=jnp.ones_like(found.outputs))
    assert found.steps > 128
    assert distance(pullback(cotangent)[0], slopes) < 1e-5


def test_second_derivatives():
    x, ts, direction = np.array([3.0, 4, 0.2, 1.7]), np.linspace(0, 5, 4), np.cos(np.arange(4.0))
    gradient = jax.jit(jax.grad(lambda x: by_series(x, ts).outputs.sum()))
    expected = central_difference(lambda x: gradient(x) @ direction, x)
    assert distance(jax.jvp(gradient, (x,), (direction,))[1], expected) < 1e-5


@pytest.mark.slow
def test_a_constant_hierarchy_does_not_import_diffrax():
    code = """
import sys, numpy as np, nmjax as nm
sz, bath = np.diag([1.0, -1]), nm.ExponentSum([0.1, 0.1], [2 + 1j, 1 - 2j])
result = nm.solve(sz, [nm.Coupling(sz[::-1] ** 2, bath)], [1, 0], [0, 5.0], nm.HEOM(4))
assert result.steps < 5 and "diffrax" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_derivative_that_was_expected_need_not_come():
    x, ts = np.array([3.0, 4, 0.2, 1.7]), np.linspace(0, 5, 4)

    @jax.jit
    def scaled(factor, x):
        return factor * by_series(x, ts).outputs.sum()

    def loss(factor):
        with expecting_derivative_in(factor):
            return scaled(factor, x)

    assert abs(jax.grad(loss)(2.0) - by_exponential(x, ts).sum()) < 1e-7
