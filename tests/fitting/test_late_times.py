"""Late peaks of C(t), and what a fit does after t_max."""

import numpy as np
import pytest

import nmjax as nm
from nmjax.fitting.algorithms import pencil_fit
from nmjax.fitting.algorithms.target import build_target

pytestmark = pytest.mark.slow


def echo(width=0.5**0.5, at=10.0, unit=1.0):
    def C(t):
        t = t * unit
        peaks = np.exp(-((t / width) ** 2)) + 0.5 * np.exp(-(((t - at) / width) ** 2))
        return unit**2 * peaks * np.exp(-2j * t)

    return C


def values(bath, t):
    return np.exp(-np.outer(t, bath.nu)) @ np.asarray(bath.c).T


def error(bath, C, t_max):
    t = np.linspace(0, t_max, 2001)
    return abs(values(bath, t) - C(t)).max() / abs(C(0.0))


def size_beyond(bath, t_max):
    return abs(values(bath, t_max * np.geomspace(1, 30, 9000))).max()


def test_an_echo_does_not_ring_and_has_the_right_spectrum():
    env, w = nm.CorrelationFunction(echo(), 20), np.linspace(-4, 8, 200)
    bath = nm.fit(env)
    assert error(bath, echo(), 20) <= 1e-6 and size_beyond(bath, 20) < 4e-6
    # The transform of three Gaussians, at 0 and ±10.
    S = np.sqrt(np.pi / 2) * np.exp(-((w - 2) ** 2) / 8) * (1 + np.cos(10 * (w - 2)))
    fitted = 2 * np.real(1 / (np.asarray(bath.nu) - 1j * w[:, None]) @ np.asarray(bath.c))
    np.testing.assert_allclose(fitted, S, atol=5e-5)


def test_the_same_fit_rings_without_the_bound():
    target = build_target([nm.CorrelationFunction(echo(), 20)], 20, None, 1e-3)
    free = target.unscaled(pencil_fit.to_tolerance(target, 1e-3, 150), batched=False)
    assert error(free, echo(), 20) < 1e-3 and size_beyond(free, 20) > 0.02


def compact(t):
    return np.maximum(1 - (t / 8) ** 2, 0) ** 4


def with_power_law(t):
    return 1 / (1 + 1j * t) ** 2 + 0.3 * np.exp(-((t - 12) ** 2))


@pytest.mark.parametrize(
    ("C", "t_max", "ceiling"),
    [
        (echo(unit=1e9), 2e-8, 4e-3),
        (echo(), 13, 4e-3),
        (compact, 10, 4e-3),
        (with_power_law, 20, 2e-2),
        (echo(), 10.5, 1.2),
    ],
    ids=["in seconds", "just decayed", "compact", "power law", "not decayed"],
)
def test_a_fit_stays_as_small_as_the_bath_ends(C, t_max, ceiling):
    bath = nm.fit(nm.CorrelationFunction(C, t_max), tol=1e-3)
    assert error(bath, C, t_max) <= 1e-3 and size_beyond(bath, t_max) < ceiling * abs(C(0.0))


def test_tables_lists_and_given_terms_do_not_ring():
    t, env = np.linspace(0, 20, 401), nm.CorrelationFunction(echo(), 20)
    assert size_beyond(nm.fit(nm.TabulatedCorrelation(t, echo()(t)), tol=1e-3), 20) < 4e-3
    assert size_beyond(nm.fit([env, nm.ExponentSum([1.0], [1.0])], tol=1e-3), 20) < 4e-3
    bath = nm.fit(env, terms=24)
    assert bath.terms == 24 and error(bath, echo(), 20) < 2e-3 and size_beyond(bath, 20) < 7e-3


def test_a_bath_that_revives_by_itself_keeps_its_exponents():
    beat = nm.ExponentSum([1.0, 1.0], [0.01 + 1j, 0.02 + 1.2j])
    np.testing.assert_allclose(nm.fit(beat, t_max=5 * np.pi).nu, beat.nu, atol=1e-4)


def test_a_fit_that_can_only_ring_says_so(monkeypatch):
    def no_room(target, *arguments):
        found = original(target, *arguments)
        return found if target.tail is None else found._replace(error=1.0)

    original = pencil_fit.to_tolerance
    monkeypatch.setattr(pencil_fit, "to_tolerance", no_room)
    with pytest.warns(UserWarning, match="rings after `t_max`") as caught:
        bath = nm.fit(nm.CorrelationFunction(echo(), 20), tol=1e-3)
    assert error(bath, echo(), 20) <= 1e-3 and caught[0].filename == __file__


@pytest.mark.parametrize("method", ["prony", "esprit", "espira-1", "espira-2"])
def test_methods_on_even_grids_find_a_late_peak(method):
    def on_a_slope(t):
        return np.exp(-t / 5) + 0.05 * np.exp(-((t - 10) ** 2))

    for C, options, allowed in [
        (echo(), {"tol": 1e-4}, 1e-4),
        (echo(), {"terms": 60}, 1e-6),
        (echo(width=0.4, at=16), {"terms": 100}, 1e-4),
        (on_a_slope, {"terms": 30}, 1e-5),
    ]:
        bath = nm.fit(nm.CorrelationFunction(C, 20), method=method, **options)
        assert error(bath, C, 20) <= allowed and bath.terms == options.get("terms", bath.terms)
        assert size_beyond(bath, 20) < 2 * abs(C(20.0)) + 10 * allowed
