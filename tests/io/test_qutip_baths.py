import numpy as np
import pytest
import qutip
from qutip.solver.heom import HEOMSolver

from nmjax import baths
from nmjax.io.qutip_baths import from_qutip, to_qutip

TS, WS = np.linspace(-1, 3, 9), np.linspace(-2, 2, 8)
BATH = baths.ExponentSum([0.05 - 0.02j, 0.03j], [1 + 2j, 0.7])


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_exponents_keep_their_correlation_in_any_unit(unit):
    bath = baths.ExponentSum(BATH.c * unit**2, BATH.nu * unit)
    env = to_qutip(bath)
    np.testing.assert_allclose(env.correlation_function(TS / unit), bath.correlation(TS / unit))
    back = from_qutip(env)
    np.testing.assert_allclose(back.c, bath.c, rtol=1e-15)
    np.testing.assert_array_equal(back.nu, bath.nu)


def test_qutips_hierarchy_gives_exact_dephasing_from_converted_exponents():
    sz, t = qutip.sigmaz(), 2.0
    options = {"progress_bar": False, "rtol": 1e-10, "atol": 1e-12}
    solver = HEOMSolver(0 * sz, (to_qutip(BATH), sz), max_depth=6, options=options)
    state = solver.run(qutip.Qobj(np.ones((2, 2)) / 2), [0, t]).states[-1]
    c, nu = np.asarray(BATH.c), np.asarray(BATH.nu)
    exponent = np.sum(c * (nu * t + np.expm1(-nu * t)) / nu**2).real
    assert state[0, 1] == pytest.approx(np.exp(-4 * exponent) / 2, abs=1e-8)


def test_qutips_own_expansion_comes_back_with_one_term_a_rate():
    theirs = qutip.UnderDampedEnvironment(T=1, lam=0.3, gamma=1, w0=2).approximate(
        "matsubara", Nk=2
    )
    bath = from_qutip(theirs)
    assert bath.terms == 4
    np.testing.assert_allclose(bath.correlation(TS), theirs.correlation_function(TS), atol=1e-15)


@pytest.mark.parametrize(
    "env",
    [
        baths.Ohmic(0.5, 0.1, 2.0, 1.5),
        baths.DrudeLorentz(0.5, 0.1, 2.0),
        baths.Underdamped(0.5, 0.1, 0.3, 1.5),
        baths.LorentzianLead(0.5, 0.1, 0.3, 2.0, -1.0),
    ],
    ids=lambda env: type(env).__name__,
)
def test_models_keep_their_parameters(env):
    theirs = to_qutip(env)
    np.testing.assert_allclose(theirs.spectral_density(abs(WS)), env.spectral_density(abs(WS)))
    assert repr(from_qutip(theirs)) == repr(env)


def test_other_environments_convert_through_their_functions():
    ohmic = baths.Ohmic(0.5, 0.1, 1.0, 1.0)
    theirs = to_qutip(ohmic + ohmic)
    assert isinstance(theirs, qutip.BosonicEnvironment) and theirs.T == 0.5
    np.testing.assert_allclose(theirs.correlation_function(TS), 2 * ohmic.correlation(TS))
    np.testing.assert_allclose(theirs.power_spectrum(WS), 2 * ohmic.power_spectrum(WS))
    given = qutip.BosonicEnvironment.from_spectral_density(lambda w: 0.1 * w * np.exp(-w), T=0.5)
    np.testing.assert_allclose(from_qutip(given).correlation(TS), ohmic.correlation(TS), atol=1e-11)
    given = qutip.BosonicEnvironment.from_correlation_function(lambda t: np.exp(-t), tMax=30)
    np.testing.assert_allclose(from_qutip(given).power_spectrum(WS), 2 / (1 + WS**2), atol=1e-10)


def test_leads_convert_both_ways():
    theirs = qutip.LorentzianEnvironment(T=1, mu=0.5, gamma=0.1, W=2).approx_by_pade(Nk=8)
    lead, exact = from_qutip(theirs), baths.LorentzianLead(1, 0.5, 0.1, 2)
    for part in ("emission", "absorption"):
        found, expected = (getattr(x, part).power_spectrum(WS) for x in (lead, exact))
        np.testing.assert_allclose(found, expected, atol=1e-9)
    back = to_qutip(lead)
    assert back.mu == 0.5 and len(back.exponents) == len(theirs.exponents)
    np.testing.assert_allclose(back.power_spectrum_plus(WS), theirs.power_spectrum_plus(WS))
    np.testing.assert_allclose(back.power_spectrum_minus(WS), theirs.power_spectrum_minus(WS))


def test_what_cannot_be_converted_is_refused():
    with pytest.raises(ValueError, match="is a batch"):
        to_qutip(baths.ExponentSum([[1], [2]], [1]))
    with pytest.raises(TypeError, match="first of the two"):
        from_qutip((to_qutip(BATH), {}))
    with pytest.raises(ValueError, match="no temperature"):
        from_qutip(qutip.BosonicEnvironment.from_spectral_density(lambda w: w * np.exp(-w)))
    with pytest.raises(ValueError, match=r"Set `env\.tMax`"):
        from_qutip(qutip.BosonicEnvironment.from_correlation_function(lambda t: np.exp(-t)))
    with pytest.raises(ValueError, match="only for a fermionic bath"):
        from_qutip(to_qutip(BATH), mu=1.0)
