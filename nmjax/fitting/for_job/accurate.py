"""A fit for one job: as accurate as a given run needs, at the frequencies that it can see.

An error ΔC moves the state at time t by at most about 2‖Q‖² |ΔE|, where

    ΔE(ω, t) = ∫₀^t (t − s) ΔC(s) exp(iωs) ds = −(1/2π) ∫ ΔG(z) exp(−i(z − ω)t) dz / (z − ω)²,

ω is a Bohr frequency and z runs along the line Im z = η. For a run of length 1/η the exponential
is at most e. So G is fitted on that line: to ε η/‖Q‖² where the system has frequencies, and
elsewhere with the weight 1/|z − ω|². Unlike a bound on |ΔC|, this does not loosen as t grows. It
also needs no special care for a C(0) that diverges, and spends no terms on what cannot matter.
"""

from typing import NamedTuple

import numpy as np

from nmjax._util.threads import one_thread
from nmjax.baths.adaptive import UnresolvedError, resolve
from nmjax.baths.backend import on_host
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.laplace import mirrored_transforms
from nmjax.baths.origin import FitOrigin
from nmjax.baths.panels import WEIGHTS, Panels
from nmjax.baths.sources import correlator, horizon
from nmjax.fitting.algorithms.target import OscillationError
from nmjax.fitting.algorithms.vector_fitting import RationalProblem, fewest_poles
from nmjax.fitting.driver import FitError, fit

STATE_TOLERANCE = 1e-5
# The constant of the bound above: 2 × e/2π × π.
_BOUND = np.e
# G itself is known to about 1e-14 of its size.
_FINEST = 1e-12
# A fit at these limits takes about a minute.
_MOST_PANELS = 500
_MOST_TERMS = 150


class FitDemand(NamedTuple):
    """What a fit must be good for.

    Attributes:
        duration: The length of the run. For a steady state it is infinite.
        strength: Σ ‖A‖ ‖B‖ over the coupling terms, which is ‖Q‖² for one coupling.
        band: The highest frequency that the system can have. It may be infinite.
        is_closed: Whether the exponents must be closed under conjugation, as suits a hierarchy.
        lines: The system's own frequencies, to which alone G is then fitted.
    """

    duration: float
    strength: float
    band: float
    is_closed: bool = False
    lines: tuple[float, ...] = ()


class JobFit(NamedTuple):
    """The fits of some environments, and a bound on how far they move the states."""

    baths: tuple[ExponentSum, ...]
    bound: float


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
    scan = reference * 2.0 ** np.arange(-80 if demand.duration == np.inf else 0, 80)
    sizes = abs(G(1j * scan)).max(axis=0)
    # A sub-Ohmic bath has no lowest scale, so the system's own stands in for it.
    bandwidth = max(scan[np.argmax(scan * sizes**2)], 1e-2 * reference)
    # Where the coupling is not weak, it moves the levels too.
    band = demand.band + 2 * scan[demand.strength * sizes > 0.25 * scan].max(initial=0)
    # A steady state depends on the real axis, which is approached to this share of every scale.
    eta = 1 / demand.duration or 1e-7 * min(bandwidth, band or np.inf)
    weights = _Weights(np.array(demand.lines or [0.0]), 0.0 if demand.lines else float(band), eta)

    # A coupling so weak that the state hardly moves must still give the right currents.
    probes = np.append(weights.centres, min(band, bandwidth) * np.array([-1, 1]))
    size = abs(G(probes + 1j * eta)).max() or 1.0
    strength = np.clip(_BOUND * demand.strength, eta / size, tol * eta / (_FINEST * size))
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
        eta - 1j * x,
        panels.values.reshape(len(envs), -1).T,
        strength * weights.of(panels).ravel(),
        lambda misfit: misfit[is_inside].max(initial=0) + misfit[~is_inside].sum(),
        least_decay,
        demand.is_closed,
    )


def _graded_edges(centres: np.ndarray, grading: np.ndarray) -> np.ndarray:
    """Edges at the distances `grading` from each of the sorted centres, up to the next one."""
    room = np.r_[np.inf, np.diff(centres) / 2, np.inf]
    parts = [centres]
    for k, centre in enumerate(centres):
        parts += [centre - grading[grading < room[k]], centre + grading[grading < room[k + 1]]]
    return np.unique(np.concatenate(parts))


@one_thread()
def fit_in_frequency(envs: tuple[Environment, ...], demand: FitDemand) -> JobFit | None:
    """A fit of G at the job's lines, or else on its band. It is None if G is too rough."""
    try:
        problem = rational_problem(envs, demand, STATE_TOLERANCE)
    except UnresolvedError:
        return None
    c, nu, _, error = fewest_poles(problem, STATE_TOLERANCE, _MOST_TERMS)
    # Where rounding set the tolerance, the error that was measured understates the bound.
    demanded = _BOUND * demand.strength / problem.s[0].real / problem.weights.max()
    bound = error * max(demanded, 1) if demand.duration < np.inf else np.inf
    return JobFit(as_fits(envs, problem, c, nu, [1] * len(nu)), bound)


def as_fits(
    envs: tuple[Environment, ...],
    problem: RationalProblem,
    c: np.ndarray,
    nu: np.ndarray,
    costs: list[int],
) -> tuple[ExponentSum, ...]:
    """The columns of `c` as fits of `envs`, with the slowest term first."""
    order = np.argsort(np.real(nu), kind="stable")
    fits = []
    for k, env in enumerate(envs):
        own, exponents, s = (x.conj() if k else x for x in (c[order, k], nu[order], problem.s))
        origin = FitOrigin((env,), own, exponents, samples=(s, problem.weights))
        fits.append(
            ExponentSum(own, exponents, depth_costs=[costs[i] for i in order]).with_origins(origin)
        )
    return tuple(fits)


def fit_in_time(envs: tuple[Environment, ...], demand: FitDemand) -> JobFit | None:
    """The default fit, with |ΔC| small enough to be integrated twice over the run."""
    env = envs[0]
    t_max = min(demand.duration, float(horizon(env)))
    if t_max == np.inf or len(envs) > 1:
        return None
    size = abs(correlator(np, on_host(env))(np.array([1e-9 * t_max]))[0])
    effect = demand.strength * size * t_max**2 + 1e-300
    try:
        bath = fit(env, t_max=t_max, tol=float(np.clip(STATE_TOLERANCE / effect, 1e-11, 1e-6)))
    except OscillationError:
        return None
    except FitError as error:
        assert error.bath is not None
        bath = error.bath
    bound = 2 * demand.strength * t_max * bath.origins[0].area
    return JobFit((bath,), bound if t_max == demand.duration else np.inf)
