"""Which baths share an operator, and so a tensor. Here too is what a tensor cannot take."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, namespace, readable
from nmjax.baths.exponents import ExponentSum, joined
from nmjax.methods.process_tensor.influence import JoinedBath
from nmjax.problem.couplings import Coupling, Lindblad
from nmjax.problem.drives import Driven
from nmjax.problem.job import frozen
from nmjax.problem.problem import Problem

MOST_OPERATORS = 2
MOST_LEVELS = 8


class Group(NamedTuple):
    """The numbers of some couplings, whose operators are `factors` times that of the first."""

    couplings: tuple[int, ...]
    factors: tuple[float, ...]

    def operator(self, problem: Problem) -> Complex[Values, "*batch d d"]:
        return problem.couplings[self.couplings[0]].operators["Q"]

    def bath(self, problem: Problem) -> JoinedBath:
        """Their sums of exponentials, each with the square of its factor."""
        sums = [problem.couplings[index].baths[0] for index in self.couplings]
        assert all(isinstance(each, ExponentSum) for each in sums)
        c = [readable(each.c) for each in sums]  # pyright: ignore
        nu = [readable(each.nu) for each in sums]  # pyright: ignore
        owners = np.repeat(np.arange(len(sums)), [part.shape[-1] for part in nu])
        belongs = (np.arange(len(sums))[:, None] == owners).astype(float)
        amplitudes = joined(*c) * np.square(self.factors)[owners]
        amplitudes, exponents = namespace(c, nu).broadcast_arrays(amplitudes, joined(*nu))
        return JoinedBath(amplitudes, exponents, belongs)


def groups_of(problem: Problem) -> tuple[Group, ...]:
    groups: list[Group] = []
    for index, coupling in enumerate(problem.couplings):
        if not isinstance(coupling, Coupling):
            continue
        for place, group in enumerate(groups):
            if factor := _factor(coupling.Q, group.operator(problem)):
                groups[place] = Group((*group.couplings, index), (*group.factors, factor))
                break
        else:
            groups.append(Group((index,), (1.0,)))
    return tuple(groups)


def _factor(operator: Values, first: Values) -> float:
    """The real number by which one operator is a multiple of the other, or zero."""
    if operator is first:
        return 1.0
    if is_traced(operator, first) or operator.shape != first.shape:
        return 0.0
    operator = np.asarray(operator)
    first = np.asarray(first)
    factor = np.vdot(first, operator).real / (np.vdot(first, first).real or 1)
    is_multiple = abs(operator - factor * first).max() <= 16 * epsilon() * abs(operator).max()
    return float(factor) if is_multiple else 0.0


def distinct(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values among sorted eigenvalues that differ by more than rounding, and their counts."""
    gaps = np.diff(eigenvalues, prepend=-np.inf)
    firsts = np.flatnonzero(gaps > 1e3 * epsilon() * abs(eigenvalues).max())
    return eigenvalues[firsts], np.diff(firsts, append=len(eigenvalues))


def eigenvalues_of(operator: Values) -> np.ndarray:
    """Those of a concrete operator. Bad input passes, and is reported later."""
    return np.linalg.eigvalsh(np.nan_to_num(np.asarray(operator), posinf=0, neginf=0))


def levels_of(operator: Values) -> np.ndarray:
    """The eigenvalues that paths are to visit: at least two, and few even for a batch."""
    levels, _ = distinct(np.sort(eigenvalues_of(operator), axis=None))
    if len(levels) == 1:
        return np.sort([0.0, levels[0] or 1.0])
    kept = np.linspace(0, len(levels) - 1, min(len(levels), MOST_LEVELS))
    return levels[kept.round().astype(int)].astype(float)


def obstacle_to_tensor(problem: Problem) -> str | None:
    """What a process tensor cannot take in this problem, if anything."""
    for index, coupling in enumerate(problem.couplings):
        if not isinstance(coupling, Coupling | Lindblad):
            return f"`couplings[{index}]` is a {type(coupling).__name__}"
        if isinstance(coupling, Coupling) and isinstance(coupling.Q, Driven):
            return f"`couplings[{index}].Q` depends on time"
    groups = groups_of(problem)
    if len(groups) > MOST_OPERATORS:
        return f"`couplings` has baths on {len(groups)} different operators"
    for group in groups:
        operator = frozen(group.operator(problem))
        if is_traced(operator):
            continue
        members = eigenvalues_of(operator).reshape(-1, problem.dimension)
        count = max(len(distinct(member)[0]) for member in members)
        if count > MOST_LEVELS:
            return f"`couplings[{group.couplings[0]}].Q` has {count} distinct eigenvalues"
    return None


def require_tensor(problem: Problem) -> None:
    if (obstacle := obstacle_to_tensor(problem)) is not None:
        raise ValueError(
            f"ProcessTensor takes Lindblad operators, and `Coupling`s on at most {MOST_OPERATORS} "
            f"constant operators with at most {MOST_LEVELS} distinct eigenvalues each. But "
            f"{obstacle}. Use the hierarchy, nm.HEOM(tol=...)."
        )
