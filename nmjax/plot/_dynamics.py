"""Figures of what a run does in time."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from nmjax._util.errors import AccuracyWarning
from nmjax._util.tracing import warn_user
from nmjax.plot._curves import Curve, draw_curves, labelled_axis, rows_along
from nmjax.solvers.comparing import Comparison
from nmjax.solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def _elements(result: Result, pairs: Iterable[Sequence[int]], name: str) -> list[Curve]:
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
    return draw_curves(labelled_axis(ax, "$t$", "population"), result.times, curves)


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
        above_diagonal = itertools.combinations(range(len(peaks)), 2)
        largest_first = sorted(above_diagonal, key=lambda pair: -peaks[pair])
        pairs = sorted(largest_first[:6])
    curves = [(f"$|{name}|$", abs(values)) for name, values in _elements(result, pairs, "pairs")]
    return draw_curves(labelled_axis(ax, "$t$", "coherence"), result.times, curves)


def heat_currents(
    result: Result,
    labels: Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    of_baths: bool = False,
) -> "Axes":
    """Draw the heat that each coupling brings into the system, or that each bath loses.

    Args:
        result: One run of `solve` with `currents=True`.
        labels: A name for each coupling.
        ax: The axis to draw on. The default is a new one.
        of_baths: Whether to draw `bath_heat_currents`, the thermodynamic heat, in place of
            `heat_currents`. Without it there is a warning if the two end far apart.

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
    if of_baths:
        currents = _one_run(result, "bath_heat_currents", 2, "Use HEOM or Redfield.").T
    elif result._differs_from_baths("heat_currents").any():
        warn_user(
            "These are the currents into the system, and they differ much from those out of the "
            "baths, which are the thermodynamic heat. Pass `of_baths=True` to draw those.",
            AccuracyWarning,
        )
    labels = [f"bath {k}" for k in range(len(currents))] if labels is None else labels
    if len(labels) != len(currents):
        raise ValueError(f"`labels` must name all {len(currents)} couplings, but is {labels!r}.")
    direction = "out of the bath" if of_baths else "into the system"
    ax = labelled_axis(ax, "$t$", f"heat current {direction}")
    draw_curves(ax, result.times, zip(labels, currents, strict=True))
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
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
    [(_, row)] = rows_along(x, y, [""])
    points = np.real(np.column_stack([np.asarray(x), row]))
    loop = np.vstack([points, points[:1]])
    ax = labelled_axis(ax, *names)
    (line,) = ax.plot(*loop.T)
    # The arrow goes on the step that looks longest, so each axis is measured by its own range.
    steps = np.diff(loop, axis=0) / (np.ptp(loop, axis=0) + 1e-300)
    longest = np.argmax(np.hypot(*steps.T))
    style = {"arrowstyle": "-|>", "color": line.get_color(), "mutation_scale": 18}
    ax.annotate("", xy=tuple(loop[longest + 1]), xytext=tuple(loop[longest]), arrowprops=style)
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
    ax = labelled_axis(ax, "$t$", f"trace distance from {result.reference}")
    curves = {name: np.asarray(distance) for name, distance in result.distances.items()}
    curves.pop(result.reference, None)
    if any(distance.ndim != 1 for distance in curves.values()):
        raise ValueError("`result` compares a batch of models. Draw one model at a time.")
    draw_curves(ax, result.times, curves.items())
    largest = [np.nanmax(distance) for distance in curves.values() if (distance > 0).any()]
    if largest:
        # All methods agree to rounding at t = 0, which would squeeze the rest of the axis.
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(min(largest) / 300, 2 * max(largest))
    return ax
