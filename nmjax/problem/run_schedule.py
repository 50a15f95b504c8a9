"""The signals and the segments of one run, which may have no length."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nmjax._jax.derivatives import is_differentiated
from nmjax._util.fields import with_fields
from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.sparse import values_of
from nmjax.problem.couplings import Lindblad
from nmjax.problem.drives import Driven, Operator, Scheduled, ending_at, is_signal, schedule
from nmjax.problem.problem import Problem

# A run of no length would leave nothing to interpolate, and lose the derivative in t. So it is
# integrated for this many radians, over which that derivative still has eight digits.
_SLIVER = 1e-6


def scheduled_run(
    problem: Problem, duration: Float[Array, ""]
) -> tuple[Problem, Float[Array, " segments+1"]]:
    """The problem with its signals scheduled, and the edges of the run's segments."""
    given = problem
    problem, edges = schedule(problem, problem.t0, jnp.array(jnp.inf))
    problem, edges = _without_repeated_edges(problem, given, edges)
    fastest = _first_rates(problem).max()
    sliver = _SLIVER / jnp.where(fastest > 0, fastest, 1)
    return problem, ending_at(edges, jnp.where(duration > 0, duration, sliver))


def _without_repeated_edges(
    problem: Problem, given: Problem, edges: Float[Array, " segments+1"]
) -> tuple[Problem, Float[Array, " segments+1"]]:
    """Move the segments of no length to the end, where they cost nothing.

    Pulses that switch together make such segments, and each would take a step. They stay if the
    edges are differentiated, since then they may open.
    """
    signals = filter(is_signal, jax.tree.leaves(given, is_leaf=is_signal))
    own_edges = [x for x in (signal.edges for signal in signals) if len(x)]
    if len(own_edges) < 2:
        return problem, edges
    may_open = is_differentiated(jnp.concatenate(own_edges)) > 0
    # Only the inner edges are compared. The first and the last are those of the run.
    is_kept = jnp.pad(edges[1:-2] != edges[2:-1], 1, constant_values=True) | may_open
    count = len(is_kept)
    rank = jnp.where(is_kept, jnp.cumsum(is_kept) - 1, count)
    kept = jnp.full(count, count - 1).at[rank].set(jnp.arange(count), mode="drop")

    def reordered(node: PyTree) -> PyTree:
        return with_fields(node, passed=node.passed[kept]) if _is_scheduled(node) else node

    problem = jax.tree.map(reordered, problem, is_leaf=_is_scheduled)
    return problem, jnp.append(edges[:1], edges[1:][kept])


def _is_scheduled(node: object) -> bool:
    return isinstance(node, Scheduled)


def time_scale(problem: Problem) -> Float[Array, ""]:
    """The slowest of the problem's own scales, for an equation that has no duration."""
    rates = _first_rates(problem)
    slowest = jnp.where(rates > 0, rates, jnp.inf).min()
    return 1 / jnp.where(slowest < jnp.inf, slowest, 1)


def _first_rates(problem: Problem) -> Float[Array, " rates"]:
    """The sizes of H, of the Lindblad rates and of the exponents at the start, as constants."""
    problem = jax.lax.stop_gradient(problem)
    rates = [_first_size(problem.H)]
    rates += [
        _first_size(x.operators["L"]) ** 2 for x in problem.couplings if isinstance(x, Lindblad)
    ]
    rates += [abs(bath.nu) for bath in problem.baths if isinstance(bath, ExponentSum)]
    return jnp.hstack(rates)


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
