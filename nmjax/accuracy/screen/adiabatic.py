"""The errors of an equation that takes the rates of each instant.

Under a slow drive, the run is a sequence of constant models, and their errors are averaged. Under
a fast one, the model in the drive's rotating frame stands for it, as for any other method. To
either come the errors of the drive's pace and of crossings.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon, tiny
from nmjax.accuracy.screen.estimate import Errors, Numbers, Question, Reading, estimate
from nmjax.accuracy.screen.instants import FRACTIONS, Course, course_of, lags_for
from nmjax.accuracy.screen.pace import pace
from nmjax.accuracy.screen.response import Poles
from nmjax.accuracy.screen.static_model import Swinging, dagger, largest, levels_of, rotated
from nmjax.baths.backend import Namespace, Values, namespace
from nmjax.problem.couplings import AbstractCoupling, CouplingTerm
from nmjax.problem.job import Job, frozen

# The first so many instants, which are spread over the run too, are judged as constant models.
_CONSTANT_MODELS = 6


class Instants(NamedTuple):
    """A job at the instants of its run. Each array has the batch axes that it came with.

    Attributes:
        operators: A†, B and the change of B over each lag, as lists over the terms.
        times: The lags, and then the duration.
    """

    H: Course
    operators: list[list[Values]]
    times: Values


def instants_of(job: Job, numbers: Numbers) -> Instants:
    problem = job.problem
    # A run of no length has no error, but must not divide by zero.
    duration = job.elapsed[-1] + tiny() ** 0.125
    frequencies = [x.frequency for x in (numbers.H, numbers.operators) if x.frequency is not None]
    lags = lags_for(duration, namespace(frequencies).array(frequencies).max() + 1 / duration)
    terms = []
    for coupling in problem.couplings:
        courses = [course_of(x, problem.t0, duration, lags) for x in coupling.operators.values()]
        terms += _terms(coupling, courses)
    kinds = [[dagger(x.A[..., 0]) for x in terms]]
    kinds += [[x.B[..., kind] for x in terms] for kind in range(1 + len(lags))]
    times = namespace(lags).append(lags, duration)
    return Instants(course_of(problem.H, problem.t0, duration, lags), kinds, times)


def _terms(coupling: AbstractCoupling, courses: list[Course]) -> list[CouplingTerm]:
    """Terms whose operators are `(..., instants, d, d, 1 + lags)`: the value, and its changes."""
    xp = namespace(courses)
    stacks = [xp.concatenate([x.values[..., None, :, :], x.changes], axis=-3) for x in courses]
    if (matrix := getattr(coupling, "matrix", None)) is not None:
        coupling = with_fields(coupling, matrix=frozen(matrix)[..., None, :, :])
    return coupling.terms(*(xp.moveaxis(x, -3, -1) for x in stacks))


def adiabatic_errors(
    xp: Namespace, question: Question, numbers: Numbers, instants: Instants, applied: Callable
) -> Errors:
    """`applied(formula, numbers, *axes)` gives a formula for the batch, with these further axes."""
    H = instants.H
    baths = [
        Poles(*(y[..., None, :] for y in x)) if isinstance(x, Poles) else x for x in numbers.baths
    ]
    start = _transported(xp, question, numbers.matrices[0], H)
    matrices = [start, H.slopes, *xp.moveaxis(H.changes, -3, 0)]
    operators = Swinging(instants.operators)
    moving = Numbers(Swinging(H.values), None, operators, baths, matrices, instants.times)
    found = applied(pace, moving, len(FRACTIONS))

    is_slow = _is_slow(xp, question, numbers)
    errors = Errors(*np.zeros(len(Errors._fields)))
    if xp is not np or not is_slow.all():
        errors = applied(estimate, numbers)
    if question.reading is not Reading.LINES and (xp is not np or is_slow.any()):
        arrays = H.values, instants.operators[:2], start
        H, operators, start = jax.tree.map(lambda x: x[..., :_CONSTANT_MODELS, :, :], arrays)
        constant = Numbers(Swinging(H), None, Swinging(operators), baths, [start], numbers.times)
        pairs = zip(applied(estimate, constant, _CONSTANT_MODELS), errors, strict=True)
        errors = Errors(*(xp.where(is_slow, each.mean(axis=-1), fast) for each, fast in pairs))

    drive = found.of_drive(question.is_stationary)
    secular = errors.secular + drive + found.crossing.max(axis=-1)
    return Errors(errors.expansion, errors.drive + drive, errors.markov + drive, secular, secular)


def _is_slow(xp: Namespace, question: Question, numbers: Numbers) -> Values:
    """Whether H changes by more than its frequency, and no coupling changes faster."""
    H = numbers.H
    if H.swing is None or question.reading is Reading.LINES:
        return np.False_
    frequency = H.frequency
    if numbers.operators.frequency is not None:
        frequency = xp.maximum(frequency, numbers.operators.frequency)
    return frequency <= largest(H.swing)[..., 0, 0]


def _transported(xp: Namespace, question: Question, start: Values, H: Course) -> Values:
    """The first state at each instant, if it kept to its levels."""
    size = start.shape[-1]
    _, vectors = levels_of(xp, H.values)
    if question.reading is Reading.MAP:
        weights = np.arange(1.0, size + 1) ** 2
        return rotated(dagger(vectors), np.diag(weights / weights.sum()) + 0 * H.values)
    # The earliest instant splits the levels that are equal at the start.
    earliest = H.values[..., np.argmin(FRACTIONS), None, :, :]
    _, first = levels_of(xp, H.first + epsilon() ** 0.5 * earliest)
    moved = vectors @ dagger(first)
    return moved @ start[..., None, :, :] @ dagger(moved)
