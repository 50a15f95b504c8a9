"""Which engines may find a steady state. Here the digits of small numbers come before the cost."""

from functools import lru_cache

import jax
import numpy as np

from nmjax._util.limits import memory_limit
from nmjax._util.tracing import is_traced
from nmjax.baths.environment import Environment
from nmjax.baths.leads import Lead
from nmjax.baths.thermal import ThermalEnvironment
from nmjax.linalg.structure import Structure
from nmjax.methods.blocks import LARGEST_AS_MATRIX
from nmjax.methods.engines import GMRES, BandedFactorisation, Elimination, Engine, Factorisation
from nmjax.methods.workload import Workload

# At this many times T, a rate is 1e-13 of its reverse, which is as far as an LU factorisation goes.
_COLD = 30
# A traced H is taken to reach this far from its diagonal, as a drive by two photons does.
_GUESSED_WIDTH = 2
# A cold bosonic model takes the elimination at once if that costs less than this.
_AFFORDABLE = 5e7
# No more than about a minute is spent where GMRES has failed.
_DEAREST_FALLBACK = 6e10


def steady_engines(
    work: Workload, can_iterate: bool, has_markov_limit: bool, earlier: Engine | None
) -> list[Engine]:
    """The engines to choose from by cost, among which is an `earlier` one that still applies."""
    problem = work.problem
    is_own = has_markov_limit and bool(problem.couplings)
    if is_own and is_eliminated(work, earlier):
        return [Elimination()]
    if not can_iterate:
        return [Factorisation()]
    band = _band(work, earlier) if is_own and not problem.has_baths else None
    if band is None:
        return [Factorisation(), GMRES()]
    if not _coherent_and_jumps(work).is_known:
        return [Factorisation(), GMRES(band)]
    return [Factorisation(), band, GMRES(band)]


def is_eliminated(work: Workload, earlier: Engine | None) -> bool:
    """Whether an equation that has a Markov limit takes the `Elimination`."""
    if not _fits(Elimination(), work) or type(earlier) is Factorisation:
        return False
    return isinstance(earlier, Elimination) or _has_tiny_rates(work)


def fallbacks(failed: Engine | None, work: Workload, has_markov_limit: bool) -> list[Engine]:
    """The engines that may succeed where this one has failed."""
    engines: list[Engine] = [Factorisation()]
    if has_markov_limit and work.problem.couplings:
        engines.append(Elimination())
    return [x for x in engines if type(x) is not type(failed) and _fits(x, work)]


def _fits(engine: Engine, work: Workload) -> bool:
    return engine.applies(work) and engine.needed_memory(work) <= memory_limit()


def _has_tiny_rates(work: Workload) -> bool:
    """Whether some rates may be exponentially small. A sweep of a dot mostly meets such points."""
    problem = work.problem
    entries = work.sizes.state if problem.sector is None else len(problem.sector.entries.places)
    if problem.has_leads and entries <= LARGEST_AS_MATRIX**2:
        return True

    # A larger system spans many times T, though no single step of its ladder need be cold.
    is_cheap = Elimination().cost(work) < _AFFORDABLE
    # A traced model may turn out cold, and its program has no other engine to fall back on. It
    # takes a third level for one to be left only rarely.
    has_environments = any(isinstance(bath, Environment) for bath in problem.baths)
    may_be_cold = has_environments and is_traced(work.job.levels, problem.couplings)
    if is_cheap and may_be_cold and problem.dimension > 2:
        return True

    def is_thermal(node: object) -> bool:
        return isinstance(node, ThermalEnvironment | Lead)

    nodes = jax.tree.leaves(problem.baths, is_leaf=is_thermal)
    known = [float(x.T) for x in filter(is_thermal, nodes) if not is_traced(x.T) and not x.T.ndim]
    coldest = min((T for T in known if T > 0), default=np.inf)
    if coldest == np.inf or is_traced(work.job.levels):
        return False
    return (problem.has_leads or is_cheap) and float(work.job.band) > _COLD * coldest


def _coherent_and_jumps(work: Workload) -> Structure:
    return work.job.structure.H | work.job.structure.all_jumps


def _band(work: Workload, earlier: Engine | None) -> BandedFactorisation | None:
    """The band of a Lindblad equation. That of traced operators is a guess, which may fail."""
    structure = work.job.structure
    known = tuple(jump for jump in structure.jumps if jump.is_known)
    size = work.problem.dimension
    band = earlier.fallback if isinstance(earlier, GMRES) else earlier
    if _coherent_and_jumps(work).is_known:
        band = _narrowest(structure.H, known)
    elif not (isinstance(band, BandedFactorisation) and len(band.order) == size):
        H = structure.H if structure.H.is_known else Structure.diagonal(size)
        offsets = _all_links(H, known).offsets
        band = BandedFactorisation(tuple(range(size)), int(max(_GUESSED_WIDTH, *abs(offsets))))
    is_affordable = band.cost(work) <= _DEAREST_FALLBACK
    return band if is_affordable and 4 * band.needed_memory(work) <= memory_limit() else None


def _all_links(H: Structure, jumps: tuple[Structure, ...]) -> Structure:
    for jump in jumps:
        H = H | jump | (jump.transposed() @ jump)
    return H.symmetrised()


@lru_cache(16)
def _narrowest(H: Structure, jumps: tuple[Structure, ...]) -> BandedFactorisation:
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # It is slow to import.

    links = _all_links(H, jumps)
    rows, columns = links.entries
    bands = []
    for order in np.arange(H.size), reverse_cuthill_mckee(links.as_graph(), symmetric_mode=True):
        place = np.argsort(order)
        width = int(abs(place[rows] - place[columns]).max(initial=1))
        bands.append(BandedFactorisation(tuple(order.tolist()), width))
    return min(bands, key=lambda band: band.width)
