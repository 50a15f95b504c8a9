"""Resolving a function into panels by bisection, on the host."""

from collections.abc import Callable

import numpy as np

from nmjax.baths.panels import ORDER, Panels, gauss_nodes

# Gauss nodes leave a margin at each end of a panel, in which a jump could hide.
_RIM = np.array([-1.0, 1.0]) * (1 - 1e-7)


class UnresolvedError(ValueError):
    """A function needs more panels than it may have."""


def _largest(values: np.ndarray) -> np.ndarray:
    """The largest magnitude over all axes but the last."""
    return np.abs(values).reshape(-1, values.shape[-1]).max(0)


def resolve(
    f: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    allowed: Callable[[Panels], np.ndarray | float],
    *,
    probes: np.ndarray,
    at_probes: np.ndarray,
    limit: int,
    noise: float = 0.0,
) -> Panels:
    """Bisect the panels between `edges` until each one's error is `allowed`.

    Args:
        f: Maps a vector of points to values, which may have leading axes.
        edges: The first mesh.
        allowed: The error that each panel may have.
        probes: Points inside the mesh that reveal features which fall between the nodes.
        at_probes: `f(probes)`.
        limit: The most panels.
        noise: A relative error below this is accepted once bisection stops reducing it.
    """

    def sample(left: np.ndarray, right: np.ndarray) -> tuple[Panels, np.ndarray]:
        rim = ((left + right) / 2)[:, None] + ((right - left) / 2)[:, None] * _RIM
        points = np.hstack([gauss_nodes(left, right), rim])
        values = f(points.ravel())
        values = values.reshape(*values.shape[:-1], *points.shape)
        panels = Panels(left, right, values[..., :ORDER])
        at_rim = panels.powers @ _RIM ** np.arange(ORDER)[:, None]
        error = np.maximum(panels.roughness, np.abs(at_rim - values[..., ORDER:]).max(-1))
        error = _largest(error)
        index = panels.locate(np, probes)
        held = (probes > left[index]) & (probes < right[index])
        if held.any():
            missed = _largest(panels.at(np, probes[held]) - at_probes[..., held])
            np.maximum.at(error, index[held], missed)
        return panels, error

    panels, error = sample(edges[:-1], edges[1:])
    before = np.full(error.shape, np.inf)
    # Halving a panel cuts the error of a smooth function by 2¹⁶, and that at a kink by 2. An error
    # that stays above 0.6 of its parent's is therefore noise, if small, or else a jump, which is
    # halved until the panel's ends differ only by rounding.
    while True:
        is_noise = (error > 0.6 * before) & (error < noise * _largest(abs(panels.values).max(-1)))
        divisible = panels.half > 1e-13 * np.abs(panels.middle)
        split = (error > allowed(panels)) & divisible & ~is_noise
        if not split.any():
            return panels
        if error.size + split.sum() > limit:
            raise UnresolvedError(f"it is too rough to be resolved by {limit:,} polynomial pieces")
        kept = panels.select(~split)
        cut = panels.select(split)
        halves, new_error = sample(
            np.column_stack([cut.left, cut.middle]).ravel(),
            np.column_stack([cut.middle, cut.right]).ravel(),
        )
        left = np.r_[kept.left, halves.left]
        right = np.r_[kept.right, halves.right]
        order = np.argsort(left)
        values = np.concatenate([kept.values, halves.values], axis=-2)
        panels = Panels(left, right, values).select(order)
        before = np.r_[before[~split], np.repeat(error[split], 2)][order]
        error = np.r_[error[~split], new_error][order]
