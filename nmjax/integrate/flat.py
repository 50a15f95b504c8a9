"""Named blocks of real or complex numbers as real numbers alone, and back."""

from collections.abc import Collection, Mapping
from math import prod

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from nmjax.linalg.coordinates import from_coordinates, to_coordinates


class FlatLayout:
    """Where each block lies in one real vector.

    A complex block is its real part followed by its imaginary part. Every method also takes arrays
    with one more axis at the end, whose columns it converts one by one.

    Args:
        like: An array of the shape and type of each block, in the order of the vector.
        units: The size of a block that becomes one. A block that is left out has the unit one.
        hermitian: The blocks that are Hermitian matrices, of which d² real coordinates are kept.

    Attributes:
        places: The entries of the vector that each block takes.
        size: The length of the vector.
    """

    def __init__(
        self,
        like: Mapping[str, Array],
        *,
        units: Mapping[str, ArrayLike] | None = None,
        hermitian: Collection[str] = (),
    ) -> None:
        self._shapes = {name: block.shape for name, block in like.items()}
        self._complex = {name for name, block in like.items() if jnp.iscomplexobj(block)}
        self._hermitian = self._complex.intersection(hermitian)
        self._units = units or {}
        self.places: dict[str, slice] = {}
        self.size = 0
        for name in like:
            length = prod(self._real_shape(name))
            self.places[name] = slice(self.size, self.size + length)
            self.size += length

    def pack(self, blocks: Mapping[str, Array]) -> Float[Array, "size *columns"]:
        """The vector of these blocks."""
        pieces = []
        for name, place in self.places.items():
            columns = blocks[name].shape[len(self._shapes[name]) :]
            real = self.to_real(name, blocks[name])
            pieces.append(real.reshape(place.stop - place.start, *columns))
        return jnp.concatenate(pieces)

    def unpack(self, vector: Float[Array, "size *columns"]) -> dict[str, Array]:
        """The blocks of this vector."""
        blocks = {}
        for name, place in self.places.items():
            real = vector[place].reshape(self._real_shape(name) + vector.shape[1:])
            blocks[name] = self.from_real(name, real)
        return blocks

    def to_real(self, name: str, block: Inexact[Array, "..."]) -> Float[Array, "..."]:
        """One block as real numbers in its unit, not yet flattened."""
        if name in self._hermitian:
            real = (
                to_coordinates(block) if block.ndim == 3 else to_coordinates(block[..., None])[:, 0]
            )
        elif name in self._complex:
            real = jnp.stack([block.real, block.imag])
        else:
            real = block
        return real / self._units[name] if name in self._units else real

    def from_real(self, name: str, real: Float[Array, "..."]) -> Inexact[Array, "..."]:
        """The inverse of `to_real`."""
        if name in self._units:
            real = real * self._units[name]
        if name in self._hermitian:
            return (
                from_coordinates(real)
                if real.ndim == 2
                else from_coordinates(real[:, None])[..., 0]
            )
        if name in self._complex:
            return jax.lax.complex(real[0], real[1])
        return real

    def _real_shape(self, name: str) -> tuple[int, ...]:
        shape = self._shapes[name]
        if name in self._hermitian:
            return (prod(shape),)
        return (2, *shape) if name in self._complex else shape
