"""The eigenvalues of a Hessenberg matrix, with no derivative.

A GPU's library finds them for one matrix at a time, and partly on the host. There they are taken as
the roots of the characteristic polynomial, which a recurrence evaluates (Hyman's method). Aberth's
iteration moves all the roots at once: it is Newton's, with each root repelled by the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from nmjax._jax.factorisations import frozen_eigenvalues
from nmjax._jax.primitives import unvmap_max
from nmjax._util.device import choices
from nmjax._util.precision import epsilon, tiny
from nmjax.linalg.matrices import max_norm, structureless

# Roots that rounding leaves uncertain never come to rest. The others have by then.
_MOST_ITERATIONS = 200
# The first guesses lie this far from the diagonal, in units of the entry below it.
_SCATTER = 0.5

Matrix = Complex[Array, "n n"]
Roots = Complex[Array, " n"]


class _Iterate(NamedTuple):
    roots: Roots
    is_moving: Bool[Array, " n"]
    count: Int[Array, ""]


def leading_eigenvalues(H: Matrix, last: Int[Array, ""]) -> Roots:
    """The eigenvalues of the rows and columns up to `last`, and a zero for each of the rest.

    No entry just below the diagonal of that block may vanish, as none does in a Krylov space.
    """
    is_filled = jnp.arange(len(H)) <= last
    H = jnp.nan_to_num(jax.lax.stop_gradient(H)) * is_filled[:, None] * is_filled
    if choices().takes_turns:
        return frozen_eigenvalues(H)
    size = max_norm(H) + tiny()
    return size * _by_aberth(H / size, last, is_filled)


def _by_aberth(H: Matrix, last: Int[Array, ""], is_filled: Bool[Array, " n"]) -> Roots:
    are_pair = is_filled & ~jnp.eye(len(H), dtype=bool)

    def goes_on(now: _Iterate) -> Bool[Array, ""]:
        return unvmap_max(now.is_moving.any()) & (now.count < _MOST_ITERATIONS)

    def improved(now: _Iterate) -> _Iterate:
        value, slope = _characteristic(H, last, now.roots)
        gaps = jnp.where(are_pair, now.roots[:, None] - now.roots, 1)
        repulsion = jnp.where(are_pair, 1 / gaps, 0).sum(axis=1)
        step = value / (slope - value * repulsion)
        step = jnp.where(now.is_moving & jnp.isfinite(step), step, 0)
        return _Iterate(now.roots - step, abs(step) > 16 * epsilon(), now.count + 1)

    below = jnp.append(jnp.diagonal(H, -1), 0)
    reach = _SCATTER * (abs(below) + abs(jnp.roll(below, 1)))
    first = jnp.diagonal(H) + reach * structureless(below)
    return jax.lax.while_loop(goes_on, improved, _Iterate(first, is_filled, jnp.int32(0))).roots


def _characteristic(H: Matrix, last: Int[Array, ""], z: Roots) -> tuple[Roots, Roots]:
    """The polynomial and its derivative, times a factor that differs from one z to the next."""

    def with_next(j: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, final = known
        # These are p_{j+1} and its derivative, times the entry below the diagonal.
        following = z * rows[j] - jnp.tensordot(H[:, j], rows, 1, precision="highest")
        following = following.at[1].add(rows[j, 0])
        below = H[j + 1, j]
        # All the rows are rescaled, so that none overflows.
        size = jnp.maximum(abs(following).max(axis=0), abs(below)) + tiny()
        rows = (rows * (below / size)).at[j + 1].set(following / size)
        return rows, jnp.where(j == last, following / size, final)

    rows = jnp.zeros((len(H), 2, len(z)), H.dtype).at[0, 0].set(1)
    _, final = jax.lax.fori_loop(0, unvmap_max(last) + 1, with_next, (rows, rows[1]))
    return final[0], final[1]
