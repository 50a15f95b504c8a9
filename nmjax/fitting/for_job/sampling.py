"""The samples of G for one job: as accurate as the run needs, at the frequencies that it can see.

An error ΔC moves the state at time t by at most about 2‖Q‖² |ΔE|, where

    ΔE(ω, t) = ∫₀^t (t − s) ΔC(s) exp(iωs) ds = −(1/2π) ∫ ΔG(z) exp(−i(z − ω)t) dz / (z − ω)²,

ω is a Bohr frequency and z runs along the line Im z = η. For a run of length 1/η the exponential
is at most e. So G is fitted on that line: to ε η/‖Q‖² where the system has frequencies, and
elsewhere with the weight 1/|z − ω|². Unlike a bound on |ΔC|, this does not loosen as t grows. It
also needs no special care for a C(0) that diverges, and spends no terms on what cannot matter.
"""

from typing import NamedTuple

import numpy as np

from nmjax.baths.adaptive import resolve
from nmjax.baths.environment import Environment
from nmjax.baths.laplace import mirrored_transforms
from nmjax.baths.panels import WEIGHTS, Panels
from nmjax.fitting.algorithms.vector_fitting import RationalProblem
from nmjax.fitting.for_job.demand import FitDemand

# The constant of the bound above: 2 × e/2π × π.
BOUND_FACTOR = np.e
# G itself is known to about 1e-14 of its size.
_FINEST = 1e-12
# A fit on so many takes about a minute.
_MOST_PANELS = 500


class _Weights(NamedTuple):
    """The weight of ΔG along the line Im z = `eta`, for frequencies `width` about `centres`."""

    centres: np.ndarray
    width: float
    eta: float

    def distance(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(abs(x[..., None] - self.centres).min(-1) - self.width, 0)

    def of(self, panels: Panels) -> np.ndarray:
        """1/η inside the band. Outside, each node's share of ∫ dx/(π distance²)."""
        distance = self.distance(panels.nodes)
        cell = panels.half[:, None] * WEIGHTS
        share = cell / (np.pi * np.maximum(distance, self.eta) * (distance + cell))
        return np.where(distance > self.eta, np.minimum(share, 1 / self.eta), 1 / self.eta)


def rational_problem(
    envs: tuple[Environment, ...], demand: FitDemand, tol: float
) -> RationalProblem:
    """Samples of G whose weighted misfit bounds the error of the states, resolved to `tol`.

    `envs` is one bath, or an emission and an absorption that are to share their indices.
    """
    G = mirrored_transforms(envs)
    reference = 1 / demand.duration or (demand.band if 0 < demand.band < np.inf else 1.0)
    # |G| along the imaginary axis shows the bath's scales, with none of its detail.
    scan = reference * 2.0 ** np.arange(-80 if demand.duration == np.inf else 0, 80)
    sizes = abs(G(1j * scan)).max(axis=0)
    # A sub-Ohmic bath has no lowest scale, so the system's own stands in for it.
    bandwidth = max(scan[np.argmax(scan * sizes**2)], 1e-2 * reference)
    # Where the coupling is not weak, it moves the levels too.
    band = demand.band + 2 * scan[demand.strength * sizes > 0.25 * scan].max(initial=0)
    # A steady state depends on the real axis, which is approached to this share of every scale.
    eta = 1 / demand.duration or 1e-7 * min(bandwidth, band or np.inf)
    if demand.lines:
        weights = _Weights(np.array(demand.lines), 0.0, eta)
    else:
        weights = _Weights(np.zeros(1), float(band), eta)

    # A coupling so weak that the state hardly moves must still give the right currents.
    probes = np.append(weights.centres, min(band, bandwidth) * np.array([-1, 1]))
    size = abs(G(probes + 1j * eta)).max() or 1.0
    strength = np.clip(BOUND_FACTOR * demand.strength, eta / size, tol * eta / (_FINEST * size))
    if demand.duration == np.inf:
        strength = tol * eta / (100 * _FINEST * size)

    # The line ends where all that lies beyond it could be left out.
    is_needed = strength * sizes > 0.01 * tol * np.maximum(scan - band, eta)
    extent = 4 * max(scan[is_needed].max(initial=eta), abs(weights.centres).max())
    grading = eta * 4.0 ** np.arange(np.log2(extent / eta) / 2 + 1)
    edges = _graded_edges(np.union1d(weights.centres, 0), grading)
    panels = resolve(
        lambda x: G(x + 1j * eta),
        edges,
        lambda panels: tol / (strength * weights.of(panels).max(-1)),
        probes=np.zeros(0),
        at_probes=np.zeros(0),
        limit=max(_MOST_PANELS, 2 * edges.size),
        noise=_FINEST,
    )
    if demand.is_closed:
        # Each pole has a mirror image, which must be resolved too.
        edges = np.unique(np.r_[panels.left, -panels.left, edges])
        panels = Panels.sample(lambda x: G(x + 1j * eta), edges)
    x = panels.nodes.ravel()
    is_inside = weights.distance(x) <= eta

    def least_decay(frequency: np.ndarray) -> np.ndarray:
        # A panel's nodes lie up to a fifth of its half-width apart.
        return np.maximum(0.2 * panels.half[panels.locate(np, frequency)] - eta, 0.01 * eta)

    return RationalProblem(
        s=eta - 1j * x,
        values=panels.values.reshape(len(envs), -1).T,
        weights=strength * weights.of(panels).ravel(),
        measure=lambda misfit: misfit[is_inside].max(initial=0) + misfit[~is_inside].sum(),
        least_decay=least_decay,
        is_closed=demand.is_closed,
    )


def _graded_edges(centres: np.ndarray, grading: np.ndarray) -> np.ndarray:
    """Edges at the distances `grading` from each of the sorted centres, up to the next one."""
    room = np.r_[np.inf, np.diff(centres) / 2, np.inf]
    parts = [centres]
    for k, centre in enumerate(centres):
        parts += [centre - grading[grading < room[k]], centre + grading[grading < room[k + 1]]]
    return np.unique(np.concatenate(parts))
