"""What all figures share: an axis, and labelled lines on it."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nmjax._util.errors import import_extra
from nmjax.baths.backend import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curve = tuple[str, Values]
"""A label for the legend, which may be empty, and the heights of a line."""

# A longer legend would hide the curves.
_MOST_LABELS = 20


def labelled_axis(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """The user's axis or a new one, labelled."""
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    assert ax is not None
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def draw_curves(ax: "Axes", x: Values, curves: Iterable[Curve], **style: Any) -> "Axes":
    """Add lines with a matplotlib `style`, and a legend of all that the axis now holds."""
    for label, y in curves:
        ax.plot(x, y, label=label, **style)
    _, labels = ax.get_legend_handles_labels()
    if 0 < len(labels) <= _MOST_LABELS:
        ax.legend(ncols=1 + len(labels) // 7, frameon=False)
    return ax


def rows_along(x: Values, values: Values, labels: Sequence[str] | None) -> list[Curve]:
    rows = np.atleast_2d(values)
    if np.ndim(x) != 1 or rows.shape[1:] != np.shape(x):
        raise ValueError(
            f"`values` must be one or more rows as long as the axis, which has the shape "
            f"{np.shape(x)}, but their shape is {np.shape(values)}."
        )
    if labels is not None and len(labels) != len(rows):
        raise ValueError(f"`labels` must name all {len(rows)} rows, but is {labels!r}.")
    return list(zip(labels or [""] * len(rows), rows, strict=True))
