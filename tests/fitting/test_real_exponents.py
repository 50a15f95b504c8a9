"""Real exponents and conjugate pairs, which make a hierarchy smaller."""

import numpy as np
import pytest

import nmjax as nm
from nmjax.fitting.algorithms.conjugates import hierarchy_indices, partners_of, symmetrised


def indices(bath):
    nu = np.asarray(bath.nu)
    return len(set(nu) | set(nu.conj()))


@pytest.mark.parametrize(
    ("env", "t_max"),
    [
        (nm.DrudeLorentz(0.5, 0.1, 0.5), 50),
        (nm.DrudeLorentz(0.0, 0.1, 0.5), 50),
        (nm.DrudeLorentz(0.01, 0.1, 1.0), 200),
        (nm.DrudeLorentz(1.0, 0.1, 2 * np.pi), 10),
        (nm.DrudeLorentz(4e13, 7e12, 2e13), 1e-12),
        (nm.DrudeLorentz(0.5, 0.1, 0.5) + nm.DrudeLorentz(0.5, 0.3, 5.0), 50),
        ([nm.DrudeLorentz(T, 0.1, 1.0) for T in (0.3, 1.0)], 30),
        (nm.Underdamped(1.0, 1.0, 5.0, 1.0), 50),
    ],
    ids=["drude", "T = 0", "cold", "double pole", "in seconds", "sum", "list", "overdamped"],
)
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_baths_that_do_not_oscillate_get_real_exponents(env, t_max, tol):
    assert not np.imag(nm.fit(env, t_max=t_max, tol=tol).nu).any()


@pytest.mark.parametrize("terms", [2, 5, 12])
def test_given_terms_are_real_unless_that_costs_accuracy(terms):
    assert not np.imag(nm.fit(nm.DrudeLorentz(0.5, 0.1, 0.5), t_max=50, terms=terms).nu).any()
    assert np.imag(nm.fit(nm.Ohmic(0.0, 0.1, 1.0, 1.0), t_max=50, terms=terms).nu).any()


def test_a_mode_is_one_exact_pair_beside_real_thermal_terms():
    nu = np.asarray(nm.fit(nm.Underdamped(1.0, 0.2, 1.0, 1.2), t_max=20).nu)
    pair = np.sort_complex(nu[nu.imag != 0])
    assert pair.size == 2 and pair[0] == pair[1].conj() and nu.size > 2
    np.testing.assert_allclose(pair[1], 0.5 + 1j * np.sqrt(1.2**2 - 0.25), atol=1e-4)


@pytest.mark.parametrize("nu", [[0.2, 1, 3], [0.2, 1, 3 + 2j], [0.2 + 1j, 1 - 3j, 3 + 2j]])
def test_exponents_are_real_only_where_the_bath_has_real_ones(nu):
    found = np.asarray(nm.fit(nm.ExponentSum([1.0, 0.5j, 0.2], nu), t_max=20).nu)
    np.testing.assert_allclose(found, nu, atol=1e-5)
    assert np.array_equal(found.imag == 0, np.imag(nu) == 0)


def test_baths_that_oscillate_have_hardly_more_indices_than_terms():
    assert indices(nm.fit(nm.Ohmic(0.5, 0.05 * np.pi, 1.0, 1.5), t_max=100)) <= 13
    assert indices(nm.fit(nm.Underdamped(1 / 24, 1.9416, 10 / 6, 1.0), t_max=50)) <= 10


def test_near_symmetries_are_made_exact():
    nu = np.array([1 + 1e-3j, 2 + 3j, 5 + 4j, 2.001 - 3j])
    assert hierarchy_indices(nu) == 8 and list(partners_of(nu, 0.01)) == [0, 3, -1, 1]
    assert hierarchy_indices(symmetrised(nu, partners_of(nu, 0.01))) == 5
