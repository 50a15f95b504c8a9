"""Fits to data, against closed forms, SciPy and the scatter of repeated experiments."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit, lsq_linear

import nmjax as nm
from nmjax.control.estimation.model import CompiledModel

pytestmark = pytest.mark.filterwarnings("error")

T = np.linspace(0, 4, 40)
BASIS = np.stack([np.ones_like(T), T, T**2], axis=1)
SIGMA = 0.02 * (1 + T)
TRUTH = {"height": 2.0, "offset": 0.3, "rate": 0.8}
GUESS = {"height": 0.5, "offset": 0.0, "rate": 3.0}
POSITIVE = {"height": (0, None), "rate": (0, None)}
SX, SZ = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def decay(p):
    return p["height"] * jnp.exp(-p["rate"] * T) + p["offset"]


def noise(seed=0):
    return SIGMA * np.random.default_rng(seed).normal(size=T.shape)


def measured(seed=0):
    return np.asarray(decay(TRUTH)) + noise(seed)


@pytest.fixture(scope="module")
def fit():
    return nm.least_squares(decay, GUESS, measured(), SIGMA, tol=1e-6)


def test_a_linear_model_has_its_closed_form():
    data = BASIS @ [1, -2, 0.5] + noise()
    found = nm.least_squares(lambda x: BASIS @ x, np.zeros(3), data, SIGMA, tol=1e-7)
    A = BASIS / SIGMA[:, None]
    covariance = np.linalg.inv(A.T @ A)
    best = covariance @ A.T @ (data / SIGMA)
    np.testing.assert_allclose(found.params, best, atol=1e-8)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-10)
    np.testing.assert_allclose(found.errors, np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(found.correlation * np.outer(*[found.errors] * 2), covariance)
    assert found.reduced_chi_squared == pytest.approx(np.sum((A @ best - data / SIGMA) ** 2) / 37)
    assert found.labels == ("params[0]", "params[1]", "params[2]")
    curve, band = found.propagate(lambda x: BASIS @ x)
    np.testing.assert_allclose(curve, found.fitted)
    np.testing.assert_allclose(band**2, np.diag(BASIS @ covariance @ BASIS.T))


@pytest.mark.parametrize(
    ("sigma", "is_relative"), [(SIGMA, False), (7 * SIGMA, True), (None, False)]
)
def test_it_agrees_with_curve_fit(sigma, is_relative):
    data = measured()
    found = nm.least_squares(decay, GUESS, data, sigma, relative_sigma=is_relative, tol=1e-5)
    best, covariance = curve_fit(
        lambda t, height, offset, rate: height * np.exp(-rate * t) + offset,
        *(T, data, [2, 0.3, 0.8], sigma),
        absolute_sigma=sigma is SIGMA,
        ftol=1e-14,
    )
    np.testing.assert_allclose(found.estimates, best, rtol=1e-5)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-4)
    assert (found.p_value is not None) == (sigma is SIGMA)


def test_the_errors_cover_the_truth_as_often_as_they_should(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model does not describe")  # One fit in a thousand.
        fits = [fit.refit(measured(seed)) for seed in range(300)]
    misses = np.array([x.estimates for x in fits]) - list(TRUTH.values())
    is_covered = abs(misses) < [list(x.errors.values()) for x in fits]
    # Each bound is three standard deviations of 300 trials.
    np.testing.assert_allclose(is_covered.mean(axis=0), 0.683, atol=0.08)
    np.testing.assert_allclose(np.cov(misses.T), fit.covariance, rtol=0.3)
    assert np.mean([x.p_value < 0.5 for x in fits]) == pytest.approx(0.5, abs=0.09)
    assert all(x.status == "converged" and not x.undetermined for x in fits)


@pytest.mark.parametrize("seed", range(3))
def test_no_unit_matters(fit, seed):
    *units, of_data = 10.0 ** np.random.default_rng(seed).integers(-25, 25, size=4)
    unit = dict(zip(TRUTH, units, strict=True))
    found = nm.least_squares(
        lambda p: of_data * decay({name: p[name] / unit[name] for name in p}),
        {name: x * unit[name] for name, x in GUESS.items()},
        *(of_data * measured(), of_data * SIGMA),
        tol=1e-6,
    )
    np.testing.assert_allclose(found.estimates / units, fit.estimates, rtol=1e-6)
    np.testing.assert_allclose(found.covariance / np.outer(units, units), fit.covariance, rtol=1e-5)


@pytest.mark.parametrize(("height", "rate"), [(1e-8, 0.01), (1e6, 3.0)])
def test_a_positive_parameter_is_found_from_decades_away(fit, height, rate):
    guess = GUESS | {"height": height, "rate": rate}
    found = nm.least_squares(decay, guess, measured(), SIGMA, bounds=POSITIVE)
    np.testing.assert_allclose(found.estimates, fit.estimates, rtol=1e-3)


def test_a_start_that_leads_into_an_endless_valley_is_doubted():
    # A huge, slow decay with the opposite offset is a straight line. SciPy ends there too.
    guess = GUESS | {"height": 1e6, "rate": 0.01}
    with pytest.warns(nm.AccuracyWarning) as caught:
        found = nm.least_squares(decay, guess, measured(), SIGMA, bounds=POSITIVE)
    assert "try other `starts`" in str(caught[0].message)
    assert found.undetermined == ("height", "offset")


def test_it_follows_a_narrow_curved_valley():
    # Meyer's thermistor. Straight steps need more than the default number of `steps`.
    x = np.arange(50.0, 126, 5)
    truth = np.array([5.6e-3, 6181, 345])

    def model(b):
        return b[0] * jnp.exp(b[1] / (x + b[2]))

    found = nm.least_squares(model, np.array([0.02, 4000, 250]), model(truth), 2.6)
    np.testing.assert_allclose(found.params, truth, rtol=1e-6)


def test_data_with_no_noise_are_met_exactly():
    found = nm.least_squares(decay, GUESS, decay(TRUTH))
    np.testing.assert_allclose(found.estimates, list(TRUTH.values()), rtol=1e-9)


def test_complex_data_and_parameters_in_several_sets():
    wave = np.exp(2j * T)
    data = {"iq": (1 + 2j) * wave + noise(1) + 1j * noise(2), "level": 1.02}
    found = nm.least_squares(
        lambda p: {"iq": p["c"] * p["gain"] * wave, "level": p["c"].real},
        {"c": 1j, "gain": 1.0},
        data,
        {"iq": SIGMA, "level": 0.01},
        vary="c",
        tol=1e-6,
    )
    weight = np.sum(SIGMA**-2)
    c = np.sum(data["iq"] * wave.conj() / SIGMA**2) / weight
    real = (weight * c.real + 1e4 * 1.02) / (weight + 1e4)
    assert found.params["c"] == pytest.approx(real + 1j * c.imag)
    assert found.errors["c"] == pytest.approx((weight + 1e4) ** -0.5 + 1j * weight**-0.5)
    assert found.errors["gain"] is None and found.labels == ("c.real", "c.imag")
    assert found.degrees_of_freedom == 79
    separate = found.refit(data, {"iq": SIGMA * (1 + 2j), "level": 0.01})
    variance = 1 / np.sum((wave.imag / SIGMA) ** 2 + (wave.real / 2 / SIGMA) ** 2)
    assert separate.covariance[1, 1] == pytest.approx(variance, rel=0.05)


def test_a_bound_on_a_modulus_changes_no_error():
    wave = np.exp(2j * T)
    data = (1 + 2j) * wave + noise(1) + 1j * noise(2)
    found = nm.least_squares(lambda c: c * wave, 1j, data, SIGMA, bounds=2.5, tol=1e-6)
    weight = np.sum(SIGMA**-2)
    c = np.sum(data * wave.conj() / SIGMA**2) / weight
    np.testing.assert_allclose(found.estimates, [c.real, c.imag])
    np.testing.assert_allclose(found.covariance * weight, np.eye(2), atol=1e-10)
    np.testing.assert_allclose(found.propagate(abs), [abs(found.params), weight**-0.5])


@pytest.mark.parametrize("seed", range(4))
def test_active_bounds_give_the_constrained_minimum(seed):
    rng = np.random.default_rng(seed)
    data = BASIS @ rng.choice([-2, 2], 3) + noise(seed)
    with pytest.warns(nm.AccuracyWarning) as caught:
        found = nm.least_squares(
            lambda x: BASIS @ x, rng.choice([-1.0, 0, 1], 3), data, SIGMA, bounds=1, tol=1e-6
        )
    assert "ends at a bound of `params" in str(caught[-1].message)
    best = lsq_linear(BASIS / SIGMA[:, None], data / SIGMA, (-1, 1), method="bvls")
    np.testing.assert_allclose(found.params, best.x, atol=1e-4)


def test_further_starts_escape_a_local_minimum():
    data = np.cos(5 * T) + noise()
    arguments = lambda w: jnp.cos(w * T), 8.0, data, 0.1
    with pytest.warns(nm.AccuracyWarning, match="does not describe the data: the reduced χ² is"):
        nm.least_squares(*arguments, bounds=(0, 10))
    found = nm.least_squares(*arguments, bounds=(0, 10), starts=12)
    assert abs(found.params - 5) < 3 * found.errors and len(found.candidates) == 12


def test_a_wrong_model_is_seen_without_sigma():
    with pytest.warns(nm.AccuracyWarning, match="not independent noise"):
        nm.least_squares(lambda x: BASIS @ x, np.zeros(3), np.cos(3 * T) + noise())


def test_a_parameter_with_no_effect_is_named(fit):
    # The derivative of this one is rounding, and not zero.
    def model(p):
        return decay(p) * (jnp.cos(p["phase"] * T) ** 2 + 1 / (1 + jnp.tan(p["phase"] * T) ** -2))

    with pytest.warns(nm.AccuracyWarning, match="do not fix `phase`: the model does not change"):
        found = nm.least_squares(
            lambda p: model(p)[1:], GUESS | {"phase": 0.3}, measured()[1:], SIGMA[1:]
        )
    assert found.undetermined == ("phase",) and found.errors["phase"] == np.inf
    assert found.errors["rate"] < 2 * fit.errors["rate"]
    assert found.propagate(lambda p: jnp.stack([p["phase"], p["rate"]]))[1].tolist() == [
        np.inf,
        pytest.approx(found.errors["rate"]),
    ]


def test_a_combination_that_is_left_free_is_named(fit):
    def model(p):
        return decay(p | {"rate": p["loss"] + 2 * p["dephasing"]})

    guess = {"height": 1.0, "offset": 0.0, "loss": 0.2, "dephasing": 0.1}
    message = "do not fix `dephasing` and `loss` separately.*`loss` by -2"
    with pytest.warns(nm.AccuracyWarning, match=message):
        found = nm.least_squares(model, guess, measured(), SIGMA)
    assert found.undetermined == ("dephasing", "loss") and found.degrees_of_freedom == 37
    assert found.errors["height"] == pytest.approx(fit.errors["height"], rel=1e-3)
    assert "not fixed by the data" in str(found)


def test_parameters_that_are_barely_fixed_are_named():
    def model(p):
        return decay(p | {"offset": 0.0}) + p["second"] * jnp.exp(-p["other"] * T)

    truth = {"height": 1.0, "rate": 0.8, "second": 1.0, "other": 1.0}
    with pytest.warns(nm.AccuracyWarning, match="do not fix .*a combination of `height`"):
        found = nm.least_squares(model, truth, model(truth), SIGMA)
    assert {"height", "second"} <= set(found.undetermined)


def test_the_place_of_a_peak_that_is_lost_in_the_noise_is_not_trusted():
    def model(p):
        return p["level"] + p["height"] / (1 + (T + 100 - p["place"]) ** 2 / 0.1)

    truth = {"level": 1.0, "height": 0.005, "place": 102.0}
    with pytest.warns(nm.AccuracyWarning, match="do not fix `height` and `place`"):
        found = nm.least_squares(model, truth, model(truth), SIGMA)
    assert found.undetermined == ("height", "place")


def test_a_value_near_zero_is_not_mistaken_for_a_loose_one(fit):
    found = fit.refit(measured() - fit.params["offset"])
    assert abs(found.params["offset"]) < found.errors["offset"] and not found.doubts


def test_an_unconverged_fit_warns():
    with pytest.warns(nm.AccuracyWarning, match="not converged.*All 3 steps"):
        assert nm.least_squares(decay, GUESS, measured(), SIGMA, steps=3).status == "max_steps"
    with pytest.warns(nm.AccuracyWarning, match="not converged.*No step lowers"):
        backward = lambda x: 2 * jax.lax.stop_gradient(x * T) - x * T  # noqa: E731
        assert nm.least_squares(backward, 1.0, 2 * T, SIGMA).status == "stalled"


def test_ctrl_c_keeps_the_best_point(monkeypatch):
    evaluate, calls = CompiledModel.__call__, []

    def interrupted(self, x):
        calls.append(x)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return evaluate(self, x)

    monkeypatch.setattr(CompiledModel, "__call__", interrupted)
    with pytest.warns(nm.AccuracyWarning, match="Ctrl-C"):
        found = nm.least_squares(decay, GUESS, measured(), SIGMA)
    assert found.status == "interrupted" and found.history[-1] < found.history[0]


def test_a_failed_check_in_the_model_gives_its_own_message():
    def model(sigma):
        return jnp.nan_to_num(nm.QuasiStatic(sigma).c.real) + sigma * T

    with pytest.raises(nm.SolverError, match="`model` fails at `params`.*`sigma` must be finite"):
        nm.least_squares(model, -1.0, T, SIGMA)
    with pytest.warns(nm.AccuracyWarning, match="not converged.*`sigma` must be finite"):
        nm.least_squares(model, 1.0, -T, SIGMA)
    with pytest.raises(nm.SolverError, match="derivative in `params` is not finite"):
        nm.least_squares(lambda x: jnp.sqrt(x) * T, 0.0, T, SIGMA)


@pytest.mark.slow
def test_a_doubted_solve_in_the_model_is_reported():
    def model(c):
        couplings = [nm.Coupling(SZ, nm.ExponentSum(c, 5.0)), nm.Lindblad(0.1 * SZ)]
        return nm.solve(5 * SX, couplings, [1, 0], T, nm.GlobalGKLS()).expect(SZ)

    exact = jax.jit(model)
    weak = nm.least_squares(model, 0.05, exact(0.1) + noise(), SIGMA, bounds=(0, None))
    assert abs(weak.params - 0.1) < 3 * weak.errors
    with pytest.warns(nm.AccuracyWarning, match="A solve in `model` is in doubt. The equation"):
        assert weak.refit(exact(20.0) + noise()).doubts


def test_nan_is_refused_unless_it_is_left_out(fit):
    data = np.where(np.arange(40) == 7, np.nan, measured())
    with pytest.raises(ValueError, match=r"`data` holds NaN or inf in 1 places.*\[7\]"):
        fit.refit(data)
    masked = fit.refit(np.ma.masked_invalid(data))
    unweighted = fit.refit(data, np.where(np.isnan(data), np.inf, SIGMA))
    assert masked.degrees_of_freedom == 36 and masked.chi_squared < fit.chi_squared
    np.testing.assert_array_equal(masked.estimates, unweighted.estimates)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"data": T[1:]}, ValueError, r"`data` has shape \(39,\), but `model` returns \(40,\)"),
        ({"data": T + 0j}, TypeError, "`data` is complex"),
        ({"model": lambda x: 1j * x * T}, TypeError, "Return its `.real`"),
        ({"model": lambda x: {"a": x * T}}, ValueError, "must have the structure"),
        ({"model": lambda x: np.exp(x * T)}, TypeError, "cannot be traced"),
        ({"model": lambda x: None}, TypeError, "returned nothing"),
        ({"model": 3}, TypeError, "must be a function"),
        ({"sigma": T}, ValueError, "`sigma` must be positive, but holds 0"),
        ({"sigma": np.nan}, ValueError, "`sigma` must be positive"),
        ({"sigma": [1.0, 2.0]}, ValueError, "does not broadcast"),
        ({"model": lambda x: x, "data": 1.0}, ValueError, "outnumber"),
        ({"bounds": (1, 1)}, ValueError, "no room"),
        ({"bounds": (2, 3)}, ValueError, "outside `bounds`"),
        ({"params": 1j, "bounds": (0, 2)}, ValueError, "complex `params`"),
        ({"tol": 0}, ValueError, "`tol`"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        nm.least_squares(**{"model": lambda x: x * T, "params": 1.0, "data": T} | changes)


def test_a_trace_is_refused():
    with pytest.raises(TypeError, match="`least_squares` runs a Python loop"):
        jax.jit(lambda data: nm.least_squares(decay, GUESS, data).params)(T)


def test_it_prints_in_words_and_is_saved(fit, tmp_path):
    assert f"rate     {fit.params['rate']:.3f} ± {fit.errors['rate']:.3f}" in str(fit)
    assert "converged" in str(fit) and "37 degrees of freedom" in fit._repr_html_()
    nm.save(tmp_path / "fit", fit)
    loaded = nm.load(tmp_path / "fit")
    assert str(loaded) == str(fit) and loaded.errors == fit.errors
    with pytest.raises(ValueError, match="holds no model"):
        loaded.refit(measured())


def test_single_precision():
    data = measured()
    times = T.astype(np.float32)  # JAX has cached `T` in double precision.

    def model(p):
        return p["height"] * jnp.exp(-p["rate"] * times) + p["offset"]

    with jax.enable_x64(False):
        found = nm.least_squares(model, GUESS, data, SIGMA)
    assert found.fitted.dtype == np.float32
    assert abs(found.params["rate"] - 0.8) < 3 * found.errors["rate"] < 0.2
