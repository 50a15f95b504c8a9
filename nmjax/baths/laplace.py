"""G(z) = ∫₀^∞ exp(izt) C(t) dt above the real axis.

At z = ω + i/t it is the half-Fourier transform of what a bath does within a time of about t. It
is smooth there, whatever kinks or singularities S(ω) has.
"""

from collections.abc import Callable

import numpy as np

from nmjax.baths.backend import Namespace, Values, on_host
from nmjax.baths.correlations import TemporalEnvironment
from nmjax.baths.environment import EnvironmentSum, SpectralEnvironment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.sources import Source

Transform = Callable[[Values], Values]


def laplace_transform(source: Source, xp: Namespace = np) -> Transform:
    """The function G, for Im z > 0, with whatever its calls can share already computed."""
    source = on_host(source) if xp is np else source
    if isinstance(source, ExponentSum):
        return lambda z: 1 / (source.nu - 1j * z[..., None]) @ source.c
    if isinstance(source, EnvironmentSum):
        parts = [laplace_transform(part, xp) for part in source.parts]
        return lambda z: sum(part(z) for part in parts)
    assert isinstance(source, SpectralEnvironment | TemporalEnvironment)
    panels = source._panels(xp)
    if isinstance(source, TemporalEnvironment):
        return lambda z: panels.fourier_by_panel(xp, -z)
    if xp is np:
        panels = panels.select((panels.half > 0) & panels.values.any(axis=-1))
    return lambda z: 1j / (2 * np.pi) * panels.cauchy(xp, z)


def mirrored_transforms(sources: tuple[Source, ...], xp: Namespace = np) -> Transform:
    """G of each along a first axis. The second is mirrored, so that its ν are conjugate."""
    first, *others = [laplace_transform(source, xp) for source in sources]
    return lambda z: xp.stack([first(z), *(G(-z.conj()).conj() for G in others)])


def unmirrored(values: Values, position: int) -> Values:
    """Terms that fit the transform at this position in `mirrored_transforms`, for its source."""
    return values if position == 0 else values.conj()
