"""Environments from samples of J(ω) or S(ω)."""

import math

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Namespace, Values, as_jax, constant, namespace, parameter, readable
from nmjax.baths.environment import SpectralEnvironment
from nmjax.baths.interpolation import checked_table, cubic
from nmjax.baths.thermal import ThermalEnvironment, mirrored

# The Bose factor needs panels that shrink towards ω = 0, whatever the table's spacing is.
# The factor 2/e keeps these edges off the rows of an evenly spaced table.
_OCTAVES = 2.0 ** -np.arange(1, 31) / math.e * 2


class Tabulated(ThermalEnvironment):
    """J(ω) from samples, joined by a cubic that is never negative.

    J is zero outside the table. The exception is a table that starts close to ω = 0 (within
    two of its first steps, or 1% of its last frequency): it gains the row J(0) = 0.

    Args:
        w: Frequencies ≥ 0, in any order and at any spacing. At most 200,000.
        J: The spectral density at each, ≥ 0.
        T: The temperature, ≥ 0.
        includes_pi: True if J = π Σ g² δ(ω − ω_k), as in QuTiP. False if J = Σ g² δ(ω − ω_k):
            it is then multiplied by π.

    Raises:
        ValueError: If a value is negative or not finite, or one frequency has two values.

    Examples:
        >>> w = np.linspace(0, 30, 601)
        >>> env = nm.Tabulated(w, np.pi * w * np.exp(-w), T=0.5)
        >>> round(float(env.reorganisation_energy), 5)
        1.0
    """

    w: Float[Array, " rows"]
    J: Float[Array, " rows"]
    T: Float[Array, ""]

    def __init__(
        self, w: NumbersLike, J: NumbersLike, T: ArrayLike, *, includes_pi: bool = True
    ) -> None:
        table = checked_table(w, J, ("w", "J"), half_axis=True)
        x, y = map(readable, table)
        if not is_traced(x) and 0 < x[0] <= max(2 * (x[1] - x[0]), 0.01 * x[-1]):
            x = np.r_[0.0, x]
            y = namespace(y).concatenate([np.zeros(1), y])
        T = parameter(T, "T", ">= 0")
        self.T = require(
            T,
            (x[0] > 0) | (y[0] == 0) | (readable(T) == 0),
            "`J` is not zero at w = 0, which makes C(t) infinite at T > 0. Set that row to zero.",
        )
        self.w = as_jax(x)
        self.J = as_jax(y if includes_pi else np.pi * y)

    def _friction(self, xp: Namespace, w: Values) -> Values:
        return cubic(xp, self.w, self.J, w, over_x=True)

    def _power(self, xp: Namespace) -> Values:
        return xp.where((self.w[0] == 0) & (self.J[0] > 0), 0.0, 1.0)

    def _edges(self, xp: Namespace) -> Values:
        return mirrored(xp, xp.sort(xp.concatenate([self.w, self.w[-1] * _OCTAVES])))


class TabulatedSpectrum(SpectralEnvironment):
    """S(ω) from samples at both signs of ω, joined by a cubic, and zero outside the table.

    It needs no temperature, and the bath need not be in equilibrium.

    Args:
        w: Frequencies, in any order and at any spacing. At most 200,000.
        S: The power spectrum at each, ≥ 0.

    Raises:
        ValueError: If a value is negative or not finite, or one frequency has two values.

    Examples:
        >>> w = np.linspace(-8, 10, 361)
        >>> env = nm.TabulatedSpectrum(w, np.sqrt(2 * np.pi) * np.exp(-((w - 1) ** 2) / 2))
        >>> round(float(env.correlation(0.0).real), 6)
        1.0
    """

    w: Float[Array, " rows"]
    S: Float[Array, " rows"]

    def __init__(self, w: NumbersLike, S: NumbersLike) -> None:
        self.w, self.S = checked_table(w, S, ("w", "S"), half_axis=False)

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        return cubic(xp, self.w, self.S, w)

    def _edges(self, xp: Namespace) -> Values:
        return constant(xp, self.w)
