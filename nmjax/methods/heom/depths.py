"""The depths of a hierarchy, as the search for a tolerance climbs them."""

from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

import jax.numpy as jnp
import numpy as np

from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.methods.heom.equation import ADOS
from nmjax.methods.heom.exponents import hierarchy_exponents
from nmjax.methods.heom.tables import count_ados
from nmjax.methods.method import Method
from nmjax.methods.truncations import Truncations
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.problem import Problem

Hierarchy = TypeVar("Hierarchy", bound=Method)

# Two truncations are compared only if one has this many times the ADOs of the other.
_GROWTH = 1.5
# A hierarchy that has not converged by this depth never will.
_MOST_DEPTH = 2000
# Running a hierarchy of this many numbers costs less than compiling a smaller one.
_SHARED_SIZE = 12_000
_DEEPEST_SHARED = 60
# A spectrum or a cycle takes about this many times the work of one run.
_RUNS_IN_A_REQUEST = 8
# A trial may run this much longer in a shared shape, in the nanoseconds of a `Workload`. Compiling
# a program of its own would take about three times as long.
_WORTH_SHARING = 1e9


class Depths(Truncations[Hierarchy], Generic[Hierarchy]):
    subject: ClassVar[str] = "hierarchy"
    order_name: ClassVar[str] = "depth"

    def __init__(self, method: Hierarchy, problem: Problem) -> None:
        self._method = method
        self._problem = problem
        self._exponents = hierarchy_exponents(problem)
        self._continues = problem.start is not None and problem.start.has_memory
        # Only leads without interaction end exactly.
        self.ends_exactly = all(x.is_fermionic for x in self._exponents)
        brought = None if problem.start is None else self.order_of(problem.start)
        self.first = max(brought or 2, 2)

    def _count(self, depth: int) -> float:
        return count_ados(self._exponents, depth)

    def _neighbour(self, depth: int, direction: int) -> int | None:
        other = depth + direction
        while 1 <= other <= _MOST_DEPTH:
            ratio = (self._count(other) / self._count(depth)) ** direction
            if ratio >= _GROWTH or other == 1 or self.ends_exactly:
                return other
            other += direction
        return None

    def finer(self, order: int) -> int | None:
        return self._neighbour(order, 1)

    def coarser(self, order: int) -> int | None:
        return self._neighbour(order, -1)

    def numbers(self, order: int) -> float:
        return self._count(order) * self._problem.dimension**2

    def is_exact(self, order: int) -> bool:
        # A fitted term takes at most eight levels for each quantum.
        return self._count(order) == self._count(order + 8)

    def describe(self, order: int) -> str:
        return f"depth {order}, {self._count(order):,} ADOs"

    def method_at(self, order: int) -> Hierarchy:
        return with_fields(self._method, depth=order, tol=None)

    def trial_at(self, order: int) -> Hierarchy:
        """The depths of a small hierarchy take the shape of the deepest, with their own links."""
        if not self._exponents or self._continues:
            return self.method_at(order)
        runs = 1 if self._problem.request is None else _RUNS_IN_A_REQUEST
        deepest = order
        while (
            deepest < _DEEPEST_SHARED
            and self.numbers(deepest) < self.numbers(deepest + 1) <= _SHARED_SIZE / runs
        ):
            deepest += 1
        return with_fields(self.method_at(deepest), _linked_depth=order)

    def shared_depth(self, order: int, cost: Callable[[int], float]) -> int:
        """The depth in whose shape a trial runs, if it is too large for that of `trial_at`.

        The depths fall into groups, in each of which the `cost` of a run differs by little.
        """
        if self.numbers(order) <= _SHARED_SIZE:
            return order
        deepest = self.first
        least_cost = -np.inf
        while (finer := self.finer(deepest)) is not None and not self.is_exact(deepest):
            if self.numbers(finer) > _SHARED_SIZE:
                next_cost = cost(finer)
                if not next_cost <= least_cost + _WORTH_SHARING:
                    if deepest >= order:
                        break
                    least_cost = next_cost
            deepest = finer
        # A depth off the ladder may lie far below the next group.
        return (
            deepest if deepest > order and cost(deepest) <= cost(order) + _WORTH_SHARING else order
        )

    def order_of(self, start: ExtendedState) -> int | None:
        return start.layout[1] if ADOS in start.memory and start.has_memory else None

    def start_at(self, order: int, start: ExtendedState) -> ExtendedState:
        if ADOS not in start.memory:
            return start
        # The ADOs of a lower depth come first, and those that are new start from zero.
        count = int(self._count(order)) - 1
        xp = jnp if is_traced(start.memory) else np
        ados = xp.asarray(start.memory[ADOS])[..., :count, :, :]
        missing = count - ados.shape[-3]
        ados = xp.pad(ados, [(0, 0)] * (ados.ndim - 3) + [(0, missing), (0, 0), (0, 0)])
        label = self.method_at(order).memory_label
        return with_fields(start, memory=start.memory | {ADOS: ados}, method=label)
