"""`fit_report`: measuring a fit's errors, and what they can do to the rates."""

import numpy as np

from nmjax._util.aliases import NumbersLike
from nmjax._util.threads import one_thread
from nmjax.baths.backend import on_host
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead
from nmjax.baths.panels import WEIGHTS, gauss_nodes
from nmjax.baths.sources import Source, correlator, spectrum
from nmjax.fitting.algorithms.frequencies import frequency_grid
from nmjax.fitting.algorithms.target import Target, build_target
from nmjax.fitting.arguments import (
    as_sources,
    frequency_list,
    interval,
    is_list,
    require_concrete,
    require_fit_of,
)
from nmjax.fitting.curves import Curves
from nmjax.fitting.report_tables import FitReport


def _spectra(target: Target, bath: ExponentSum, w: np.ndarray) -> Curves:
    """S on a grid that also resolves every pole of the fit, where its error peaks."""
    beside_poles = bath.nu.imag + bath.nu.real * np.sinh(np.linspace(-3, 3, 41))[:, None]
    grid = frequency_grid(target, per_decade=100, most_even=4000) / target.t_max
    grid = np.unique(np.r_[0.0, grid, np.ravel(beside_poles), w, -w])
    return Curves(grid, spectrum(target.sources[0], grid), spectrum(bath, grid))


def _integrated_error(target: Target, bath: ExponentSum, late: Curves) -> tuple[float, float]:
    """∫ |ΔC| ds and ∫ (t_max − s) |ΔC| ds, from 0 even if the fit starts later."""
    early = 0.0
    if target.t_min:
        edges = target.t_min * target.t_max * np.geomspace(1e-10, 1, 60)
        s = gauss_nodes(edges[:-1], edges[1:])
        error = np.abs(correlator(np, bath)(s) - correlator(np, target.sources[0])(s))
        early = np.diff(edges) / 2 @ (error @ WEIGHTS)
    plain = np.trapezoid(late.error, late.x)
    weighted = np.trapezoid((target.t_max - late.x) * late.error, late.x)
    return float(early + plain), float(target.t_max * early + weighted)


def _at_frequencies(env: Source, bath: ExponentSum, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative error of each rate, and the error of its ratio to the reverse rate."""
    exact, fitted = (spectrum(source, np.array([w, -w])) for source in (env, bath))
    order = np.argsort(exact, axis=0)
    with np.errstate(all="ignore"):
        rates = np.abs(fitted[0] / exact[0] - 1)
        ratios = [np.divide(*np.take_along_axis(S, order, 0)) for S in (exact, fitted)]
        balance = np.abs(ratios[1] - ratios[0])
    # 0/0 means that the exact bath has no such transition, and so nothing to violate.
    return np.where(np.isnan(rates), 0.0, rates), np.where(np.isnan(balance), 0.0, balance)


@one_thread()
def fit_report(
    bath: ExponentSum,
    env: Source,
    *,
    t_max: float | None = None,
    frequencies: NumbersLike = (),
    t_min: float | None = None,
) -> FitReport:
    """Measure a fit's errors in C and S, its physicality, and the bounds on the rates' errors.

    The rates of the master equations are integrals of C, so that for every ω and t ≤ t_max

        |ΔG(ω, t)| ≤ ∫₀^t |ΔC(s)| ds,    |ΔΓ(ω, ω′, t)| ≤ 2 ∫₀^t (t − s) |ΔC(s)| ds.

    Args:
        bath: The fit.
        env: The environment that it stands for. For a lead, report on `emission` and
            `absorption` in turn.
        t_max: The last time that matters.
        frequencies: Where to check the rate and detailed balance: the Bohr frequencies.
        t_min: As in `fit`.

    Returns:
        A `FitReport`. Its `rate_errors` and `detailed_balance` have an entry for each frequency.

    References:
        Suárez and Horodecki, arXiv:2506.22346.

    Examples:
        >>> env = nm.Underdamped(T=1.0, lam=0.2, gamma=1.0, w0=1.2)
        >>> report = nm.fit_report(nm.fit(env, t_max=20), env, t_max=20, frequencies=[1.0])
        >>> report.correlation_error < 1e-6
        True
    """
    if isinstance(env, Lead) or is_list(env):
        raise TypeError(
            "`env` must be one environment. For a lead, use `fit_report(bath.emission, "
            "lead.emission, ...)`, and the same with `absorption`."
        )
    sources = as_sources(env)
    require_fit_of(bath, sources)
    require_concrete("fit_report", bath, env, t_max, frequencies)
    w = frequency_list(frequencies)
    span = interval(sources, t_max, t_min)
    bath = on_host(ExponentSum(np.ravel(bath.c), bath.nu))
    # The interpolant must be far more accurate than the fit, but no more: that costs time.
    spot = span[0] * np.geomspace(1e-4, 1, 100)
    exact = correlator(np, on_host(sources[0]))(spot)
    rough = np.abs(correlator(np, bath)(spot) - exact)[50:].max() / (np.abs(exact).max() or 1.0)
    target = build_target(sources, *span, tol=min(1e-4, rough))
    t_max = target.t_max
    scale = float(target.scale[0])

    followed = target.checked.t >= target.t_min
    t = target.checked.t[followed] * t_max
    exact = target.checked.values[followed, 0] * scale
    correlations = Curves(t, exact, correlator(np, bath)(t))
    integrated, twice_integrated = _integrated_error(target, bath, correlations)

    everywhere = _spectra(target, bath, w)
    largest = float(everywhere.error.max())
    spectra = Curves(*(column[np.isfinite(everywhere.exact)] for column in everywhere))
    lowest = int(np.argmin(spectra.fitted))
    rate_errors, detailed_balance = _at_frequencies(target.sources[0], bath, w)
    return FitReport(
        terms=bath.terms,
        t_min=target.t_min * t_max,
        t_max=t_max,
        correlation_error=target.scaled(bath).error,
        spectrum_error=largest / (float(np.abs(spectra.exact).max()) or 1.0),
        most_negative_spectrum=min(float(spectra.fitted[lowest]), 0.0),
        most_negative_at=float(spectra.x[lowest]),
        cancellation=float(np.abs(bath.c).sum() / scale),
        frequencies=w,
        rate_errors=rate_errors,
        detailed_balance=detailed_balance,
        redfield_bound=integrated,
        cumulant_bound=min(t_max * largest, 2 * twice_integrated),
        redfield_estimate=np.pi * largest,
        cumulant_estimate=np.pi * t_max * largest,
        correlations=correlations,
        spectra=spectra,
    )
