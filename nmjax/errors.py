"""How nmjax reports bad values, whether they are concrete or traced."""

import importlib
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import ArrayLike

Tree = TypeVar("Tree")

# Marks each check in a traced program, so that `sweep` sees a failure whose NaN was swallowed.
CHECK_NAME = "nmjax_check"

# A JAX context, so that a function jitted earlier is traced again when it changes.
_raising = jax.make_user_context(True)


class SolverError(RuntimeError):
    """A computation on valid input failed. The message gives the cause and the remedy."""


def failures_as_nan() -> AbstractContextManager[None]:
    """A context in which traced code turns a failure into NaN and does not raise.

    Raising from compiled code takes a host callback, which keeps a program out of
    `jax.export` and the persistent compilation cache, and lets one bad member stop a whole
    `vmap`. Inside this context a failed result is all NaN and its `status` holds the cause.
    """
    return _raising(False)


def is_raising() -> bool:
    """False inside `failures_as_nan`."""
    return _raising.value


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def nan_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """`tree`, with NaN in its floating leaves and their derivatives where `ok` is false."""
    ok = checkpoint_name(ok, CHECK_NAME) if is_traced(ok) else ok

    def spoil(leaf: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        # A product, because a select would leave a plausible zero as the derivative.
        return leaf * jnp.where(ok, 1.0, jnp.nan)

    return jax.tree.map(spoil, tree)


def require(value: Tree, ok: ArrayLike, message: str) -> Tree:
    """Return `value` if all of `ok` holds, and raise `message` if not.

    A traced `ok` is checked when the program runs, provided that the returned value is used.
    """
    if not is_traced(ok):
        if not np.all(ok):
            raise ValueError(message)
        return value
    ok = jnp.all(ok)
    value = nan_unless(ok, value)
    return eqx.error_if(value, ~ok, message) if is_raising() else value


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with nmjax's `{extra}` extra. Run "
            f'`pip install ".[{extra}]"` in the nmjax checkout, or `pip install {package}`.'
        ) from error
