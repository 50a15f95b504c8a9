"""Bosonic baths in equilibrium, given by a spectral density and a temperature."""

import abc

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from nmjax.baths.backend import Namespace, Values, constant
from nmjax.baths.environment import Environment, SpectralEnvironment
from nmjax.baths.panels import NODES, WEIGHTS, Panels


def magnitude(xp: Namespace, w: Values) -> Values:
    """|w|, with the symmetric derivative, zero, at w = 0."""
    return w * xp.sign(w)


def bose_weight(xp: Namespace, w: Values, T: Values) -> Values:
    """ω (n(ω) + 1), with finite derivatives at ω = 0 and T = 0."""
    size = abs(w)
    # Below 0.01 T the series is exact to rounding, and above 700 T exp(−ω/T) underflows.
    classical = size <= 0.01 * T
    frozen = size > 700 * T
    x = xp.where(classical, w, 0.0) / xp.where(T > 0, T, 1.0)
    series = w / 2 + T * (1 + x**2 / 12 - x**4 / 720)
    plain = ~(classical | frozen)
    y = xp.where(plain, size, 1.0) / xp.where(plain, T, 1.0)
    thermal = xp.where(plain, size * xp.exp(-y) / -xp.expm1(-y), 0.0)
    return xp.where(classical, series, xp.maximum(w, 0.0) + thermal)


def origin_weight(xp: Namespace, power: Values) -> Values:
    """The exact integral of x^power over [0, 1], divided by what Gauss's rule gives for it."""
    power = xp.clip(power, -1 + 1e-12, 20.0)
    return 2 / ((power + 1) * (((NODES + 1) / 2) ** power @ WEIGHTS))


def _weigh_origin(xp: Namespace, panels: Panels, power: Values) -> Panels:
    """Rescale the two panels at ω = 0, where f ~ |ω|^power, so that their integrals are right."""
    factor = origin_weight(xp, power)
    at_origin = (panels.left == 0) | (panels.right == 0)
    return panels._replace(values=panels.values * xp.where(at_origin, factor, 1.0)[:, None])


class ThermalEnvironment(SpectralEnvironment):
    """A bosonic bath at temperature `T`, with S(ω) = 2 J(ω) (n(ω) + 1)."""

    T: eqx.AbstractVar[Float[Array, ""]]

    @property
    def emission(self) -> Environment:
        """The part that takes quanta from the system: S = 2 J(ω) (n(ω) + 1) for ω > 0, else 0."""
        return OneSided(self, 1)

    @property
    def absorption(self) -> Environment:
        """The part that gives quanta to the system: S = 2 J(−ω) n(−ω) for ω < 0, else 0."""
        return OneSided(self, -1)

    @abc.abstractmethod
    def _friction(self, xp: Namespace, w: Values) -> Values:
        """J(ω)/ω for ω ≥ 0, but zero at ω = 0 if it diverges there."""

    def _power(self, xp: Namespace) -> Values:
        """The exponent s of J ~ ω^s at small ω."""
        return xp.ones(())

    def _density(self, xp: Namespace, w: Values) -> Values:
        return w * self._friction(xp, magnitude(xp, w))

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        value = 2 * self._friction(xp, magnitude(xp, w)) * bose_weight(xp, w, self.T)
        return value + xp.where((w == 0) & (self.T > 0) & (self._power(xp) < 1), np.inf, 0.0)

    def _panels(self, xp: Namespace) -> Panels:
        return _weigh_origin(xp, super()._panels(xp), self._power(xp) - (self.T > 0))

    def _reorganisation(self, xp: Namespace) -> Values:
        edges = self._edges(xp)
        power = self._power(xp)
        panels = Panels.sample(lambda w: self._friction(xp, w), edges[edges.size // 2 :])
        finite = _weigh_origin(xp, panels, power - 1).integrals.sum() / np.pi
        return finite + xp.where(power > 0, 0.0, np.inf)

    def _shift(self, xp: Namespace, w: Values) -> Values:
        # No mesh resolves a fractional power at ω = 0 itself, but the value there is known.
        power = self._power(xp)
        known = (w == 0) & (power != xp.round(power))
        return xp.where(known, -self._reorganisation(xp), super()._shift(xp, w))

    def _thermal_width(self, xp: Namespace, width: Values) -> Values:
        """The finest detail of S near ω = 0, if that of J is `width`."""
        return constant(xp, xp.where(self.T > 0, xp.clip(2 * self.T, 1e-9 * width, width), width))


class OneSided(SpectralEnvironment):
    """The part of a thermal bath's S(ω) at frequencies of one `sign`."""

    source: ThermalEnvironment
    sign: int = eqx.field(static=True)

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        return xp.where(self.sign * w > 0, self.source._spectrum(xp, w), 0.0)

    def _edges(self, xp: Namespace) -> Values:
        return self.source._edges(xp)

    def _panels(self, xp: Namespace) -> Panels:
        panels = self.source._panels(xp)
        middle = panels.left.size // 2
        return panels.select(slice(middle, None) if self.sign > 0 else slice(middle))

    def _t_min(self, xp: Namespace) -> Values:
        return self.source._t_min(xp) * (self.sign > 0)

    def _has_revivals(self) -> bool:
        return self.source._has_revivals()


def mirrored(xp: Namespace, edges: Values) -> Values:
    """The mesh on the whole axis whose positive edges are `edges`."""
    return constant(xp, xp.concatenate([-edges[::-1], xp.zeros(1), edges]))
