import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.interpolate import BSpline

from nmjax.problem.pulses import Fourier, Gaussian, PiecewiseConstant, Spline

VALUES = np.array([0.3, -1.2, 2.5, 0.7, -0.4])
SHAPES = {
    "even": lambda a, **kw: PiecewiseConstant(a, 2.0, start=0.5, **kw),
    "lengths": lambda a, **kw: PiecewiseConstant(a, [0.2, 0.5, 0.3, 0.6, 0.4], start=0.5, **kw),
    "times": lambda a, **kw: PiecewiseConstant(a, times=[0.5, 0.6, 1, 1.7, 2, 2.5], **kw),
    "spline": lambda a, **kw: Spline(a, 2.0, start=0.5, **kw),
    "fourier": lambda a, **kw: Fourier(a, 2.0, start=0.5, **kw),
    "gaussian": lambda a, **kw: Gaussian(a[2], 1.5, 0.2, **kw),
}
TIMES = np.linspace(0.013, 3.013, 97)
each_shape = pytest.mark.parametrize("make", SHAPES.values(), ids=SHAPES)
evaluate = eqx.filter_jit(lambda pulse, t: pulse(t))


def test_piecewise_constant_takes_the_later_value_on_an_edge():
    edges = np.linspace(0, 0.7, 6)
    for pulse in PiecewiseConstant(VALUES, 0.7), PiecewiseConstant(VALUES, times=edges):
        np.testing.assert_array_equal(evaluate(pulse, edges), [*VALUES, 0])
        np.testing.assert_array_equal(evaluate(pulse, edges - 1e-12), [0, *VALUES])


def test_pieces_of_zero_length_are_skipped():
    pulse = PiecewiseConstant([1.0, 2.0, 3.0], [0.1, 0.0, 0.2])
    np.testing.assert_array_equal(evaluate(pulse, np.array([0.05, 0.1, 0.2])), [1, 3, 3])
    for shape in Spline, Fourier:
        value, slope = jax.jit(jax.value_and_grad(lambda p: p(0.0)))(shape(VALUES, 0.0))
        assert value == 0 and np.isfinite(ravel_pytree(slope)[0]).all()


def test_edges_stay_sorted_with_many_pieces_of_zero_length():
    rng = np.random.default_rng(0)
    lengths = rng.uniform(size=200) * rng.integers(2, size=200)
    edges = jax.jit(lambda d: PiecewiseConstant(np.ones(200), d, start=0.1).edges)(lengths)
    np.testing.assert_array_equal(np.diff(edges) == 0, lengths == 0)


def test_shapes_equal_their_formulas():
    inside = (TIMES >= 0.5) & (TIMES < 2.5)
    points = [2 * VALUES[0] - VALUES[1], *VALUES, 2 * VALUES[-1] - VALUES[-2]]
    expected = {
        "spline": inside * BSpline(0.5 + 0.5 * np.arange(-3, 8), points, 3)(TIMES),
        "fourier": inside * (np.sin(np.outer(TIMES - 0.5, np.arange(1, 6)) * np.pi / 2) @ VALUES),
        "gaussian": 2.5 * np.exp(-((TIMES - 1.5) ** 2) / 0.08),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(evaluate(SHAPES[name](VALUES), TIMES), values, atol=1e-13)


@each_shape
def test_bounds_hold_at_every_time_and_leave_small_pulses_alone(make):
    draws = np.random.default_rng(1).normal(scale=3, size=(20, 5))
    values = np.array([evaluate(make(a, bounds=(-0.5, 1)), TIMES) for a in draws])
    assert -0.5 - 1e-15 <= values.min() < -0.45 and 0.95 < values.max() <= 1 + 1e-15
    small = evaluate(make(1e-5 * VALUES, bounds=(-0.5, 1)), TIMES)
    np.testing.assert_allclose(small, evaluate(make(1e-5 * VALUES), TIMES), atol=2e-9)


@each_shape
def test_values_and_edges_have_the_gradients_of_finite_differences(make):
    flat, rebuild = ravel_pytree(make(VALUES, bounds=2.8))

    @jax.jit
    @jax.value_and_grad
    def probe(x):
        pulse = rebuild(x)
        return jnp.sum(pulse(TIMES) * TIMES) + jnp.sum(jnp.sin(pulse.edges))

    steps = 1e-6 * np.eye(flat.size)
    expected = [(probe(flat + step)[0] - probe(flat - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(probe(flat)[1], expected, rtol=1e-6, atol=1e-7)


def test_a_piece_is_valid_on_its_closed_interval():
    pulse = Spline(VALUES, 2.0)
    piece = jax.jit(lambda index, t: pulse.piece(index, t))
    for index in range(1, 5):
        ends = pulse.edges[index - 1 : index + 1]
        inside = evaluate(pulse, ends - np.array([0, 1e-12]))
        np.testing.assert_allclose(piece(index, ends), inside, 1e-9)


def test_an_amplitude_on_its_bound_keeps_its_whole_derivative():
    assert jax.grad(lambda a: Gaussian(a, 0.0, 1.0, bounds=1.0).piece(0, 0.0))(1.0) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PiecewiseConstant([1.0], 1j), "`duration` must hold real"),
        (lambda: PiecewiseConstant([1j], 1.0, bounds=(0, 1)), "largest modulus"),
        (lambda: PiecewiseConstant([], 1.0), "non-empty"),
        (lambda: PiecewiseConstant([1, 2], [[1], [2]], start=[0, 1, 2]), "must broadcast"),
        (lambda: PiecewiseConstant([np.nan], 1.0), "`amplitudes` holds NaN"),
        (lambda: PiecewiseConstant([1.0]), "either `duration`"),
        (lambda: PiecewiseConstant([1.0], times=[0, 1], start=1), "either `duration`"),
        (lambda: PiecewiseConstant([1.0], [0, 1]), "times="),
        (lambda: PiecewiseConstant([1.0], times=[0, 1, 2]), "2 entries"),
        (lambda: PiecewiseConstant([1.0], times=[1, 0]), "must not decrease"),
        (lambda: Spline([1.0, 2.0], -1.0), "must not be negative"),
        (lambda: Spline([1.0], 1.0), "at least two"),
        (lambda: Spline([1.0, 2.0], 1.0, bounds=(1, 0)), "lower < upper"),
        (lambda: Spline([1.0, 2.0], 1.0, bounds="big"), "pair"),
        (lambda: Fourier([1.0], 1.0, bounds=(0, 1)), "swings about zero"),
        (lambda: Gaussian(1.0, 0.0, 0.0), "`width` must be positive"),
        (lambda: Gaussian(1.0, 0.0, 1.0, bounds=(1, 2)), "include zero"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_traced_negative_duration_is_reported():
    with pytest.raises(Exception, match="must not be negative"):
        eqx.filter_jit(lambda duration: Spline(VALUES, duration).edges)(jnp.asarray(-1.0))
