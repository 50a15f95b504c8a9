"""Figures of sweeps and optimisations."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from nmjax.baths.backend import Values
from nmjax.control import OptimizeResult
from nmjax.plot._curves import draw_curves, labelled_axis
from nmjax.sweeps import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Coordinate(NamedTuple):
    """One axis of a sweep, as it is drawn."""

    label: str
    points: np.ndarray


def _coordinate(result: SweepResult, dim: str, length: int) -> _Coordinate:
    """The values along an axis, or the members' numbers if it has no scalar values."""
    values = result.parameters.get(dim)
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "iuf":
        return _Coordinate(dim, values)
    return _Coordinate(f"{dim} (index)", np.arange(length))


def _scale(values: np.ndarray) -> str:
    """Logarithmic for values that span a decade in about equal ratios, and else linear."""
    is_wide = len(values) > 2 and values.min() > 0 and values.max() > 10 * values.min()
    if not is_wide:
        return "linear"
    ratios = np.diff(np.log(np.sort(values)))
    return "log" if np.allclose(ratios, ratios[0], rtol=0.3) else "linear"


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """The borders of a map's cells: halfway between the centres, on the axis's own scale."""
    is_log = _scale(centres) == "log"
    x = np.log(centres) if is_log else centres
    middles = (x[1:] + x[:-1]) / 2
    edges = np.r_[2 * x[0] - middles[0], middles, 2 * x[-1] - middles[-1]]
    return np.exp(edges) if is_log else edges


def _draw_line(ax: "Axes | None", x: _Coordinate, values: np.ndarray, label: str) -> "Axes":
    ax = labelled_axis(ax, x.label, label)
    ax.set_xscale(_scale(x.points))
    ax.plot(x.points, values, marker="o" if len(values) <= 50 else None, markersize=4)
    return ax


def _draw_map(
    ax: "Axes | None", x: _Coordinate, y: _Coordinate, values: np.ndarray, label: str
) -> "Axes":
    ax = labelled_axis(ax, x.label, y.label)
    ax.set_xscale(_scale(x.points))
    finite = values[np.isfinite(values)]
    reach = abs(finite).max(initial=0)
    changes_sign = (finite < 0).any() and (finite > 0).any()
    colours: dict[str, Any] = (
        {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if changes_sign else {}
    )
    mesh = ax.pcolormesh(_cell_edges(x.points), _cell_edges(y.points), values.T, **colours)
    # Grey, so that a failed member cannot pass for a zero on the white of a diverging scale.
    ax.set(yscale=_scale(y.points), facecolor="0.6")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax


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
    given: Values = result.values if values is None else values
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
    order = np.ix_(*(np.argsort(axis.points) for axis in axes))
    ordered = np.where(result.failed, np.nan, given).squeeze()[order]
    axes = [axis._replace(points=np.sort(axis.points)) for axis in axes]
    if len(axes) == 1:
        return _draw_line(ax, axes[0], ordered, label)
    x, y = axes
    return _draw_map(ax, x, y, ordered, label)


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
    ax = labelled_axis(ax, "step", "loss")
    label = ""
    if len(result.histories) > 1:
        grey_lines = ax.plot(result.histories.T, color="0.75", linewidth=1)
        grey_lines[0].set_label("other starts")
        label = "best start"
    draw_curves(ax, np.arange(len(result.history)), [(label, result.history)])
    losses = result.histories[np.isfinite(result.histories)]
    if losses.size and losses.min() >= 0 and losses.max() > 10 * losses.min():
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    return ax
