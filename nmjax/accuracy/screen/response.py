"""How the baths answer at a frequency: G(ω, t) and its slope, cheaply and to some tens of per cent.

A time t enters as the width η = 1/t, in G = Σ c / (ν + s) with s = η − iω. An environment is
written as one Lorentzian for each piece of its mesh, which needs no fit. Their tails would fill
every gap of S(ω), so the rates themselves are taken from the environment.
"""

from typing import NamedTuple

import numpy as np

from nmjax._util.precision import tiny
from nmjax.baths.backend import Namespace, Values
from nmjax.baths.correlations import TemporalEnvironment
from nmjax.baths.environment import Environment, EnvironmentSum, SpectralEnvironment

# The half-width of a Lorentzian over its spacing. Narrower ones would make S(ω) ripple.
_OVERLAP = 0.75
# The weights with which a parabola through these multiples of a width reaches zero.
_TO_NO_WIDTH = {2: 6, 3: -8, 4: 3}
# The most Lorentzians for one environment, and for a sum of them.
_MOST_PIECES = 256
_MOST_IN_A_SUM = 2048


class Poles(NamedTuple):
    """The amplitudes and the exponents of a bath, `(..., poles)`."""

    c: Values
    nu: Values


class Moments(NamedTuple):
    """∫ tⁿ C(t) exp(−st) dt / n! for n = 0, 1 and 2. The first of them is G."""

    G: Values
    first: Values
    second: Values


class Baths(NamedTuple):
    """The distinct baths, in units of a frequency that is typical of the job.

    Attributes:
        poles: Those of each, `(..., baths, poles)`, filled up with terms of no weight.
        white: The G of Lindblad operators, which count as one bath, `(..., baths)`.
        environments: For each bath, the environment that its poles stand for, or None.
        unit: That frequency, `(...)`.
        of_term: The number of each coupling term's bath.
    """

    poles: Poles
    white: Values
    environments: list[Environment | None]
    unit: Values
    of_term: np.ndarray

    def _inverse(self, s: Values) -> Values:
        return 1 / (s[..., None] + self.poles.nu[..., None, :])

    def _summed(self, per_pole: Values) -> Values:
        return (per_pole @ self.poles.c[..., None])[..., 0]

    def transform(self, s: Values) -> Values:
        """G of the poles alone, in the shapes of `moments`. It is smooth in s.

        An environment's Lorentzians ripple, and their tails pile up near ω = 0. Both would pass for
        a long memory. So they are made wider, and G is extrapolated from there to no width.
        """
        if not self.is_environment.any():
            return self._summed(self._inverse(s))
        nu = self.poles.nu[..., None, :]
        width = self.is_environment[..., None] * nu.real
        return sum(
            weight * self._summed(1 / (s[..., None] + nu + (factor - 1) * width))
            for factor, weight in _TO_NO_WIDTH.items()
        )

    def moments(self, s: Values) -> Moments:
        """Those of the poles, `(..., baths, points)`, at `(..., #baths, points)`."""
        inverse = self._inverse(s)
        squared = inverse * inverse
        G = self._summed(inverse) + self.white[..., None]
        return Moments(G, self._summed(squared), self._summed(squared * inverse))

    def first_on_panels(self, xp: Namespace, s: Values) -> Values:
        """The first moment, with each Lorentzian taken for the flat panel that it stands for.

        A flat S(ω) has none. But on a mesh that narrows toward ω = 0, its Lorentzians leave a few
        per cent of S(0) t there, which grows without bound.
        """
        c, nu = (x[..., None, :] for x in self.poles)
        half = nu.real / (2 * _OVERLAP)
        centres = s[..., None] + 1j * nu.imag
        # The steps between panels must not be resolved.
        is_near = (abs(centres.imag) <= 2 * half) & (c != 0)
        width = xp.where(is_near, half, 0).max(axis=-1, keepdims=True)
        return self._summed(1 / ((centres + width) ** 2 + half**2))

    def rates(self, xp: Namespace, s: Values) -> Values:
        """G in the same shapes. For an environment it is S(ω)/2, whatever η is, with no sum."""
        rows = []
        unit = self.unit[..., None]
        for index, environment in enumerate(self.environments):
            own = s[..., min(index, s.shape[-2] - 1), :]
            if environment is None:
                c, nu = (x[..., index, None, :] for x in self.poles)
                rows.append((c / (nu + own[..., None])).sum(axis=-1))
            else:
                rows.append(_finite(xp, environment._spectrum(xp, -own.imag * unit)) / (2 * unit))
        return xp.stack(rows, axis=-2) + self.white[..., None]

    @property
    def is_environment(self) -> np.ndarray:
        """For each bath, as a column."""
        return np.array([[x is not None] for x in self.environments])

    def by_term(self, values: Values, s: Values) -> Values:
        """From the baths and the points of s, to `(..., times, terms, harmonics, d, d)`."""
        values = values.reshape(*values.shape[:-1], *s.shape[-4:]).swapaxes(-5, -4)
        return values if values.shape[-4] == 1 else values[..., self.of_term, :, :, :]


