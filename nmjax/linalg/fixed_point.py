"""The fixed point of a map that is affine block by block, with implicit derivatives.

The vector has a background, whose image does not depend on the rest, and a state, in which the map
is affine once the background is fixed. Newton's method finds first one and then the other. The
Jacobian comes from differences of the map itself, which are exact where it is affine, so no
derivative has to be compiled. Each linear system is solved in a Krylov space, whose size depends on
how many modes are slow, and not on how slow they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from nmjax._jax.factorisations import one_member_at_a_time
from nmjax._util.precision import epsilon
from nmjax.linalg.arnoldi import Krylov
from nmjax.linalg.krylov import cycle_length

Vector = Float[Array, " n"]

_MOST_VECTORS = 1000
_MOST_PASSES = 16
# The background can be quadratic in its own first blocks, so its differences are short ones.
_BACKGROUND_STEP = 0.05
_BACKGROUND, _PROBE, _STATE, _DONE = range(4)


class FixedPoint(NamedTuple):
    """The point, what the map still moves it by, and by how much 1/(1 − J) enlarges the probe."""

    point: Vector
    residual: Float[Array, ""]
    amplification: Float[Array, ""]


def _solved(jacobian: Callable[[Vector], Vector], b: Vector, tol: ArrayLike) -> Vector:
    """x with x − J x = b, or NaN."""
    most = cycle_length(b, _MOST_VECTORS)
    one = jnp.ones(1)
    return Krylov.of(jacobian, b, one, tol, most).solutions(one)[0]


def fixed_point(
    function: Callable[[Vector], Vector],
    guess: Vector,
    probe: Vector,
    backgrounds: list[slice],
    tol: ArrayLike,
    largest_amplification: ArrayLike,
) -> FixedPoint:
    """y = function(y).

    Args:
        function: The map, whose values are good to `tol`.
        guess: Where to begin. The state's entries are of size one.
        probe: A direction of the state that would show a second fixed point.
        backgrounds: The blocks of the background, each of which has a size of its own.
        tol: The residual at which to stop.
        largest_amplification: Beyond this the point is not unique, and is not looked for.
    """
    is_background = np.zeros(len(guess), bool)
    for block in backgrounds:
        is_background[block] = True

    def units(y: Vector) -> Vector:
        found = jnp.ones_like(y)
        for block in backgrounds:
            size = abs(y[block]).max(initial=0)
            found = found.at[block].set(jnp.where(size > 0, size, 1))
        return found

    def newton(function: Callable[[Vector], Vector], guess: Vector) -> tuple[Vector, Array]:
        def one_pass(carry: tuple) -> tuple:
            y, stage, before, amplification, count = carry
            image = function(y)
            unit = units(image)
            errors = (image - y) / unit
            error = abs(jnp.where(is_background == (stage == _BACKGROUND), errors, 0)).max()
            # The map is noisy at its own tolerance, so a pass that gains little is the last.
            is_over = (stage == _PROBE) | ~((error > tol) & (error < before / 3))
            stage = jnp.where(amplification < largest_amplification, stage + is_over, _DONE)
            moves = is_background == (stage == _BACKGROUND)
            step = jnp.where(stage == _BACKGROUND, _BACKGROUND_STEP, 1)

            def jacobian(v: Vector) -> Vector:
                return moves * (function(y + step * unit * v) - image) / (step * unit)

            b = jnp.where(stage == _PROBE, probe, moves * errors)
            aim = jnp.where(
                stage == _PROBE, 1e-4, jnp.maximum(tol / (10 * abs(b).max()), 1e3 * epsilon())
            )
            x = jax.lax.cond(
                stage < _DONE, lambda: _solved(jacobian, b, jnp.fmin(aim, 0.01)), lambda: 0 * b
            )
            gain = jnp.nan_to_num(jnp.linalg.norm(x) / jnp.linalg.norm(probe), nan=jnp.inf)
            y = jnp.where(stage == _PROBE, y, y + unit * x)
            amplification = jnp.where(stage == _PROBE, gain, amplification)
            left = jnp.where(stage == _DONE, abs(errors).max(), abs(moves * errors).max())
            return y, stage, left, amplification, count + 1

        first = guess, jnp.int32(_BACKGROUND), jnp.array(jnp.inf), jnp.zeros(()), jnp.int32(0)
        y, _, residual, amplification, _ = jax.lax.while_loop(
            lambda carry: (carry[1] < _DONE) & (carry[4] < _MOST_PASSES), one_pass, first
        )
        return y, jnp.stack([residual, amplification])

    frozen = jax.lax.stop_gradient
    point, sizes = one_member_at_a_time(
        lambda y: newton(function, y), frozen(guess), is_frozen=True
    )
    is_unique: Bool[Array, ""] = sizes[1] < largest_amplification
    unit = units(point)

    def tangent_solve(change: Callable[[Vector], Vector], b: Vector) -> Vector:
        """`change` is 1 − J, in the units of the blocks."""

        def solve(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
            def own(b: Vector) -> Vector:
                return _solved(lambda v: v - apply(v), b * is_unique, 100 * tol)

            return one_member_at_a_time(own, b)

        return jax.lax.custom_linear_solve(change, b, solve, solve)

    scaled = jax.lax.custom_root(
        lambda x: x - function(unit * x) / unit, point / unit, lambda _, x: x, tangent_solve
    )
    return FixedPoint(unit * scaled, *sizes)
