"""The paths that a method holds, so that a later run need not choose them again."""

from dataclasses import dataclass, replace

import numpy as np

from nmjax._util.tracing import is_traced
from nmjax.methods.process_tensor.groups import Group, groups_of, levels_of
from nmjax.methods.process_tensor.influence import JoinedBath
from nmjax.methods.process_tensor.sample import Sample, power_of_two, sample_for
from nmjax.problem.job import Job, frozen
from nmjax.problem.problem import Problem

# A run that keeps its final state is sampled for this many times its length, to go on with.
_LATER_RUNS = 2

_IS_TRACED = """\
ProcessTensor picks its paths on the host, but `jit`, `vmap` or `sweep` is tracing the bath or the \
operator of `couplings[{index}]`. Solve once outside, and reuse what it chose:
    found = nm.solve(H, couplings, rho0, ts, nm.ProcessTensor(tol=1e-3))  # outside
    nm.solve(H, couplings, rho0, ts, found.chosen)  # inside"""
_OTHER_GROUPS = (
    "The process tensor in `method` or in `rho0` was made for operators with {old} baths on them, "
    "but `couplings` has {new}. Baths share a tensor if their operators are multiples of each "
    "other, and not traced. Keep such operators fixed and vary the baths, or solve afresh."
)
_OTHER_FACTORS = (
    "`rho0` remembers several baths on one operator in a single process tensor, so their operators "
    "in `couplings` must keep their ratios. To change one alone, use nm.HEOM for both runs."
)

Samples = tuple[Sample, ...]
"""One for each operator that has baths."""


@dataclass(frozen=True)
class Sampling:
    """The paths of some bonds.

    Attributes:
        duration: The length of run for which further ones are drawn.
        width: After a search, the spread of the energies at which the result was checked.
        by_bond: Pairs of a bond and its samples.
    """

    duration: float
    width: float | None = None
    by_bond: tuple[tuple[int, Samples], ...] = ()

    @classmethod
    def for_job(cls, job: Job, is_searched: bool) -> "Sampling":
        duration = job.age + job.elapsed[-1]
        duration = np.inf if is_traced(duration) or not duration > 0 else float(duration)
        duration *= _LATER_RUNS if job.problem.store_final else 1
        return cls(power_of_two(duration), float(job.energy_width) if is_searched else None)

    def samples(self, problem: Problem, bond: int) -> Samples:
        """Those that the start of the run remembers, or that are held here, or else new ones."""
        groups = groups_of(problem)
        remembered = remembered_samples(problem)
        samples = remembered or dict(self.by_bond).get(bond)
        samples = samples or [self._drawn(problem, group, bond) for group in groups]
        old = [sample.futures.probes.shape[1] for sample in samples]
        new = [len(group.couplings) for group in groups]
        if old != new:
            raise ValueError(_OTHER_GROUPS.format(old=old, new=new))
        pairs = list(zip(samples, groups, strict=True))
        if remembered and not all(np.allclose(a.factors, b.factors) for a, b in pairs):
            raise ValueError(_OTHER_FACTORS)
        return tuple(sample.for_factors(group.factors) for sample, group in pairs)

    def _drawn(self, problem: Problem, group: Group, bond: int) -> Sample:
        c, nu, belongs = map(frozen, group.bath(problem))
        operator = frozen(group.operator(problem))
        if is_traced(c, nu, operator):
            raise TypeError(_IS_TRACED.format(index=group.couplings[0]))
        # The paths that serve the strongest bath of a batch serve the others too.
        strongest = np.unravel_index(abs(c).sum(axis=-1).argmax(), c.shape[:-1])
        bath = JoinedBath(c[strongest] + 0j, nu[strongest] + 0j, belongs)
        return sample_for(bath, levels_of(operator), self.duration, bond)

    def holding(self, problem: Problem, *bonds: int) -> "Sampling":
        found = {bond: self.samples(problem, bond) for bond in bonds}
        return replace(self, by_bond=tuple((dict(self.by_bond) | found).items()))


def remembered_samples(problem: Problem) -> Samples:
    """The memory of a tensor is written in the directions that these give."""
    layout = () if problem.start is None else problem.start.layout
    return tuple(x for x in layout if isinstance(x, Sample))
