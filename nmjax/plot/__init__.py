"""Figures of baths and results. Each function draws on `ax`, or on a new axis, and returns it.

They need matplotlib, which comes with the `plot` extra.
"""

from nmjax.plot._baths import Drawable as Drawable
from nmjax.plot._baths import correlation, power_spectrum, spectral_density
from nmjax.plot._dynamics import coherences, comparison, cycle, heat_currents, populations
from nmjax.plot._signals import spectrum, two_dimensional, two_time
from nmjax.plot._studies import optimization, sweep

__all__ = [
    "coherences",
    "comparison",
    "correlation",
    "cycle",
    "heat_currents",
    "optimization",
    "populations",
    "power_spectrum",
    "spectral_density",
    "spectrum",
    "sweep",
    "two_dimensional",
    "two_time",
]
