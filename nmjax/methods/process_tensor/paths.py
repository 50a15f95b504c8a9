"""Random paths of the eigenvalues of Q, on the left of ρ and on its right.

They depend on the bath and on Q alone. Their rates span all that the bath can resolve, so they
serve any Hamiltonian. The shares below were tuned on strong Ohmic and sub-Ohmic baths, whose errors
hardly change when any one of them is halved.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SEGMENTS = 16
# Segments lengthen away from the present by up to this factor each, so a few reach far back.
_MOST_GROWTH = 2.0
# A strong, hot bath lets only those paths matter that leave a coherence before it has decayed.
_HURRIED_SHARE = 0.6
_HURRY = 0.05, 1.5
# Such paths spend next to no time in a coherence, so some must be stopped at the end of a segment.
_STOPPED_SHARE = 0.3
_PROBING_SHARE = 0.8
_PROBE_SIZE = 0.6
_RESTING_WEIGHT = 30.0


class Paths(NamedTuple):
    """Piecewise constant paths, whose first segment touches the present.

    Attributes:
        lengths: Those of the segments. A path that ends early has zeros.
        left: The eigenvalue on the left of ρ in each segment.
        right: That on its right.
        probes: How strongly a future reads each bath at its end, over the size of that bath's
            force. Without this, the state could not tell baths on one operator apart.
        weights: How much each counts in the compression.
    """

    lengths: Float[np.ndarray, "paths segments"]
    left: Float[np.ndarray, "paths segments"]
    right: Float[np.ndarray, "paths segments"]
    probes: Float[np.ndarray, "paths baths"]
    weights: Float[np.ndarray, " paths"]

    def among(self, indices: np.ndarray) -> "Paths":
        return Paths(*(part[indices] for part in self))

    def joined(self, other: "Paths") -> "Paths":
        return Paths(*map(np.concatenate, zip(self, other, strict=True)))


class PathScales(NamedTuple):
    """What the paths must span.

    Attributes:
        horizon: The longest time that they cover.
        fastest: The largest |ν| of the baths.
        dephasing: The rate at which the widest coherence begins to decay.
    """

    horizon: float
    fastest: float
    dephasing: float


def drawn_paths(
    rng: np.random.Generator, count: int, levels: np.ndarray, scales: PathScales, baths: int
) -> Paths:
    """So many paths among the eigenvalues `levels`, of which there are at least two."""

    def on_every_scale(low: float, high: float) -> Float[np.ndarray, "paths 1"]:
        return low * (high / low) ** rng.random((count, 1))

    def some(share: float) -> np.ndarray:
        return rng.random((count, 1)) < share

    left, right = levels[_walks(rng, count, len(levels))]
    slowest = 0.5 / scales.horizon
    # A run that is shorter than all the times of its bath may still hold many turns of the system.
    fastest = max(0.3 * scales.fastest, 8 / scales.horizon)
    order = np.arange(_SEGMENTS)
    rates = on_every_scale(slowest, fastest) / on_every_scale(1, _MOST_GROWTH) ** order
    hurry = some(_HURRIED_SHARE) * scales.dephasing * on_every_scale(*_HURRY)
    rates += hurry * abs(left - right) / np.ptp(levels)
    lengths = rng.exponential(1 / rates)
    lengths *= ~some(_STOPPED_SHARE) | (order + 1 <= on_every_scale(1, _SEGMENTS))
    evenly = scales.horizon * rng.random((count, 1))
    end = np.where(some(0.5), evenly, on_every_scale(0.1 / fastest, scales.horizon))
    lengths = np.diff(np.minimum(np.cumsum(lengths, axis=1), end), axis=1, prepend=0)
    probes = _PROBE_SIZE * rng.normal(size=(count, baths)) * some(_PROBING_SHARE)
    return Paths(lengths, left, right, probes * (baths > 1), np.ones(count))


def resting_paths(levels: np.ndarray, horizon: float, baths: int) -> Paths:
    """Those that never move. They fix the steady state, and the line of a coherence that lasts."""
    left, right = (np.tile(levels[side, None], _SEGMENTS) for side in np.triu_indices(len(levels)))
    lengths = horizon * (np.arange(_SEGMENTS) == 0) * np.ones_like(left)
    weights = np.full(len(left), _RESTING_WEIGHT)
    return Paths(lengths, left, right, np.zeros((len(left), baths)), weights)


def _walks(rng: np.random.Generator, count: int, levels: int) -> np.ndarray:
    """Level numbers with the axes (side, path, segment). One side moves at a time."""
    paths = np.arange(count)
    sides = rng.integers(levels, size=(2, count))
    sides[1] = np.where(rng.random(count) < 0.5, sides[0], sides[1])
    walks = np.empty((2, count, _SEGMENTS), int)
    for segment in range(_SEGMENTS):
        walks[..., segment] = sides
        moving = rng.integers(2, size=count)
        own = sides[moving, paths]
        other = sides[1 - moving, paths]
        # Among many levels, a blind walk would seldom come back to a population.
        comes_back = (own != other) & (rng.random(count) < 0.5)
        anywhere = (own + rng.integers(1, levels, count)) % levels
        sides[moving, paths] = np.where(comes_back, other, anywhere)
    return walks
