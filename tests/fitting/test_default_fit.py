"""The default method, judged on denser grids than it sees."""

import pickle
import re
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  Its BLAS must be loaded before the tests set the thread counts.
import threadpoolctl

import nmjax as nm
from nmjax._util.threads import SCIPY, one_thread

OHMIC = nm.Ohmic(0.5, 0.05 * np.pi, 1.0, 1.5)


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def measured(bath, env, t_max, t_min=0.0, points=3000):
    """max |dC| / |C(t_min)|, and sum |c| in the same unit."""
    t = t_min + (t_max - t_min) * np.r_[np.linspace(0, 1, points), np.geomspace(1e-10, 1, 600)]
    exact, c = np.asarray(env.correlation(t)), np.asarray(bath.c)
    fitted = np.exp(-np.outer(t, bath.nu)) @ c
    return abs(fitted - exact).max() / abs(exact[0]), abs(c).sum() / abs(exact[0])


@pytest.mark.parametrize(
    ("env", "t_max", "most"),
    [
        (nm.Underdamped(1 / 24, np.sqrt(6 * np.pi / 5), 10 / 6, 1.0), 50, 10),
        (OHMIC, 100, 12),
        (nm.Ohmic(0.0, 0.1, 80.0, 1.0), 100, 12),
        (nm.Ohmic(0.1, 0.1, 5.0, 0.5), 100, 21),
        (nm.Underdamped(0.01, 0.05 * np.pi, 1.0, 2.0), 200, 11),
        (nm.Underdamped(2.0, 0.05 * np.pi, 1.0, 2.0), 200, 6),
        (nm.Ohmic(0.1, np.pi / 8, 1.0, 1.0), 120, 11),
        (nm.Underdamped(1.0, 0.2, 1.0, 1.2), 20, 6),
        (nm.Underdamped(2.0, 0.2, 4.0, 2.0), 200, 9),
    ],
)
def test_few_terms_meet_the_tolerance_with_little_cancellation(env, t_max, most):
    bath = nm.fit(env, t_max=t_max)
    error, size = measured(bath, env, t_max)
    assert bath.terms <= most and error <= 1e-6 and size < 20
    assert np.real(bath.nu).min() * t_max > 0.2


def random_case(rng):
    """An environment, t_max, t_min and tol, in a random unit of energy."""

    def decades(low, high):
        return 10 ** rng.uniform(low, high)

    unit = decades(-12, 12)
    T, t_max, t_min = unit * decades(-3, 2) * (rng.random() > 0.2), decades(-0.5, 3.5) / unit, 0.0
    kind = rng.integers(4)
    if kind == 0:
        env = nm.Ohmic(T, decades(-4, 1), unit, decades(-1, 0.7))
    elif kind == 1:
        env, t_min = nm.DrudeLorentz(T, unit * decades(-3, 1), unit), 0.01 * min(1 / unit, t_max)
    elif kind == 2:
        gamma = decades(-2, 1.5)
        env, t_max = nm.Underdamped(T, unit**1.5, unit * gamma, unit), min(t_max, 500 / unit)
    else:
        env = nm.LorentzianLead(T, unit * rng.normal(), unit, unit * decades(0, 1), 0.0).emission
        t_max = min(t_max, 200 / unit)
    return env, t_max, t_min, decades(-9, -2)


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(k, marks=pytest.mark.long) for k in range(8, 24))]
)
def test_any_bath_in_any_unit_meets_any_tolerance(seed):
    env, t_max, t_min, tol = random_case(np.random.default_rng(seed))
    assert measured(nm.fit(env, t_max=t_max, tol=tol), env, t_max, t_min, 1000)[0] <= tol


def test_drude_keeps_its_rates_although_c_diverges():
    env, w = nm.DrudeLorentz(T=208, lam=35, gamma=106), np.array([-400.0, 0.0, 100.0, 400.0])
    for given in (env, nm.SpectralDensity(env.spectral_density, 208)):
        bath = nm.fit(given, t_max=0.2)
        assert bath.terms <= 8 and np.abs(bath.nu).max() < 1000 * 106
        np.testing.assert_allclose(bath.half_fourier(w), env.half_fourier(w), rtol=1e-4)
    assert measured(nm.fit(env, t_max=0.2), env, 0.2, t_min=0.01 / 106)[0] <= 1e-6
    assert np.abs(nm.fit(env, t_max=0.2, t_min=0.1 / 106).nu).max() < 150 * 106


