"""The channels of all couplings, stacked, so that a program does not grow with their number."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax.baths.exponents import ExponentSum
from nmjax.equations.couplings import Channel
from nmjax.numerics.matrices import Stack


class Channels:
    """Arrays here have a leading axis over the channels, or over the terms of all their baths.

    Attributes:
        members: Each channel.
        per_coupling: How many consecutive channels each coupling has.
        is_hermitian: Whether every A is Hermitian.
    """

    def __init__(self, members: list[Channel], per_coupling: list[int], is_hermitian: bool) -> None:
        self.members, self.per_coupling, self.is_hermitian = members, per_coupling, is_hermitian
        operators = jnp.broadcast_arrays(*(x for member in members for x in member[:2]))
        self.A, self.B = jnp.stack(operators[::2]), jnp.stack(operators[1::2])

    @property
    def white(self) -> np.ndarray:
        """The indices of the Lindblad operators."""
        return np.flatnonzero([member.bath is None for member in self.members])

    @property
    def sizes(self) -> list[int]:
        """The number of terms of each channel."""
        return [m.bath.terms if isinstance(m.bath, ExponentSum) else 0 for m in self.members]

    @property
    def owner(self) -> np.ndarray:
        """The channel of each term."""
        return np.repeat(np.arange(len(self.members)), self.sizes)

    @property
    def c(self) -> Complex[Array, " terms"]:
        return self._joined("c")

    @property
    def nu(self) -> Complex[Array, " terms"]:
        return self._joined("nu")

    def _joined(self, name: str) -> Array:
        parts = [getattr(m.bath, name) for m in self.members if isinstance(m.bath, ExponentSum)]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, complex)

    def by_channel(self, per_term: Array) -> Array:
        return sum_runs(per_term, self.sizes)

    def by_coupling(self, per_channel: Array) -> Array:
        return sum_runs(per_channel, self.per_coupling)

    def with_white_noise(self, memory: Stack) -> Stack:
        """Λ of every channel, from that of the channels that have a bath."""
        if not len(self.white):
            return memory
        is_white = np.isin(np.arange(len(self.members)), self.white)
        return memory + is_white[:, None, None, None] * self.B / 2


def sum_runs(values: Array, sizes: list[int]) -> Array:
    """Sum consecutive runs of the given lengths along the first axis."""
    if len(set(sizes)) == 1:
        return values.reshape(len(sizes), sizes[0], *values.shape[1:]).sum(axis=1)
    ends = np.cumsum(sizes)
    return jnp.stack(
        [values[end - n : end].sum(axis=0) for n, end in zip(sizes, ends, strict=True)]
    )
