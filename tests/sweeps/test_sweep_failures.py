"""A failed member is marked with its cause, and costs no other member its value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contagion import contagious_smooth

from nmjax._util.tracing import failures_as_nan, is_traced, require
from nmjax.sweeps import sweep


def root(x):
    return jnp.sqrt(require(x, x >= 0, "`x` is negative."))


def failing(fn, xs, **options):
    with pytest.warns(RuntimeWarning, match="members failed") as caught:
        result = sweep(fn, {"x": xs}, progress=False, **options)
    assert len(caught) == 1
    return result


def test_the_cause_is_the_error_of_a_plain_call():
    result = failing(root, [4.0, -1.0, 9.0], chunk_size=2)
    assert result.failures == {(1,): "ValueError: `x` is negative."}
    np.testing.assert_array_equal(result.failed, [False, True, False])
    np.testing.assert_array_equal(result.values, [2, np.nan, 3])
    assert "1 of 3 members failed" in repr(result) and "x=-1" in repr(result)


def test_the_cause_is_found_inside_a_jitted_function():
    result = failing(jax.jit(root), [4.0, -1.0])
    assert result.failures == {(1,): "`x` is negative."}


def test_nan_without_an_error_names_the_output():
    result = failing(lambda x: {"fine": x, "log": jnp.log(x)}, [0.0, 1.0])
    assert result.failures == {(0,): "NaN or inf in value['log']."}
    np.testing.assert_array_equal(result.values["fine"], [0, 1])


def test_an_infinite_derivative_is_a_failure_that_keeps_its_value():
    result = failing(root, [0.0, 4.0], grad="x")
    assert result.failures == {(0,): "NaN or inf in d(value)/d(x)."}
    np.testing.assert_array_equal(result.values, [0, 2])


@pytest.mark.parametrize("max_diagnoses", [0, 5])
def test_members_that_shared_a_failure_are_recovered(max_diagnoses):
    def square(x):
        return contagious_smooth(require(x, x > 0, "no")) ** 2

    result = failing(square, [1.0, -1.0, 3.0], grad="x", chunk_size=3, max_diagnoses=max_diagnoses)
    assert list(result.failures) == [(1,)]
    np.testing.assert_array_equal(result.values, [1, np.nan, 9])
    np.testing.assert_array_equal(result.gradients["x"], [2, np.nan, 6])


def test_thousands_of_failures_take_few_plain_calls():
    plain_calls = []

    def counted(x):
        plain_calls.append(not is_traced(x))
        return root(x)

    result = failing(counted, np.arange(-2000.0, 10), chunk_size=4 * 67, max_diagnoses=3)
    assert sum(plain_calls) == 3 and result.failed.sum() == 2000
    assert "parameters_at" in result.failures[(1999,)]
    with pytest.raises(ValueError, match="negative"):
        root(**result.parameters_at(1999))


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("max_diagnoses", [0, 5])
def test_a_threshold_does_not_hide_a_failure(wrap, max_diagnoses):
    checked_root = wrap(lambda x: root(x * np.ones(2)).mean())

    def phase(x):
        is_large = checked_root(x) + checked_root(x + 7) > 6
        return {"phase": jnp.where(is_large, 1.0, 0.0), "unchecked": 2 * x}

    result = failing(phase, [9.0, -1.0, 1.0], max_diagnoses=max_diagnoses)
    assert list(result.failures) == [(1,)]
    np.testing.assert_array_equal(result.values["phase"], [1, np.nan, 0])
    np.testing.assert_array_equal(result.values["unchecked"], [18, -2, 2])


def test_a_hidden_failure_is_marked_even_where_nothing_raises():
    with failures_as_nan():
        result = failing(lambda x: jnp.where(jax.jit(root)(x) > 2, 1.0, 0.0), [9.0, -1.0])
    np.testing.assert_array_equal(result.values, [1, np.nan])
