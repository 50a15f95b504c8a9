"""The covariance at the least χ², and which parameters the data do not fix."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from nmjax.control.estimation.measurements import Residuals
from nmjax.control.estimation.model import Point
from nmjax.control.estimation.search import Flags, Landscape, least_singular_value

Square = Float[np.ndarray, "parameters parameters"]

# A parameter with a smaller share in a combination that changes nothing takes no part in it.
_LEAST_SHARE = 1e-3
# Others make up for a parameter if its error would be this many times smaller with them held.
_MOST_INFLATION = 1e3
_CORRELATED = 0.95
# A probe is at most this many times as long as its parameter, so that it can be solved.
_LONGEST_PROBE = 100
# A model that misses its tangent by this share is not linear.
_CURVED = 0.5
_MOST_NAMES = 8


class Uncertainty(NamedTuple):
    """What the data say of the parameters.

    Attributes:
        covariance: It has inf on the diagonal, and zeros beside, for those that they leave free.
        freedom: The number of data, less that of the combinations of parameters that they fix.
        is_loose: Which parameters they do not fix.
        doubts: The same in words.
    """

    covariance: Square
    freedom: int
    is_loose: Flags
    doubts: list[str]


def listed(labels: Sequence[str], chosen: Flags) -> str:
    names = [f"`{label}`" for label in compress(labels, chosen)]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def uncertainty(
    landscape: Landscape, best: Residuals, labels: Sequence[str], may_probe: bool
) -> Uncertainty:
    """(JᵀJ)⁻¹, scaled by the reduced χ² if the errors of the data are not known."""
    size = len(best.x)
    norms = landscape.sensitivities(best)
    units = 1 / np.where(norms > 0, norms, 1)
    # The SVD of unit columns does not square the condition number, and is the same in any units.
    columns = np.r_[best.jacobian * units * (norms > 0), np.zeros((size, size))]
    _, singular, directions = np.linalg.svd(columns, full_matrices=False)
    is_seen = singular > least_singular_value()
    freedom = landscape.data.count_used - int(is_seen.sum())
    variance = 1.0 if landscape.data.has_errors else best.chi_squared / freedom
    roots = directions[is_seen] / singular[is_seen, None]
    covariance = variance * (roots * units).T @ (roots * units)

    unseen = directions[~is_seen].T @ directions[~is_seen]
    is_free = np.diag(unseen) > _LEAST_SHARE**2
    doubts = _free_combinations(unseen, is_free, units, labels)
    covariance[is_free[:, None] | is_free] = 0
    errors = np.sqrt(np.diag(covariance))
    is_inflated = np.linalg.norm(roots, axis=0) > _MOST_INFLATION
    is_weak = errors > landscape.upper - landscape.lower
    # An error that exceeds its value is sound if the parameter just happens to lie near zero.
    for k in np.flatnonzero((errors > abs(best.x)) & ~is_weak):
        along = covariance[k] / errors[k]
        is_weak[k] = is_inflated[k] or (may_probe and _is_curved(landscape, best, along))
    if is_weak.any():
        # A loose parameter can take others with it, as the height of a peak takes its place.
        # Each moves alone here, or the loose ones that move along would condemn them all.
        for k in np.flatnonzero((errors > 0) & ~is_weak & may_probe):
            is_weak[k] = _is_curved(landscape, best, errors * (np.arange(size) == k))
        doubts.append(_weakly_fixed(covariance, is_weak, labels))
    covariance[np.diag(is_free)] = np.inf
    return Uncertainty(covariance, freedom, is_free | is_weak, doubts)


def _free_combinations(
    unseen: Square, is_free: Flags, units: Point, labels: Sequence[str]
) -> list[str]:
    """A sentence for each group of parameters, from the projector on the moves with no effect."""
    doubts = []
    _, groups = connected_components(abs(unseen) > _LEAST_SHARE**2, directed=False)
    is_alone = is_free & (np.bincount(groups[is_free], minlength=len(groups))[groups] == 1)
    if is_alone.any():
        doubts.append(
            f"The data do not fix {listed(labels, is_alone)}: the model does not change with it "
            "here. Hold it fixed with `vary`, start elsewhere, or add data that depend on it."
        )
    for group in np.unique(groups[is_free & ~is_alone]):
        members = is_free & (groups == group)
        first, *others = np.flatnonzero(members)[:_MOST_NAMES]
        move = unseen[first] * units
        moves = ", ".join(f"`{labels[k]}` by {move[k] / move[first]:.3g}" for k in others)
        spare = round(np.diag(unseen)[members].sum())
        doubts.append(
            f"The data do not fix {listed(labels, members)} separately: the model stays the same "
            f"along the direction that moves `{labels[first]}` by 1, {moves}. Hold {spare} of them "
            "fixed with `vary`, or add data that tell them apart."
        )
    return doubts


def _is_curved(landscape: Landscape, best: Residuals, move: Point) -> bool:
    """Whether the model leaves its tangent within this move, in either direction."""
    down, up = landscape.room(best.x, _LONGEST_PROBE)
    is_finite = []
    for side in (move, -move):
        shares = np.where(side > 0, up, down)[side != 0] / side[side != 0]
        step = side * min(1, shares.min())
        # Beside a bound there is no room to tell curvature from the errors of a solver.
        is_cramped = shares.min() < _LEAST_SHARE and np.all(abs(step) < abs(best.x))
        if is_cramped or not step.any():
            continue
        probe = landscape.at(best.x + step)
        is_finite.append(probe.chi_squared < np.inf)
        tangent = best.jacobian @ step
        miss = probe.values - best.values - tangent
        if is_finite[-1] and np.linalg.norm(miss) > _CURVED * np.linalg.norm(tangent):
            return True
    return bool(is_finite) and not any(is_finite)


def _weakly_fixed(covariance: Square, is_weak: Flags, labels: Sequence[str]) -> str:
    errors = np.sqrt(np.diag(covariance))
    is_correlated = abs(covariance) > _CORRELATED * np.outer(errors, errors)
    np.fill_diagonal(is_correlated, False)
    pairs = is_correlated & (is_weak[:, None] | is_weak)
    traded = ""
    if pairs.any():
        names = listed(labels, pairs.sum(axis=0) > 0)
        traded = f" They fix little more than a combination of {names}."
    return (
        f"The data do not fix {listed(labels, is_weak)}: the standard error exceeds the value, "
        "the range of `bounds` or the range in which the model is linear, and is only a rough "
        f"guide. The other errors may then be too small.{traded} Hold a parameter fixed with "
        "`vary`, simplify the model, or add data."
    )
