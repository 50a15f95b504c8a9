"""The work of a hierarchy."""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from nmjax.baths.exponents import ExponentSum
from nmjax.methods.heom.exponents import Exponents, hierarchy_exponents
from nmjax.methods.heom.tables import count_ados
from nmjax.methods.workload import IN_PASS, Rates, Sizes, Workload
from nmjax.problem.extent import pulse_radians
from nmjax.problem.job import Job

# From this many radians on, a system that only exchanges quanta is taken to be an optical one. Its
# populations allow collocation steps that span many periods.
_OPTICAL = 2e4
# No run counts as shorter than this many radians.
_LEAST_RADIANS = 10


def hierarchy_sizes(exponents: Exponents, depth: int, dimension: int) -> Sizes:
    links = min(len(exponents), depth)
    return Sizes(dimension, count_ados(exponents, depth) * dimension**2, links)


class _Extremes(NamedTuple):
    """The fastest decay and frequency of any ADO, and a slow |ν|. NaN is unknown."""

    decay: float = np.nan
    frequency: float = np.nan
    slow: float = np.nan


class HierarchyWorkload(Workload):
    # In the user's basis Picard's iteration must follow H itself, and it works on complex ADOs.
    passes: ClassVar[int] = 75

    def __init__(self, job: Job, depth: int) -> None:
        super().__init__(job)
        self.depth = depth
        self.exponents = hierarchy_exponents(job.problem)

    @property
    def krylov_vectors(self) -> int:
        return 200  # The lines of a hierarchy are well damped.

    @cached_property
    def sizes(self) -> Sizes:
        return hierarchy_sizes(self.exponents, self.depth, self.problem.dimension)

    @property
    def linear_state(self) -> float:
        return self.sizes.state

    @cached_property
    def product(self) -> float:
        # Each link is a gather and a product, up and down.
        return 8 * (1 + self.sizes.temporaries) * self.sizes.state * IN_PASS

    @cached_property
    def _extremes(self) -> _Extremes:
        sums = [bath for bath in self.problem.baths if isinstance(bath, ExponentSum)]
        known = [x.pattern[0].reshape(-1, x.terms) for x in sums if x.pattern is not None]
        if not self.exponents or len(known) < len(sums):
            return _Extremes()
        own = [max(x.left, x.right) for x in self.exponents]
        quanta = np.array([max(self.depth // x.cost, 1) for x in self.exponents])
        decays = np.concatenate([abs(np.real(nu)).max(axis=0) for nu in known])[own]
        frequencies = np.concatenate([abs(np.imag(nu)).max(axis=0) for nu in known])[own]
        # This is just under the median, since the slowest terms of a long fit only follow its tail.
        slow = min(np.sort(abs(nu))[:, max(nu.shape[1] // 2 - 1, 0)].min() for nu in known)
        return _Extremes((decays * quanta).max(), (frequencies * quanta).max(), slow)

    @cached_property
    def _motion(self) -> float:
        """The frequency of the system. A traced H is taken to move like a slow exponent."""
        duration, band, _ = self.job.run_scales()
        motion = self._extremes.slow if np.isnan(band) else band
        return float(np.fmax(motion, _LEAST_RADIANS / duration))

    @cached_property
    def rates(self) -> Rates:
        duration, band, _ = self.job.run_scales()
        only_exchanges = not any(c.is_hermitian for c in self.problem.couplings)
        is_optical = only_exchanges and _OPTICAL < band * duration < np.inf
        own = _LEAST_RADIANS / duration if is_optical else self._motion
        fastest = self._motion + np.nan_to_num(self._extremes.frequency)
        decay = np.nan_to_num(self._extremes.decay) + self.job.jump_rate
        return Rates(own, fastest, fastest, decay)

    @property
    def radians_for_degree(self) -> float:
        if self.pieces == 1:
            return np.nan_to_num(self._motion) * self.duration
        turning = np.nan_to_num(self._extremes.frequency) * self.duration
        return pulse_radians(self.problem.H, self.duration) + turning
