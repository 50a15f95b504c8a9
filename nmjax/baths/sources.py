"""C, G and S of either an exact environment or one sum of exponentials, with no compilation."""

import numpy as np

from nmjax.baths.backend import Namespace, Values
from nmjax.baths.environment import Correlator, Environment
from nmjax.baths.exponents import ExponentSum

Source = Environment | ExponentSum


def correlator(xp: Namespace, source: Source) -> Correlator:
    """The function C of an environment or of an unbatched sum of exponentials, for t ≥ 0."""
    if isinstance(source, ExponentSum):
        return lambda t: xp.exp(-t[..., None] * source.nu) @ source.c
    return source._correlator(xp)


def half_fourier(source: Source, w: np.ndarray) -> np.ndarray:
    """G(ω, ∞) of a source on the host."""
    if isinstance(source, ExponentSum):
        return 1 / (np.asarray(source.nu) - 1j * w[..., None]) @ np.asarray(source.c)
    return source._half_fourier(np, w)


def spectrum(source: Source, w: np.ndarray) -> np.ndarray:
    """S(ω) of a source on the host."""
    if isinstance(source, ExponentSum):
        return 2 * np.real(half_fourier(source, w))
    return source._spectrum(np, w)


def has_revivals(source: Source) -> bool:
    """Whether C(t) could have a narrow peak at a late time, which only a dense scan finds."""
    return isinstance(source, ExponentSum) or source._has_revivals()


def horizon(source: Source) -> Values:
    """The last time at which C(t) is known."""
    return np.inf if isinstance(source, ExponentSum) else source._horizon()
