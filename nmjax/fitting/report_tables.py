"""`FitReport`: the errors of a fit, and their tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nmjax._util.arrays import as_count
from nmjax._util.tables import PrintsAsTables, Table
from nmjax.fitting.curves import Curves
from nmjax.fitting.report_plot import four_axes, plot_correlations, plot_spectra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    References:
        Suárez and Horodecki, arXiv:2506.22346, for the estimates.

    Examples:
        >>> exact, bath = nm.ExponentSum([1.0], [2.0]), nm.ExponentSum([1.01], [2.0])
        >>> report = nm.fit_report(bath, exact, t_max=10)
        >>> round(report.correlation_error, 4), round(report.redfield_bound, 4)
        (0.01, 0.005)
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

        Args:
            order: The even order of the equation, up to 40.

        Returns:
            The estimate at `t_max`. It is not a bound.
        """
        n, odd = divmod(as_count(order, "order", most=40), 2)
        if odd:
            raise ValueError(f"`order` must be even, but got {order}.")
        t = self.t_max
        weight = np.trapezoid(np.abs(self.spectra.fitted), self.spectra.x)
        from_S = self.redfield_estimate * t ** (2 * n - 2) / math.factorial(2 * n - 2)
        from_C = (n - 1) * t ** (2 * n - 1) / math.factorial(2 * n - 1)
        return float(weight ** (n - 1) * (from_S + from_C * self.correlations.error.max()))

    def _tables(self) -> list[Table]:
        start = f"C({self.t_min:.3g})"
        lowest = self.most_negative_spectrum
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
        plural = "s" if self.terms > 1 else ""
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

    def plot(self, axes: "Sequence[Axes] | np.ndarray | None" = None) -> np.ndarray:
        """Draw C and S, each above its error.

        Args:
            axes: Four matplotlib axes to draw on. The default is a new figure.

        Returns:
            The axes, as an array of shape `(2, 2)`.
        """
        axes = four_axes(axes)
        plot_correlations(axes[:, 0], self.correlations, self.t_min, self.t_max)
        has_infinite_peak = self.t_min == 0 and not np.isfinite(self.spectrum_error)
        plot_spectra(axes[:, 1], self.spectra, has_infinite_peak)
        return axes
