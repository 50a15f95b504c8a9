"""diffrax as the engine, against collocation and against finite differences."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import LOWER, PLUS, SX, SY, SZ, UP, central_difference, distance

import nmjax as nm

pytestmark = pytest.mark.slow

BATH = nm.ExponentSum([0.08 - 0.02j], [0.8 + 1j])
METHODS = {"Redfield": nm.Redfield, "TCL4": nm.TCL, "HEOM": lambda **kw: nm.HEOM(2, **kw)}
TIGHT = {"rtol": 1e-10, "atol": 1e-10}


def driven(method, x):
    """States, currents, work and heat of a batch of two, by a pulse's height and its duration."""
    H = [np.array([0.5, 1.5])[:, None, None] * SZ, [SX, nm.PiecewiseConstant(x[:1], duration=x[1])]]
    result = nm.solve(H, [nm.Coupling(SZ, BATH)], PLUS, [1.0, 2.0], method)
    return jnp.stack(
        [result.expect(SY), result.work, result.heat[..., 0], result.heat_currents[..., 0]]
    )


@pytest.mark.parametrize("name", METHODS)
def test_a_driven_batch_with_currents_and_both_modes_of_differentiation(name):
    x, rng = np.array([0.8, 1.4]), np.random.default_rng(0)
    jacobian = central_difference(lambda x: driven(METHODS[name](**TIGHT), x), x)
    tangent, weights = rng.normal(size=len(x)), rng.normal(size=jacobian.shape[:-1])

    @jax.jit
    def both_modes(x):
        value, linear = jax.linearize(lambda x: driven(METHODS[name](solver=diffrax.Tsit5()), x), x)
        return value, linear(tangent), jax.linear_transpose(linear, x)(weights)[0]

    value, forward, reverse = both_modes(x)
    assert distance(value, driven(METHODS[name](**TIGHT), x)) < 1e-6
    assert distance(forward, jacobian @ tangent) < 1e-5
    assert distance(reverse, np.tensordot(weights, jacobian, 3)) < 1e-5


def test_implicit_solvers_stride_over_fast_decay():
    def run(solver):
        couplings = [nm.Coupling(SZ, nm.ExponentSum([30.0], [3000.0]))]
        return nm.solve((SZ + SX) / 2, couplings, UP, [1.0, 5.0], nm.Redfield(solver=solver))

    # An explicit solver would need 3000 × 5 / 3 steps to stay stable.
    for solver in (diffrax.Kvaerno5(), diffrax.KenCarp4()):
        assert distance(run(solver).states, run(None).states) < 2e-6 and run(solver).steps < 500


def relaxing(x, **options):
    return nm.solve(x[0] * SZ, [nm.Coupling(SX, BATH)], UP, [3.0], nm.Redfield(**options)).expect(
        SZ
    )[0]


@pytest.mark.parametrize(
    ("solver", "adjoint", "mode"),
    [
        (diffrax.Dopri5(), diffrax.RecursiveCheckpointAdjoint(3), jax.grad),
        (diffrax.Kvaerno5(), diffrax.ForwardMode(), jax.jacfwd),
        (diffrax.Bosh3(), diffrax.DirectAdjoint(), jax.jacfwd),
    ],
    ids=["checkpoints", "forward and implicit", "direct"],
)
def test_the_adjoint_can_be_chosen(solver, adjoint, mode):
    def value(rate):
        method = nm.BlochRedfield(solver=solver, adjoint=adjoint, max_steps=256)
        return (
            nm.solve(0 * SZ, [nm.Lindblad(rate**0.5 * LOWER)], UP, [1.0], method)
            .states[0, 0, 0]
            .real
        )

    assert abs(jax.jit(mode(value))(0.5) + np.exp(-0.5)) < 1e-5
    if isinstance(adjoint, diffrax.ForwardMode):
        with pytest.raises(ValueError, match="`adjoint` ForwardMode has no reverse mode"):
            jax.jit(jax.grad(value)).lower(0.5)


def test_a_second_derivative_at_equal_levels():
    def value(rate):
        method = nm.BlochRedfield(solver=diffrax.Tsit5(), max_steps=200)
        return nm.solve(0 * SZ, [nm.Lindblad(rate * LOWER)], UP, [1.0], method).states[0, 0, 0].real

    assert abs(jax.jit(jax.hessian(value))(1.0) - 2 / np.e) < 1e-5  # Of exp(−rate²).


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
        nm.solve(SX, couplings, UP, [1.0], nm.HEOM(8, solver=diffrax.Kvaerno5()))
