"""A derivative is as accurate as a value, also where the value does not feel the drive.

The model is a mode in its ground state, whose ⟨x⟩ responds to a force f by −2 ∫ sin(T − t) f(t) dt.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm

pytestmark = pytest.mark.slow

END = 60.0
FAST = 40.0


def position(force, size=2, method=None, unit=1.0, couplings=(), strength=1.0):
    a = np.diag(np.sqrt(np.arange(1, size)), 1)
    H = [unit * a.T @ a, [strength * (a + a.T), force]]
    result = nm.solve(H, list(couplings), np.eye(size)[0], [END / unit], method, e_ops=[a + a.T])
    return result.expectations[0, 0].real


def to_a_wave(w):
    return 2 * (np.cos(w * END) - np.cos(END)) / (w**2 - 1)


@pytest.mark.parametrize(
    ("size", "method", "derivative"),
    [
        (2, None, jax.grad),
        (2, None, jax.jacfwd),
        (16, None, jax.grad),
        (2, nm.Redfield(solver=diffrax.Tsit5()), jax.jacfwd),
    ],
)
def test_a_fast_wave_of_no_amplitude(size, method, derivative):
    slope = jax.jit(derivative(lambda A: position(lambda t: A * jnp.cos(FAST * t), size, method)))
    for amplitude in (0.0, 1e-12):
        assert slope(amplitude) == pytest.approx(to_a_wave(FAST), rel=1e-5)


def test_a_fast_wave_on_an_operator_of_no_size_beside_a_bath():
    # The bath has no say in ⟨x⟩, since its operator is the identity.
    couplings = [nm.Coupling(np.eye(2), nm.ExponentSum([0.1], [1.0]))]

    def response(A):
        return position(lambda t: jnp.cos(FAST * t), couplings=couplings, strength=A)

    assert jax.jit(jax.grad(response))(0.0) == pytest.approx(to_a_wave(FAST), rel=1e-5)


def test_parameters_in_other_units_each_keep_their_own_accuracy():
    """A step and a narrow pulse start from zero, beside a wave whose frequency is a parameter."""
    unit = 1e9

    def response(x):
        def force(t):
            step = jnp.where(t < 17.3 / unit, x[0], 0)
            narrow = x[1] * jnp.exp(-((t * unit - 31.7) ** 2) / 0.02)
            return step + narrow + x[2] * jnp.cos(x[3] * t)

        return position(force, unit=unit)

    slopes = unit * jax.jit(jax.grad(response))(np.array([0, 0, 0, FAST * unit]))
    to_step = 2 * (np.cos(END) - np.cos(END - 17.3))
    to_narrow = -2 * np.sin(END - 31.7) * np.sqrt(0.02 * np.pi) * np.exp(-0.005)
    assert slopes == pytest.approx([to_step, to_narrow, to_a_wave(FAST), 0], rel=1e-5)


def test_a_pulse_of_ones_own_with_a_carrier():
    class Wave(nm.Pulse):
        amplitude: jax.Array

        @property
        def edges(self):
            return jnp.zeros(0)

        def piece(self, index, t):
            return self.amplitude * jnp.cos(FAST * t)

    slope = jax.jit(jax.grad(lambda A: position(Wave(A))))(0.0)
    assert slope == pytest.approx(to_a_wave(FAST), rel=1e-5)


def test_a_parameter_whose_effect_is_rounding_does_not_stall_the_run():
    def response(edge):
        method = nm.Redfield(max_steps=10_000)
        return position(lambda t: 1e-3 * jnp.tanh(edge - t), method=method)

    slope = jax.jit(jax.grad(response))
    for edge in END + np.array([8, 12, 14, 16, 18]):
        assert abs(slope(edge)) < 1e-8
