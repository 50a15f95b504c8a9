"""The figure of a `FitReport`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from nmjax._util.errors import import_extra
from nmjax.fitting.curves import Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = {"color": "black", "linestyle": "--", "linewidth": 1}
# Keeps an error of zero on a logarithmic axis.
_FLOOR = np.finfo(float).tiny


def four_axes(axes: "Sequence[Axes] | np.ndarray | None") -> np.ndarray:
    """The given axes as an array of shape (2, 2), or those of a new figure."""
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        return pyplot.subplots(2, 2, figsize=(9, 5.5), sharex="col", layout="constrained")[1]
    grid = np.asarray(axes)
    if grid.size != 4:
        raise ValueError(f"`axes` must hold four axes, but holds {grid.size}.")
    return grid.reshape(2, 2)


def plot_correlations(column: np.ndarray, curves: Curves, t_min: float, t_max: float) -> None:
    """Draw C on the upper of two axes, and its error on the lower."""
    upper, lower = column
    t, exact, fitted = curves
    upper.plot(t, np.real(exact), label="Re, exact")
    upper.plot(t, np.imag(exact), label="Im, exact")
    upper.plot(t, np.real(fitted), label="fit", **_DASHES)
    upper.plot(t, np.imag(fitted), **_DASHES)
    # The time axis starts a decade before C has changed by a tenth.
    moved = t[np.abs(exact - exact[0]) > 0.1 * np.abs(exact[0])]
    for axis in column:
        axis.set_xscale("log")
        axis.set_xlim(t_min or moved.min(initial=t_max) / 10, t_max)
    lower.semilogy(t, curves.error.clip(1e-3 * curves.error.max() + _FLOOR))
    upper.set(ylabel="$C(t)$")
    lower.set(xlabel="$t$", ylabel=r"$|\Delta C|$")
    upper.legend()


def plot_spectra(column: np.ndarray, curves: Curves, has_infinite_peak: bool) -> None:
    """Draw S on the upper of two axes, and its error on the lower."""
    upper, lower = column
    w, exact, fitted = curves
    # Show where S is above 3% of its peak or, if the peak is infinite, 98% of its weight.
    if has_infinite_peak:
        weight = np.cumsum(np.abs(exact) * np.gradient(w))
        ends = np.searchsorted(weight, np.array([0.01, 0.99]) * weight[-1])
    else:
        ends = np.flatnonzero(np.abs(exact) >= 0.03 * np.abs(exact).max())[[0, -1]]
    low, high = w[ends] + np.array([-0.3, 0.3]) * np.ptp(w[ends])
    shown = (w >= low) & (w <= high)
    upper.plot(w[shown], exact[shown], label="exact")
    upper.plot(w[shown], fitted[shown], label="fit", **_DASHES)
    lower.semilogy(w[shown], curves.error[shown] + _FLOOR)
    upper.set(ylabel=r"$S(\omega)$")
    lower.set(xlabel=r"$\omega$", ylabel=r"$|\Delta S|$")
    upper.legend()
