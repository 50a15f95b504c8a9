"""Figures of baths and results. Each function draws on `ax`, or on a new axis, and returns it.

They need matplotlib, which comes with the `plot` extra.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from nmjax._util.errors import import_extra
from nmjax.baths import Environment, ExponentSum, Lead, LeadExponents
from nmjax.baths.backend import parameter
from nmjax.control import OptimizeResult
from nmjax.solvers.comparing import Comparison
from nmjax.solvers.result import Result
from nmjax.sweeps import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "coherences",
    "comparison",
    "correlation",
    "cycle",
    "heat_currents",
    "optimization",
    "populations",
    "power_spectrum",
    "spectral_density",
    "spectrum",
    "sweep",
    "two_dimensional",
    "two_time",
]

Drawable = Environment | ExponentSum | Lead | LeadExponents

# More than a figure has pixels across.
_POINTS = 2000
# A longer legend would hide the curves.
_MOST_LABELS = 20


def _axis(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    assert ax is not None
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _draw(ax: "Axes", x: Any, curves: Iterable[tuple[str, Any]], **style: Any) -> "Axes":
    for label, y in curves:
        ax.plot(x, y, label=label, **style)
    if 0 < len(labels := ax.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        ax.legend(ncols=1 + len(labels) // 7, frameon=False)
    return ax


def _draw_baths(ax: "Axes", method: str, x: np.ndarray, bath: Any, env: Any) -> "Axes":
    """The exact curves, and the fitted ones dashed on top of them."""
    for name, source in (("env", env), ("bath", bath)):
        if source is None:
            continue
        if not hasattr(source, method):
            raise TypeError(
                f"`{name}` must be an environment or an ExponentSum, but got "
                f"{type(source).__name__}. For a lead, pass its `.emission` or `.absorption`."
            )
        y: Any = np.asarray(getattr(source, method)(x))
        if y.shape != x.shape:
            raise ValueError(f"`{name}` is a batch of shape {y.shape[:-1]}. Draw one at a time.")
        is_fit = isinstance(source, ExponentSum | LeadExponents)
        label = "fit" if is_fit else "exact"
        parts = [(f"Re, {label}", y.real), (f"Im, {label}", y.imag)]
        curves = parts if np.iscomplexobj(y) else [(label, y)]
        if is_fit and env is not None:
            _draw(ax, x, [(label, y.real), ("", y.imag)][: len(curves)], c="k", ls="--", lw=1)
        else:
            _draw(ax, x, curves, linewidth=2)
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
    return _draw_baths(_axis(ax, "$t$", "$C(t)$"), "correlation", ts, bath, env)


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
    return _draw_baths(_axis(ax, r"$\omega$", r"$S(\omega)$"), "power_spectrum", ws, bath, env)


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
    return _draw_baths(_axis(ax, r"$\omega$", r"$J(\omega)$"), "spectral_density", ws, bath, env)


def _one_run(result: Result, field: str, ndim: int, remedy: str) -> np.ndarray:
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be what `solve` returns, not {type(result).__name__}.")
    values = getattr(result, field)
    if values is None:
        raise ValueError(f"`result` has no `{field}`. {remedy}")
    if values.ndim != ndim:
        raise ValueError(
            f"`result` is a batch of shape {values.shape[:-ndim]}. Draw one member at a time."
        )
    return np.asarray(values)


def _states(result: Result) -> np.ndarray:
    return _one_run(result, "states", 3, "Pass `store_states=True` to `solve`.")


def _elements(result: Result, pairs: Iterable[Sequence[int]], name: str) -> list[tuple[str, Any]]:
    states = _states(result)
    size = states.shape[-1]
    elements = []
    for row, column in pairs:
        if not (0 <= row < size and 0 <= column < size):
            raise ValueError(f"`{name}` must count levels from 0 to {size - 1}.")
        comma = "," if size > 10 else ""
        elements.append((rf"\rho_{{{row}{comma}{column}}}", states[:, row, column]))
    return elements


def populations(
    result: Result, levels: Iterable[int] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the diagonal of ρ(t), in the basis that H was given in.

    Args:
        result: One run of `solve`, with its states.
        levels: The levels to draw, counted from 0. The default is all.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> result = nm.solve(np.array([[0, 1], [1, 0]]), [], [1, 0], np.linspace(0, 3, 31))
        >>> len(nm.plot.populations(result).lines)
        2
        >>> plt.close()
    """
    if levels is None:
        levels = range(_states(result).shape[-1])
    elements = _elements(result, ((level, level) for level in levels), "levels")
    curves = [(f"${name}$", values.real) for name, values in elements]
    return _draw(_axis(ax, "$t$", "population"), result.times, curves)


