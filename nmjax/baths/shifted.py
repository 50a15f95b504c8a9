"""Baths as a rotating frame sees them: S(ω) moved along the axis of frequency."""

import numpy as np
from jaxtyping import Array, Float

from nmjax._util.fields import assembled, with_fields
from nmjax.baths.backend import Namespace, Values, as_jax, readable
from nmjax.baths.environment import Correlator, Environment, EnvironmentSum, SpectralEnvironment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents, LorentzianLead, TabulatedLead, WideBandLead
from nmjax.baths.panels import Panels
from nmjax.baths.sources import Source

# The fields of each kind of lead that are energies on its axis.
_ENERGIES = {LorentzianLead: ("mu", "w0"), TabulatedLead: ("mu", "w"), WideBandLead: ("mu", "w0")}


class Shifted(SpectralEnvironment):
    """S(ω + shift) of another environment, whose C(t) is thus multiplied by exp(i shift t)."""

    source: SpectralEnvironment
    shift: Float[Array, ""]

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        return self.source._spectrum(xp, w + self.shift)

    def _half_fourier(self, xp: Namespace, w: Values) -> Values:
        return self.source._half_fourier(xp, w + self.shift)

    def _correlator(self, xp: Namespace) -> Correlator:
        unshifted = self.source._correlator(xp)

        def correlation(t: Values) -> Values:
            value = unshifted(t)
            # An infinite C(0) times a complex number would be NaN.
            is_finite = xp.isfinite(value)
            turned = xp.where(is_finite, value, 0) * xp.exp(1j * self.shift * t)
            return xp.where(is_finite, turned, value)

        return correlation

    def _edges(self, xp: Namespace) -> Values:
        return self.source._edges(xp) - self.shift

    def _panels(self, xp: Namespace) -> Panels:
        left, right, values = self.source._panels(xp)
        return Panels(left - self.shift, right - self.shift, values)

    def _t_min(self, xp: Namespace) -> Values:
        return self.source._t_min(xp)

    def _has_revivals(self) -> bool:
        return self.source._has_revivals()


def can_shift(bath: Source | Lead | LeadExponents, shift: Values) -> bool:
    """Whether the bath has a shifted form. A fit has none, since it would lose its record."""
    if isinstance(bath, ExponentSum):
        return bath.record is None
    if isinstance(bath, LeadExponents):
        return can_shift(bath.emission, shift) and can_shift(bath.absorption, shift)
    if isinstance(bath, EnvironmentSum):
        return all(can_shift(part, shift) for part in bath.parts)
    is_known = isinstance(bath, SpectralEnvironment) or type(bath) in _ENERGIES
    return is_known and not np.ndim(shift)


def shifted(bath: Source, shift: Values) -> Source:
    """The bath whose S(ω) is this one's S(ω + shift)."""
    if isinstance(bath, ExponentSum):
        nu = readable(bath.nu) - 1j * shift[..., None]
        return ExponentSum(bath.c, nu, depth_costs=bath.depth_costs)
    return _shifted_environment(bath, shift)


def _shifted_environment(env: Environment, shift: Values) -> Environment:
    if isinstance(env, EnvironmentSum):
        return EnvironmentSum(*(_shifted_environment(part, shift) for part in env.parts))
    return assembled(Shifted, source=env, shift=as_jax(shift))


def shifted_lead(lead: Lead | LeadExponents, shift: Values) -> Lead | LeadExponents:
    """The lead whose band and chemical potential lie lower by `shift`."""
    names = ("mu",) if isinstance(lead, LeadExponents) else _ENERGIES[type(lead)]
    fields: dict = {name: as_jax(readable(getattr(lead, name)) - shift) for name in names}
    if isinstance(lead, LeadExponents):
        fields["emission"] = shifted(lead.emission, shift)
        fields["absorption"] = shifted(lead.absorption, -shift)
    return with_fields(lead, **fields)
