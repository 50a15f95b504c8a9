"""A large linear system by restarted GMRES, with implicit derivatives.

The spaces are those of `arnoldi.py`. A cycle there costs only the vectors that it uses, and its
program holds the linear map once. lineax's GMRES does neither, and compiles several times slower.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from nmjax._jax.factorisations import one_member_at_a_time
from nmjax._util.limits import memory_limit
from nmjax._util.precision import epsilon
from nmjax.linalg.arnoldi import Krylov

# A long cycle is needed only by such systems as a strongly coupled mode that hardly decays.
SHORTEST_CYCLE = 31
_LONGEST_CYCLE = 399

Vector = Float[Array, " n"]


class _Restart(NamedTuple):
    """The state between two cycles."""

    x: Vector
    residual: Vector
    goes_on: Bool[Array, ""]


def solve_iteratively(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
    """x with apply(x) = b, for a linear map that is near the identity. A stall gives NaN."""

    def solve(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
        def one_member(b: Vector) -> Vector:
            length = cycle_length(b, _LONGEST_CYCLE)
            tol = epsilon() ** 0.6
            x, residual = restarted_gmres(apply, b, length, tol, least_gain=1.2)
            return jnp.where(residual <= tol, x, jnp.nan)

        return one_member_at_a_time(one_member, b)

    return jax.lax.custom_linear_solve(apply, b, solve, solve)


def cycle_length(b: Vector, longest: int) -> int:
    """The most vectors like b, up to `longest`, that leave room for the rest of a run."""
    return int(min(longest, max(memory_limit() / (4 * b.size), SHORTEST_CYCLE)))


def restarted_gmres(
    apply: Callable[[Vector], Vector], b: Vector, length: int, tol: ArrayLike, least_gain: float
) -> tuple[Vector, Float[Array, ""]]:
    """x with apply(x) ≈ b, and its residual relative to x. It has no derivative.

    Cycles of up to `length` vectors go on down to `tol`, as long as each gains `least_gain`.
    """
    apply = jax.jit(apply)
    one = jnp.ones(1)
    norm = jnp.linalg.norm

    def size(x: Vector) -> Array:
        return jnp.where(norm(x) > 0, norm(x), norm(b) + jnp.finfo(x.dtype).tiny)

    def cycle(last: _Restart) -> _Restart:
        aim = 0.5 * tol * size(last.x) / norm(last.residual)
        # `Krylov` solves (z − L) x = b, so z = 1 and L = 1 − `apply`.
        space = Krylov.of(lambda v: v - apply(v), last.residual, one, aim, length)
        x = last.x + space.least_residual(one)
        residual = b - apply(x)
        has_gained = least_gain * norm(residual) < norm(last.residual)
        return _Restart(x, residual, has_gained & (norm(residual) > tol * size(x)))

    first = _Restart(jnp.zeros_like(b), b, goes_on=norm(b) > 0)
    last = jax.lax.while_loop(lambda state: state.goes_on, cycle, first)
    return last.x, norm(last.residual) / size(last.x)
