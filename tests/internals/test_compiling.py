"""nmjax's options reach XLA for the programs that gain from them, and for no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler

import nmjax as nm
from nmjax._jax import options
from nmjax._jax.compiling import QuickJit
from nmjax._jax.options import Kind

PLAIN, LIGHT = (options.options_beside("", is_light) for is_light in (False, True))
LARGE = np.zeros(10**5)

in_jaxlib_0_10 = pytest.mark.skipif(not options.HAS_OLDER_EMITTER, reason="Only it is wrapped.")


@pytest.fixture
def seen(monkeypatch):
    """The options of each program that is compiled."""
    found, original = [], compiler.get_compile_options

    def noting(*arguments, **given):
        found.append(given["env_options_overrides"])
        return original(*arguments, **given)

    monkeypatch.setattr(options, "OPTIONS", PLAIN)
    monkeypatch.setattr(options, "LIGHT_OPTIONS", LIGHT)
    monkeypatch.setattr(compiler, "get_compile_options", noting)
    return found


def sine(kind):
    return QuickJit(lambda x: jnp.sin(x), kind)


@pytest.mark.parametrize(("kind", "expected"), [(Kind.LIGHT, LIGHT), (Kind.HEAVY, PLAIN)])
def test_a_program_that_is_compiled_by_itself_has_the_options(seen, kind, expected):
    assert sine(kind)(0.3) == pytest.approx(np.sin(0.3))
    assert seen[0] == expected
    seen.clear()
    assert jax.grad(sine(kind))(0.3) == pytest.approx(np.cos(0.3))
    assert (expected in seen) == options.HAS_OLDER_EMITTER


@pytest.mark.parametrize(
    ("kind", "expected"), [(Kind.LIGHT, LIGHT), (Kind.PLAIN, PLAIN), (Kind.HEAVY, {})]
)
def test_a_users_jit_gets_the_options_of_what_it_calls(seen, kind, expected):
    assert jax.jit(jax.grad(sine(kind)))(0.3) == pytest.approx(np.cos(0.3))
    assert seen[0] == (expected if options.HAS_OLDER_EMITTER else {})


@in_jaxlib_0_10
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda ours, x: jnp.cos(x[0]), {}),
        (lambda ours, x: ours(jnp.cos(x).sum()), {}),
        (lambda ours, x: ours(jax.jit(lambda x: jnp.arange(1e6).dot(jnp.arange(1e6)))(0.0)), {}),
        (lambda ours, x: ours(x).sum(), PLAIN),
    ],
    ids=["no call", "large array", "large array in another function", "large batch"],
)
def test_a_users_large_arrays_are_not_slowed(seen, function, expected):
    ours = sine(Kind.LIGHT)
    jax.jit(lambda x: function(ours, x)).lower(LARGE).compile()
    assert seen == [expected]


def test_a_users_own_options_come_first(seen):
    own, ours = {"xla_backend_optimization_level": 2}, sine(Kind.LIGHT)
    jax.jit(lambda x: ours(x), compiler_options=own).lower(0.3).compile()
    assert seen == [own]


def test_a_flag_of_the_user_is_not_overridden():
    name = "xla_backend_optimization_level"
    assert name in LIGHT
    assert name not in options.options_beside(f"--{name}=3", is_light=True)


@pytest.mark.parametrize(
    ("size", "method", "kind"),
    [(2, nm.Redfield(), Kind.LIGHT), (5, nm.Redfield(), Kind.PLAIN), (2, nm.HEOM(1), Kind.HEAVY)],
)
def test_a_solve_is_named_for_its_kind(size, method, kind):
    def states(H):
        couplings = [nm.Coupling(np.eye(size), nm.ExponentSum([0.1], [1.0]))]
        return nm.solve(H, couplings, np.eye(size)[0], [1.0], method).states

    names = [x.params.get("name", "") for x in jax.make_jaxpr(states)(np.eye(size)).eqns]
    assert set(filter(None, map(Kind.of, names))) == {kind}
