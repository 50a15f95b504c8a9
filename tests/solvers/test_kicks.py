"""Ideal rotations, against closed forms, SciPy, narrow pulses and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import nmjax as nm
from tests.models import (
    LOWER,
    PLUS,
    SX,
    SY,
    SZ,
    UP,
    central_difference,
    distance,
    random_bath,
    random_hermitian,
    random_state,
)
from tests.solvers.kicked_models import (
    commutator,
    dissipator,
    markov_maps,
    second_order,
    with_classical_noise,
)

pytestmark = pytest.mark.filterwarnings("error::nmjax.AccuracyWarning")

TS = np.array([0.0, 0.4, 1.0, 1.7, 2.5])
TIMES, ANGLES = np.array([1.0, 0.3, 2.1]), np.array([2.0, -0.7, 1.1])
H0, Q = 0.6 * SZ + 0.2 * SY, 0.5 * SZ + 0.3 * SX
C, NU = np.array([0.05 + 0.01j, 0.03]), np.array([1 + 0.5j, 0.4])
BATH = [nm.Coupling(Q, nm.ExponentSum(C, NU))]
KICKED = [H0, [SX / 2, nm.Kicks(ANGLES, TIMES)]]
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def pairs(G, angles=ANGLES, times=TIMES):
    return [(t, angle * G) for t, angle in zip(times, angles, strict=True)]


def named(value):
    return getattr(value, "name", None)


@pytest.mark.parametrize("method", [nm.Cumulant(), nm.Redfield()], ids=named)
@pytest.mark.parametrize("seed", range(3))
def test_second_order_on_random_models(method, seed):
    rng = np.random.default_rng(seed)
    H, A, G = (random_hermitian(rng, 2) for _ in range(3))
    A = A - np.trace(A) * np.eye(2) / 2
    A, bath, rho0 = A / np.linalg.norm(A), random_bath(rng, 2), random_state(rng, 2)
    # One kick is at an output, and one may lie after the end.
    times, angles = np.r_[rng.choice(TS), rng.uniform(0, 3, 2)], rng.uniform(-4, 4, 3)
    result = nm.solve([H, [G, nm.Kicks(angles, times)]], [nm.Coupling(A, bath)], rho0, TS, method)
    c, nu = np.asarray(bath.c), np.asarray(bath.nu)
    expected = second_order(lambda t: H, A, c, nu, rho0, pairs(G, angles, times), TS)
    assert distance(result.states, expected[method.name]) < 1e-6
    assert distance(*expected.values()) > 1e-5


@pytest.mark.parametrize("method", [nm.Cumulant(), long(nm.Redfield())], ids=named)
def test_kicks_beside_a_piecewise_constant_pulse(method):
    rng = np.random.default_rng(3)
    H, V, A, G = (random_hermitian(rng, 3) for _ in range(4))
    rho0, values = random_state(rng, 3), np.array([1.0, -2.0])
    drive = [H, [V, nm.PiecewiseConstant(values, 2.0)], [G, nm.Kicks(ANGLES, TIMES)]]
    result = nm.solve(drive, [nm.Coupling(A / 2, nm.ExponentSum(C, NU))], rho0, TS, method)
    steps = np.r_[values, 0]
    expected = second_order(lambda t: H + steps[int(t)] * V, A / 2, C, NU, rho0, pairs(G), TS)
    assert distance(result.states, expected[method.name]) < 1e-6
    assert (result.steps == 0) == isinstance(method, nm.Cumulant)


@pytest.mark.long
@pytest.mark.parametrize("method", [nm.Cumulant(), nm.Redfield()], ids=named)
def test_kicks_beside_a_function_of_time(method):
    result = nm.solve([*KICKED, [SY, lambda t: 0.4 * jnp.cos(2 * t)]], BATH, UP, TS, method)
    expected = second_order(
        lambda t: H0 + 0.4 * np.cos(2 * t) * SY, Q, C, NU, UP, pairs(SX / 2), TS
    )
    assert distance(result.states, expected[method.name]) < 1e-6


@pytest.mark.parametrize("method", [nm.HEOM(14), long(nm.HEOM(tol=1e-6))], ids=named)
def test_the_hierarchy_is_exact_under_strong_slow_noise(method):
    couplings = [nm.Coupling(Q, nm.ExponentSum([1.0], [0.3])), nm.Lindblad(0.3 * LOWER)]
    L = commutator(H0) + dissipator(0.3 * LOWER)
    expected = with_classical_noise(L, Q, 1.0, 0.3, PLUS, pairs(SX / 2), TS)
    assert distance(nm.solve(KICKED, couplings, PLUS, TS, method).states, expected) < 3e-6


@pytest.mark.parametrize("method", [nm.TCL(6), nm.HEOM(2)], ids=named)
def test_a_memory_with_scales_takes_kicks(method):
    traced = jax.eval_shape(lambda: nm.solve(KICKED, BATH, UP, TS, method).states)
    assert traced.shape == (len(TS), 2, 2)


def narrow_pulses(width):
    """Pulses with the areas of the kicks, each of which ends at its kick's time."""
    pulses = (
        nm.PiecewiseConstant([angle / width], width, start=t - width)
        for t, angle in zip(TIMES, ANGLES, strict=True)
    )
    return [H0, *([SX / 2, pulse] for pulse in pulses)]


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [nm.Redfield(), nm.Cumulant(), nm.TCL(4), nm.TCL(6), nm.HEOM(3)], ids=named
)
def test_a_kick_is_the_limit_of_narrow_pulses_in_state_heat_and_work(method):
    models = KICKED, narrow_pulses(2e-5), narrow_pulses(1e-5)
    ideal, wide, narrow = (nm.solve(H, BATH, UP, TS, method, currents=True) for H in models)

    def quantities(result):
        # The system's own heat takes a share of a pulse's area, however narrow the pulse is.
        found = [result.states, result.work + vars(result)["heat"][:, 0]]
        return found if result.bath_heat is None else [*found, result.bath_heat, result.total_work]

    # At a kick's own time, the narrow pulse has just ended.
    for found, far, near in zip(*map(quantities, (ideal, wide, narrow)), strict=True):
        assert distance(found, 2 * near - far) < 2e-6


