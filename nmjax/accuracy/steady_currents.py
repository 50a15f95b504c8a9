"""Steady currents under a tolerance. They can be tiny, so each is judged against its own size."""

from collections.abc import Mapping

import numpy as np

from nmjax._util.precision import epsilon
from nmjax.baths.backend import Values
from nmjax.baths.exponents import ExponentSum
from nmjax.problem.couplings import Coupling, LeadCoupling
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem

# A current under this share of the largest is judged against that share, since it may be zero.
_BESIDE_OTHERS = 1e-2
# Likewise for one under this share of what its coupling could carry.
_BESIDE_CAPACITY = 1e-6
# In single precision, it must be larger for its rounding to stay under any tolerance.
_ABOVE_ROUNDING = 1e5

Output = Mapping[str, Values]


def is_in_equilibrium(problem: Problem) -> bool:
    """Whether all the baths are known to have one temperature and one μ, so that nothing flows."""
    temperatures = []
    potentials = []
    for coupling in problem.couplings:
        if not isinstance(coupling, Coupling | LeadCoupling):
            return False
        temperatures.append(getattr(coupling.given_bath, "T", np.nan))
        if isinstance(coupling, LeadCoupling):
            potentials.append(coupling.lead.mu)
    groups = temperatures, potentials
    return all(np.array_equal(x, group[0]) for group in groups for x in group)


class SteadyCurrents:
    """The currents of a job's steady states, with those of particles in units of energy.

    Args:
        job: The job, whose baths are fitted.
    """

    def __init__(self, job: Job) -> None:
        leads = [c.lead for c in job.problem.couplings if isinstance(c, LeadCoupling)]
        offsets = [np.max(np.abs(lead.mu)) for lead in leads]
        # The energy of one quantum. If H has none, that of the bath's slowest term stands in.
        sums = [bath for bath in job.problem.baths if isinstance(bath, ExponentSum)]
        slowest = min((np.min(np.abs(bath.nu)) for bath in sums), default=0.0)
        self._quantum = float(job.band + max(offsets, default=0.0)) or float(slowest)
        rates = [0.0]
        for strength, bath in zip(job.strengths, job.problem.baths, strict=True):
            is_sum = isinstance(bath, ExponentSum)
            rates.append(strength.max() * (abs(np.divide(bath.c, bath.nu)).max() if is_sum else 1))
        share = max(_BESIDE_CAPACITY, _ABOVE_ROUNDING * epsilon())
        self._least = share * max(rates) * self._quantum + 1e-300

    def distance(self, first: Output, second: Output) -> float:
        """The largest relative difference in any current of any member."""
        difference = abs(self._currents(first) - self._currents(second))
        return float((difference / np.minimum(self._sizes(first), self._sizes(second))).max())

    def magnification(self, output: Output, duration: float) -> float:
        """The relative error of a current, if the states gather an error of one in `duration`."""
        return self._quantum / duration / float(self._sizes(output).min())

    def _currents(self, output: Output) -> np.ndarray:
        """The axes are (kinds, *batch, couplings). The last kind is that of particles, if any."""
        heats = [output.get(name) for name in ("heat_currents", "bath_heat_currents")]
        kinds = [np.asarray(x, float) for x in heats if x is not None]
        if (particles := output.get("particle_currents")) is not None:
            kinds.append(self._quantum * np.asarray(particles, float))
        return np.stack(kinds)

    def _sizes(self, output: Output) -> np.ndarray:
        sizes = abs(self._currents(output))
        heats = len(sizes) - (output.get("particle_currents") is not None)
        largest = np.maximum.accumulate(sizes.max(axis=-1, keepdims=True))
        # Particles can carry far less heat than a quantum each, so they set no floor for it.
        largest[:heats] = largest[heats - 1]
        return np.maximum(sizes, _BESIDE_OTHERS * largest) + self._least
