"""The fits of an earlier run serve again, for the same environments and for nearby ones."""

import jax
import numpy as np
import pytest

import nmjax as nm
from nmjax.accuracy.bath_fitting import with_given_fits
from nmjax.methods.heom.exponents import hierarchy_exponents
from nmjax.problem.problem import make_problem

X = np.array([[0.0, 1.0], [1.0, 0.0]])
Z = np.diag([1.0, -1.0])
LOWER = np.array([[0.0, 0.0], [1.0, 0.0]])
TS = np.linspace(0, 4, 5)


def ohmic(T):
    return nm.Ohmic(T=T, alpha=0.01, wc=2.0, s=1.0)


COUPLINGS = {
    "hermitian": lambda T: [nm.Lindblad(0.1 * Z), nm.Coupling(X, ohmic(T))],
    "correlated": lambda T: [nm.CorrelatedCoupling([X, Z], ohmic(T), [[1, 0.5], [0.5, 1]])],
    "rotating": lambda T: [nm.RotatingWaveCoupling(LOWER, ohmic(T).emission, ohmic(T).absorption)],
    "lead": lambda T: [nm.LeadCoupling(LOWER, nm.LorentzianLead(T, 0.2, gamma=0.05, W=3.0))],
}


def fits_of(couplings, method):
    """The fit that a solve uses for each coupling term."""
    fits = []
    for coupling, bath in zip(couplings, solved(couplings, method).baths, strict=True):
        if isinstance(bath, nm.LeadExponents):
            bath = bath.emission, bath.absorption
        fits += bath if isinstance(bath, tuple) else [bath] * len(coupling.baths)
    return tuple(fits)


def solved(couplings, method):
    return nm.solve(Z / 2, couplings, [1, 0], TS, method)


def refitted(couplings, fits):
    return with_given_fits(make_problem(Z / 2, couplings), fits)


@pytest.mark.parametrize("kind", COUPLINGS)
def test_the_same_environment_gets_its_fit_and_a_traced_one_its_projection(kind):
    couplings = COUPLINGS[kind]
    fits = fits_of(couplings(0.5), nm.Redfield())
    assert all(a is b for a, b in zip(refitted(couplings(0.5), fits).baths, fits, strict=True))

    def states(T):
        return solved(refitted(couplings(T), fits).couplings, nm.Redfield()).states

    afresh = solved(couplings(0.55), nm.Redfield()).states
    np.testing.assert_allclose(jax.jit(states)(0.55), afresh, atol=2e-5)


@pytest.mark.parametrize("kind", ["hermitian", "rotating", "lead"])
def test_a_traced_environment_keeps_the_indices_of_its_hierarchy(kind):
    couplings = COUPLINGS[kind]
    fits = fits_of(couplings(0.5), nm.HEOM(1))
    expected = hierarchy_exponents(refitted(couplings(0.5), fits))

    def check(T):
        assert hierarchy_exponents(refitted(couplings(T), fits)) == expected

    check(0.55)
    jax.eval_shape(check, 0.55)


def test_a_fit_in_time_is_projected_on_its_window():
    fits = (nm.fit(ohmic(0.5), t_max=4.0),)

    def correlation(T):
        return refitted([nm.Coupling(X, ohmic(T))], fits).baths[0].correlation(TS)

    found = jax.jit(correlation)(0.55)
    projected = nm.project(ohmic(0.55), fits[0].nu, t_max=4.0).correlation(TS)
    np.testing.assert_allclose(found, projected, atol=1e-9)
    exact = ohmic(0.55).correlation(TS)
    assert abs(found - exact).max() < 0.03 * abs(fits[0].correlation(TS) - exact).max()


def test_other_couplings_are_refused():
    fit = nm.fit(ohmic(0.5), t_max=4.0)
    coupling = nm.Coupling(X, ohmic(0.5))
    with pytest.raises(ValueError, match="1 terms in all, but `couplings` has 2"):
        refitted([coupling, coupling], (fit,))
    with pytest.raises(ValueError, match=r"no fit of the environment in `couplings\[1\]`"):
        refitted([coupling, coupling], (fit, None))
    with pytest.raises(ValueError, match=r"`couplings\[0\]`, which has no bath"):
        refitted([nm.Lindblad(Z)], (fit,))
