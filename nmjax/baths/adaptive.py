"""Resolving a function into panels by bisection, on the host or in a program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.baths.backend import Values
from nmjax.baths.panels import ORDER, Panels, gauss_nodes

# Gauss nodes leave a margin at each end of a panel, in which a jump could hide.
_RIM = np.array([-1.0, 1.0]) * (1 - 1e-7)
# A program splits so many panels, so many times. That resolves a few peaks of a quality of 10,000.
_SPLIT_AT_ONCE = 6
_TURNS = 16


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


def bisected_in_program(error_of: Callable[[Array, Array], Array], edges: np.ndarray) -> Values:
    """`edges`, and a fixed number more that halve the worst panels again and again.

    `error_of` takes the left and right edges of some panels, and may depend on traced values.
    """
    count = len(edges) - 1
    at_once = min(_SPLIT_AT_ONCE, count)

    def judged(left: Array, right: Array) -> Array:
        error = jax.lax.stop_gradient(error_of(left, right))
        return jnp.stack([left, right, jnp.nan_to_num(error)])

    def with_halves(turn: Array, table: Array) -> Array:
        _, worst = jax.lax.top_k(table[2], at_once)
        left, right, _ = table[:, worst]
        middle = (left + right) / 2
        halves = judged(jnp.concatenate([left, middle]), jnp.concatenate([middle, right]))
        spare = count + turn * at_once + jnp.arange(at_once)
        return table.at[:, jnp.concatenate([worst, spare])].set(halves)

    try:
        jax.eval_shape(judged, edges[:-1], edges[1:])
    except (TypeError, IndexError):
        return edges  # The user's function hands its argument to NumPy, so that cannot be traced.
    first = judged(jnp.asarray(edges[:-1]), jnp.asarray(edges[1:]))
    # A spare place has a negative error, so it is never split.
    table = jnp.pad(first, ((0, 0), (0, _TURNS * at_once)), constant_values=-1)
    table = jax.lax.fori_loop(0, _TURNS, with_halves, table)
    return jnp.append(jnp.sort(table[0]), edges[-1])
