"""More decaying exponents than a fit needs, for a C(t) whose own pencil gives growing ones.

That happens if C still oscillates at `t_max`, or has a late peak. The fit prunes the set.
"""

from collections.abc import Iterator

import numpy as np

from nmjax.baths.backend import Values
from nmjax.baths.sources import horizon
from nmjax.fitting.algorithms.hankel import HankelPencil
from nmjax.fitting.algorithms.target import OscillationError, Target, build_target
from nmjax.fitting.algorithms.varpro import RIDGE, amplitudes, decaying

_MOST_EXPONENTS = 600  # Pruning costs the fourth power of their number.


def _from_longer_windows(target: Target, level: float, most: int) -> Iterator[np.ndarray]:
    """The bath's own exponents, which show once the window has let it decay."""
    reach = min(map(horizon, target.sources)) / target.t_max
    stretch = 1.0
    while stretch < 50 and reach > 1.2 * stretch:
        stretch = min(4 * stretch, reach)
        try:
            longer = build_target(
                target.sources, stretch * target.t_max, target.t_min * target.t_max, level
            )
        except OscillationError:
            return
        pencil = HankelPencil(longer, 2 * most)
        if (terms := pencil.order(0.3 * level)) >= 2 * most:
            return
        yield pencil.exponents(terms) / stretch


def _with_fourier_exponents(nu: Values, level: float) -> np.ndarray:
    """Replace each growing term by a Fourier series, of twice the window's period, around it."""
    growing = nu[nu.real <= 0]
    # With a window that is smooth outside [0, 1], the Fourier coefficients of a term fall off
    # about exponentially, beyond a width set by its growth.
    reach = np.minimum(-growing.real, 20) - 1.5 * np.log(level)
    ranges = np.round(np.array([growing.imag - reach, growing.imag + reach]).T / np.pi)
    harmonics = np.unique(np.concatenate([np.arange(low, high + 1) for low, high in ranges]))
    return np.r_[decaying(nu[nu.real > 0]), 1 + 1j * np.pi * harmonics]


def overcomplete_exponents(target: Target, nu: Values, level: float, most: int) -> np.ndarray:
    """Decaying exponents that fit the target to `level`, as the partly growing `nu` do."""

    def error(exponents: np.ndarray) -> float:
        return amplitudes(target, exponents, RIDGE * level).error

    tried = [decaying(nu)]
    for exponents in _from_longer_windows(target, level, most):
        if error(exponents) < 2 * level:
            return exponents
        tried.append(exponents)
    if (fourier := _with_fourier_exponents(nu, level)).size <= _MOST_EXPONENTS:
        tried.append(fourier)
    return min(tried, key=error)
