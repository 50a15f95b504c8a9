"""Whether the drives of a problem have a stated period."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nmjax._util.precision import epsilon
from nmjax.problem.drives import Signal, is_signal, schedule
from nmjax.problem.extent import sample_fractions
from nmjax.problem.functions import TimeFunction
from nmjax.problem.problem import Problem
from nmjax.problem.pulses.base import within_reach

# A function that gives a whole matrix is sampled less often, since each value may be large.
_SAMPLES = 512
_SAMPLES_OF_A_MATRIX = 64


def periodic_operators(problem: Problem, period: Float[Array, ""]) -> dict[str, Bool[Array, ""]]:
    """For each driven operator, whether it repeats after `period`."""
    found = {}
    for name, operator in jax.lax.stop_gradient(problem).operators.items():
        signals = [x for x in jax.tree.leaves(operator, is_leaf=is_signal) if is_signal(x)]
        if signals:
            repeat = [_repeats(signal, jax.lax.stop_gradient(period)) for signal in signals]
            found[name] = jnp.array(repeat).all()
    return found


def _repeats(signal: Signal, period: Array) -> Bool[Array, ""]:
    """A pulse need repeat only between its first and last edge, so it may span a single period."""
    scheduled, _ = schedule(signal, jnp.zeros(()), period)
    edges = within_reach(signal.edges)
    count = _SAMPLES_OF_A_MATRIX if scheduled.shape else _SAMPLES
    t = period * sample_fractions(count)
    # One more sample in each piece, however narrow. It is off centre, where a sine has no node.
    t = jnp.append(t, (edges[:-1] + 0.382 * jnp.diff(edges)) % period)
    # Rounding decides on which side of a jump a sample falls, so those on an edge do not count.
    periods_from_edge = (t[:, None] - edges) / period
    is_off_edges = (abs(periods_from_edge - jnp.round(periods_from_edge)) > 1e-9).all(axis=1)

    def values_at(times: Array) -> Array:
        return scheduled.at(times, None).reshape(-1, len(times))

    here = values_at(t)
    misses = abs(values_at(t + period) - here)
    if len(edges) and not isinstance(signal, TimeFunction):
        ahead = jnp.where(t + period < edges[-1], misses, 0)
        behind = jnp.where(t - period > edges[0], abs(values_at(t - period) - here), 0)
        misses = ahead + behind
    largest_miss = jnp.where(is_off_edges, misses, 0).max()
    swing = abs(here - here.mean(axis=1, keepdims=True)).max()
    # A millionth of the swing in double precision, plus the rounding of the values themselves.
    allowed = epsilon() ** 0.38 * swing + 100 * epsilon() * abs(here).max()
    # NaN passes, so that the check that knows its cause reports it.
    return ~(largest_miss > allowed)
