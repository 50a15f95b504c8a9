"""(z − L) x = b for many shifts z at once, from one Krylov space.

Arnoldi's process gives orthonormal vectors v_j = p_j(L) v_0, with L v_j = Σ_i H_ij v_i. The space
is the same for every shift. In its first m vectors, the Galerkin solution has the residual
|b| / |p_m(z)|, and the numbers p_j(z) obey the recurrence of the vectors. So each shift knows when
it has converged, and no small system is solved on the way. Its coefficients then follow from the
rows of (z − H) c = |b| e_0, from the last row upward (Hyman's method).

See Saad, Iterative Methods for Sparse Linear Systems, 2nd ed. (SIAM, 2003), section 6.4. Nothing
here has a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from nmjax._util.precision import epsilon

# Arrays have room for the longest run. They are read in blocks of rows, as far as they are filled.
_ROWS = 16
# Each block is copied, so that of longer rows has fewer of them, and stays in cache.
_LONG_ROW = 2**15

Vector = Inexact[Array, " n"]


def _height(rows: Array) -> int:
    return _ROWS if rows.shape[1] < _LONG_ROW else _ROWS // 4


def _block(rows: Array, index: Array, height: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, index * height, height, allow_negative_indices=False)


def _combined(weights: Array, rows: Array, first: Array | int, last: Array) -> Array:
    """`weights.T @ rows`, where only the rows from `first` to `last` count."""
    height = _height(rows)

    def add(index: Array, total: Array) -> Array:
        own = _block(weights, index, height)
        block = _block(rows, index, height)
        return total + jnp.matmul(own.T, block, precision="highest")

    total = jnp.zeros((*weights.shape[1:], rows.shape[1]), rows.dtype)
    return jax.lax.fori_loop(first // height, last // height + 1, add, total)


def _orthogonalised(w: Vector, basis: Array, last: Array) -> tuple[Vector, Array, Array]:
    """What is left of w beside the rows up to `last`, its overlaps with them, and its length."""
    height = _height(basis)

    def without_block(count: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        w, h = carry
        index = last // height - count
        block = _block(basis, index, height)
        overlaps = jnp.matmul(block, w.conj(), precision="highest").conj()
        h = jax.lax.dynamic_update_slice(h, _block(h, index, height) + overlaps, [index * height])
        return w - jnp.matmul(overlaps, block, precision="highest"), h

    def one_pass(carry: tuple) -> tuple:
        w, h = jax.lax.fori_loop(0, last // height + 1, without_block, carry[:2])
        length = jnp.linalg.norm(w)
        # A pass that cancels most of w leaves rounding that is not orthogonal. Twice is enough.
        return w, h, length, jnp.where(length < 0.3 * carry[2], carry[3] + 1, 2)

    first = w, jnp.zeros(len(basis), w.dtype), jnp.linalg.norm(w), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: carry[3] < 2, one_pass, first)[:3]


class Krylov(NamedTuple):
    """A Krylov space that is large enough for some shifts.

    Attributes:
        basis: The vectors v_j as rows, with zeros after the last.
        hessenberg: H.
        norm: |b|.
        ends: For each shift, the last vector that it needs, or −1 if there were too few.
    """

    basis: Inexact[Array, "most n"]
    hessenberg: Inexact[Array, "most most"]
    norm: Float[Array, ""]
    ends: Int[Array, " shifts"]

    @classmethod
    def of(
        cls, apply: Callable[[Vector], Vector], b: Vector, shifts: Array, tol: ArrayLike, most: int
    ) -> "Krylov":
        """The space in which each relative residual is below `tol`, of at most `most` vectors."""
        size = len(b)
        most = min(most, len(b))
        room = _ROWS * (most // _ROWS + 1)
        norm = jnp.linalg.norm(b)

        def step(carry: tuple) -> tuple:
            j, v, p, basis, values, columns, ends = carry
            basis = basis.at[j].set(v)
            values = values.at[j].set(p)
            w, h, length = _orthogonalised(apply(v), basis, j)
            q = shifts * p - _combined(h, values, 0, j)
            has_ended = (abs(q) * tol >= length) | (j == size - 1)
            ends = jnp.where((ends < 0) & has_ended, j, ends)
            # Beyond its end, the polynomial of a far shift would overflow.
            p = jnp.where(ends < 0, q / length, 0)
            columns = columns.at[j].set(h.at[j + 1].set(length))
            return j + 1, w / length, p, basis, values, columns, ends

        def goes_on(carry: tuple) -> Array:
            return (carry[0] < most) & (carry[-1] < 0).any() & jnp.isfinite(carry[1][0])

        empty = [jnp.zeros((room, n), b.dtype) for n in (size, len(shifts), room)]
        first = jnp.int32(0), b / jnp.where(norm > 0, norm, 1), jnp.ones(len(shifts), b.dtype)
        unended = jnp.full(len(shifts), -1, jnp.int32)
        *_, basis, _, columns, ends = jax.lax.while_loop(goes_on, step, (*first, *empty, unended))
        return cls(basis, columns.T, norm, ends)

    def observing(self, a: Vector) -> "Krylov":
        """The same space, whose `solutions` are a · x alone."""
        return self._replace(basis=(self.basis * a).sum(axis=1, keepdims=True))

    def leading(self, size: int) -> Array:
        """The first rows and columns of H."""
        return self.hessenberg[:size, :size]

    def _upward(self, shifts: Array, ends: Array) -> tuple[Inexact[Array, "most shifts"], Array]:
        """Coefficients that are one at `ends`, and the multiple of v_0 that they solve for."""
        H = self.hessenberg
        last = ends.max()

        def row(j: Array, c: Array) -> Array:
            """Row j of (z − H) c, without its entry below the diagonal."""
            return shifts * c[j] - _combined(H[j], c, j, last)

        def upward(count: Array, c: Array) -> Array:
            j = last - count
            return c.at[j].set(jnp.where(j < ends, row(j + 1, c) / H[j + 1, j], j == ends))

        c = jax.lax.fori_loop(0, last + 1, upward, jnp.zeros((len(H), len(ends)), H.dtype))
        return c, row(jnp.zeros_like(last), c)

    def solutions(self, shifts: Array) -> Inexact[Array, "shifts n"]:
        """x for each shift. It is NaN where there were too few vectors."""
        c, multiples = self._upward(shifts, self.ends)
        c *= jnp.where(self.norm > 0, self.norm / multiples, 0)
        found = _combined(c, self.basis, 0, self.ends.max())
        return jnp.where(self.ends[:, None] < 0, jnp.nan, found)

    def least_residual(self, shift: Array) -> Vector:
        """GMRES's x for a space of one real shift, whether or not that has converged.

        It is the mean of zero and of the Galerkin solutions in 1, 2, … vectors, each weighted by
        the inverse square of its residual (Saad, section 6.5.7).
        """
        lengths = jnp.append(jnp.diagonal(self.hessenberg, -1), 0)
        last = jnp.where(self.ends[0] < 0, jnp.sum(lengths > 0, dtype=jnp.int32) - 1, self.ends[0])
        ends = jnp.arange(len(lengths), dtype=jnp.int32)
        c, multiples = self._upward(shift, jnp.where(ends <= last, ends, -1))
        lengths = jnp.where(multiples != 0, jnp.maximum(lengths, epsilon() * abs(multiples)), 1)
        gains = multiples / lengths
        c = (c * (gains / lengths)).sum(axis=1) * self.norm / (1 + (gains**2).sum())
        return _combined(c, self.basis, 0, last)
