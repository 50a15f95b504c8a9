"""L-BFGS within bounds, at one evaluation of the loss for each step.

optax's L-BFGS knows no bounds, and its line search compiles a second copy of the loss. Here the
trials of the line search are steps of the outer loop.

References:
    J. Nocedal and S. J. Wright, Numerical Optimization, 2nd ed. (Springer, 2006), chapters 3 and 7.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nmjax.control.parameters import FAR, Parameters, Vector

# The top of the usual range, 3 to 20, since a pair costs nothing beside a solve.
_MEMORY = 20
# Wolfe's two conditions, with the textbook's constants for quasi-Newton methods.
_SUFFICIENT_DECREASE = 1e-4
_SUFFICIENT_CURVATURE = 0.9
# A step is at most this many times the longest in memory, since a wild trial can fail a solve.
_GROWTH = 4.0
# In units. Nothing is known of the curvature yet, and three growths reach beyond a whole unit.
_FIRST_STEP = 0.05


class LbfgsState(NamedTuple):
    """The last accepted point, the pairs that model the curvature, and the step multiplier.

    `moves` and `changes` are measured in `units`, so that leaves of any size weigh alike.
    """

    units: Vector
    x: Vector
    loss: Float[Array, ""]
    gradient: Vector
    moves: Float[Array, "memory parameters"]
    changes: Float[Array, "memory parameters"]
    length: Float[Array, ""]


class _Pair(NamedTuple):
    """A move s, the change y of the gradient over it, and the weight w = 1/(s·y)."""

    move: Array
    change: Array
    weight: Array


def _ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or zero unless the denominator is positive."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def _direction(state: LbfgsState, free: Bool[Array, " parameters"]) -> Vector:
    """The quasi-Newton step in the free entries, by the two-loop recursion, newest pair first."""
    gradient = jnp.where(free, state.gradient * state.units, 0)
    moves = jnp.where(free, state.moves, 0)
    changes = jnp.where(free, state.changes, 0)
    curvatures = jnp.sum(moves * changes, axis=1)
    pairs = _Pair(moves, changes, weight=_ratio(jnp.ones(()), curvatures))

    # With s a move, y the change of the gradient over it and w = 1/(s·y), BFGS updates the inverse
    # Hessian to H' = (1 − w s yᵀ) H (1 − w y sᵀ) + w s sᵀ. Unrolled over the memory, `strip`
    # applies the right-hand factors to the gradient, newest first. The oldest H is the number
    # s·y/y·y. Then `restore` applies the left-hand factors and adds the last terms, oldest first.
    # A pair with no positive curvature has w = 0, and drops out.
    def strip(vector: Vector, pair: _Pair) -> tuple[Vector, Array]:
        share = pair.weight * (pair.move @ vector)
        return vector - share * pair.change, share

    def restore(vector: Vector, pair_and_share: tuple[_Pair, Array]) -> tuple[Vector, None]:
        pair, share = pair_and_share
        return vector + (share - pair.weight * (pair.change @ vector)) * pair.move, None

    vector, shares = jax.lax.scan(strip, gradient, pairs)
    newest = jnp.argmax(curvatures > 0)
    vector *= _ratio(curvatures[newest], changes[newest] @ changes[newest])
    vector, _ = jax.lax.scan(restore, vector, (pairs, shares), reverse=True)

    reach = _GROWTH * jnp.linalg.norm(state.moves, axis=1).max()
    vector *= jnp.minimum(1, _ratio(reach, jnp.linalg.norm(vector)))
    # Until some pair shows a curvature, the step is a short one down the gradient.
    steepest = gradient * _ratio(jnp.asarray(_FIRST_STEP), jnp.linalg.norm(gradient))
    return -state.units * jnp.where(curvatures[newest] > 0, vector, steepest)


class Lbfgs:
    """Proposes the next point from the loss and gradient at the last."""

    def __init__(self, space: Parameters) -> None:
        self._space = space

    def init(self, x: Vector) -> LbfgsState:
        """The state before any evaluation."""
        memory = jnp.zeros((_MEMORY, len(x)))
        return LbfgsState(
            units=self._units(x),
            x=x,
            loss=jnp.full((), np.inf, float),  # Any first point is then accepted.
            gradient=jnp.zeros_like(x),
            moves=memory,
            changes=memory,
            length=jnp.ones(()),
        )

    def restarted(self, state: LbfgsState, units: np.ndarray) -> LbfgsState:
        """A state on the host that has forgotten all, and measures in new units."""
        blank = jax.tree.map(np.zeros_like, state)
        return blank._replace(
            units=units, loss=np.full_like(state.loss, np.inf), length=np.ones_like(state.length)
        )

    def _units(self, x: Vector) -> Vector:
        """A first guess: the size of each leaf, but at least 1, unless its bounds are closer."""
        sizes = self._space.leaf_sizes(x)
        # A leaf of zeros says nothing of its size, and gets the largest that is not far from 1.
        largest_ordinary = jnp.where(sizes > FAR, 0, sizes).max()
        sizes = jnp.maximum(jnp.where(sizes > 0, sizes, largest_ordinary), 1)
        widths = self._space.upper - self._space.lower
        return jnp.minimum(sizes, np.where(widths > 0, widths, 1))

    def propose(
        self, state: LbfgsState, x: Vector, loss: Array, gradient: Vector
    ) -> tuple[Vector, LbfgsState]:
        """Accept `x` or back away from it, and give the next point to try."""
        move = x - state.x
        slope = state.gradient @ move
        accepted = loss <= state.loss + _SUFFICIENT_DECREASE * jnp.minimum(slope, 0)
        too_short = gradient @ move < _SUFFICIENT_CURVATURE * slope
        change = gradient - state.gradient

        def remember(memory: Array, newest: Vector) -> Array:
            shifted = jnp.concatenate([newest[None], memory[:-1]])
            return jnp.where(move @ change > 0, shifted, memory)

        advanced = LbfgsState(
            units=state.units,
            x=x,
            loss=loss,
            gradient=gradient,
            moves=remember(state.moves, move / state.units),
            changes=remember(state.changes, change * state.units),
            # A move that found no curvature teaches the model nothing, so the next must be longer.
            length=jnp.where(too_short & (move @ change <= 0), _GROWTH * state.length, 1.0),
        )
        # The parabola through the two losses and the first slope has its minimum at this fraction
        # of the move. The usual limits keep a poor parabola from stalling the search.
        parabola_minimum = _ratio(-slope, 2 * (loss - state.loss - slope))
        retreated = state._replace(length=state.length * jnp.clip(parabola_minimum, 0.1, 0.5))
        state = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), advanced, retreated)
        free = ~self._space.pinned(state.x, state.gradient)
        return state.x + state.length * _direction(state, free), state
