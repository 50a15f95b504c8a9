"""Optical signals of a monomer, whose line-shape function g(t) gives them in closed form."""

import jax
import numpy as np
import pytest
from models import central_difference
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import nmjax as nm

pytestmark = pytest.mark.slow

GAP, EXCITED, DIPOLE = 1e5, np.diag([0.0, 1]), np.array([[0, 1.0], [1, 0]])
C, NU = 0.3 - 0.1j, 0.8
COUPLINGS = [nm.Coupling(EXCITED, nm.ExponentSum(c=[C], nu=[NU]))]
METHOD = nm.HEOM(12, max_steps=200)


def g(t):
    return C / NU**2 * (np.exp(-NU * t) + NU * t - 1)


def test_absorption_and_emission_are_mirror_images_of_the_closed_form():
    ws, ts = np.linspace(-2, 2, 9), np.linspace(0, 80, 8001)
    waves, reorganisation = np.exp(1j * ws[:, None] * ts), -(C / NU).imag
    absorbed = nm.absorption_spectrum(GAP * EXCITED, COUPLINGS, GAP + ws, DIPOLE, METHOD)
    assert_allclose(absorbed, 2 * simpson(waves * np.exp(-g(ts)), x=ts).real, atol=1e-6)
    emitted = nm.emission_spectrum(GAP * EXCITED, COUPLINGS, GAP + ws, DIPOLE, METHOD)
    relaxed = np.exp(2j * reorganisation * ts - g(ts).conj())
    assert_allclose(emitted, 2 * simpson(waves * relaxed, x=ts).real, atol=1e-6)


def test_a_plain_spectrum_takes_the_gap_out_too():
    couplings, ws = [*COUPLINGS, nm.Lindblad([[0, 0.3], [0, 0]])], np.linspace(-2, 2, 9)
    found = nm.spectrum(1e12 * EXCITED, couplings, 1e12 + ws, DIPOLE, DIPOLE, METHOD)
    ts = np.linspace(0, 80, 8001)
    exact = 2 * simpson(np.exp((1j * ws[:, None] - 0.045) * ts - g(ts)), x=ts).real
    assert_allclose(found, exact, atol=1e-3)  # The frequencies themselves are rounded to 1e-4.


def test_the_third_order_response_is_the_closed_form():
    t1, t2, t3 = np.array([0, 0.5, 1.5]), 0.7, np.array([0, 0.4, 1.0, 2.0])
    found = nm.third_order_response(GAP * EXCITED, COUPLINGS, t1, t2, t3, DIPOLE, METHOD)
    t1 = t1[:, None]
    a, b, c, ab, bc, abc = map(g, (t1, t2, t3, t1 + t2, t2 + t3, t1 + t2 + t3))
    star = np.conj
    emission = -star(a) + b - star(c) - star(ab) - bc + star(abc)
    bleach = -star(a) + star(b) - c - star(ab) - star(bc) + star(abc)
    exact = np.exp(1j * GAP * (t1 - t3)) * (np.exp(emission) + np.exp(bleach))
    assert_allclose(found.rephasing, exact, atol=2e-6)
    emission, bleach = -a - star(b) - star(c) + ab + star(bc) - abc, -a - b - c + ab + bc - abc
    exact = np.exp(-1j * GAP * (t1 + t3)) * (np.exp(emission) + np.exp(bleach))
    assert_allclose(found.nonrephasing, exact, atol=2e-6)
    with pytest.warns(nm.AccuracyWarning, match="rings"):
        found.spectra([GAP], [GAP])


def test_the_gradient_of_the_third_order_response_is_that_of_differences():
    def loss(p):
        model, ts = (p[0] * EXCITED, [nm.Lindblad(p[1] * EXCITED)]), np.array([0, 0.5, 1.5])
        found = nm.third_order_response(*model, ts, 0.7, p[2] * ts, DIPOLE, excitations=[0, 1])
        return (found.rephasing.real + found.nonrephasing.imag).sum()

    p, both = np.array([3.0, 0.8, 0.7]), jax.jit(jax.value_and_grad(loss))
    slopes = central_difference(lambda p: both(p)[0], p, 1e-5)
    assert_allclose(both(p)[1], slopes, rtol=2e-5)


def test_two_molecules_that_do_not_interact_have_no_cross_peak():
    sites = np.kron(EXCITED, np.eye(2)), np.kron(np.eye(2), EXCITED)
    dipole, ts = np.kron(DIPOLE, np.eye(2)) + np.kron(np.eye(2), DIPOLE), np.linspace(0, 24, 401)
    model = 1000 * sites[0] + 1004 * sites[1], [nm.Lindblad(site) for site in sites]
    ws = np.array([1000.0, 1004])
    found = nm.third_order_response(*model, ts, [0.0, 1.0], ts, dipole).spectra(ws, ws)
    lines = 1 / (0.5 - 1j * (ws[:, None] - ws))
    assert_allclose(found[0][:, 1], 2 * lines.conj() @ lines.T, atol=0.02)
    assert_allclose(found[1][:, 0], 2 * lines @ lines.T, atol=0.02)


def test_a_dimer_emits_from_its_relaxed_excitons_and_has_a_gradient():
    env = nm.DrudeLorentz(T=1.0, lam=2e-3, gamma=2.0)
    couplings = [nm.Coupling(np.diag(site), env) for site in np.eye(3)[1:]]
    dipole, ws = np.outer([1, 0, 0], [0, 1, 0]), 100 + np.linspace(-1, 1, 4001)

    def spectrum(J):
        H = np.diag([0, 100, 100.0]) + J * np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
        return nm.emission_spectrum(
            H, couplings, ws, dipole, nm.GlobalGKLS(), excitations=[0, 1, 1]
        )

    def ratio(J):
        values = spectrum(J)
        return values[2000:].sum() / values[:2000].sum()

    value, slope = (both := jax.jit(jax.value_and_grad(ratio)))(0.5)
    assert value == pytest.approx(np.exp(-1), rel=0.02)
    assert_allclose(slope, (both(0.5 + 1e-7)[0] - both(0.5 - 1e-7)[0]) / 2e-7, rtol=1e-5)


def test_bad_input_is_named():
    model = EXCITED, [nm.Lindblad(0 * EXCITED)]
    with pytest.raises(nm.SolverError, match="never decays"):
        nm.absorption_spectrum(*model, [0.5, 1.5], DIPOLE)
    with pytest.raises(ValueError, match="Pass it as `excitations`"):
        nm.absorption_spectrum(EXCITED + DIPOLE, [], [1.0], DIPOLE)
    with pytest.raises(ValueError, match="must keep the number"):
        nm.absorption_spectrum(EXCITED + DIPOLE, [], [1.0], DIPOLE, excitations=[0, 1])
    with pytest.raises(ValueError, match="`excitations` must be 2"):
        nm.emission_spectrum(*model, [1.0], DIPOLE, excitations=[0, 1, 1])
