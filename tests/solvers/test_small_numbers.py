"""Steady states whose small populations and currents matter: blockades, and bistability."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import SZ, central_difference
from numpy.testing import assert_allclose
from scipy.special import expit

import nmjax as nm

pytestmark = pytest.mark.slow

LOWER = np.array([[0.0, 1.0], [0.0, 0.0]])
UP, DOWN = np.kron(LOWER, np.eye(2)), np.kron(SZ, LOWER)
CHARGE = UP.T @ UP + DOWN.T @ DOWN
BOTH = UP.T @ UP @ DOWN.T @ DOWN
U, MUS, GAMMAS, BAND = 20.0, (1.0, -0.5), (0.01, 0.03), 1e3


def rotation(size, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, size, size))
    return np.linalg.qr(real + 1j * imaginary)[0]


def dot(level, T, V=None, unit=1.0):
    def turned(x):
        return x if V is None else V @ x @ V.conj().T

    leads = [
        nm.LorentzianLead(T * unit, mu * unit, gamma * unit, BAND * unit, 0.0)
        for mu, gamma in zip(MUS, GAMMAS, strict=True)
    ]
    pairs = [(turned(d), lead, turned(CHARGE)) for lead in leads for d in (UP, DOWN)]
    return turned(unit * (level * CHARGE + U * BOTH)), [nm.LeadCoupling(*x) for x in pairs]


def birth_and_death(level, T):
    """The populations of the dot, and its current in a form with no cancellation."""
    energies = np.array([[level], [level + U]])
    x = (energies - np.array(MUS)) / T
    rates = np.array(GAMMAS) / (1 + (energies / BAND) ** 2)
    filling, emptying = rates * expit(-x), rates * expit(x)
    ratios = filling.sum(axis=1) / emptying.sum(axis=1)
    weights = np.array([1 / ratios[0], 1, 1, ratios[1]])
    p = weights / weights.sum()
    net = filling[:, 0] * emptying[:, 1] - filling[:, 1] * emptying[:, 0]
    return p, 2 * p[1] * (net[0] / filling[0].sum() + net[1] / emptying[1].sum())


@pytest.mark.parametrize(
    "method",
    [
        nm.Redfield(),
        pytest.param(nm.GlobalGKLS(), marks=pytest.mark.long),
        pytest.param(nm.BlochRedfield(False, principal_part=False), marks=pytest.mark.long),
    ],
    ids=lambda method: method.name,
)
def test_a_dot_keeps_its_digits_inside_the_coulomb_diamond_in_any_basis_and_unit(method):
    for seed, (level, T) in enumerate([(-10, 0.3), (-10, 0.05), (-4, 0.05), (-16, 0.05), (3, 2)]):
        populations, current = birth_and_death(level, T)
        steady = nm.steady_state(*dot(level, T), method)
        assert_allclose(np.diag(steady.state).real, populations, rtol=1e-10)
        assert_allclose(steady.particle_currents, current / 2 * np.array([1, 1, -1, -1]), 1e-10)
        V, unit = rotation(4, seed), 10.0 ** (7 * seed - 14)
        steady = nm.steady_state(*dot(level, T, V, unit), method)
        assert_allclose(V.conj().T @ steady.state @ V, np.diag(populations), atol=1e-13)
        assert_allclose(steady.particle_currents[:2].sum(), unit * current, rtol=1e-10)
        assert steady.status == nm.Status.OK


@pytest.mark.long
def test_a_blocked_current_has_its_derivatives_in_both_modes():
    V = rotation(4, 0)

    def logarithm(x):
        return jnp.log(nm.steady_state(*dot(*x, V)).particle_currents[:2].sum())

    x = np.array([-10.0, 0.05])
    expected = central_difference(lambda x: np.log(birth_and_death(*x)[1]), x, 1e-6)
    assert_allclose(jax.jit(jax.grad(logarithm))(x), expected, rtol=1e-6)
    assert_allclose(jax.jit(jax.jacfwd(logarithm))(x), expected, rtol=1e-6)


@pytest.mark.long
def test_a_sweep_crosses_the_diamond_and_finds_where_the_spin_is_frozen():
    def current(level, T):
        return nm.steady_state(*dot(level, T), nm.GlobalGKLS()).particle_currents[:2].sum()

    levels = np.linspace(-22, 2, 7)
    with nm.failures_as_nan():
        found = jax.jit(jax.vmap(current, (0, None)))
        cold, frozen = found(levels, 0.05), found(levels, 0.0)
    assert_allclose(cold, [birth_and_death(x, 0.05)[1] for x in levels], rtol=1e-9)
    assert np.isnan(frozen).tolist() == [False, *5 * [True], False]
    with pytest.raises(nm.SolverError, match="not unique"):
        nm.steady_state(*dot(-10.0, 0.0), nm.GlobalGKLS())
