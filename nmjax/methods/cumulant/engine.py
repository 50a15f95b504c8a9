"""The engine of the cumulant for a model that is constant between its edges and kicks."""

from dataclasses import dataclass
from typing import ClassVar

from nmjax.methods.engines import Engine
from nmjax.methods.workload import IN_PASS, IN_PRODUCT, Workload
from nmjax.problem.drives import is_stepwise


@dataclass(frozen=True)
class PiecewiseCumulant(Engine):
    """The sum of `piecewise.py`. Unlike the other engines, it applies any kicks itself."""

    words: ClassVar[str] = "the closed form of the cumulant on each piece, with no steps"

    def applies(self, work: Workload) -> bool:
        return all(map(is_stepwise, work.job.signals))

    def _stops(self, work: Workload) -> int:
        return work.pieces + work.times + sum(term.times.shape[-1] for term in work.job.kicks)

    def cost(self, work: Workload) -> float:
        problem = work.problem
        entries = problem.dimension**2
        each_piece = (4 * problem.exponents + 100 * len(problem.baths)) * entries**2 * IN_PASS
        return self._stops(work) * (each_piece + 2 * entries**3 * IN_PRODUCT)

    def needed_memory(self, work: Workload) -> float:
        problem = work.problem
        entries = problem.dimension**2
        # K is kept at the end of each piece, and a gradient keeps the memory too.
        kept = self._stops(work) * entries * (entries + problem.exponents)
        return kept + entries**2 * (problem.exponents + 12 * len(problem.baths))
