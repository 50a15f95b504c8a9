"""A run as the secular equation of second order tells it: populations jump, coherences decay.

Arrays have the axes (..., times, d, d). A time t is given as η = 1/t, `(..., times, 1, 1)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import solve_linear
from nmjax._util.precision import tiny
from nmjax.accuracy.screen.static_model import StaticModel, dagger, diagonal, largest
from nmjax.baths.backend import Namespace, Values


class Motion(NamedTuple):
    """The rates and the state at each time.

    Attributes:
        eta: The inverse of the time.
        jumps: The complex half-rate of each jump b → a. Its imaginary part shifts level b.
        dephasing: The complex rate of pure dephasing of each coherence.
        decay: The whole complex rate of each coherence.
        resolvent: (η − W)⁻¹, for the generator W of the populations.
        populations: A column. It comes from one implicit step, which is right early and late.
        coherences: The size of each one.
    """

    eta: Values
    jumps: Values
    dephasing: Values
    decay: Values
    resolvent: Values
    populations: Values
    coherences: Values


def of_all_terms(values: Values) -> Values:
    """The sum over the terms and their harmonics."""
    return values.sum(axis=(-4, -3))


def saturated(x: Values) -> Values:
    """x while it is small, and never above one."""
    return x / (1 + x)


def leaving(jumps: Values) -> Values:
    """The sum over the jumps out of each level, as a column."""
    return jumps.sum(axis=-2)[..., None]


def net_gain(rates: Values, populations: Values) -> Values:
    return rates @ populations - leaving(rates) * populations


def distance(populations: Values, squared_coherences: Values) -> Values:
    """About the trace distance of a change in the state, `(..., times)`."""
    moved = abs(populations).sum(axis=(-2, -1)) / 2
    return (moved**2 + squared_coherences.sum(axis=(-2, -1)) / 2) ** 0.5


def motion(xp: Namespace, model: StaticModel, G: Values, eta: Values) -> Motion:
    identity = np.eye(model.w.shape[-1])
    outer = model.kind(0).conj()
    filtered = G * model.kind(1)
    jumps = of_all_terms(outer * filtered) * (1 - identity)
    on_levels = diagonal(outer)
    dephasing = of_all_terms((on_levels - on_levels.mT) * diagonal(filtered))
    dephasing = dephasing + dagger(dephasing)
    losses = leaving(jumps)
    decay = losses + dagger(losses) + dephasing
    rates = 2 * xp.maximum(jumps.real, 0)
    # Relaxation that is slower than rounding cannot be followed.
    resolved = xp.maximum(eta, 1e3 * np.finfo(rates.dtype).eps * largest(rates))
    matrix = (resolved + leaving(rates)) * identity - rates
    resolvent = _inverse(xp, xp.where(xp.isfinite(largest(matrix)), matrix, identity))
    populations = resolved * (resolvent @ diagonal(model.start).real)
    coherences = abs(model.start) * (1 - identity) * xp.exp(-xp.maximum(decay.real, 0) / eta)
    return Motion(eta, jumps, dephasing, decay, resolvent, populations, coherences)


def _inverse(xp: Namespace, matrices: Values) -> Values:
    if xp is np:
        return np.linalg.inv(matrices)
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return jnp.vectorize(solve_linear, signature="(n,n),(n,k)->(n,k)")(matrices, identity)


def main_levels(xp: Namespace, model: StaticModel, run: Motion, count: int) -> Values:
    """The levels that are most occupied at some time, or lie one jump from those."""
    first = diagonal(model.start).real[..., 0, :, :]
    occupied = xp.maximum(run.populations.max(axis=-3), first)
    links = abs(run.jumps[..., -1, :, :])
    links = links / (links.max(axis=-2, keepdims=True) + tiny())
    weights = occupied + 0.3 * links @ occupied
    return xp.argsort(-weights[..., 0], axis=-1)[..., :count]
