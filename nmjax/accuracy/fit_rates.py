"""A bath's rates and the errors of its fit in them, from a table or from a traced record."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nmjax._util.precision import tiny
from nmjax.baths.backend import Namespace, Values, namespace
from nmjax.baths.origin import FitOrigin
from nmjax.baths.record import TracedFit
from nmjax.fitting.error_table import ROW_RATIO, ErrorTable
from nmjax.fitting.traced_errors import rate_errors

# A driven system is taken to see this many frequencies of its band, for its typical rate.
_ACROSS_BAND = np.linspace(-1, 1, 17)
# Where a traced fit's worst error is sought: in shares of the band, and of each pole's width.
_TOWARDS_ZERO = np.geomspace(1e-4, 1, 33)
_BESIDE_POLE = np.sinh(np.linspace(-2, 2, 5))


class Rates(NamedTuple):
    """The mean rate Re E/t of a bath, and the errors |Re ΔE|/t and |Im ΔE|/t of its fit."""

    exact: Values
    real_error: Values
    imaginary_error: Values


class InBand(NamedTuple):
    """The worst error in a band at each time, and the bath's last rates across that band."""

    worst_error: Values
    exact: Values


class TabulatedRates(NamedTuple):
    """A concrete fit's table at the chosen times.

    Attributes:
        values: The fields of `Rates`, with the axes (3, times, frequencies).
        fastest: The rate of relaxation that a stronger coupling cannot exceed.
    """

    frequencies: Values
    values: Values
    fastest: Values

    @classmethod
    def of(cls, origin: FitOrigin, since_joined: Values, may_be_strong: bool) -> "TabulatedRates":
        table = ErrorTable.of(origin)
        xp = namespace(since_joined)
        rows = np.arange(len(table.times) + 1)
        knots = np.append(table.times, ROW_RATIO * table.times[-1])
        inside = xp.clip(since_joined, knots[0], knots[-1])
        position = xp.interp(xp.log(inside), np.log(knots), rows.astype(float))
        weights = xp.maximum(1 - abs(position[:, None] - rows), 0)
        if xp is np:
            rows = np.flatnonzero((weights > 1e-9).any(0))
        fastest = np.inf
        if may_be_strong:
            fastest = _fastest_relaxation(abs(table.c).max(0), table.nu).max()
        return cls(table.frequencies, weights[:, rows] @ table.rows(rows), fastest)

    def applies(self) -> Values:
        """For which members of the batch this is a fit."""
        return np.True_

    def rate_limit(self, xp: Namespace) -> Values:
        return xp.asarray(self.fastest)

    def at(self, xp: Namespace, w: Values) -> Rates:
        """The values at the frequencies `(..., d, d)`, each with the axes (..., times, d, d)."""
        grid = self.frequencies
        left = xp.clip(xp.searchsorted(grid, w, side="right") - 1, 0, len(grid) - 2)
        share = xp.clip((w - grid[left]) / xp.maximum(grid[left + 1] - grid[left], tiny()), 0, 1)
        values = self.values[..., left] * (1 - share) + self.values[..., left + 1] * share
        return Rates(*xp.moveaxis(values, 1, -3))

    def in_band(self, xp: Namespace, band: Values) -> InBand:
        rates = Rates(*self.values)
        errors = xp.maximum(rates.real_error, rates.imaginary_error)
        worst = xp.where(abs(self.frequencies) <= band, errors, 0).max(axis=-1)
        return InBand(worst, xp.interp(band * _ACROSS_BAND, self.frequencies, rates.exact[-1]))


class TracedRates(NamedTuple):
    """The same for a traced fit, computed in the program for each member of its batch.

    Attributes:
        since_joined: The times, counted from when the bath was joined.
        harmless_area: A fit whose ∫ |ΔC| dt is below this cannot matter within its window.
    """

    fit: TracedFit
    since_joined: Values
    harmless_area: Values
    may_be_strong: Values

    def applies(self) -> Values:
        return self.fit.entry.applies

    def rate_limit(self, xp: Namespace) -> Values:
        facts = self.fit.facts
        fastest = _fastest_relaxation(abs(facts.c), facts.nu)
        return xp.where(self.applies() & self.may_be_strong, fastest, np.inf)

    def at(self, xp: Namespace, w: Values) -> Rates:
        flat = self._at(w.reshape(*w.shape[:-2], -1))
        return Rates(*[x.reshape(*x.shape[:-1], *w.shape[-2:]) for x in flat])

    def in_band(self, xp: Namespace, band: Values) -> InBand:
        nu = self.fit.facts.nu[..., None]
        # The error swings between the poles of the fit.
        beside_poles = (nu.imag + nu.real * _BESIDE_POLE).reshape(*nu.shape[:-2], -1)
        spread = band * np.r_[_ACROSS_BAND, _TOWARDS_ZERO, -_TOWARDS_ZERO]
        spread = xp.broadcast_to(spread, nu.shape[:-2] + spread.shape)
        rates = self._at(xp.concatenate([spread, xp.clip(beside_poles, -band, band)], axis=-1))
        worst = xp.maximum(rates.real_error, rates.imaginary_error).max(axis=-1)
        return InBand(worst, rates.exact[..., -1, : _ACROSS_BAND.size])

    def _at(self, w: Values) -> Rates:
        """The values at `(..., frequencies)`, each with the axes (..., times, frequencies)."""
        entry = self.fit.entry

        def of_member(vector: Values, applies: Values, w: Values) -> Values:
            facts = entry.layout.unpacked(vector)
            is_within = self.since_joined.max() <= facts.t_max * (1 + 1e-9)
            is_harmless = is_within & (facts.area(jnp) < self.harmless_area)
            matters = applies & ~is_harmless
            values = rate_errors(facts, w, self.since_joined, matters, self.fit.may_have_window)
            return jnp.where(applies, values, 0)

        of_batch = jnp.vectorize(of_member, signature="(n),(),(w)->(k,t,w)")
        return Rates(*jnp.moveaxis(of_batch(entry.vectors, entry.applies, w), -3, 0))


FitRates = TabulatedRates | TracedRates


def _fastest_relaxation(amplitudes: Values, nu: Values) -> Values:
    """Quanta that go back and forth are lost at half the rate of the bath's own decay."""
    sizes = amplitudes / abs(nu).clip(1e-300)
    return 0.5 * (sizes * nu.real).sum(-1) / sizes.sum(-1).clip(1e-300)
