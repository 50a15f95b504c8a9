"""Smooth solutions of equations that oscillate much faster than a step's nodes could follow.

Every solution of dy/dx = f − z y is a particular one plus a multiple of exp(−∫z). If z is large
and f is smooth, one of them is smooth too, and a polynomial holds it. Collocation finds the
solution from any start, so the start is chosen to leave the least in the highest coefficients.
See Levin, Math. Comp. 38, 531 (1982).

Here x is the fraction of a step, and the last axis of an array runs over the step's nodes.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int
from numpy.polynomial import legendre

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.factorisations import solve_linear
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import times_matrix
from nmjax.integrate.ode import Values
from nmjax.integrate.radau import tableau
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import max_norm

MOST_PASSES = 40
"""An iteration that needs this many has failed."""
# A replayed step cannot be rejected, and a derivative may converge more slowly than the solution.
_MOST_PASSES_IN_REPLAY = 200
# A change this many times the first guess would cost four digits to cancel.
_DIVERGED = 1e4
# A change that has ceased to fall is rounding, if it is under this many times the tolerance.
_STALLED = 1e3
# A phase of this many radians for each node is resolved to rounding.
_RESOLVED_PHASE = 0.25


def _integration() -> np.ndarray:
    return tableau().integrate * (tableau().nodes > 0)


@cache
def _to_tail(nodes: tuple[float, ...]) -> np.ndarray:
    return np.linalg.inv(legendre.legvander(2 * np.array(nodes) - 1, len(nodes) - 1))[-2:].T


def integral(slopes: Values) -> Values:
    """∫₀^x, at each node."""
    return times_matrix(slopes, _integration())


def tail(values: Values) -> Values:
    """The two highest Legendre coefficients, which are about the error of the polynomial."""
    return times_matrix(stop_gradient(values), _to_tail(tuple(tableau().nodes)))


class Levin(NamedTuple):
    """The smooth solution of dy/dx = f − z y, for each entry of a matrix. z has no derivative.

    Attributes:
        is_slow: Where every solution is smooth, so that the start can be given.
        of_start: The solution from y = 1 with no forcing.
        of_forcing: The solution for a forcing at each node.
    """

    z: Complex[Array, "d d nodes"]
    is_slow: Bool[Array, "d d"]
    of_start: Complex[Array, "d d nodes"]
    of_forcing: Complex[Array, "d d nodes nodes"]

    @classmethod
    def of(cls, z: Complex[Array, "d d nodes"], negligible: Float[Array, ""] | float) -> "Levin":
        """For a `z` that is conjugate to its transpose. A `negligible` tail moves no start."""
        z = stop_gradient(z)
        size, _, nodes = z.shape
        rows, columns = np.triu_indices(size)
        upper = z[rows, columns]
        is_slow = abs(upper.imag).max(axis=-1) <= _RESOLVED_PHASE * nodes

        # y = y₀ + (f − z y) M, for the matrix M that integrates from the right.
        systems = jnp.eye(nodes) + _integration().T * upper[:, None]
        known = jnp.asarray(np.c_[np.ones(nodes), _integration().T], z.dtype)
        solutions = jax.vmap(solve_linear, (0, None))(systems, known).mT
        of_start = solutions[:, 0]
        tails = tail(solutions)
        overlaps = (tails[:, 1:] * tails[:, :1].conj()).sum(axis=-1)
        starts = -overlaps / (squared_modulus(tails[:, :1]).sum(axis=-1) + negligible**2)
        starts = jnp.where(is_slow[:, None], 0, starts)
        of_forcing = solutions[:, 1:] + starts[..., None] * of_start[:, None]

        place = np.zeros((size, size), int)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        is_lower = np.tri(size, k=-1, dtype=bool)

        def whole(x: Array) -> Array:
            mask = is_lower.reshape(size, size, *(1,) * (x.ndim - 1))
            return fusion_barrier(jnp.where(mask, x[place].conj(), x[place]))

        return cls(z, is_slow[place], whole(of_start), whole(of_forcing))

    def solve(self, forcing: Values, start: Complex[Array, "d d"]) -> Values:
        """The solution that has this `start` in its slow entries."""
        forced = (fusion_barrier(forcing)[..., None] * self.of_forcing).sum(axis=-2)
        return forced + (self.is_slow * start)[..., None] * self.of_start


class _Iteration(NamedTuple):
    """A batch shares `passes`. `needed` is a member's own count, or infinite if it diverges."""

    y: Values
    change: Float[Array, ""]
    passes: Int[Array, ""]
    needed: Float[Array, ""]


def _iterate(
    improve: Callable[[Values], Values], guess: Values, tolerance: Array, is_replay: bool
) -> tuple[Values, Float[Array, ""]]:
    def repeat(last: _Iteration) -> _Iteration:
        passes = last.passes + 1
        better = fusion_barrier(improve(last.y))
        change = max_norm(better - last.y)
        if is_replay:
            # Choosing a start magnifies a rough forcing by up to 1/negligible. A cotangent is
            # rough, so it can end far above its guess, and with more rounding.
            allowed = tolerance * jnp.maximum(size, max_norm(better))
            allowed = jnp.where(change >= last.change, _STALLED * allowed, allowed)
            more = passes + 1
        else:
            allowed = tolerance * size
            more = jnp.where(change > _DIVERGED * size, jnp.inf, passes + 1)
        # NaN compares false, so a member of a batch that has failed holds nobody back.
        is_unsettled = (last.needed == passes) & (change > allowed)
        return _Iteration(better, change, passes, jnp.where(is_unsettled, more, last.needed))

    def goes_on(last: _Iteration) -> Bool[Array, ""]:
        return unvmap_max(last.needed == last.passes + 1) & (last.passes < limit)

    limit = _MOST_PASSES_IN_REPLAY if is_replay else MOST_PASSES
    size = max_norm(guess)
    first = _Iteration(guess, jnp.full((), jnp.inf, size.dtype), jnp.int32(0), jnp.ones(()))
    last = jax.lax.while_loop(goes_on, repeat, first)
    return last.y, last.needed


def settled(
    improve: Callable[[Values], Values], guess: Values, tolerance: Array, is_replay: bool
) -> tuple[Values, Float[Array, ""]]:
    """The fixed point of `improve`, and the passes that it took.

    Only a replay has derivatives. It counts no passes, and fails with NaN.
    """
    if not is_replay:
        return _iterate(improve, guess, tolerance, is_replay)

    def root(residual: Callable[[Values], Values], guess: Values) -> Values:
        y, passes = _iterate(lambda y: y - residual(y), guess, tolerance, is_replay)
        return jnp.where(passes > _MOST_PASSES_IN_REPLAY, jnp.nan, y)

    def inverse(linear: Callable[[Values], Values], known: Values) -> Values:
        return root(lambda y: linear(y) - known, known)

    def tangent(linear: Callable[[Values], Values], known: Values) -> Values:
        return jax.lax.custom_linear_solve(linear, known, inverse, inverse)

    return jax.lax.custom_root(lambda y: y - improve(y), guess, root, tangent), jnp.zeros(())
