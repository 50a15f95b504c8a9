"""The fit beyond `t_max`, where no sample of C holds it but S(ω) still integrates it.

Slow terms can cancel on all of [0, t_max] and come back into phase later. Such a fit "rings": it
meets its tolerance, but has echoes that the bath has not, and a wrong S. Two things prevent it.

1. Extra samples at t > t_max aim at zero, with a weight that makes a ceiling on |fit| count as
   much as the tolerance does before t_max.
2. C is continued smoothly past t_max. A Hankel matrix C(t + t′) that holds all of a decaying C
   gives decaying exponents, whereas one that cuts through a late peak gives growing ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nmjax.baths.backend import Values
from nmjax.baths.sources import correlator, horizon
from nmjax.fitting.algorithms.hankel import exponents_of, shift_eigenvalues
from nmjax.fitting.algorithms.target import Candidate, Samples, Tail, Target

# The last parts of the window from which the size of C is read, and from which C is continued.
# A quarter spans the nodes of a beat. The shorter ones serve when a peak comes later than that.
_LAST_PARTS = (0.25, 0.1, 0.03)
_LATE_SAMPLES = 96  # Enough for ESPRIT to find 32 terms.
_ROUGHEST_JOINT = 0.1  # A larger jump would be a late feature of its own.


def _times(nu: Values, per_radian: float) -> np.ndarray:
    """Times beyond 1 that resolve the beats between terms which are still alive there.

    The times n/k thin out as the terms die, and are too irregular to alias a beat.
    """
    alive = nu.imag[nu.real < 40]  # exp(−40) is below the rounding of any amplitude.
    count = int(per_radian * np.clip(np.ptp(alive) if alive.size else 0, 100, 3000))
    return count / np.arange(count - 1, 0, -1)


def _size_beyond(candidate: Candidate) -> float:
    """max |fit| over t > 1."""
    t = _times(candidate.nu, per_radian=4)
    return float(np.abs(np.exp(-t[:, None] * candidate.nu) @ candidate.c).max())


def _late_size(target: Target) -> float:
    """The size of C at the end of the window."""
    t = target.checked.t
    size = np.abs(target.checked.values).max(1)
    quarter, *_, end = (size[t >= min(1 - part, t[-1])].max() for part in _LAST_PARTS)
    # A drop by 30 is a decay, as the last part spans too much of a beat to sit in its node.
    return float(end if 30 * end < quarter else quarter)


def _true_size_beyond(target: Target) -> float:
    """max |C| over the next two windows, as far as C is known. A bath may revive by itself."""
    sizes = [0.0]
    for source, scale in zip(target.sources, target.scale, strict=True):
        t = target.t_max * 600 / np.arange(200, 600)
        if (t := t[t < horizon(source)]).size:
            sizes.append(np.abs(correlator(np, source)(t)).max() / scale)
    return float(np.nanmax(sizes))


def _ceiling(target: Target, size: float, error: float) -> float:
    # The factors leave room for any smooth continuation of C, and for the error to go on.
    return 3 * error + min(2 * size, 1.2 * np.abs(target.checked.values).max())


def exceeded_ceiling(target: Target, candidate: Candidate, error: float) -> float | None:
    """The bound on |fit| beyond `t_max` if a fit with this error breaks it, and otherwise None."""
    # A fit that was held to the ceiling at some times may pass it a little between them.
    beyond = _size_beyond(candidate) / 1.15
    late = _late_size(target)
    if beyond <= _ceiling(target, late, error):
        return None
    ceiling = _ceiling(target, max(late, _true_size_beyond(target)), error)
    return None if beyond <= ceiling else ceiling


class _Continuation(NamedTuple):
    """Σ c exp(−ν(t − start)), with a row for each source."""

    c: Values
    nu: Values
    start: float

    def __call__(self, t: np.ndarray, derivative: bool = False) -> np.ndarray:
        basis = np.exp(-(t - self.start)[:, None] * self.nu)
        return ((-self.nu * basis if derivative else basis) @ self.c).T


def _extrapolation(t: np.ndarray, values: np.ndarray, level: float) -> _Continuation:
    """A few decaying terms through even samples, by ESPRIT. Below `level`, C counts as zero."""
    if np.abs(values).max() < level:
        return _Continuation(np.zeros((1, len(values))), np.ones(1), t[0])
    hankel = np.hstack([sliding_window_view(row, t.size // 2) for row in values])
    U, sigma, _ = np.linalg.svd(hankel, full_matrices=False)
    z = shift_eigenvalues(U[:, : max(1, int(np.sum(sigma[: t.size // 3] > level)))])
    nu = exponents_of(z, t[1] - t[0])
    return _Continuation(np.linalg.lstsq(np.exp(-(t - t[0])[:, None] * nu), values.T)[0], nu, t[0])


def continued(target: Target, level: float) -> Target:
    """The target with a C that goes on past t = 1 and decays, if such a one can be joined on.

    The joint is good to `level` if possible. Noise in a table may allow only a rougher one.
    """
    while level < _ROUGHEST_JOINT:
        ceiling = _ceiling(target, _late_size(target), level)
        for part in _LAST_PARTS:
            t = np.linspace(1 - part, 1, _LATE_SAMPLES)
            later = _extrapolation(t, target.at(t), level)
            between = (t[1:] + t[:-1]) / 2
            joins = np.abs(later(between) - target.at(between)).max() < level
            if joins and np.abs(later(np.linspace(1, 2, 400))).max() < ceiling:
                return replace(target, continuation=later)
        level *= 10
    return target


def with_tail(target: Target, nu: Values, weight: float) -> Target:
    """The target with samples beyond t = 1, at which `weight` |fit| counts as an error."""
    start = target.checked.t[-1]  # The last row of a table may lie a little beyond 1.

    def extended(samples: Samples, per_radian: float) -> Samples:
        t = start * _times(nu, per_radian)
        zeros = np.zeros((t.size, len(target.sources)))
        return Samples(np.r_[samples.t, t], np.vstack([samples.values, zeros]))

    # Beats last for many periods, so that the fit can do with fewer samples than its check.
    fitted = extended(target.fitted, 0.5)
    checked = extended(target.checked, 4)
    return replace(target, fitted=fitted, checked=checked, tail=Tail(start, weight))
