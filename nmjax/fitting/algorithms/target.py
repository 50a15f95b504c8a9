"""What a fit aims at: samples of C(t), in units that make the problem of order one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nmjax._util.errors import argument
from nmjax.baths.adaptive import UnresolvedError, resolve
from nmjax.baths.backend import Namespace, Values, as_jax, on_host
from nmjax.baths.correlations import TabulatedCorrelation
from nmjax.baths.environment import Environment, earliest_t_min
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.origin import FitOrigin
from nmjax.baths.panels import NODES, WEIGHTS, Panels
from nmjax.baths.sources import Source, correlator, has_revivals

MAX_PANELS = 2_000  # A few periods each, which is more than 500 terms can follow.
_PROBES = 2_000  # Even samples, which find a revival that falls between the nodes of a panel.
_CHECKS_PER_PANEL = 64  # Four to a node, so that the error cannot peak far between them.
_MOST_FITTED_SAMPLES = 3_000  # Of a table. All its rows are still checked.

# A rule for the mean over [0, 1], whose substitution t = u⁵ tames a logarithm at t = 0.
EARLY_NODES = ((NODES + 1) / 2) ** 5
EARLY_WEIGHTS = 2.5 * ((NODES + 1) / 2) ** 4 * WEIGHTS


class OscillationError(ValueError):
    """C(t) has more detail than a fit can follow."""


def default_t_min(xp: Namespace, sources: Sequence[Source], t_max: Values) -> Values:
    """The default `t_min`, which is zero unless some C(0) diverges."""
    t_mins = [s._t_min(xp) if isinstance(s, Environment) else xp.zeros(()) for s in sources]
    return xp.minimum(earliest_t_min(xp, xp.stack(t_mins)), 0.01 * t_max)


def decays(xp: Namespace, nu: Values, t: Values, t_min: Values) -> Values:
    """exp(−νt) with a row for each time. The row of t = 0 is the mean over [0, t_min]."""
    x = nu * t_min
    mean = xp.where(x == 0, 1.0, -xp.expm1(-x) / xp.where(x == 0, 1.0, x))
    return xp.where(t[:, None] == 0, mean, xp.exp(-t[:, None] * nu))


class Samples(NamedTuple):
    """Times, and C at each with a column for each source."""

    t: np.ndarray
    values: np.ndarray


class Tail(NamedTuple):
    """At samples after `start`, `weight` |fit| counts as an error."""

    start: float
    weight: float


class Candidate(NamedTuple):
    """Exponents in a target's units, with `c` of shape (terms, sources), and their error."""

    c: Values
    nu: Values
    error: float


