"""Propagators and maps among some levels, and every engine for driven models, against SciPy."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import distance
from scipy.integrate import solve_ivp

import nmjax as nm
from nmjax.methods import engines
from nmjax.methods.plan import Record

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The equation of")]

RNG = np.random.default_rng(25)
SIZE = 6


def hermitian(size=SIZE):
    x = RNG.normal(size=(size, size)) + 1j * RNG.normal(size=(size, size))
    return (x + x.conj().T) / 4


H0, H1, H2, Q = hermitian() + 3 * np.eye(SIZE), hermitian(), hermitian(), hermitian()
JUMP = 0.2 * (hermitian() + 1j * hermitian())
AMPLITUDES = RNG.normal(size=(2, 4))
TS = np.array([0.0, 0.4, 1.0, 2.3])
LEVELS = [4, 0]
BATH = nm.ExponentSum([0.02, 0.01 + 0.004j, 0.3], [1.0, 2.0 + 1j, 300.0])


def on(engine, method=None):
    return nm.extend.with_fields(method or nm.Redfield(), _record=Record(engine))


def driven(amplitudes=AMPLITUDES, durations=(2.0, 2.0), shape=nm.PiecewiseConstant):
    first, second = map(shape, amplitudes, durations)
    return [H0, [H1, first], [H2, second]]


def by_scipy(H, jumps=None):
    """The propagator, or with `jumps` the map."""
    one = np.eye(SIZE)
    signals = jax.jit(lambda t: jnp.stack([1.0, H[1][1](t), H[2][1](t)]))
    parts = -1j * np.array([H0, H1, H2])
    if jumps is not None:
        parts[0] -= sum(x.conj().T @ x for x in jumps) / 2
        parts = np.array([np.kron(K, one) + np.kron(one, K.conj()) for K in parts])
        parts[0] += sum(np.kron(x, x.conj()) for x in jumps)
    found = {0.0: np.eye(parts.shape[-1], dtype=complex)}
    # Every jump and knot of the pulses ends an interval.
    for start, end in itertools.pairwise(np.union1d(TS, np.arange(13) / 6)):

        def slope(t, y, start=start, end=end):
            L = np.tensordot(signals(np.clip(t, start + 1e-12, end - 1e-12)), parts, 1)
            return (L @ y.reshape(L.shape)).ravel()

        y = solve_ivp(slope, (start, end), found[start].ravel(), "DOP853", rtol=1e-11, atol=1e-11).y
        found[end] = y[:, -1].reshape(parts.shape[1:])
    return np.array([found[t] for t in TS])


def among(maps, levels):
    entries = (SIZE * np.array(levels)[:, None] + levels).ravel()
    return maps[:, entries[:, None], entries]


def differences(f, x, step=1e-5):
    direction = np.cos(np.arange(np.size(x))).reshape(np.shape(x))
    return (f(x + step * direction) - f(x - step * direction)) / (2 * step), direction


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (on(engines.PiecewiseExponential()), nm.PiecewiseConstant),
        (on(engines.FaberSeries(20)), nm.PiecewiseConstant),
        (on(engines.InteractionCollocation()), nm.Spline),
        (nm.Redfield(solver=diffrax.Dopri8()), nm.Spline),
    ],
)
def test_the_propagator_is_right_with_its_phase(method, shape):
    H = driven(shape=shape)
    assert distance(nm.propagator(H, TS, method), by_scipy(H)) < 1e-6


def test_the_propagator_of_a_constant_batch_and_of_a_function():
    H = driven(0 * AMPLITUDES)
    found = nm.propagator(np.stack([H0, -H0]), TS + 5, t0=5.0)
    exact = by_scipy(H)
    assert distance(found, np.stack([exact, exact.conj().mT])) < 1e-9
    H = [H0, [H1, jnp.sin], [H2, jnp.cos]]
    function = nm.propagator(lambda t: H0 + jnp.sin(t) * H1 + jnp.cos(t) * H2, TS, levels=LEVELS)
    assert distance(function, by_scipy(H)[:, LEVELS][:, :, LEVELS]) < 1e-6


def test_a_closed_map_comes_from_its_unitary():
    H = driven()
    assert (
        distance(nm.dynamical_map(H, [], TS, levels=LEVELS), among(by_scipy(H, []), LEVELS)) < 1e-8
    )


@pytest.mark.parametrize(
    ("engine", "shape"),
    [
        (engines.PiecewiseExponential(), nm.PiecewiseConstant),
        (engines.FaberSeries(20), nm.PiecewiseConstant),
        (engines.InteractionCollocation(), nm.Spline),
    ],
)
def test_an_open_map_among_some_levels(engine, shape):
    H = driven(shape=shape)
    found = nm.dynamical_map(H, [nm.Lindblad(JUMP)], TS, on(engine), levels=LEVELS)
    assert distance(found, among(by_scipy(H, [JUMP]), LEVELS)) < 1e-6


@pytest.mark.parametrize("levels", [LEVELS, [4, 0, 1]], ids=["each input", "shared matrices"])
def test_inputs_that_share_their_memory_give_what_solve_does(levels):
    model = driven(shape=nm.Spline), [nm.Coupling(Q, BATH), nm.Lindblad(JUMP)]
    ket = np.array([0.6, 0.8j, 0])[: len(levels)]
    states = nm.solve(*model, np.eye(SIZE)[:, levels] @ ket, TS).states[:, levels][:, :, levels]
    maps = nm.dynamical_map(*model, TS, levels=levels)
    assert distance(maps @ np.outer(ket, ket.conj()).ravel(), states.reshape(len(TS), -1)) < 1e-6


@pytest.mark.parametrize(
    "engine",
    [engines.PiecewiseExponential(), engines.FaberSeries(20), engines.InteractionCollocation()],
    ids=str,
)
def test_real_matrices_give_the_heat_and_the_work_that_plain_steps_do(engine):
    model = driven(), [nm.Lindblad(JUMP), nm.Lindblad(0.3 * Q)], np.eye(SIZE)[1], TS
    found, stepped = (
        nm.solve(*model, on(x), currents=True, store_final=True)
        for x in (engine, engines.Collocation())
    )
    assert (found.steps > 0) == engine.takes_steps
    for name in ("states", "heat", "work", "heat_currents", "bath_heat"):
        assert distance(getattr(found, name), getattr(stepped, name)) < 1e-6
    assert distance(found.final.state, stepped.final.state) < 1e-6


@pytest.mark.parametrize("method", [nm.Redfield(), pytest.param(nm.TCL(4), marks=pytest.mark.long)])
def test_the_interaction_picture_keeps_the_states_the_heat_and_the_memory(method):
    model = driven(shape=nm.Spline), [nm.Coupling(Q, BATH), nm.Lindblad(JUMP)]
    options = {"currents": True, "store_final": True}
    whole = nm.solve(*model, np.eye(SIZE)[1], TS, on(engines.Collocation(), method), **options)
    turning = on(engines.InteractionCollocation(), method)
    first = nm.solve(*model, np.eye(SIZE)[1], TS, turning, **options)
    assert "interaction picture" in str(first.chosen)
    for name in ("states", "heat", "work", "heat_currents"):
        assert distance(getattr(first, name), getattr(whole, name)) < 1e-6
    for name, memory in whole.final.memory.items():
        assert distance(first.final.memory[name], memory) < 1e-6
    assert distance(np.trace(first.states, axis1=1, axis2=2), 1) < 1e-12


@pytest.mark.parametrize(
    ("engine", "shape", "couplings"),
    [
        (engines.PiecewiseExponential(), nm.PiecewiseConstant, []),
        pytest.param(
            engines.PiecewiseExponential(),
            nm.PiecewiseConstant,
            [nm.Lindblad(JUMP)],
            marks=pytest.mark.long,
        ),
        (engines.InteractionCollocation(), nm.Spline, []),
        (engines.FaberSeries(20), nm.PiecewiseConstant, [nm.Lindblad(JUMP)]),
        pytest.param(
            engines.InteractionCollocation(), nm.Spline, [nm.Lindblad(JUMP)], marks=pytest.mark.long
        ),
        (engines.InteractionCollocation(), nm.Spline, [nm.Coupling(Q, BATH)]),
    ],
)
def test_gradients_in_amplitudes_and_in_each_duration(engine, shape, couplings):
    """The two pulses switch together, and either may move alone."""

    def loss(x):
        H = driven(x[:, :-1], x[:, -1], shape)
        maps = nm.dynamical_map(H, couplings, TS[-1:], on(engine), levels=LEVELS)
        return nm.losses.gate_infidelity(maps, np.eye(2))

    both = jax.jit(jax.value_and_grad(loss))
    x = np.c_[AMPLITUDES, [2.0, 2.0]]
    expected, direction = differences(lambda x: both(x)[0], x)
    assert abs(np.vdot(both(x)[1], direction) - expected) < 1e-5 * abs(expected) + 2e-6


def test_short_pieces_take_few_nodes_and_keep_the_value_and_the_gradient():
    amplitudes = np.sin(np.arange(48.0)).reshape(2, 24)

    def mean(amplitudes, method):
        model = driven(amplitudes), [nm.Coupling(Q, BATH)], np.eye(SIZE)[1], TS
        result = nm.solve(*model, method)
        assert getattr(result.chosen._record.engine, "nodes", 8) == 8
        return result.expect(Q).sum()

    value, gradient = jax.value_and_grad(mean)(amplitudes, nm.Redfield())
    plain = on(engines.Collocation(), nm.Redfield(rtol=1e-11, atol=1e-11))
    expected, direction = differences(lambda x: mean(x, plain), amplitudes, 1e-4)
    assert abs(value - mean(amplitudes, plain)) < 1e-6
    assert abs(np.vdot(gradient, direction) - expected) < 1e-6


def test_pulses_that_switch_together_share_their_steps():
    model = [], np.eye(SIZE)[0], [2.0], on(engines.FaberSeries(20))
    together, apart = (nm.solve(driven(durations=(2.0, x)), *model).steps for x in (2.0, 1.9))
    assert together <= 5 < apart


def test_a_narrow_feature_of_a_function_is_found_with_long_steps_elsewhere():
    X = np.array([[0, 1], [1, 0]])
    width = 3e-4

    def bump(t):
        return jnp.exp(-(((t - 0.637) / width) ** 2)) / (width * np.pi**0.5)

    result = nm.solve([[X, bump]], [], [1, 0], [1.0])
    assert abs(result.states[0, 0, 0] - np.cos(1) ** 2) < 1e-6
    assert result.steps < 60


def test_diffrax_takes_long_steps_through_a_smooth_function_alone():
    X = np.array([[0, 1], [1, 0]])

    @jax.jit
    def run(height, width):
        def drive(t):
            return t + height * jnp.exp(-(((t - 0.637) / width) ** 2)) / (width * np.pi**0.5)

        return nm.solve([[X, drive]], [], [1, 0], [1.0], nm.Redfield(solver=diffrax.Dopri8()))

    assert run(0.0, 1.0).steps < 20
    for height, width in itertools.product([1.0, 1e-4], [2e-3, 1e-2, 4e-2]):
        assert abs(run(height, width).states[0, 0, 0] - np.cos(0.5 + height) ** 2) < 1e-6


def test_bad_levels_and_a_method_with_its_own_equation_are_refused():
    class Mine(nm.Redfield):
        def equation(self, problem, duration):
            return super().equation(problem, duration)

    for levels in ([0, 0], [SIZE], [-1], [], [0.0], 2):
        with pytest.raises(ValueError, match="`levels` must list"):
            nm.dynamical_map(H0, [], TS, levels=levels)
    with pytest.raises(ValueError, match="`method`"):
        nm.propagator(H0, TS, Mine())
    with pytest.raises(ValueError, match="not Hermitian"):
        nm.propagator([H0, [JUMP, jnp.sin]], TS)
