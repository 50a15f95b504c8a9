"""Classical Gaussian noise by name. Each kind is a sum of exponentials, so nothing is fitted."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Namespace, Values, constant, namespace, numbers
from nmjax.baths.exponents import ExponentSum, joined

_TOLERANCES = 1e-10, 0.1
# Cutoffs closer than this leave no power law between them, and their terms would nearly cancel.
_LEAST_RATIO = 2


def _checked(value: NumbersLike, name: str, *, may_be_zero: bool = True) -> Values:
    """A finite parameter that is not negative, with a last axis to meet the terms."""
    x = numbers(value, name)
    is_good = (x < np.inf) & (x >= 0 if may_be_zero else x > 0)
    bound = ">= 0" if may_be_zero else "> 0"
    got = "" if is_traced(x) or x.ndim else f", but got {float(x)}"
    return require(x, is_good, f"`{name}` must be finite and {bound}{got}.")[..., None]


def _require_one_batch(**parameters: Values) -> None:
    shapes = {name: x.shape[:-1] for name, x in parameters.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"`{name}` has {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"Arrays of parameters are a batch, and must broadcast, but {found}."
        ) from None


class _PowerRule(NamedTuple):
    """z^−s ≈ w_∞ + Σ w_k / (r_k + z), for any s from 0 to 1, with poles that do not depend on s.

    It is the trapezoidal rule in log r for z^−s = (sin πs / π) ∫₀^∞ r^−s dr / (r + z), whose
    relative error is 4 exp(−2π²/step). The nodes beyond each end form a geometric series. Linear
    interpolation shares them between the last node and r = 0 or r = ∞, so no weight is negative.

    Attributes:
        step: The spacing of log r.
        logs: log r at the nodes, which straddle r = 1.
        least_z: The rule meets its tolerance from this z up to a little over 1.
    """

    step: float
    logs: Float[np.ndarray, " nodes"]
    least_z: float

    @classmethod
    def of(cls, least_z: float, tol: float) -> "_PowerRule":
        # The trapezoidal rule takes 80% of the tolerance, and the two ends take the rest.
        step = 2 * math.pi**2 / math.log(5 / tol)
        margin = -(step + math.log(tol)) / 2
        first = math.floor((math.log(least_z) - margin) / step - 0.5)
        last = max(math.ceil((margin + 1) / step - 0.5), 0)
        logs = step * (np.arange(first, last + 1) + 0.5)
        return cls(step, logs, math.exp(logs[0] + margin))

    @property
    def poles(self) -> Float[np.ndarray, " nodes+1"]:
        return np.r_[0.0, np.exp(self.logs)]

    def weights(self, xp: Namespace, s: Values) -> tuple[Values, Values]:
        """The weight of each pole, and w_∞."""
        weights = self.step * xp.sin(np.pi * s) / np.pi * xp.exp((1 - s) * self.logs)
        to_first = weights[..., :1] / xp.expm1((2 - s) * self.step)
        to_last = weights[..., -1:] / xp.expm1((1 + s) * self.step)
        at_zero = self._series(xp, 1 - s) * xp.exp((1 - s) * self.logs[0]) - to_first
        at_infinity = self._series(xp, s) * xp.exp(-s * self.logs[-1]) - to_last / self.poles[-1]
        nodes = np.arange(len(self.logs))
        weights = weights + to_first * (nodes == 0) + to_last * (nodes == nodes[-1])
        return joined(at_zero, weights), at_infinity

    def _series(self, xp: Namespace, power: Values) -> Values:
        """step (sin πp / π) Σ exp(−k p step) over k ≥ 1, which is finite at p = 0 too."""
        x = power * self.step
        is_small = x < 1e-3
        safe = xp.where(is_small, 1.0, x)
        return xp.sinc(power) * xp.where(is_small, 1 - x / 2 + x**2 / 12, safe / xp.expm1(safe))


def _least_ratio(ratio: Values, decades: float | None) -> float:
    """The least `low`/`high` that the terms must serve."""
    if decades is not None:
        if not (isinstance(decades, Real) and 0 < float(decades) <= 100):
            raise ValueError(f"`decades` must be a number from 0 to 100, but got {decades!r}.")
        return min(10.0**-decades, 1 / _LEAST_RATIO)
    ratio = constant(namespace(ratio), ratio)
    if is_traced(ratio):
        raise TypeError(
            "`low` or `high` is traced, and their ratio sets the number of terms. Pass `decades`, "
            "the largest log10(high / low) that will occur."
        )
    return float(np.min(np.asarray(ratio)))


class OneOverF(ExponentSum):
    """Classical noise whose spectrum is A/|ω|^α between two cutoffs.

        S(ω) = A (ω² + low²)^(−α/2) / (1 + ω²/high²)

    So S levels off below `low`, and has a Lorentzian cutoff at `high`. It is two-sided and in
    angular frequency: the variance is C(0) = ∫ S dω/2π. A fixed rule gives the terms, so every
    parameter may be traced. By default there are two for each decade, and about six more. Arrays
    are a batch.

    Args:
        amplitude: A. For a one-sided spectrum a/f^α in ordinary frequency, A = (2π)^α a/2.
        low: The low cutoff, an angular frequency. At α = 1 it dephases as a sharp one at `low`/2.
        high: The high cutoff, at least twice `low`.
        exponent: α, from 0 to 2.
        tol: The relative error of S at every |ω| up to `high`. Above that, the error stays under
            S(high) times `tol` or 1e-4, whichever is larger, and the far tail falls as 1/ω².
        decades: The largest log10(high/low), which is needed only if a cutoff is traced.

    References:
        Paladino, Galperin, Falci and Altshuler, Rev. Mod. Phys. 86, 361 (2014).

    Examples:
        >>> noise = nm.OneOverF(0.3, low=1e-5, high=1e3, exponent=0.9)
        >>> round(float(noise.power_spectrum(1.0)), 3)
        0.3
    """

    def __init__(
        self,
        amplitude: NumbersLike,
        low: NumbersLike,
        high: NumbersLike,
        exponent: NumbersLike = 1.0,
        *,
        tol: float = 1e-3,
        decades: float | None = None,
    ) -> None:
        if not (isinstance(tol, Real) and _TOLERANCES[0] <= float(tol) <= _TOLERANCES[1]):
            raise ValueError("`tol` must be a number from {:g} to {:g}.".format(*_TOLERANCES))
        A = _checked(amplitude, "amplitude")
        slowest = _checked(low, "low", may_be_zero=False)
        cutoff = _checked(high, "high", may_be_zero=False)
        alpha = _checked(exponent, "exponent")
        alpha = require(alpha, alpha <= 2, "`exponent` must be from 0 to 2.")
        _require_one_batch(amplitude=A, low=slowest, high=cutoff, exponent=alpha)
        ratio = slowest / cutoff
        message = f"`high` must be at least {_LEAST_RATIO} times `low`. Check their order."
        ratio = require(ratio, ratio * _LEAST_RATIO <= 1, message)

        # With z = (ω² + low²)/(high² − low²), the Lorentzian cutoff has its pole at z = −1.
        rule = _PowerRule.of(_least_ratio(ratio, decades) ** 2, tol)
        message = "`low` and `high` are more than `decades` apart. Raise it."
        ratio = require(ratio, ratio**2 >= rule.least_z * (1 - 1e-6), message)
        xp = namespace(A, alpha, ratio)
        weights, white = rule.weights(xp, alpha / 2)
        # Partial fractions split each pole times the cutoff into two Lorentzians, 2cν/(ν² + ω²).
        fractions = weights / (1 - rule.poles)
        fractions = joined(fractions, white - fractions.sum(axis=-1, keepdims=True))
        rates = (ratio**2 + (1 - ratio**2) * np.r_[rule.poles, 1.0]) ** 0.5
        scale = A * cutoff ** (1 - alpha) * (1 - ratio**2) ** (-alpha / 2)
        super().__init__(scale * fractions / (2 * rates), cutoff * rates)


class QuasiStatic(ExponentSum):
    """Gaussian noise that is constant within a run, and differs from one run to the next.

    Its correlation function is C(t) = σ², so it has no Markov rate and no steady state.

    Args:
        sigma: The standard deviation σ of the field that multiplies `Q`. An array is a batch.

    Examples:
        >>> noise = nm.Coupling(np.diag([0.5, -0.5]), nm.QuasiStatic(sigma=0.5))
        >>> ramsey = nm.solve(np.zeros((2, 2)), [noise], np.full((2, 2), 0.5), [2.0])
        >>> round(float(2 * ramsey.states[0, 0, 1].real), 5)  # exp(−σ²t²/2)
        0.60653
    """

    def __init__(self, sigma: NumbersLike) -> None:
        super().__init__(_checked(sigma, "sigma") ** 2, [0.0])


class LorentzianPeaks(ExponentSum):
    """Classical noise with a Lorentzian peak at each of ±ω₀.

        S(ω) = h γ² / (γ² + (ω − ω₀)²) + h γ² / (γ² + (ω + ω₀)²),    C(t) = h γ exp(−γt) cos ω₀t.

    Arrays are a batch. For several pairs of peaks, add them with `+`.

    Args:
        height: The height h of each peak. At ω₀ = 0 the two coincide, and S(0) is 2h.
        width: The half-width γ at half the height.
        center: The angular frequency ω₀.

    Examples:
        >>> noise = nm.OneOverF(0.3, 1e-5, 1e3) + nm.LorentzianPeaks(0.2, width=0.1, center=6.0)
        >>> round(float(noise.power_spectrum(6.0)), 3)
        0.25
    """

    def __init__(self, height: NumbersLike, width: NumbersLike, center: NumbersLike) -> None:
        h = _checked(height, "height")
        gamma = _checked(width, "width", may_be_zero=False)
        w0 = _checked(center, "center")
        _require_one_batch(height=h, width=gamma, center=w0)
        super().__init__(h * gamma * np.full(2, 0.5), gamma + w0 * np.array([1j, -1j]))
