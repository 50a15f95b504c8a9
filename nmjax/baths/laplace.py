"""G(z) = ∫₀^∞ exp(izt) C(t) dt above the real axis, on the host.

At z = ω + i/t it is the half-Fourier transform of what a bath does within a time of about t. It
is smooth there, whatever kinks or singularities S(ω) has.
"""

from collections.abc import Callable

import numpy as np

from nmjax.baths.backend import on_host
from nmjax.baths.correlations import TemporalEnvironment
from nmjax.baths.environment import EnvironmentSum, SpectralEnvironment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.sources import Source, half_fourier

Transform = Callable[[np.ndarray], np.ndarray]


def laplace_transform(source: Source) -> Transform:
    """The function G, for Im z > 0, with whatever its calls can share already computed."""
    source = on_host(source)
    if isinstance(source, ExponentSum):
        return lambda z: half_fourier(source, z)
    if isinstance(source, EnvironmentSum):
        parts = [laplace_transform(part) for part in source.parts]
        return lambda z: np.sum([part(z) for part in parts], axis=0)
    assert isinstance(source, SpectralEnvironment | TemporalEnvironment)
    panels = source._panels(np)
    panels = panels.select(panels.half > 0)
    if isinstance(source, TemporalEnvironment):
        return lambda z: panels.fourier_by_panel(np, -z)
    panels = panels.select(panels.values.any(axis=-1))
    return lambda z: 1j / (2 * np.pi) * panels.cauchy(z)
