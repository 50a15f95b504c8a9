"""Numbers of excitations that a model conserves, found from where its matrices vanish.

Give each level a number k. An operator has the charge q if each of its elements changes k by q. If
H and the baths' operators have no charge, and each jump operator has a single one, then K = diag(k)
can be taken out of H exactly: the state then moves as exp(−iKt) ρ exp(iKt). That removes an optical
gap from the integration. All of this runs on the host.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced
from nmjax.problem.couplings import Lindblad
from nmjax.problem.drives import Driven, Matrix, Operator, matrices
from nmjax.problem.problem import Problem


def links_of(parts: list[Matrix], size: int) -> np.ndarray:
    """Where any of these matrices has an element, in any member. Traced ones have none."""
    links = np.zeros((size, size), bool)
    for part in parts:
        if not is_traced(part):
            sizes = abs(np.asarray(part)).reshape(-1, size, size).max(axis=0)
            links |= sizes > 4 * epsilon() * sizes.max()
    return links


class _Changes(NamedTuple):
    """With Δ = k_a − k_b on each link from b to a: Σ Δ² = kᵀ `squares` k, and Σ Δ = `sums` · k."""

    squares: np.ndarray
    sums: np.ndarray


def _changes_along(links: np.ndarray) -> _Changes:
    both_ways = links.astype(float) + links.T
    laplacian = np.diag(both_ways.sum(axis=1)) - both_ways
    return _Changes(squares=laplacian, sums=links.sum(axis=1) - links.sum(axis=0))


def _neutral_and_charged(problem: Problem) -> tuple[list[Operator], list[Operator]]:
    """The operators that a rotating frame must leave alone, and those that may gain a phase."""
    neutral = [problem.H]
    charged = []
    for coupling in problem.couplings:
        if isinstance(coupling, Lindblad):
            charged.extend(coupling.operators.values())
        else:
            neutral.extend(coupling.operators.values())
    return neutral, charged


def mean_levels(H: Matrix) -> np.ndarray:
    """The diagonal of H, averaged over a batch."""
    return np.real(np.diagonal(np.asarray(H), 0, -2, -1)).reshape(-1, H.shape[-1]).mean(axis=0)


def conserved_energies(problem: Problem, others: list[Operator]) -> np.ndarray | None:
    """The k that takes most out of the diagonal of H, if the model is known and that is much.

    The `others` must have no charge either.
    """
    neutral, charged = _neutral_and_charged(problem)
    size = problem.dimension
    neutral += others
    H = getattr(problem.H, "constant", problem.H)
    operators = neutral + charged
    has_function = any(isinstance(x, Driven) and x.function is not None for x in operators)
    if H is None or has_function or is_traced(list(map(matrices, operators))):
        return None
    # A quadratic form that vanishes just for the allowed k. It sums the squared changes of k along
    # the neutral operators, and their squared deviations from the mean along each jump operator.
    neutral_links = links_of([matrix for each in neutral for matrix in matrices(each)], size)
    form = _changes_along(neutral_links).squares
    for L in charged:
        links = links_of(matrices(L), size)
        squares, sums = _changes_along(links)
        form += squares - np.outer(sums, sums) / max(links.sum(), 1)
    levels = mean_levels(H)
    if not np.isfinite(levels).all():
        return None
    allowed = null_space(form, rcond=1e-12)
    energies = allowed @ (allowed.T @ (levels - levels.mean()))
    # The frame is worth having if it takes out over half of the spread of the levels.
    return energies if np.ptp(energies) > 0.5 * np.ptp(levels) > 0 else None


def by_charge(operator: Matrix, energies: np.ndarray) -> dict[float, np.ndarray]:
    """Each charge that an operator has, and the elements that could have it."""
    charges = energies[:, None] - energies
    found = {}
    left = links_of([operator], len(energies))
    while left.any():
        charge = float(charges[left][0])
        found[charge] = abs(charges - charge) <= 100 * np.spacing(np.ptp(energies))
        left &= ~found[charge]
    return found


def count_excitations(lowering: Matrix, neutral: list[Matrix], size: int) -> np.ndarray | None:
    """Whole numbers, from zero up, that `lowering` lowers by one and the `neutral` matrices keep.

    None means that the concrete matrices contradict each other, or leave some level undecided.
    """
    lowered = links_of([lowering], size)
    kept = links_of(neutral, size)
    # Least squares for Δ = −1 on the lowered links and Δ = 0 on the kept ones. Only a common
    # offset may stay free, which leaves the rank one short of the size.
    changes = _changes_along(lowered)
    form = changes.squares + _changes_along(kept).squares
    counts, _, rank, _ = np.linalg.lstsq(form, -changes.sums, rcond=1e-12)
    counts = np.round(counts - counts.min()).astype(int)
    change = counts[:, None] - counts
    is_exact = (change[lowered] == -1).all() and not change[kept].any()
    return counts if is_exact and rank == size - 1 else None
