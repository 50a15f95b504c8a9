"""A model gives the same states in any unit, and in any of JAX's modes of promotion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import LOWER, SX, SZ, UP, distance

import nmjax as nm

pytestmark = pytest.mark.slow

UNITS = [1e-34, 1e14, 1e34]
METHODS = [nm.Redfield(), nm.Cumulant(), nm.GlobalGKLS(), nm.TCL(4), nm.HEOM(2)]
TS = np.array([0.0, 1.0, 4.0])


def model(unit):
    bath = nm.ExponentSum([0.02 * unit**2], [unit * (1.5 + 1j)])
    return unit * (SZ + SX) / 2, [nm.Coupling(SZ, bath), nm.Lindblad((0.1 * unit) ** 0.5 * LOWER)]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_evolution_and_currents(method):
    one = nm.solve(*model(1.0), UP, TS, method, currents=True)
    for unit in UNITS:
        other = nm.solve(*model(unit), UP, TS / unit, method, currents=True)
        assert distance(other.states, one.states) < 1e-7 and abs(other.steps - one.steps) <= 1
        assert distance(other.heat_currents / unit**2, one.heat_currents) < 1e-7


@pytest.mark.parametrize("method", [nm.Redfield(), nm.HEOM(2)], ids=lambda method: method.name)
def test_steady_states_and_spectra(method):
    def both(unit):
        spectrum = nm.spectrum(*model(unit), unit * TS, SX, SX, method)
        return np.append(nm.steady_state(*model(unit), method).state, unit * spectrum)

    for unit in UNITS:
        assert distance(both(unit), both(1.0)) < 1e-7


def test_a_fitted_environment():
    def states(unit):
        couplings = [nm.Coupling(SZ, nm.Ohmic(T=0.5 * unit, alpha=0.01, wc=unit, s=1.0))]
        return nm.solve(unit * (SZ + SX) / 2, couplings, UP, TS / unit).states

    for unit in UNITS:
        assert distance(states(unit), states(1.0)) < 2e-5


@pytest.mark.parametrize("is_driven", [False, True])
def test_a_run_of_no_length_takes_one_step_and_has_its_slope(is_driven):
    @jax.jit
    def slope(unit):
        H, couplings = model(unit)
        H = [[H / unit, nm.Gaussian(unit, 0.0, 1 / unit)]] if is_driven else H

        def run(t):
            result = nm.solve(H, couplings, UP, t[None])
            return result.states[0, 0, 1].imag, result.steps

        return jax.jacfwd(run, has_aux=True)(jnp.zeros(()))

    for unit in [1.0, *UNITS]:
        found, steps = slope(unit)
        assert found / unit == pytest.approx(0.5, rel=1e-5) and steps < 10


STRICT_CALLS = {
    **{x.name: lambda H, c, x=x: nm.solve(H, c, UP, TS, x, currents=True).states for x in METHODS},
    "driven": lambda H, c: nm.solve([H, [SX, nm.Gaussian(1.0, 2.0, 1.0)]], c, UP, TS).expect(SZ),
    "steady_state": lambda H, c: nm.steady_state(H, c).state,
    "spectrum": lambda H, c: nm.spectrum(H, c, TS, SX, SX),
}


@pytest.mark.parametrize("name", STRICT_CALLS)
def test_strict_promotion(name):
    H, couplings = model(1.0)

    def loss(H):
        return abs(STRICT_CALLS[name](H, couplings)).sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert "func" in jax.jit(jax.grad(jax.jit(loss))).lower(H).as_text()


def test_vmap_over_a_numpy_table_inside_jit():
    """Ornstein-Uhlenbeck noise in a free decay and in a Hahn echo."""
    signs = np.array([[1.0, 1.0], [1.0, -1.0]])
    bath = nm.ExponentSum([0.1], [1.0])

    def coherence(row):
        toggled = nm.Coupling([[SZ / 2, nm.PiecewiseConstant(row, 2.0)]], bath)
        return nm.solve(0 * SZ, [toggled], np.full((2, 2), 0.5), [2.0]).expect(SX)[-1]

    exponents = 0.1 * np.array([1 + np.exp(-2), -1 + 4 * np.exp(-1) - np.exp(-2)])
    assert distance(jax.jit(lambda: jax.vmap(coherence)(signs))(), np.exp(-exponents)) < 1e-6
