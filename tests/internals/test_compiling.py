"""nmjax's options reach XLA wherever JAX lets them, and are no obstacle elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler

from nmjax._jax import compiling


@pytest.mark.parametrize(
    ("transform", "expected", "has_options"),
    [
        (lambda f: f, np.sin(0.3), True),
        (jax.grad, np.cos(0.3), compiling._HAS_OLDER_EMITTER),
        (lambda f: jax.jit(jax.grad(f)), np.cos(0.3), False),
    ],
    ids=["plain", "grad", "jit"],
)
def test_the_options_apply_to_a_program_that_is_compiled_by_itself(
    monkeypatch, transform, expected, has_options
):
    seen, original = [], compiler.get_compile_options

    def noting(*arguments, **options):
        seen.append(options["env_options_overrides"] == compiling.OPTIONS)
        return original(*arguments, **options)

    monkeypatch.setattr(compiling, "OPTIONS", compiling.options_beside(""))
    monkeypatch.setattr(compiler, "get_compile_options", noting)
    quick = compiling.QuickJit(lambda x: jnp.sin(x))
    assert transform(lambda x: quick.for_arguments(x)(x))(0.3) == pytest.approx(expected)
    assert seen and any(seen) == has_options


def test_a_flag_of_the_user_is_not_overridden():
    name = "xla_backend_optimization_level"
    assert name in compiling.options_beside("", is_light=True)
    assert name not in compiling.options_beside(f"--{name}=3", is_light=True)