def as_points(s: Values) -> Values:
    """From `(..., times, harmonics, d, d)` to the shape that `Baths` takes."""
    return s.reshape(*s.shape[:-4], 1, -1)


class Response(NamedTuple):
    """The baths' answer at each time and Bohr frequency, `(..., times, terms, harmonics, d, d)`.

    Attributes:
        moments: Those of the poles.
        G: The first of them, with an environment's own rates.
        markov: The same for t = ∞, as one time.
        on_levels: The first moment for an element on the diagonal, as a 1 by 1 matrix.
    """

    moments: Moments
    G: Values
    markov: Values
    on_levels: Values


def response(xp: Namespace, baths: Baths, s: Values) -> Response:
    """The response at `(..., times, harmonics, d, d)`, whose last time stands for t = ∞."""
    moments = Moments(*(baths.by_term(x, s) for x in baths.moments(as_points(s))))
    G = moments.G
    on_levels = moments.first[..., :-1, :, :, :1, :1]
    if baths.is_environment.any():
        still = s[..., :-1, :, :1, :1]
        on_panels = baths.by_term(baths.first_on_panels(xp, as_points(still)), still)
        # The estimate's weights suit the Lorentzians, so the panels only cap their false growth.
        is_capped = baths.is_environment[baths.of_term, None, None] & (
            abs(on_panels) < abs(on_levels)
        )
        on_levels = xp.where(is_capped, on_panels, on_levels)
        last = s[..., -1:, :, :, :]
        exact = baths.by_term(baths.rates(xp, as_points(last)), last).real
        smeared = G[..., -1:, :, :, :, :].real
        G = G + (exact - smeared) * xp.clip(G.real / (abs(smeared) + tiny()), 0, 1)
    early = Moments(*(x[..., :-1, :, :, :, :] for x in moments))
    return Response(early, G[..., :-1, :, :, :, :], G[..., -1:, :, :, :, :], on_levels)


def lorentzians(xp: Namespace, environment: Environment) -> Poles:
    parts = environment.parts if isinstance(environment, EnvironmentSum) else [environment]
    most = min(_MOST_PIECES, max(_MOST_IN_A_SUM // len(parts), 64))
    each = [_of_one_part(xp, part, most) for part in parts]
    return Poles(*(xp.concatenate(x) for x in zip(*each, strict=True)))


def _of_one_part(xp: Namespace, environment: Environment, most: int) -> Poles:
    edges = _mesh(xp, environment)
    # Each panel is halved, but a long table is thinned out.
    places = np.linspace(0, len(edges) - 1, min(2 * (len(edges) - 1), most) + 1)
    below = np.minimum(places.astype(int), len(edges) - 2)
    edges = edges[below] + (places - below) * (edges[below + 1] - edges[below])
    middle = (edges[1:] + edges[:-1]) / 2
    spacing = edges[1:] - edges[:-1]
    c = _finite(xp, environment._spectrum(xp, middle) * spacing / (2 * np.pi))
    return Poles(c + 0j, _OVERLAP * xp.where(spacing > 0, spacing, spacing.max()) + 1j * middle)


def _mesh(xp: Namespace, environment: Environment) -> Values:
    """Frequencies that resolve S(ω)."""
    if isinstance(environment, SpectralEnvironment):
        return environment._edges(xp)
    assert isinstance(environment, TemporalEnvironment)
    panels = environment._panels(xp)
    end = panels.right[-1]
    reach = xp.arcsinh(2 * end / xp.where(panels.half > 0, panels.half, end).min())
    return xp.sinh(reach * np.linspace(-1, 1, _MOST_PIECES + 1)) / end


def _finite(xp: Namespace, values: Values) -> Values:
    """A sub-Ohmic S(0) is infinite. A solver fails by itself if its model feels that."""
    return xp.where(xp.isfinite(values), values, 0)
