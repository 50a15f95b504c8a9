"""`fit_report`: how good a fit is, and what its error can do to the rates."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nmjax._util.arrays import as_count
from nmjax._util.errors import import_extra
from nmjax._util.tables import PrintsAsTables, Table
from nmjax._util.threads import one_thread
from nmjax.baths.backend import Values, on_host
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead
from nmjax.baths.panels import WEIGHTS, gauss_nodes
from nmjax.baths.sources import Source, correlator, spectrum
from nmjax.fitting import arguments
from nmjax.fitting.frequencies import frequency_grid
from nmjax.fitting.target import Target, build_target


class Curves(NamedTuple):
    """An exact and a fitted function on a common grid."""

    x: np.ndarray
    exact: Values
    fitted: Values

    @property
    def error(self) -> np.ndarray:
        return np.abs(self.fitted - self.exact)


@dataclass(frozen=True, repr=False, eq=False)
class FitReport(PrintsAsTables):
    """The errors of a fit, as `fit_report` measures them. Print it, or call `plot`.

    Bounds and estimates are absolute, and hold for every time up to `t_max`.

    Attributes:
        terms: The number of exponentials.
        t_min: Zero, or the time from which a divergent C(t) is followed.
        t_max: The last time.
        correlation_error: max |ΔC| / |C(0)|, the measure of `fit`'s `tol`.
        spectrum_error: sup |ΔS| / max S. It is infinite if S is.
        most_negative_spectrum: The lowest value of the fitted S, or zero if it is never negative.
        most_negative_at: The frequency of the lowest S.
        cancellation: Σ |c| / |C(0)|. Solvers lose this factor in accuracy.
        frequencies: The frequencies that were asked for.
        rate_errors: |ΔS| / |S| at each.
        detailed_balance: The error of the ratio S(−|ω|) / S(|ω|) at each, which should be
            exp(−|ω|/T). If the bath is inverted, of its inverse.
        redfield_bound: ∫ |ΔC| dt, which bounds |ΔG(ω, t)| at every ω.
        cumulant_bound: A bound on |ΔΓ|: the smaller of t sup |ΔS| and 2 ∫ (t − s) |ΔC(s)| ds.
        redfield_estimate: π sup |ΔS|, the estimate of Suárez and Horodecki.
        cumulant_estimate: π t sup |ΔS|, likewise.
        correlations: `x`, `exact` and `fitted` values of C.
        spectra: The same of S.
    """

    terms: int
    t_min: float
    t_max: float
    correlation_error: float
    spectrum_error: float
    most_negative_spectrum: float
    most_negative_at: float
    cancellation: float
    frequencies: np.ndarray
    rate_errors: np.ndarray
    detailed_balance: np.ndarray
    redfield_bound: float
    cumulant_bound: float
    redfield_estimate: float
    cumulant_estimate: float
    correlations: Curves
    spectra: Curves

    def tcl_estimate(self, order: int) -> float:
        """Suárez and Horodecki's estimate for the coefficients of the TCL equation of an order.

        For order 2n it is A^(n−1) [π ε_S t^(2n−2)/(2n−2)! + (n−1) ε_C t^(2n−1)/(2n−1)!], with
        A = ∫|S| dω and the largest errors ε of S and C. The paper prints the second term with
        t^(2n−3), which lacks a double time integral and is not a rate.
        """
        n, odd = divmod(as_count(order, "order", most=40), 2)
        if odd:
            raise ValueError(f"`order` must be even, but got {order}.")
        t, weight = self.t_max, np.trapezoid(np.abs(self.spectra.fitted), self.spectra.x)
        from_S = self.redfield_estimate * t ** (2 * n - 2) / math.factorial(2 * n - 2)
        from_C = (n - 1) * t ** (2 * n - 1) / math.factorial(2 * n - 1)
        return float(weight ** (n - 1) * (from_S + from_C * self.correlations.error.max()))

    def _tables(self) -> list[Table]:
        start, lowest = f"C({self.t_min:.3g})", self.most_negative_spectrum
        negative = f"{lowest:.2e} at w = {self.most_negative_at:.4g}" if lowest else "none"
        errors = [
            (f"max |dC| / |{start}|", f"{self.correlation_error:.2e}"),
            ("sup |dS| / max S", f"{self.spectrum_error:.2e}"),
            ("most negative S", negative),
            (f"sum |c| / |{start}|", f"{self.cancellation:.3g}"),
        ]
        bounds = [
            ("Redfield G", f"{self.redfield_bound:.2e}", f"{self.redfield_estimate:.2e}"),
            ("cumulant Gamma", f"{self.cumulant_bound:.2e}", f"{self.cumulant_estimate:.2e}"),
            ("TCL4", "-", f"{self.tcl_estimate(4):.2e}"),
        ]
        plural = "s" * (self.terms > 1)
        tables = [
            Table(
                f"Fit of {self.terms} term{plural} on [{self.t_min:.3g}, {self.t_max:g}]", errors
            ),
            Table("Absolute error of the coefficients", [("", "bound", "estimate"), *bounds], True),
        ]
        columns = zip(self.frequencies, self.rate_errors, self.detailed_balance, strict=True)
        if rows := [(f"{w:.6g}", f"{rate:.2e}", f"{ratio:.2e}") for w, rate, ratio in columns]:
            header = ("w", "|dS| / S", "detailed balance")
            tables.append(Table("At given frequencies", [header, *rows], True))
        return tables

    def plot(self, axes: Any = None) -> Any:
        """Draw C and S, each above its error, and return the 2 × 2 array of axes.

        Args:
            axes: Four matplotlib axes to draw on. The default is a new figure.
        """
        if axes is None:
            pyplot = import_extra("matplotlib.pyplot", "plot")
            axes = pyplot.subplots(2, 2, figsize=(9, 5.5), sharex="col", layout="constrained")[1]
        if np.size(axes) != 4:
            raise ValueError(f"`axes` must hold four axes, but holds {np.size(axes)}.")
        axes = np.reshape(axes, (2, 2))
        (C_axis, S_axis), (C_error, S_error) = axes
        dashes = {"color": "black", "linestyle": "--", "linewidth": 1}

        t, exact, fitted = self.correlations
        C_axis.plot(t, exact.real, label="Re, exact")
        C_axis.plot(t, exact.imag, label="Im, exact")
        C_axis.plot(t, fitted.real, label="fit", **dashes)
        C_axis.plot(t, fitted.imag, **dashes)
        moved = t[np.abs(exact - exact[0]) > 0.1 * np.abs(exact[0])]
        for axis in (C_axis, C_error):
            axis.set_xscale("log")
            axis.set_xlim(self.t_min or moved.min(initial=self.t_max) / 10, self.t_max)

        w, exact, fitted = self.spectra
        weight = np.cumsum(np.abs(exact) * np.gradient(w)) if self.t_min == 0 else None
        tall = np.flatnonzero(np.abs(exact) >= 0.03 * np.abs(exact).max())[[0, -1]]
        if weight is not None and not np.isfinite(self.spectrum_error):
            tall = np.searchsorted(weight, np.array([0.01, 0.99]) * weight[-1])
        low, high = w[tall] + np.array([-0.3, 0.3]) * np.ptp(w[tall])
        shown = (w >= low) & (w <= high)
        S_axis.plot(w[shown], exact[shown], label="exact")
        S_axis.plot(w[shown], fitted[shown], label="fit", **dashes)

        floor = np.finfo(float).tiny
        C_error.semilogy(
            t, self.correlations.error.clip(1e-3 * self.correlations.error.max() + floor)
        )
        S_error.semilogy(w[shown], self.spectra.error[shown] + floor)
        C_axis.set(ylabel="$C(t)$")
        S_axis.set(ylabel=r"$S(\omega)$")
        C_error.set(xlabel="$t$", ylabel=r"$|\Delta C|$")
        S_error.set(xlabel=r"$\omega$", ylabel=r"$|\Delta S|$")
        C_axis.legend()
        S_axis.legend()
        return axes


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
    frequencies: Any = (),
    t_min: float | None = None,
) -> FitReport:
    """Measure a fit's errors in C and S, its physicality, and the bounds on the rates' errors.

    Args:
        bath: The fit.
        env: The environment that it stands for. For a lead, report on `emission` and
            `absorption` in turn.
        t_max: The last time that matters.
        frequencies: Where to check the rate and detailed balance: the Bohr frequencies.
        t_min: As in `fit`.

    Examples:
        >>> env = nm.Underdamped(T=1.0, lam=0.2, gamma=1.0, w0=1.2)
        >>> report = nm.fit_report(nm.fit(env, t_max=20), env, t_max=20, frequencies=[1.0])
        >>> report.correlation_error < 1e-6
        True
    """
    if isinstance(env, Lead) or arguments.is_list(env):
        raise TypeError(
            "`env` must be one environment. For a lead, use `fit_report(bath.emission, "
            "lead.emission, ...)`, and the same with `absorption`."
        )
    sources = arguments.as_sources(env)
    arguments.require_fit_of(bath, sources)
    arguments.require_concrete("fit_report", bath, env, t_max, frequencies)
    w, span = arguments.frequency_list(frequencies), arguments.interval(sources, t_max, t_min)
    bath = on_host(ExponentSum(np.ravel(bath.c), bath.nu))
    # The interpolant must be far more accurate than the fit, but no more: that costs time.
    spot = span[0] * np.geomspace(1e-4, 1, 100)
    exact = correlator(np, on_host(sources[0]))(spot)
    rough = np.abs(correlator(np, bath)(spot) - exact)[50:].max() / (np.abs(exact).max() or 1.0)
    target = build_target(sources, *span, tol=min(1e-4, rough))
    t_max, scale = target.t_max, float(target.scale[0])

    followed = target.checked.t >= target.t_min
    t, exact = target.checked.t[followed] * t_max, target.checked.values[followed, 0] * scale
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
