"""Steady states whose small populations and currents matter: blockades, and bistability."""

from functools import reduce

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from models import SX, SZ, central_difference, random_hermitian
from numpy.testing import assert_allclose
from scipy.special import expit

import nmjax as nm
from nmjax._util.fields import with_fields
from nmjax.methods.engines import GMRES, BandedFactorisation, Elimination
from nmjax.methods.plan import Record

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


def in_many_digits(H, lowerings, leads, is_secular):
    """The populations and the first lead's current of a real model, from Redfield's matrix."""
    with mpmath.workdps(250):
        energies, V = mpmath.eigsy(mpmath.matrix(H.tolist()))
        E, V = np.array(energies.tolist())[:, 0], np.array(V.tolist())
        size, bohr = len(E), (E - E[:, None]).astype(float)
        one = np.eye(size)
        shares = []
        for d, lead in zip(lowerings, leads, strict=True):
            share = 0
            for B, bath in (V.T @ d @ V, lead.emission), (V.T @ d.T @ V, lead.absorption):
                filtered = B * np.asarray(bath.half_fourier(bohr))
                for M, is_left in (filtered, True), (np.conj(filtered), False):
                    pairs = (M, B), (-B.T @ M, one)
                    share += sum(np.kron(*(x if is_left else x[::-1])) for x in pairs)
            is_kept = abs(bohr.reshape(-1, 1) - bohr.ravel()) < 1e-9
            shares.append(share * is_kept if is_secular else share)
        generator = sum(shares) + np.diag(1j * (E - E[:, None]).ravel())
        generator[0] = one.ravel()
        rho = mpmath.lu_solve(mpmath.matrix(generator.tolist()), np.eye(size**2)[0].tolist())
        rho = np.array(rho.tolist())[:, 0]
        number = V.T @ sum(d.T @ d for d in lowerings) @ V
        current = number.ravel() @ shares[0] @ rho
        state = V @ rho.reshape(size, size) @ V.T
        return np.diag(state).astype(complex).real, complex(current).real


@pytest.mark.parametrize(
    "method",
    [nm.BlochRedfield(), pytest.param(nm.GlobalGKLS(), marks=pytest.mark.long)],
    ids=lambda method: method.name,
)
def test_a_double_dot_has_the_digits_of_an_exact_solution(method):
    for seed, (level, detuning, hopping) in enumerate([(-9, 0.4, 0.3), (-6, 0.1, 0.02), (1, 1, 1)]):
        H = level * CHARGE + U * BOTH + detuning * UP.T @ UP + hopping * (UP.T @ DOWN + DOWN.T @ UP)
        pairs = zip(MUS, GAMMAS, strict=True)
        leads = [nm.LorentzianLead(0.05, mu, gamma, 50.0, 0.0) for mu, gamma in pairs]
        is_secular = isinstance(method, nm.GlobalGKLS)
        populations, current = in_many_digits(H, [UP, DOWN], leads, is_secular)
        for V in np.eye(4) + 0j, rotation(4, seed):
            h, first, second, number = (V @ x @ V.conj().T for x in (H, UP, DOWN, CHARGE))
            couplings = [nm.LeadCoupling(first, leads[0], number)]
            couplings.append(nm.LeadCoupling(second, leads[1], number))
            steady = nm.steady_state(h, couplings, method)
            assert_allclose(steady.particle_currents, [current, -current], rtol=1e-8)
            if V[0, 0] == 1:
                assert_allclose(np.diag(steady.state).real, populations, rtol=1e-8)


def test_a_cold_bath_gives_a_qubit_its_boltzmann_weight():
    bath = nm.DrudeLorentz(T=0.01, lam=0.001, gamma=2.0)
    steady = nm.steady_state(SZ / 2, [nm.Coupling(SX, bath)], nm.BlochRedfield())
    assert_allclose(steady.state[0, 0].real, np.exp(-100), rtol=1e-10)


