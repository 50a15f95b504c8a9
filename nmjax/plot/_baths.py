"""Figures of a bath, and of its fit."""

from typing import TYPE_CHECKING

import numpy as np

from nmjax.baths import Environment, ExponentSum, Lead, LeadExponents
from nmjax.baths.backend import Values, parameter
from nmjax.plot._curves import draw_curves, labelled_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawable = Environment | ExponentSum | Lead | LeadExponents

# More than a figure has pixels across.
_POINTS = 2000


def _draw_baths(
    ax: "Axes", method: str, x: np.ndarray, bath: Drawable, env: Drawable | None
) -> "Axes":
    """The exact curves, and the fitted ones dashed on top of them."""
    for name, source in (("env", env), ("bath", bath)):
        if source is None:
            continue
        if not hasattr(source, method):
            raise TypeError(
                f"`{name}` must be an environment or an ExponentSum, but got "
                f"{type(source).__name__}. For a lead, pass its `.emission` or `.absorption`."
            )
        y: Values = np.asarray(getattr(source, method)(x))
        if y.shape != x.shape:
            raise ValueError(f"`{name}` is a batch of shape {y.shape[:-1]}. Draw one at a time.")
        is_fit = isinstance(source, ExponentSum | LeadExponents)
        label = "fit" if is_fit else "exact"
        is_complex = np.iscomplexobj(y)
        if is_fit and env is not None:
            # Both parts look alike, so they share one entry of the legend.
            curves = [(label, y.real), ("", y.imag)] if is_complex else [(label, y)]
            draw_curves(ax, x, curves, color="k", linestyle="--", linewidth=1)
        elif is_complex:
            draw_curves(ax, x, [(f"Re, {label}", y.real), (f"Im, {label}", y.imag)], linewidth=2)
        else:
            draw_curves(ax, x, [(label, y)], linewidth=2)
    return ax


def correlation(
    bath: Drawable, env: Drawable | None = None, *, t_max: float, ax: "Axes | None" = None
) -> "Axes":
    """Draw the real and imaginary parts of C(t) from 0 to `t_max`.

    Args:
        bath: An environment, or the exponents of a fit.
        env: The exact bath, to draw the fit `bath` dashed on top of it.
        t_max: The last time.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> env = nm.Ohmic(T=0.5, alpha=0.1, wc=1.0)
        >>> len(nm.plot.correlation(env, t_max=10).lines)
        2
        >>> plt.close()
    """
    ts = np.linspace(0, float(parameter(t_max, "t_max", "> 0")), _POINTS)
    return _draw_baths(labelled_axis(ax, "$t$", "$C(t)$"), "correlation", ts, bath, env)


def power_spectrum(
    bath: Drawable, env: Drawable | None = None, *, w_max: float, ax: "Axes | None" = None
) -> "Axes":
    """Draw S(ω) from −`w_max` to `w_max`.

    Args:
        bath: An environment, or the exponents of a fit.
        env: The exact bath, to draw the fit `bath` dashed on top of it.
        w_max: The highest frequency.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> env = nm.Ohmic(T=0.5, alpha=0.1, wc=1.0)
        >>> len(nm.plot.power_spectrum(env, w_max=5).lines)
        1
        >>> plt.close()
    """
    ws = np.linspace(-1, 1, _POINTS) * float(parameter(w_max, "w_max", "> 0"))
    return _draw_baths(
        labelled_axis(ax, r"$\omega$", r"$S(\omega)$"), "power_spectrum", ws, bath, env
    )


def spectral_density(
    bath: Drawable, env: Drawable | None = None, *, w_max: float, ax: "Axes | None" = None
) -> "Axes":
    """Draw J(ω) up to `w_max`: from 0, or for a lead from −`w_max`.

    Args:
        bath: An environment, a lead, or a fit of either.
        env: The exact bath, to draw the fit `bath` dashed on top of it.
        w_max: The highest frequency.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> env = nm.Ohmic(T=0.5, alpha=0.1, wc=1.0)
        >>> len(nm.plot.spectral_density(env, w_max=5).lines)
        1
        >>> plt.close()
    """
    start = -1 if isinstance(bath, Lead | LeadExponents) else 0
    ws = np.linspace(start, 1, _POINTS) * float(parameter(w_max, "w_max", "> 0"))
    return _draw_baths(
        labelled_axis(ax, r"$\omega$", r"$J(\omega)$"), "spectral_density", ws, bath, env
    )
