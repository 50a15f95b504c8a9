"""What a job demands of the fits of its environments.

The job is rounded up to powers of two. So similar calls share one fit and one compiled program, and
the fit does not depend on what was solved before.
"""

import math
from collections.abc import Sequence

import numpy as np

from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.baths.environment import Environment
from nmjax.baths.laplace import laplace_transform
from nmjax.fitting.for_job.demand import FitDemand
from nmjax.problem.job import Job

# A run that keeps its final state is fitted for this many times its length, to go on with.
_LATER_RUNS = 64
# Every term costs a hierarchy dear, so it looks less far ahead.
_LATER_RUNS_OF_HIERARCHY = 2
# Beyond this many Bohr frequencies, a fit to each is no easier than one to their band.
_MOST_LINES = 64


def demand_of(job: Job, terms: Sequence[int], shares: int) -> FitDemand:
    """The demand on the bath of some coupling terms, which gets one of `shares` of the error."""
    problem = job.problem
    strength = shares * sum(job.strengths[k].max() for k in terms)
    band = _band(job)
    duration = float(job.age + job.elapsed[-1])
    if job.ts is not None and job.age < np.inf:
        # A run of no length still needs a time scale.
        duration = _rounded_up(duration) or (1 / band if 0 < band < np.inf else 1.0)
        if problem.store_final:
            duration *= _LATER_RUNS_OF_HIERARCHY if job.method.has_hierarchy else _LATER_RUNS
    is_hermitian = [c.is_hermitian for c in problem.couplings for _ in c.baths]
    is_closed = job.method.has_hierarchy and all(is_hermitian[k] for k in terms)
    return FitDemand(duration, _rounded_up(strength), band, is_closed)


def is_demand_traced(job: Job) -> bool:
    """Whether the strength of the couplings or the length of the run is unknown on the host."""
    return is_traced(job.strengths, job.elapsed, job.age)


def traced_demand_of(job: Job) -> tuple[Values, Values]:
    """The duration and the band for a fit in the program, which need no rounding."""
    later_runs = _LATER_RUNS if job.problem.store_final else 1
    return later_runs * (job.age + job.elapsed[-1]), job.band + _probed(job)


def bohr_lines(job: Job, terms: Sequence[int]) -> tuple[float, ...]:
    """The Bohr frequencies at which these terms act, if nothing else matters and they are few."""
    is_sharp = not (job.is_driven or job.method.is_beyond_second_order)
    if not is_sharp or is_traced(job.levels):
        return ()
    energies, V = np.linalg.eigh(np.nan_to_num(job.H.mean))
    sizes = sum(abs(V.conj().mT @ job.terms[k].B @ V) for k in terms)
    w, sizes = np.broadcast_arrays(energies[..., None, :] - energies[..., None], sizes)
    lines = np.unique(w[sizes > 1e-12 * np.max(sizes)])
    # The run cannot tell closer lines apart.
    lines = lines[np.diff(lines, prepend=-np.inf) > 0.5 / job.elapsed[-1]]
    return tuple(lines.tolist()) if len(lines) <= _MOST_LINES else ()


def settling_time(envs: Sequence[Environment], demand: FitDemand) -> float:
    """A few relaxation times: the run that stands in for a steady state, in a fit of few terms."""
    band = demand.band or 1.0
    z = band * (np.linspace(-1, 1, 17) + 0.1j)
    rate = demand.strength * max(abs(laplace_transform(env)(z).real).max() for env in envs)
    return _rounded_up(8 / np.clip(rate, 1e-9 * band, band / 4))


def _probed(job: Job) -> Values:
    request = job.problem.request
    return 0.0 if request is None else request.frequency


def _band(job: Job) -> float:
    problem = job.problem
    probed = _probed(job)
    if is_traced(job.levels, [c.operators for c in problem.couplings], probed):
        return np.inf  # A traced H could have any frequency.
    # The margin leaves room for a study around this model, and for the harmonics of a drive.
    margin = 3 if job.is_driven else 1.25
    return _rounded_up(margin * job.band + probed)


def _rounded_up(value: float) -> float:
    """The next power of two. Bad input, which is reported later, counts as zero."""
    return 2.0 ** math.ceil(math.log2(value)) if 0 < value < np.inf else 0.0