@pytest.mark.parametrize("source", ["function", "table"])
@pytest.mark.slow
def test_fmo(source):
    env = nm.fmo_environment(T=0, unit=100, scale=1 / 150)
    w = np.r_[np.arange(0, 20, 0.005), np.geomspace(20, 2000, 200)]
    given = env if source == "function" else nm.Tabulated(w, env.spectral_density(w), T=0)
    bath = nm.fit(given, t_max=135, tol=1e-4)
    assert bath.terms <= 90 and measured(bath, env, 135, points=5000)[0] <= 1e-4


def test_baths_that_still_ring_at_t_max():
    env, t = nm.fmo_environment(T=2, unit=100), np.linspace(0, 5, 401)
    for given in (env, nm.TabulatedCorrelation(t, env.correlation(t))):
        bath = nm.fit(given, t_max=5, tol=1e-4)
        error, size = measured(bath, env, 5, points=500)
        assert error < 1.1e-4 and size < 20


def test_imaginary_part_at_time_zero():
    t = np.linspace(0, 10, 51)
    for env in (
        nm.CorrelationFunction(lambda t: (1 - 0.5j) * np.exp(-t), 10),
        nm.TabulatedCorrelation(t, (1 - 0.5j) * np.exp(-t)),
    ):
        bath = nm.fit(env)
        np.testing.assert_allclose([bath.c, bath.nu], [[1 - 0.5j], [1]], atol=1e-6)


@pytest.mark.parametrize(("width", "tol"), [(1.0, 1e-6), (0.3, 1e-3)])
@pytest.mark.slow
def test_a_second_peak(width, tol):
    env = nm.CorrelationFunction(lambda t: np.exp(-t) + np.exp(-(((t - 10) / width) ** 2)) / 2, 30)
    assert measured(nm.fit(env, tol=tol), env, 30)[0] <= tol


@pytest.mark.parametrize("T", [0.0, 0.5])
def test_spectral_density_is_rebuilt_from_the_exponents(T):
    w, bath = np.linspace(-4, 4, 9), nm.fit(nm.Ohmic(T, 0.2, 1.0, 3.0), t_max=300, tol=1e-9)
    np.testing.assert_allclose(bath.spectral_density(w), 0.2 * w**3 * np.exp(-abs(w)), atol=1e-7)


def test_a_noisy_table_is_told_what_it_can_meet():
    w = np.linspace(0, 12, 200)
    noise = 1 + 0.02 * np.random.default_rng(0).normal(size=w.size)
    env = nm.Tabulated(w, w * np.exp(-w) * noise, T=0.5)
    with pytest.raises(nm.FitError, match="Noise") as caught:
        nm.fit(env, t_max=100, max_terms=20)
    failure = pickle.loads(pickle.dumps(caught.value))
    assert measured(failure.bath, env, 100)[0] == pytest.approx(failure.error, rel=0.02)
    tol = float(re.search(r"Pass tol=(\S+),", str(failure)).group(1))
    assert measured(nm.fit(env, t_max=100, tol=tol, max_terms=20), env, 100)[0] <= tol


def test_a_list_shares_its_exponents():
    envs = [nm.Ohmic(0.0, 0.1, 1, 1), nm.Ohmic(2.0, 1e-6, 1, 1), nm.Underdamped(1, 1, 1, 2)]
    bath = nm.fit(envs, t_max=50)
    assert bath.c.shape == (3, bath.terms) and bath.nu.shape == (bath.terms,)
    for c, env in zip(np.asarray(bath.c), envs, strict=True):
        assert measured(nm.ExponentSum(c, bath.nu), env, 50)[0] <= 1e-6


def test_leads_and_rotating_wave_parts():
    lead, w = nm.LorentzianLead(0.2, 0.5, 0.1, 3.0, 0.0), np.array([-1.0, 0.3, 2.0])
    fitted = nm.fit(lead, t_max=60)
    assert fitted.mu == 0.5
    assert measured(fitted.absorption, lead.absorption, 60, points=300)[0] <= 1e-6
    np.testing.assert_allclose(fitted.spectral_density(w), lead.spectral_density(w), rtol=1e-4)
    assert nm.fit([lead, lead], t_max=5, terms=3).emission.c.shape == (2, 3)

    warm, cold = nm.Ohmic(0.5, 0.1, 1.0, 1.0), nm.Ohmic(0.0, 0.1, 1.0, 1.0)
    for part in (warm.emission, warm.absorption):
        assert measured(nm.fit(part, t_max=50), part, 50, points=300)[0] <= 1e-6
    assert not np.any(nm.fit(cold.absorption, t_max=50).c)


