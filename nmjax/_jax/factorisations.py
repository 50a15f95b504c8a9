"""Matrix factorisations that are safe under `vmap` on a CPU.

There a batched LAPACK call waits on XLA's thread pool from inside it, so as many calls side by
side as there are cores deadlock. These take the members of a batch one at a time instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Complex, Float


def _one_at_a_time(function: Callable) -> Callable:
    """`function`, which must not be differentiated."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: Any, *args: Any) -> tuple[Any, Any]:
        args = jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)),
            list(args),
            is_batched,
        )
        result = jax.lax.platform_dependent(
            *args,
            cpu=lambda *args: jax.lax.map(lambda member: wrapped(*member), args),
            default=jax.vmap(function),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def frozen_eigh(h: Complex[Array, "d d"]) -> tuple[Float[Array, " d"], Complex[Array, "d d"]]:
    """Eigenvalues and eigenvectors, with no derivative."""
    return _one_at_a_time(lambda h: tuple(jnp.linalg.eigh(h)))(jax.lax.stop_gradient(h))


def solve_linear(matrix: Float[Array, "n n"], b: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """matrix⁻¹ b, with implicit derivatives that reuse the factorisation."""
    factorise = _one_at_a_time(lambda matrix: jax.scipy.linalg.lu_factor(matrix))
    factors = factorise(jax.lax.stop_gradient(matrix))

    def solver(trans: int) -> Callable:
        solve = _one_at_a_time(lambda factors, b: jax.scipy.linalg.lu_solve(factors, b, trans))
        return lambda _, b: solve(factors, b)

    matvec = partial(jnp.matmul, matrix, precision="highest")
    return jax.lax.custom_linear_solve(matvec, b, solver(0), solver(1))
