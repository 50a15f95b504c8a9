"""QuTiP's sampled environments, HEOM baths and subclasses, against QuTiP's own J, S and C."""

import numpy as np
import pytest
import qutip
from qutip.solver import heom

import nmjax as nm

TS, WS = np.linspace(-1, 3, 9), np.linspace(-2.03, 2.51, 8)
Bosonic, Q = qutip.BosonicEnvironment, qutip.sigmaz()


def close(ours, theirs, tol):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol * np.max(np.abs(theirs)))


@pytest.mark.parametrize("unit", [1.0, 1e9])
@pytest.mark.parametrize("s, start", [(1, 0), (1.5, 0), (3, 0), (1, 0.02)])
def test_samples_of_a_spectral_density(s, start, unit):
    exact = qutip.OhmicEnvironment(0.5 * unit, 0.1, 2 * unit, s)
    w = np.linspace(start, 60, 1201) * unit
    theirs = Bosonic.from_spectral_density(exact.spectral_density(w), w, T=exact.T)
    ours = nm.from_qutip(theirs)
    close(ours.spectral_density(abs(WS) * unit), theirs.spectral_density(abs(WS) * unit), 1e-7)
    close(ours.power_spectrum(WS * unit), theirs.power_spectrum(WS * unit), 1e-7)
    close(ours.correlation(TS / unit), exact.correlation_function(TS / unit), 2e-4)


@pytest.mark.parametrize("T", [None, 9.0])
@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_spectrum_that_is_not_thermal(is_sampled, T):
    def S(w):
        return np.exp(-((w - 1) ** 2))

    w = np.linspace(-8, 8, 161)
    theirs = Bosonic.from_power_spectrum(*((S(w), w) if is_sampled else (S, None, 8)), T=T)
    ours = nm.from_qutip(theirs)
    close(ours.power_spectrum(WS), theirs.power_spectrum(WS), 1e-8)
    close(ours.correlation(TS), theirs.correlation_function(TS), 1e-3)
    close(ours.correlation(TS), np.exp(-1j * TS - TS**2 / 4) / np.sqrt(4 * np.pi), 1e-5)


def test_a_thermal_spectrum_keeps_its_temperature():
    exact = qutip.OhmicEnvironment(0.5, 0.1, 2, 1)
    ours = nm.from_qutip(Bosonic.from_power_spectrum(exact.power_spectrum, T=0.5))
    assert ours.T == 0.5
    close(ours.spectral_density(abs(WS)), exact.spectral_density(abs(WS)), 1e-9)
    close(ours.correlation(TS), exact.correlation_function(TS), 1e-7)


@pytest.mark.parametrize("first", [0, -20])
def test_samples_of_a_correlation_function(first):
    t = np.linspace(first, 20, 301)
    theirs = Bosonic.from_correlation_function(np.exp(-(t**2) / 4 - 1j * t), t)
    ours = nm.from_qutip(theirs)
    assert isinstance(ours, nm.TabulatedCorrelation)
    close(ours.correlation(TS), theirs.correlation_function(TS), 1e-7)
    close(ours.power_spectrum(WS), theirs.power_spectrum(WS), 1e-3)


def test_samples_that_stop_short_or_are_negative():
    w = np.linspace(2, 5, 31)
    with pytest.warns(UserWarning, match="QuTiP extrapolates"):
        assert nm.from_qutip(Bosonic.from_spectral_density(w, w, T=1)).spectral_density(1.0) == 0
    with pytest.raises(ValueError, match="negative sample"):
        nm.from_qutip(Bosonic.from_spectral_density(3 - w, w, T=1))


def test_bosonic_heom_baths():
    plain = heom.BosonicBath(Q, [0.1, 0.2], [1, 2], [-0.05], [1])
    for theirs in (
        plain,
        heom.DrudeLorentzBath(Q, 0.1, 2, 0.5, Nk=3),
        heom.DrudeLorentzPadeBath(Q, 0.1, 2, 0.5, Nk=3),
        heom.UnderDampedBath(Q, 0.1, 0.3, 2, 0.5, Nk=3),
    ):
        for ours in nm.from_qutip(theirs), nm.from_qutip(heom.Bath(theirs.exponents)):
            close(ours.correlation(TS), theirs.correlation_function(TS), 1e-13)
            close(ours.power_spectrum(WS), theirs.power_spectrum(WS), 1e-13)
    other = heom.BosonicBath(qutip.sigmax(), [0.1], [1], [], [])
    with pytest.raises(ValueError, match="different coupling operators"):
        nm.from_qutip(heom.Bath(plain.exponents + other.exponents))


