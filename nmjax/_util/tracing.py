"""Checks on values that may be traced, and what happens when one fails."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Int, PyTree

from nmjax._util.errors import AccuracyWarning
from nmjax._util.raising import raising

Tree = TypeVar("Tree")

# Marks each check in a traced program, so that `sweep` sees a failure whose NaN was swallowed.
CHECK_NAME = "nmjax_check"
# Followed by its message, marks each flag of `warn_when_run`.
DOUBT_PREFIX = "nmjax_doubt: "

# A JAX context, so that a function jitted earlier is traced again when it changes.
_on_failure = jax.make_user_context("raise")
_recorded: list[str] = []
_LIBRARIES = ("nmjax", "jax", "equinox", "contextlib")


def failures_as_nan() -> AbstractContextManager[None]:
    """A context in which traced code turns a failure into NaN and does not raise.

    Raising from compiled code takes a call into Python, which keeps a program out of the disk
    cache and of `jax.export`, and lets one bad member stop a whole batch or `vmap`.
    Inside this context a failed result is all NaN and its `status` holds the cause.

    Returns:
        A context manager.

    Examples:
        >>> H = np.array([[[1, 0], [0, -1]], [[0, 1], [0, 0]]])  # The second is not Hermitian.
        >>> with nm.failures_as_nan():
        ...     result = nm.solve(H, [], [1, 0], [1.0])
        >>> [nm.Status(code).name for code in result.status.tolist()]
        ['OK', 'BAD_INPUT']
    """
    return _on_failure("nan")


@contextmanager
def recording_failures() -> Iterator[list[str]]:
    """A context in which compiled code lists its failures' messages, and does not raise them.

    JAX wraps an exception from compiled code in a traceback, from which the message cannot be had.
    """
    _recorded.clear()
    with _on_failure("record" if is_raising() else "nan"):
        yield _recorded
    jax.effects_barrier()


def is_raising() -> bool:
    """False inside `failures_as_nan`."""
    return _on_failure.value != "nan"


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a JAX tracer, so that its value cannot be read."""
    return any(map(_is_tracer, map(type, jax.tree_util.tree_leaves(trees))))


@cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def nan_unless(ok: ArrayLike, tree: Tree) -> Tree:
    """`tree`, with NaN in its floating leaves and their derivatives where `ok` is false."""
    ok = checkpoint_name(ok, CHECK_NAME) if is_traced(ok) else ok

    def multiply(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        # A product, because a select would leave a plausible zero as the derivative.
        return leaf * jnp.where(ok, 1.0, jnp.nan)

    return jax.tree.map(multiply, tree)


def nan_derivatives_unless(ok: Array, outputs: Tree, inputs: PyTree) -> Tree:
    """`outputs`, whose derivative in every one of `inputs` is NaN where `ok` is false.

    A bad input may have been replaced by a harmless one, which leaves it a derivative of zero.
    Under `jit` of `grad` nothing else need be computed, so no check would ever be seen to fail.
    """
    return _tied(ok, outputs, eqx.filter(inputs, eqx.is_inexact_array))


@jax.custom_jvp
def _tied(ok: Array, outputs: Tree, inputs: PyTree) -> Tree:
    return outputs


@partial(_tied.defjvp, symbolic_zeros=True)
def _tied_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    ok, outputs, _ = primals
    _, changes, moves = tangents
    moved = [x.sum() for x in jax.tree.leaves(moves) if not isinstance(x, SymbolicZero)]
    if not moved:
        return _tied(*primals), changes
    # Zero or NaN, and linear in every tangent, so that reverse mode carries it to every input.
    poison = jnp.where(ok, 0.0, jnp.nan) * sum(x.real + x.imag for x in moved)

    def changed(value: Array, change: Array | SymbolicZero) -> Array | SymbolicZero:
        if not eqx.is_inexact_array(value):
            return change
        spread = jnp.broadcast_to(poison, value.shape).astype(value.dtype)
        return spread if isinstance(change, SymbolicZero) else spread + change

    return _tied(*primals), jax.tree.map(changed, outputs, changes)


def raise_when_run(value: Tree, index: Int[Array, ""], messages: Sequence[str]) -> Tree:
    """`value`, whose use raises `messages[index]` unless the traced `index` is negative."""
    if _on_failure.value == "raise":
        return raising(value, index, tuple(messages))
    if _on_failure.value == "record":
        jax.debug.callback(lambda k: _recorded.append(messages[int(k)]) if k >= 0 else None, index)
    return value


def warn_when_run(value: Tree, is_doubtful: ArrayLike, message: str) -> Tree:
    """`value`, with an `AccuracyWarning` of `message` if any of `is_doubtful` holds.

    A traced flag is only marked, for `sweep` or `optimize` to find, with no host callback.
    """
    if not is_traced(is_doubtful):
        if np.any(is_doubtful):
            warn_user(message, AccuracyWarning)
        return value
    if is_raising():  # Both trace under `failures_as_nan`, so neither is tracing this.
        return value
    flag = checkpoint_name(jnp.any(is_doubtful), DOUBT_PREFIX + message)

    def tied(leaf: Array) -> Array:
        # The same either way. Differentiation would drop a mark on which nothing depends.
        return jnp.where(flag, leaf, leaf) if is_traced(leaf) else leaf

    return jax.tree.map(tied, value)


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code."""
    warnings.warn(message, category, stacklevel=_level_of_user())


def is_called_by_user() -> bool:
    """Whether the function that asks was called from outside nmjax and JAX."""
    return _level_of_user() == 3


def later_warning(message: str, category: type[Warning]) -> Callable[[], None]:
    """A function that warns, whenever it is called, at the user's line that is running now."""
    frame = sys._getframe(_level_of_user() - 1)
    return partial(
        warnings.warn_explicit,
        message,
        category,
        frame.f_code.co_filename,
        frame.f_lineno,
        frame.f_globals.get("__name__", "<unknown>"),
        frame.f_globals.setdefault("__warningregistry__", {}),
    )


def _level_of_user() -> int:
    """The `stacklevel`, for the caller, of the nearest code outside nmjax and JAX."""
    frame = inspect.currentframe()
    level = 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    return level


def require(value: Tree, ok: ArrayLike, message: str) -> Tree:
    """Return `value` if all of `ok` holds, and raise `message` if not.

    A traced `ok` is checked when the program runs, provided that the returned value is used.
    """
    if not is_traced(ok):
        if not np.all(ok):
            raise ValueError(message)
        return value
    ok = jnp.all(ok)
    return raise_when_run(nan_unless(ok, value), jnp.where(ok, -1, 0), [message])
