"""A bound on the modulus of complex numbers, as bounds on real ones.

The optimisers keep each entry within an interval. So a complex number is searched for in a square,
and the square is bent onto the disc that it encloses:

    Re z = x √(1 − y²/2),    Im z = y √(1 − x²/2),    in units of the radius.

That is smooth, close to the identity near zero, and takes the square's sides to the circle. If the
number were clipped instead, the loss would be flat in the corners, and a search could not return.
Each vector here holds all the real parts and then all the imaginary ones, with a radius for each.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._util.precision import epsilon

Radii = Float[np.ndarray, " parts"]


def onto_disc(square: Float[Array, " parts"], radii: Radii) -> Float[Array, " parts"]:
    partners = jnp.roll(square / np.where(radii > 0, radii, 1), len(radii) // 2)
    # Rounding must not take it past the circle, where a pulse would clip its derivative.
    return square * jnp.sqrt(1 - partners**2 / 2) * (1 - 4 * epsilon())


def onto_square(disc: Float[np.ndarray, " parts"], radii: Radii) -> Float[np.ndarray, " parts"]:
    """The inverse of `onto_disc`. A number outside the circle is first moved onto it."""
    half = len(radii) // 2
    moduli = np.hypot(disc, np.roll(disc, half))
    disc = disc * np.divide(radii, moduli, out=np.ones_like(disc), where=moduli > radii)
    own = disc / np.where(radii > 0, radii, 1)
    middle = 2 + own**2 - np.roll(own, half) ** 2
    roots = np.sqrt(np.maximum([middle + 8**0.5 * own, middle - 8**0.5 * own], 0))
    return np.clip(8**0.5 * disc / roots.sum(axis=0), -radii, radii)
