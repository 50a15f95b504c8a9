"""What reads or rebuilds a jaxpr still understands the jaxprs that JAX makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import distance

from nmjax._jax.doubts import with_doubts
from nmjax._jax.programs import Program, as_function, results_of_steps
from nmjax._util.limits import bytes_of
from nmjax._util.tracing import failures_as_nan, nan_unless, warn_when_run


def split(function):
    return Program.split(jax.make_jaxpr(function)(0.5))


def wave(frequency, amplitudes, shape=jnp.sin):
    return lambda t: shape(frequency * t) * amplitudes


def test_programs_that_differ_only_in_their_numbers_are_equal():
    functions = wave(2.0, np.array([1.0, 2.0])), wave(3.0, np.array([4.0, 5.0]))
    (first, _), (second, numbers) = map(split, functions)
    assert first == second and hash(first) == hash(second)
    assert distance(first(*numbers, 0.7)[0], np.sin(2.1) * np.array([4, 5])) < 1e-14
    assert len({str(jax.make_jaxpr(function)(0.5)) for function in functions}) == 2


def test_equal_programs_are_traced_once():
    traced = []

    def run(program, numbers):
        traced.append(program)
        return program(*numbers, 0.7)

    compiled = jax.jit(run, static_argnums=0)
    for function in (wave(2.0, np.ones(2)), wave(3.0, np.zeros(2))):
        compiled(*split(function))
    assert len(traced) == 1
    compiled(*split(wave(2.0, np.ones(2), jnp.cos)))
    assert len(traced) == 2


@pytest.mark.parametrize(
    "functions",
    [
        [wave(2.0, np.ones(2)), wave(2.0, np.ones(3))],
        [lambda t: t**2, lambda t: t**3],
        [jax.jit(wave(2.0, np.ones(2))), jax.jit(wave(3.0, np.ones(2)))],
        [jax.jit(wave(2.0, np.ones(2))), jax.jit(wave(2.0, np.zeros(2)))],
    ],
    ids=["shape", "power", "inner number", "inner array"],
)
def test_different_functions_do_not_share_a_result(functions):
    compiled = jax.jit(lambda program, numbers: program(*numbers, 0.7)[0], static_argnums=0)
    for function in functions:
        assert distance(compiled(*split(function)), function(0.7)) < 1e-14


def checked(x):
    return nan_unless(x > 0, x)


@pytest.mark.parametrize("check", [checked, jax.jit(lambda x: jax.jit(checked)(x))])
def test_a_failed_check_shows_through_a_comparison(check):
    plain = jax.make_jaxpr(lambda x: (jnp.where(check(x) > 1, 1.0, 0.0), 2 * x))(0.5)
    visible = as_function(with_doubts(plain, shows_failures=True)[0])
    np.testing.assert_array_equal(visible(3.0), [1, 6])
    np.testing.assert_array_equal(visible(-3.0), [np.nan, -6])
    np.testing.assert_array_equal(as_function(plain)(-3.0), [0, -6])


def test_a_program_without_checks_is_left_alone():
    program = jax.make_jaxpr(jnp.sin)(0.5)
    assert with_doubts(program, shows_failures=True) == (program, ())


def test_a_doubt_about_a_checked_value_does_not_spoil_the_others():
    def function(x):
        large = checked(x) > 2
        return jnp.where(large, 1.0, 0.0), warn_when_run(2 * x, large, "Large.")

    with failures_as_nan():
        program, messages = with_doubts(jax.make_jaxpr(function)(0.5), shows_failures=True)
    assert messages == ("Large.",)
    np.testing.assert_array_equal(np.hstack(as_function(program)(3.0)), [True, 1, 6])
    np.testing.assert_array_equal(np.hstack(as_function(program)(-3.0)), [False, np.nan, -6])


def outer_sum(x):
    return jnp.sin(x[:, None] * x).sum(axis=0)


def in_a_loop(x):
    return jax.lax.fori_loop(0, 5, lambda _, y: outer_sum(y + x), jnp.zeros(100))


@pytest.mark.parametrize("function", [outer_sum, jax.jit(outer_sum), in_a_loop])
def test_the_largest_array_is_found_at_any_depth(function):
    results = results_of_steps(jax.make_jaxpr(function)(np.ones(100)))
    assert max(bytes_of([x]) for x in results) == 8 * 100**2
