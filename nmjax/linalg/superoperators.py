"""Maps σ → Σ L σ R on many matrices at once, at the cost that their structure asks for.

A complex matrix is held as two real ones, x = Re σ + Im σ and y = Re σ − Im σ, each flattened. For
a map with the matrix S, the x of the image is (Re S) x + (Im S) y. So a map that is real or
imaginary needs only one of the two.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, product, scaling, sum_of, total, unrolled_matmul
from nmjax._util.tracing import is_traced
from nmjax.linalg.matrices import Stack

Coordinates = Float[Array, "rows #maps d*d times"]
Action = Callable[[Coordinates, Coordinates], Coordinates]
Sandwich = tuple[Stack | None, Stack | None]
"""L and R, each `(maps, d, d, #times)`, or None for the identity."""

# Up to this dimension, one product with a d² by d² matrix beats two with d by d ones.
_LARGEST_AS_MATRIX = 8


class Pattern(NamedTuple):
    """What is known of some matrices before a program is compiled.

    Attributes:
        offsets: Their nonzero diagonals, with both signs, or None if they are dense.
        is_real: Whether all their entries are real.
    """

    offsets: tuple[int, ...] | None = None
    is_real: bool = False

    @classmethod
    def of(cls, matrices: Sequence[Any]) -> "Pattern":
        """The pattern of matrices `(..., d, d)`. A traced one may vary in every entry."""
        if is_traced(matrices):
            return cls()
        arrays = [np.asarray(x) for x in matrices]
        offsets = {0}
        for x in arrays:
            rows, columns = np.nonzero(x.reshape(-1, *x.shape[-2:]).any(axis=0))
            offsets |= {*(columns - rows).tolist(), *(rows - columns).tolist()}
        size = max((x.shape[-1] for x in arrays), default=1)
        return cls(_if_few(offsets, size), not any(np.imag(x).any() for x in arrays))

    def squared(self, size: int) -> "Pattern":
        """The pattern of products of two such matrices, times complex numbers."""
        if self.offsets is None:
            return Pattern()
        return Pattern(_if_few({a + b for a in self.offsets for b in self.offsets}, size))


def _if_few(offsets: set[int], size: int) -> tuple[int, ...] | None:
    # A shifted slice costs about as much as three rows of a matrix product.
    is_banded = size > _LARGEST_AS_MATRIX and 3 * len(offsets) <= size + 1
    return (
        tuple(sorted(k for k in offsets if abs(k) < size)) if is_banded or offsets == {0} else None
    )


def transposed(x: Array, axis: int = -2) -> Array:
    """The transpose of each matrix that lies flat along `axis`."""
    size = round(x.shape[axis] ** 0.5)
    axis = axis % x.ndim
    square = x.reshape(*x.shape[:axis], size, size, *x.shape[axis + 1 :])
    return square.swapaxes(axis, axis + 1).reshape(x.shape)


class Superoperators:
    """A stack of maps, each the sum of some sandwiches.

    Args:
        sandwiches: The terms of the sum.
        pattern: The diagonals that every L and R keeps to.
        rows: How many matrices each map is applied to at once.
        is_imaginary: Whether the matrix of each map is known to have no real part.
        is_hermitian: Whether those matrices are Hermitian, so that y is the transpose of x.
    """

    def __init__(
        self,
        sandwiches: list[Sandwich],
        pattern: Pattern,
        rows: int,
        *,
        is_imaginary: bool = False,
        is_hermitian: bool = False,
    ) -> None:
        self.sandwiches = sandwiches
        self.offsets = pattern.offsets
        self.rows = rows
        self.is_imaginary = is_imaginary
        self.is_hermitian = is_hermitian
        given = [x for pair in sandwiches for x in pair if x is not None]
        self.size = size = given[0].shape[-2]
        identity = jnp.eye(size)[None, :, :, None]
        pairs = [[identity if x is None else x for x in pair] for pair in sandwiches]
        self.weights = self.matrices = None
        if self.offsets == (0,):
            diagonals = ([jnp.einsum("kaat->kat", x) for x in pair] for pair in pairs)
            weights = sum_of([L[:, :, None] * R[:, None] for L, R in diagonals])
            self.weights = weights.reshape(len(weights), size**2, -1)
        elif size <= _LARGEST_AS_MATRIX and all(x.shape[-1] == 1 for x in given):
            # Element (c, d) of the input goes to (a, b) of the image with L_ac R_db.
            terms = [
                L[..., 0].mT[:, :, None, :, None] * R[:, None, :, None, :, 0] for L, R in pairs
            ]
            self.matrices = sum_of(terms).reshape(-1, size**2, size**2)

    def each(self) -> Action:
        """From x and y of matrices with one entry on the second axis, x of each map's image."""
        if self.weights is None:
            return self._dense(
                lambda m: jnp.swapaxes(m, 0, 1).reshape(self.size**2, -1), lambda z: z
            )
        real, imaginary = (
            scaling(fusion_barrier(w), self.rows) for w in (self.weights.real, self.weights.imag)
        )
        return lambda x, y: imaginary(y) if self.is_imaginary else real(x) + imaginary(y)

    def summed(self, is_shared: bool = False) -> Action:
        """The sum of each map's image of its own matrix, or with `is_shared` of the same one."""
        if self.weights is None:
            return self._dense(
                lambda m: m.sum(0) if is_shared else m.reshape(-1, self.size**2), total
            )
        weights = self.weights.sum(0, keepdims=True) if is_shared else self.weights
        flipped = transposed(weights.imag) if self.is_hermitian else weights.imag
        real, imaginary = (scaling(fusion_barrier(w), self.rows) for w in (weights.real, flipped))

        def apply(x: Coordinates, y: Coordinates) -> Coordinates:
            # Where y is a transpose, the sum is transposed in its place, which is less to move.
            image = fusion_barrier(total(imaginary(x if self.is_hermitian else y)))
            image = fusion_barrier(transposed(image)) if self.is_hermitian else image
            return image if self.is_imaginary else image + total(real(x))

        return apply

    def _dense(self, arranged: Callable[[Array], Array], total: Callable[[Array], Array]) -> Action:
        """By matrices `arranged` for one product, or else by sandwiches and their `total`."""
        parts: list = []
        if (S := self.matrices) is not None:
            parts = [None if self.is_imaginary else S.real, S.imag]
            parts = [S.real + transposed(S.imag), None] if self.is_hermitian else parts
            parts = jax.tree.map(lambda m: fusion_barrier(arranged(m)), parts)

        def apply(x: Coordinates, y: Coordinates) -> Coordinates:
            if not parts or y.shape[-1] > 1:
                return total(self._by_products(jnp.zeros_like(y) if self.is_imaginary else x, y))
            pairs = [(z, m) for z, m in zip((x, y), parts, strict=True) if m is not None]
            images = sum_of([_rows_times(z.reshape(len(z), -1), m) for z, m in pairs])
            return images.reshape(len(y), -1, self.size**2, 1)

        return apply

    def _by_products(self, x: Coordinates, y: Coordinates) -> Coordinates:
        sigma = jax.lax.complex(x + y, x - y).reshape(*y.shape[:2], self.size, self.size, -1) / 2
        images = []
        for left, right in self.sandwiches:
            image = sigma if left is None else self._times(left, sigma, axis=-3)
            images.append(image if right is None else self._times(right.swapaxes(1, 2), image, -2))
        image = sum_of(images)
        return (image.real + image.imag).reshape(*image.shape[:2], self.size**2, -1)

    def _times(self, matrices: Stack, sigma: Array, axis: int) -> Array:
        """Σ_c matrices_ac σ_c, where c is the row (axis −3) or the column (axis −2) of σ."""
        if self.offsets is not None:
            return sum_of([_band_times(matrices, sigma, axis, k) for k in self.offsets])
        if sigma.shape[-1] == 1 and matrices.shape[-1] == 1:
            # All the matrices side by side make one large product for each map.
            rows = jnp.moveaxis(sigma, (1, axis), (0, -1))
            flat = matmul(rows.reshape(len(rows), -1, self.size), matrices[..., 0].mT)
            return jnp.moveaxis(flat.reshape(-1, *rows.shape[1:]), (0, -1), (1, axis))
        return product(matrices, sigma) if axis == -3 else product(sigma, matrices.swapaxes(1, 2))


def _rows_times(rows: Array, matrix: Array) -> Array:
    return (unrolled_matmul if matrix.shape == (4, 4) else matmul)(rows, matrix)


def _band_times(matrices: Stack, sigma: Array, axis: int, offset: int) -> Array:
    """The share of one diagonal of `matrices` in `Superoperators._times`."""
    size = sigma.shape[axis]
    axis = axis % sigma.ndim
    band = jnp.diagonal(matrices, offset, 1, 2).swapaxes(1, 2)
    band = band[:, :, None] if axis == sigma.ndim - 3 else band[:, None]
    part = band * jax.lax.slice_in_dim(sigma, max(offset, 0), size + min(offset, 0), axis=axis)
    padding = [(0, 0)] * sigma.ndim
    padding[axis] = max(-offset, 0), max(offset, 0)
    return jnp.pad(part, padding)
