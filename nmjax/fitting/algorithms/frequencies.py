"""A grid of frequencies on which to compare power spectra."""

import numpy as np

from nmjax.baths.sources import spectrum
from nmjax.fitting.algorithms.target import Target


def frequency_grid(target: Target, per_decade: int = 24, most_even: int = 1500) -> np.ndarray:
    """Frequencies of both signs, without zero, in a target's units.

    A logarithmic part spans every rate that the target can see. An even part covers the bulk of
    S, as finely as a window of `t_max` can resolve it.
    """
    decades = np.log10(10 / (target.t_min or target.fitted.t[1])) + 1
    positive = np.logspace(-1, decades - 1, int(per_decade * decades))
    w = np.r_[-positive[::-1], positive]
    size = np.abs([spectrum(source, w / target.t_max) for source in target.sources])
    bulk = w[(size >= 1e-2 * size.max(1, keepdims=True)).any(0)]
    low = bulk[0] - 0.2 * abs(bulk[0])
    high = bulk[-1] + 0.2 * abs(bulk[-1])
    even = np.linspace(low, high, int(np.clip(high - low, most_even // 8, most_even)))
    return np.union1d(w, even[np.abs(even) > 0.1])


def scaled_spectrum(target: Target, w: np.ndarray) -> np.ndarray:
    """S in a target's units, with a column for each source."""
    columns = [spectrum(source, w / target.t_max) for source in target.sources]
    return np.stack(columns, -1) / (target.scale * target.t_max)
