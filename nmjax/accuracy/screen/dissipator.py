"""How far wrong or missing terms of the dissipator move the state.

Each acts for about the inverse of its detuning, or for the life of what it feeds if that is less.
"""

from typing import NamedTuple

import numpy as np

from nmjax._util.precision import epsilon
from nmjax.accuracy.screen.motion import Motion, distance, main_levels, saturated
from nmjax.accuracy.screen.static_model import StaticModel, cut, dagger, diagonal, largest
from nmjax.baths.backend import Namespace, Values

# The dissipator is written out, with its d⁴ entries, among this many levels.
_MOST_LEVELS = 6


class Entries(NamedTuple):
    """A run among its main levels, where each entry (a, b, c, d) by which ρ_cd feeds ρ_ab counts.

    Attributes:
        levels: Those levels, or None for all.
        detuning: The difference between the frequencies of ρ_ab and ρ_cd.
    """

    model: StaticModel
    run: Motion
    levels: Values | None
    detuning: Values

    @classmethod
    def of(cls, xp: Namespace, model: StaticModel, run: Motion) -> "Entries":
        levels = None
        if model.w.shape[-1] > _MOST_LEVELS:
            levels = main_levels(xp, model, run, _MOST_LEVELS)
            model = model.among(xp, levels)
            run = _among(xp, run, levels)
        w = model.w[..., None, :, :]
        return cls(model, run, levels, abs(w[..., None, None] - w[..., None, None, :, :]))

    def dissipator(self, xp: Namespace, filtered: Values) -> Values:
        """The entries for a Λ of one time, which is given on all the levels."""
        filtered = filtered if self.levels is None else cut(xp, filtered, self.levels)
        size = filtered.shape[-1]
        outer, filtered = (
            x.reshape(*x.shape[:-4], -1, size, size) for x in (self.model.kind(0), filtered)
        )
        loss = (dagger(outer) @ filtered).sum(axis=-3)
        left, right = (x.reshape(*x.shape[:-2], -1) for x in (filtered, outer.conj()))
        gain = (left.mT @ right).reshape(*loss.shape, size, size).swapaxes(-3, -2)
        half = gain - loss[..., :, None, :, None] * np.eye(size)[:, None, :]
        return half + half.conj().swapaxes(-4, -3).swapaxes(-2, -1)

    def secular_error(self, xp: Namespace, filtered: Values) -> Values:
        """The effect of the entries that are not resonant."""
        resolution = (1e-9 + 1e3 * epsilon()) * largest(self.model.w)[..., None, None, None]
        return self.effect(self.dissipator(xp, filtered) * (self.detuning > resolution))

    def cumulant_error(self, xp: Namespace, filtered: Values) -> Values:
        """The cumulant averages those entries over the run, as if the state stood still."""
        eta = self.run.eta
        averaged = saturated(self.detuning / eta[..., None, None])
        has_moved = saturated(largest(self.run.decay) / eta)[..., 0, 0]
        return has_moved * self.effect(self.dissipator(xp, filtered), averaged)

    def effect(self, entries: Values, share: Values = 1.0) -> Values:
        """The error at each time, if this `share` of each entry is wrong."""
        run = self.run
        entries = entries * share
        width = abs(run.decay.real) + run.eta
        # What the populations feed adds up with its signs, so that an equilibrium stays one.
        fed = (entries.diagonal(0, -2, -1) @ run.populations[..., None, :, :])[..., 0]
        lorentzian = 1 / (self.model.w[..., None, :, :] ** 2 + width**2)
        squared = abs(fed) ** 2 * lorentzian * (1 - np.eye(fed.shape[-1]))
        sources = (abs(entries) * run.coherences[..., None, None, :, :]) ** 2
        lorentzians = 1 / (self.detuning**2 + width[..., None, None] ** 2)
        squared = squared + (sources * lorentzians).sum(axis=(-2, -1))
        gain = diagonal(fed).real
        # Levels that were cut off must not leave a leak, which would grow without end.
        gain = gain - run.populations * gain.sum(axis=-2, keepdims=True)
        return distance(run.resolvent @ gain, squared)


def _among(xp: Namespace, run: Motion, levels: Values) -> Motion:
    """The run among some levels, which stand for the rest if they hold a fair share of it."""
    populations = xp.take_along_axis(run.populations, levels[..., None, :, None], axis=-2)
    share = xp.maximum(populations.sum(axis=-2, keepdims=True), 0.2)
    matrices = run.jumps, run.dephasing, run.decay, run.resolvent, run.coherences / share
    jumps, dephasing, decay, resolvent, coherences = (cut(xp, x, levels) for x in matrices)
    return Motion(run.eta, jumps, dephasing, decay, resolvent, populations / share, coherences)