@pytest.mark.long
@pytest.mark.parametrize("method", [nm.Redfield(), nm.HEOM(2)], ids=named)
def test_kicks_on_a_double_dot_with_a_lead(method):
    a, b = np.kron(LOWER.T, np.eye(2)), np.kron(SZ, LOWER.T)
    hop, number = a.T @ b + b.T @ a, a.T @ a + b.T @ b
    lead = nm.LorentzianLead(gamma=0.05, W=2.0, T=2.0, mu=0.3)
    couplings, H = [nm.LeadCoupling(a, lead, number=number)], 0.7 * a.T @ a + 0.2 * hop
    rho0, width = np.diag([0, 0, 1.0, 0]), 1e-6
    ideal = nm.solve([H, [hop, nm.Kicks(0.8, 1.2)]], couplings, rho0, TS, method)
    pulse = nm.PiecewiseConstant([0.8 / width], width, start=1.2)
    real = nm.solve([H, [hop, pulse]], couplings, rho0, TS, method)
    assert distance(ideal.states, real.states) < 2e-5
    with pytest.raises(ValueError, match="changes the number of particles"):
        nm.solve([H, [a + a.T, nm.Kicks(0.8, 1.2)]], couplings, rho0, TS, method)


def test_the_propagator_keeps_its_phase_and_joins_simultaneous_kicks():
    # The outputs crowd into one stretch, and kicks lie at both ends of the run and outside it.
    ts = np.r_[0, np.linspace(0.31, 0.99, 60), 2.5]
    about_x = nm.Kicks([0.5, 1.0, 2.0, 3.0, 4.0], [0.0, 1.0, 2.5, -1.0, 2.6])
    G = SY + 0.3 * np.eye(2)
    U = nm.propagator([H0, [SX, about_x], [G, nm.Kicks([0.7, 0.2], [1.0, 0.3])]], ts)

    def free(t):
        return expm(-1j * H0 * t)

    early = expm(-0.2j * G) @ free(0.3) @ expm(-0.5j * SX)
    last = expm(-2j * SX) @ free(1.5) @ expm(-1j * (SX + 0.7 * G)) @ free(0.7) @ early
    expected = [expm(-0.5j * SX), *(free(t - 0.3) @ early for t in ts[1:-1]), last]
    assert distance(U, expected) < 1e-6


@pytest.mark.parametrize("method", [None, long(nm.GlobalGKLS())], ids=named)
def test_the_map_of_a_lindblad_equation(method):
    maps = nm.dynamical_map(KICKED, [nm.Lindblad(0.5 * LOWER)], TS, method)
    L = commutator(H0) + dissipator(0.5 * LOWER)
    assert distance(maps, markov_maps(L, pairs(SX / 2), TS)) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("method", [nm.Cumulant(), nm.Redfield(), nm.HEOM(3)], ids=named)
