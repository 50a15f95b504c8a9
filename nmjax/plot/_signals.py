"""Figures of correlations and spectra."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from nmjax.baths.backend import Values
from nmjax.plot._curves import draw_curves, labelled_axis, rows_along

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def spectrum(
    ws: ArrayLike, values: Values, labels: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the real part of one or more spectra.

    Args:
        ws: The frequencies.
        values: What `nm.spectrum` or an optical spectrum returned, or a list of those.
        labels: A name for each.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> len(nm.plot.spectrum([0, 1, 2], [[1, 2, 1], [0, 3, 0]]).lines)
        2
        >>> plt.close()
    """
    curves = [(label, np.real(y)) for label, y in rows_along(ws, values, labels)]
    return draw_curves(labelled_axis(ax, r"$\omega$", "spectrum"), ws, curves)


def two_time(
    taus: ArrayLike,
    values: Values,
    labels: Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one or more correlations against the delay, with any imaginary part dashed.

    Args:
        taus: The delays.
        values: What `nm.correlation` or `nm.g2` returned, or a list of those.
        labels: A name for each.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> [line.get_label() for line in nm.plot.two_time([0, 1], [1, 0.5j]).lines]
        ['Re', 'Im']
        >>> plt.close()
    """
    curves = rows_along(taus, values, labels)
    ax = labelled_axis(ax, r"$\tau$", "correlation")
    for label, y in curves:
        if not np.iscomplexobj(y):
            draw_curves(ax, taus, [(label, y)])
            continue
        draw_curves(ax, taus, [(f"Re {label}".strip(), np.real(y))])
        colour = ax.lines[-1].get_color()
        draw_curves(ax, taus, [(f"Im {label}".strip(), np.imag(y))], color=colour, linestyle="--")
    return ax


def two_dimensional(w1: Values, w3: Values, values: Values, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the real part of a two-dimensional spectrum, with its diagonal.

    Args:
        w1: The excitation frequencies, along the horizontal axis.
        w3: The detection frequencies.
        values: One of the spectra of `ThirdOrderResponse.spectra` or their sum, `(w1, w3)`.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> nm.plot.two_dimensional([0, 1], [0, 1], np.eye(2)).get_ylabel().split()[0]
        'detection'
        >>> plt.close()
    """
    values = np.real(values)
    if values.shape != (np.size(w1), np.size(w3)):
        raise ValueError(
            f"`values` must have the shape {(np.size(w1), np.size(w3))} of `w1` and `w3`, but has "
            f"{values.shape}. Pick one waiting time, as in `values[:, 0]`."
        )
    ax = labelled_axis(ax, r"excitation $\omega_1$", r"detection $\omega_3$")
    reach = abs(values).max() or 1
    filled = ax.contourf(w1, w3, values.T, np.linspace(-reach, reach, 26), cmap="RdBu_r")
    # The diagonal, as far as both axes reach.
    ends = [max(np.min(w1), np.min(w3)), min(np.max(w1), np.max(w3))]
    ax.plot(ends, ends, color="0.4", linewidth=0.6, scalex=False, scaley=False)
    ax.figure.colorbar(filled, ax=ax, ticks=[-reach, 0, reach], format="%.2g")
    return ax
