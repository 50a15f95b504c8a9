"""Matsubara and Padé series: the residues of S(ω) exp(−iωt), in closed form.

With ω = −iν, a rational bath has S = N(ν) B(ν) / Π(ν − p), where B is n + 1 or 1 − f. Each
bath pole p and each thermal pole of B gives one term. The Matsubara series keeps the first poles
of B itself. The Padé spectrum decomposition takes those of its [N−1/N] approximant, which
converges much faster.

References:
    Hu, Xu and Yan, J. Chem. Phys. 133, 101106 (2010).
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from nmjax._util.errors import argument
from nmjax._util.tracing import require
from nmjax.baths.backend import Namespace, Values, constant
from nmjax.baths.leads import LeadPart, LorentzianLead
from nmjax.baths.models import DrudeLorentz, Underdamped

# Poles that meet give t exp(−νt). Moving them apart symmetrically by this fraction costs its
# square in accuracy, and its inverse in the size of the amplitudes.
_SPLIT = 1e-3


class RationalBath(NamedTuple):
    """The poles p and numerator N of a bath, with frequencies counted from `origin`."""

    poles: Values
    numerator: Callable[[Values], Values]
    T: Values
    origin: Values = 0.0
    fermionic: bool = False


def damped_mode(
    xp: Namespace, strength: Values, gamma: Values, w0: Values, T: Values
) -> RationalBath:
    """J = strength · Γω / ((ω₀² − ω²)² + Γ²ω²)."""
    square = w0**2 - gamma**2 / 4
    least = (_SPLIT * w0) ** 2
    square = square + constant(xp, xp.where(abs(square) < least, least - square, 0.0))
    poles = gamma / 2 + 1j * xp.sqrt(abs(square)) * xp.where(square > 0, 1, 1j) * np.array([-1, 1])
    return RationalBath(poles, lambda q: -2j * strength * gamma * q / (q * (q + gamma) + w0**2), T)


def rational_form(xp: Namespace, env: object) -> RationalBath:
    """The poles of an environment that has a series."""
    if isinstance(env, DrudeLorentz):
        lam = env.lam
        gamma = env.gamma
        return RationalBath(gamma[None] + 0j, lambda q: 4j * lam * gamma * q / (q + gamma), env.T)
    if isinstance(env, Underdamped):
        return damped_mode(xp, env.lam**2, env.gamma, env.w0, env.T)
    if isinstance(env, LeadPart) and isinstance(lead := env.lead, LorentzianLead):
        pole = lead.W + 1j * env.sign * (lead.w0 - lead.mu)
        height = lead.gamma * lead.W**2
        origin = env.sign * lead.mu
        return RationalBath(pole[None], lambda q: -height / (q + pole.conj()), lead.T, origin, True)
    raise ValueError(
        "The Matsubara and Padé series exist for one DrudeLorentz, Underdamped or LorentzianLead, "
        f"but `env` is {type(env).__name__}. Use the default {argument('method')}. For a sum of "
        "baths, you can also add the fits of its parts."
    )


@cache
def _pade_poles(count: int, fermionic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Poles over T, and weights, of the [N−1/N] approximant, from its continued fraction."""
    odd = 2.0 * np.arange(2 * count) + (1 if fermionic else 3)
    values, vectors = np.linalg.eigh(np.diag(1 / np.sqrt(odd[:-1] * odd[1:]), -1))
    poles = 2 / values[count:][::-1]
    return poles, (vectors[0, count:][::-1] * poles) ** 2 / (4 * odd[0])


def _bose_times(xp: Namespace, x: Values) -> Values:
    """x / (1 − exp(ix)), for complex x near zero or far from the real axis."""
    # Below 0.01 the Taylor series is good to rounding. The flip keeps exp from overflowing.
    small = abs(x) < 1e-2
    flip = x.imag < 0
    y = xp.where(small, 1.0, x)
    decay = xp.exp(1j * xp.where(flip, -y, y))
    value = y * xp.where(flip, -decay, 1.0) / (1 - decay)
    return xp.where(small, x / 2 + 1j * (1 - x**2 / 12 - x**4 / 720), value)


def expansion(xp: Namespace, bath: RationalBath, thermal: int, pade: bool) -> tuple[Values, Values]:
    """`c` and `nu` of the bath's own poles, followed by `thermal` thermal terms."""
    count = max(thermal, 1)
    own = bath.poles.size
    T = bath.T
    if pade:
        positions, weights = _pade_poles(count, bath.fermionic)
    else:
        positions = np.pi * (2 * np.arange(1, count + 1) - bath.fermionic)
        weights = None
    thermal_nu = T * positions
    # A bath pole that meets a thermal one is moved apart from it, about their midpoint. The sum
    # of the two terms depends on the square of their half-gap, so the move keeps the derivative
    # of that square, and gradients stay right.
    half = (bath.poles[:, None] - thermal_nu) / 2
    wider = constant(xp, 1j * _SPLIT * thermal_nu)
    moved = wider + (half**2 - constant(xp, half**2)) / (2 * wider)
    nudge = xp.where(abs(half) < _SPLIT / 4 * thermal_nu, moved - half, 0.0)
    q = xp.concatenate([bath.poles + nudge.sum(1), thermal_nu - nudge.sum(0)])

    # The amplitude at each pole q is the residue −N(q) B(q) Π(q − thermal) / Π(q − other poles).
    # B(q) is infinite at a thermal pole, so it is multiplied by the distance to the nearest one
    # in closed form. The remaining factors are paired into ratios near one, which cannot overflow.
    offsets = q[:, None] - thermal_nu
    nearest = xp.argmin(abs(offsets), axis=1)[:, None] == np.arange(count)
    distance = (offsets * nearest).sum(1)
    offsets = xp.where(nearest, 1.0, offsets)
    if weights is None:
        regular = T * _bose_times(xp, distance / T)
    else:
        fractions = xp.where(nearest, 1.0, distance[:, None] / offsets) / (q[:, None] + thermal_nu)
        regular = distance * (0.5 + (0 if bath.fermionic else 1j * T / q))
        regular = regular + 2j * T * q * (fractions @ weights)
    gaps = xp.where(np.eye(q.size, dtype=bool), 1.0, q[:, None] - q)
    c = -bath.numerator(q) * regular * (offsets / gaps[:, own:]).prod(1) / gaps[:, :own].prod(1)
    return c[: own + thermal], q[: own + thermal] + 1j * bath.origin


def require_complete(xp: Namespace, bath: RationalBath, thermal: int, c: Values) -> Values:
    """Refuse a Matsubara series that ends before the term which cancels a bath pole's."""
    index = bath.poles / (2 * np.pi * bath.T) + bath.fermionic / 2
    nearest = xp.round(index.real)
    return require(
        c,
        (nearest <= thermal) | (abs(index - nearest) > 0.01),
        "A pole of the bath meets a Matsubara frequency that lies beyond the last term, so that "
        'the truncated series is far off. Raise `terms`, or use method="pade".',
    )
