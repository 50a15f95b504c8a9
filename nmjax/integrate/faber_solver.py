"""The Faber series as a diffrax solver, for large states."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Int

from nmjax.integrate.faber import FaberStep, Series
from nmjax.integrate.ode import Cascade


class _Dense(diffrax.AbstractLocalInterpolation):
    """The values within a step. The blocks themselves are known only at its end."""

    t0: Any
    t1: Any
    series: Series
    end: dict[str, Any]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> dict[str, Any]:
        fraction = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        return self.end | {"values": self.series.at(fraction[None])}


class FaberSolver(diffrax.AbstractAdaptiveSolver):
    """It needs the cascade itself, and never calls the vector field of its term.

    Attributes:
        degree: The degree of the polynomial, which is even.
        locate: Gives the cascade, the segment and the length of a step between two times.
    """

    degree: int = eqx.field(static=True)
    locate: Callable[[Any, Any], tuple[Cascade, Int[Array, ""], Array]]

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = _Dense

    def order(self, terms: Any) -> int:
        return self.degree // 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        ode, segment, length = self.locate(t0, t1)
        step = FaberStep(self.degree, ode, y0["blocks"], segment, length)
        values = step.series.summed(step.coefficients[:, None])
        y1 = {"blocks": step.ends, "values": values, "probe": y0["probe"]}
        unchecked = jax.tree.map(jnp.zeros_like, y1)
        errors = {"blocks": unchecked["blocks"] | step.errors, "probe": step.probe_error()}
        dense = {"series": step.series, "end": y1}
        return y1, stop_gradient(unchecked | errors), dense, None, diffrax.RESULTS.successful
