"""Maps σ → Σ L σ R on many matrices at once, at the cost that their structure asks for.

A complex matrix is held as two real ones, x = Re σ + Im σ and y = Re σ − Im σ, each flattened. For
a map with the matrix S, the x of the image is (Re S) x + (Im S) y. So a map that is real or
imaginary needs only one of the two.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, product, scaling, sum_of, total, unrolled_matmul
from nmjax.linalg.matrices import Stack
from nmjax.linalg.structure import Slots, Structure

Coordinates = Float[Array, "rows #maps d*d times"]
Action = Callable[[Coordinates, Coordinates], Coordinates]
Sandwich = tuple[Stack | None, Stack | None]
"""L and R, each `(maps, d, d, #times)`, or None for the identity."""

# Up to this dimension, one product with a d² by d² matrix beats two with d by d ones.
_LARGEST_AS_MATRIX = 8


def usable_structure(structure: Structure) -> Structure:
    """As much of the structure of the L and the R as makes their maps cheaper."""
    if structure.size <= _LARGEST_AS_MATRIX and not structure.is_diagonal:
        return Structure(structure.size, None, structure.is_real)
    return structure.for_products()


def sandwiched(sandwich: Sandwich, sigma: Stack) -> Stack:
    """L σ R."""
    left, right = sandwich
    sigma = sigma if left is None else product(left, sigma)
    return sigma if right is None else product(sigma, right)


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
        structure: A symmetric one that holds every L and R.
        rows: How many matrices each map is applied to at once.
        is_imaginary: Whether the matrix of each map is known to have no real part.
        is_hermitian: Whether those matrices are Hermitian, so that y is the transpose of x.
    """

    def __init__(
        self,
        sandwiches: list[Sandwich],
        structure: Structure,
        rows: int,
        *,
        is_imaginary: bool = False,
        is_hermitian: bool = False,
    ) -> None:
        self.sandwiches = sandwiches
        self.structure = structure
        self.rows = rows
        self.is_imaginary = is_imaginary
        self.is_hermitian = is_hermitian
        given = [x for pair in sandwiches for x in pair if x is not None]
        size = given[0].shape[-2]
        self.size = size
        identity = jnp.eye(size)[None, :, :, None]
        pairs = [[identity if x is None else x for x in pair] for pair in sandwiches]
        # Diagonal maps only scale each entry. Small constant ones are d² by d² matrices. Any other
        # is applied as the products that it is made of.
        self.weights = None
        self.matrices = None
        if structure.is_diagonal:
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
        if self.structure.is_banded:
            offsets = self.structure.offsets.tolist()
            return sum_of([_band_times(matrices, sigma, axis, k) for k in offsets])
        if self.structure.is_sparse:
            return _scattered_times(matrices, sigma, axis, self.structure.slots)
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


def _scattered_times(matrices: Stack, sigma: Array, axis: int, slots: Slots) -> Array:
    """`Superoperators._times` for matrices with few entries in a row, on no few diagonals."""
    rows = np.arange(matrices.shape[1])
    sigma = fusion_barrier(sigma)
    terms = []
    for columns, is_used in zip(slots.columns, slots.is_used, strict=True):
        values = matrices[:, rows, columns] * is_used[:, None]
        values = values[:, :, None] if axis == -3 else values[:, None]
        terms.append(values * jnp.take(sigma, columns, axis=axis, mode="clip"))
    return sum_of(terms)
