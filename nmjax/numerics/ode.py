"""How an equation presents itself to an integrator: as a cascade of linear equations.

Every master equation here is triangular. The bath's auxiliary operators obey linear equations
that do not involve the state, and the state obeys a linear equation built from them. Each such
equation is a `Tier`, and `ODE.flow` hands them to the integrator one after another.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PyTree

from nmjax.numerics.products import total

Values = Inexact[Array, "*shape times"]

ALL = slice(None)


@dataclass(frozen=True)
class Tier:
    """dy/dt = −rates y + apply(y) + turn(y) + source, with y(0) = initial.

    Attributes:
        initial: The value at t = 0. Everything else has one more axis, for the times.
        source: The part that does not depend on y.
        apply: A real-linear map that is not stiff.
        rates: Elementwise decay rates, constant in time, which may be stiff.
        turn: Another such map, which acts on each entry of the first axis by itself.
        is_dormant: Whether `turn` is zero in value, and is there only for its derivative.
        unit: The size of y to which the absolute tolerance refers.
        split: With `rates`, where the first axis falls into two parts that mostly drive each
            other. Improving them in turn halves the iterations.
    """

    initial: Array
    source: Values | None = None
    apply: Callable[[Values], Values] | None = None
    rates: Array | None = None
    turn: Callable[[Values], Values] | None = None
    is_dormant: bool = False
    unit: ArrayLike = 1.0
    split: int | None = None

    @property
    def is_quadrature(self) -> bool:
        return self.apply is None and self.rates is None and self.turn is None

    def gentle_terms(
        self, y: Values, part: slice = ALL, with_dormant: bool = False
    ) -> list[Values]:
        """`apply` and `turn`, on a part of the first axis."""
        terms = [] if self.apply is None else [self.apply(y)[part]]
        if self.turn is not None and (with_dormant or not self.is_dormant):
            terms.append(self.turn(y[part]))
        return terms

    def linear_part(self, y: Values, part: slice = ALL, with_dormant: bool = True) -> Values:
        terms = self.gentle_terms(y, part, with_dormant)
        if self.rates is not None:
            terms.append(-self.rates[part] * y[part])
        return total(terms) if terms else jnp.zeros_like(y)


Track = Callable[[Tier], Values]


class ODE(eqx.Module):
    """A cascade of tiers on [edges[0], edges[-1]], smooth between consecutive edges."""

    @property
    @abstractmethod
    def edges(self) -> Float[Array, " segments+1"]:
        """Sorted times from zero to the end, which may repeat."""

    @property
    @abstractmethod
    def first_step(self) -> Float[Array, ""]:
        """A step short enough to see the fastest transient."""

    @abstractmethod
    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The fastest oscillation that a derivative can have, even where the solution has none."""

    @abstractmethod
    def flow(self, t: Float[Array, " times"], segment: Int[Array, ""], track: Track) -> PyTree:
        """Pass each tier to `track`, and return smooth functions of the solutions, times last."""

    def observe(self, t: Float[Array, " times"], values: PyTree) -> PyTree:
        """What to keep at the output times `t`, of the `values` that `flow` returns."""
        return values

    def initial(self) -> list[Array]:
        """The value of each tier at the start."""
        found = []

        def track(tier: Tier) -> Values:
            found.append(tier.initial)
            return tier.initial[..., None]

        self.flow(self.edges[:1], jnp.zeros((), jnp.int32), track)
        return found


class Control(eqx.Module):
    """The tolerances and limits of an integration."""

    rtol: float | Array
    atol: float | Array
    max_step: float | Array
    max_steps: int = eqx.field(static=True)
    solver: Any = eqx.field(static=True)


class Solution(NamedTuple):
    """Outputs with the times last. The rest is in floats, as a derivative rule needs."""

    outputs: PyTree
    steps: Float[Array, ""]
    unfinished: Float[Array, ""]


def stationary(tier: Tier) -> Values:
    """A `Track` for t → ∞, of a tier with decaying `rates`, a constant source and no `apply`."""
    rates = tier.rates
    assert rates is not None and tier.apply is None

    def divide(_: Any, y: Values) -> Values:
        return y / rates

    return jax.lax.custom_linear_solve(lambda y: -tier.linear_part(y), tier.source, divide, divide)
