"""Jacobians of a traced member, in whichever mode is cheaper and available."""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax._jax.programs import Traced, as_function
from nmjax.sweeps.space import Space

Mode = Callable[..., Callable]
"""`jax.jacfwd` or `jax.jacrev`."""


def names_to_differentiate(grad: str | Sequence[str] | bool, space: Space) -> tuple[str, ...]:
    """Check the user's `grad`."""
    if isinstance(grad, bool):
        grad = list(space.parameters) if grad else []
    is_several = isinstance(grad, list | tuple | dict)
    listed: list = list(grad) if is_several else [grad]
    names = tuple(dict.fromkeys(listed))  # Each once, in the order given.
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
    # Forward mode costs a pass for each input, and reverse mode one for each output.
    cheaper = jax.jacfwd if inputs <= outputs else jax.jacrev
    other = jax.jacrev if inputs <= outputs else jax.jacfwd

    def trace(mode: Mode) -> Traced:
        return jax.make_jaxpr(partial(_jacobians, mode, program, positions))(*program.in_avals)

    try:
        return trace(cheaper)
    except (TypeError, ValueError, NotImplementedError):
        # A while loop has no reverse mode, and a custom_vjp has no forward mode.
        return trace(other)


def is_inexact(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether an array, or the description of one, is real or complex floating point."""
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _jacobians(
    mode: Mode, program: Traced, positions: Sequence[int], *inputs: Array
) -> list[Array]:
    # Reverse mode needs real outputs, so a complex one is split in two and joined again.
    def real_parts(*inputs: Array) -> tuple[list[list[Array]], list[Array]]:
        values = as_function(program)(*inputs)
        inexact = filter(is_inexact, values)
        return [[x.real, x.imag] if jnp.iscomplexobj(x) else [x] for x in inexact], values

    jacobians, values = mode(real_parts, argnums=tuple(positions), has_aux=True)(*inputs)
    outputs = list(values)
    for k in range(len(positions)):
        for parts in jacobians:
            by_input = [part[k] for part in parts]
            is_complex = len(by_input) == 2
            outputs.append(jax.lax.complex(*by_input) if is_complex else by_input[0])
    return outputs
