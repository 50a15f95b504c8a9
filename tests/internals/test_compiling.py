"""nmjax's options reach XLA for its own programs, and for a user's only if they are passed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler
from models import lowered_programs

import nmjax as nm
from nmjax._jax import compiling, options
from nmjax._jax.compiling import QuickJit, without_compiling

PLAIN = options.options_beside("")
LIGHT = options.options_beside("", is_light=True)


@pytest.fixture
def seen(monkeypatch):
    """The options of each program that is compiled."""
    found = []
    original = compiler.get_compile_options

    def noting(*arguments, **given):
        found.append(given["env_options_overrides"])
        return original(*arguments, **given)

    for module in (options, compiling):
        monkeypatch.setattr(module, "OPTIONS", PLAIN)
        monkeypatch.setattr(module, "LIGHT_OPTIONS", LIGHT)
    monkeypatch.setattr(compiler, "get_compile_options", noting)
    return found


def sine(is_light):
    return QuickJit(lambda x: jnp.sin(x), is_light=is_light)


@pytest.mark.parametrize(("is_light", "expected"), [(True, LIGHT), (False, PLAIN)])
def test_a_program_that_is_compiled_by_itself_has_the_options(seen, is_light, expected):
    assert sine(is_light)(0.3) == pytest.approx(np.sin(0.3))
    assert seen[0] == expected


def test_a_users_jit_has_the_options_only_if_it_is_given_them(seen):
    slope = jax.grad(sine(is_light=True))
    assert jax.jit(slope)(0.3) == pytest.approx(np.cos(0.3))
    assert seen[0] == {}
    seen.clear()
    assert jax.jit(slope, compiler_options=nm.compiler_options())(0.3) == pytest.approx(np.cos(0.3))
    assert seen[0] == PLAIN


def test_the_published_options_are_a_new_dictionary(seen):
    nm.compiler_options().clear()
    assert nm.compiler_options() == options.options_beside("") != {}


@pytest.mark.user_settings
def test_the_published_options_leave_a_long_sum_its_digits():
    tenths = np.full(2**16, 0.1, np.complex64)
    assert jax.jit(jnp.sum, compiler_options=nm.compiler_options())(tenths) == jnp.sum(tenths)


def test_a_flag_of_the_user_is_not_overridden():
    name = "xla_backend_optimization_level"
    assert name in LIGHT
    assert name not in options.options_beside(f"--{name}=3", is_light=True)


def test_a_pytree_is_sliced_with_nothing_compiled():
    numbers = np.arange(37.0)
    device = jax.devices()[-1]
    tree = {"free": jax.device_put(numbers), "tied": jax.device_put(numbers, device), "on": numbers}
    with lowered_programs() as programs:
        cut = without_compiling(lambda x: x[:11], tree)
    assert not programs
    assert all(x.tolist() == list(range(11)) for x in cut.values())
    assert not cut["free"].committed and isinstance(cut["on"], np.ndarray)
    assert cut["tied"].committed and cut["tied"].devices() == {device}
