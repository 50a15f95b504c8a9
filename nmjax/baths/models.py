"""The standard spectral densities, with QuTiP's parameters."""

import math
from functools import partial

import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from nmjax._util.tracing import require
from nmjax.baths.backend import Namespace, Values, parameter, readable
from nmjax.baths.environment import Correlator
from nmjax.baths.panels import graded_edges
from nmjax.baths.thermal import ThermalEnvironment

T_MIN_SHARE = 0.01
"""Where C(0) diverges, a fit follows C(t) from this fraction of the cutoff's time scale on."""

# B_2k / (2k)!, and the terms that are summed before the Euler-Maclaurin formula takes over.
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)
_DIRECT_TERMS = 12


def _gamma(xp: Namespace, x: Values) -> Values:
    return math.gamma(x) if xp is np else xp.exp(gammaln(x))


class Ohmic(ThermalEnvironment):
    """A thermal bath with a power law and an exponential cutoff.

        J(ω) = α ω^s ω_c^(1−s) exp(−ω/ω_c)

    Args:
        T: The temperature, ≥ 0.
        alpha: The coupling strength α.
        wc: The cutoff frequency.
        s: Any power > 0. Below 1, S(0) is infinite at T > 0.

    References:
        A. J. Leggett et al., Rev. Mod. Phys. 59, 1 (1987), whose α is normalised differently.

    Examples:
        >>> env = nm.Ohmic(T=0.5, alpha=0.1, wc=1.0, s=1.0)
        >>> float(env.power_spectrum(0.0))
        0.1
    """

    T: Float[Array, ""]
    alpha: Float[Array, ""]
    wc: Float[Array, ""]
    s: Float[Array, ""]

    def __init__(self, T: ArrayLike, alpha: ArrayLike, wc: ArrayLike, s: ArrayLike = 1.0) -> None:
        self.T = parameter(T, "T", ">= 0")
        self.alpha = parameter(alpha, "alpha", ">= 0")
        self.wc = parameter(wc, "wc", "> 0")
        s = parameter(s, "s", "> 0")
        self.s = require(s, readable(s) < 170, "`s` must be below 170, where C(0) overflows.")

    def _friction(self, xp: Namespace, w: Values) -> Values:
        x = w / self.wc
        shape = xp.exp((self.s - 1) * xp.log(xp.where(x == 0, 1.0, x)) - x)
        return self.alpha * xp.where((x == 0) & (self.s != 1), 0.0, shape)

    def _power(self, xp: Namespace) -> Values:
        return xp.where(self.alpha > 0, self.s, 1.0)

    def _edges(self, xp: Namespace) -> Values:
        # A fractional power needs panels that shrink much further towards ω = 0 than a whole one.
        # At the far end, J has fallen by about exp(−40), which is rounding.
        depth = xp.where(self.s == xp.round(self.s), 1e-4, 1e-14)
        width = xp.maximum(depth * self._thermal_width(xp, self.wc), 1e-17 * self.wc)
        return graded_edges(xp, [(xp.zeros(()), width)], (40 + 3 * self.s) * self.wc)

    def _reorganisation(self, xp: Namespace) -> Values:
        return self.alpha * self.wc * _gamma(xp, self.s) / np.pi

    def _correlator(self, xp: Namespace) -> Correlator:
        return partial(self._closed_form, xp)

    def _closed_form(self, xp: Namespace, t: Values) -> Values:
        # Expanding n(ω) in powers of exp(−ω/T) gives a Hurwitz zeta function:
        #     C(t) ∝ z^−p + 2 Re Σ_k (z + k ω_c/T)^−p,  z = 1 + iω_c t,  p = s + 1,  k = 1, 2, …
        # The first terms are summed, and the Euler-Maclaurin formula gives the rest.
        p = self.s + 1
        z = 1 + 1j * self.wc * t
        warm = 1e-17 * self.wc < self.T
        step = self.wc / xp.where(warm, self.T, self.wc)
        direct = xp.exp(-p * xp.log(z[..., None] + step * np.arange(1, _DIRECT_TERMS))).sum(-1)
        last = z + step * _DIRECT_TERMS
        ratio = step / last
        tail = 1 / (self.s * ratio) + 0.5
        rising = p * ratio
        for k, bernoulli in enumerate(_BERNOULLI):
            tail = tail + bernoulli * rising
            rising = rising * (p + 2 * k + 1) * (p + 2 * k + 2) * ratio**2
        thermal = xp.where(warm, 2 * (direct + tail * xp.exp(-p * xp.log(last))).real, 0.0)
        return self.alpha * self.wc**2 * _gamma(xp, p) / np.pi * (xp.exp(-p * xp.log(z)) + thermal)

    def _has_revivals(self) -> bool:
        return False


