import signal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from contagion import contagious_smooth
from scipy.optimize import lsq_linear

from nmjax._util.errors import SolverError
from nmjax._util.tracing import require
from nmjax.control import optimize
from nmjax.control.descent import Descent
from nmjax.problem.pulses import Gaussian, PiecewiseConstant


def run(loss, params, **options):
    return optimize(loss, params, progress=False, **options)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def bowl(x):
    return jnp.sum((x - 3) ** 2)


START = np.array([-1.2, 1.0])


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c(monkeypatch, after):
    advance, calls = Descent.advance, iter(range(10**6))

    def interrupted(*args):
        if next(calls) == after:
            signal.raise_signal(signal.SIGINT)
        return advance(*args)

    monkeypatch.setattr(Descent, "advance", interrupted)


def test_lbfgs_follows_a_curved_valley_and_traces_the_loss_once():
    traces = []
    result = run(lambda x: traces.append(x) or valley(x), START)
    np.testing.assert_allclose(result.params, 1, atol=1e-8)
    assert result.status == "converged" and len(result.history) < 80 and len(traces) == 1
    assert result.history[0] == pytest.approx(valley(START))


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.lbfgs()], ids=["built in", "optax"])
def test_bounded_least_squares_agrees_with_scipy(optimizer):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 20)) * np.logspace(0, -1.5, 20), rng.normal(size=30)
    expected = lsq_linear(A, b, bounds=(0, 1), method="bvls").x
    assert (expected == 0).any() and (expected == 1).any()
    options = {"optimizer": optimizer, "bounds": (0, 1), "tol": 0}
    result = run(lambda x: jnp.sum((A @ x - b) ** 2), np.zeros(20), **options)
    np.testing.assert_allclose(result.params, expected, atol=1e-5)


def test_adam_takes_the_steps_of_optax_and_the_best_is_not_the_last():
    adam, x, losses = optax.adam(1.0), np.zeros(2), []
    state, update = adam.init(x), jax.jit(adam.update)
    for _ in range(7):
        losses.append(np.sum((x - 3) ** 2))
        move, state = update(2 * (x - 3), state)
        x = x + np.asarray(move)
    result = run(bowl, np.zeros(2), optimizer="adam", learning_rate=1.0, steps=7)
    np.testing.assert_allclose(result.history, losses, rtol=1e-10)
    assert result.status == "max_steps" and result.loss == result.history.min() < losses[-1]
    assert bowl(result.params) == pytest.approx(result.loss)


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.sgd(0.3)])
def test_any_pytree_with_complex_and_inert_leaves(optimizer):
    def loss(p):
        return jnp.sum(abs(p["z"] - (1 - 2j)) ** 2) + p["f"](p["nest"][0] - 2)

    params = {"z": np.full((2, 1), 1j), "nest": [0.5, "label", None], "f": jnp.square}
    best = run(loss, params, optimizer=optimizer).params
    np.testing.assert_allclose(best["z"], np.full((2, 1), 1 - 2j), atol=1e-7)
    assert best["nest"] == [pytest.approx(2), "label", None]


def test_optax_sees_the_users_pytree():
    rules = {"a": optax.sgd(0.5), "b": optax.set_to_zero()}
    optimizer = optax.partition(rules, {"a": "a", "b": "b"})
    best = run(lambda p: bowl(p["a"]) + bowl(p["b"]), {"a": 0.0, "b": 0.0}, optimizer=optimizer)
    assert best.params == {"a": 3, "b": 0}


def test_a_pulse_keeps_its_timing_and_its_bounds_unless_told_otherwise():
    def loss(p):
        return bowl(p["x"].amplitudes) + (p["x"].duration + 1) ** 2 + bowl(p["y"].center)

    params = {"x": PiecewiseConstant([0, 9], 1, bounds=2), "y": Gaussian(1, 0, 1)}
    result = run(loss, params)
    assert result.varied == ("x.amplitudes", "y.amplitude") and "x.amplitudes" in repr(result)
    assert result.params["x"].amplitudes.tolist() == [2, 2] and result.params["x"].duration == 1

    best = run(loss, params, vary=["duration", "y.center"], bounds={"center": (None, 2.5)}).params
    assert eqx.tree_equal(best["x"], PiecewiseConstant([0, 9], 0, bounds=2))
    assert best["y"].center == 2.5


