"""A large linear system by GMRES, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._jax.factorisations import one_member_at_a_time
from nmjax._util.limits import memory_limit
from nmjax._util.precision import epsilon

# A short cycle costs least for each product, and serves most systems. A long one is for those on
# which it stalls, such as a strongly coupled mode that hardly decays.
_SHORT, _LONG = (24, 12), (200, 40)
SHORTEST_CYCLE = _SHORT[0]

Vector = Float[Array, " n"]


def solve_iteratively(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
    """x with apply(x) = b, for a linear map that is near the identity. A stall gives NaN."""

    def solve(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
        return one_member_at_a_time(lambda b: _gmres(apply, b), b)

    return jax.lax.custom_linear_solve(apply, b, solve, solve)


def _cycle(apply: Callable[[Vector], Vector], residual: Vector, length: int) -> Vector:
    """The correction that one cycle of GMRES finds."""
    import lineax  # Slow to import.

    like, norm = jax.eval_shape(lambda: residual), jnp.linalg.norm(residual)
    operator = lineax.FunctionLinearOperator(apply, like, closure_convert=False)
    # lineax would go on until a whole cycle has changed nothing.
    solver = lineax.GMRES(rtol=0, atol=0, restart=length, max_steps=2)
    return norm * solver.compute(operator, residual / norm, {})[0]  # pyright: ignore


def _gmres(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
    size, tolerance = jnp.linalg.norm(b), epsilon() ** 0.6
    b, apply = b / jnp.where(size > 0, size, 1), jax.jit(apply)

    def is_open(x: Vector) -> Array:
        return jnp.linalg.norm(b - apply(x)) > tolerance

    def cycles(x: Vector, length: int, count: int) -> Vector:
        def cycle(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            return carry[0] + _cycle(apply, b - apply(carry[0]), length), carry[1] + 1

        return jax.lax.while_loop(
            lambda c: is_open(c[0]) & (c[1] < count), cycle, (x, jnp.int32(0))
        )[0]

    longest = int(min(_LONG[0], max(memory_limit() / (4 * b.size), _SHORT[0])))
    x = cycles(cycles(b, *_SHORT), longest, _LONG[1])
    return jnp.where(is_open(x), jnp.nan, size * x)


def improved(
    apply: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    b: Vector,
    length: int,
    least_gain: float,
) -> tuple[Vector, Float[Array, ""]]:
    """x with apply(x) ≈ b, and its preconditioned residual beside x. It has no derivative.

    Cycles of `length` go on down to rounding, as long as each gains the factor `least_gain`.
    """
    near_identity, target = jax.jit(lambda x: precondition(apply(x))), precondition(b)

    def relative(x: Vector, residual: Vector) -> Array:
        return jnp.linalg.norm(residual) / jnp.maximum(jnp.linalg.norm(x), jnp.finfo(x.dtype).tiny)

    def cycle(carry: tuple) -> tuple:
        x, residual, _ = carry
        x += _cycle(near_identity, residual, length)
        left = target - near_identity(x)
        has_gained = least_gain * jnp.linalg.norm(left) < jnp.linalg.norm(residual)
        return x, left, has_gained & (relative(x, left) > epsilon() ** 0.8)

    first = jnp.zeros_like(b), target, jnp.linalg.norm(target) > 0
    x, residual, _ = jax.lax.while_loop(lambda carry: carry[2], cycle, first)
    return x, relative(x, residual)
