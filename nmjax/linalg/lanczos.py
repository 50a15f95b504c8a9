"""(z − L) x = b for many shifts z at once, at a cost for each step that does not grow.

This is the method of `arnoldi.py` with a tridiagonal H: each vector is made orthogonal only to the
vectors of a second recurrence, in Lᵀ (Lanczos, J. Res. Natl. Bur. Stand. 45, 255 (1950)). It takes
somewhat more steps, but thousands of them are cheap. The relation L v_j = Σ_i H_ij v_i still holds
to rounding, and so does the formula for the residual. Only where the two recurrences are nearly
orthogonal does H grow, and the rounding with it. That is measured, and too much of it gives NaN.
Once their overlap is lost in rounding, the second one starts again from the latest v_j.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon

_ROWS = 32

Vector = Complex[Array, " n"]


def _norm(v: Vector) -> Array:
    return jnp.sqrt((v.real**2 + v.imag**2).sum())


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
        norm = _norm(starts[0])

        def step(carry: tuple) -> tuple:
            j, (v, w, p), before, lags, overlap, observed, bands, ends = carry
            v_next, w_next = (
                apply(x) - lag * old
                for apply, x, lag, old in zip(maps, (v, w), lags, before, strict=False)
            )
            alpha = (w * v_next).sum() / overlap
            v_next = v_next - alpha * v
            w_next = w_next - alpha * w
            gamma = _norm(v_next)
            length = _norm(w_next)
            q = (shifts - alpha) * p - lags[0] * before[2]
            ends = jnp.where((ends < 0) & (abs(q) * tol >= gamma), j, ends)
            v_next = v_next * (1 / gamma)
            w_next = w_next * (1 / length)
            new = (v_next * w_next).sum()
            kept = (
                observed.at[j].set(observe(v)),
                bands.at[j].set(jnp.array([lags[0], alpha, gamma])),
            )
            is_lost = ~(abs(new) > epsilon() ** 0.85)
            lags = tuple(jnp.where(is_lost, 0, x * (new / overlap)) for x in (length, gamma))
            w_next = jnp.where(is_lost, v_next.conj(), w_next)
            new = jnp.where(is_lost, 1, new)
            after = v_next, w_next, jnp.where(ends < 0, q / gamma, 0)
            return j + 1, after, (v, w, p), lags, new, *kept, ends

        def goes_on(carry: tuple) -> Array:
            return (carry[0] < most) & (carry[-1] < 0).any() & jnp.isfinite(carry[1][0][0])

        v, w = (x / jnp.where(_norm(x) > 0, _norm(x), 1) for x in starts)
        first = (v, w, jnp.ones_like(shifts))
        zero = jnp.zeros((), v.dtype)
        empty = [jnp.zeros((room, n), v.dtype) for n in (len(observe(v)), 3)]
        overlap = jnp.where(norm > 0, (v * w).sum(), 1)
        unended = jnp.full(len(shifts), -1, jnp.int32)
        last: Any = jax.lax.while_loop(
            goes_on, step, (jnp.int32(0), first, first, (zero, zero), overlap, *empty, unended)
        )
        *_, observed, bands, ends = last
        return cls(observed, bands, norm, ends)

    def leading(self, size: int) -> Array:
        """The first rows and columns of H."""
        beta, alpha, gamma = self.bands[:size].T
        return jnp.diag(alpha) + jnp.diag(beta[1:], 1) + jnp.diag(gamma[:-1], -1)

    def solutions(self, shifts: Array) -> Complex[Array, "shifts k"]:
        """What is observed of x for each shift, or NaN if it was not found."""
        blocks = self.ends.max() // _ROWS + 1
        zero = jnp.zeros_like(shifts)

        def upward(carry: tuple, item: tuple[Array, Array]) -> tuple[tuple, Array]:
            # `row` is row j + 1 of (z − H) c without its entry below the diagonal.
            row, pending, rounding = carry
            j, (beta, alpha, gamma) = item
            c = jnp.where(j < self.ends, row / gamma, j == self.ends)
            rounding += (abs(c.real) + abs(c.imag)) * (abs(beta) + abs(alpha) + abs(gamma))
            return ((shifts - alpha) * c - pending, beta * c, rounding), c

        def block(count: Array, carry: tuple) -> tuple:
            first = (blocks - 1 - count) * _ROWS
            bands, observed = (jax.lax.dynamic_slice_in_dim(x, first, _ROWS) for x in self[1::-1])
            rows, c = jax.lax.scan(
                upward, carry[0], (first + jnp.arange(_ROWS), bands), reverse=True
            )
            return rows, carry[1] + matmul(c.T, observed)

        total = jnp.zeros((len(shifts), self.observed.shape[1]), shifts.dtype)
        (row, _, rounding), total = jax.lax.fori_loop(
            0, blocks, block, ((zero, zero, zero.real), total)
        )
        is_found = (self.ends >= 0) & (epsilon() ** 0.7 * rounding < abs(row))
        factors = jnp.where(is_found, self.norm / row, jnp.nan)
        return jnp.where(self.norm > 0, factors[:, None] * total, 0)