def test_the_map_with_a_bath(method):
    maps = nm.dynamical_map(KICKED, BATH, TS, method)
    states = nm.solve(KICKED, BATH, PLUS, TS, method).states
    assert distance(maps @ PLUS.ravel(), states.reshape(-1, 4)) < 1e-6


@pytest.mark.long
def test_a_large_ket_reaches_the_levels_that_only_a_kick_opens():
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    H = [a.T @ a, [a + a.T, nm.Kicks([0.5, 0.5], [1.0, 1.0 + np.pi])]]
    result = nm.solve(H, [], np.eye(40)[0], [0.5, 2.0, 5.0], e_ops=[a.T @ a])
    assert distance(result.expect(a.T @ a), [0, 0.25, 0]) < 1e-6


def test_the_work_is_the_jump_of_the_energy():
    result = nm.solve([SZ / 2, [SX / 2, nm.Kicks(np.pi, 1.0)]], [nm.Lindblad(LOWER)], UP, TS)
    before = np.exp(-1) - 0.5
    assert distance(result.work, -2 * before * (TS >= 1)) < 1e-6
    assert distance(result.work + result.heat[:, 0], result.expect(SZ / 2) - 0.5) < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("method", [nm.Cumulant(), nm.Redfield(), nm.HEOM(3)], ids=named)
def test_a_run_continues_with_its_memory(method):
    whole = nm.solve(KICKED, BATH, UP, TS, method)
    first = nm.solve(KICKED, BATH, UP, [1.3], method, store_final=True)
    second = nm.solve(KICKED, BATH, first.final, TS[3:], method)
    assert distance(second.states, whole.states[3:]) < 1e-6
    lengths = nm.echo(KICKED, BATH, first.final, TS[3:] - 1.3, method)
    assert distance(lengths.states, whole.states[3:]) < 1e-6
    with pytest.raises(ValueError, match="would repeat it"):
        nm.solve(KICKED, BATH, UP, [1.0], method, store_final=True)


@pytest.mark.long
def test_the_limit_cycle_of_kicks():
    H, couplings = [H0, [SX / 2, nm.Kicks([1.0, 2.0], [0.0, 0.8])]], [nm.Lindblad(0.5 * LOWER)]
    cycle = nm.periodic_state(H, couplings, 2.0, [0.5])
    L = commutator(H0) + dissipator(0.5 * LOWER)
    part, whole = markov_maps(L, pairs(SX / 2, [1.0, 2.0], [0.0, 0.8]), [0.5, 2.0])
    expected = part @ np.linalg.matrix_power(whole, 500) @ UP.ravel()
    assert distance(cycle.states[0].ravel(), expected) < 1e-7
    assert abs(cycle.cycle_work + cycle.cycle_heat.sum()) < 1e-7
    with pytest.raises(ValueError, match="repeats none inside"):
        nm.periodic_state([H0, [SX / 2, nm.Kicks([1.0, 2.0], [0.0, 2.8])]], couplings, 2.0, [0.5])


def response(method, x):
    """A smooth function of the times, the angles, the bath, H and the length of a sequence."""
    bath = nm.ExponentSum(x[6] * C, x[7] * NU)
    H = [x[8] * SZ, [SX / 2, nm.Kicks(x[3:6], x[:3])]]
    return nm.echo(H, [nm.Coupling(Q, bath)], PLUS, x[9:], method).expect(SX + SY + SZ)[0]


@pytest.mark.parametrize(
    ("method", "mode"),
    [
        (nm.Cumulant(), jax.grad),
        long(nm.Cumulant(), jax.jacfwd),
        long(nm.Redfield(**TIGHT), jax.grad),
        long(nm.Redfield(**TIGHT), jax.jacfwd),
        long(nm.HEOM(3, **TIGHT), jax.grad),
        long(nm.TCL(4, **TIGHT), jax.jacfwd),
    ],
    ids=named,
)
def test_gradients(method, mode):
    gradient = jax.jit(mode(lambda x: response(method, x)))
    # In the second, the levels are equal and one angle is zero.
    for x in np.r_[TIMES, ANGLES, 1, 1, 0.6, 2.5], np.r_[TIMES, np.pi, 0, np.pi, 1, 1, 0, 2.5]:
        expected = central_difference(lambda x: response(method, x), x)
        assert distance(gradient(x), expected) < 2e-6


