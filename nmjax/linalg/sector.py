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

    def eigh(self, h: Complex[Array, "d d"]) -> tuple[Float[Array, " d"], Complex[Array, "d d"]]:
        """`frozen_eigh`, with the eigenvectors of each block in the places of its levels.

        A factorisation of the whole would sort the levels, and could mix equal ones of two blocks.
        """
        h = jax.lax.stop_gradient(h)
        energies = jnp.diagonal(h).real
        vectors = jnp.eye(len(h), dtype=h.dtype)
        for size in sorted({len(block) for block in self.blocks} - {1}):
            levels = np.array([block for block in self.blocks if len(block) == size])
            square = levels[:, :, None], levels[:, None, :]
            own_energies, own_vectors = jax.vmap(frozen_eigh)(h[square])
            energies = energies.at[levels].set(own_energies)
            vectors = vectors.at[square].set(own_vectors)
        return energies, vectors