def test_several_starts_find_the_deeper_well_and_outlive_a_failure():
    def wells(x):
        return (x**2 - 1) ** 2 + 0.3 * x + 0 * jnp.log(5 - x)

    drawn = run(wells, 1.0, starts=6, bounds=(-2, 2))
    assert drawn.params < -1 and drawn.histories.shape[0] == 6
    assert np.nanmin(drawn.histories[0]) > 0 > drawn.loss == np.nanmin(drawn.histories)
    np.testing.assert_allclose(wells(np.array(drawn.candidates)), np.nanmin(drawn.histories, 1))
    with pytest.warns(RuntimeWarning, match="Start 1 failed at step 0"):
        given = run(wells, 1.0, starts=[6.0, -0.5])
    assert given.status == "converged" and given.loss == pytest.approx(drawn.loss)


def test_starts_give_the_same_when_vectorised(monkeypatch):
    options = {"optimizer": "adam", "starts": 3, "steps": 5, "bounds": (None, 2)}
    in_turn = run(valley, START, **options)
    monkeypatch.setattr(jax, "default_backend", lambda: "accelerator")
    np.testing.assert_allclose(run(valley, START, **options).histories, in_turn.histories)


def test_a_hard_start_does_not_fail_the_others_of_its_batch(monkeypatch):
    def loss(x):
        return bowl(contagious_smooth(x + 0 * jnp.log(5 - x)))

    assert np.isnan(jax.vmap(loss)(jnp.array([0.0, 6.0]))).all()
    alone, step_alone = [], Descent._step_alone
    monkeypatch.setattr(Descent, "_step_alone", lambda *a: alone.append(1) or step_alone(*a))
    monkeypatch.setattr(jax, "default_backend", lambda: "accelerator")
    with pytest.warns(RuntimeWarning, match="^Start 1 failed at step 0"):
        result = run(loss, 0.0, starts=[6.0, 1.0], optimizer=optax.sgd(0.25), steps=4)
    np.testing.assert_allclose(result.histories[[0, 2]], np.outer([9, 4], 0.25 ** np.arange(4)))
    assert len(alone) == 3  # After its first step, the batch goes on without the hard start.


@pytest.mark.parametrize("backend", ["cpu", "accelerator"])
def test_an_error_in_one_start_does_not_end_the_others(monkeypatch, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with pytest.warns(RuntimeWarning, match="(?s)^Start 0 failed at step 0.*Out of range"):
        result = run(lambda x: bowl(eqx.error_if(x, x > 5, "Out of range.")), 6.0, starts=[0.0])
    assert result.status == "converged" and result.params == pytest.approx(3)


def test_a_target_stops_early_and_the_bar_shows_the_loss(capsys):
    result = optimize(valley, START, target=1e-2)
    assert result.history[-1] <= 1e-2 < result.history[:-1].min()
    assert f"best loss {result.loss:.6g}" in capsys.readouterr().err


def test_a_stationary_start_is_pointed_out():
    result = run(jnp.cos, 0.0, optimizer="adam", patience=3)
    assert len(result.history) == 4 and "stationary" in result.message


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (lambda x: 0 * jnp.log(2 - x), "the loss is nan"),
        (lambda x: require(0 * x, x < 2, "Too hot. Cool it."), "ValueError: Too hot. Cool it."),
        (lambda x: jnp.where(x < 2, 0 * jnp.sqrt(2 - x), 2.0), "gradient in `x` is not finite"),
    ],
)
def test_nan_stops_the_run_with_its_step_and_cause(extra, cause):
    # Gradient descent visits 0, 1.5 and 2.25.
    with pytest.warns(RuntimeWarning, match=f"step 2: .*{cause}"):
        result = run(lambda p: bowl(p["x"]) + extra(p["x"]), {"x": 0.0}, optimizer=optax.sgd(0.25))
    assert result.status == "failed" and cause in result.message
    assert result.params == {"x": 1.5} and result.loss == 2.25


def test_a_loss_that_fails_at_the_start_raises_its_cause():
    with pytest.raises(SolverError, match="could not begin.*must not be negative"):
        run(lambda duration: PiecewiseConstant([1.0], duration).edges[1], -1.0)