def eliminating(method):
    return with_fields(method, _record=Record(Elimination()))


LEVELS = np.diag([0.0, 1.0, 1.0, 2.3])


@pytest.mark.parametrize(
    "method",
    [
        nm.Redfield(),
        pytest.param(nm.Redfield(lamb_shift=False), marks=pytest.mark.long),
        pytest.param(nm.BlochRedfield(principal_part=False), marks=pytest.mark.long),
        pytest.param(nm.GlobalGKLS(), marks=pytest.mark.long),
        pytest.param(nm.LocalGKLS(LEVELS), marks=pytest.mark.long),
    ],
    ids=lambda method: method.name,
)
@pytest.mark.filterwarnings("ignore::nmjax.AccuracyWarning")
def test_the_elimination_agrees_with_the_factorisation_on_ordinary_models(method):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        H, Q, R, S = (random_hermitian(rng, 4) for _ in range(4))
        own, cross = (nm.ExponentSum([c, 0.01], [1 + 1j, 2 - 1j]) for c in (0.03, 0.01 + 0.002j))
        couplings = [
            nm.CorrelatedCoupling([Q, R], [[own, cross], [cross, own]]),
            nm.RotatingWaveCoupling(Q + 1j * S, own),
            nm.Lindblad(0.1 * (R + 1j * S)),
        ]
        given = LEVELS + seed % 2 * H, couplings
        plain, careful = (nm.steady_state(*given, x) for x in (method, eliminating(method)))
        assert "no subtraction" in repr(careful.chosen) and "LU" in repr(plain.chosen)
        for name in ("state", "heat_currents", "bath_heat_currents", "interaction_energy"):
            found, expected = getattr(careful, name), getattr(plain, name)
            assert found is None if expected is None else abs(found - expected).max() < 1e-12


@pytest.mark.parametrize(
    "method",
    [nm.BlochRedfield(), pytest.param(nm.GlobalGKLS(), marks=pytest.mark.long)],
    ids=lambda method: method.name,
)
def test_the_elimination_finds_what_is_conserved_in_any_basis(method):
    one, bath = np.eye(2), nm.ExponentSum([0.003, 0.001], [1 + 1j, 1 - 1j])
    X, Z = (np.kron(x, one) + np.kron(one, x) for x in (SX, SZ))
    models = {
        "dephasing": (LEVELS, Z, Z @ Z),
        "collective": (Z, X, Z),
        "spectator": (np.kron(SZ, one), np.kron(SX, one), np.kron(SX + SZ, one)),
        "no H": (0 * Z, np.kron(SX, one), np.kron(one, SX)),
        "parity": (LEVELS + 0.3 * np.kron(SX, SX), np.kron(SX, SX), np.kron(SZ, one)),
        "unique": (Z, X, np.kron(SX + SZ, one)),
    }
    for seed in range(8):
        V = rotation(4, seed) if seed else np.eye(4) + 0j
        H, Q, R = (V @ np.array(list(models.values())) @ V.conj().T).swapaxes(0, 1)
        with nm.failures_as_nan():
            couplings = [nm.Coupling(Q, bath), nm.Coupling(R, bath)]
            status = nm.steady_state(H, couplings, eliminating(method)).status
        assert status.tolist() == [*5 * [nm.Status.NOT_UNIQUE], nm.Status.OK]


@pytest.mark.parametrize("gap", 10.0 ** np.arange(-14, -3))
def test_a_parity_is_found_however_close_its_levels_are(gap):
    V = rotation(4, 3)
    H = V @ np.diag([0, gap, 1.0, 1.3]) @ V.conj().T
    lowering = np.diag([1e-2, 2e-2], 2)
    jumps = [nm.Lindblad(V @ x @ V.conj().T) for x in (lowering, lowering.T / 2)]
    with pytest.raises(nm.SolverError, match="not unique"):
        nm.steady_state(H, jumps)


