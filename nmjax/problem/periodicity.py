"""Whether the drives of a problem have a stated period."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nmjax._util.precision import epsilon
from nmjax.problem.drives import Signal, is_signal, schedule
from nmjax.problem.functions import TimeFunction
from nmjax.problem.problem import Problem

# A function that gives a whole matrix is sampled less often, since each value may be large.
_SAMPLES = 512
_SAMPLES_OF_A_MATRIX = 64


def periodic_operators(problem: Problem, period: Float[Array, ""]) -> dict[str, Bool[Array, ""]]:
    """For each driven operator, whether it repeats after `period`."""
    found = {}
    for name, operator in jax.lax.stop_gradient(problem).operators.items():
        signals = [x for x in jax.tree.leaves(operator, is_leaf=is_signal) if is_signal(x)]
        if signals:
            found[name] = jnp.array(
                [_repeats(x, jax.lax.stop_gradient(period)) for x in signals]
            ).all()
    return found


def _repeats(signal: Signal, period: Array) -> Bool[Array, ""]:
    """A pulse need repeat only between its first and last edge, so it may span a single period."""
    scheduled: Any = schedule(signal, jnp.zeros(()), period)[0]
    edges = signal.edges
    count = _SAMPLES_OF_A_MATRIX if scheduled.shape else _SAMPLES
    # The golden ratio keeps the samples off the jumps. A narrow piece shows between its edges.
    t = period * (jnp.arange(1, count + 1) * 0.6180339887 % 1)
    t = jnp.append(t, (edges[:-1] + 0.382 * jnp.diff(edges)) % period)
    is_clear = (
        abs((t[:, None] - edges) / period - jnp.round((t[:, None] - edges) / period)) > 1e-9
    ).all(1)
    here, later = (scheduled.at(x, None).reshape(-1, len(t)) for x in (t, t + period))
    misses = abs(later - here) * is_clear
    if len(edges) and not isinstance(signal, TimeFunction):
        earlier = scheduled.at(t - period, None)
        misses = misses * (t + period < edges[-1]) + abs(earlier - here) * is_clear * (
            t - period > edges[0]
        )
    swing = abs(here - here.mean(axis=1, keepdims=True)).max()
    return ~(misses.max() > epsilon() ** 0.38 * swing + 100 * epsilon() * abs(here).max())
