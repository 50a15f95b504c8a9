"""A generator as a matrix, with the condition on the trace in place of one of its equations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._jax.factorisations import solve_linear
from nmjax._util.precision import epsilon
from nmjax.linalg.eigenbasis import rounding_of
from nmjax.linalg.matrices import max_norm
from nmjax.methods.frame import Frame
from nmjax.runtime.status import Condition, Status

NOT_UNIQUE = (
    "The steady state is not unique, or is reached too slowly to tell from rounding: something "
    "is conserved, as under pure dephasing or collective coupling. Add a coupling that breaks the "
    "symmetry, or `solve` from the initial state to a long time. If it is only slow, call "
    "`steady_state` once outside `jit`, and pass its `chosen` as the `method`."
)


def bordered(unitary: Array, dissipative: Array, frame: Frame) -> tuple[Array, Array]:
    """The generator with the trace in place of its first row, and what each row was divided by.

    Frequencies can lie 1e13 above the rates, so each equation is scaled by its own largest entry.
    """
    # What rounding has left of a degeneracy must not pass for a slow rate.
    rounding = jnp.maximum(rounding_of(frame.problem.H), rounding_of(frame.h))  # pyright: ignore
    unitary -= jax.lax.stop_gradient(jnp.where(abs(unitary) < rounding, unitary, 0))
    matrix = unitary + dissipative
    scales = jnp.maximum(abs(jax.lax.stop_gradient(matrix)).max(axis=1), max_norm(dissipative))
    scales = jnp.where(scales > 0, scales, 1)[:, None]
    # The equations of the populations add up to zero, so the first of them can give way.
    return (matrix / scales).at[0].set(jnp.eye(len(frame.h)).ravel()), scales


def solve_bordered(matrix: Float[Array, "n n"], b: Float[Array, "n k"]) -> tuple[Array, Condition]:
    """The solution of a bordered generator's equations, and that it is the only one."""
    solutions = solve_linear(matrix, jnp.column_stack([b, probes(len(b))]), refined=True)
    return solutions[:, :-2], uniqueness(matrix, solutions[:, -2:])


def probes(size: int) -> Float[Array, "n 2"]:
    """Right-hand sides with no pattern."""
    return jnp.sin(jnp.arange(1.0, 2 * size + 1) ** 2).reshape(size, 2)


def uniqueness(matrix: Float[Array, "n n"], responses: Float[Array, "n 2"]) -> Condition:
    """That the steady state is unique, from the solutions for the `probes`."""
    # A second zero mode would blow up the solution for almost any right-hand side, to about 1/ε.
    # Below this bound, the state still has three digits.
    is_unique = (max_norm(responses) < epsilon() ** -0.8) | ~jnp.isfinite(matrix).all()
    return Condition(is_unique, Status.NOT_UNIQUE, NOT_UNIQUE)
