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


def _gmres(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
    import lineax  # Slow to import.

    size, tolerance = jnp.linalg.norm(b), epsilon() ** 0.6
    b, apply = b / jnp.where(size > 0, size, 1), jax.jit(apply)
    operator = lineax.FunctionLinearOperator(
        apply, jax.eval_shape(lambda: b), closure_convert=False
    )

    def is_open(x: Vector) -> Array:
        return jnp.linalg.norm(b - apply(x)) > tolerance

    def cycles(x: Vector, length: int, count: int) -> Vector:
        # lineax would go on until a whole cycle has changed nothing, so each call is one cycle.
        solver = lineax.GMRES(rtol=0, atol=0, restart=length, max_steps=2)

        def cycle(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            residual = b - apply(carry[0])
            norm = jnp.linalg.norm(residual)
            step = solver.compute(operator, residual / norm, {})[0]  # pyright: ignore
            return carry[0] + norm * step, carry[1] + 1

        return jax.lax.while_loop(
            lambda c: is_open(c[0]) & (c[1] < count), cycle, (x, jnp.int32(0))
        )[0]

    longest = int(min(_LONG[0], max(memory_limit() / (4 * b.size), _SHORT[0])))
    x = cycles(cycles(b, *_SHORT), longest, _LONG[1])
    return jnp.where(is_open(x), jnp.nan, size * x)
