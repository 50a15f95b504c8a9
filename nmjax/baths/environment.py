"""The base of every exact bath, and sums of baths."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax.baths.backend import (
    HashableModule,
    Namespace,
    Values,
    as_jax,
    evaluate,
    namespace,
    numbers,
)
from nmjax.baths.panels import Panels

Correlator = Callable[[Values], Values]


class Environment(HashableModule):
    """The base class of exact Gaussian baths. It has the same methods as an `ExponentSum`.

    Every environment is a pytree of arrays. It can be built from tracers, and passed through
    `jit`, `vmap` and `grad`. Each method returns the shape of its argument. The sum `a + b` is
    two independent baths on one operator.

    Examples:
        >>> env = nm.Ohmic(T=0.5, alpha=0.1, wc=1.0)
        >>> isinstance(env, nm.Environment), env.correlation(np.zeros((2, 3))).shape
        (True, (2, 3))
    """

    def spectral_density(self, w: ArrayLike) -> Float[Array, "..."]:
        """J(ω) = [S(ω) − S(−ω)] / 2, which is odd.

        Args:
            w: Frequencies, of any shape.

        Returns:
            A real array with the shape of `w`.
        """
        return as_jax(evaluate(self, "_density", numbers(w, "w")))

    def power_spectrum(self, w: ArrayLike) -> Float[Array, "..."]:
        """S(ω) = ∫ exp(iωt) C(t) dt: the rate at which the bath takes up the energy ω.

        Args:
            w: Frequencies, of any shape.

        Returns:
            A real array with the shape of `w`.
        """
        return as_jax(evaluate(self, "_spectrum", numbers(w, "w")))

    def correlation(self, t: ArrayLike) -> Complex[Array, "..."]:
        """C(t) = ⟨B(t) B(0)⟩, with C(−t) = conj C(t).

        Args:
            t: Times of either sign, of any shape.

        Returns:
            A complex array with the shape of `t`.
        """
        return as_jax(evaluate(self, "_correlation", numbers(t, "t")))

    def half_fourier(self, w: ArrayLike) -> Complex[Array, "..."]:
        """G(ω, ∞) = ∫₀^∞ exp(iωt) C(t) dt: half the Markov rate, plus i times the Lamb shift.

        Args:
            w: Frequencies, of any shape.

        Returns:
            A complex array with the shape of `w`.
        """
        return as_jax(evaluate(self, "_half_fourier", numbers(w, "w")))

    @property
    def reorganisation_energy(self) -> Float[Array, ""]:
        """λ = (1/π) ∫₀^∞ J(ω)/ω dω = −Im G(0, ∞)."""
        return as_jax(evaluate(self, "_reorganisation"))

    def __add__(self, other: "Environment") -> "EnvironmentSum":
        return EnvironmentSum(self, other) if isinstance(other, Environment) else NotImplemented

    def __radd__(self, other: int) -> "Environment":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For `sum`.

    def __repr__(self) -> str:
        return describe(self)

    @abc.abstractmethod
    def _spectrum(self, xp: Namespace, w: Values) -> Values: ...

    @abc.abstractmethod
    def _correlator(self, xp: Namespace) -> Correlator:
        """The function C, with whatever its calls can share already computed."""

    @abc.abstractmethod
    def _half_fourier(self, xp: Namespace, w: Values) -> Values: ...

    def _correlation(self, xp: Namespace, t: Values) -> Values:
        return self._correlator(xp)(t)

    def _density(self, xp: Namespace, w: Values) -> Values:
        return (self._spectrum(xp, w) - self._spectrum(xp, -w)) / 2

    def _reorganisation(self, xp: Namespace) -> Values:
        return -self._half_fourier(xp, xp.zeros(())).imag

    def _t_min(self, xp: Namespace) -> Values:
        """Zero if C(0) is finite. If not, the short time from which a fit follows C(t)."""
        return xp.zeros(())

    def _horizon(self) -> Values:
        """The last time at which C(t) is known. It is traced only if the times are."""
        return np.inf

    def _has_revivals(self) -> bool:
        """Whether C(t) could have a narrow peak at a late time."""
        return True


class SpectralEnvironment(Environment):
    """An environment given by S(ω), from which C and G follow by integration."""

    @abc.abstractmethod
    def _edges(self, xp: Namespace) -> Values:
        """A mesh that covers S(ω), on whose panels it is a polynomial to rounding."""

    def _panels(self, xp: Namespace) -> Panels:
        return Panels.sample(lambda w: self._spectrum(xp, w), self._edges(xp))

    def _correlator(self, xp: Namespace) -> Correlator:
        panels = self._panels(xp)
        diverges = self._t_min(xp) > 0
        # A 1/ω tail that stopped short at the mesh's end would ring in dC/dt, however far out.
        # This factor takes it smoothly down to exp(−30) at the two ends.
        fade = xp.exp(-60 * diverges * abs(panels.nodes) / (panels.right[-1] - panels.left[0]))
        faded = panels._replace(values=panels.values * fade / (2 * np.pi))
        return lambda t: faded.fourier(xp, t) + xp.where((t == 0) & diverges, np.inf, 0.0)

    def _shift(self, xp: Namespace, w: Values) -> Values:
        return self._panels(xp).hilbert(xp, w) / (2 * np.pi)

    def _half_fourier(self, xp: Namespace, w: Values) -> Values:
        return self._spectrum(xp, w) / 2 + 1j * self._shift(xp, w)


class EnvironmentSum(Environment):
    """Independent baths on one operator, whose J, S and C add. `a + b` makes one.

    Args:
        parts: One or more environments. Their temperatures may differ.

    Examples:
        >>> env = nm.DrudeLorentz(T=1, lam=0.1, gamma=2) + nm.Ohmic(T=0, alpha=np.pi, wc=1, s=1)
        >>> round(float(env.reorganisation_energy), 12)
        1.1
    """

    parts: tuple[Environment, ...]

    def __init__(self, *parts: Environment) -> None:
        if not parts or not all(isinstance(part, Environment) for part in parts):
            raise TypeError(f"`parts` must be one or more environments, but got {parts!r}.")
        nested = (p.parts if isinstance(p, EnvironmentSum) else (p,) for p in parts)
        self.parts = tuple(part for group in nested for part in group)

    @property
    def emission(self) -> Environment:
        """The sum of the parts' `emission`."""
        return EnvironmentSum(*(getattr(part, "emission") for part in self.parts))  # noqa: B009

    @property
    def absorption(self) -> Environment:
        """The sum of the parts' `absorption`."""
        return EnvironmentSum(*(getattr(part, "absorption") for part in self.parts))  # noqa: B009

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _density(self, xp: Namespace, w: Values) -> Values:
        return sum(part._density(xp, w) for part in self.parts)

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        return sum(part._spectrum(xp, w) for part in self.parts)

    def _correlator(self, xp: Namespace) -> Correlator:
        terms = [part._correlator(xp) for part in self.parts]
        return lambda t: sum(term(t) for term in terms)

    def _half_fourier(self, xp: Namespace, w: Values) -> Values:
        return sum(part._half_fourier(xp, w) for part in self.parts)

    def _reorganisation(self, xp: Namespace) -> Values:
        return sum(part._reorganisation(xp) for part in self.parts)

    def _t_min(self, xp: Namespace) -> Values:
        return earliest_t_min(xp, xp.stack([part._t_min(xp) for part in self.parts]))

    def _horizon(self) -> Values:
        ends = [part._horizon() for part in self.parts]
        return namespace(ends).asarray(ends).min()

    def _has_revivals(self) -> bool:
        return any(part._has_revivals() for part in self.parts)


def earliest_t_min(xp: Namespace, t_mins: Values) -> Values:
    """The smallest of the times that is not zero, or zero if all are."""
    return xp.where(t_mins > 0, t_mins, t_mins.max()).min()


def describe(module: Any) -> str:
    """A `repr` that shows scalars by value and arrays by shape."""

    def show(value: Any) -> str:
        if isinstance(value, Array | np.ndarray):
            if value.ndim:
                return f"<array {value.shape}>"
            try:
                return f"{float(value):.6g}"
            except TypeError:
                return "<traced>"
        return repr(value)

    fields = (f"{name}={show(getattr(module, name))}" for name in module.__dataclass_fields__)
    return f"{type(module).__name__}({', '.join(fields)})"
