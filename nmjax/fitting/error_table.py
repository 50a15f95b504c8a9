"""How far a fit is from its bath, in the measure on which results depend.

At second order a bath acts through E(ω, t) = ∫₀^t (t − s) C(s) exp(iωs) ds. Twice its real part is
the probability of a jump that gives up the energy ω, and its imaginary part is a phase. The table
holds the mean rate E/t of the bath, and the error of the fit in it, on a grid of ω and t. Rows are
computed when they are first needed, and are kept with the fit.
"""

from functools import cached_property

import numpy as np

from nmjax.baths.backend import Values, on_host
from nmjax.baths.environment import SpectralEnvironment
from nmjax.baths.exponents import FitOrigin
from nmjax.baths.laplace import laplace_transform
from nmjax.baths.panels import Panels
from nmjax.baths.sources import correlator, half_fourier
from nmjax.fitting.algorithms.target import OscillationError, build_target

# Rows lie this far apart inside the window, and after it, where E/t changes more slowly.
_WITHIN = 2.0 ** np.arange(-20, 1)
_BEYOND = 4.0 ** np.arange(1, 22)
# Of a long list of baths, these many stand for the rest.
_MOST_MEMBERS = 6
# A fit has been outlasted once its error in C is this many times what it was in its window.
_OUTLASTED = 10


class ErrorTable:
    """The table of one fit.

    Attributes:
        times: The time of each row. One more row, the last, is the limit t → ∞.
    """

    def __init__(self, origin: FitOrigin) -> None:
        self.origin = origin
        self._rows = {}
        chosen = np.unique(np.linspace(0, len(origin.sources) - 1, _MOST_MEMBERS).astype(int))
        self.sources = [on_host(origin.sources[k]) for k in chosen]
        self.c = np.atleast_2d(origin.c)[chosen]
        self.nu = origin.nu
        if origin.t_max:
            self.times = origin.t_max * np.r_[_WITHIN, _BEYOND]
        else:
            self.times = 0.01 / abs(self.nu).max() * 4.0 ** np.arange(32)

    @classmethod
    def of(cls, origin: FitOrigin) -> "ErrorTable":
        if cls not in origin.cache:
            origin.cache[cls] = cls(origin)
        return origin.cache[cls]

    @cached_property
    def frequencies(self) -> Values:
        """A grid that follows the poles of the fit, between which its error swings."""
        nu = self.nu
        fastest = abs(self.nu).max()
        slowest = 1 / self.origin.t_max if self.origin.t_max else 0.1 * abs(nu).min()
        widths = np.hypot(nu.real, slowest)[:, None] * np.sinh(np.linspace(-2, 2, 11))
        low, high = np.log10([0.3 * min(slowest, fastest), 100 * fastest])
        decades = 10 ** np.r_[np.arange(low, high, 1 / 8), np.arange(high, high + 12, 0.5)]
        parts = [0.0, decades, -decades, (nu.imag[:, None] + widths).ravel()]
        for source in self.sources[:1]:
            if isinstance(source, SpectralEnvironment):
                # A table can have detail that the fit has passed over.
                edges = source._edges(np)
                parts.append(edges[:: 1 + len(edges) // 4000])
        return np.unique(np.hstack(parts))

    def rows(self, indices: Values) -> Values:
        """Re E/t of the bath, |Re ΔE|/t and |Im ΔE|/t, with the axes (3, rows, frequencies)."""
        for index in indices:
            if index not in self._rows:
                exact, fitted = self._exact_and_fitted(index)
                error: Values = fitted - exact
                row = np.stack([exact.real.min(0), abs(error.real).max(0), abs(error.imag).max(0)])
                # A sub-Ohmic S(0) is infinite, and counts as its largest finite neighbour.
                is_finite = np.isfinite(row)
                largest = np.where(is_finite, row, 0).max(1, keepdims=True)
                self._rows[index] = np.maximum(np.where(is_finite, row, largest), 0)
        return np.stack([self._rows[index] for index in indices], axis=1)

    def _exact_and_fitted(self, index: int) -> tuple[Values, Values]:
        w = self.frequencies
        z = self.nu[:, None] - 1j * w
        if index == len(self.times):
            with np.errstate(all="ignore"):
                return np.stack([half_fourier(x, w) for x in self.sources]), self.c @ (1 / z)
        t = self.times[index]
        if t > self.origin.t_max or self._in_window is None:
            # G(ω + i/t) is E/t averaged over times of about t.
            exact = [G(w + 1j / t) for G in self._transforms]
            return np.stack(exact), self.c @ (1 / (z + 1 / t))
        x = z * t
        is_small = abs(x) < 1e-3
        safe = np.where(is_small, 1, x)
        mean = np.where(is_small, 1 / 2 - x / 6 + x**2 / 24, (np.expm1(-safe) + safe) / safe**2)
        return self._in_window[:, index], t * self.c @ mean

    @cached_property
    def _transforms(self) -> list:
        return [laplace_transform(source) for source in self.sources]

    @cached_property
    def _in_window(self) -> Values | None:
        """E/t at the times within the window, from C itself, so that its later course is unseen."""
        try:
            return np.stack([self._integrated(source) for source in self.sources])
        except OscillationError:
            return None

    def _integrated(self, source: object) -> Values:
        t_max = self.origin.t_max
        w = self.frequencies * self.origin.t_max
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(correlator(np, source)(np.zeros(1))).all()  # pyright: ignore
        # Where C(0) diverges, the integral loses next to nothing before this time.
        t_min = 0.0 if is_finite else min(1e-8 / abs(self.nu).max(), 1e-8 * t_max)
        accuracy = max(0.1 * min(self.origin.error, 1e-5), 1e-11)
        target = build_target([source], t_max, t_min, accuracy)  # pyright: ignore
        edges = np.union1d(target.panels.left, _WITHIN)
        C = Panels.sample(lambda t: target.at(t)[0], edges[edges >= target.panels.left[0]])
        moments = np.zeros((2, w.size), complex)
        found = []
        for before, t in zip(np.r_[0, _WITHIN], _WITHIN, strict=False):
            part = C.select((C.left >= before) & (C.left < t))
            if part.left.size:
                weighted = part._replace(values=part.values * part.nodes)
                moments += [part.fourier(np, -w), weighted.fourier(np, -w)]
            found.append(moments[0] - moments[1] / t)
        return np.array(found) * target.scale[0] * t_max

    @cached_property
    def lasts_until(self) -> float:
        """The time up to which the fit follows C(t) about as well as in its window."""
        t_max = self.origin.t_max
        if not t_max:
            return np.inf
        t = t_max * np.r_[1e-6, 1 + np.geomspace(1e-2, 1e4, 300)]
        exact = np.stack([correlator(np, source)(t) for source in self.sources])
        error = abs(self.c @ np.exp(-self.nu[:, None] * t) - exact) / (abs(exact[:, :1]) + 1e-300)
        is_off = (error[:, 1:] > _OUTLASTED * max(self.origin.error, 1e-6)).any(0)
        return max(t[np.argmax(is_off)], t_max) if is_off.any() else np.inf
