"""(z − L) x = b for many shifts z at once, from one Krylov space.

Arnoldi's process gives orthonormal vectors v_j = p_j(L) v_0, with L v_j = Σ_i H_ij v_i. The space
is the same for every shift. In its first m vectors, the Galerkin solution has the residual
|b| / |p_m(z)|, and the numbers p_j(z) obey the recurrence of the vectors. So each shift knows when
it has converged, and no small system is solved on the way. Its coefficients then follow from the
rows of (z − H) c = |b| e_0, from the last row upward (Hyman's method).

The members of a batch share every counter, and one that has ended writes zeros. With an index for
each member, a GPU would store a complex row by a loop over the members.

See Saad, Iterative Methods for Sparse Linear Systems, 2nd ed. (SIAM, 2003), section 6.4. Nothing
here has a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from nmjax._jax.interrupts import may_go_on
from nmjax._jax.primitives import unvmap_max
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


class _GramSchmidt(NamedTuple):
    """What is left of a vector, its overlaps with the basis, and the length of what is left."""

    rest: Vector
    overlaps: Inexact[Array, " most"]
    length: Float[Array, ""]
    passes_left: Int[Array, ""]


def _orthogonalised(w: Vector, basis: Array, last: Array) -> _GramSchmidt:
    """w without its parts along the rows up to `last`."""
    height = _height(basis)

    def without_block(count: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        w, h = carry
        index = last // height - count
        block = _block(basis, index, height)
        overlaps = jnp.matmul(block, w.conj(), precision="highest").conj()
        h = jax.lax.dynamic_update_slice(h, _block(h, index, height) + overlaps, [index * height])
        return w - jnp.matmul(overlaps, block, precision="highest"), h

    def one_pass(before: _GramSchmidt) -> _GramSchmidt:
        blocks = last // height + 1
        w, h = jax.lax.fori_loop(0, blocks, without_block, (before.rest, before.overlaps))
        length = jnp.linalg.norm(w)
        # A pass that cancels most of w leaves rounding that is not orthogonal. Twice is enough.
        has_cancelled = length < 0.3 * before.length
        return _GramSchmidt(w, h, length, jnp.where(has_cancelled, before.passes_left - 1, 0))

    first = _GramSchmidt(w, jnp.zeros(len(basis), w.dtype), jnp.linalg.norm(w), jnp.int32(2))
    return jax.lax.while_loop(lambda state: state.passes_left > 0, one_pass, first)


class _Arnoldi(NamedTuple):
    """The state before step j.

    Attributes:
        v, p: v_j, and p_j(z) for each shift.
        basis, polynomials: Those of the earlier steps, as rows.
        columns: The columns of H, as rows.
        ends: As in `Krylov`.
    """

    j: Int[Array, ""]
    v: Vector
    p: Inexact[Array, " shifts"]
    basis: Inexact[Array, "most n"]
    polynomials: Inexact[Array, "most shifts"]
    columns: Inexact[Array, "most most"]
    ends: Int[Array, " shifts"]

    @property
    def is_active(self) -> Bool[Array, ""]:
        return (self.ends < 0).any() & jnp.isfinite(self.v[0])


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

        def step(last: _Arnoldi) -> _Arnoldi:
            j = last.j
            is_active = last.is_active
            v = jnp.where(is_active, last.v, 0)
            basis = last.basis.at[j].set(v)
            polynomials = last.polynomials.at[j].set(last.p)
            w, h, length, _ = _orthogonalised(apply(v), basis, j)
            q = shifts * last.p - _combined(h, polynomials, 0, j)
            # The relative residual of a shift is length / |q|.
            has_ended = is_active & ((abs(q) * tol >= length) | (j == size - 1))
            ends = jnp.where((last.ends < 0) & has_ended, j, last.ends)
            # Beyond its end, the polynomial of a far shift would overflow.
            p = jnp.where(ends < 0, q / length, 0)
            column = jnp.where(jnp.arange(room) == j + 1, length, h)
            columns = last.columns.at[j].set(jnp.where(is_active, column, 0))
            following = jnp.where(is_active, w / length, last.v)
            return _Arnoldi(j + 1, following, p, basis, polynomials, columns, ends)

        def goes_on(last: _Arnoldi) -> Bool[Array, ""]:
            return unvmap_max((last.j < most) & may_go_on(last.j) & last.is_active)

        first = _Arnoldi(
            j=jnp.int32(0),
            v=b / jnp.where(norm > 0, norm, 1),
            p=jnp.ones(len(shifts), b.dtype),
            basis=jnp.zeros((room, size), b.dtype),
            polynomials=jnp.zeros((room, len(shifts)), b.dtype),
            columns=jnp.zeros((room, room), b.dtype),
            ends=jnp.full(len(shifts), -1, jnp.int32),
        )
        last = jax.lax.while_loop(goes_on, step, first)
        return cls(last.basis, last.columns.T, norm, last.ends)

    def observing(self, a: Vector) -> "Krylov":
        """The same space, whose `solutions` are a · x alone."""
        return self._replace(basis=(self.basis * a).sum(axis=1, keepdims=True))

    def leading(self, size: int) -> Array:
        """The first rows and columns of H."""
        return self.hessenberg[:size, :size]

    def _upward(self, shifts: Array, ends: Array) -> tuple[Inexact[Array, "most shifts"], Array]:
        """Coefficients that are one at `ends`, and the multiple of v_0 that they solve for."""
        H = self.hessenberg
        last = unvmap_max(ends.max())

        def row(j: Array, c: Array) -> Array:
            """Row j of (z − H) c, without its entry below the diagonal."""
            return shifts * c[j] - _combined(H[j], c, j, last)

        def upward(count: Array, c: Array) -> Array:
            j = last - count
            from_below = row(j + 1, c) / H[j + 1, j]
            return c.at[j].set(jnp.where(j < ends, from_below, jnp.where(j == ends, 1, 0)))

        c = jax.lax.fori_loop(0, last + 1, upward, jnp.zeros((len(H), len(ends)), H.dtype))
        return c, row(jnp.zeros_like(last), c)

    def solutions(self, shifts: Array) -> Inexact[Array, "shifts n"]:
        """x for each shift. It is NaN where there were too few vectors."""
        c, multiples = self._upward(shifts, self.ends)
        c *= jnp.where(self.norm > 0, self.norm / multiples, 0)
        found = _combined(c, self.basis, 0, unvmap_max(self.ends.max()))
        return jnp.where(self.ends[:, None] < 0, jnp.nan, found)

    def least_residual(self, shift: Array) -> Vector:
        """GMRES's x for a space of one real shift, whether or not that has converged.

        It is the mean of zero and of the Galerkin solutions in 1, 2, … vectors, each weighted by
        the inverse square of its residual (Saad, section 6.5.7).
        """
        lengths = jnp.append(jnp.diagonal(self.hessenberg, -1), 0)
        last = jnp.where(self.ends[0] < 0, jnp.sum(lengths > 0, dtype=jnp.int32) - 1, self.ends[0])
        # One column for each Galerkin solution, as if each were a shift with its own end.
        ends = jnp.arange(len(lengths), dtype=jnp.int32)
        c, multiples = self._upward(shift, jnp.where(ends <= last, ends, -1))
        # A residual is length / multiple. It is kept above rounding, so that it can be inverted.
        lengths = jnp.where(multiples != 0, jnp.maximum(lengths, epsilon() * abs(multiples)), 1)
        gains = multiples / lengths
        c = (c * (gains / lengths)).sum(axis=1) * self.norm / (1 + (gains**2).sum())
        return _combined(c, self.basis, 0, unvmap_max(last))
