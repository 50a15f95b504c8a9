"""Rates and Lamb shifts of a sum of exponentials, in closed form.

Every function is compiled and differentiable, and stays accurate as t → 0 and at ω = ω′. The
frequencies and times broadcast against each other, and the bath's batch axes come first.
`nm.quadrature` has the same functions for an exact environment.
"""

from nmjax.analysis.rates import (
    G,
    cumulant_rate,
    cumulant_rate_and_shift,
    cumulant_shift,
    redfield_rate,
    redfield_rate_and_shift,
    redfield_shift,
)

__all__ = [
    "G",
    "cumulant_rate",
    "cumulant_rate_and_shift",
    "cumulant_shift",
    "redfield_rate",
    "redfield_rate_and_shift",
    "redfield_shift",
]
