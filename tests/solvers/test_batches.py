"""Leading batch axes, `vmap`, and compiling once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import (
    LOWER,
    PLUS,
    SX,
    SY,
    SZ,
    UP,
    central_difference,
    distance,
    lowered_programs,
    random_state,
)

import nmjax as nm

pytestmark = pytest.mark.slow

BATH = nm.ExponentSum([0.04 - 0.01j, 0.02], [0.8 + 1j, 1.5])
TS = np.linspace(0, 5, 9)
METHODS = [
    nm.Redfield(),
    nm.Cumulant(),
    nm.BlochRedfield(),
    nm.GlobalGKLS(),
    nm.LocalGKLS(SZ),
    nm.TCL(4),
    nm.HEOM(2),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_batch_axes_broadcast_and_unlike_members_keep_their_accuracy(method):
    rng = np.random.default_rng(0)
    H = np.geomspace(0.01, 20, 12).reshape(3, 4, 1, 1) * (SZ + 0.3 * SY)
    rho0 = np.stack([random_state(rng, 2) for _ in range(4)])
    Q = np.stack([SX, SX + SZ, 0 * SX])[:, None]
    c, nu = (
        np.array([0.01, 1, 2, 3])[:, None] * BATH.c,
        np.array([1, 30, 1])[:, None, None] * BATH.nu,
    )
    batch = nm.solve(H, [nm.Coupling(Q, nm.ExponentSum(c, nu))], rho0, TS, method, currents=True)
    assert batch.states.shape == (3, 4, 9, 2, 2) and batch.heat_currents.shape == (3, 4, 9, 1)
    assert batch.expect(SZ).shape == batch.min_eigenvalue.shape == (3, 4, 9)
    for i, j in np.ndindex(3, 4):
        coupling = nm.Coupling(Q[i, 0], nm.ExponentSum(c[j], nu[i, 0]))
        alone = nm.solve(H[i, j], [coupling], rho0[j], TS, method, currents=True)
        assert distance(batch.states[i, j], alone.states) < 1e-7
        assert distance(batch.heat_currents[i, j], alone.heat_currents) < 1e-6


def test_a_batch_of_several_blocks_and_its_gradient():
    def total(scales):
        result = nm.solve(scales[:, None, None] * SZ, [nm.Coupling(SX, BATH)], UP, TS)
        return result.expect(SZ).sum(), result.states

    def alone(scale):
        return nm.solve(scale * SZ, [nm.Coupling(SX, BATH)], UP, TS, currents=True)

    scales = np.linspace(0.2, 2, 131)
    gradient, states = jax.jit(jax.grad(total, has_aux=True))(scales)
    for k in (0, 70, 130):
        assert distance(states[k], alone(scales[k]).states) < 1e-7
        slope = central_difference(lambda x: alone(x[0]).expect(SZ).sum(), scales[k : k + 1], 0.01)
        assert abs(gradient[k] - slope[0]) < 1e-5


def test_steady_states_broadcast():
    H, c = np.array([0.5, 1, 2])[:, None, None, None] * SZ, np.array([[1], [2]]) * BATH.c
    batch = nm.steady_state(H, [nm.Coupling(SX + SZ, nm.ExponentSum(c, BATH.nu))])
    alone = nm.steady_state(H[2, 0], [nm.Coupling(SX + SZ, nm.ExponentSum(c[1], BATH.nu))])
    assert batch.state.shape == (3, 2, 2, 2) and batch.heat_currents.shape == (3, 2, 1)
    assert distance(batch.state[2, 1], alone.state) < 1e-13


def test_vmap_over_durations_and_times_with_gradients():
    def value(x):
        pulse = nm.PiecewiseConstant([0.7, -0.4], duration=x[0])
        ts = x[1] * np.array([0.3, 1])
        method = nm.Redfield(rtol=1e-10, atol=1e-10)
        return nm.solve([SZ, [SX, pulse]], [nm.Coupling(SZ, BATH)], UP, ts, method).expect(SY).sum()

    xs, single = np.array([[1.0, 3.0], [4.0, 1.5], [0.5, 7.0]]), jax.jit(value)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(xs)
    assert distance(values, [single(x) for x in xs]) < 1e-8
    assert distance(gradients, [central_difference(single, x) for x in xs]) < 1e-7


def test_the_gradient_of_a_map():
    def value(x):
        return nm.dynamical_map(
            [SZ, [SX, nm.Gaussian(x[0], 1.0, 0.5)]], [nm.Lindblad(LOWER)], [2.0]
        )

    def loss(x):
        return value(x).real.sum()

    x = np.array([0.4])
    assert distance(jax.grad(loss)(x), central_difference(loss, x, step=0.01)) < 1e-6


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_new_values_do_not_recompile(method):
    """The hierarchy's size depends on which exponents are real, so that pattern is kept."""
    nm.solve(SZ, [nm.Coupling(SX, BATH)], UP, TS, method, currents=True)
    bath, H = nm.ExponentSum([1e-3, 0], [3 + 1j, 2]), jnp.asarray(SY)
    with lowered_programs() as programs:
        coupling = nm.Coupling([[1, 0], [0, 0]], bath)
        nm.solve(H, (coupling,), [0, 1], list(2 * TS), method, currents=True)
        nm.solve(SZ, [nm.Coupling(SX, bath)], PLUS, np.arange(9), method, currents=True)
    assert not programs


def test_a_new_shape_is_seen_to_compile():
    with lowered_programs() as programs:
        nm.solve(np.eye(5), [], np.eye(5)[0], np.arange(13.0))
    assert programs


def test_a_failed_member_leaves_the_others_whole():
    H = np.stack([SZ, SZ + LOWER, SZ * np.nan])
    with pytest.raises(ValueError, match="`H` holds NaN"):
        nm.solve(H, [nm.Coupling(SX, BATH)], UP, TS)
    with nm.failures_as_nan():
        batch = nm.solve(H, [nm.Coupling(SX, BATH)], UP, TS)
    assert batch.status.tolist() == [nm.Status.OK, nm.Status.BAD_INPUT, nm.Status.BAD_INPUT]
    assert np.isnan(batch.states[1:]).all()
    alone = nm.solve(SZ, [nm.Coupling(SX, BATH)], UP, TS, currents=True)
    assert distance(batch.states[0], alone.states) < 1e-7