def test_ctrl_c_keeps_the_best_and_a_resumed_run_is_identical(tmp_path, monkeypatch):
    options = {"steps": 12, "starts": 2}
    whole = run(valley, START, **options)
    press_ctrl_c(monkeypatch, after=5)
    with pytest.warns(RuntimeWarning, match="step 5 by Ctrl-C"):
        part = run(valley, START, checkpoint=tmp_path / "run", **options)
    assert part.status == "interrupted" and part.loss == whole.histories[:, :5].min()
    assert valley(part.params) == pytest.approx(part.loss)

    press_ctrl_c(monkeypatch, after=7)  # Seven steps are left.
    resumed = run(valley, START, checkpoint=tmp_path / "run", **options)
    assert resumed.status == "max_steps"
    np.testing.assert_array_equal(resumed.histories, whole.histories)
    np.testing.assert_array_equal(resumed.params, whole.params)


def test_a_checkpoint_extends_its_own_run_and_refuses_any_other(tmp_path):
    path = tmp_path / "run.npz"
    same = {"loss": bowl, "params": START, "optimizer": "adam", "steps": 3, "checkpoint": path}
    first = run(**same)
    longer = run(**same | {"steps": 5})
    assert longer.history[:3].tolist() == first.history.tolist()
    assert np.all(np.diff(longer.history) < 0) and len(longer.history) == 5
    saved = path.read_bytes()
    for change, reason in [
        ({"loss": valley}, "another loss"),
        ({"params": START + 1}, "other starting points"),
        ({"bounds": (-5, 5)}, "other bounds"),
        ({"optimizer": "lbfgs"}, "other optimiser"),
    ]:
        with pytest.raises(ValueError, match=reason):
            run(**same | change)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:200])
    with pytest.raises(ValueError, match="damaged"):
        run(**same)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        run(**same | {"checkpoint": tmp_path / "missing" / "run.npz"})


def test_an_integer_is_not_held_in_silence():
    with pytest.warns(UserWarning, match="held fixed: n"):
        run(lambda p: p["x"] ** p["n"], {"x": 1.0, "n": 2}, optimizer="adam", steps=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": 3.0}, "must be a function"),
        ({"loss": lambda p: p["x"]}, r"one real number.*shape \(2,\)"),
        ({"loss": lambda p: 1j * p["x"][0]}, "one real number.*complex"),
        ({"loss": lambda p: (p["x"][0], 1)}, "one real number.*tuple"),
        ({"loss": lambda p: np.sin(p["x"]).sum()}, "cannot be traced"),
        ({"params": [1, 2]}, "nothing to vary"),
        ({"params": {"x": np.nan}}, "NaN or inf in `x`"),
        ({"params": {"x": 1j}, "bounds": (0, 1)}, "complex `x`"),
        ({"vary": "z"}, "names 'z'.*It has: x, y"),
        ({"vary": "x", "bounds": {"y": (0, 1)}}, "held fixed"),
        ({"bounds": (0, 2)}, "outside `bounds` in `x`"),
        ({"bounds": (2, -2)}, "lower <= upper"),
        ({"bounds": (0, 1, 2)}, "must be a pair"),
        ({"starts": 0}, "`starts` must be"),
        ({"starts": [START]}, r"`starts\[0\]` must have the structure"),
        ({"starts": [{"x": 1.0, "y": 1.0}]}, "same shape"),
        ({"starts": [{"x": START, "y": 2.0}], "vary": "x"}, "`y` is held fixed"),
        ({"optimizer": "newton"}, "`optimizer` must be"),
        ({"optimizer": optax.adam}, "`optimizer` must be"),
        ({"learning_rate": 0.1}, "goes with"),
        ({"optimizer": "adam", "learning_rate": -1}, "must be positive"),
        ({"steps": 0}, "`steps` must be"),
        ({"tol": -1}, "`tol`"),
        ({"target": np.nan}, "`target`"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"loss": lambda p: bowl(p["x"]), "params": {"x": START, "y": 1.0}} | change)


def test_a_traced_call_is_refused():
    with pytest.raises(TypeError, match="cannot be called under jit"):
        jax.jit(lambda x: run(bowl, x).loss)(START)