def coherences(
    result: Result, pairs: Iterable[Sequence[int]] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the size |ρ_ab(t)| of entries off the diagonal.

    Args:
        result: One run of `solve`, with its states.
        pairs: The entries (a, b) to draw. The default is the six that grow largest.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> result = nm.solve(np.array([[0, 1], [1, 0]]), [], [1, 0], np.linspace(0, 3, 31))
        >>> len(nm.plot.coherences(result).lines)
        1
        >>> plt.close()
    """
    if pairs is None:
        peaks = abs(_states(result)).max(axis=0)
        above = itertools.combinations(range(len(peaks)), 2)
        pairs = sorted(sorted(above, key=lambda pair: -peaks[pair])[:6])
    curves = [(f"$|{name}|$", abs(values)) for name, values in _elements(result, pairs, "pairs")]
    return _draw(_axis(ax, "$t$", "coherence"), result.times, curves)


def heat_currents(
    result: Result, labels: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the heat that flows from each bath into the system.

    Args:
        result: One run of `solve` with `currents=True`.
        labels: A name for each coupling.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> decay = nm.Lindblad([[0, 0], [1, 0]])
        >>> result = nm.solve(np.diag([1, 0]), [decay], [1, 0], [0.0, 1.0], currents=True)
        >>> nm.plot.heat_currents(result, ["decay"]).lines[0].get_label()
        'decay'
        >>> plt.close()
    """
    currents = _one_run(result, "heat_currents", 2, "Pass `currents=True` to `solve`.").T
    labels = [f"bath {k}" for k in range(len(currents))] if labels is None else labels
    if len(labels) != len(currents):
        raise ValueError(f"`labels` must name all {len(currents)} couplings, but is {labels!r}.")
    ax = _axis(ax, "$t$", "heat current into the system")
    _draw(ax, result.times, zip(labels, currents, strict=True))
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    return ax


def _rows_along(x: Any, values: Any, labels: Sequence[str] | None) -> list[tuple[str, Any]]:
    rows = np.atleast_2d(values)
    if np.ndim(x) != 1 or rows.shape[1:] != np.shape(x):
        raise ValueError(
            f"`values` must be one or more rows as long as the axis, which has the shape "
            f"{np.shape(x)}, but their shape is {np.shape(values)}."
        )
    if labels is not None and len(labels) != len(rows):
        raise ValueError(f"`labels` must name all {len(rows)} rows, but is {labels!r}.")
    return list(zip(labels or [""] * len(rows), rows, strict=True))


def spectrum(
    ws: ArrayLike, values: Any, labels: Sequence[str] | None = None, *, ax: "Axes | None" = None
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
    curves = [(label, np.real(y)) for label, y in _rows_along(ws, values, labels)]
    return _draw(_axis(ax, r"$\omega$", "spectrum"), ws, curves)


def two_time(
    taus: ArrayLike, values: Any, labels: Sequence[str] | None = None, *, ax: "Axes | None" = None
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
    curves = _rows_along(taus, values, labels)
    ax = _axis(ax, r"$\tau$", "correlation")
    for label, y in curves:
        if not np.iscomplexobj(y):
            _draw(ax, taus, [(label, y)])
            continue
        colour = _draw(ax, taus, [(f"Re {label}".strip(), np.real(y))]).lines[-1].get_color()
        _draw(ax, taus, [(f"Im {label}".strip(), np.imag(y))], color=colour, linestyle="--")
    return ax


def two_dimensional(w1: Any, w3: Any, values: Any, *, ax: "Axes | None" = None) -> "Axes":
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
    ax = _axis(ax, r"excitation $\omega_1$", r"detection $\omega_3$")
    reach = abs(values).max() or 1
    filled = ax.contourf(w1, w3, values.T, np.linspace(-reach, reach, 26), cmap="RdBu_r")
    ends = max(np.min(w1), np.min(w3)), min(np.max(w1), np.max(w3))
    ax.plot(ends, ends, color="0.4", linewidth=0.6, scalex=False, scaley=False)
    ax.figure.colorbar(filled, ax=ax, ticks=[-reach, 0, reach], format="%.2g")
    return ax


def cycle(
    x: ArrayLike, y: ArrayLike, names: Sequence[str] = ("", ""), *, ax: "Axes | None" = None
) -> "Axes":
    """Draw a limit cycle as a loop, with an arrow for its direction.

    Args:
        x: A quantity at each time of one period, such as a gap.
        y: Another, such as a population. For these two, the area of the loop is the work.
        names: The labels of the two axes.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> len(nm.plot.cycle([0, 1, 1], [0, 0, 1]).lines[0].get_xdata())
        4
        >>> plt.close()
    """
    ((_, y),) = _rows_along(x, y, [""])
    points = np.real(np.column_stack([np.asarray(x), y]))
    loop = np.vstack([points, points[:1]])
    ax = _axis(ax, *names)
    style = {"arrowstyle": "-|>", "color": ax.plot(*loop.T)[0].get_color(), "mutation_scale": 18}
    longest = np.argmax(np.hypot(*(np.diff(loop, axis=0) / (np.ptp(loop, axis=0) + 1e-300)).T))
    ax.annotate("", tuple(loop[longest + 1]), tuple(loop[longest]), arrowprops=style)
    return ax


def comparison(result: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """The trace distance of each method of `compare` from the reference, against time.

    Args:
        result: What `compare` returns for one model.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> model = sz, [nm.Coupling(sz, bath)], np.full((2, 2), 0.5), [5.0]
        >>> nm.plot.comparison(nm.compare(*model, [nm.Cumulant(), nm.Redfield()])).get_ylabel()
        'trace distance from Redfield'
        >>> plt.close()
    """
    ax = _axis(ax, "$t$", f"trace distance from {result.reference}")
    curves = {name: np.asarray(distance) for name, distance in result.distances.items()}
    curves.pop(result.reference, None)
    if any(distance.ndim != 1 for distance in curves.values()):
        raise ValueError("`result` compares a batch of models. Draw one model at a time.")
    _draw(ax, result.times, curves.items())
    largest = [np.nanmax(distance) for distance in curves.values() if (distance > 0).any()]
    if largest:
        # All methods agree to rounding at t = 0, which would squeeze the rest of the axis.
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(min(largest) / 300, 2 * max(largest))
    return ax


def _coordinate(result: SweepResult, dim: str, length: int) -> tuple[str, np.ndarray]:
    """The label and values of an axis, or the members' numbers if it has no scalar values."""
    values = result.parameters.get(dim)
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "iuf":
        return dim, values
    return f"{dim} (index)", np.arange(length)


def _scale(values: np.ndarray) -> str:
    is_wide = len(values) > 2 and values.min() > 0 and values.max() > 10 * values.min()
    ratios = np.diff(np.log(np.sort(values))) if is_wide else None
    return "log" if ratios is not None and np.allclose(ratios, ratios[0], rtol=0.3) else "linear"


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    is_log = _scale(centres) == "log"
    x = np.log(centres) if is_log else centres
    middles = (x[1:] + x[:-1]) / 2
    edges = np.r_[2 * x[0] - middles[0], middles, 2 * x[-1] - middles[-1]]
    return np.exp(edges) if is_log else edges


def sweep(
    result: SweepResult,
    values: ArrayLike | None = None,
    *,
    label: str = "value",
    ax: "Axes | None" = None,
) -> "Axes":
    """A sweep over one parameter as a line, or over two as a map. Failed members are left blank.

    Args:
        result: The sweep. Axes of length one do not count.
        values: One real number for each member, such as `result.values["current"][..., -1]` or
            `result.gradients["T"]`. The default is `result.values`.
        label: What the values are.
        ax: The axis to draw on.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> result = nm.sweep(lambda x: x**2, {"x": np.arange(4.0)}, progress=False)
        >>> nm.plot.sweep(result).get_xlabel()
        'x'
        >>> plt.close()
    """
    given: Any = result.values if values is None else values
    if np.shape(given) != result.shape or np.asarray(given).dtype.kind not in "biuf":
        raise ValueError(
            f"`values` must be one real number for each member, of shape {result.shape}. Pick them "
            "out of `result.values`, as in `plot.sweep(result, result.values[..., -1].real)`."
        )
    lengths = zip(result.dims, result.shape, strict=True)
    axes = [_coordinate(result, dim, length) for dim, length in lengths if length > 1]
    if len(axes) not in (1, 2):
        raise ValueError(
            f"A sweep of shape {result.shape} is neither a line nor a map. Draw a slice of "
            "`result.to_xarray()`."
        )
    order = np.ix_(*(np.argsort(points) for _, points in axes))
    values = np.where(result.failed, np.nan, given).squeeze()[order]
    names = [name for name, _ in axes]
    x, *others = [np.sort(points) for _, points in axes]
    ax = _axis(ax, names[0], names[1] if others else label)
    ax.set_xscale(_scale(x))
    if not others:
        ax.plot(x, values, marker="o" if len(x) <= 50 else None, markersize=4)
        return ax
    finite = values[np.isfinite(values)]
    reach = abs(finite).max(initial=0)
    changes_sign = (finite < 0).any() and (finite > 0).any()
    colours: Any = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if changes_sign else {}
    mesh = ax.pcolormesh(_cell_edges(x), _cell_edges(others[0]), values.T, **colours)
    # Grey, so that a failed member cannot pass for a zero on the white of a diverging scale.
    ax.set(yscale=_scale(others[0]), facecolor="0.6")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


def optimization(result: OptimizeResult, *, ax: "Axes | None" = None) -> "Axes":
    """The loss at each step of `optimize`: the best start in colour, and any others in grey.

    Args:
        result: What `optimize` returns.
        ax: The axis to draw on. The default is a new one.

    Returns:
        The axis.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> result = nm.optimize(lambda x: (x - 1) ** 2, 0.0, progress=False)
        >>> nm.plot.optimization(result).get_ylabel()
        'loss'
        >>> plt.close()
    """
    ax = _axis(ax, "step", "loss")
    if len(result.histories) > 1:
        ax.plot(result.histories.T, color="0.75", linewidth=1)[0].set_label("other starts")
    label = "best start" if len(result.histories) > 1 else ""
    _draw(ax, np.arange(len(result.history)), [(label, result.history)])
    losses = result.histories[np.isfinite(result.histories)]
    if losses.size and losses.min() >= 0 and losses.max() > 10 * losses.min():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    return ax
