"""Pads a run's output times, bath terms and pulse pieces, so that nearby sizes compile once.

Each length is rounded up to a fixed bucket, so a program never depends on the calls before it.

The padding is inert. The spare times repeat the last, and the spare terms have no amplitude and
repeat an exponent. So the steps and the checks are those of the problem as it was given. Both the
padding and its removal are done in NumPy, since each slice of a JAX array would compile too.
"""

from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, PyTree

from nmjax._jax.compiling import without_compiling
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.baths.exponents import ExponentSum
from nmjax.methods.plan import Buckets, Padding
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.padded_pulses import is_paddable, padded_pulse
from nmjax.problem.problem import Problem
from nmjax.problem.pulses import Pulse
from nmjax.runtime.task import Task

# Spare times that hold this many numbers cost less than the call itself.
_FREE_NUMBERS = 256
# In a larger result, the cumulant's time goes to its terms, and each spare one would show.
_SMALL_RESULT = 2**10
# A batch with more numbers in its result is not padded, since the result would then be copied.
_LARGEST_COPIED = 2**16


class Padded(NamedTuple):
    """The arguments of a computation, and what takes its output back to the given sizes."""

    problem: Problem
    ts: Values | None
    trimmed: Callable[[PyTree], PyTree] = lambda output: output


def _rounded_up(length: int, digits: int, least_step: int) -> int:
    """The next number that has so many binary digits, and is a multiple of `least_step`."""
    step = max(1 << max(length.bit_length() - digits, 0), least_step)
    return -(-length // step) * step


def times_bucket(length: int, numbers: int) -> int:
    """For output times that each hold so many numbers. At most an eighth is spare, or else free."""
    free = max(_FREE_NUMBERS // numbers, 1)
    return _rounded_up(length, 4, least_step=1 << (free.bit_length() - 1))


def terms_bucket(length: int, buckets: Buckets, result_size: int) -> int:
    if buckets is Buckets.EXACT:
        return length
    if buckets is Buckets.COARSE and result_size <= _SMALL_RESULT:
        return _rounded_up(length, 1, least_step=8)
    return _rounded_up(length, 3, least_step=2)


def padded(
    task: Task, padding: Padding, problem: Problem, ts: Values | None, batch: tuple[int, ...]
) -> Padded:
    """The arguments of a task, padded as far as its method allows."""
    result_size = prod(batch) * task.size
    if task.timeless is None or (batch and result_size > _LARGEST_COPIED):
        return Padded(problem, ts)
    # A traced memory could not be spread over more exponents without compiling.
    buckets = Buckets.EXACT if is_traced(problem.start) else padding.terms

    def padded_node(node: object) -> object:
        if is_paddable(node):
            return padded_pulse(node)
        if type(node) is ExponentSum and node.terms > 0 and not is_traced(node.c, node.nu):
            return _padded_sum(node, terms_bucket(node.terms, buckets, result_size))
        return node

    longer = jax.tree.map(padded_node, problem, is_leaf=_is_whole)
    exponents = _Exponents(problem, longer, padding)
    if problem.start is not None and exponents.are_padded:
        longer = with_fields(longer, start=exponents.spread(problem.start))
    times = None
    if ts is not None and not is_traced(ts):
        length = times_bucket(len(ts), prod(batch) * problem.dimension**2)
        times = len(ts) if length > len(ts) else None
        ts = _extended(ts, length)
    return Padded(longer, ts, partial(_trimmed, task.timeless, exponents, times, len(batch)))


def _trimmed(
    timeless: tuple[str, ...],
    exponents: "_Exponents",
    times: int | None,
    batch_axes: int,
    output: PyTree,
) -> PyTree:
    def first_times(values: Values) -> Values:
        return values[(*[slice(None)] * batch_axes, slice(times))]

    if not isinstance(output, dict):
        return output if times is None else without_compiling(first_times, output)
    states = {
        key: exponents.trimmed(x) for key, x in output.items() if isinstance(x, ExtendedState)
    }
    in_time = {key: x for key, x in output.items() if key not in timeless and key not in states}
    return output | states | ({} if times is None else without_compiling(first_times, in_time))


def _is_whole(node: object) -> bool:
    return _is_whole_kind(type(node))


@cache
def _is_whole_kind(kind: type) -> bool:
    return issubclass(kind, ExponentSum | Pulse | ExtendedState)


def _extended(array: ArrayLike, length: int) -> np.ndarray:
    """The last axis lengthened, by repeating its last entry."""
    return np.asarray(array).take(np.arange(length), axis=-1, mode="clip")


def _padded_sum(bath: ExponentSum, terms: int) -> ExponentSum:
    if terms == bath.terms:
        return bath
    c = _extended(bath.c, terms)
    c[..., bath.terms :] = 0
    return with_fields(bath, c=c, nu=_extended(bath.nu, terms), depth_costs=None)


class _Exponents(NamedTuple):
    """Takes a memory from the exponents that were given to the padded ones, and back."""

    given: Problem
    longer: Problem
    padding: Padding

    @property
    def are_padded(self) -> bool:
        return self.longer.exponents > self.given.exponents

    @property
    def _is_given(self) -> Bool[np.ndarray, " exponents"]:
        """Whether each exponent of the padded problem is one of the given."""
        found = []
        for given, longer in zip(self.given.baths, self.longer.baths, strict=True):
            if isinstance(given, ExponentSum) and isinstance(longer, ExponentSum):
                found.append(np.arange(longer.terms) < given.terms)
        return np.concatenate(found)

    def _along(
        self, state: ExtendedState, change: Callable[[Values, int], Values]
    ) -> ExtendedState:
        """`change(array, axis)` on each axis that runs over the exponents."""
        memory = dict(state.memory)
        batch_axes = state.state.ndim - 2
        for name, count in self.padding.exponent_axes:
            for axis in range(count if name in memory else 0):
                memory[name] = change(memory[name], batch_axes + axis)
        return with_fields(state, memory=memory, c=change(state.c, -1), nu=change(state.nu, -1))

    def spread(self, start: ExtendedState) -> ExtendedState:
        start = with_fields(start, baths=self.longer.bath_layout)
        if not start.c.size:
            return start
        is_given = self._is_given
        sources = np.cumsum(is_given) - 1

        def with_zeros(array: Values, axis: int) -> np.ndarray:
            array = np.asarray(array).take(sources, axis)
            np.moveaxis(array, axis, 0)[~is_given] = 0
            return array

        return with_fields(self._along(start, with_zeros), nu=np.asarray(start.nu)[..., sources])

    def trimmed(self, state: ExtendedState) -> ExtendedState:
        if not self.are_padded:
            return state
        state = with_fields(state, baths=self.given.bath_layout)
        if not state.c.size:
            return state
        kept = np.flatnonzero(self._is_given)
        return self._along(
            state, lambda array, axis: without_compiling(lambda x: x.take(kept, axis), array)
        )
