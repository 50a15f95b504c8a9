"""Pads a run's output times, bath terms and pulse pieces, so that nearby sizes compile once.

The padding is inert. The spare times repeat the last, and the spare terms have no amplitude and
repeat an exponent. So the steps and the checks are those of the problem as it was given. Both the
padding and its removal are done in NumPy, since each slice of a JAX array would compile too.
"""

from collections.abc import Callable
from functools import cache
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from nmjax._jax.compiling import without_compiling
from nmjax._util.capacity import Axis, capacities, rounded_up
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.exponents import ExponentSum
from nmjax.methods.method import Method
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.padded_pulses import is_paddable, padded_pulse, pulse_axis
from nmjax.problem.problem import Problem
from nmjax.problem.pulses import Pulse

# The blocks of memory that have leading axes over the exponents, and how many.
_EXPONENT_AXES = {"filtered": 1, "maps": 1, "pairs": 2}
# Spare times that hold this many numbers cost less than the call itself.
_FREE_NUMBERS = 256
# For a larger result, the cumulant's time goes to its terms, and each spare one would show.
_SMALL_RESULT = 2**13
# A batch with more numbers in its result gets no room before it needs any: it would be copied.
_LARGEST_COPIED = 2**16


class Padding(NamedTuple):
    """A caller's leave for `run` to pad, which says what the computation gives.

    It must treat each output time by itself, so that repeating the last changes nothing, and its
    output may show the number of exponents only in an `ExtendedState`.

    Attributes:
        timeless: The keys of the output whose arrays have no axis of times. All others have it
            first, except for those of an `ExtendedState`.
    """

    timeless: tuple[str, ...] = ()

    def applied(
        self, name: Any, method: Method, problem: Problem, ts: Any, batch: tuple, size: int
    ) -> "Padded":
        """The padded arguments of the computation `name`, with `size` numbers for each member."""
        # A method from outside may depend on the grid of times, or on the number of terms.
        if not method._is_built_in:
            return Padded(problem, ts)
        nodes, structure = jax.tree.flatten(problem, is_leaf=_is_whole)
        free = _FREE_NUMBERS // (prod(batch) * problem.dimension**2)
        axes = {k: pulse_axis(x) for k, x in enumerate(nodes) if is_paddable(x)}
        # An implicit solver pays for the cube of the number of terms.
        if not (method.has_hierarchy or method.solver is not None or is_traced(problem.start)):
            axes |= {
                k: _terms_axis(x.terms, free, size) for k, x in enumerate(nodes) if _has_terms(x)
            }
        if ts is not None and not is_traced(ts):
            axes[-1] = _times_axis(len(ts), free)
        if batch and prod(batch) * size > _LARGEST_COPIED:
            axes = {k: x._replace(snug=x.length) for k, x in axes.items()}
        family = name, jax.tree.structure(method), structure, problem.dimension, batch
        lengths = dict(zip(axes, capacities(family, list(axes.values())), strict=True))
        times = None
        if (length := lengths.pop(-1, 0)) and ts is not None and length > len(ts):
            times = len(ts)
            ts = _extended(ts, length)
        for k, length in lengths.items():
            pad = padded_pulse if isinstance(nodes[k], Pulse) else _padded_sum
            nodes[k] = pad(nodes[k], length)
        padded = structure.unflatten(nodes)
        if problem.start is not None and padded.exponents > problem.exponents:
            padded = with_fields(padded, start=_padded_start(problem, padded))
        return Padded(padded, ts, lambda x: self._trimmed(x, problem, padded, times, len(batch)))

    def _trimmed(
        self, output: PyTree, given: Problem, padded: Problem, times: int | None, batch_axes: int
    ) -> PyTree:
        def trimmed(node: Any) -> Any:
            if isinstance(node, ExtendedState):
                return _trimmed_state(node, given, padded)
            if times is None:
                return node
            return without_compiling(lambda x: x[(*[slice(None)] * batch_axes, slice(times))], node)

        kept = {key: output[key] for key in self.timeless if key in output}
        if not kept:
            return jax.tree.map(trimmed, output, is_leaf=_is_whole)
        rest = {key: x for key, x in output.items() if key not in kept}
        return jax.tree.map(trimmed, rest, is_leaf=_is_whole) | kept


class Padded(NamedTuple):
    """The arguments of a computation, and what takes its output back to the given sizes."""

    problem: Problem
    ts: Any
    trimmed: Callable[[PyTree], PyTree] = lambda output: output


def _is_whole(node: Any) -> bool:
    return _is_whole_kind(type(node))


@cache
def _is_whole_kind(kind: type) -> bool:
    return issubclass(kind, ExponentSum | Pulse | ExtendedState)


def _has_terms(node: Any) -> bool:
    return type(node) is ExponentSum and node.terms > 0 and not is_traced(node.c, node.nu)


def _times_axis(length: int, free: int) -> Axis:
    snug = rounded_up(length + max(length // 20, free), 3 if length < 2 * free else 6)
    return Axis("times", length, snug, max(snug, length + length // 3 + 2 * free))


def _terms_axis(length: int, free: int, size: int) -> Axis:
    snug = length + max(length // 8, 2 if free >= 16 and size <= _SMALL_RESULT else 1)
    return Axis("terms", length, snug, 2 * length + 1 + free // 4)


def _extended(array: Any, length: int) -> np.ndarray:
    """The last axis lengthened, by repeating its last entry."""
    return np.asarray(array).take(np.arange(length), axis=-1, mode="clip")


def _padded_sum(bath: ExponentSum, terms: int) -> ExponentSum:
    c = _extended(bath.c, terms)
    c[..., bath.terms :] = 0
    return with_fields(bath, c=c, nu=_extended(bath.nu, terms), depth_costs=None)


def _is_given(given: Problem, padded: Problem) -> np.ndarray:
    """Whether each exponent of the padded problem is one of the given."""
    pairs = zip(given.baths, padded.baths, strict=True)
    sums = [(a, b) for a, b in pairs if isinstance(a, ExponentSum) and isinstance(b, ExponentSum)]
    return np.concatenate([np.arange(b.terms) < a.terms for a, b in sums])


def _along_exponents(state: ExtendedState, change: Callable[[Any, int], Any]) -> ExtendedState:
    """`change(array, axis)` on each axis that runs over the exponents."""
    memory = dict(state.memory)
    first = state.state.ndim - 2
    for name in memory.keys() & _EXPONENT_AXES:
        for axis in range(first, first + _EXPONENT_AXES[name]):
            memory[name] = change(memory[name], axis)
    return with_fields(state, memory=memory, c=change(state.c, -1), nu=change(state.nu, -1))


def _padded_start(given: Problem, padded: Problem) -> ExtendedState:
    assert given.start is not None
    start = with_fields(given.start, baths=padded.bath_layout)
    if not start.c.size:
        return start
    is_given = _is_given(given, padded)
    sources = np.cumsum(is_given) - 1

    def spread(array: Any, axis: int) -> np.ndarray:
        array = np.asarray(array).take(sources, axis)
        np.moveaxis(array, axis, 0)[~is_given] = 0
        return array

    return with_fields(_along_exponents(start, spread), nu=np.asarray(start.nu)[..., sources])


def _trimmed_state(state: ExtendedState, given: Problem, padded: Problem) -> ExtendedState:
    if padded.exponents == given.exponents:
        return state
    state = with_fields(state, baths=given.bath_layout)
    if not state.c.size:
        return state
    kept = np.flatnonzero(_is_given(given, padded))
    return _along_exponents(
        state, lambda array, axis: without_compiling(lambda x: x.take(kept, axis), array)
    )
