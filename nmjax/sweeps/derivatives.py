"""Jacobians of a traced member, in whichever mode is cheaper and available."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax._jax.programs import Traced, as_function
from nmjax.sweeps.space import Space


def names_to_differentiate(grad: Any, space: Space) -> tuple[str, ...]:
    """Check the user's `grad`."""
    if isinstance(grad, bool):
        grad = space.parameters if grad else ()
    names = tuple(dict.fromkeys(grad if isinstance(grad, list | tuple | dict) else [grad]))
    for name in names:
        if name not in space.parameters:
            raise ValueError(
                f"`grad` must be True or name some of {list(space.parameters)}, but got {name!r}."
            )
        values = space.parameters[name]
        if not eqx.is_array(values) or values.dtype.kind not in "iuf":
            raise TypeError(
                f"`grad` needs real parameters, but `{name}` is not an array of real numbers. "
                "Sweep real numbers, and build it from them inside the function."
            )
    return names


def with_jacobians(program: Traced, positions: Sequence[int]) -> Traced:
    """`program`, followed for each input in `positions` by the Jacobian of each inexact output."""
    inputs = sum(program.in_avals[position].size for position in positions)  # pyright: ignore
    outputs = sum(aval.size for aval in program.out_avals if is_inexact(aval))  # pyright: ignore
    cheaper, other = (jax.jacfwd, jax.jacrev) if inputs <= outputs else (jax.jacrev, jax.jacfwd)

    def trace(mode: Callable[..., Any]) -> Traced:
        return jax.make_jaxpr(partial(_jacobians, mode, program, positions))(*program.in_avals)

    try:
        return trace(cheaper)
    except (TypeError, ValueError, NotImplementedError):
        # A while loop has no reverse mode, and a custom_vjp has no forward mode.
        return trace(other)


def is_inexact(leaf: Any) -> bool:
    """Whether an array, or the description of one, is real or complex floating point."""
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _jacobians(
    mode: Callable[..., Any], program: Traced, positions: Sequence[int], *inputs: Array
) -> list[Array]:
    def real_parts(*inputs: Array) -> tuple[list[list[Array]], list[Array]]:
        values = as_function(program)(*inputs)
        inexact = filter(is_inexact, values)
        return [[x.real, x.imag] if jnp.iscomplexobj(x) else [x] for x in inexact], values

    jacobians, values = mode(real_parts, argnums=tuple(positions), has_aux=True)(*inputs)
    return values + [
        parts[0][k] if len(parts) == 1 else jax.lax.complex(parts[0][k], parts[1][k])
        for k in range(len(positions))
        for parts in jacobians
    ]
