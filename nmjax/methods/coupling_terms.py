"""The terms of all couplings, stacked, so that a program does not grow with their number."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.matrices import Stack
from nmjax.problem.couplings import CouplingTerm


class CouplingTerms:
    """Arrays with a leading axis over the coupling terms, or over the exponents of their baths.

    Attributes:
        members: Each `CouplingTerm`.
        A: Their outer operators, `(terms, d, d, times)`.
        B: Their inner operators.
        per_coupling: How many consecutive terms each coupling has.
        is_hermitian: Whether every A is Hermitian.
    """

    def __init__(
        self, members: list[CouplingTerm], per_coupling: list[int], is_hermitian: bool
    ) -> None:
        self.members = members
        self.per_coupling = per_coupling
        self.is_hermitian = is_hermitian
        operators = jnp.broadcast_arrays(*(x for member in members for x in member[:2]))
        self.A = jnp.stack(operators[::2])
        self.B = jnp.stack(operators[1::2])

    @property
    def white(self) -> np.ndarray:
        """The indices of the Lindblad operators."""
        return np.flatnonzero([member.bath is None for member in self.members])

    @property
    def sizes(self) -> list[int]:
        """The number of exponents of each term."""
        return [m.bath.terms if isinstance(m.bath, ExponentSum) else 0 for m in self.members]

    @property
    def owner(self) -> np.ndarray:
        """The term of each exponent."""
        return np.repeat(np.arange(len(self.members)), self.sizes)

    @property
    def c(self) -> Complex[Array, " exponents"]:
        """The amplitudes of all the baths."""
        return joined([member.bath for member in self.members], "c")

    @property
    def nu(self) -> Complex[Array, " exponents"]:
        """The exponents of all the baths."""
        return joined([member.bath for member in self.members], "nu")

    def by_term(self, per_exponent: Array) -> Array:
        """Sum a first axis over the exponents of each term."""
        return sum_runs(per_exponent, self.sizes)

    def by_coupling(self, per_term: Array) -> Array:
        """Sum a first axis over the terms of each coupling."""
        return sum_runs(per_term, self.per_coupling)

    def with_white_noise(self, filtered: Stack) -> Stack:
        """Λ of every term, from that of the terms that have a bath."""
        if not len(self.white):
            return filtered
        is_white = np.isin(np.arange(len(self.members)), self.white)
        return filtered + is_white[:, None, None, None] * self.B / 2


def joined(baths: list, name: str) -> Complex[Array, " exponents"]:
    """`c` or `nu` of all the sums of exponentials among `baths`, end to end."""
    parts = [getattr(bath, name) for bath in baths if isinstance(bath, ExponentSum)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, complex)


def sum_runs(values: Array, sizes: list[int]) -> Array:
    """Sum consecutive runs of the given lengths along the first axis."""
    if len(set(sizes)) == 1:
        return values.reshape(len(sizes), sizes[0], *values.shape[1:]).sum(axis=1)
    ends = np.cumsum(sizes)
    return jnp.stack(
        [values[end - n : end].sum(axis=0) for n, end in zip(sizes, ends, strict=True)]
    )
