"""diffrax as the engine, against collocation and against finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import PLUS, SX, SY, SZ, UP, central_difference, distance

import nmjax as nm

BATH = nm.ExponentSum([0.08 - 0.02j], [0.8 + 1j])
METHODS = {"Redfield": nm.Redfield, "TCL4": nm.TCL, "HEOM": lambda **kw: nm.HEOM(2, **kw)}
# Two amplitudes, two durations, a start, the bath's strength and the last time.
X = np.array([0.0, 0.8, 0.6, 0.9, 0.2, 1.0, 2.0])
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def driven(method, x):
    """States, currents, work and heat of a batch of two."""
    pulse = nm.PiecewiseConstant(x[:2], duration=x[2:4], start=x[4])
    H = [np.array([0.5, 1.5])[:, None, None] * SZ, [SX, pulse]]
    couplings = [nm.Coupling(SZ + SY / 2, nm.ExponentSum(x[5] * BATH.c, BATH.nu))]
    result = nm.solve(H, couplings, PLUS, jnp.array([1.0, x[6]]), method)
    return jnp.stack(
        [result.expect(SY), result.work, result.heat[..., 0], result.heat_currents[..., 0]]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_driven_batch_with_currents_and_both_modes_of_differentiation(name):
    expected = jax.jit(lambda x: driven(METHODS[name](**TIGHT), x))
    jacobian, rng = central_difference(expected, X), np.random.default_rng(0)
    tangent, weights = rng.normal(size=len(X)), rng.normal(size=jacobian.shape[:-1])

    def value(x):
        return driven(METHODS[name](solver=diffrax.Tsit5()), x)

    found, forward = jax.jit(lambda x: jax.jvp(value, (x,), (tangent,)))(X)
    reverse = jax.jit(jax.grad(lambda x: jnp.sum(weights * value(x))))(X)
    assert distance(found, expected(X)) < 1e-6
    assert distance(forward, jacobian @ tangent) < 1e-5
    assert distance(reverse, np.tensordot(weights, jacobian, 3)) < 1e-5


def stiff(method, strength=1.0):
    bath = nm.ExponentSum(strength * jnp.array([30.0]), [3000.0])
    return nm.solve((SZ + SX) / 2, [nm.Coupling(SZ, bath)], UP, [1.0, 5.0], method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "gain"),
    [(diffrax.Kvaerno5(), 10), (diffrax.KenCarp4(), 2)],
    ids=["implicit", "IMEX"],
)
def test_an_implicit_solver_strides_over_fast_decay(solver, gain):
    """An IMEX solver gains less, since the source of a fast operator stays explicit."""
    implicit, explicit = (stiff(nm.HEOM(2, solver=x)) for x in (solver, diffrax.Tsit5()))
    assert distance(implicit.states, stiff(nm.HEOM(2)).states) < 2e-6
    assert implicit.steps < explicit.steps / gain


@pytest.mark.slow
def test_the_derivative_through_an_implicit_solver():
    def value(x, **options):
        return stiff(nm.Redfield(**options), x[0]).expect(SZ)[1]

    expected = central_difference(lambda x: value(x, **TIGHT), np.ones(1), 0.01)
    slope = jax.jit(jax.grad(lambda x: value(x, solver=diffrax.Kvaerno5())))(np.ones(1))
    assert abs(expected) > 1e-2 and distance(slope, expected) < 1e-5


def relaxing(x, **options):
    return nm.solve(x[0] * SZ, [nm.Coupling(SX, BATH)], UP, [3.0], nm.Redfield(**options)).expect(
        SZ
    )[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adjoint", "mode", "refused"),
    [
        (diffrax.RecursiveCheckpointAdjoint(3), jax.grad, jax.jacfwd),
        (diffrax.ForwardMode(), jax.jacfwd, jax.grad),
        (diffrax.DirectAdjoint(), jax.grad, None),
    ],
    ids=["checkpoints", "forward", "direct"],
)
def test_the_adjoint_can_be_chosen(adjoint, mode, refused):
    def value(x):
        return relaxing(x, solver=diffrax.Dopri5(), adjoint=adjoint, max_steps=256)

    x = np.array([0.4])
    assert distance(jax.jit(mode(value))(x), central_difference(relaxing, x, 0.01)) < 1e-5
    if refused:
        with pytest.raises(ValueError, match="`adjoint` .* has no .* mode"):
            jax.jit(refused(value)).lower(x)


def test_a_solver_of_fixed_steps_serves_once_it_has_an_error_estimate():
    halved = relaxing([0.4], solver=diffrax.HalfSolver(diffrax.Heun()))
    assert abs(halved - relaxing([0.4])) < 1e-5


def test_a_run_continues_from_one_engine_to_the_other():
    model, on_diffrax = ((SZ + SX) / 2, [nm.Coupling(SZ, BATH)]), nm.HEOM(2, solver=diffrax.Tsit5())
    whole, first = (nm.solve(*model, UP, [t], nm.HEOM(2), store_final=True) for t in (5.0, 2.0))
    second = nm.solve(*model, first.final, [5.0], on_diffrax, store_final=True).final
    assert distance(second.state, whole.final.state) < 1e-6
    assert distance(*(nm.auxiliary_operators(x).operators for x in (second, whole))) < 1e-6


def test_running_out_of_steps_is_an_error():
    with pytest.raises(nm.SolverError, match="max_steps"):
        relaxing([0.4], solver=diffrax.Tsit5(), max_steps=3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"solver": diffrax.Euler()}, ValueError, "Euler has no error estimate"),
        ({"solver": diffrax.ShARK()}, ValueError, "stochastic or symplectic"),
        ({"solver": "Tsit5"}, TypeError, "`solver` must be a diffrax solver"),
        ({"adjoint": diffrax.ForwardMode()}, ValueError, "needs a `solver`"),
        ({"solver": diffrax.Tsit5(), "adjoint": "direct"}, TypeError, "`adjoint` must be"),
        ({"solver": diffrax.Tsit5(), "adjoint": diffrax.BacksolveAdjoint()}, ValueError, "growth"),
    ],
)
def test_what_is_not_supported_is_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        nm.Redfield(**options)


def test_an_implicit_solver_refuses_a_jacobian_that_cannot_fit():
    couplings = [nm.Coupling(SZ, nm.ExponentSum(np.ones(8), np.arange(1, 9)))]
    with pytest.raises(ValueError, match="dense Jacobian"):
        nm.solve(SX, couplings, UP, [1.0], nm.HEOM(6, solver=diffrax.Kvaerno5()))
