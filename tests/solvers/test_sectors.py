"""Only the part of ρ that matters is evolved, and the result is that of the whole."""

from functools import partial, reduce

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from models import central_difference, distance

import nmjax as nm

pytestmark = pytest.mark.slow

BATH = nm.ExponentSum([0.004 - 0.001j], [1.0 + 0.5j])
TS = np.array([0.5, 2.0])
METHODS = [nm.Redfield(), nm.Cumulant(), nm.GlobalGKLS(), nm.TCL(4), nm.HEOM(2)]


def on_site(operator, site, sites):
    factors = [operator if k == site else np.eye(2) for k in range(sites)]
    return reduce(partial(scipy.sparse.kron, format="csr"), map(scipy.sparse.csr_array, factors))


def chain(sites):
    """H, the number on the first site, and the level of each single excitation."""
    lowering = [on_site(np.array([[0, 1.0], [0, 0]]), k, sites) for k in range(sites)]
    H = sum((1 + 0.1 * k) * a.T @ a for k, a in enumerate(lowering))
    hopping = sum(0.3 * a.T @ b for a, b in zip(lowering, lowering[1:], strict=False))
    return H + hopping + hopping.T, lowering[0].T @ lowering[0], 2 ** np.arange(sites)[::-1]


def among(levels, operator):
    return operator[levels][:, levels].toarray()


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_one_excitation_of_a_dense_chain_under_every_method(method):
    H, number, levels = chain(4)
    couplings = [nm.Coupling(number.toarray(), BATH)]
    whole = nm.solve(H.toarray(), couplings, np.eye(16)[levels[0]], TS, method, currents=True)
    assert "the 4 of 16" in str(whole.chosen)
    couplings = [nm.Coupling(among(levels, number), BATH)]
    by_hand = nm.solve(among(levels, H), couplings, np.eye(4)[0], TS, method, currents=True)
    assert distance(whole.states[:, levels[:, None], levels], by_hand.states) < 1e-6
    assert distance(whole.heat_currents, by_hand.heat_currents) < 1e-6
    assert distance(np.trace(whole.states, axis1=1, axis2=2), 1) < 1e-9


@pytest.mark.parametrize("method", [nm.Redfield(), nm.HEOM(2)], ids=lambda method: method.name)
def test_sparse_operators_beside_a_bath_past_the_dense_limit(method):
    H, number, levels = chain(13)
    ket = np.zeros(2**13)
    ket[levels[0]] = 1
    whole = nm.solve(H, [nm.Coupling(number, BATH)], ket, TS, method, e_ops=[number])
    small = among(levels, number)
    by_hand = nm.solve(among(levels, H), [nm.Coupling(small, BATH)], np.eye(13)[0], TS, method)
    assert distance(whole.expectations[:, 0], by_hand.expect(small)) < 1e-6


def liouvillian(H, jumps):
    one = np.eye(len(H))
    total = -1j * (np.kron(H, one) - np.kron(one, H.T))
    for L in jumps:
        loss = L.conj().T @ L
        total = total + np.kron(L, L.conj()) - (np.kron(loss, one) + np.kron(one, loss.T)) / 2
    return total


@pytest.mark.parametrize("seed", range(3))
def test_random_zeros_against_the_whole_liouvillian(seed):
    """A jump leads one way only, but its L†L can also lead to a level that no jump does."""
    rng = np.random.default_rng(seed)
    size = 20
    H, L = rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < 0.012)
    H = H + H.T + np.diag(rng.normal(size=size))
    L[1, [0, 2]] = 0.5
    rho0 = np.diag(np.eye(size)[0])
    result = nm.solve(H, [nm.Lindblad(L)], rho0, TS)
    exact = [scipy.linalg.expm(liouvillian(H, [L]) * t) @ rho0.ravel() for t in TS]
    assert distance(result.states.reshape(2, -1), exact) < 1e-6
    assert "that the start reaches" in str(result.chosen)


def test_a_thermal_mode_evolves_only_its_populations():
    size, rate, quanta = 80, 1e3, 2.0
    a = np.diag(np.sqrt(np.arange(1.0, size)), 1)
    jumps = [
        nm.Lindblad((rate * (quanta + 1)) ** 0.5 * a),
        nm.Lindblad((rate * quanta) ** 0.5 * a.T),
    ]
    ts = np.array([1e-3, 1e3])
    result = nm.solve(a.T @ a, jumps, np.eye(size)[0], ts, e_ops=[a.T @ a])
    assert "the 80 of 6,400" in str(result.chosen)
    assert distance(result.expectations[:, 0], quanta * (1 - np.exp(-rate * ts))) < 1e-6


def test_a_gradient_in_a_pulse_and_a_batch_of_starts():
    H, number, levels = chain(4)
    H, number = H.toarray(), number.toarray()

    def population(x, start=levels[0]):
        driven = [H, [number, nm.PiecewiseConstant(x, 2.0)]]
        ket = np.eye(16)[start][..., None]
        return nm.solve(driven, [nm.Coupling(number, BATH)], ket, TS).expect(number)[..., -1]

    both = jax.jit(jax.value_and_grad(population))
    x = np.array([0.3, -0.2])
    value, gradient = both(x)
    assert distance(gradient, central_difference(lambda x: both(x)[0], x)) < 1e-6
    assert distance(population(x, np.array([levels[0], 0])), [value, 0]) < 1e-6


def test_bad_input_outside_the_sector_is_still_refused():
    H = np.diag(np.arange(16.0))
    H[0, 1] = H[1, 0] = H[14, 15] = 1
    with pytest.raises(ValueError, match="`H` is not Hermitian"):
        nm.solve(H, [], np.eye(16)[0], TS)
