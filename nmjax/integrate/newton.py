"""The inverse of a collocation step's equations, for a block whose stiffness is not diagonal.

If the block's linear part is a constant matrix J, the equations y − h J y M = r fall apart in the
eigenbasis of the integration matrix M: one system 1 − hλJ for each eigenvalue λ (Butcher, BIT 16,
237 (1976)). Where J changes within the step, this inverse still makes an iteration converge.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._jax.factorisations import solve_linear
from nmjax._jax.products import matmul, times_matrix
from nmjax._util.limits import require_memory
from nmjax.integrate.flat import FlatLayout
from nmjax.integrate.ode import LinearODE, Values
from nmjax.integrate.radau import tableau
from nmjax.linalg.expm import one_norm


def step_inverse(
    block: LinearODE, length: Float[Array, ""], like: Values
) -> tuple[Callable[[Values], Values], Float[Array, ""]]:
    """The inverse as a function of values at the nodes, and the norm of hJ."""
    nodes = like.shape[-1]
    # A block is only real-linear, so its real and imaginary parts are separate unknowns.
    layout = FlatLayout({"block": like[..., 0]})

    def to_rows(y: Values) -> Float[Array, "unknowns nodes"]:
        return layout.pack({"block": y})

    def from_rows(rows: Float[Array, "unknowns nodes"]) -> Values:
        return layout.unpack(rows)["block"]

    def column(unit: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        y = from_rows(jnp.broadcast_to(unit[:, None], (len(unit), nodes)))
        return to_rows(block.linear_part(y, with_tangent_only=False))[:, nodes // 2]

    identity = jnp.eye(layout.size)
    require_memory(
        4 * nodes * identity.size,
        f"An implicit step for {len(identity):,} unknowns, as a very fast Lindblad rate asks for,",
        "Truncate the system, or pass `stiff=False` to the method for many short steps.",
    )
    matrix = jax.lax.stop_gradient(length * jax.vmap(column, out_axes=1)(identity))
    systems = identity - tableau().eigenvalues[:, None, None] * matrix
    inverses = jax.vmap(solve_linear, (0, None))(systems, identity.astype(systems.dtype))

    def inverse(residual: Values) -> Values:
        modes = times_matrix(to_rows(residual) + 0j, tableau().to_modes)
        solution = matmul(inverses, modes.T[:, :, None])[:, :, 0].T
        return from_rows(times_matrix(solution, tableau().from_modes).real)

    return inverse, one_norm(matrix)
