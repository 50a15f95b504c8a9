"""How far a fit is from its bath, in the measure on which results depend.

At second order a bath acts through E(ω, t) = ∫₀^t (t − s) C(s) exp(iωs) ds. Twice its real part is
the probability of a jump that gives up the energy ω, and its imaginary part is a phase. The table
holds the mean rate E/t of the bath, and the error of the fit in it, on a grid of ω and t. Rows are
computed when they are first needed, and are kept with the fit.
"""

from functools import cached_property

import numpy as np

from nmjax.baths.backend import Namespace, Values, on_host
from nmjax.baths.environment import SpectralEnvironment
from nmjax.baths.laplace import Transform, laplace_transform
from nmjax.baths.origin import FitOrigin
from nmjax.baths.panels import Panels
from nmjax.baths.sources import Source, correlator, half_fourier
from nmjax.fitting.algorithms.target import OscillationError, build_target

# Rows lie this far apart inside the window, and after it, where E/t changes more slowly.
_WITHIN = 2.0 ** np.arange(-20, 1)
ROW_RATIO = 4.0
_BEYOND = ROW_RATIO ** np.arange(1, 22)
# Of a long list of baths, these many stand for the rest.
_MOST_MEMBERS = 6
# A fit has been outlasted once its error in C is this many times what it was in its window.
_OUTLASTED = 10


def rows_of_window(t_max: Values) -> Values:
    """The times of the rows, for a fit with a window."""
    return t_max * np.r_[_WITHIN, _BEYOND]


def rows_of_exponents(nu: Values) -> Values:
    """The times of the rows, for a fit with none."""
    return 0.01 / abs(nu).max() * ROW_RATIO ** np.arange(32)


def mean_decay(xp: Namespace, x: Values) -> Values:
    """∫₀¹ (1 − u) exp(−xu) du, which is E/t² of one exponential at x = (ν − iω)t."""
    # The closed form cancels at small x, and in single precision it does so sooner.
    is_small = abs(x) < (1e-3 if x.dtype == np.complex128 else 0.1)
    safe = xp.where(is_small, 1, x)
    return xp.where(is_small, 1 / 2 - x / 6 + x**2 / 24, (xp.expm1(-safe) + safe) / safe**2)


def late_times(t_max: Values) -> Values:
    """A time that gives the scale of C, and then those after the window at which it is checked."""
    return t_max * np.r_[1e-6, 1 + np.geomspace(1e-2, 1e4, 300)]


def end_of_validity(
    xp: Namespace, t_max: Values, error: Values, exact: Values, fitted: Values
) -> Values:
    """The time up to which a fit follows C(t) about as well as in its window, where it has `error`.

    `exact` and `fitted` are C at `late_times`, with a row for each source.
    """
    allowed = _OUTLASTED * xp.maximum(error, 1e-6) * (abs(exact[:, :1]) + 1e-300)
    is_off = (abs(fitted - exact)[:, 1:] > allowed).any(0)
    last_good = xp.maximum(late_times(t_max)[xp.argmax(is_off)], t_max)
    return xp.where(is_off.any(), last_good, np.inf)


class ErrorTable:
    """The table of one fit.

    Attributes:
        c: The amplitudes, with a row for each of `sources`.
        nu: The exponents, with such rows or with one row for all.
        times: The time of each row. One more row, the last, is the limit t → ∞.
    """

    def __init__(self, origin: FitOrigin) -> None:
        self.origin = origin
        self._rows = {}
        chosen = np.unique(np.linspace(0, len(origin.sources) - 1, _MOST_MEMBERS).astype(int))
        self.sources = [on_host(origin.sources[k]) for k in chosen]
        terms = origin.nu.shape[-1]
        self.c = np.reshape(origin.c, (-1, terms))[chosen]
        self.nu = origin.nu.reshape(-1, terms)[chosen if origin.nu.size > terms else [0]]
        self.times = rows_of_window(origin.t_max) if origin.t_max else rows_of_exponents(self.nu)

    @classmethod
    def of(cls, origin: FitOrigin) -> "ErrorTable":
        if cls not in origin.cache:
            origin.cache[cls] = cls(origin)
        return origin.cache[cls]

    @cached_property
    def frequencies(self) -> Values:
        """A grid that follows the poles of the fit, between which its error swings."""
        nu = self.nu.ravel()
        fastest = abs(nu).max()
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
        z = self.nu[..., None] - 1j * w
        if index == len(self.times):
            with np.errstate(all="ignore"):
                return np.stack([half_fourier(x, w) for x in self.sources]), self._summed(1 / z)
        t = self.times[index]
        if t > self.origin.t_max or self._in_window is None:
            # G(ω + i/t) is E/t averaged over times of about t.
            exact = [G(w + 1j / t) for G in self._transforms]
            return np.stack(exact), self._summed(1 / (z + 1 / t))
        return self._in_window[:, index], t * self._summed(mean_decay(np, z * t))

    def _summed(self, each: np.ndarray) -> np.ndarray:
        """Σ c f for each source, from the value f of each term, `(sources, terms, points)`."""
        return (self.c[:, None] @ each)[:, 0]

    @cached_property
    def _transforms(self) -> list[Transform]:
        return [laplace_transform(source) for source in self.sources]

    @cached_property
    def _in_window(self) -> Values | None:
        """E/t at the times within the window, from C itself, so that its later course is unseen."""
        try:
            return np.stack([self._integrated(source) for source in self.sources])
        except OscillationError:
            return None

    def _integrated(self, source: Source) -> Values:
        t_max = self.origin.t_max
        w = self.frequencies * t_max
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(correlator(np, source)(np.zeros(1))).all()
        # Where C(0) diverges, the integral loses next to nothing before this time.
        t_min = 0.0 if is_finite else min(1e-8 / abs(self.nu).max(), 1e-8 * t_max)
        accuracy = max(0.1 * min(self.origin.error, 1e-5), 1e-11)
        target = build_target([source], t_max, t_min, accuracy)
        edges = np.union1d(target.panels.left, _WITHIN)
        C = Panels.sample(lambda t: target.at(t)[0], edges[edges >= target.panels.left[0]])
        # E/t = ∫ C exp(iωs) ds − ∫ s C exp(iωs) ds / t, and both integrals grow row by row.
        plain = np.zeros(w.size, complex)
        first_moment = np.zeros(w.size, complex)
        found = []
        for before, t in zip(np.r_[0, _WITHIN], _WITHIN, strict=False):
            part = C.select((C.left >= before) & (C.left < t))
            if part.left.size:
                weighted = part._replace(values=part.values * part.nodes)
                plain += part.fourier(np, -w)
                first_moment += weighted.fourier(np, -w)
            found.append(plain - first_moment / t)
        return np.array(found) * target.scale[0] * t_max

    @cached_property
    def lasts_until(self) -> float:
        """The time up to which the fit follows C(t) about as well as in its window."""
        t_max = self.origin.t_max
        if not t_max:
            return np.inf
        t = late_times(t_max)
        exact = np.stack([correlator(np, source)(t) for source in self.sources])
        fitted = self._summed(np.exp(-self.nu[..., None] * t))
        return float(end_of_validity(np, t_max, self.origin.error, exact, fitted))
