"""Fermionic leads, exact and fitted."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.precision import tiny
from nmjax._util.tracing import require
from nmjax.baths.backend import (
    HashableModule,
    Namespace,
    Values,
    as_jax,
    constant,
    evaluate,
    namespace,
    numbers,
    parameter,
    readable,
)
from nmjax.baths.environment import Environment, SpectralEnvironment, describe
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.interpolation import checked_table, cubic
from nmjax.baths.panels import Panels, graded_edges

# The digamma function takes this many steps of its recurrence, and then these terms B₂ₖ/2k of its
# asymptotic series. That is good to rounding.
_DIGAMMA_STEPS = 8
_DIGAMMA_SERIES = np.array([1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12])
# C(t) of a wide band is that of a Lorentzian which is this many times wider than T + γ + |μ|.
_WIDE = 1e9


def fermi(xp: Namespace, energy: Values, T: Values) -> Values:
    """1 / (exp(energy/T) + 1), with finite derivatives at T = 0."""
    # Beyond 700 T the exponential leaves the range of double precision.
    frozen = abs(energy) >= 700 * T
    x = xp.where(frozen, 0.0, energy) / xp.where(frozen, 1.0, T)
    decay = xp.exp(xp.where(x > 0, -x, x))
    return xp.where(frozen, (1 - xp.sign(energy)) / 2, xp.where(x > 0, decay, 1.0) / (1 + decay))


def thermal_logarithm(xp: Namespace, s: Values, T: Values) -> Values:
    """ψ(1/2 + s/2πT) + log 2πT for Re s ≥ 0, which is log s at T = 0. Both have no unit."""
    spacing = 2 * np.pi * T
    # At T = 0 a level exactly on the Fermi edge would get an infinite shift.
    first = xp.asarray(s + spacing / 2 + tiny() ** 0.5)
    last = first + _DIGAMMA_STEPS * spacing
    ratio = spacing / last
    square = ratio * ratio
    series = 0.0
    for coefficient in _DIGAMMA_SERIES[::-1]:
        series = (series + coefficient) * square
    steps = spacing / (first[..., None] + spacing * np.arange(_DIGAMMA_STEPS))
    return xp.log(last) - ratio / 2 - series - steps.sum(axis=-1)


class Lead(HashableModule):
    """An exact fermionic lead at temperature `T` and chemical potential `mu`.

    J(ω) = 2π Σ g² δ(ω − ω_k) is the rate at which a level of energy ω decays into it.

    Examples:
        >>> lead = nm.LorentzianLead(T=0.0, mu=0.0, gamma=0.02, W=10)
        >>> isinstance(lead, nm.Lead), float(lead.emission.power_spectrum(-1.0))
        (True, 0.0)
    """

    T: eqx.AbstractVar[Float[Array, ""]]
    mu: eqx.AbstractVar[Float[Array, ""]]

    def spectral_density(self, w: ArrayLike) -> Float[Array, "..."]:
        """J(ω).

        Args:
            w: Energies, of any shape.

        Returns:
            A real array with the shape of `w`.
        """
        return as_jax(evaluate(self, "_density", numbers(w, "w")))

    @property
    def emission(self) -> Environment:
        """The part that takes particles from the system: S(ω) = J(ω) (1 − f(ω))."""
        return LeadPart(self, 1)

    @property
    def absorption(self) -> Environment:
        """The part that gives particles to the system: S(ω) = J(−ω) f(−ω)."""
        return LeadPart(self, -1)

    def __repr__(self) -> str:
        return describe(self)

    @abc.abstractmethod
    def _density(self, xp: Namespace, w: Values) -> Values: ...

    @abc.abstractmethod
    def _edges(self, xp: Namespace) -> Values:
        """A mesh that resolves both J and the Fermi function."""

    def _band(self, xp: Namespace, w: Values) -> Values:
        """The J from which C(t) follows. It must fall off, where `_density` need not."""
        return self._density(xp, w)

    def _shift(self, xp: Namespace, w: Values, sign: int) -> Values:
        """Im G(ω, ∞) of the emission (`sign` = 1) or the absorption (`sign` = −1)."""
        return LeadPart(self, sign)._panels(xp).hilbert(xp, w) / (2 * np.pi)

    def _fermi_width(self, xp: Namespace, width: Values) -> Values:
        """The finest detail near `mu`, if that of J is `width`."""
        return xp.where(self.T > 0, xp.clip(self.T, 1e-10 * width, width), width)


class LeadPart(SpectralEnvironment):
    """A lead's emission (`sign` = 1) or absorption (`sign` = −1)."""

    lead: Lead
    sign: int = eqx.field(static=True)

    def as_emission(self) -> "LeadPart":
        """The same bath. If it can be, it is written as the emission of a mirrored lead."""
        lead = self.lead
        if self.sign == 1 or type(lead) not in (LorentzianLead, WideBandLead):
            return self
        assert isinstance(lead, LorentzianLead)
        return LeadPart(with_fields(lead, mu=-lead.mu, w0=-lead.w0), 1)

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        lead = self.lead
        return lead._density(xp, self.sign * w) * fermi(xp, self.sign * lead.mu - w, lead.T)

    def _panels(self, xp: Namespace) -> Panels:
        lead = self.lead

        def spectrum(w: Values) -> Values:
            return lead._band(xp, self.sign * w) * fermi(xp, self.sign * lead.mu - w, lead.T)

        return Panels.sample(spectrum, self._edges(xp))

    def _shift(self, xp: Namespace, w: Values) -> Values:
        return self.lead._shift(xp, w, self.sign)

    def _edges(self, xp: Namespace) -> Values:
        # At T = 0 the step of S moves with mu, so that the mesh must carry its derivative.
        return self.sign * self.lead._edges(xp)[:: self.sign]

    def _has_revivals(self) -> bool:
        return not isinstance(self.lead, LorentzianLead)


