"""Steady currents under a tolerance. They can be tiny, so each is judged against its own size."""

from collections.abc import Mapping

import numpy as np

from nmjax._util.precision import epsilon, tiny
from nmjax.baths.backend import Values, namespace
from nmjax.baths.exponents import ExponentSum
from nmjax.problem.couplings import Coupling, LeadCoupling
from nmjax.problem.job import Job, frozen
from nmjax.problem.problem import Problem

# A current under this share of the largest is judged against that share, since it may be zero.
_BESIDE_OTHERS = 1e-2
# Likewise for one under this share of what its coupling could carry.
_BESIDE_CAPACITY = 1e-6
# In single precision, it must be larger for its rounding to stay under any tolerance.
_ABOVE_ROUNDING = 1e5

Output = Mapping[str, Values]


def is_in_equilibrium(problem: Problem) -> Values:
    """Whether all the baths are known to have one temperature and one μ, so that nothing flows."""
    temperatures = []
    potentials = []
    for coupling in problem.couplings:
        if not isinstance(coupling, Coupling | LeadCoupling):
            return False
        temperatures.append(frozen(getattr(coupling.given_bath, "T", np.nan)))
        if isinstance(coupling, LeadCoupling):
            potentials.append(frozen(coupling.lead.mu))
    groups = temperatures, potentials
    xp = namespace(groups)
    return xp.all(xp.array([xp.array_equal(x, group[0]) for group in groups for x in group]))


def may_have_currents(job: Job) -> bool:
    """Whether the job is a steady state, and of a kind through which something can flow."""
    problem = job.problem
    is_steady = job.ts is None and problem.request is None
    # The heat that one coupling brings has no way out.
    return is_steady and (len(problem.couplings) > 1 or problem.has_leads)


class SteadyCurrents:
    """The currents of a job's steady states, with those of particles in units of energy.

    Args:
        job: The job, whose baths are fitted. Any part of it may be traced.
    """

    def __init__(self, job: Job) -> None:
        leads = [c.lead for c in job.problem.couplings if isinstance(c, LeadCoupling)]
        offsets = [abs(frozen(lead.mu)).max() for lead in leads]
        speeds = []
        rates = []
        for strength, bath in zip(job.strengths, job.problem.baths, strict=True):
            rate = strength.max()
            if isinstance(bath, ExponentSum):
                speeds.append(abs(frozen(bath.nu)).min())
                rate = rate * abs(frozen(bath.c) / frozen(bath.nu)).max()
            rates.append(rate)
        xp = namespace(job.band, offsets, speeds, rates)
        # The energy of one quantum. If H has none, that of the bath's slowest term stands in.
        quantum = job.band + xp.array([0.0, *offsets]).max()
        self._quantum = xp.where(quantum > 0, quantum, xp.array(speeds or [0.0]).min())
        share = max(_BESIDE_CAPACITY, _ABOVE_ROUNDING * epsilon())
        self._least = share * xp.array([0.0, *rates]).max() * self._quantum + tiny()

    def distance(self, first: Output, second: Output) -> float:
        """The largest relative difference in any current of any member."""
        return float(self.distances(first, second).max())

    def distances(self, first: Output, second: Output) -> Values:
        """That of each member. It is infinite if either has failed."""
        ours = self._currents(first)
        theirs = self._currents(second)
        xp = namespace(ours, theirs, self._least)
        with np.errstate(all="ignore"):
            relative = abs(ours - theirs) / xp.minimum(self._sizes(first), self._sizes(second))
        return xp.nan_to_num(relative, nan=np.inf, posinf=np.inf).max(axis=(0, -1))

    def magnification(self, output: Output, duration: float) -> float:
        """The relative error of a current, if the states gather an error of one in `duration`."""
        return float(self._quantum / duration / self._sizes(output).min())

    def _currents(self, output: Output) -> Values:
        """The axes are (kinds, *batch, couplings). The last kind is that of particles, if any."""
        heats = [output.get(name) for name in ("heat_currents", "bath_heat_currents")]
        kinds = [frozen(x) for x in heats if x is not None]
        if (particles := output.get("particle_currents")) is not None:
            kinds.append(self._quantum * frozen(particles))
        return namespace(kinds).stack(kinds)

    def _sizes(self, output: Output) -> Values:
        sizes = abs(self._currents(output))
        xp = namespace(sizes, self._least)
        heats = len(sizes) - (output.get("particle_currents") is not None)
        # Particles can carry far less heat than a quantum each, so they set no floor for it.
        beside = [sizes[: max(kind + 1, heats)].max(axis=(0, -1)) for kind in range(len(sizes))]
        return xp.maximum(sizes, _BESIDE_OTHERS * xp.stack(beside)[..., None]) + self._least


def current_distance(first: Output, second: Output, job: Job, given: Problem) -> Values:
    """How far apart the steady currents of each member are, or zero if there are none to judge.

    Args:
        first, second: Two outputs of the job.
        job: The job, whose baths are fitted. Any part of it may be traced.
        given: Its problem before the fits, which knows the temperatures.
    """
    if not may_have_currents(job):
        return np.zeros(())
    distances = SteadyCurrents(job).distances(first, second)
    is_even = is_in_equilibrium(given)
    return namespace(distances, is_even).where(is_even, 0, distances)
