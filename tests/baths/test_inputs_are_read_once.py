"""A bath or a pulse is what its arguments were when it was made."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm


def aligned(values):
    """A buffer on a 64-byte boundary, which JAX can take over without a copy."""
    values = np.asarray(values)
    raw = np.zeros(values.nbytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    buffer = raw[start : start + values.nbytes].view(values.dtype).reshape(values.shape)
    buffer[...] = values
    return buffer


def test_such_a_buffer_is_aliased_if_nothing_copies_it():
    buffer = aligned([1.0, 2.0])
    array = jax.block_until_ready(jax.device_put(buffer))
    buffer *= 2
    assert array[0] == 2


X, Y = [0.0, 1.0, 2.0], [0.0, 0.5, 0.25]
ARGUMENTS = {
    nm.Ohmic: (0.5, 0.1, 1.0, 1.0),
    nm.DrudeLorentz: (0.5, 0.1, 1.0),
    nm.Underdamped: (0.5, 0.1, 1.0, 2.0),
    nm.Tabulated: (X, Y, 0.5),
    nm.TabulatedSpectrum: (X, Y),
    nm.TabulatedCorrelation: (X, [1.0, 0.5j, 0.0]),
    nm.LorentzianLead: (0.5, 0.1, 1.0, 2.0, 0.3),
    nm.TabulatedLead: (X, Y, 0.5, 0.1),
    nm.ExponentSum: ([1j], [1 + 1j]),
    nm.PiecewiseConstant: (Y, X),
    nm.Spline: (Y, 2.0),
    nm.Fourier: (Y, 2.0),
    nm.Gaussian: (1.0, 2.0, 0.5),
}


@pytest.mark.parametrize("wrap", [lambda x: x, jax.device_put], ids=["numpy", "jax view"])
@pytest.mark.parametrize("kind", ARGUMENTS, ids=lambda kind: kind.__name__)
def test_changing_a_buffer_afterwards_changes_nothing(kind, wrap):
    buffers = [aligned(x) for x in ARGUMENTS[kind]]
    made = jax.block_until_ready(kind(*map(wrap, buffers)))
    for buffer in buffers:
        buffer += 1
    np.testing.assert_equal(
        *(jax.tree.map(np.array, jax.tree.leaves(x)) for x in (made, kind(*ARGUMENTS[kind])))
    )


def closure(a):
    return lambda x: a * x**2 * np.exp(-(x**2))


def callback(a):
    return lambda x: jax.pure_callback(closure(a), jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def custom_derivative(a):
    f = jax.custom_jvp(callback(a))
    f.defjvp(lambda x, dx: (f(*x), f(*x) * (2 / x[0] - 2 * x[0]) * dx[0]))
    return f


BUILDERS = {
    "spectral_density": lambda f: nm.SpectralDensity(f, 0.0, w_max=8),
    "power_spectrum": lambda f: nm.PowerSpectrum(f, w_max=8),
    "correlation": lambda f: nm.CorrelationFunction(f, 8),
}


@pytest.mark.parametrize("method", BUILDERS)
def test_different_functions_stay_different_in_one_compiled_program(method):
    read = jax.jit(lambda env: getattr(env, method)(1.0))
    for make in closure, callback, custom_derivative:
        for a in 0.25, 2.0:
            assert read(BUILDERS[method](make(a))) == pytest.approx(a / np.e, rel=1e-10)


@pytest.mark.parametrize("method", BUILDERS)
def test_a_function_is_read_when_the_bath_is_made(method):
    strength = aligned(1.0)

    def f(x):
        return strength * x**2 * jnp.exp(-(x**2))

    before = BUILDERS[method](f)
    strength *= 3
    values = [getattr(env, method)(1.0) for env in (before, BUILDERS[method](f))]
    np.testing.assert_allclose(values, [1 / np.e, 3 / np.e], rtol=1e-10)
