"""A fit's record passes through jit, vmap and sweep, and lapses when the fit is changed."""

import pickle
import warnings
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm
from nmjax.accuracy.fit_error import fit_error
from nmjax.problem.job import Job
from nmjax.problem.problem import make_problem

X = np.array([[0.0, 1.0], [1.0, 0.0]])
Z = np.diag([1.0, -1.0])
Q = X + 0.3 * Z
TS = np.linspace(0, 10, 6)
OK = nm.Status.OK
POOR = nm.Status.POOR_FIT


def ohmic(T):
    return nm.Ohmic(T=T, alpha=0.02, wc=2.0, s=1.0)


@cache
def good_fit():
    return nm.fit(ohmic(0.5), t_max=10, terms=8)


@cache
def short_fit():
    """As many terms as the good fit, for a window that the run outlasts."""
    return nm.fit(ohmic(0.7), t_max=1, terms=8)


@cache
def rough_fit(T):
    return nm.fit(ohmic(T), t_max=10, terms=2)


def solved(bath):
    return nm.solve(Z / 2, [nm.Coupling(Q, bath)], [1, 0], TS)


def status(bath):
    return solved(bath).status


jitted_status = jax.jit(status)


def stacked(*fits):
    return jax.tree.map(lambda *x: jnp.stack(x), *fits)


def test_a_fit_that_is_an_argument_gets_the_status_of_one_that_is_closed_over():
    for fit, expected in [(good_fit(), OK), (short_fit(), POOR), (rough_fit(0.5), POOR)]:
        with warnings.catch_warnings(action="ignore"):
            assert status(fit) == expected
        assert jitted_status(fit) == expected
        assert jitted_status(nm.ExponentSum(fit.c, fit.nu)) == OK


def test_each_member_of_a_stack_has_its_own_status():
    stack = stacked(good_fit(), short_fit())
    assert jax.jit(jax.vmap(status))(stack).tolist() == [OK, POOR]
    assert jitted_status(stack).tolist() == [OK, POOR]
    with pytest.warns(nm.AccuracyWarning, match="fit"):
        solved(stack)


