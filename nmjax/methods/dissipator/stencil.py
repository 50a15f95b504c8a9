"""The Lindblad generator on the real coordinates x = Re ρ + Im ρ, in the user's basis.

Banded operators make it a stencil: dρ_ab/dt = Σ w_ab ρ_{a+k, b+l} over a few shifts (k, l). The
coordinates of w ρ are (Re w) x + (Im w) xᵀ, so the whole sum is one pass over x and its transpose.
Other operators multiply ρ from the left alone, since it is Hermitian: the generator is M + M†, with

    M = −iHρ + Σ (L (Lρ)† − L† Lρ)/2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, sum_of
from nmjax.linalg.sparse import Matrix, SparseMatrix, adjoint, times, values_of, with_values
from nmjax.linalg.structure import Structure

Coordinates = Float[Array, "d d"]

# A jump operator gives a term for each pair of its diagonals, so a wider one is no stencil.
_MOST_JUMP_DIAGONALS = 5


class Shift(NamedTuple):
    """Where a term of a stencil reads: in x or in its transpose, so many rows and columns away."""

    is_transposed: bool
    rows: int
    columns: int


Weights = dict[Shift, Array]


def is_stencil(jump: Structure) -> bool:
    """Whether a jump operator of this structure joins the stencil."""
    return jump.is_banded and len(jump.offsets) <= _MOST_JUMP_DIAGONALS


class Lindbladian(NamedTuple):
    """A sum of a stencil, of commutators, and of the dissipators of stacks of jump operators."""

    weights: Weights
    hamiltonians: tuple[Matrix, ...] = ()
    jumps: tuple[Matrix, ...] = ()

    def __add__(self, other: "Lindbladian") -> "Lindbladian":  # pyright: ignore
        weights = _merged([*self.weights.items(), *other.weights.items()])
        return Lindbladian(
            weights, self.hamiltonians + other.hamiltonians, self.jumps + other.jumps
        )

    def __call__(self, x: Coordinates, y: Coordinates) -> Coordinates:
        """The coordinates of dρ/dt, given x and its transpose y."""
        parts = _stencil(self.weights, x, y)
        if self.hamiltonians or self.jumps:
            rho = jax.lax.complex(x + y, x - y) / 2
            halves = [-1j * times(H, rho) for H in self.hamiltonians]
            M = fusion_barrier(sum_of(halves + [_half_dissipator(L, rho) for L in self.jumps]))
            parts += [M.real + M.imag, (M.real - M.imag).T]
        return sum_of(parts) if parts else jnp.zeros_like(x)


def commutator_with(H: Matrix) -> Lindbladian:
    """ρ → −i[H, ρ], for a Hermitian H."""
    if not isinstance(H, SparseMatrix) or H.offsets is None:
        return Lindbladian({}, hamiltonians=(H,))
    terms = []
    for slot, k in enumerate(H.offsets):
        band = H.values[slot]
        terms += [(Shift(True, k, 0), -band.real[:, None]), (Shift(True, 0, k), band.real[None])]
        if jnp.iscomplexobj(band) and k:
            terms += [
                (Shift(False, k, 0), band.imag[:, None]),
                (Shift(False, 0, k), band.imag[None]),
            ]
    return Lindbladian(_merged(terms))


def jumps_by(jumps: Matrix) -> Lindbladian:
    """ρ → Σ LρL† − {L†L, ρ}/2, for a stack of L on one pattern."""
    offsets = jumps.offsets if isinstance(jumps, SparseMatrix) else None
    if offsets is None or len(offsets) > _MOST_JUMP_DIAGONALS:
        return Lindbladian({}, jumps=(jumps,))
    bands = values_of(jumps)
    terms = []

    def add(k: int, l: int, weight: Array) -> None:  # noqa: E741
        terms.append((Shift(False, k, l), weight.real))
        if jnp.iscomplexobj(weight):
            terms.append((Shift(True, k, l), weight.imag))

    for first, k in enumerate(offsets):
        for second, other in enumerate(offsets):
            u = bands[:, first]
            v = bands[:, second].conj()
            add(k, other, u.T * v if len(bands) == 1 else matmul(u.T, v))
            # Row c of L joins the levels c + k and c + other. What wraps round is zero.
            loss = -jnp.roll((u * v).sum(axis=0), k) / 2
            add(other - k, 0, loss.conj()[:, None])
            add(0, other - k, loss[None])
    return Lindbladian(_merged(terms))


def _merged(terms: list[tuple[Shift, Array]]) -> Weights:
    weights: Weights = {}
    for key, weight in terms:
        weights[key] = weights[key] + weight if key in weights else weight
    return weights


def _stencil(weights: Weights, x: Coordinates, y: Coordinates) -> list[Coordinates]:
    parts = []
    size = len(x)
    for is_transposed, source in ((False, x), (True, y)):
        own = {
            (shift.rows, shift.columns): weight
            for shift, weight in weights.items()
            if shift.is_transposed == is_transposed
        }
        if not own:
            continue
        # With a margin of zeros around it, each shift of the source is a plain slice.
        margins = [(max(-min(shifts), 0), max(*shifts, 0)) for shifts in zip(*own, strict=True)]
        padded = fusion_barrier(jnp.pad(source, margins))
        for shift, weight in own.items():
            corner = [before + k for (before, _), k in zip(margins, shift, strict=True)]
            parts.append(weight * jax.lax.slice(padded, corner, [k + size for k in corner]))
    return parts


def _half_dissipator(jumps: Matrix, rho: Array) -> Array:
    def half(values: Array) -> Array:
        L = with_values(jumps, values)
        moved = fusion_barrier(times(L, rho))
        return (times(L, moved.conj().T) - times(adjoint(L), moved)) / 2

    stack = values_of(jumps)
    if len(stack) == 1:
        return half(stack[0])
    # One at a time, many operators need no more memory than one.
    return jax.lax.scan(lambda total, L: (total + half(L), None), jnp.zeros_like(rho), stack)[0]