class LorentzianLead(Lead):
    """J(ω) = γ W² / ((ω − ω₀)² + W²), as in QuTiP's `LorentzianEnvironment`.

    Args:
        T: The temperature, ≥ 0.
        mu: The chemical potential.
        gamma: The decay rate at the band's centre.
        W: The band's half-width.
        w0: The band's centre. The default is `mu`.

    Examples:
        >>> lead = nm.LorentzianLead(T=0.1, mu=0.5, gamma=0.02, W=10)
        >>> float(lead.emission.power_spectrum(0.5))
        0.01
    """

    T: Float[Array, ""]
    mu: Float[Array, ""]
    gamma: Float[Array, ""]
    W: Float[Array, ""]
    w0: Float[Array, ""]

    def __init__(
        self,
        T: ArrayLike,
        mu: ArrayLike,
        gamma: ArrayLike,
        W: ArrayLike,
        w0: ArrayLike | None = None,
    ) -> None:
        self.T = parameter(T, "T", ">= 0")
        self.mu = parameter(mu, "mu")
        self.gamma = parameter(gamma, "gamma", ">= 0")
        self.W = parameter(W, "W", "> 0")
        self.w0 = self.mu if w0 is None else parameter(w0, "w0")

    def _density(self, xp: Namespace, w: Values) -> Values:
        return self.gamma / (1 + ((w - self.w0) / self.W) ** 2)

    def _shift(self, xp: Namespace, w: Values, sign: int) -> Values:
        # In partial fractions, J(x)/(ω − x) has a pole at ω and the two of the band. Each gives a
        # digamma function. Energies are counted from μ, in units of W.
        y = (w - sign * self.mu) / self.W
        pole = sign * (self.w0 - self.mu) / self.W + 1j
        T = self.T / self.W
        logarithms = thermal_logarithm(xp, -1j * xp.append(y.ravel(), pole), T)
        of_level = self._density(xp, sign * w) * logarithms[:-1].real.reshape(y.shape)
        of_band = (logarithms[-1] - 0.5j * np.pi) * (y - pole.conj()) / ((y - pole.real) ** 2 + 1)
        return (of_level - self.gamma * of_band.imag) / (2 * np.pi)

    def _edges(self, xp: Namespace) -> Values:
        offset = self.w0 - self.mu
        width = self.W / 2
        # Features that nearly coincide would leave slivers between them.
        features = [(xp.zeros(()), self._fermi_width(xp, width))]
        features.append((xp.maximum(abs(offset), width), width))
        # The tail beyond 1e12 W holds 1e-12 of C(0).
        edges = graded_edges(xp, features, 1e12 * self.W + 1e3 * abs(offset))
        return self.mu + xp.where(offset < 0, -edges[::-1], edges)


