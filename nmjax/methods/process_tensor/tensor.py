"""The matrices of a process tensor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from nmjax.baths.backend import Values


class Tensor(NamedTuple):
    """dv/dt = `free` v + `mean` {Q, v} + `difference` i[Q, v], on a stack v whose first is ρ.

    Attributes:
        readings: The rows that give each bath's force on the system, Tr_B[B ρ_total].
        spectrum: The eigenvalues of the block of each pair of eigenvalues of Q.
    """

    free: Float[Values, "bond bond"]
    mean: Float[Values, "bond bond"]
    difference: Float[Values, "bond bond"]
    readings: Float[Values, "baths bond"]
    spectrum: Complex[Values, " eigenvalues"] = None

    def block(self, left: Values, right: Values) -> Complex[Values, "*blocks bond bond"]:
        """The generator of an entry of ρ that has these eigenvalues of Q on its two sides."""
        return self.free + (left + right) * self.mean + 1j * (left - right) * self.difference

    def widened(self, bond: int, horizon: float) -> "Tensor":
        """A concrete tensor with further directions that stay zero."""
        spare = bond - len(self.free)
        free, mean, difference = (np.pad(matrix, (0, spare)) for matrix in self[:3])
        free -= np.diag(np.arange(bond) >= len(self.free)) / horizon
        readings = np.pad(self.readings, [(0, 0), (0, spare)])
        blocks = len(self.spectrum) // len(self.free)
        return Tensor(free, mean, difference, readings, np.pad(self.spectrum, (0, blocks * spare)))
