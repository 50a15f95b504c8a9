"""The scale of each parameter, measured from the loss along its own gradient.

A duration in seconds and an amplitude in rad/s differ by 1e18, and so do their gradients. Then one
of them takes all of a step, and the loss stops falling with the other still where it began. A
starting value is no sure guide, since it may be zero or a small seed. So each group of entries is
moved alone until its slope changes, which gives its curvature κ. In units of 1/√κ all groups are
equally curved, whatever units the user chose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nmjax._util.precision import epsilon
from nmjax.control.parameters import FAR, Parameters

Point = Float[np.ndarray, " parameters"]
Evaluate = Callable[[Point], tuple[float, Point]]

# A slope that has changed by this fraction shows curvature, as in Wolfe's second condition.
_LEAST_SLOPE_CHANGE = 0.1
# Each probe aims to change the slope by this fraction, and is 3 to 1,000 times as long as the last.
_AIM = 0.3
_LEAST_GROWTH = 3.0
_MOST_GROWTH = 1e3
# Enough to grow through 40 decades and then to bisect.
_MOST_PROBES = 20
# A change below this many roundings may be noise.
_ROUNDINGS = 1e3


class Survey(NamedTuple):
    """What the probes around one point found."""

    x: Point
    """The lowest point seen."""
    gain: float
    """How far the loss there is below that at the centre, or zero if that is no progress."""
    units: Point
    imbalance: float = 1.0
    """The factor by which the old units were wrong, in one group relative to another."""


class _Line(NamedTuple):
    """The lowest point along one group's gradient, and the curvature there, or zero if unseen."""

    x: Point
    loss: float
    curvature: float


def is_far(ratios: np.ndarray) -> bool:
    """Whether any of these ratios is far from 1."""
    return bool(np.any((ratios > FAR) | (ratios < 1 / FAR)))


def look_unequal(space: Parameters, x: Point, loss: float, gradient: Point, units: Point) -> bool:
    """Whether `units` are worth checking: far from the values, or far apart in their effect."""
    gradient = np.where(space.pinned(x, gradient), 0, gradient).astype(float)
    groups = _groups(space, x, gradient)
    sizes = np.array([abs(x[group]).max() / units[group].max() for group in groups])
    # What a move of one unit does to the loss in each group, beside the loss itself.
    effects = np.array([abs(loss), *(abs(gradient * units)[group].max() for group in groups)])
    effects = effects[effects > 0]
    return is_far(sizes[sizes > 0]) or is_far(effects / effects.max(initial=0))


def survey(
    evaluate: Evaluate,
    space: Parameters,
    x: Point,
    units: Point,
    tol: float,
    held: Bool[np.ndarray, " parameters"] | bool = False,
) -> Survey:
    """Probe each group of entries from `x`. It takes one evaluation for a group at its minimum."""
    loss, gradient = evaluate(x)
    if not np.isfinite(gradient).all():
        return Survey(x, 0.0, units)
    gradient = np.where(held | space.pinned(x, gradient), 0, gradient).astype(float)
    # Well above `tol`, so that a run that has only just met it is not sent on.
    progress = max(10 * tol, _ROUNDINGS * epsilon()) * abs(loss)
    groups = _groups(space, x, gradient)
    lines = [
        _follow(
            evaluate, space, x, loss, np.where(group, gradient, 0), units[group].max(), progress
        )
        for group in groups
    ]
    lowest = min(lines, key=lambda line: line.loss)
    gain = loss - lowest.loss
    measured, is_curved = _units_from(groups, lines, x, gradient, units)
    widths = space.upper - space.lower
    measured = np.where(widths > 0, np.minimum(measured, widths), units).astype(units.dtype)
    ratios = (measured / units)[is_curved].astype(float)
    imbalance = ratios.max() / ratios.min() if ratios.size else 1.0
    return Survey(lowest.x, gain if gain > progress else 0.0, measured, imbalance)


