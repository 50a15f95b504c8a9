"""One tensor in the eigenvectors of its blocks, where collocation takes all of it implicitly.

In the eigenbasis of Q, each entry of the stack has the block of its two eigenvalues. The matrices
are Hermitian, so only the entries on and above the diagonal are kept. The steps then follow the
system alone, however fast the bath is.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import rows_of, sum_of
from nmjax._util.threads import one_thread
from nmjax.baths.backend import Namespace, Values, constant
from nmjax.linalg.matrices import max_norm
from nmjax.methods.blocks import Block
from nmjax.methods.process_tensor.generator import Coordinates, Generator, Readings
from nmjax.methods.process_tensor.stability import diagonalised
from nmjax.methods.process_tensor.tensor import Tensor

Amplitudes = Complex[Array, "entries bond times"]


class Entries(NamedTuple):
    """The entries of ρ that are kept, in the order of their blocks.

    Attributes:
        rows, columns: The place of each entry.
        pairs: The two levels of each block.
        runs: For blocks that follow each other and have equally many entries, both numbers.
    """

    rows: np.ndarray
    columns: np.ndarray
    pairs: np.ndarray
    runs: tuple[tuple[int, int], ...]


@lru_cache(64)
def entries_of(multiplicities: tuple[int, ...]) -> Entries:
    level = np.repeat(np.arange(len(multiplicities)), multiplicities)
    rows, columns = np.triu_indices(len(level))
    blocks = {
        pair: np.flatnonzero((level[rows] == pair[0]) & (level[columns] == pair[1]))
        for pair in zip(*np.triu_indices(len(multiplicities)), strict=True)
    }
    pairs = sorted(blocks, key=lambda pair: len(blocks[pair]))
    order = np.concatenate([blocks[pair] for pair in pairs])
    sizes = groupby(len(blocks[pair]) for pair in pairs)
    runs = tuple((len(list(equal)), size) for size, equal in sizes)
    return Entries(rows[order], columns[order], np.array(pairs), runs)


class Modes(NamedTuple):
    """Each block as vectors × eigenvalues × inverse, with a real part above each imaginary one."""

    eigenvalues: Complex[Values, "*batch blocks bond"]
    vectors: Float[Values, "*batch blocks 2*bond bond"]
    inverse: Float[Values, "*batch blocks 2*bond bond"]


def modes_of(xp: Namespace, tensor: Tensor, levels: np.ndarray, entries: Entries) -> Modes:
    left, right = levels[entries.pairs.T][..., None, None]
    with one_thread():
        eigenvalues, *matrices = diagonalised(xp, tensor.block(left, right))
    return Modes(eigenvalues, *(xp.concatenate([x.real, x.imag], axis=1) for x in matrices))


class ModalForm:
    """The stack as the amplitudes of the modes, for a frame whose basis is that of Q."""

    def __init__(self, generator: Generator, modes: Modes, entries: Entries) -> None:
        self._generator = generator
        self._modes = modes
        self._entries = entries
        size = len(generator.now.H)
        numbers = np.arange(len(entries.rows))
        self._source = np.empty((size, size), int)
        self._source[entries.columns, entries.rows] = numbers
        self._source[entries.rows, entries.columns] = numbers
        self._signs = np.sign(np.arange(size) - np.arange(size)[:, None]).reshape(-1, 1, 1)
        self._above = jnp.asarray(entries.rows * size + entries.columns)
        self._below = jnp.asarray(entries.columns * size + entries.rows)
        counts = [size for blocks, size in entries.runs for _ in range(blocks)]
        self._block_of = np.repeat(np.arange(len(counts)), counts)

    def _times(self, matrices: Array, real: Array, imaginary: Array) -> tuple[Array, Array]:
        """Each entry's complex matrix times its vectors, in one real product for each run."""
        both = fusion_barrier(jnp.concatenate([real, imaginary], axis=-1))
        parts = []
        first_block = first_entry = 0
        for blocks, size in self._entries.runs:
            own = both[first_entry : first_entry + blocks * size]
            own = own.reshape(blocks, size, *both.shape[1:])
            each = matrices[first_block : first_block + blocks]
            moved = jnp.einsum("bij,bejt->beit", each, own, precision="highest")
            parts.append(moved.reshape(blocks * size, *moved.shape[2:]))
            first_block += blocks
            first_entry += blocks * size
        of_real, of_imaginary = jnp.split(jnp.concatenate(parts), 2, axis=1)
        times = real.shape[-1]
        return (
            of_real[..., :times] - of_imaginary[..., times:],
            of_real[..., times:] + of_imaginary[..., :times],
        )

    def _as_coordinates(self, real: Array, imaginary: Array) -> Coordinates:
        source = jnp.asarray(self._source.ravel())
        return (rows_of(real, source) + self._signs * rows_of(imaginary, source)).swapaxes(0, 1)

    def coordinates(self, y: Amplitudes) -> Coordinates:
        return self._as_coordinates(*self._times(self._modes.vectors, y.real, y.imag))

    def amplitudes(self, x: Coordinates) -> Amplitudes:
        above = rows_of(x.swapaxes(0, 1), self._above)
        below = rows_of(x.swapaxes(0, 1), self._below)
        parts = self._times(self._modes.inverse, (above + below) / 2, (above - below) / 2)
        return jax.lax.complex(*parts)

    def read(self, y: Amplitudes) -> Readings:
        return self._generator.read(self.coordinates(y))

    def _in_modes(self, slopes: list[Callable]) -> Callable[[Amplitudes], Amplitudes]:
        def apply(y: Amplitudes) -> Amplitudes:
            x = fusion_barrier(self.coordinates(y))
            return self.amplitudes(fusion_barrier(sum_of([slope(x) for slope in slopes])))

        return apply

    def block(self, start: Float[Array, "bond d*d"], is_traced: bool) -> Block:
        """The equation. The modes have no derivative, so a traced bath needs one more term."""
        generator = self._generator
        now = generator.now
        bohr = now.frame.frozen_bohr[self._entries.rows, self._entries.columns]
        diagonal = 1j * bohr[:, None] - self._modes.eigenvalues[self._block_of]
        of_change = None
        if is_traced:
            change = jax.tree.map(lambda x: x - constant(jnp, x), generator.tensors[0])
            of_change = self._in_modes([generator.bath_slope(0, change)])
        return Block(
            self.amplitudes(start[..., None])[..., 0],
            apply=self._in_modes(generator.system_slopes(now.residual)),
            diagonal=diagonal[..., None],
            blockwise=of_change,
            is_tangent_only=True,
            gain=max_norm(now.residual) + 2 * max_norm(generator.jumps.losses()),
        )