def test_terms_gives_exactly_that_many():
    errors = [measured(nm.fit(OHMIC, t_max=100, terms=n), OHMIC, 100)[0] for n in (2, 6, 12)]
    assert errors[0] > 30 * errors[1] > 900 * errors[2]
    spare = nm.fit(nm.ExponentSum([1.0], [2.0]), t_max=5, terms=50)
    assert spare.terms == 50 and measured(spare, nm.ExponentSum([1.0], [2.0]), 5)[0] < 1e-9


@pytest.mark.slow
def test_a_first_fit_compiles_nothing_and_single_precision_keeps_its_promise():
    code = """
import sys, jax, numpy as np, nmjax as nm
with jax.log_compiles(), jax.enable_x64(False):
    env = nm.Underdamped(0.5, 0.2, 1.0, 2.0)
    bath = nm.fit(env, t_max=50, tol=1e-5)
    assert bath.c.dtype == np.complex64
    assert nm.fit_report(bath, env, t_max=50).correlation_error < 1e-5
    print("fitted", file=sys.stderr)
    jax.jit(lambda x: x + 1)(1.0)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    fitting, _, compiling = run.stderr.partition("fitted")
    assert run.returncode == 0 and "Compiling" not in fitting and "Compiling" in compiling


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (OHMIC, {"t_max": None}, "`t_max` is missing"),
        (OHMIC, {"t_max": -1}, "`t_max`"),
        (OHMIC, {"t_max": np.inf}, "`t_max`"),
        (OHMIC, {"tol": 0}, "`tol`"),
        (OHMIC, {"tol": 1e-16}, "at least 1e-12"),
        (OHMIC, {"terms": 2.5}, "`terms`"),
        (OHMIC, {"terms": 501}, "from 1 to 500"),
        (OHMIC, {"t_min": 8}, "`t_min`"),
        (OHMIC, {"method": "magic"}, "espira-1"),
        (OHMIC, {"bounds": {}}, "nlsq"),
        ([OHMIC], {"method": "aaa"}, "list"),
        ([], {}, "empty"),
        (np.exp, {}, "SpectralDensity"),
        (nm.ExponentSum([[1.0], [2.0]], [1.0]), {}, "batch"),
        (nm.DrudeLorentz(1, 1, 1), {"t_min": 0}, "`t_min` > 0"),
        (nm.TabulatedCorrelation([0, 1], [1, 0]), {}, "ends at 1"),
        (nm.ExponentSum([1.0], [1e-9 + 1e6j]), {}, "oscillates too often"),
    ],
)
def test_bad_input(env, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.fit(env, **{"t_max": 10, **options})


def test_blas_runs_on_one_thread_during_a_fit_and_is_given_back_also_after_a_failure():
    def spy(matrix):
        during.append(blas_threads())
        return original(matrix)

    during, original = [], np.linalg.eigvals
    with threadpoolctl.threadpool_limits(2, "blas"), mock.patch("numpy.linalg.eigvals", spy):
        np.linalg.eigvals(np.eye(2))
        assert during.pop() == {2}
        nm.fit(OHMIC, t_max=10)
        assert during and all(1 in counts for counts in during) and blas_threads() == {2}
        with pytest.raises(nm.FitError):
            nm.fit(OHMIC, t_max=10, max_terms=2)
        assert blas_threads() == {2}


def test_overlapping_fits_hold_blas_until_the_last_one_ends():
    first, second = one_thread(SCIPY), one_thread(SCIPY)
    with threadpoolctl.threadpool_limits(2, "blas"):
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def test_tracers_are_sent_to_project_but_constants_fit_under_jit():
    with pytest.raises(TypeError, match="project"):
        jax.grad(lambda T: nm.fit(nm.Ohmic(T, 0.1, 1, 1), t_max=10).c.real.sum())(0.5)
    rate = jax.jit(lambda w: nm.fit(nm.Ohmic(0.5, 0.1, 1, 1), t_max=50).power_spectrum(w))
    assert rate(1.0) == pytest.approx(float(nm.Ohmic(0.5, 0.1, 1, 1).power_spectrum(1.0)), rel=1e-4)