class WideBandLead(LorentzianLead):
    """J(ω) = γ at every energy: the limit W → ∞ of a `LorentzianLead`.

    The Lamb shifts of its emission and its absorption each grow as log W, and that cancels if
    LL† + L†L is a multiple of the identity, as for a fermion. So a model that leaves out some
    charge states needs a band of finite width. The `interaction_energy` has no limit, and is that
    of W = 1e9 (T + γ + |μ|), as is C(t).

    Args:
        T: The temperature, ≥ 0.
        mu: The chemical potential.
        gamma: The rate at which a level decays into the empty lead.

    Examples:
        >>> lead = nm.WideBandLead(T=0.1, mu=0.5, gamma=0.02)
        >>> lead.emission.power_spectrum([0.5, 1e20]).tolist()
        [0.01, 0.02]
    """

    def __init__(self, T: ArrayLike, mu: ArrayLike, gamma: ArrayLike) -> None:
        self.T = parameter(T, "T", ">= 0")
        self.mu = parameter(mu, "mu")
        self.gamma = parameter(gamma, "gamma", ">= 0")
        self.w0 = self.mu
        scale = readable(self.T) + readable(self.gamma) + abs(readable(self.mu))
        # A lead with no scale has γ = 0, and any width serves.
        self.W = as_jax(constant(namespace(scale), _WIDE * scale + (scale == 0)))

    def __repr__(self) -> str:
        return describe(self).partition(", W=")[0] + ")"

    def _density(self, xp: Namespace, w: Values) -> Values:
        return self.gamma * xp.ones_like(w)

    def _band(self, xp: Namespace, w: Values) -> Values:
        return super()._density(xp, w)

    def _fermi_width(self, xp: Namespace, width: Values) -> Values:
        return super()._fermi_width(xp, width / _WIDE)

    def _shift(self, xp: Namespace, w: Values, sign: int) -> Values:
        y = (w - sign * self.mu) / self.W
        return self.gamma * thermal_logarithm(xp, -1j * y, self.T / self.W).real / (2 * np.pi)


class TabulatedLead(Lead):
    """A lead whose J(ω) is a cubic through samples, and zero outside them.

    Args:
        w: Energies of either sign, in any order and at any spacing. At most 200,000.
        J: The decay rate of a level at each energy, ≥ 0.
        T: The temperature, ≥ 0.
        mu: The chemical potential.

    Raises:
        ValueError: If a value is negative or not finite, or one frequency has two values.

    Examples:
        >>> lead = nm.TabulatedLead([-5.0, 5.0], [0.1, 0.1], T=0, mu=1)
        >>> lead.emission.power_spectrum([0.0, 2.0]).tolist()
        [0.0, 0.1]
    """

    w: Float[Array, " rows"]
    J: Float[Array, " rows"]
    T: Float[Array, ""]
    mu: Float[Array, ""]

    def __init__(self, w: NumbersLike, J: NumbersLike, T: ArrayLike, mu: ArrayLike) -> None:
        self.w, self.J = checked_table(w, J, ("w", "J"), half_axis=False)
        self.T = parameter(T, "T", ">= 0")
        self.mu = parameter(mu, "mu")

    def _density(self, xp: Namespace, w: Values) -> Values:
        return cubic(xp, self.w, self.J, w)

    def _edges(self, xp: Namespace) -> Values:
        span = self.w[-1] - self.w[0]
        step = graded_edges(xp, [(xp.zeros(()), self._fermi_width(xp, span))], span)
        return xp.sort(xp.concatenate([constant(xp, self.w), self.mu + step]))


class LeadExponents(HashableModule):
    """A fitted lead, as `fit(lead, ...)` returns it.

    Attributes:
        emission: The exponents of S(ω) = J(ω) (1 − f(ω)).
        absorption: The exponents of S(ω) = J(−ω) f(−ω).
        mu: The chemical potential, which heat currents need. Its axes are a batch.

    Examples:
        >>> half = nm.ExponentSum(c=0.05, nu=1.0)
        >>> float(nm.LeadExponents(half, half, mu=0.0).spectral_density(0.0))
        0.2
    """

    emission: ExponentSum
    absorption: ExponentSum
    mu: Float[Array, "*#batch"] = batch_field(0)

    def __init__(self, emission: ExponentSum, absorption: ExponentSum, mu: ArrayLike) -> None:
        for name, part in (("emission", emission), ("absorption", absorption)):
            if not isinstance(part, ExponentSum):
                raise TypeError(
                    f"`{name}` must be an ExponentSum, but got {type(part).__name__}. "
                    "`fit(lead, t_max=...)` builds both from an exact lead."
                )
        self.emission = emission
        self.absorption = absorption
        mu = numbers(mu, "mu")
        self.mu = as_jax(require(mu, abs(mu) < np.inf, "`mu` must be finite."))

    def spectral_density(self, w: ArrayLike) -> Float[Array, "..."]:
        """J(ω) = S_emission(ω) + S_absorption(−ω).

        Args:
            w: Energies, of any shape.

        Returns:
            A real array with the batch shape, then the shape of `w`.
        """
        return self.emission.power_spectrum(w) + self.absorption.power_spectrum(-numbers(w, "w"))
