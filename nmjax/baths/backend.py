"""One formula, two back ends: NumPy for concrete values and JAX for tracers.

A formula takes the array module as its argument `xp`. Concrete values then cost no compilation
and are computed in double precision, whatever JAX's mode is.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nmjax._util.aliases import Unchecked
from nmjax._util.arrays import as_array
from nmjax._util.errors import argument
from nmjax._util.fields import Plain
from nmjax._util.precision import full_precision
from nmjax._util.tracing import is_traced, nan_unless, require
from nmjax.linalg.blocks import in_blocks

Tree = TypeVar("Tree")
Namespace = Any
"""`numpy` or `jax.numpy`."""
Values = Any
"""An array of either namespace."""

# The numbers in one block of a long evaluation: 8 MB if complex, which bounds the memory.
_BLOCK = 1 << 19


class HashableModule(Plain):
    """A pytree whose methods can be handed to `jax.jit`, which needs to hash them."""

    def __hash__(self) -> int:
        return id(self)


def namespace(*trees: PyTree) -> Namespace:
    """`jax.numpy` if any leaf is traced, and `numpy` if not."""
    return jnp if is_traced(*trees) else np


def on_host(tree: Tree) -> Tree:
    """`tree` with double-precision NumPy arrays as its leaves."""
    return jax.tree.map(lambda x: np.asarray(x, complex if np.iscomplexobj(x) else float), tree)


def readable(value: Values) -> Values:
    """A tracer as it is, and anything else in NumPy, where a check on it stays concrete."""
    return value if is_traced(value) else on_host(value)


def as_jax(value: Values) -> Array:
    """A JAX array, which stays concrete even while an outer function is being traced."""
    if is_traced(value):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value))


def constant(xp: Namespace, value: Values) -> Values:
    """`value` without its derivatives."""
    return value if xp is np else jax.lax.stop_gradient(value)


def numbers(value: Unchecked, name: str, dtype: type = float) -> Values:
    """An argument of a formula: NumPy if it is concrete, and JAX if it is traced."""
    return as_array(value, name, dtype, on_host=True)


def parameter(
    value: Unchecked, name: str, sign: Literal["> 0", ">= 0", ""] = ""
) -> Float[Array, ""]:
    """A finite real scalar of the given sign, which is checked at run time if it is traced."""
    x = numbers(value, name)
    if x.ndim:
        raise ValueError(
            f"`{name}` must be one number, but has shape {x.shape}. For many values, build the "
            "environment inside `jax.vmap`, or give `fit` a list of environments."
        )
    ok = (abs(x) < np.inf) & {"> 0": x > 0, ">= 0": x >= 0, "": True}[sign]
    got = "" if is_traced(x) else f", but got {float(x)}"
    return as_jax(require(x, ok, f"{argument(name)} must be finite{sign and ' and '}{sign}{got}."))


def require_unbatched(env: PyTree) -> None:
    """Refuse an environment that came out of `vmap`, whose formulas would mix up the axes."""
    if any(leaf.ndim for path, leaf in jax.tree.leaves_with_path(env) if str(path[-1]) == ".T"):
        raise ValueError("This environment has batch axes. Use it inside `jax.vmap`.")


def propagate_nan(tree: PyTree, value: Tree) -> Tree:
    """`value`, or NaN if a failed check has left NaN in `tree`, which a `where` could swallow."""
    return nan_unless(~jnp.isnan(sum(abs(leaf).sum() for leaf in jax.tree.leaves(tree))), value)


@full_precision()
def _apply(owner: PyTree, formula: str, *args: Array) -> Array:
    return propagate_nan(owner, getattr(owner, formula)(jnp, *args))


_apply_compiled = jax.jit(_apply, static_argnums=1)


def evaluate(owner: PyTree, formula: str, *args: Values) -> Values:
    """Call the method `formula(xp, *args)` of a pytree with the back end that suits."""
    require_unbatched(owner)
    if is_traced(owner, args):
        return _apply_compiled(owner, formula, *args)
    if not all(np.isfinite(arg).all() for arg in args):
        raise ValueError("The frequencies `w` or times `t` hold NaN or inf. Pass finite values.")
    return np.asarray(getattr(on_host(owner), formula)(np, *args))


def map_entries(xp: Namespace, f: Callable[[Values], Values], x: Values, cost: int) -> Values:
    """Apply `f` to the entries of `x` a block at a time, when each needs `cost` numbers."""
    flat = x.reshape(-1)
    size = max(1, _BLOCK // max(cost, 1))
    if flat.size <= size:
        return f(flat).reshape(x.shape)
    if xp is not np:
        return in_blocks(f, flat, size).reshape(x.shape)
    blocks = [f(flat[start : start + size]) for start in range(0, flat.size, size)]
    return np.concatenate(blocks).reshape(x.shape)
