"""Which way a model without baths is solved. The choice changes only the speed.

Costs are in nanoseconds on a CPU. They are rough: near a crossover, either choice is good.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from nmjax._util.limits import MAX_SUPEROPERATOR_DIMENSION, memory_limit
from nmjax._util.precision import is_double
from nmjax._util.tracing import is_traced
from nmjax.integrate.degrees import faber_degree
from nmjax.linalg import sparse
from nmjax.problem.drives import Driven, Operator, is_signal, matrices
from nmjax.problem.extent import count_pieces, pulse_radians
from nmjax.problem.operators import MAX_DIMENSION
from nmjax.problem.problem import Problem
from nmjax.problem.pulses import PiecewiseConstant

CLOSED_FORM = 0
RUNGE_KUTTA = -1
"""Any other engine is the degree of a Faber series."""

# A closed form that takes less than this is chosen at once: it also compiles fastest.
_NEGLIGIBLE = 3e7
# Of values that are traced, the costs of steps are unknown, and this much is risked on none.
_RISKED = 5e8
# One multiplication and addition in a large matrix product, and in an elementwise pass.
_IN_PRODUCT = 0.06
_IN_PASS = 0.4
# Beside the arithmetic, of one term of a series, and of one stage of a Runge-Kutta step.
_TERM = 2e3
_STAGE = 1e4


class Rates(NamedTuple):
    """The width of the spectrum, the fastest motion in the picture of its diagonal, and decay."""

    width: float
    rotating: float
    decay: float


def _concrete(operator: Operator) -> list[Any]:
    return [jax.tree.map(np.asarray, matrix) for matrix in matrices(operator)]


def _rates(problem: Problem) -> Rates:
    """With each signal taken to be of size one."""
    parts = _concrete(problem.H)
    energies = np.zeros(problem.dimension)
    if getattr(problem.H, "constant", problem.H) is not None:
        levels = sparse.diagonal(parts[0]).real.reshape(-1, problem.dimension)
        energies = levels[np.ptp(levels, axis=1).argmax()]
    offset = abs(energies) * bool(energies.any())
    rest = sum(sparse.row_sums(H) for H in parts) - offset
    size = 2 * max(float(np.max(rest)), 0)

    def frequencies(matrix: Any) -> np.ndarray:
        values = sparse.values_of(matrix)
        is_used = values.reshape(-1, *values.shape[-2:]).any(axis=0)
        found = sparse.across(matrix, energies)[is_used]
        return found if len(found) else np.zeros(1)

    jumps = [L for coupling in problem.couplings for L in _concrete(coupling.operators["L"])]
    fastest = max(
        [*(abs(frequencies(H)).max() for H in parts), *(np.ptp(frequencies(L)) for L in jumps)]
    )
    decay = sum((sparse.row_sums(L) ** 2).reshape(-1, problem.dimension).max(axis=0) for L in jumps)
    return Rates(np.ptp(energies) + size, float(fastest + size), float(np.max(decay)))


def _product_cost(problem: Problem) -> float:
    size = problem.dimension
    total = 4 * _IN_PASS
    for name, operator in problem.operators.items():
        first = matrices(operator)[0]
        products = 1 if name == "H" else 3
        if isinstance(first, sparse.SparseMatrix):
            total += products * len(first.columns) * _IN_PASS * (2 if first.offsets else 8)
        else:
            total += products * 4 * size * (_IN_PRODUCT if problem.ket is None else _IN_PASS)
    return total * size ** (1 if problem.ket is not None else 2)


def _closed_form_cost(problem: Problem, times: int, radians: float) -> float:
    size = problem.dimension
    if problem.is_driven:
        return np.inf
    if not problem.couplings:
        numbers = 8 * size**2 + 6 * size * times
        if size > MAX_DIMENSION or numbers > memory_limit():
            return np.inf
        each = 4 * size**2 * _IN_PRODUCT if problem.ket is not None else 10 * size**2
        return size**3 + times * each
    if size > MAX_SUPEROPERATOR_DIMENSION or 16 * size**4 > memory_limit():
        return np.inf
    return (8 + np.log2(1 + radians)) * size**4 * (size**2 + times) * _IN_PRODUCT


def choose_engine(problem: Problem, ts: Any) -> int:
    """The engine for a problem whose operators are sparse where that pays."""
    signals = list(filter(is_signal, jax.tree.leaves(problem, is_leaf=is_signal)))
    if any(type(signal) is not PiecewiseConstant for signal in signals):
        return RUNGE_KUTTA
    least = _closed_form_cost(problem, len(ts), 1e3)
    if least < _NEGLIGIBLE:
        return CLOSED_FORM
    if is_traced([matrices(operator) for operator in problem.operators.values()]):
        is_closed = not problem.couplings and least < np.inf
        return CLOSED_FORM if least < _RISKED or is_closed else RUNGE_KUTTA
    width, rotating, decay = _rates(problem)
    is_known = not is_traced(ts, problem.t0)
    if not is_known and least < _RISKED:
        return CLOSED_FORM
    # A run of unknown length is taken to be long.
    length = float(ts[-1] - problem.t0) if is_known else 1e4 / (width + decay + 1e-300)
    pieces = count_pieces(problem)
    degree = faber_degree(pulse_radians(problem.H, length), decay * length, pieces)
    state = problem.dimension ** (1 if problem.ket is not None else 2)
    while degree > 12 and 4 * degree * state > memory_limit():
        degree = degree // 4 * 2
    product = _product_cost(problem)
    spread = width / (1 if problem.ket is None else 2)
    terms = length * (3.5 * spread + 40 * decay / degree) + degree * pieces
    stages = length * (12 * rotating + 3 * decay) + 30 * pieces
    costs = {
        CLOSED_FORM: _closed_form_cost(problem, len(ts), (width + decay) * length),
        # A series of high degree loses more digits than single precision can spare.
        degree: terms * (product + _TERM) if is_double() else np.inf,
        RUNGE_KUTTA: stages * (2 * product + _STAGE),
    }
    return min(costs, key=costs.__getitem__)


def has_real_hamiltonian(H: Operator) -> bool:
    """Whether the Hermitian part of H is known to be real, whatever its signals are."""
    if is_traced(matrices(H)) or (isinstance(H, Driven) and H.function is not None):
        return False
    pairs = ((sparse.values_of(x), sparse.values_of(sparse.adjoint(x))) for x in _concrete(H))
    return all(not own.imag.any() and (own == other).all() for own, other in pairs)
