"""A set of entries of a matrix, made of whole blocks, and the eigenbasis that keeps the blocks."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.factorisations import frozen_eigh
from nmjax.linalg.structure import Structure


@dataclass(frozen=True)
class Sector:
    """The entries of ρ that are evolved.

    Attributes:
        blocks: The levels, in sets that the Hamiltonian does not connect.
        entries: A symmetric structure. Between any two blocks it holds every entry or none, so it
            is the same in each basis that mixes levels only within a block.
    """

    blocks: tuple[tuple[int, ...], ...]
    entries: Structure

    @classmethod
    def whole(cls, size: int) -> "Sector":
        return cls((tuple(range(size)),), Structure(size))

    def eigh(self, h: Complex[Array, "d d"]) -> tuple[Float[Array, " d"], Complex[Array, "d d"]]:
        """`frozen_eigh`, with the eigenvectors of each block in the places of its levels.

        A factorisation of the whole would sort the levels, and could mix equal ones of two blocks.
        """
        if len(self.blocks) == 1:
            return frozen_eigh(h)
        h = jax.lax.stop_gradient(h)
        size = len(h)
        energies = [jnp.diagonal(h).real]
        elements = [jnp.arange(2, dtype=h.dtype)]
        # The results are gathered, since a GPU would scatter complex numbers one at a time.
        energy_at = np.arange(size)
        element_at = np.eye(size, dtype=int)
        for count in sorted({len(block) for block in self.blocks} - {1}):
            levels = np.array([block for block in self.blocks if len(block) == count])
            square = levels[:, :, None], levels[:, None, :]
            own_energies, own_vectors = jax.vmap(frozen_eigh)(h[square])
            energy_at[levels] = _places_after(energies, own_energies)
            element_at[square] = _places_after(elements, own_vectors)
            energies.append(own_energies.ravel())
            elements.append(own_vectors.ravel())
        return jnp.concatenate(energies)[energy_at], jnp.concatenate(elements)[element_at]


def _places_after(earlier: list[Array], values: Array) -> np.ndarray:
    """Where each of the `values` lies once they are appended to the `earlier` vectors."""
    return sum(map(len, earlier)) + np.arange(values.size).reshape(values.shape)
