"""Whether a model is pure dephasing, in which all of H and the couplings commute at all times."""

import numpy as np
from jaxtyping import Complex

from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced
from nmjax.baths.exponents import joined
from nmjax.problem.drives import Driven, matrices
from nmjax.problem.job import frozen
from nmjax.problem.kicked import KickedProblem, KickTerm, time_slack
from nmjax.problem.problem import Problem

Matrices = Complex[np.ndarray, "*batch d d"]

# An entry this many roundings below the largest counts as zero.
_ROUNDINGS = 100


def is_pure_dephasing(problem: Problem) -> bool:
    """Whether some basis makes every operator diagonal, and each kick only permutes its states.

    Redfield and the cumulant are then the same equation, and exact. What is traced could be
    anything, so it makes the answer False. The baths, the pulses and the times do not matter.
    """
    operators = problem.operators.values()
    if any(isinstance(x, Driven) and x.function is not None for x in operators):
        return False
    parts = [frozen(matrix) for operator in operators for matrix in matrices(operator)]
    if problem.has_leads or is_traced(parts):
        return False
    stack = _normalised(np.concatenate([x.reshape(-1, *x.shape[-2:]) for x in parts]))
    if not np.isfinite(stack).all():
        return False
    # The eigenbasis of a generic sum is a common one, if there is any.
    total = np.tensordot(np.sqrt(np.pi + np.arange(len(stack))), stack, 1) * np.exp(1j)
    _, vectors = np.linalg.eigh(total + total.conj().T)
    off_diagonal = (vectors.conj().T @ stack @ vectors) * (1 - np.eye(len(vectors)))
    if abs(off_diagonal).max() > _ROUNDINGS * epsilon():
        return False
    kicks = problem.kicks if isinstance(problem, KickedProblem) else ()
    return all(_permutes(term, vectors) for term in kicks) and _are_apart(kicks)


def _normalised(stack: Matrices) -> Matrices:
    sizes = abs(stack).max(axis=(-2, -1), keepdims=True)
    with np.errstate(invalid="ignore"):
        return stack / np.where(sizes > 0, sizes, 1)


def _permutes(term: KickTerm, vectors: Matrices) -> bool:
    generator = frozen(term.generator)
    angles = frozen(term.angles)
    if is_traced(generator, angles) or not np.isfinite(generator.sum() + angles.sum()):
        return False
    levels, axes = np.linalg.eigh(vectors.conj().T @ generator @ vectors)
    for angle in np.unique(angles):
        sizes = abs((axes * np.exp(-1j * angle * levels)[..., None, :]) @ axes.conj().mT)
        if np.minimum(sizes, 1 - sizes).max() > _ROUNDINGS * epsilon():
            return False
    return True


def _are_apart(kicks: tuple[KickTerm, ...]) -> bool:
    """Whether no kicks of two terms coincide, and so make a rotation of another kind."""
    if len(kicks) < 2:
        return True
    times = [frozen(term.times) for term in kicks]
    if is_traced(times):
        return False
    acting = [np.where(frozen(x.angles) != 0, t, np.nan) for x, t in zip(kicks, times, strict=True)]
    ordered = np.sort(joined(*acting))
    return not (np.diff(ordered) <= time_slack(0.0, max(abs(t).max() for t in times))).any()
