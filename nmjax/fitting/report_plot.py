"""The figure of a `FitReport`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nmjax._util.errors import import_extra

if TYPE_CHECKING:
    from nmjax.fitting.report_tables import FitReport


def plot_report(report: "FitReport", axes: Any) -> np.ndarray:
    """Draw C and S, each above its error, on four axes or on a new figure."""
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(2, 2, figsize=(9, 5.5), sharex="col", layout="constrained")[1]
    if np.size(axes) != 4:
        raise ValueError(f"`axes` must hold four axes, but holds {np.size(axes)}.")
    axes = np.reshape(axes, (2, 2))
    (C_axis, S_axis), (C_error, S_error) = axes
    dashes = {"color": "black", "linestyle": "--", "linewidth": 1}

    t, exact, fitted = report.correlations
    C_axis.plot(t, exact.real, label="Re, exact")
    C_axis.plot(t, exact.imag, label="Im, exact")
    C_axis.plot(t, fitted.real, label="fit", **dashes)
    C_axis.plot(t, fitted.imag, **dashes)
    # The time axis starts a decade before C has changed by a tenth.
    moved = t[np.abs(exact - exact[0]) > 0.1 * np.abs(exact[0])]
    for axis in (C_axis, C_error):
        axis.set_xscale("log")
        axis.set_xlim(report.t_min or moved.min(initial=report.t_max) / 10, report.t_max)

    w, exact, fitted = report.spectra
    # Show where S is above 3% of its peak or, if the peak is infinite, 98% of its weight.
    weight = np.cumsum(np.abs(exact) * np.gradient(w)) if report.t_min == 0 else None
    tall = np.flatnonzero(np.abs(exact) >= 0.03 * np.abs(exact).max())[[0, -1]]
    if weight is not None and not np.isfinite(report.spectrum_error):
        tall = np.searchsorted(weight, np.array([0.01, 0.99]) * weight[-1])
    low, high = w[tall] + np.array([-0.3, 0.3]) * np.ptp(w[tall])
    shown = (w >= low) & (w <= high)
    S_axis.plot(w[shown], exact[shown], label="exact")
    S_axis.plot(w[shown], fitted[shown], label="fit", **dashes)

    floor = np.finfo(float).tiny
    C_error.semilogy(
        t, report.correlations.error.clip(1e-3 * report.correlations.error.max() + floor)
    )
    S_error.semilogy(w[shown], report.spectra.error[shown] + floor)
    C_axis.set(ylabel="$C(t)$")
    S_axis.set(ylabel=r"$S(\omega)$")
    C_error.set(xlabel="$t$", ylabel=r"$|\Delta C|$")
    S_error.set(xlabel=r"$\omega$", ylabel=r"$|\Delta S|$")
    C_axis.legend()
    S_axis.legend()
    return axes
