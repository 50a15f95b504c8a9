"""Which integrator a hierarchy gets. The choice changes only the speed.

The costs are in products with the generator for each radian of the system's own motion. Collocation
takes about 100, whatever the exponents are. A Faber series takes about 2 for each radian of the
fastest ADO, and a tenth for each of its decay times. Tsit5 takes 25, or 2 for each decay time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from nmjax._util.limits import memory_limit
from nmjax._util.precision import is_double
from nmjax.baths.exponents import ExponentSum
from nmjax.integrate.degrees import faber_degree
from nmjax.methods.heom.exponents import Exponents, hierarchy_exponents
from nmjax.methods.heom.tables import count_ados
from nmjax.methods.method import RunScales
from nmjax.problem.drives import is_signal
from nmjax.problem.extent import count_pieces, pulse_radians
from nmjax.problem.problem import Problem
from nmjax.problem.pulses import PiecewiseConstant

COLLOCATION = 0
RUNGE_KUTTA = -1

LEAST_LARGE = 128
"""A hierarchy of fewer numbers takes milliseconds anyway. It keeps to collocation, and is not
specialised to its operators, so that new values never compile it again."""

# The ratios to the system's frequencies beyond which collocation is the cheapest: of the fastest
# decay and of the fastest oscillation, for a constant model and for a smooth drive.
_CROSSOVERS = {True: (3000, 60), False: (100, 10)}
# The radians from which a system that only exchanges quanta is taken to be an optical one. Its
# populations allow collocation steps that span many periods.
_OPTICAL = 2e4


class Engine(NamedTuple):
    """`kind` is one of the two above, or else the degree of a Faber series."""

    kind: int
    is_inverted: bool = False


def copies(kind: int, exponents: Exponents, depth: int) -> int:
    """About how many complex numbers an engine holds for each entry of an ADO."""
    links = min(len(exponents), depth)
    return {COLLOCATION: 16 * (8 + 2 * links), RUNGE_KUTTA: 12 + links}.get(kind, 6 + links)


def choose_engine(
    problem: Problem, depth: int, scales: Callable[[], RunScales], has_stiff_jump: bool
) -> Engine:
    exponents = hierarchy_exponents(problem)
    numbers = count_ados(exponents, depth) * problem.dimension**2
    # The whole matrix of a larger hierarchy costs too much to invert.
    if numbers < LEAST_LARGE * (5 if has_stiff_jump else 1):
        return Engine(COLLOCATION, has_stiff_jump)
    duration, band, _ = scales()
    decay, frequency, slowest = _fastest(problem, exponents, depth)
    # A traced H is taken to be about as fast as the slowest exponent.
    motion = np.fmax(slowest if np.isnan(band) else band, 10 / duration)
    stiffness, turning = np.nan_to_num(np.array([decay, frequency]) / (motion + 1e-300))
    signals = list(filter(is_signal, jax.tree.leaves(problem, is_leaf=is_signal)))
    is_constant = all(type(signal) is PiecewiseConstant for signal in signals)
    is_optical = duration < np.inf and band * duration > _OPTICAL
    is_optical = is_optical and not any(c.is_hermitian for c in problem.couplings)
    has_room = copies(COLLOCATION, exponents, depth) * numbers < memory_limit() / 2
    most_stiffness, most_turning = _CROSSOVERS[is_constant]
    if has_room and (stiffness > most_stiffness or turning > most_turning or is_optical):
        return Engine(COLLOCATION)
    # A series of high degree loses more digits than single precision can spare.
    if not (is_constant and is_double()):
        return Engine(RUNGE_KUTTA)
    if not np.isfinite(duration):
        return Engine(faber_degree(1e3, 1e3 * stiffness, 1))
    radians = pulse_radians(problem.H, duration)
    pieces = count_pieces(problem)
    if pieces == 1:
        radians = motion * duration
    else:
        radians += np.nan_to_num(frequency) * duration
    return Engine(faber_degree(radians, np.nan_to_num(decay) * duration, pieces))


def _fastest(problem: Problem, exponents: Exponents, depth: int) -> tuple[float, float, float]:
    """The fastest decay and frequency of any ADO, and the smallest |ν|. NaN is unknown."""
    sums = [bath for bath in problem.baths if isinstance(bath, ExponentSum)]
    known = [x.pattern[0].reshape(-1, x.terms) for x in sums if x.pattern is not None]
    if not exponents or len(known) < len(sums):
        return np.nan, np.nan, np.nan
    own = [max(x.left, x.right) for x in exponents]
    quanta = np.array([max(depth // x.cost, 1) for x in exponents])
    decay, frequency = (
        (np.concatenate([abs(part(nu)).max(axis=0) for nu in known])[own] * quanta).max()
        for part in (np.real, np.imag)
    )
    return decay, frequency, min(abs(nu).min() for nu in known)
