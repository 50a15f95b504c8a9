"""Leading axes of a pulse's arrays are a batch, like those of H."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm

SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
RNG = np.random.default_rng(0)
# As many members as pieces, so that a mix-up of the two axes would not show in the shapes.
AMPLITUDES = RNG.normal(size=(3, 3))
LENGTHS = RNG.uniform(0.5, 1.5, size=(3, 3))
TIMES = np.linspace(0.013, 4.013, 23)
# Each makes a pulse from amplitudes (..., 3) and positive numbers (..., 3).
SHAPES = {
    "even": lambda a, x: nm.PiecewiseConstant(a, 2 * x[..., :1], start=x[..., 1]),
    "lengths": lambda a, x: nm.PiecewiseConstant(a, x),
    "shared lengths": lambda a, x: nm.PiecewiseConstant(a, LENGTHS[0], start=x[..., 0]),
    "times": lambda a, x: nm.PiecewiseConstant(a[..., :2], times=x.cumsum(axis=-1)),
    "spline": lambda a, x: nm.Spline(a, 2 * x[..., 0], start=x[..., 1]),
    "fourier": lambda a, x: nm.Fourier(a, 2 * x[..., 0], bounds=1.0),
    "gaussian": lambda a, x: nm.Gaussian(a[..., 0], 2.0, x[..., 0]),
}
evaluate = jax.jit(lambda pulse: pulse(TIMES))


@pytest.mark.parametrize("make", SHAPES.values(), ids=SHAPES)
def test_a_batch_has_the_values_of_its_members(make):
    each = [[evaluate(make(a, x)) for x in LENGTHS] for a in AMPLITUDES]
    np.testing.assert_allclose(evaluate(make(AMPLITUDES[:, None], LENGTHS)), each, atol=1e-14)
    # A pulse that comes out of `vmap` is the same batch.
    made = jax.jit(jax.vmap(make))(AMPLITUDES, LENGTHS)
    np.testing.assert_allclose(evaluate(made), np.einsum("iit->it", each), atol=1e-14)


def test_a_batch_of_pulses_broadcasts_with_that_of_the_hamiltonian():
    def flipped(amplitudes, strengths):
        pulse = nm.PiecewiseConstant(amplitudes, LENGTHS)
        return nm.solve([[strengths[:, None, None, None] * SX, pulse]], [], [1, 0], [5.0])

    strengths = np.array([0.5, 2.0])
    angles = 2 * strengths[:, None] * (AMPLITUDES * LENGTHS).sum(axis=-1)
    found = flipped(AMPLITUDES, strengths).expect(SZ)[..., 0]
    np.testing.assert_allclose(found, np.cos(angles), atol=1e-6)
    slopes = jax.grad(lambda a: flipped(a, strengths).expect(SZ).sum())(AMPLITUDES)
    expected = -2 * (strengths @ np.sin(angles))[:, None] * LENGTHS
    np.testing.assert_allclose(slopes, expected, atol=1e-6)


def test_a_batch_of_pulses_shares_one_fit_of_its_bath():
    couplings = [nm.Coupling(SZ, nm.DrudeLorentz(T=1.0, lam=0.005, gamma=2.0))]

    def states(amplitudes):
        return nm.solve([SZ, [SX, nm.Spline(amplitudes, 3.0)]], couplings, [1, 0], [3.0]).states

    np.testing.assert_allclose(states(AMPLITUDES)[1], states(AMPLITUDES[1]), atol=1e-5)


def test_batches_that_do_not_fit_are_named():
    pulse = nm.Spline(AMPLITUDES, 3.0)
    with pytest.raises(ValueError, match=r"amplitudes` has \(3,\)"):
        nm.solve([np.stack([SZ, SZ]), [SX, pulse]], [], [1, 0], [1.0])
    with pytest.raises(ValueError, match="batch axes"):
        nm.solve(lambda t: jnp.eye(3) * pulse(t), [], [1, 0, 0], [1.0])
