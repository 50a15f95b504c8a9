"""The two halves of a Levenberg-Marquardt step, from optimistix, which is slow to import.

Its own loop would compile the model into itself, and knows no bounds. So the search takes its
descent and its trust region, and hands them the small linear problem ‖q + R d‖ of each point.
"""

from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jaxtyping import Array, ArrayLike, Bool, Float

from nmjax._util.precision import full_precision

Square = Float[ArrayLike, "n n"]
Column = Float[ArrayLike, " n"]


def _linear_model(R: Square, q: Column) -> Any:  # optimistix exports no type for it.
    return optx.FunctionInfo.ResidualJac(jnp.asarray(q), lx.MatrixLinearOperator(jnp.asarray(R)))


@jax.jit
@full_precision()
def damped_step(R: Square, q: Column, step_size: ArrayLike) -> Float[Array, " n"]:
    """The d that minimises ‖q + R d‖² + ‖d‖²/`step_size`."""
    descent = optx.DampedNewtonDescent(linear_solver=lx.QR())
    model = _linear_model(R, q)
    origin = jnp.zeros_like(q)
    state = descent.query(origin, model, descent.init(origin, model))
    step, _ = descent.step(jnp.asarray(step_size), state)
    return step


@jax.jit
@full_precision()
def judged(
    R: Square, q: Column, step: Column, change: ArrayLike
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether to accept a step that changed χ² by `change`, and the factor for the step size."""
    search = optx.ClassicalTrustRegion(high_cutoff=0.7, high_constant=5.0)
    model = _linear_model(R, q)
    origin = jnp.zeros_like(q)
    found = optx.FunctionInfo.Eval(model.as_min() + change / 2)
    # A new state has the step size one.
    state = search.init(origin, model)
    factor, accepts, _, _ = search.step(jnp.array(False), origin, step, model, found, state)
    return accepts, factor