def test_lindblad_rates_that_are_far_apart_are_not_taken_for_a_symmetry():
    slow, fast = 1e-60, np.diag([1.0, 0, 1], 1)
    jumps = [fast, 2 * fast.T, slow**0.5 * np.diag([0, 1.0, 0], -1), slow**0.5 * np.eye(4, k=3)]
    H = np.diag([0.0, 1.0, 2.5, 3.0])
    steady = nm.steady_state(H, list(map(nm.Lindblad, jumps)))
    assert_allclose(np.diag(steady.state).real, [0.1, 0.4, 0.1, 0.4], rtol=1e-12)
    again = jax.jit(lambda H: nm.steady_state(H, list(map(nm.Lindblad, jumps)), steady.chosen))
    assert_allclose(again(H).state, steady.state, atol=1e-14)


def resonator(levels, detuning, kerr, drive):
    a = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    H = -detuning * (a.T @ a) + kerr / 2 * (a.T @ a.T @ a @ a) + drive * (a + a.T)
    return H, a


def exact_photons(detuning, kerr, drive):
    """The closed form of Drummond and Walls (1980)."""
    c, z = mpmath.mpc(-2 * detuning, -1) / kerr, 8 * (drive / kerr) ** 2
    above, below = (mpmath.hyper([], [x, x.conjugate()], z).real for x in (c + 1, c))
    return float(z / (2 * abs(c) ** 2) * above / below)


def photons(levels, *parameters):
    H, a = resonator(levels, *parameters)
    return nm.steady_state(H, [nm.Lindblad(a)]).expect(a.T @ a).real


def test_a_bistable_resonator_has_one_steady_state():
    assert_allclose(photons(120, 3.0, 0.1, 4.0), exact_photons(3.0, 0.1, 4.0), rtol=1e-9)


@pytest.mark.long
def test_a_resonator_that_hardly_ever_switches_is_doubted_and_then_refused():
    with pytest.warns(nm.AccuracyWarning, match="rounding shows"):
        assert_allclose(photons(120, 4.0, 0.1, 6.0), exact_photons(4.0, 0.1, 6.0), rtol=1e-2)
    with pytest.raises(nm.SolverError, match="lost in rounding"):
        photons(120, 6.0, 0.15, 8.5)


@pytest.mark.long
def test_a_traced_bistable_resonator_has_its_derivatives_in_both_modes():
    x = np.array([3.0, 0.1, 4.0])
    expected = central_difference(lambda x: exact_photons(*x), x, 1e-6)
    value, slopes = jax.jit(jax.value_and_grad(lambda x: photons(100, *x)))(x)
    assert_allclose(value, exact_photons(*x), rtol=1e-8)
    assert_allclose(slopes, expected, rtol=1e-5)
    slope = jax.jit(jax.jacfwd(lambda drive: photons(100, 3.0, 0.1, drive)))(4.0)
    assert_allclose(slope, expected[2], rtol=1e-5)


@pytest.mark.long
def test_the_levels_are_ordered_into_a_band(tmp_path):
    H, a = resonator(33, 1.0, 0.1, 1.0)
    order = np.random.default_rng(0).permutation(33)
    H, a = H[np.ix_(order, order)], a[np.ix_(order, order)]
    steady = nm.steady_state(H, [nm.Lindblad(a)])
    assert "banded" in repr(steady.chosen) and "GMRES" not in repr(steady.chosen)
    band = BandedFactorisation((2, 0, 1), 1)
    for method in steady.chosen, with_fields(nm.Redfield(), _record=Record(GMRES(band))):
        nm.save(tmp_path / "chosen", method)
        assert nm.load(tmp_path / "chosen")._record == method._record
    assert_allclose(steady.expect(a.T @ a), exact_photons(1.0, 0.1, 1.0), rtol=1e-10)


