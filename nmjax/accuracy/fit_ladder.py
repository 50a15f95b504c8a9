"""The fits that a search for a tolerance goes through."""

from collections.abc import Iterator

from nmjax.accuracy.bath_fitting import ever_better_baths
from nmjax.problem.couplings import BosonicBath
from nmjax.problem.job import Job

# The share of the tolerance at which a fit need not be judged by a run.
_NEGLIGIBLE = 0.02
# Steady currents and signals are judged by their own size, which may be small.
_NEGLIGIBLE_BESIDE_SMALL = 2e-4


def fit_ladder(job: Job, tol: float) -> Iterator[tuple[list[BosonicBath | None], float]]:
    """Ever better baths, with bounds on their errors. Where terms are free, the first is good."""
    if job.method.has_hierarchy:
        yield from ever_better_baths(job, tol)
        return
    may_be_small = job.ts is None or job.problem.request is not None
    aim = tol * (_NEGLIGIBLE_BESIDE_SMALL if may_be_small else _NEGLIGIBLE)
    ladder = ever_better_baths(job, min(tol, 10 * aim))
    baths, bound = next(ladder)
    while bound > aim and (better := next(ladder, None)) is not None:
        baths, bound = better
    yield baths, bound
    yield from ladder
