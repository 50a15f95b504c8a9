"""The constants in the links between ADOs, which the hierarchy and TCL share.

Each ADO is scaled by Π 1/√(n! s²ⁿ), with s² the size of an exponent's amplitudes. That makes the
couplings up and down equally strong (Shi et al., J. Chem. Phys. 130, 084105 (2009)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from nmjax.methods.frame import OperatorsAt


class LinkConstants(NamedTuple):
    """For each index of the hierarchy.

    Attributes:
        nu: Its exponent.
        scales: Its s.
        left, right: c/s of the bath's term that acts from that side, or zero if there is none.
    """

    nu: Complex[Array, " indices"]
    scales: Float[Array, " indices"]
    left: Complex[Array, " indices"]
    right: Complex[Array, " indices"]

    @classmethod
    def of(
        cls, now: OperatorsAt, left: Int[np.ndarray, " indices"], right: Int[np.ndarray, " indices"]
    ) -> "LinkConstants":
        """From the numbers of the baths' terms on each side, which are −1 for none."""
        c = jnp.append(now.terms.c, 0)
        nu = jnp.append(now.terms.nu, 0)
        size = jax.lax.stop_gradient(abs(c[left]) + abs(c[right])) / 2
        # The floor leaves an exponent with no amplitude its derivative.
        scales = jnp.maximum(jnp.sqrt(size), now.scales.filtered)
        own_nu = jnp.where(left >= 0, nu[left], nu[right].conj())
        return cls(own_nu, scales, c[left] / scales, c[right] / scales)