def _units_from(
    groups: list[np.ndarray], lines: list[_Line], x: Point, gradient: Point, old: Point
) -> tuple[Point, Bool[np.ndarray, " parameters"]]:
    """New units, and which of them come from a curvature."""
    curvatures = np.zeros(len(x))
    sizes = np.zeros(len(x))
    fall = 0.0
    for group, line in zip(groups, lines, strict=True):
        curvatures[group] = line.curvature
        sizes[group] = max(abs(x[group]).max(), abs(line.x[group]).max())
        if line.curvature:
            # Newton's step lowers the loss by about g²/κ. A unit is worth the largest such fall.
            fall = max(fall, np.sum(gradient[group] ** 2) / line.curvature)
    is_curved = curvatures > 0
    units = np.sqrt(fall / np.where(is_curved, curvatures, 1))
    # Near a minimum the units are a small share of the sizes. A flat group gets the same share.
    known = is_curved & (sizes > 0)
    share = min(1, (units[known] / sizes[known]).max()) if known.any() else 1
    return np.where(is_curved, units, np.where(sizes > 0, share * sizes, old)), is_curved


def _groups(space: Parameters, x: Point, gradient: Point) -> list[Bool[np.ndarray, " parameters"]]:
    """The leaves, each split where its values or its slopes leave a gap of several decades."""
    slopes = abs(gradient)
    groups = []
    for leaf in space.leaf_entries():
        for alike in _split(leaf, abs(x)):
            # A slope of zero is no scale of its own, so such an entry joins the steepest ones.
            groups += _split(alike, np.where(slopes > 0, slopes, slopes[alike].max()))
    return groups


def _split(entries: np.ndarray, sizes: Point) -> list[np.ndarray]:
    """The marked entries, in groups between which the sorted sizes jump by more than `FAR`."""
    ordered = np.sort(sizes[entries])
    after_jumps = ordered[1:][ordered[1:] > FAR * ordered[:-1]]
    labels = np.searchsorted(after_jumps, sizes, side="right")
    return [entries & (labels == label) for label in np.unique(labels[entries])]


def _follow(
    evaluate: Evaluate,
    space: Parameters,
    x: Point,
    loss: float,
    gradient: Point,
    unit: float,
    progress: float,
) -> _Line:
    """Go down `gradient` in growing probes, until the slope changes or the loss rises."""
    line = _Line(x, loss, 0.0)
    slope = float(np.linalg.norm(gradient))
    if slope == 0:
        return line
    size = float(abs(x[gradient != 0]).max())
    rounding = _ROUNDINGS * epsilon()
    # A convex loss lies above its tangent, so no probe shorter than progress/slope makes progress.
    # Probes grow from there, because one that is far too long can be a very slow solve.
    length = min(2 * progress / slope, (size or unit) / FAR)
    length = max(length, rounding * size)
    if length == 0:  # The loss and the entries are all zero, so only the unit gives a scale.
        length = rounding**2 * unit
    too_short = 0.0
    too_long = np.inf
    # Each probe is judged by its slope, which still changes where rounding hides the loss's fall.
    for _ in range(_MOST_PROBES):
        probe = np.clip(x - length * gradient / slope, space.lower, space.upper).astype(x.dtype)
        move = (probe - x).astype(float)
        if np.array_equal(probe, line.x):  # The bounds stop it.
            break
        value, slopes = evaluate(probe)
        is_finite = np.isfinite(value) and np.isfinite(slopes).all()
        slope_change = abs(slopes @ move / (gradient @ move) - 1) if is_finite else 0.0
        if slope_change >= _LEAST_SLOPE_CHANGE:
            line = line._replace(curvature=slope_change * abs(gradient @ move) / (move @ move))
        if is_finite and value <= line.loss + rounding * abs(loss):
            line = line._replace(x=probe, loss=value)
            too_short = length
            if slope_change >= _LEAST_SLOPE_CHANGE:
                break
        else:
            too_long = length
        # Grow until a probe is too long, and then bisect the logarithm of the length.
        if too_long == np.inf:
            grown = length * max(_LEAST_GROWTH, _AIM / max(slope_change, _AIM / _MOST_GROWTH))
            # Slow down near the parameter's own size, since that is its likeliest scale.
            length = min(grown, max(size / 2, _LEAST_GROWTH * length)) if length < size else grown
        elif too_short and too_long > _LEAST_GROWTH * too_short:
            length = np.sqrt(too_short * too_long)
        else:
            break
    return line
