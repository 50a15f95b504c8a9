"""A member whose result is in doubt keeps its values, and is marked and warned of."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contagion import contagious

import nmjax as nm
from nmjax._util.tracing import require, warn_when_run

LARGE, ODD = "It is too large. Make it smaller.", "It is odd."
XS = np.array([1.0, 4.0, 2.0])


def square(x):
    return warn_when_run(x**2, x > 3, LARGE)


def doubting(fn, xs=XS, **options):
    with pytest.warns(nm.AccuracyWarning) as caught:
        result = nm.sweep(fn, {"x": xs}, progress=False, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    return result


def test_a_concrete_flag_warns_at_the_users_line():
    with pytest.warns(nm.AccuracyWarning, match=LARGE) as caught:
        assert square(4.0) == 16 and square(2.0) == 4
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_a_traced_flag_adds_no_callback():
    assert jax.jit(square)(4.0) == 16
    assert "custom_call" not in jax.jit(square).lower(4.0).as_text()
    assert "custom_call" in jax.jit(lambda x: require(x, x > 0, "no")).lower(4.0).as_text()


@pytest.mark.filterwarnings("error")
def test_a_sweep_without_doubt_is_silent():
    result = nm.sweep(square, {"x": [1.0, 2.0]}, progress=False)
    assert result.doubts == {} and result.doubtful.tolist() == [False, False]


def test_each_member_has_its_own_messages_and_one_warning_tells_all():
    def both(x, y):
        return warn_when_run(square(x) + y, (x + y) % 2 == 1, ODD)

    with pytest.warns(nm.AccuracyWarning) as caught:
        result = nm.sweep(both, {"x": XS, "y": [0.0, 1.0, 2.0]}, chunk_size=4, progress=False)
    np.testing.assert_array_equal(result.values, XS[:, None] ** 2 + np.arange(3))
    np.testing.assert_array_equal(result.doubtful, [[1, 0, 1], [1, 1, 1], [0, 1, 0]])
    assert [result.doubts[i] for i in [(0, 0), (1, 0), (1, 1)]] == [(ODD,), (LARGE,), (LARGE, ODD)]
    assert not result.failed.any()
    (text,) = [str(each.message) for each in caught]
    assert text.startswith("6 of 9 members") and text in repr(result)
    assert f"(1, 2), x=4, y=2: {LARGE}" in text and f"and 1 more: {ODD}" in text
    pytest.importorskip("xarray")
    member = result.to_xarray().sel(x=4.0, y=1.0)
    assert member.doubtful and member.doubt == f"{LARGE} {ODD}"


def in_scan(x):
    def step(total, weight):
        return total + square(weight * x), total

    total, earlier = jax.lax.scan(step, 0.0, jnp.array([0.5, 1.0, 0.5]))
    return total - 2 * earlier[1]


def in_while(x):
    def step(state):
        return state[0] + 1, state[1] + square(x / state[0]) * (state[0] == 1)

    return jax.lax.while_loop(lambda state: state[0] < 3, step, (1, 0.0))[1]


def in_custom_derivative(x):
    custom = jax.custom_jvp(square)
    custom.defjvp(lambda x, dx: (x[0] ** 2, 2 * x[0] * dx[0]))
    return custom(x)


PLACES = {
    "plain": square,
    "jit": jax.jit(jax.jit(square)),
    "vmap": lambda x: jax.vmap(square)(x * jnp.array([0.0, 1.0])).sum(),
    "grad": lambda x: x / 2 * jax.grad(jax.jit(square))(x),
    "scan": in_scan,
    "while": in_while,
    "cond": lambda x: jax.lax.cond(x > 1.5, square, jnp.square, x),
    "checkpoint": jax.checkpoint(square),
    "custom derivative": in_custom_derivative,
}


@pytest.mark.parametrize("place", PLACES)
def test_a_doubt_is_seen_at_any_depth_and_changes_no_value_or_gradient(place):
    result = doubting(PLACES[place], grad="x", chunk_size=3)
    assert result.doubts == {(1,): (LARGE,)}
    np.testing.assert_allclose(result.values, XS**2)
    np.testing.assert_allclose(result.gradients["x"], 2 * XS)


def test_only_the_branch_taken_counts_and_a_threshold_hides_nothing():
    def phase(x):
        return jnp.where(jax.lax.cond(x < 5, square, jnp.square, x) > 2, 1.0, 0.0)

    result = doubting(phase, [1.0, 4.0, 6.0], chunk_size=3)
    assert result.doubtful.tolist() == [False, True, False] and result.values.tolist() == [0, 1, 1]


@pytest.mark.parametrize("max_diagnoses", [0, 5])
def test_members_that_shared_a_failure_get_their_own_doubts(max_diagnoses):
    def fn(x):
        warnings.warn("Said while tracing.", nm.AccuracyWarning, stacklevel=1)
        x = contagious(require(x, x > 0, "no"))
        return square(warn_when_run(x, jnp.isnan(x), ODD))

    options = {"chunk_size": 3, "max_diagnoses": max_diagnoses, "progress": False}
    with pytest.warns(Warning) as caught:
        result = nm.sweep(fn, {"x": [1.0, -1.0, 4.0]}, **options)
    assert list(result.failures) == [(1,)] and result.doubts == {(2,): (LARGE,)}
    np.testing.assert_array_equal(result.values, [1, np.nan, 16])
    starts = [str(each.message)[:18] for each in caught]
    assert starts == ["Said while tracing", "1 of 3 members fai", "1 of 3 members may"]


def test_a_flag_does_not_spread_a_failure_to_values_that_had_no_check():
    def fn(x):
        checked = require(x, x > 0, "no")
        return warn_when_run((checked, 2 * x), checked > 3, LARGE)

    with pytest.warns(RuntimeWarning):
        result = nm.sweep(fn, {"x": [1.0, -1.0]}, progress=False)
    np.testing.assert_array_equal(result.values, [[1, np.nan], [2, -2]])


def test_doubts_survive_a_checkpoint_and_a_file(tmp_path):
    folder = tmp_path / "chunks"
    doubting(square, checkpoint=folder)
    min(folder.iterdir()).unlink()
    assert nm.load(folder).doubts == {(0,): (LARGE,)}
    nm.save(tmp_path / "scan.npz", doubting(square, checkpoint=folder))
    loaded = nm.load(tmp_path / "scan.npz")
    assert loaded.doubts == {(1,): (LARGE,)} and loaded.doubtful.tolist() == [False, True, False]
