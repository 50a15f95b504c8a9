"""The peaks of an environment that is given by a function or a table.

Those of J(ω) do not move with the temperature. So if only that is traced, a fit on the host at
T = 0 finds them, however many there are. Otherwise the program looks at the maxima and edges of S.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import as_jax
from nmjax.baths.environment import Environment, EnvironmentSum, SpectralEnvironment
from nmjax.baths.functions import SpectralDensity
from nmjax.baths.panels import Panels
from nmjax.baths.tables import Tabulated
from nmjax.baths.thermal import OneSided, ThermalEnvironment
from nmjax.fitting.for_job.demand import FitDemand
from nmjax.fitting.for_job.sequence import JointBaths, fit_in_frequency, kept_fit
from nmjax.fitting.traced.singularities import singularities_of

# A warm bath is stronger than a cold one, so the fit is made for a coupling this much stronger.
_MARGIN = 100
# An exponent that turns this many times faster than it decays lies outside the program's fan.
_SHARP = 1.5
# The program looks at this many maxima, each through the nodes that lie so many places beside it.
_MAXIMA = 16
_STRIDE = 2
# Its candidates surround a pole at this share of its width. One that lay on the pole would make
# the others needless for the values, and the derivative in the pole's place needs them.
_RING = np.tile([0.1, 0.2], 5) * np.exp(0.2j * np.pi * np.arange(10))
_BELOW_EDGE = 40


def cold_densities(env: Environment) -> list[Environment] | None:
    """The functions and tables in `env` at T = 0, or None if any is traced or has no J."""
    if isinstance(env, OneSided):
        return cold_densities(env.source)
    if isinstance(env, EnvironmentSum):
        parts = [cold_densities(part) for part in env.parts]
        known = [part for part in parts if part is not None]
        return [cold for part in known for cold in part] if len(known) == len(parts) else None
    if isinstance(env, SpectralDensity | Tabulated):
        cold = with_fields(env, T=as_jax(0.0))
        return None if is_traced(cold) else [cold]
    return [] if isinstance(env, ThermalEnvironment) else None


def peaks_of(cold: Environment, demand: FitDemand) -> np.ndarray | None:
    """The sharp exponents at both signs of the frequency, or None if J is too rough to fit."""
    stronger = demand._replace(strength=_MARGIN * demand.strength)
    found = kept_fit(fit_in_frequency, JointBaths.of(cold), stronger)
    if found is None:
        return None
    nu = found.baths[0].origins[0].nu
    sharp = nu[nu.imag > _SHARP * nu.real]
    return np.concatenate([sharp, sharp.conj()])


def sharp_candidates(env: Environment, eta: Array) -> Complex[Array, " candidates"]:
    """Exponents for the peaks and the hard edges of S, where it is seen to a resolution `eta`."""
    if isinstance(env, EnvironmentSum):
        return jnp.concatenate([sharp_candidates(part, eta) for part in env.parts])
    if not isinstance(env, SpectralEnvironment) or singularities_of(env).is_complete:
        return jnp.zeros(0, complex)
    panels = env._panels(jnp)
    return jnp.concatenate([_around_maxima(panels), _below_edges(panels, eta)])


def _below_edges(panels: Panels, eta: Array) -> Complex[Array, " candidates"]:
    """A step of S gives G a logarithm, whose exponents have its frequency and every decay rate."""
    edges = jnp.stack([panels.left[0], panels.right[-1]])[:, None]
    span = panels.right[-1] - panels.left[0]
    slowest = jnp.clip(0.1 * eta, 1e-7 * span, 1e-2 * span)
    return (1j * edges + slowest * (span / slowest) ** np.linspace(0, 1, _BELOW_EDGE)).ravel()


def _around_maxima(panels: Panels) -> Complex[Array, " candidates"]:
    """Exponents near those of the Lorentzians that match the highest maxima of S."""
    w = panels.nodes.ravel()
    heights = panels.values.ravel()
    is_maximum = (heights > jnp.roll(heights, 1)) & (heights >= jnp.roll(heights, -1))
    _, highest = jax.lax.top_k(jnp.where(is_maximum, heights, -1), _MAXIMA)
    places = highest.clip(_STRIDE, w.size - 1 - _STRIDE) + _STRIDE * np.arange(-1, 2)[:, None]
    # For a Lorentzian, 1/S is a parabola. Its variable here is in units of the span of the nodes.
    span = w[places[2]] - w[places[0]]
    x = (w[places[::2]] - w[places[1]]) / span
    slopes = (heights[places[1]] / heights[places[::2]] - 1) / x
    curvature = slopes[1] - slopes[0]
    offset = (x[1] - slopes[1] / curvature) / 2
    square = 1 / curvature - offset**2
    is_peak = (square > 0) & (square < np.inf)
    width = span * jnp.where(is_peak, square, 1) ** 0.5
    centre = w[places[1]] + span * jnp.where(is_peak, offset, 0)
    return (1j * centre[:, None] + jnp.nan_to_num(width)[:, None] * (1 + _RING)).ravel()
