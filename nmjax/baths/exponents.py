"""A correlation function written as a sum of decaying exponentials."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_count
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import HashableModule, Values, as_jax, numbers


def _as_terms(value: Any, name: str) -> Values:
    """Concrete terms stay in NumPy, which compiles nothing and can be checked under a trace."""
    terms = numbers(value, name, complex)
    return terms if terms.ndim else terms[None]


def _checked_terms(c: Values, nu: Values) -> tuple[Values, Values]:
    paired = zip(c.shape[::-1], nu.shape[::-1], strict=False)
    if c.shape[-1] != nu.shape[-1] or any(a != b and 1 not in (a, b) for a, b in paired):
        raise ValueError(
            "`c` and `nu` need the same number of terms on their last axis, and leading axes "
            f"that broadcast, but their shapes are {c.shape} and {nu.shape}."
        )
    message = (
        "`nu` must be finite with Re nu > 0, or 0 for an undamped mode, since a term is "
        "c exp(-nu t). Drop the terms that grow, or check the sign of `nu`."
    )
    c = require(c, abs(c) < np.inf, "`c` holds NaN or inf. Pass finite values.")
    return c, require(nu, (nu.real >= 0) & (abs(nu) < np.inf), message)


@dataclass(frozen=True, eq=False)
class FitOrigin:
    """What a fit stands for, from which the solvers tell whether it serves a job.

    Attributes:
        sources: The exact baths, one for each row of `c`.
        c: The amplitudes of the fit.
        nu: Its exponents.
        t_max: The end of the window of the fit, or zero if it had none.
        error: The largest |ΔC| in the window, relative to C at its start.
        area: ∫ |ΔC| dt over the window.
        samples: For a fit of G(z), the points −iz and their weights.
        tolerated: An estimate of its effect up to which the fit has been seen to serve.
    """

    sources: tuple[Any, ...]
    c: Values
    nu: Values
    t_max: float = 0.0
    error: float = math.inf
    area: float = math.inf
    samples: tuple[np.ndarray, np.ndarray] | None = None
    tolerated: float = 0.0
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)


class ExponentSum(HashableModule):
    """C(t) = Σ c exp(−ν t) for t ≥ 0, and C(−t) = conj C(t).

    Every method returns the batch shape followed by the shape of its argument. A sum that came
    from `fit` remembers its environment, so that a solver can warn when the fit is not good
    enough. `ExponentSum(bath.c, bath.nu)` is the same sum taken as exact.

    Args:
        c: The amplitudes, `(..., terms)`. Leading axes are a batch, and broadcast.
        nu: The exponents, `(..., terms)`, with Re ν ≥ 0. An undamped mode, with Re ν = 0, can be
            evolved in time, but has no Markov limit and no steady state.
        depth_costs: For `HEOM`, how much of the depth each quantum of each term takes. The default
            is one. A weak term can take more, which makes the hierarchy smaller. Zero marks a term
            so fast that it is kept as white noise of the rate c/ν, a terminator.

    Examples:
        >>> bath = nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> float(bath.power_spectrum(0.0))
        0.1
    """

    c: Complex[Array, "*#batch terms"] = batch_field(1)
    nu: Complex[Array, "*#batch terms"] = batch_field(1)
    depth_costs: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self, c: NumbersLike, nu: NumbersLike, *, depth_costs: Sequence[int] | None = None
    ) -> None:
        amplitudes, exponents = _checked_terms(_as_terms(c, "c"), _as_terms(nu, "nu"))
        self.c = as_jax(amplitudes)
        self.nu = as_jax(exponents)
        terms = exponents.shape[-1]
        given = [1] * terms if depth_costs is None else depth_costs
        costs = tuple(as_count(cost, "depth_costs", 0) for cost in given)
        if len(costs) != terms:
            raise ValueError(f"`depth_costs` needs one number for each of the {terms} terms.")
        self.depth_costs = None if set(costs) <= {1} else costs
        # Equinox's tree structure shows whether there is any attribute beside the fields, so
        # every sum has one.
        object.__setattr__(self, "_origins", ())

    @property
    def terms(self) -> int:
        """The number of exponentials."""
        return self.c.shape[-1]

    @property
    def origins(self) -> tuple[FitOrigin, ...]:
        """What the fits in this sum stand for. It is empty for a sum that is exact as it is."""
        return self.__dict__.get("_origins", ())

    def with_origins(self, *origins: FitOrigin) -> "ExponentSum":
        """The same sum, marked as a fit."""
        # No field, so the leaves stay `c` and `nu`, and whatever changes those drops the mark.
        return with_fields(self, _origins=origins)

    @property
    def pattern(self) -> tuple[Values, object] | None:
        """Concrete exponents that are conjugate where `nu` are, and the family that holds for."""
        return self.__dict__.get("_pattern") if is_traced(self.nu) else (np.asarray(self.nu), None)

    def with_pattern_of(self, nu: np.ndarray, family: object) -> "ExponentSum":
        """The same sum, whose traced exponents are known to be conjugate where these are."""
        return with_fields(self, _pattern=(nu, family))

    def __add__(self, other: "ExponentSum") -> "ExponentSum":
        """Two independent baths on one operator: the terms of both."""
        if not isinstance(other, ExponentSum):
            return NotImplemented

        def joined(a: Array, b: Array) -> Array:
            batch = jnp.broadcast_shapes(a.shape[:-1], b.shape[:-1])
            return jnp.concatenate([jnp.broadcast_to(x, batch + x.shape[-1:]) for x in (a, b)], -1)

        costs = [cost for x in (self, other) for cost in x.depth_costs or [1] * x.terms]
        both = ExponentSum(joined(self.c, other.c), joined(self.nu, other.nu), depth_costs=costs)
        return both.with_origins(*self.origins, *other.origins)

    @property
    def reorganisation_energy(self) -> Float[Array, "..."]:
        """λ = −Im G(0, ∞), which is (1/π) ∫₀^∞ J(ω)/ω dω."""
        return -self.half_fourier(0.0).imag

    def terms_against(self, x: Array) -> tuple[Array, Array]:
        """`c` and `nu` with room for the axes of `x` before their last, to meet `x[..., None]`."""
        room = (..., *(None,) * x.ndim, slice(None))
        return self.c[room], self.nu[room]

    def correlation(self, t: ArrayLike) -> Complex[Array, "..."]:
        """C(t)."""
        t = jnp.asarray(t, dtype=float)
        c, nu = self.terms_against(t)
        value = jnp.sum(c * jnp.exp(-nu * jnp.where(t < 0, -t, t)[..., None]), axis=-1)
        return jnp.where(t < 0, value.conj(), value)

    def half_fourier(self, w: ArrayLike) -> Complex[Array, "..."]:
        """G(ω, ∞) = ∫₀^∞ exp(iωt) C(t) dt: half the Markov rate, plus i times the Lamb shift."""
        w = jnp.asarray(w, dtype=float)
        c, nu = self.terms_against(w)
        return jnp.sum(c / (nu - 1j * w[..., None]), axis=-1)

    def power_spectrum(self, w: ArrayLike) -> Float[Array, "..."]:
        """S(ω) = 2 Re Σ c / (ν − iω)."""
        return 2 * self.half_fourier(w).real

    def spectral_density(self, w: ArrayLike) -> Float[Array, "..."]:
        """J(ω) = [S(ω) − S(−ω)] / 2, at any temperature."""
        w = jnp.asarray(w, dtype=float)
        return (self.power_spectrum(w) - self.power_spectrum(-w)) / 2