@pytest.mark.long
@pytest.mark.parametrize("method", [nm.Cumulant(), nm.Redfield(**TIGHT)], ids=named)
def test_the_gradient_in_a_length_that_holds_padding_and_a_kick_at_its_end(method):
    def signal(x):
        ramsey = nm.Kicks(x[1], jnp.stack([0.0, x[0]]))
        H = [0.4 * SZ, [SX / 2, nm.Kicks.cpmg([0, 1, 2], x[0])], [SY / 2, ramsey]]
        return nm.echo(H, BATH, UP, x[:1], method).expect(SZ)

    x = np.array([2.0, 1.5])
    assert distance(jax.jit(jax.jacrev(signal))(x), central_difference(signal, x)) < 2e-6


@pytest.mark.long
def test_a_second_derivative():
    x = np.r_[TIMES, ANGLES, 1, 1, 0.6, 2.5]
    direction = np.linspace(-1, 1, len(x))

    def along(s):
        return response(nm.Cumulant(**TIGHT), x + s * direction)

    expected = (along(1e-3) - 2 * along(0.0) + along(-1e-3)) / 1e-6
    assert abs(jax.jit(jax.jacfwd(jax.jacfwd(along)))(0.0) - expected) < 1e-4


def test_the_usual_sequences():
    kicks = nm.Kicks.cpmg([0, 1, 3], 6.0)
    assert distance(kicks.angles / np.pi, [[0, 0, 0], [1, 0, 0], [1, 1, 1]]) == 0
    assert distance(kicks.times[2], [1, 3, 5]) < 1e-14 and kicks.times[1, 0] == 3
    assert distance(nm.Kicks.uhrig(2, 4.0).times, [1, 3]) < 1e-14
    about_x, about_y = nm.Kicks.cpmg(8, 16.0).split("XYXYYXYX")
    assert (about_x.times.tolist(), about_y.times.tolist()) == ([1, 5, 11, 15], [3, 7, 9, 13])


@pytest.mark.parametrize(
    "method", [nm.BlochRedfield(), nm.GlobalGKLS(), nm.LocalGKLS(SZ)], ids=named
)
def test_a_method_with_no_memory_refuses_kicks_and_a_bath(method):
    with pytest.raises(ValueError, match="no memory of the baths.*Use nm.Redfield"):
        nm.solve(KICKED, BATH, UP, TS, method)


class Frozen(nm.Method):
    def evolve(self, problem, ts):
        return jnp.broadcast_to(problem.rho0, (len(ts), 2, 2))


def test_a_method_that_hides_its_memory_refuses_kicks():
    with pytest.raises(ValueError, match="cannot tell what a kick does to the memory"):
        nm.solve(KICKED, BATH, UP, TS, Frozen())


ONE_KICK = nm.Kicks(1.0, 1.0)
BAD_INPUT = {
    "`angles` holds NaN": lambda: nm.Kicks(np.nan, 1.0),
    "`times` holds NaN": lambda: nm.Kicks(1.0, np.inf),
    "`angles` has .2,. and `times` has .3,.": lambda: nm.Kicks([1, 2], [1, 2, 3]),
    "`times` is empty": lambda: nm.Kicks(1.0, []),
    "`pulses` must be integers": lambda: nm.Kicks.cpmg(1.5, 1.0),
    "`length` must not be negative": lambda: nm.Kicks.uhrig(1, -1.0),
    "give each its own axis": lambda: nm.Kicks.cpmg([1, 2], [1.0, 2.0, 3.0]),
    "`pattern` must be letters": lambda: ONE_KICK.split(""),
    "`pulses` sets a shape": lambda: jax.jit(lambda n: nm.Kicks.cpmg(n, 1.0))(2),
    "have no value at a time": lambda: ONE_KICK(0.5),
    "can only be a term of `H`": lambda: nm.solve(lambda t: ONE_KICK(t) * SX, [], UP, TS),
    "holds kicks": lambda: nm.solve(H0, [nm.Lindblad([LOWER, ONE_KICK])], UP, TS),
    "not Hermitian": lambda: nm.solve([SZ, [LOWER, ONE_KICK]], [nm.Lindblad(LOWER)], UP, TS),
    "only `solve`, `echo`": lambda: nm.correlation(KICKED, BATH, UP, TS, SX, SX),
    "`H`.* (time|kicks)": lambda: nm.steady_state(KICKED, BATH),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_INPUT[message]()
