"""The signals and the segments of one run, which may have no length."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.sparse import values_of
from nmjax.problem.couplings import Lindblad
from nmjax.problem.drives import Driven, Operator, ending_at, schedule
from nmjax.problem.problem import Problem

# A run of no length would leave nothing to interpolate, and lose the derivative in t. So it is
# integrated for this many radians, over which that derivative still has eight digits.
_SLIVER = 1e-6


def scheduled_run(
    problem: Problem, duration: Float[Array, ""]
) -> tuple[Problem, Float[Array, " segments+1"]]:
    """The problem with its signals scheduled, and the edges of the run's segments."""
    problem, edges = schedule(problem, problem.t0, jnp.array(jnp.inf))
    sliver = _SLIVER * time_scale(problem)
    return problem, ending_at(edges, jnp.where(duration > 0, duration, sliver))


def time_scale(problem: Problem) -> Float[Array, ""]:
    """About the inverse of the fastest frequency or decay at the start, with no derivative.

    It gives the problem's unit to an equation that has no duration. Any signals must be scheduled.
    """
    problem = jax.lax.stop_gradient(problem)
    rate = _first_size(problem.H)
    for coupling in problem.couplings:
        if isinstance(coupling, Lindblad):
            rate += _first_size(coupling.operators["L"]) ** 2
    for bath in problem.baths:
        if isinstance(bath, ExponentSum):
            rate += abs(bath.nu).max()
    return 1 / jnp.where(rate > 0, rate, 1)


def _first_size(operator: Operator) -> Float[Array, ""]:
    if not isinstance(operator, Driven):
        return abs(values_of(operator)).max()
    start = jnp.zeros(1)
    size = 0.0 if operator.constant is None else _first_size(operator.constant)
    for control, signal in zip(operator.controls, operator.signals, strict=True):
        size += _first_size(control) * abs(signal.at(start, None)).max()
    if operator.function is not None:
        size += abs(operator.function.at(start, None)).max()
    return jnp.asarray(size)