def _spread(left: np.ndarray, right: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Evenly spaced points in each panel, and the last edge."""
    pieces = zip(left, right, counts, strict=True)
    return np.concatenate([*(a + (b - a) / n * np.arange(n) for a, b, n in pieces), right[-1:]])


@dataclass(frozen=True)
class Target:
    """Correlation functions, with time in units of `t_max` and values in units of `scale`.

    Attributes:
        sources: The environments, on the host.
        t_max: The last time, in the user's units.
        t_min: The time from which C is followed. The sample at t = 0 is its mean up to then.
        scale: |C(t_min)| of each source, in the user's units.
        accuracy: What the interpolant's error stays below.
        panels: An interpolant far more accurate than the fit.
        fitted: The samples that are fitted.
        checked: The denser samples on which errors are measured.
        tail: Marks the samples after the window, which bound the fit there, if there are any.
        continuation: C at times beyond 1, with a row for each source, if it has been continued.
    """

    sources: Sequence[Source]
    t_max: float
    t_min: float
    scale: np.ndarray
    accuracy: float
    panels: Panels
    fitted: Samples
    checked: Samples
    tail: Tail | None = None
    continuation: Callable[[np.ndarray, bool], np.ndarray] | None = None

    def at(self, t: np.ndarray, derivative: bool = False) -> np.ndarray:
        """C or its derivative, with a leading axis for the sources."""
        inside = np.clip(t.ravel(), self.panels.left[0], self.panels.right[-1])
        blocks = np.array_split(inside, 1 + t.size * len(self.sources) // 20_000)
        values = np.hstack([self.panels.at(np, block, derivative) for block in blocks])
        if self.continuation is not None and (beyond := t.ravel() > 1).any():
            values[:, beyond] = self.continuation(t.ravel()[beyond], derivative)
        return values.reshape(-1, *t.shape)

    def times(self, per_panel: float) -> np.ndarray:
        """A graded grid of about `per_panel` points in each stretch on which C is smooth."""
        return _graded_times(self.panels, per_panel)

    def basis(self, nu: Values, t: np.ndarray) -> np.ndarray:
        """The value of each exponential at each sample."""
        basis = decays(np, nu, t, self.t_min) if self.t_min else np.exp(-t[:, None] * nu)
        if self.tail is not None:
            basis[t > self.tail.start] *= self.tail.weight
        return basis

    def slopes(self, nu: Values, basis: np.ndarray) -> np.ndarray:
        """The derivative in ν of the `basis` at the fitted samples."""
        slopes = -self.fitted.t[:, None] * basis
        slopes[0] = (np.exp(-nu * self.t_min) - basis[0]) / nu
        return slopes

    def misfit(self, c: Values, nu: Values) -> np.ndarray:
        """The fit minus the target at the checked samples."""
        blocks = np.array_split(self.checked.t, 1 + self.checked.t.size * nu.size // 500_000)
        return np.vstack([self.basis(nu, t) @ c for t in blocks]) - self.checked.values

    def judge(self, c: Values, nu: Values) -> Candidate:
        """Measure the largest error of some exponents."""
        error = float(np.abs(self.misfit(c, nu)).max())
        return Candidate(c, nu, error if math.isfinite(error) else math.inf)

    def with_worst_samples(self, candidate: Candidate) -> "Target":
        """This target, with half as many fitted samples again where a candidate is furthest off."""
        misfit = np.abs(self.misfit(candidate.c, candidate.nu)).max(1)
        misfit[np.isin(self.checked.t, self.fitted.t)] = -1
        worst = np.argsort(-misfit)[: 1 + self.fitted.t.size // 2]
        t = np.r_[self.fitted.t, self.checked.t[worst]]
        values = np.vstack([self.fitted.values, self.checked.values[worst]])
        order = np.argsort(t)
        return replace(self, fitted=Samples(t[order], values[order]))

    def scaled(self, bath: ExponentSum) -> Candidate:
        """A bath in the target's units."""
        c = np.asarray(bath.c, complex)
        nu = np.asarray(bath.nu, complex)
        return self.judge(np.atleast_2d(c).T / self.scale, nu * self.t_max)

    def unscaled(self, candidate: Candidate, batched: bool) -> ExponentSum:
        """A candidate in the user's units, slowest term first, which remembers this target."""
        order = np.argsort(candidate.nu.real, kind="stable")
        c = (candidate.c[order] * self.scale).T
        nu = candidate.nu[order] / self.t_max
        t = self.checked.t[self.checked.t <= 1]
        misfit = np.abs(self.misfit(candidate.c, candidate.nu))[: t.size]
        # Before t_min only the mean of a diverging C is right, and it errs by a third of its size.
        area = (np.trapezoid(misfit, t, axis=0) + self.t_min / 3) * self.scale * self.t_max
        origin = FitOrigin(tuple(self.sources), c, nu, self.t_max, misfit.max(), area.max())
        return ExponentSum(as_jax(c if batched else c[0]), as_jax(nu)).with_origins(origin)


def _graded_times(panels: Panels, per_panel: float) -> np.ndarray:
    # Terms that shape a late feature are alive, and as quick, at every earlier time.
    finest = np.minimum.accumulate(panels.half[::-1])[::-1]
    finest = np.maximum(finest, np.minimum(panels.half, 0.5 / MAX_PANELS))
    counts = np.ceil(per_panel * panels.half / finest - 1e-6).astype(int)
    return _spread(panels.left, panels.right, counts)


def _scale(at_start: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """|C(0)|. Only an unphysical C, or none at all, can start from next to nothing."""
    return np.where(at_start > 1e-3 * largest, at_start, np.where(largest > 0, largest, 1.0))


def _from_table(table: TabulatedCorrelation, t_max: float, accuracy: float) -> Target:
    t = np.asarray(table.t) / t_max
    C = np.asarray(table.C)[:, None]
    rows = min(t.size, int(np.searchsorted(t, 1 - 1e-12)) + 1)
    scale = _scale(np.abs(C[0]), np.abs(C[:rows]).max(0))
    checked = Samples(t[:rows], C[:rows] / scale)
    # A panel spans several rows, so that noise and the cubic's own error do not refine it.
    edges = checked.t[np.unique(np.r_[0 : rows : max(4, rows // 400), rows - 1])]
    octaves = checked.t[np.unique(np.geomspace(1, rows, 16).astype(int)) - 1]
    values = Panels.sample(lambda t: correlator(np, table)(t * t_max) / scale, edges)
    smooth = Panels.sample(lambda t: values.at(np, t), octaves)
    is_smooth = np.abs(smooth.at(np, checked.t) - checked.values[:, 0]).max() < 100 * accuracy
    panels = smooth if is_smooth else values
    thinned = np.r_[0 : min(rows, 200), 0 : rows : 1 + rows // _MOST_FITTED_SAMPLES, rows - 1]
    fitted = Samples(*(column[np.unique(thinned)] for column in checked))
    panels = panels._replace(values=panels.values[None])
    return Target([table], t_max, 0.0, scale, accuracy, panels, fitted, checked)


def build_target(
    sources: Sequence[Source], t_max: float, t_min: float | None, tol: float
) -> Target:
    """Sample concrete sources finely enough to fit them, and to judge the fit, to `tol`."""
    sources = on_host(list(sources))
    accuracy = max(0.01 * tol, 2e-14)
    if len(sources) == 1 and isinstance(sources[0], TabulatedCorrelation) and not t_min:
        return _from_table(sources[0], t_max, accuracy)
    start = (float(default_t_min(np, sources, t_max)) if t_min is None else t_min) / t_max

    functions = [correlator(np, source) for source in sources]

    def exact(t: np.ndarray) -> np.ndarray:
        return np.stack([C(t * t_max) for C in functions])

    # The first mesh is in octaves, from an eighth of the time in which C changes by a fifth.
    scan = np.r_[start, 4.0 ** np.arange(-26, 1)]
    scanned = exact(scan := scan[scan >= start])
    if not np.isfinite(scanned).all():
        raise ValueError("C(t) of `env` is not finite. If it diverges at t = 0, set `t_min` > 0.")
    scale = _scale(np.abs(scanned[:, 0]), np.abs(scanned).max(1))
    has_moved = (np.abs(scanned - scanned[:, :1]) > 0.2 * scale[:, None]).any(0)
    first = start or scan[has_moved].min(initial=1.0) / 8
    edges = np.unique(np.r_[start, np.geomspace(first, 1, math.ceil(-math.log2(first)) + 1)])
    revives = any(map(has_revivals, sources))
    probes = np.linspace(start, 1, _PROBES if revives else 0)
    try:
        panels = resolve(
            lambda t: exact(t) / scale[:, None],
            edges,
            lambda panels: np.where(panels.half > 1e-18, accuracy, np.inf),
            probes=probes,
            at_probes=exact(probes) / scale[:, None] if revives else probes,
            limit=MAX_PANELS,
            noise=1e-11,
        )
    except UnresolvedError:
        raise OscillationError(
            f"C(t) of `env` oscillates too often on [0, {t_max:g}] to be followed to {tol:.0e} "
            f"(the limit is {MAX_PANELS:,} polynomial pieces, a few periods each). Lower "
            f"{argument('t_max')}, loosen {argument('tol')}, or let the ends of a table go "
            "smoothly to zero."
        ) from None

    mean = exact(start * EARLY_NODES) @ EARLY_WEIGHTS / scale if start else None

    def samples(t: np.ndarray) -> Samples:
        values = np.hstack([panels.at(np, b) for b in np.array_split(t, 1 + t.size // 8192)]).T
        return (
            Samples(t, values) if mean is None else Samples(np.r_[0, t], np.vstack([mean, values]))
        )

    # Fast terms can hide a spike before the first sample, so the samples crowd towards the start.
    near_start = start + panels.half[0] * 2.0 ** -np.arange(2, 16, 0.25)
    fitted = np.union1d(
        _graded_times(panels, 14 if panels.left.size < 60 else 9), near_start[:20:4]
    )
    checked = np.union1d(_graded_times(panels, _CHECKS_PER_PANEL), near_start)
    return Target(sources, t_max, start, scale, accuracy, panels, samples(fitted), samples(checked))
