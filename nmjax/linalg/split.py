"""Complex arrays as two real ones, whose arithmetic XLA vectorises far better on a CPU."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, sum_of
from nmjax._util.device import choices

# Split sums beat batches of small matrix products up to this many times the usual size.
_LONGER_SUMS = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Split:
    """The real and the imaginary part."""

    real: Array
    imag: Array

    @classmethod
    def of(cls, z: Array) -> "Split":
        return cls(z.real, z.imag)

    @property
    def joined(self) -> Array:
        return jax.lax.complex(self.real, self.imag)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    def each(self, function: Callable[[Array], Array]) -> "Split":
        """A real-linear function of the array."""
        return Split(function(self.real), function(self.imag))

    def stored(self) -> "Split":
        """The same, computed once into memory however often it is read."""
        return self.each(fusion_barrier)

    def conj(self) -> "Split":
        return Split(self.real, -self.imag)

    def scaled(self, factor: ArrayLike) -> "Split":
        return self.each(lambda x: x * factor)

    def largest(self) -> Array:
        """The largest part in size, with no derivative."""
        return jax.lax.stop_gradient(jnp.maximum(abs(self.real), abs(self.imag))).max()

    def __getitem__(self, index: object) -> "Split":
        return self.each(lambda x: x[index])

    def __add__(self, other: "Split") -> "Split":
        return Split(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Split") -> "Split":
        return Split(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Split") -> "Split":
        real = self.real * other.real - self.imag * other.imag
        return Split(real, self.real * other.imag + self.imag * other.real)

    def __matmul__(self, other: "Split") -> "Split":
        real = matmul(self.real, other.real) - matmul(self.imag, other.imag)
        return Split(real, matmul(self.real, other.imag) + matmul(self.imag, other.real))


def contracted(a: Split, b: Split, axis: int) -> Split:
    """The sum of a * b over a short axis that both have. Their other axes broadcast."""
    size = a.shape[axis]
    if size > _LONGER_SUMS * choices().largest_unrolled:
        return (a * b).each(lambda x: x.sum(axis=axis))

    def part(x: Split, index: int) -> Split:
        return x.each(lambda y: jax.lax.index_in_dim(y, index, axis, keepdims=False))

    return sum_of([part(a, k) * part(b, k) for k in range(size)])  # pyright: ignore
