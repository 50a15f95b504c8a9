"""Samples, carriers, filters and pinned ends, against QuTiP, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.interpolate import PPoly

import nmjax as nm

SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
LOWER = np.array([[0.0, 1], [0, 0]])
RNG = np.random.default_rng(1)
TS = np.r_[0, np.sort(RNG.uniform(0.1, 3, 7))]
REAL = RNG.normal(size=8)
COMPLEX = REAL + 1j * RNG.normal(size=8)
PROBES = np.linspace(-0.513, 3.513, 31)
TIGHT = {"atol": 1e-12, "rtol": 1e-11, "max_step": 0.01, "nsteps": 10**6}
ORDERS = {"held": 0, "linear": 1, "cubic": 3}
evaluate = jax.jit(lambda pulse: pulse(PROBES))

# Each makes a pulse from amplitudes (..., 8) and a number (...) near one.
KINDS = {
    "cubic": lambda a, x: nm.Sampled(a, TS * x[..., None]),
    "held": lambda a, x: nm.Sampled(a, TS * x[..., None], interpolation="held"),
    "filtered": lambda a, x: nm.Filtered(nm.PiecewiseConstant(a, 2.0, start=0.4), 5 * x),
    "filtered spline": lambda a, x: nm.Filtered(nm.Spline(a, 2 * x), 5.0),
    "tapered": lambda a, x: nm.Tapered(nm.Fourier(a, 2.5), rise=0.5 * x),
    "carrier": lambda a, x: nm.Carrier(nm.Pinned(nm.Spline(a * (1 + 2j), 2.5)), 3 * x, phase=x),
}


def some_are_long(cases, *quick):
    return [pytest.param(x, marks=() if x in quick else pytest.mark.long) for x in cases]


def qutips_states(H, ts=TS, jumps=()):
    result = qutip.mesolve(H, qutip.fock_dm(2, 0), ts, list(jumps), options=TIGHT)
    return np.array([state.full() for state in result.states])


@pytest.mark.parametrize("interpolation", ORDERS)
@pytest.mark.parametrize("samples", some_are_long([2, 3, 4, 8], 8))
@pytest.mark.parametrize("unit", [1.0, 2.0**-40])
def test_samples_are_interpolated_as_in_qutip(interpolation, samples, unit):
    theirs = qutip.coefficient(COMPLEX[:samples], tlist=TS[:samples], order=ORDERS[interpolation])
    ours = nm.Sampled(COMPLEX[:samples], unit * TS[:samples], interpolation=interpolation)
    found = jax.jit(lambda pulse, t: pulse(t))(ours, unit * PROBES)
    np.testing.assert_allclose(found, [theirs(t) for t in PROBES], atol=1e-11)


def test_arrays_in_the_list_form_are_samples_at_the_output_times():
    a = qutip.destroy(2)
    H = [qutip.sigmaz(), [a, COMPLEX], [a.dag(), COMPLEX.conj()]]
    found = nm.solve(H, [nm.Lindblad([0.3 * a, REAL])], [1, 0], TS)
    # Given the array itself, QuTiP would put a new spline through its squares for L†L.
    curve = qutip.coefficient(REAL, tlist=TS)
    expected = qutips_states(H, TS, [[0.3 * a, lambda t: curve(t)]])
    np.testing.assert_allclose(found.states, expected, atol=1e-6)


@pytest.mark.parametrize("order", some_are_long([0, 1, 2, 3, 5], 3))
def test_a_qobjevo_keeps_its_own_times_and_order(order):
    half = qutip.QobjEvo([qutip.destroy(2), COMPLEX], tlist=0.9 * TS, order=order)
    H = qutip.sigmaz() + half + half.dag()
    found = nm.solve(H, [], [1, 0], TS)
    np.testing.assert_allclose(found.states, qutips_states(H), atol=1e-6)
    assert found.dims == (2,)


@pytest.mark.long
def test_combined_coefficients_and_their_arguments_are_read():
    samples = qutip.coefficient(REAL, tlist=TS)
    ramp = qutip.coefficient(lambda t, slope: (1 + 1j) * slope * t, args={"slope": 0.2})
    steps = qutip.coefficient(PPoly(np.array([[0.1, 0.0], [1.0, -1.0]]), [0, 1, 3]))
    half = qutip.QobjEvo([qutip.destroy(2), samples * ramp + steps])
    H = [qutip.sigmaz(), half, half.dag()]
    expected = qutips_states(sum(H))
    np.testing.assert_allclose(nm.solve(H, [], [1, 0], TS).states, expected, atol=1e-6)


def test_dense_samples_take_few_steps_and_a_spike_among_them_is_seen():
    times = np.linspace(0, 3, 3001)
    smooth = np.sin(times)
    steps = []
    for spike in (0.0, 300.0):
        pulse = nm.Sampled(smooth + spike * (np.arange(3001) == 1234), times)
        result = nm.solve([[SX, pulse]], [], [1, 0], [3.0])
        area = 1 - np.cos(3) + spike * times[1]
        assert abs(result.expect(SZ)[0] - np.cos(2 * area)) < 1e-6
        steps.append(result.steps)
    assert steps[0] < steps[1] < 300


@pytest.mark.parametrize("inner", [nm.PiecewiseConstant(REAL, 2.0), nm.Spline(REAL, 2.0)], ids=type)
def test_a_filter_passes_half_the_power_at_its_bandwidth(inner):
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def spectrum(pulse, w):
        edges = np.r_[-2, inner.edges, 4]
        half = np.diff(edges)[:, None] / 2
        t = edges[:-1, None] + half * (1 + nodes)
        values = np.asarray(jax.jit(lambda: pulse(t))())
        return (half * weights * values * np.exp(1j * w[:, None, None] * t)).sum(axis=(1, 2))

    w = np.array([0.0, 4.0, 8.0])
    gain = spectrum(nm.Filtered(inner, bandwidth=4.0), w) / spectrum(inner, w)
    np.testing.assert_allclose(gain, [1, 2**-0.5, 1 / 4], atol=1e-8)


def test_a_carrier_and_a_taper_follow_their_formulas():
    envelope = nm.Sampled(COMPLEX, TS)
    values = np.asarray(evaluate(envelope))
    angle = 3 * PROBES + 0.4
    expected = values.real * np.cos(angle) + values.imag * np.sin(angle)
    np.testing.assert_allclose(evaluate(nm.Carrier(envelope, 3.0, 0.4)), expected, atol=1e-11)
    from_end = np.clip(np.minimum(PROBES, TS[-1] - PROBES), 0, 0.7)
    window = np.sin(np.pi / 2 * from_end / 0.7) ** 2
    np.testing.assert_allclose(evaluate(nm.Tapered(envelope, 0.7)), window * values, atol=1e-11)


@pytest.mark.parametrize("kind", some_are_long(KINDS, "cubic", "filtered", "carrier"))
def test_a_batch_has_the_values_of_its_members_and_is_saved(kind, tmp_path):
    amplitudes, numbers = np.stack([REAL, REAL[::-1]]), np.array([0.9, 1.1])
    each = [evaluate(KINDS[kind](a, x)) for a, x in zip(amplitudes, numbers, strict=True)]
    nm.save(tmp_path / "pulse.npz", KINDS[kind](amplitudes, numbers).conj())
    np.testing.assert_allclose(evaluate(nm.load(tmp_path / "pulse.npz")), each, atol=1e-10)


@pytest.mark.parametrize("kind", some_are_long(KINDS, "cubic"))
def test_runs_and_their_gradients_follow_the_area(kind):
    def polarisation(amplitudes, x):
        return nm.solve([[SX, KINDS[kind](amplitudes, x)]], [], [1, 0], [3.5]).expect(SZ)[0]

    def by_quadrature(amplitudes, x):
        pulse = KINDS[kind](amplitudes, x)
        inner = np.clip(pulse.edges, 0, 3.5)
        area, _ = quad(lambda t: value_at(pulse, t), 0, 3.5, points=inner, epsabs=1e-12)
        return np.cos(2 * area)

    value_at = jax.jit(lambda pulse, t: pulse(t))
    x, direction, h = np.float64(1.02), REAL[::-1], 1e-5
    value, slopes = jax.jit(jax.value_and_grad(polarisation, (0, 1)))(REAL, x)
    assert abs(value - by_quadrature(REAL, x)) < 1e-6
    ahead, behind = (by_quadrature(REAL + s * direction, x + s) for s in (h, -h))
    assert abs(slopes[0] @ direction + slopes[1] - (ahead - behind) / (2 * h)) < 1e-5


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_runs_is_its_members(kind):
    def states(amplitudes, x):
        return nm.solve([SZ, [SX, KINDS[kind](amplitudes, x)]], [], [1, 0], [3.5]).states

    amplitudes, numbers = np.stack([REAL, REAL[::-1]]), np.array([0.9, 1.1])
    one = states(amplitudes[1], numbers[1])
    np.testing.assert_allclose(states(amplitudes, numbers)[1], one, atol=1e-6)


def test_optimize_keeps_the_ends_the_modulus_and_the_settings():
    envelope = nm.Pinned(nm.Sampled(COMPLEX / 10, TS, interpolation="linear", bounds=0.5))
    guess = nm.Carrier(nm.Tapered(envelope, 0.1), 3.0, is_real=False)

    def loss(pulse):
        return jnp.mean(abs(pulse(PROBES) - jnp.exp(1j - 3j * PROBES)) ** 2)

    best = nm.optimize(loss, guess, progress=False).params
    amplitudes = best.pulse.pulse.pulse.amplitudes
    assert amplitudes[0] == amplitudes[-1] == 0
    np.testing.assert_allclose(amplitudes[1:-1], 0.5 * np.exp(1j), atol=1e-3)
    assert (best.frequency, best.phase, best.pulse.rise) == (3, 0, 0.1)
    np.testing.assert_array_equal(best.pulse.pulse.pulse.times, TS)


@pytest.mark.parametrize("kind", some_are_long(["steps", "spline"], "steps"))
def test_a_complex_envelope_needs_its_conjugate(kind):
    pulse = {"steps": nm.PiecewiseConstant, "spline": nm.Spline}[kind](COMPLEX, 3.0)
    both = nm.solve([[LOWER, pulse], [LOWER.T, pulse.conj()]], [], [1, 0], TS)
    parts = nm.solve([[SX, pulse.real], [1j * (LOWER - LOWER.T), pulse.imag]], [], [1, 0], TS)
    np.testing.assert_allclose(both.states, parts.states, atol=1e-6)
    for H in ([[SX, pulse]], [[LOWER, pulse], [LOWER.T, pulse]]):
        with pytest.raises(ValueError, match="not Hermitian.*conjugate"):
            nm.solve(H, [], [1, 0], TS)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: nm.Sampled(REAL, TS[1:]), ValueError, "8 samples and `times` has 7"),
        (lambda: nm.Sampled(REAL, TS[::-1]), ValueError, "must increase"),
        (lambda: nm.Sampled(REAL * np.nan, TS), ValueError, "`amplitudes` holds NaN"),
        (lambda: nm.Sampled(REAL, TS, interpolation=3), ValueError, "`interpolation`"),
        (lambda: nm.Sampled(COMPLEX, TS, bounds=(0, 1)), ValueError, "largest modulus"),
        (lambda: nm.solve([[SX, REAL]], [], [1, 0], [1.0]), ValueError, "`ts` has 1"),
        (lambda: nm.propagator([[SX, REAL]], TS[1:]), ValueError, "`ts` has 7"),
        (lambda: nm.periodic_state([[SX, REAL]], [], 3.0, TS), TypeError, "nm.Sampled"),
        (lambda: nm.Filtered(nm.Carrier(1.0, 2.0), 1.0), TypeError, "acts on envelopes"),
        (lambda: nm.Filtered(nm.Spline(REAL, 1.0), 0.0), ValueError, "`bandwidth`"),
        (lambda: nm.Pinned(nm.Gaussian(1.0, 0.0, 1.0)), TypeError, "nm.Tapered"),
        (lambda: nm.Tapered(nm.Spline(REAL, 1.0), 0.6), ValueError, "`rise`"),
        (lambda: nm.Tapered(1.0, 0.6), TypeError, "`duration`"),
        (lambda: nm.Carrier(np.sin, 1.0), TypeError, "nm.Sampled"),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
