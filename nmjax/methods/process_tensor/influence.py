"""The influence functional of a past that is followed by a future, in closed form.

Each exponent remembers a past through u = c ∫ q_L exp(−ντ) dτ, and w with q_R in its place. It
meets a future through y = ∫ Δ exp(−ντ) dτ, with Δ = q_L − q_R and τ the distance from the present:

    𝓗[future, past] = F_future F_past exp(−y·u + conj(y·w)).

Exchanging left and right in both paths gives the conjugate. So each set of paths is the empty one,
those that were drawn, and their mirror images, and `real_form` makes 𝓗 real.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from nmjax.baths.backend import Namespace, Values, constant
from nmjax.methods.process_tensor.paths import Paths

# Below this |z|, the quotients lose more digits than their series leave out.
_SERIES_RADIUS = 3e-3


class JoinedBath(NamedTuple):
    """The exponents of all the baths on one operator, end to end, and the bath of each."""

    c: Complex[Values, "*batch exponents"]
    nu: Complex[Values, "*batch exponents"]
    belongs: Float[Values, "baths exponents"]


class Pasts(NamedTuple):
    """log F of each past, and its memory u and w."""

    log_influence: Complex[Values, " paths"]
    left: Complex[Values, "paths exponents"]
    right: Complex[Values, "paths exponents"]


class Futures(NamedTuple):
    """log F of each future, and its sensitivity y."""

    log_influence: Complex[Values, " paths"]
    sensitivity: Complex[Values, "paths exponents"]


def decay_integrals(xp: Namespace, z: Values) -> tuple[Values, Values]:
    """(1 − exp(−z))/z and (z − 1 + exp(−z))/z²: exp(−zs) integrated once and twice over [0, 1]."""
    is_small = abs(z) < _SERIES_RADIUS
    safe = xp.where(is_small, 1, z)
    series = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z / 120))
    once = xp.where(is_small, 1 - z * series, -xp.expm1(-safe) / safe)
    return once, xp.where(is_small, series, (1 - once) / safe)


def _followed(xp: Namespace, paths: Paths, bath: JoinedBath) -> tuple[Pasts, Values, Values]:
    """Along paths whose first segment comes first: their `Pasts`, y, and exp(−ν length)."""
    lengths, left, right = (part.T[..., None] for part in paths[:3])
    z = bath.nu * lengths
    once, twice = decay_integrals(xp, z)
    fading = 1 - z * once
    once = once * lengths
    within = (bath.c * twice).sum(axis=-1, keepdims=True) * lengths**2
    difference = left - right
    log_influence = -(difference * (left * within - right * within.conj())).sum(axis=0)[:, 0]
    log_influence += xp.log(paths.weights)
    u = w = y = xp.zeros_like(z[0])
    faded = xp.ones_like(z[0])
    for segment in range(len(z)):
        felt = difference[segment] * once[segment]
        log_influence = log_influence - (felt * u - (felt * w).conj()).sum(axis=-1)
        y = y + faded * felt
        faded = faded * fading[segment]
        u = u * fading[segment] + left[segment] * bath.c * once[segment]
        w = w * fading[segment] + right[segment] * bath.c * once[segment]
    return Pasts(log_influence, u, w), y, faded


def _whole_set(xp: Namespace, drawn: Values, mirrored: Values) -> Values:
    return xp.concatenate([xp.zeros_like(drawn[:1]), drawn, mirrored])


def pasts_of(xp: Namespace, paths: Paths, bath: JoinedBath) -> Pasts:
    lengths, left, right = (part[:, ::-1] for part in paths[:3])
    earliest_first = paths._replace(lengths=lengths, left=left, right=right)
    (log_influence, u, w), _, _ = _followed(xp, earliest_first, bath)
    log_influence = _whole_set(xp, log_influence, log_influence.conj())
    return Pasts(log_influence, _whole_set(xp, u, w), _whole_set(xp, w, u))


def futures_of(xp: Namespace, paths: Paths, bath: JoinedBath) -> Futures:
    (log_influence, u, w), y, faded = _followed(xp, paths, bath)
    # A probe is a last instant with Δ ≠ 0 that only one bath feels.
    force = xp.sqrt(abs((bath.belongs * constant(xp, bath.c)).sum(axis=1)))
    probes = (paths.probes / xp.where(force > 0, force, np.inf)) @ bath.belongs
    log_influence = log_influence - (probes * (u - w.conj())).sum(axis=-1)
    y = y + probes * faded
    return Futures(_whole_set(xp, log_influence, log_influence.conj()), _whole_set(xp, y, -y))


def overlap(futures: Futures, u: Values, w: Values) -> Complex[Values, "futures pasts"]:
    """y·u − conj(y·w)."""
    return futures.sensitivity @ u.T - (futures.sensitivity @ w.T).conj()


def hankel(xp: Namespace, futures: Futures, pasts: Pasts) -> Complex[Values, "futures pasts"]:
    own = futures.log_influence[:, None] + pasts.log_influence
    return xp.exp(own - overlap(futures, pasts.left, pasts.right))


def mirror_images(size: int) -> np.ndarray:
    """The place of each path's mirror image in a set of this size."""
    drawn = np.arange(1, size // 2 + 1)
    return np.concatenate([[0], drawn + size // 2, drawn])


def real_form(matrix: Complex[Values, "rows pasts"]) -> Float[Values, "rows pasts"]:
    """The matrix in unitarily equivalent bases, in which the mirror symmetry makes it real."""
    return matrix.real + matrix.imag[:, mirror_images(matrix.shape[1])]
