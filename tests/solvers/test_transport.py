"""Dots between leads: fermion operators, wide bands, charge sectors and maps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import transport_jobs as jobs
from models import central_difference, random_hermitian
from numpy.testing import assert_allclose
from scipy.special import digamma, expit

import nmjax as nm
from nmjax._util.fields import with_fields
from nmjax.accuracy.screen.verdict import LIMIT, equation_doubts
from nmjax.methods.engines import Factorisation
from nmjax.methods.plan import Record
from nmjax.problem.charges import charge_sector
from nmjax.problem.job import Goal, Job
from nmjax.problem.problem import make_problem

pytestmark = pytest.mark.filterwarnings("ignore:The equation of")
slow, long = pytest.mark.slow, pytest.mark.long

(LOWER,) = nm.fermions(1)


@pytest.mark.parametrize("levels", [1, 2, 5])
def test_fermions_anticommute_and_are_qutips(levels):
    c = nm.fermions(levels)
    a, b = c[:, None], c[None]
    assert (a @ b + b @ a == 0).all()
    assert (a @ b.mT + b.mT @ a == np.multiply.outer(np.eye(levels), np.eye(2**levels))).all()
    assert (c == [qutip.fdestroy(levels, k).full() for k in range(levels)]).all()


@pytest.mark.parametrize("levels", [0, 11, 2.5, "two"])
def test_a_bad_number_of_levels_is_refused(levels):
    with pytest.raises((TypeError, ValueError), match="`levels`"):
        nm.fermions(levels)


@pytest.mark.parametrize("seed", range(12))
def test_the_shift_of_a_lorentzian_lead_is_the_hilbert_transform_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-15, 15)
    T, gamma, W = unit * 10 ** rng.uniform(-2, 2, 3) * [seed % 4 > 0, 1, 1]
    mu, w0, *w = unit * rng.normal(size=9) * 10 ** rng.uniform(-2, 2, 9)
    lead = nm.LorentzianLead(T, mu, gamma, W, w0)
    for part in lead.emission, lead.absorption:
        expected = part._panels(np).hilbert(np, np.array(w)) / (2 * np.pi)
        assert_allclose(part.half_fourier(w).imag, expected, atol=1e-9 * gamma)
        assert_allclose(part.as_emission().half_fourier(w), part.half_fourier(w), rtol=1e-13)


def test_a_wide_band_is_flat_and_shifts_by_a_digamma_function():
    T, mu, gamma, w = 0.3, 1.0, 0.2, np.array([0.0, 1.0, -7.0, 1e3, 1e14])
    lead = nm.WideBandLead(T, mu, gamma)
    assert repr(lead) == "WideBandLead(T=0.3, mu=1, gamma=0.2)"
    G = lead.emission.half_fourier(w)
    assert_allclose(2 * G.real, gamma * expit((w - mu) / T), rtol=1e-13)
    shift = gamma / (2 * np.pi) * digamma(0.5 + 1j * (w - mu) / (2 * np.pi * T)).real
    assert_allclose(G.imag - G.imag[0], shift - shift[0], atol=1e-14)
    assert_allclose(G + lead.absorption.half_fourier(-w).conj(), gamma / 2, atol=1e-14)
    for own_T in T, 1e-4:
        t = np.array([0.15, 1.0]) / own_T
        C = -0.5j * gamma * own_T * np.exp(-1j * mu * t) / np.sinh(np.pi * own_T * t)
        assert_allclose(nm.WideBandLead(own_T, mu, gamma).emission.correlation(t), C, rtol=1e-6)
    for cold in nm.WideBandLead(0, mu, gamma), nm.WideBandLead(0, 0, 0):
        assert np.isfinite(cold.emission.half_fourier(w)).all()


def test_a_wide_band_is_saved(tmp_path):
    lead = nm.WideBandLead(0.3, 1.0, 0.2)
    nm.save(tmp_path / "lead", lead)
    again = nm.load(tmp_path / "lead")
    assert type(again) is nm.WideBandLead
    assert again.emission.half_fourier(2.0) == lead.emission.half_fourier(2.0)


def test_a_wide_band_refuses_a_model_whose_shifts_diverge():
    up = nm.fermions(2)[0, :3, :3]
    with pytest.raises(ValueError, match=r"`couplings\[0\].L` is not a fermion.*LorentzianLead"):
        nm.steady_state(up.T @ up, [nm.LeadCoupling(up, nm.WideBandLead(1.0, 0.0, 0.1))])
    with pytest.raises(ValueError, match="`gamma`"):
        nm.WideBandLead(1.0, 0.0, -0.1)


def entries(H, couplings):
    sector = charge_sector(make_problem(H, couplings, currents=True), [])
    return H.shape[-1] ** 2 if sector is None else len(sector.entries.places)


def test_the_sector_has_the_charges_that_are_conserved():
    H, couplings = jobs.double_dot(-3.0, 1.0)
    c = nm.fermions(4)
    flip = c[0].T @ c[1] + c[1].T @ c[0]
    phonons = nm.Ohmic(1.0, 0.01, 5.0, 1.0)
    assert entries(H, couplings) == 36
    assert entries(H, [*couplings, nm.Coupling(c[0].T @ c[0], phonons)]) == 36
    assert entries(np.diag(np.diag(H)), couplings) == 16
    assert entries(H + flip, couplings) == 70
    assert entries(np.array([H, H + flip]), couplings) == 70
    assert entries(H, [*couplings, nm.Coupling(flip, phonons)]) == 70
    assert entries(H, [*couplings, nm.Lindblad(c[0] + c[1])]) == 70
    # A spin that only relaxes one way still changes by a fixed amount.
    assert entries(H, [*couplings, nm.Lindblad(c[0].T @ c[1])]) == 36
    # A parity is no charge: a coherence between its values could be conserved.
    assert entries(H, [*couplings, nm.Lindblad(c[0] + c[0].T), nm.Lindblad(c[1] + c[1].T)]) == 256


def test_the_sector_is_found_when_the_model_is_traced():
    found = []
    c = nm.fermions(4)
    flip = c[0].T @ c[1] + c[1].T @ c[0]

    def look(x, opaque):
        H, couplings = jobs.double_dot(x, x)
        scaled = [nm.LeadCoupling(x * own.L, own.lead, own.number) for own in couplings]
        hidden = [nm.LeadCoupling(opaque, own.lead, own.number) for own in couplings]
        models = (H, scaled), (H + x * flip, couplings), (opaque, couplings), (opaque, hidden)
        found[:] = [entries(*model) for model in models]
        return x

    for transformed in look, jax.grad(look), jax.jacfwd(look):
        jax.eval_shape(transformed, 0.0, np.eye(16))
        assert found == [36, 70, 70, 70]


@slow
def test_the_coulomb_diamonds_are_those_of_the_pauli_equation():
    gates, biases = jobs.GATES[::5], jobs.BIASES[2::7]
    grid = {"gate": gates, "bias": biases}
    with pytest.warns(nm.AccuracyWarning, match="coupling is too strong"):
        found = nm.sweep(partial(jobs.current, jobs.dot), grid, grad="bias", progress=False)
    current, slope = jobs.pauli_map(gates, biases)
    assert_allclose(found.values, current, rtol=1e-9)
    assert_allclose(found.gradients["bias"], slope, atol=1e-9)
    assert 0 < found.doubtful.mean() < 0.1


def biased_dot(x):
    gate, mu, T, gamma, amplitude = x
    c = nm.fermions(2)
    n = c.mT @ c
    left, right = nm.WideBandLead(T, mu, gamma), nm.WideBandLead(1.0, -2.0, 0.03)
    couplings = [nm.LeadCoupling(own, left) for own in c]
    couplings += [nm.LeadCoupling(amplitude * own, right) for own in c]
    steady = nm.steady_state(gate * n.sum(axis=0) + jobs.U * n[0] @ n[1], couplings)
    return steady.particle_currents[:2].sum()


def biased_dot_by_hand(x):
    gate, mu, T, gamma, amplitude = x
    return jobs.pauli_current(gate, (mu, -2.0), (T, 1.0), (gamma, 0.03 * amplitude**2))


POINT = np.array([-1.0, 0.5, 0.7, 0.02, 1.3])


@slow
@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=long)])
def test_the_current_has_its_derivative_in_every_parameter_of_a_lead(mode):
    expected = central_difference(biased_dot_by_hand, POINT)
    assert_allclose(jax.jit(mode(biased_dot))(POINT), expected, rtol=1e-5)


@long
def test_the_current_has_second_derivatives_though_the_spins_are_degenerate():
    expected = central_difference(partial(central_difference, biased_dot_by_hand), POINT)
    assert_allclose(jax.jit(jax.hessian(biased_dot))(POINT), expected, rtol=1e-4, atol=1e-9)


@slow
def test_a_double_dot_has_the_currents_of_qmeq():
    # From QmeQ 1.1, by `benchmarks.transport.qmeq_map`.
    gates = np.array([-28.0, -1.5])[:, None, None]
    expected = {
        3.0: [0.10795092054580654, 0.02526363676808559],
        25.0: [0.31707537939068686, 0.32026621240561015],
    }
    for bias, currents in expected.items():
        steady = nm.steady_state(*jobs.double_dot(gates, bias))
        assert_allclose(steady.particle_currents[:, :2].sum(axis=1), currents, rtol=1e-10)
    assert "the 36 of 256" in repr(steady.chosen)


@long
def test_a_double_dot_has_its_derivatives_in_both_modes():
    c = nm.fermions(4)
    hop = c[0].T @ c[2] + c[1].T @ c[3]
    # At zero, this field breaks the symmetry in the derivative alone.
    field = c[0].T @ c[1] + c[1].T @ c[0]

    def observed(x):
        H, couplings = jobs.double_dot(x[0], x[1])
        steady = nm.steady_state(H + x[2] * (hop + hop.T) + x[3] * field, couplings)
        return steady.particle_currents[0] + steady.expect(field).real

    x = np.array([-1.5, 3.0, 0.1, 0.0])
    expected = central_difference(jax.jit(observed), x)
    assert abs(expected).min() > 1e-3
    for mode in jax.grad, jax.jacfwd:
        assert_allclose(jax.jit(mode(observed))(x), expected, rtol=1e-6)


def chain(h, leads):
    """Free fermions, with a lead at each end."""
    c = nm.fermions(len(h))
    H = np.einsum("ij,iab,jbc->ac", h, c.mT, c, optimize=True)
    return H, [nm.LeadCoupling(c[k], leads[k], (c.mT @ c).sum(axis=0)) for k in (0, -1)]


def landauer(h, leads):
    angles = np.linspace(-np.pi / 2, np.pi / 2, 20_001)[1:-1]
    w = np.tan(angles)
    widths = np.zeros(len(h))
    np.add.at(widths, [0, -1], [lead.gamma for lead in leads])
    green = np.linalg.inv(w[:, None, None] * np.eye(len(h)) - h + 0.5j * np.diag(widths))
    left, right = (expit((float(lead.mu) - w) / float(lead.T)) for lead in leads)
    transmission = float(leads[0].gamma * leads[1].gamma) * abs(green[:, 0, -1]) ** 2
    return np.trapezoid(transmission * (left - right) * (1 + w**2), angles) / (2 * np.pi)


@slow
@pytest.mark.parametrize("sites", [2, pytest.param(6, marks=long)])
def test_a_chain_has_landauers_current_at_a_large_bias_however_strong_the_coupling(sites):
    leads = nm.WideBandLead(1.0, 1e9, 0.7), nm.WideBandLead(2.0, -1e9, 1.5)
    h = (
        random_hermitian(np.random.default_rng(0), sites)
        * np.tri(sites, k=1)
        * np.tri(sites, k=1).T
    )
    steady = nm.steady_state(*chain(h, leads))
    assert_allclose(steady.particle_currents, landauer(h, leads) * np.array([1, -1]), rtol=1e-7)
    assert "no subtraction" in repr(steady.chosen)


@long
def test_the_methods_with_memory_take_a_wide_band():
    leads = nm.WideBandLead(0.5, 1.0, 0.1), nm.WideBandLead(1.0, -0.5, 0.2)
    h = np.array([[0.3]])
    exact = nm.steady_state(*chain(h, leads), nm.HEOM(2))
    assert_allclose(exact.particle_currents[0], landauer(h, leads), rtol=1e-3)
    steady = nm.steady_state(*chain(h, leads))
    for start in [1, 0], steady:
        late = nm.solve(*chain(h, leads), start, [100.0])
        assert_allclose(late.states[-1], steady.state, atol=1e-5)


@slow
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(nm.Redfield(), marks=long),
        pytest.param(nm.BlochRedfield(lamb_shift=False), marks=long),
        nm.GlobalGKLS(),
        pytest.param(nm.LocalGKLS(np.diag(np.arange(8.0) ** 1.5)), marks=long),
    ],
    ids=lambda method: method.name,
)
def test_the_sector_gives_the_state_of_the_whole_equation(method):
    c = nm.fermions(3)
    n = c.mT @ c
    for seed in range(4):
        rng = np.random.default_rng(seed)
        leads = [nm.LorentzianLead(*x) for x in rng.uniform(0.2, 2, (2, 5)) * [1, 1, 0.05, 5, 1]]
        H, couplings = chain(random_hermitian(rng, 3), leads)
        couplings += [nm.Coupling(n[1], nm.ExponentSum([0.02], [1 + 1j])), nm.Lindblad(0.1 * c[1])]
        H = H + rng.uniform(0, 3) * n[0] @ n[1]
        found = nm.steady_state(H, couplings, method)
        whole = nm.steady_state(H, couplings, with_fields(method, _record=Record(Factorisation())))
        assert "the 20 of 64" in repr(found.chosen) and "of 64" not in repr(whole.chosen)
        for name in ("state", "heat_currents", "particle_currents"):
            assert_allclose(getattr(found, name), getattr(whole, name), atol=1e-12)


@slow
def test_a_spin_that_no_lead_reaches_is_not_unique():
    H, couplings = jobs.dot(-3.0, 1.0)
    with pytest.raises(nm.SolverError, match="not unique"):
        nm.steady_state(H, couplings[:1], nm.GlobalGKLS())


@long
def test_a_traced_hamiltonian_that_changes_the_charge_is_bad_input():
    H, couplings = jobs.dot(-10.0, 1.0)
    with nm.failures_as_nan():
        status = jax.jit(lambda H: nm.steady_state(H, couplings).status)
        assert status(H + np.fliplr(np.eye(4))) == nm.Status.BAD_INPUT
        assert status(H) == nm.Status.OK


def test_the_screen_doubts_the_levels_whose_occupation_is_off():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(150):
        T, gamma, W, bias = 10 ** rng.uniform([-1, -2.5, 0, -1], [0, 0, 4, 1])
        level = 2 * rng.normal()
        mus = np.array([bias, -bias]) / 2
        couplings = [nm.LeadCoupling(LOWER, nm.LorentzianLead(T, mu, gamma, W, 0.0)) for mu in mus]
        problem = make_problem(level * LOWER.T @ LOWER, couplings, currents=True)
        (doubt,) = equation_doubts(
            nm.Redfield(), Job(nm.Redfield(), problem, None, Goal.STEADY_STATE)
        )
        w = level + gamma * np.sinh(np.linspace(-14, 14, 4001))
        density = -(1 / (w - level - gamma * W / (w + 1j * W))).imag / np.pi
        exact = np.trapezoid(density * expit((mus[:, None] - w) / T), w)
        found.append((doubt.size > LIMIT, abs((exact - expit((mus - level) / T)).mean())))
    is_doubted, errors = np.array(found).T
    assert (errors > 0.08).sum() > 5 and is_doubted[errors > 0.08].all()
    assert is_doubted[errors < 0.01].mean() < 0.03


@slow
def test_a_traced_cold_bath_keeps_the_rates_over_a_barrier():
    energies = np.array([0.0, 1.0, 0.02])
    Q = np.diag([1.0, 1.0], 1)

    def logarithms(T):
        couplings = [nm.Coupling(Q + Q.T, nm.DrudeLorentz(T, 0.001, 2.0))]
        steady = nm.steady_state(np.diag(energies), couplings, nm.GlobalGKLS())
        return jnp.log(jnp.diag(steady.state).real)

    found = jax.jit(logarithms)(0.01)
    assert_allclose(found - found[0], -energies / 0.01, atol=1e-9)