@pytest.mark.parametrize("kind", [heom.LorentzianBath, heom.LorentzianPadeBath])
@pytest.mark.parametrize("mu", [-0.7, 0.0, 3.0])
def test_lorentzian_heom_baths_regain_their_chemical_potential(kind, mu):
    theirs = kind(qutip.sigmam(), 0.1, 2.0, mu, 0.5, Nk=3)
    ours = nm.from_qutip(theirs)
    assert ours.mu == pytest.approx(mu)
    close(ours.spectral_density(WS), theirs.spectral_density(WS), 1e-13)
    close(ours.emission.correlation(TS), theirs.correlation_function_minus(TS), 1e-13)
    close(ours.absorption.correlation(TS), theirs.correlation_function_plus(TS), 1e-13)


def test_a_plain_fermionic_bath_needs_its_chemical_potential():
    theirs = heom.FermionicBath(qutip.sigmam(), [0.1], [1 - 1j], [0.3], [1 + 1j])
    with pytest.raises(ValueError, match="mu="):
        nm.from_qutip(theirs)
    ours = nm.from_qutip(theirs, mu=0.2)
    assert ours.mu == 0.2
    close(ours.absorption.power_spectrum(-WS), theirs.power_spectrum_plus(WS), 1e-13)


def subclass(base, **methods):
    return type("Mine", (base,), methods)


def test_a_subclass_is_read_from_what_it_defines():
    def ohmic(**methods):
        return subclass(qutip.OhmicEnvironment, **methods)(0.5, 0.1, 2.0, 1.0)

    assert isinstance(nm.from_qutip(ohmic()), nm.Ohmic)
    theirs = ohmic(spectral_density=lambda self, w: np.maximum(w, 0) * np.exp(-(w**2)))
    close(nm.from_qutip(theirs).power_spectrum(WS), theirs.power_spectrum(WS), 1e-10)
    theirs = ohmic(power_spectrum=lambda self, w: 1 / (1 + w**4))
    close(nm.from_qutip(theirs).power_spectrum(WS), theirs.power_spectrum(WS), 1e-10)
    theirs = ohmic(correlation_function=lambda self, t: np.exp(-(t**2)), tMax=8)
    close(nm.from_qutip(theirs).correlation(TS), theirs.correlation_function(TS), 1e-10)
    same = ohmic(correlation_function=lambda self, t: ohmic().correlation_function(t))
    assert isinstance(nm.from_qutip(same), nm.Ohmic)
    patched = qutip.OhmicEnvironment(0.5, 0.1, 2.0, 1.0)
    patched.spectral_density = lambda w: w * np.exp(-w)
    assert nm.from_qutip(patched).spectral_density(1.0) == pytest.approx(np.exp(-1))


def test_a_lead_with_its_own_spectral_density():
    plain = qutip.LorentzianEnvironment

    def doubled(self, w):
        return 2 * plain.spectral_density(self, w)

    theirs = subclass(plain, spectral_density=doubled)(0.01, 0.3, 0.1, 2.0, -1.0)
    ours, exact = nm.from_qutip(theirs), nm.LorentzianLead(0.01, 0.3, 0.2, 2.0, -1.0)
    close(ours.emission.power_spectrum(WS), theirs.power_spectrum_minus(WS), 1e-7)
    close(ours.absorption.correlation(TS), exact.absorption.correlation(TS), 1e-6)

    def finer(self, t):
        return plain.correlation_function_plus(self, t, Nk=40)

    same = subclass(plain, correlation_function_plus=finer)(1, 0.3, 0.1, 2)
    assert isinstance(nm.from_qutip(same), nm.LorentzianLead)
    with pytest.raises(ValueError, match="defines its own correlation_function_minus"):
        nm.from_qutip(subclass(plain, correlation_function_minus=finer)(1, 0.3, 0.1, 2))
    hot = subclass(plain, spectral_density=doubled, power_spectrum_plus=doubled)(1, 0, 0.1, 2)
    with pytest.raises(ValueError, match="not that of a lead in equilibrium"):
        nm.from_qutip(hot)
