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
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nmjax._jax.factorisations import one_member_at_a_time
from nmjax._util.precision import epsilon
from nmjax.linalg.arnoldi import Krylov
from nmjax.linalg.krylov import cycle_length

Vector = Float[Array, " n"]

_MOST_VECTORS = 1000
_MOST_PASSES = 16
# The background can be quadratic in its own first blocks, so its differences are short ones.
_BACKGROUND_STEP = 0.05
# The stages, in order. The probe tests that the point is unique before the state is looked for.
_BACKGROUND, _PROBE, _STATE, _DONE = range(4)


class FixedPoint(NamedTuple):
    """The point, what the map still moves it by, and by how much 1/(1 − J) enlarges the probe."""

    point: Vector
    residual: Float[Array, ""]
    amplification: Float[Array, ""]


class _Newton(NamedTuple):
    """The state between two passes. `residual` is the one that the last pass set out to remove."""

    y: Vector
    stage: Int[Array, ""]
    residual: Float[Array, ""]
    amplification: Float[Array, ""]
    passes: Int[Array, ""]


def _krylov_solve(jacobian: Callable[[Vector], Vector], b: Vector, tol: ArrayLike) -> Vector:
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

    def newton(function: Callable[[Vector], Vector], guess: Vector) -> FixedPoint:
        def one_pass(last: _Newton) -> _Newton:
            y = last.y
            image = function(y)
            unit = units(image)
            errors = (image - y) / unit
            error = abs(jnp.where(is_background == (last.stage == _BACKGROUND), errors, 0)).max()
            # The map is noisy at its own tolerance, so a pass that gains little is the last.
            is_over = (last.stage == _PROBE) | ~((error > tol) & (error < last.residual / 3))
            stage = jnp.where(is_over, last.stage + 1, last.stage)
            stage = jnp.where(last.amplification < largest_amplification, stage, _DONE)
            moves = is_background == (stage == _BACKGROUND)
            step = jnp.where(stage == _BACKGROUND, _BACKGROUND_STEP, 1)

            def jacobian(v: Vector) -> Vector:
                difference = function(y + step * unit * v) - image
                return moves * difference / (step * unit)

            own_errors = moves * errors
            b = jnp.where(stage == _PROBE, probe, own_errors)
            aim = jnp.where(
                stage == _PROBE, 1e-4, jnp.maximum(tol / (10 * abs(b).max()), 1e3 * epsilon())
            )
            x = jax.lax.cond(
                stage < _DONE,
                lambda: _krylov_solve(jacobian, b, jnp.fmin(aim, 0.01)),
                lambda: 0 * b,
            )
            gain = jnp.nan_to_num(jnp.linalg.norm(x) / jnp.linalg.norm(probe), nan=jnp.inf)
            y = jnp.where(stage == _PROBE, y, y + unit * x)
            amplification = jnp.where(stage == _PROBE, gain, last.amplification)
            residual = jnp.where(stage == _DONE, abs(errors).max(), abs(own_errors).max())
            return _Newton(y, stage, residual, amplification, last.passes + 1)

        def goes_on(last: _Newton) -> Bool[Array, ""]:
            return (last.stage < _DONE) & (last.passes < _MOST_PASSES)

        first = _Newton(
            y=guess,
            stage=jnp.int32(_BACKGROUND),
            residual=jnp.array(jnp.inf),
            amplification=jnp.zeros(()),
            passes=jnp.int32(0),
        )
        last = jax.lax.while_loop(goes_on, one_pass, first)
        return FixedPoint(last.y, last.residual, last.amplification)

    found = one_member_at_a_time(
        lambda y: newton(function, y), jax.lax.stop_gradient(guess), is_frozen=True
    )
    is_unique = found.amplification < largest_amplification
    unit = units(found.point)

    def tangent_solve(change: Callable[[Vector], Vector], b: Vector) -> Vector:
        """`change` is 1 − J, in the units of the blocks."""

        def solve(apply: Callable[[Vector], Vector], b: Vector) -> Vector:
            def one_member(b: Vector) -> Vector:
                return _krylov_solve(lambda v: v - apply(v), b * is_unique, 100 * tol)

            return one_member_at_a_time(one_member, b)

        return jax.lax.custom_linear_solve(change, b, solve, solve)

    # The point is known already. This only gives it its derivatives.
    scaled = jax.lax.custom_root(
        lambda x: x - function(unit * x) / unit, found.point / unit, lambda _, x: x, tangent_solve
    )
    return found._replace(point=unit * scaled)