CASES = {
    "window": (lambda: nm.fit(ohmic(0.5), t_max=10, terms=3), Z / 2, nm.Redfield(), TS),
    "outlasted": (lambda: nm.fit(ohmic(0.5), t_max=2, terms=4), Z / 2, nm.Redfield(), TS),
    "steady": (lambda: nm.fit(ohmic(0.5), t_max=10, terms=3), Z / 2, nm.Redfield(), None),
    "driven": (lambda: rough_fit(0.5), [Z / 2, [0.1 * X, jnp.cos]], nm.HEOM(1), TS),
    "series": (
        lambda: nm.fit(nm.DrudeLorentz(0.2, 0.02, 1.0), method="matsubara", terms=3),
        Z / 2,
        nm.Redfield(),
        TS,
    ),
    "correlation": (
        lambda: nm.fit(nm.CorrelationFunction(lambda t: 0.02 / (1 + 1j * t) ** 2, 20), terms=2),
        Z / 2,
        nm.Redfield(),
        TS,
    ),
    "spectrum": (
        lambda: nm.fit(
            nm.PowerSpectrum(lambda w: 0.05 * np.exp(-((w - 1) ** 2))), t_max=5, terms=2
        ),
        Z / 2,
        nm.Redfield(),
        TS,
    ),
    "density": (
        lambda: nm.fit(nm.SpectralDensity(lambda w: 0.05 * w * np.exp(-w), 0.5), t_max=5, terms=2),
        Z / 2,
        nm.Redfield(),
        TS,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_in_a_program_agrees_with_that_from_the_table(case):
    make_fit, H, method, ts = CASES[case]

    def estimate(fit):
        return fit_error(Job(method, make_problem(H, [nm.Coupling(Q, fit)], [1, 0]), ts))

    fit = make_fit()
    assert jax.jit(estimate)(fit) == pytest.approx(float(estimate(fit)), rel=0.3)


def test_a_fit_that_comes_out_of_jit_warns_of_its_own_environment():
    same = jax.jit(lambda bath: bath)
    assert same(good_fit()).origins[0] is good_fit().origins[0]
    returned = same(short_fit())
    assert pytest.approx(0.7) == returned.origins[0].sources[0].T
    with pytest.warns(nm.AccuracyWarning, match="fit"):
        assert status(returned) == POOR


def test_the_projection_of_a_traced_environment_has_a_record():
    @jax.jit
    def projected(T, nu):
        bath = nm.project(ohmic(T), nu, t_max=10)
        return bath, status(bath)

    nu = good_fit().nu
    assert projected(0.5, nu)[1] == OK
    bath, found = projected(0.5, nu + 20)
    assert found == POOR
    with pytest.warns(nm.AccuracyWarning, match="fit"):
        solved(bath)


def test_the_fit_of_an_earlier_run_is_doubted_for_a_distant_environment():
    fit = solved(ohmic(0.5)).baths[0]
    followed = jax.jit(lambda wc: status(nm.project(nm.Ohmic(0.5, 0.02, wc, 1.0), fit)))
    assert followed(2.1) == OK
    assert followed(1e4) == POOR  # The states are off by 0.2 there.


@pytest.mark.parametrize(
    "family",
    [ohmic, lambda T: nm.CorrelationFunction(lambda t: np.exp(-t - 3j * T * t) / (1 + t), 20.0)],
)
def test_fits_at_different_temperatures_share_a_program(family):
    traces = []

    @jax.jit
    def rate(bath):
        traces.append(bath.terms)
        return bath.power_spectrum(1.0)

    fits = [nm.fit(family(T), t_max=10, terms=2) for T in (0.5, 5.0)]
    np.testing.assert_allclose([rate(fit) for fit in fits], stacked(*fits).power_spectrum(1.0))
    assert traces == [2]


def test_the_record_lapses_with_any_change_of_the_terms():
    fit = rough_fit(0.5)
    slope = jax.grad(lambda bath: bath.power_spectrum(1.0))(fit)
    plain = jax.grad(lambda bath: bath.power_spectrum(1.0))(fit.without_record())
    np.testing.assert_array_equal(slope.c, plain.c)
    changed = [
        jax.tree.map(lambda x, dx: x - 1e-4 * dx, fit, slope),
        eqx.tree_at(lambda bath: bath.c, fit, 1.01 * fit.c),
        jax.tree.map(lambda x: 2 * x, fit),
        jax.tree.map(lambda x, y: (x + y) / 2, fit, rough_fit(0.7)),
    ]
    for bath in changed:
        assert bath.origins == ()
        assert status(bath) == OK
        assert jitted_status(bath) == OK


def test_a_sum_keeps_the_records_of_its_traced_parts():
    added = jax.jit(lambda a, b: a + b)(good_fit(), rough_fit(0.7))
    assert [float(x.sources[0].T) for x in added.origins] == pytest.approx([0.5, 0.7])


def test_a_sweep_doubts_just_the_poor_fits_of_a_mixed_list():
    drude = nm.fit(nm.DrudeLorentz(0.05, 0.05, 1.0), method="matsubara", terms=8)
    baths = [short_fit().without_record(), good_fit(), short_fit(), drude]
    with pytest.warns(nm.AccuracyWarning):
        found = nm.sweep(lambda bath: solved(bath), grid={"bath": baths})
    assert found.values.status.tolist() == [OK, OK, POOR, POOR]
    assert not found.failures


def test_a_sweep_over_a_shared_fit_gives_each_member_its_environment():
    shared = nm.fit([ohmic(0.5), ohmic(0.7)], t_max=10, terms=2)
    found = nm.sweep(lambda bath: bath, grid={"bath": shared}).values
    second = jax.tree.map(lambda x: x[1], found)
    assert pytest.approx(0.7) == second.origins[0].sources[0].T


def test_records_are_saved_and_pickled(tmp_path):
    stack = stacked(good_fit(), short_fit())
    nm.save(tmp_path / "fits.npz", [short_fit(), stack])
    single, both = nm.load(tmp_path / "fits.npz")
    assert jitted_status(single) == POOR
    assert [float(x.T) for x in both.origins[0].sources] == pytest.approx([0.5, 0.7])
    with pytest.warns(nm.AccuracyWarning):
        solved(short_fit())
    assert jitted_status(pickle.loads(pickle.dumps(short_fit()))) == POOR


def test_a_program_that_reads_no_status_holds_no_estimate():
    def size(bath):
        return len(jax.jit(lambda x: solved(x).states).lower(bath).as_text().splitlines())

    assert size(good_fit()) == size(good_fit().without_record())


def test_optimize_varies_a_fit():
    def loss(bath):
        return (bath.power_spectrum(1.0) - 0.1) ** 2

    found = nm.optimize(loss, rough_fit(0.5), vary="c")
    assert found.params.power_spectrum(1.0) == pytest.approx(0.1, abs=1e-5)
    assert found.params.origins == ()
