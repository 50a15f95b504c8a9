"""(z − L) x = b for many shifts z at once, at a cost for each step that does not grow.

This is the method of `arnoldi.py` with a tridiagonal H: each vector is made orthogonal only to the
vectors of a second recurrence, in Lᵀ (Lanczos, J. Res. Natl. Bur. Stand. 45, 255 (1950)). It takes
somewhat more steps, but thousands of them are cheap. The relation L v_j = Σ_i H_ij v_i still holds
to rounding, and so does the formula for the residual. Only where the two recurrences are nearly
orthogonal does H grow, and the rounding with it. That is measured, and too much of it gives NaN.
Once their overlap is lost in rounding, the second one starts again from the latest v_j.

As in `arnoldi.py`, the members of a batch share every counter, and one that has ended writes zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from nmjax._jax.interrupts import may_go_on
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon

# The solutions are summed in blocks of this many steps, as far as the arrays are filled.
_ROWS = 32

Vector = Complex[Array, " n"]


def _norm(v: Vector) -> Array:
    return jnp.sqrt((v.real**2 + v.imag**2).sum())


def _normalised(v: Vector) -> Vector:
    return v / jnp.where(_norm(v) > 0, _norm(v), 1)


class _Terms(NamedTuple):
    """One term of each recurrence: in L, in Lᵀ, and the polynomial p_j(z) of each shift."""

    v: Vector
    w: Vector
    p: Complex[Array, " shifts"]


class _Recurrence(NamedTuple):
    """The state before step j.

    Attributes:
        beta, beta_transposed: The weights of the terms `before`, in L and in Lᵀ.
        overlap: w_j · v_j.
        observed, bands, ends: As in `Lanczos`.
    """

    j: Int[Array, ""]
    now: _Terms
    before: _Terms
    beta: Complex[Array, ""]
    beta_transposed: Complex[Array, ""]
    overlap: Complex[Array, ""]
    observed: Complex[Array, "most k"]
    bands: Complex[Array, "most 3"]
    ends: Int[Array, " shifts"]

    @property
    def is_active(self) -> Bool[Array, ""]:
        return (self.ends < 0).any() & jnp.isfinite(self.now.v[0])


class _Substitution(NamedTuple):
    """The back substitution for each shift, before it finds c_j.

    Attributes:
        row: Row j + 1 of (z − H) c, without its entry below the diagonal.
        pending: β_{j+1} c_{j+1}, which belongs to row j.
        rounding: The size of all terms so far, which bounds the rounding in their sum.
    """

    row: Complex[Array, " shifts"]
    pending: Complex[Array, " shifts"]
    rounding: Float[Array, " shifts"]


class Lanczos(NamedTuple):
    """The recurrence L v_j = β_j v_{j−1} + α_j v_j + γ_j v_{j+1}, for vectors of length one.

    Attributes:
        observed: What was kept of each v_j.
        bands: β, α and γ of each step.
        norm, ends: As in `Krylov`.
    """

    observed: Complex[Array, "most k"]
    bands: Complex[Array, "most 3"]
    norm: Float[Array, ""]
    ends: Int[Array, " shifts"]

    @classmethod
    def of(
        cls,
        maps: tuple[Callable[[Vector], Vector], Callable[[Vector], Vector]],
        starts: tuple[Vector, Vector],
        observe: Callable[[Vector], Array],
        shifts: Array,
        tol: ArrayLike,
        most: int,
    ) -> "Lanczos":
        """From L and Lᵀ, and from b and any vector that overlaps it. `observe` must be linear."""
        room = _ROWS * (most // _ROWS + 1)
        apply, apply_transposed = maps
        b, shadow = starts
        norm = _norm(b)

        def step(last: _Recurrence) -> _Recurrence:
            now = last.now
            v = apply(now.v) - last.beta * last.before.v
            w = apply_transposed(now.w) - last.beta_transposed * last.before.w
            alpha = (now.w * v).sum() / last.overlap
            v = v - alpha * now.v
            w = w - alpha * now.w
            p = (shifts - alpha) * now.p - last.beta * last.before.p
            gamma = _norm(v)
            gamma_transposed = _norm(w)
            # The relative residual of a shift is γ / |p|.
            ends = jnp.where((last.ends < 0) & (abs(p) * tol >= gamma), last.j, last.ends)
            v = v * (1 / gamma)
            w = w * (1 / gamma_transposed)
            # Beyond its end, the polynomial of a far shift would overflow.
            p = jnp.where(ends < 0, p / gamma, 0)
            overlap = (v * w).sum()
            ratio = overlap / last.overlap
            is_lost = ~(abs(overlap) > epsilon() ** 0.85)
            observed = jnp.where(last.is_active, observe(now.v), 0)
            band = jnp.where(last.is_active, jnp.array([last.beta, alpha, gamma]), 0)
            return _Recurrence(
                j=last.j + 1,
                now=_Terms(v, jnp.where(is_lost, v.conj(), w), p),
                before=now,
                beta=jnp.where(is_lost, 0, gamma_transposed * ratio),
                beta_transposed=jnp.where(is_lost, 0, gamma * ratio),
                overlap=jnp.where(is_lost, 1, overlap),
                observed=last.observed.at[last.j].set(observed),
                bands=last.bands.at[last.j].set(band),
                ends=ends,
            )

        def goes_on(last: _Recurrence) -> Bool[Array, ""]:
            return unvmap_max((last.j < most) & may_go_on(last.j) & last.is_active)

        terms = _Terms(_normalised(b), _normalised(shadow), jnp.ones_like(shifts))
        dtype = terms.v.dtype
        first = _Recurrence(
            j=jnp.int32(0),
            now=terms,
            before=terms,  # These have no weight.
            beta=jnp.zeros((), dtype),
            beta_transposed=jnp.zeros((), dtype),
            overlap=jnp.where(norm > 0, (terms.v * terms.w).sum(), 1),
            observed=jnp.zeros((room, len(observe(terms.v))), dtype),
            bands=jnp.zeros((room, 3), dtype),
            ends=jnp.full(len(shifts), -1, jnp.int32),
        )
        last = jax.lax.while_loop(goes_on, step, first)
        return cls(last.observed, last.bands, norm, last.ends)

    def leading(self, size: int) -> Array:
        """The first rows and columns of H."""
        beta, alpha, gamma = self.bands[:size].T
        return jnp.diag(alpha) + jnp.diag(beta[1:], 1) + jnp.diag(gamma[:-1], -1)

    def solutions(self, shifts: Array) -> Complex[Array, "shifts k"]:
        """What is observed of x for each shift, or NaN if it was not found."""
        blocks = unvmap_max(self.ends.max()) // _ROWS + 1
        zero = jnp.zeros_like(shifts)

        def upward(below: _Substitution, item: tuple[Array, Array]) -> tuple[_Substitution, Array]:
            j, band = item
            beta, alpha, gamma = band
            # The coefficient of a shift's last vector is one, and those after it are zero.
            c = jnp.where(j < self.ends, below.row / gamma, jnp.where(j == self.ends, 1, 0))
            size = (abs(c.real) + abs(c.imag)) * (abs(beta) + abs(alpha) + abs(gamma))
            row = (shifts - alpha) * c - below.pending
            return _Substitution(row, beta * c, below.rounding + size), c

        def block(count: Array, carry: tuple[_Substitution, Array]) -> tuple[_Substitution, Array]:
            below, total = carry
            first = (blocks - 1 - count) * _ROWS
            bands = jax.lax.dynamic_slice_in_dim(self.bands, first, _ROWS)
            observed = jax.lax.dynamic_slice_in_dim(self.observed, first, _ROWS)
            above, c = jax.lax.scan(upward, below, (first + jnp.arange(_ROWS), bands), reverse=True)
            return above, total + matmul(c.T, observed)

        bottom = _Substitution(zero, zero, zero.real)
        total = jnp.zeros((len(shifts), self.observed.shape[1]), shifts.dtype)
        top, total = jax.lax.fori_loop(0, blocks, block, (bottom, total))
        is_found = (self.ends >= 0) & (epsilon() ** 0.7 * top.rounding < abs(top.row))
        # The first row must equal |b|, which fixes the scale of the coefficients.
        factors = jnp.where(is_found, self.norm / top.row, jnp.nan)
        return jnp.where(self.norm > 0, factors[:, None] * total, 0)
