"""`optimize` finds the same minimum in any units, and never claims one that it has not found."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nmjax as nm
from nmjax.control import scales

pytestmark = pytest.mark.slow


def run(loss, params, **options):
    return nm.optimize(loss, params, progress=False, **options)


def valley(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def peak(x):
    return 1 - 1 / (1 + (x - 1) ** 2)


def rabi_error(amplitude, duration, detuning):
    """Rabi's formula with a cost on the amplitude. Zero at 1, π and 0.3."""
    rate = jnp.sqrt(amplitude**2 + (detuning - 0.3) ** 2)
    flipped = (amplitude / rate * jnp.sin(rate * duration / 2)) ** 2
    return 1 - flipped + 0.1 * (amplitude - 1) ** 2


@pytest.mark.parametrize(
    ("unit", "start", "size"),
    [(1e-9, 0.5, 1), (1e-12, 0, 1e15), (1e12, 0.5, 1e-15), (1e12, 0, 1), (1, 1e-12, 1e-15)],
)
def test_one_parameter_in_any_unit(unit, start, size):
    best = run(lambda t: size * peak(t / unit), float(start * unit))
    assert best.status == "converged" and best.params / unit == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("start", [(-1.2, 1.0), (0.0, 0.0), (0.5, 0.0)])
@pytest.mark.parametrize("kind", [list, np.array], ids=["two leaves", "one array"])
@pytest.mark.parametrize(("units", "size"), [((1e-9, 1e9), 1e-15), ((1e12, 1e-12), 1e15)])
def test_a_curved_valley_in_mixed_units(start, kind, units, size):
    first = kind([x * unit for x, unit in zip(start, units, strict=True)])
    best = run(lambda p: size * valley(p[0] / units[0], p[1] / units[1]), first)
    assert best.status == "converged"
    np.testing.assert_allclose(np.array(best.params) / units, 1, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": {"duration": (0, None), "amplitude": (0, 2e9)}},
        {"bounds": {"duration": (1e-9, 4e-9), "amplitude": (5e8, 1.5e9)}, "starts": 3},
    ],
    ids=["free", "bounds", "starts"],
)
def test_a_pi_pulse_in_seconds_and_radians_per_second(options):
    def loss(p):
        return rabi_error(p["amplitude"] / 1e9, p["duration"] * 1e9, p["detuning"] / 1e9)

    best = run(loss, {"amplitude": 0.7e9, "duration": 2e-9, "detuning": 0.0}, **options)
    assert best.status == "converged" and all(loss(p) < 1e-12 for p in best.candidates)
    expected = {"amplitude": 1e9, "duration": np.pi * 1e-9, "detuning": 3e8}
    assert best.params == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_minimum_on_a_bound_and_a_narrow_line_far_from_zero():
    def loss(p):
        return peak((p["w"] - 2e15) / 1e7) + peak(p["t"] / 1e-12)

    best = run(loss, {"w": 2e15, "t": 1e-13}, bounds={"t": (None, 5e-13)})
    assert best.params["t"] == 5e-13 and best.params["w"] - 2e15 == pytest.approx(1e7, rel=1e-3)


def test_a_step_that_is_wild_for_a_hidden_scale_is_taken_back():
    def loss(p):  # At the start, nothing depends on the delay. Far out, the loss is NaN.
        delay = p["delay"] / 1e-9
        return (p["a"] - 1) ** 2 + p["a"] ** 2 * (delay - 1) ** 2 + 0 * jnp.sqrt(9 - delay**2)

    best = run(loss, {"a": 0.0, "delay": 0.0}, steps=5)
    assert best.status == "max_steps" and np.isinf(best.history[2])
    assert best.history[4] < best.history[3] < best.history[1]


def test_a_run_that_crawls_in_moderately_wrong_units_gets_better_ones():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(40, 20)), rng.normal(size=20)

    def loss(p):
        return jnp.mean((A @ (jnp.concatenate([p[0], 200 * p[1]]) - truth)) ** 2)

    assert run(loss, [np.zeros(10), np.zeros(10)], steps=50).loss > 1e-3
    assert run(loss, [np.zeros(10), np.zeros(10)], steps=100).loss < 1e-15


def test_a_solve_in_seconds_and_radians_per_second():
    """The best π pulse against decay is the shortest, which the bound on its amplitude sets."""
    sx, decay = np.array([[0.0, 1.0], [1.0, 0.0]]), nm.Lindblad(1e2 * np.array([[0, 0], [1, 0]]))

    def loss(pulse):
        result = nm.solve([0 * sx, [sx / 2, pulse]], [decay], [0, 1], [pulse.duration])
        return nm.losses.state_infidelity(result, [1, 0])

    first = nm.PiecewiseConstant([7e8], 2e-9, bounds=1e9)
    best = run(loss, first, vary=["amplitudes", "duration"], target=1.2e-5)
    # To first order in the rate γ, the error of a π pulse of length τ is 3γτ/8.
    assert best.status == "converged" and best.loss >= 0.999 * 3 * 1e4 * np.pi * 1e-9 / 8
    assert best.loss <= 1.2e-5 and best.params.duration * 1e9 == pytest.approx(np.pi, rel=0.03)


def test_a_well_scaled_run_takes_the_same_steps_and_few_probes(monkeypatch):
    probes, survey = [], scales.survey

    def counted(evaluate, *rest):
        return survey(lambda x: probes.append(x) or evaluate(x), *rest)

    monkeypatch.setattr(scales, "survey", counted)
    surveyed = run(lambda p: 1 + valley(*p), [-1.2, 1.0])
    monkeypatch.setattr(scales, "survey", lambda _, __, x, units, *___: scales.Survey(x, 0, units))
    np.testing.assert_array_equal(
        run(lambda p: 1 + valley(*p), [-1.2, 1.0]).history, surveyed.history
    )
    assert 1 <= len(probes) <= len(surveyed.history) / 5


def test_a_rescaled_run_resumes_exactly_and_knows_its_tiny_loss(tmp_path):
    def loss(p):
        return 1e-15 * valley(p[0] / 1e-9, p[1] / 1e9)

    first, path = [0.0, 0.0], tmp_path / "run.npz"
    for steps in (1, 15, 200):
        resumed = run(loss, first, steps=steps, checkpoint=path)
        if steps == 1:
            with pytest.raises(ValueError, match="another loss"):
                run(lambda p: 2 * loss(p), first, checkpoint=path)
    np.testing.assert_array_equal(resumed.history, run(loss, first).history)


def test_adam_by_default_steps_in_the_size_of_each_leaf():
    best = run(
        lambda p: 1e-15 * (peak(p[0] / 1e-9) + peak(p[1] / 1e9)), [5e-10, 2e9], optimizer="adam"
    )
    np.testing.assert_allclose(best.params, [1e-9, 1e9], rtol=1e-3)


@pytest.mark.parametrize(
    ("unit", "optimizer"), [(1e-9, optax.adam(0.02)), (1e12, optax.sgd(0.1))], ids=["long", "short"]
)
def test_a_learning_rate_of_the_wrong_scale_is_no_convergence(unit, optimizer):
    with pytest.warns(RuntimeWarning, match="Stalled.*moving `t`.*learning rate"):
        best = run(lambda p: peak(p["t"] / unit), {"t": 0.5 * unit}, optimizer=optimizer)
    assert best.status == "failed"


def test_a_learning_rate_of_the_right_scale_converges():
    best = run(lambda t: 1 + peak(t / 1e-9), 0.5e-9, optimizer=optax.adam(2e-11), steps=500)
    assert best.status == "converged" and best.params == pytest.approx(1e-9, rel=1e-2, abs=0)
