"""The conserved charges of a model, between whose values a steady state has no coherence.

A charge gives each level a number, such as its particles or its spin. H does not change it, and
each coupling operator changes it by a fixed amount. All charges are found from the zeros of the
operators, on the host.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float

from nmjax._jax.zeros import may_be_nonzero
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.linalg.sector import Sector
from nmjax.linalg.structure import Indices, Structure
from nmjax.problem.couplings import AbstractCoupling, LeadCoupling
from nmjax.problem.problem import Problem

Moves = Bool[np.ndarray, "d d"]
"""An entry (a, b) says that an operator may lead from level b to level a."""


def charge_sector(problem: Problem, hermitian: Iterable[Values]) -> Sector | None:
    """The pairs of levels with equal charges, or None if that is all of them.

    Args:
        problem: A constant problem with dense operators, which may be traced or batched. It must
            ask for currents, so that each lead's `number` is checked.
        hermitian: Further matrices that move the state, such as a method's `H_local`.
    """
    numbers = [x for x in map(_given_number, problem.couplings) if x is not None]
    neutral = _moves(problem.H, numbers, change=0)
    for matrix in hermitian:
        neutral = neutral | _moves(matrix)
    charged = []
    for coupling in problem.couplings:
        own = _given_number(coupling)
        for operator in coupling.operators.values():
            moves = _moves(operator, [] if own is None else [own], change=-1)
            if coupling.is_hermitian:
                neutral = neutral | moves
            else:
                charged.append(moves)
    return _sector(tuple(map(_structure, [neutral, *charged])))


def _structure(moves: Moves) -> Structure:
    rows, columns = np.nonzero(moves)
    return Structure.of_entries(len(moves), rows, columns)


def _given_number(coupling: AbstractCoupling) -> Float[np.ndarray, " d"] | None:
    """The particles in each level, if the user has said so and the levels have sharp numbers."""
    number = coupling.number if isinstance(coupling, LeadCoupling) else None
    if number is None or is_traced(number) or number.ndim > 2:
        return None
    matrix = np.asarray(number)
    is_diagonal = (matrix == np.diag(matrix.diagonal())).all()
    return np.real(matrix).diagonal() if is_diagonal else None


def _moves(operator: Values, numbers: Iterable[np.ndarray] = (), change: int = 0) -> Moves:
    """The moves of any member. If no zero shows, those that `change` each of the `numbers` so."""
    members = may_be_nonzero(operator).reshape(-1, *operator.shape[-2:])
    moves = np.logical_or.reduce(members)
    if moves.all():
        for number in numbers:
            moves = moves & (abs(number[:, None] - number - change) < 0.5)
    return moves


@lru_cache(16)
def _sector(operators: tuple[Structure, ...]) -> Sector | None:
    """The first of the operators changes no charge."""
    size = operators[0].size
    rows, columns = np.concatenate([x.entries for x in operators], axis=1)
    # A move is written as how often each of the other operators has acted.
    counts = [len(x.places) for x in operators]
    steps = np.repeat(np.eye(len(operators)), counts, axis=0)
    steps[:, 0] = 0
    roots, paths = _paths(size, rows, columns, steps)
    # The amounts by which the operators change a charge must add up to zero around every loop.
    loops = paths[rows] - paths[columns] - steps
    misfits, amounts = np.linalg.eigh(loops.T @ loops)
    charges = paths @ amounts[:, misfits < 1e-6]
    is_alike = (roots[:, None] == roots) & (abs(charges[:, None] - charges) < 1e-6).all(axis=-1)
    if is_alike.all():
        return None
    blocks = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in is_alike)
    return Sector(tuple(blocks), _structure(is_alike))


def _paths(
    size: int, rows: Indices, columns: Indices, steps: Float[np.ndarray, "moves operators"]
) -> tuple[Indices, Float[np.ndarray, "d operators"]]:
    """For each level, the first that it is joined to, and the steps of some path from there."""
    ends = np.r_[rows, columns]
    starts = np.r_[columns, rows]
    steps = np.r_[steps, -steps]
    roots = np.full(size, -1)
    paths = np.zeros((size, steps.shape[1]))

    def outward() -> Iterator[Indices]:
        while len(moves := np.flatnonzero((roots[starts] >= 0) & (roots[ends] < 0))):
            yield moves[np.unique(ends[moves], return_index=True)[1]]

    while (roots < 0).any():
        root = np.argmax(roots < 0)
        roots[root] = root
        for moves in outward():
            roots[ends[moves]] = root
            paths[ends[moves]] = paths[starts[moves]] + steps[moves]
    return roots, paths
