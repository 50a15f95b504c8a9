"""Fermionic leads against closed forms and QuTiP."""

import jax
import numpy as np
import pytest
import qutip

import nmjax as nm

W, TIMES = np.array([-2.0, 0.0, 0.3, 4.0]), np.array([0.0, 0.1, 3.0])


def test_lorentzian_lead_is_qutips():
    lead = nm.LorentzianLead(T=0.4, mu=0.5, gamma=0.2, W=3.0, w0=-1.0)
    theirs = qutip.LorentzianEnvironment(0.4, 0.5, 0.2, 3.0, -1.0, Nk=60)
    np.testing.assert_allclose(lead.spectral_density(W), theirs.spectral_density(W))
    np.testing.assert_allclose(lead.emission.power_spectrum(W), theirs.power_spectrum_minus(W))
    np.testing.assert_allclose(lead.absorption.power_spectrum(-W), theirs.power_spectrum_plus(W))
    t = TIMES[1:]
    minus, plus = theirs.correlation_function_minus(t), theirs.correlation_function_plus(t)
    np.testing.assert_allclose(lead.emission.correlation(t), minus, atol=1e-9)
    np.testing.assert_allclose(lead.absorption.correlation(t), plus, atol=1e-9)


@pytest.mark.parametrize(("T", "w0"), [(0.0, 0.5), (1e-4, 0.5 + 1e-15), (2.0, 40.0)])
def test_the_two_parts_add_up_to_the_bare_band(T, w0):
    lead = nm.LorentzianLead(T, mu=0.5, gamma=0.2, W=3.0, w0=w0)
    G = lead.emission.half_fourier(W) + np.conj(lead.absorption.half_fourier(-W))
    np.testing.assert_allclose(G, 0.3 / (3 - 1j * (W - w0)), atol=1e-11)
    C = lead.emission.correlation(TIMES) + np.conj(lead.absorption.correlation(TIMES))
    np.testing.assert_allclose(C, 0.3 * np.exp(-(3 + 1j * w0) * TIMES), atol=1e-11)


def test_flat_band_at_zero_temperature():
    lead = nm.TabulatedLead([5.0, -5.0], [0.2, 0.2], T=0, mu=1.0)
    expected = 0.1 * (W > 1) + 0.1j / np.pi * np.log(abs((W - 1) / (W - 5)))
    np.testing.assert_allclose(lead.emission.half_fourier(W), expected, atol=1e-10)


def test_table_equals_the_lorentzian():
    exact = nm.LorentzianLead(0.1, 0.5, 0.2, 1.0, 0.0)
    w = np.sinh(np.linspace(-12, 12, 4001))
    table = nm.TabulatedLead(w, exact.spectral_density(w), 0.1, 0.5)
    np.testing.assert_allclose(
        table.absorption.half_fourier(W), exact.absorption.half_fourier(W), atol=1e-9
    )


def test_gradients_also_when_the_fermi_step_is_sharp():
    def loss(x):
        part = nm.LorentzianLead(*x).absorption
        G, C = part.half_fourier(W), part.correlation(TIMES)
        return (G.real + 2 * G.imag).sum() + (C.real - 3 * C.imag).sum()

    compiled = jax.jit(jax.grad(loss), compiler_options={"xla_backend_optimization_level": 0})
    for T in (0.3, 0.0):
        x, steps = np.array([T, 0.5, 0.2, 3.0, 0.5]), 1e-5 * np.eye(5)[T == 0 :]
        differences = [(loss(x + step) - loss(x - step)) / 2e-5 for step in steps]
        np.testing.assert_allclose(compiled(x)[int(T == 0) :], differences, rtol=1e-6, atol=1e-8)


def test_bad_input():
    with pytest.raises(ValueError, match="`W`"):
        nm.LorentzianLead(0.1, 0.0, 0.1, 0.0)
    lead = nm.LorentzianLead(0.1, 0.0, 0.1, 1.0)
    with pytest.raises(TypeError, match="`emission` must be an ExponentSum"):
        nm.LeadExponents(lead.emission, lead.absorption, 0.0)