def test_the_noise_inside_the_diamond_is_that_of_its_rare_cycles():
    V, level, T = rotation(4, 1), -4.0, 0.05
    H, couplings = dot(level, T, V)
    found = nm.counting_statistics(H, couplings, nm.GlobalGKLS(), quantity="particles", order=3)
    # An electron leaves rarely, and is replaced at once. So the events are Poissonian, and each
    # counts −1 if this spin has left for this lead, and +1 if this spin comes from this lead.
    rates = np.array(GAMMAS) / (1 + (level / BAND) ** 2)
    leaving = rates * expit((level - np.array(MUS)) / T)
    out, back = leaving[0] / 2 / leaving.sum(), rates[0] / 2 / rates.sum()
    plus, minus = leaving.sum() * np.array([back * (1 - out), out * (1 - back)])
    assert_allclose(found, [plus - minus, plus + minus, plus - minus], rtol=1e-9)


@pytest.mark.long
def test_a_correlation_starts_from_a_blocked_dot():
    spin = UP.T @ UP - DOWN.T @ DOWN
    found = nm.correlation(*dot(-10.0, 0.05), None, [0.0, 100.0], spin, spin, nm.GlobalGKLS())
    assert_allclose(found, 1, rtol=1e-9)


@pytest.mark.long
def test_a_blocked_current_has_its_derivative_in_the_hopping():
    leads = [nm.LorentzianLead(0.05, *x, 50.0, 0.0) for x in zip(MUS, GAMMAS, strict=True)]
    couplings = [nm.LeadCoupling(*x, CHARGE) for x in zip((UP, DOWN), leads, strict=True)]

    def H(x):
        return -9 * CHARGE + U * BOTH + x[0] * UP.T @ UP + x[1] * (UP.T @ DOWN + DOWN.T @ UP)

    def current(x):
        return nm.steady_state(H(x), couplings, nm.BlochRedfield()).particle_currents[0]

    x = np.array([0.4, 0.3])
    expected = central_difference(
        lambda x: in_many_digits(H(x), [UP, DOWN], leads, False)[1], x, 1e-6
    )
    assert_allclose(jax.jit(jax.grad(current))(x), expected, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("hopping", [0.0, 0.05, 0.5])
def test_a_double_dot_with_spin_has_its_gibbs_weights_and_a_current_in_any_basis(hopping):
    sites = [reduce(np.kron, [*k * [SZ], LOWER, *(3 - k) * [np.eye(2)]]) for k in range(4)]
    n = [d.T @ d for d in sites]
    left, right = n[0] + n[1], n[2] + n[3]
    H = -14 * left - 13.5 * right + 8 * left @ right + U * (n[0] @ n[1] + n[2] @ n[3])
    H += hopping * sum(sites[k].T @ sites[k + 2] + sites[k + 2].T @ sites[k] for k in (0, 1))

    def steady(bias, V):
        leads = [nm.LorentzianLead(0.1, mu, 0.01, BAND, 0.0) for mu in (bias, bias, -bias, -bias)]
        h, number, *turned = (V @ x @ V.conj().T for x in (H, left + right, *sites))
        couplings = [nm.LeadCoupling(*x, number) for x in zip(turned, leads, strict=True)]
        return nm.steady_state(h, couplings, nm.GlobalGKLS())

    energies, vectors = np.linalg.eigh(H)
    weights = np.exp((energies[0] - energies) / 0.1)
    found = np.diag(steady(0.0, np.eye(16) + 0j).state).real
    assert_allclose(
        found[[0, -1]], np.exp((energies[0] - H[[0, -1], [0, -1]]) / 0.1) / sum(weights)
    )
    assert_allclose(found, vectors**2 @ weights / sum(weights), atol=1e-13)
    if hopping:
        natural, rotated = (steady(0.6, V) for V in (np.eye(16) + 0j, rotation(16, 0)))
        assert 0 < natural.particle_currents[0] < 1e-20
        assert_allclose(rotated.particle_currents, natural.particle_currents, rtol=1e-8)