class DrudeLorentz(ThermalEnvironment):
    """The thermal bath of an overdamped oscillator.

        J(ω) = 2 λ γ ω / (γ² + ω²)

    Re C(t) diverges like −log t, so `correlation(0)` is infinite. A fit follows C(t) from
    t = 0.01/γ on, and matches its integral before that: see `fit`.

    Args:
        T: The temperature, ≥ 0.
        lam: The reorganisation energy λ.
        gamma: The cutoff frequency γ.

    Examples:
        >>> float(nm.DrudeLorentz(T=208, lam=35, gamma=106).spectral_density(106))
        35.0
    """

    T: Float[Array, ""]
    lam: Float[Array, ""]
    gamma: Float[Array, ""]

    def __init__(self, T: ArrayLike, lam: ArrayLike, gamma: ArrayLike) -> None:
        self.T = parameter(T, "T", ">= 0")
        self.lam = parameter(lam, "lam", ">= 0")
        self.gamma = parameter(gamma, "gamma", "> 0")

    def _friction(self, xp: Namespace, w: Values) -> Values:
        return 2 * self.lam / self.gamma / (1 + (w / self.gamma) ** 2)

    def _edges(self, xp: Namespace) -> Values:
        width = self._thermal_width(xp, self.gamma)
        return graded_edges(xp, [(xp.zeros(()), width)], 1e14 * self.gamma)

    def _reorganisation(self, xp: Namespace) -> Values:
        return self.lam

    def _t_min(self, xp: Namespace) -> Values:
        return T_MIN_SHARE / self.gamma * (self.lam > 0)

    def _has_revivals(self) -> bool:
        return False


class Underdamped(ThermalEnvironment):
    """The thermal bath of one damped mode. It also holds at and beyond critical damping, Γ = 2ω₀.

        J(ω) = λ² Γ ω / ((ω₀² − ω²)² + Γ² ω²)

    Args:
        T: The temperature, ≥ 0.
        lam: The coupling strength λ.
        gamma: The width Γ.
        w0: The resonance frequency.

    Examples:
        >>> float(nm.Underdamped(T=0, lam=0.5, gamma=0.1, w0=1).reorganisation_energy)
        0.125
    """

    T: Float[Array, ""]
    lam: Float[Array, ""]
    gamma: Float[Array, ""]
    w0: Float[Array, ""]

    def __init__(self, T: ArrayLike, lam: ArrayLike, gamma: ArrayLike, w0: ArrayLike) -> None:
        self.T = parameter(T, "T", ">= 0")
        self.lam = parameter(lam, "lam")
        self.gamma = parameter(gamma, "gamma", "> 0")
        self.w0 = parameter(w0, "w0", "> 0")

    def _friction(self, xp: Namespace, w: Values) -> Values:
        x = w / self.w0
        damping = self.gamma / self.w0
        strength = (self.lam / self.w0) ** 2 / self.w0
        return strength * damping / (((1 - x) * (1 + x)) ** 2 + (damping * x) ** 2)

    def _edges(self, xp: Namespace) -> Values:
        peak = xp.minimum(self.gamma, self.w0) / 2
        origin = self._thermal_width(xp, self.w0 * xp.minimum(self.w0 / self.gamma, 0.5))
        features = [(-self.w0, peak), (xp.zeros(()), origin), (self.w0, peak)]
        # J falls like 1/ω³, so the tail beyond this mesh holds about 1e-12 of C(0).
        return graded_edges(xp, features, 1e6 * (self.w0 + self.gamma))

    def _reorganisation(self, xp: Namespace) -> Values:
        return (self.lam / self.w0) ** 2 / 2

    def _has_revivals(self) -> bool:
        return False
