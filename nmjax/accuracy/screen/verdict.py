"""From a job to the doubts about its equation.

Concrete jobs are judged in NumPy, and the latest verdicts are kept. Traced ones get the same
formulas in their program, if it uses their status.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._jax.primitives import deferred
from nmjax._util.precision import full_precision, is_double
from nmjax._util.threads import one_thread
from nmjax._util.tracing import is_traced
from nmjax.accuracy.doubts import Doubt
from nmjax.accuracy.screen.adiabatic import Instants, adiabatic_errors, instants_of
from nmjax.accuracy.screen.estimate import MOST_LEVELS, Errors, Numbers, Question, Reading, estimate
from nmjax.accuracy.screen.response import Poles
from nmjax.accuracy.screen.static_model import Swinging, dagger
from nmjax.accuracy.screen.tunnelling import is_tunnelling, tunnelling_estimate
from nmjax.baths.backend import Namespace, Values, namespace, on_host
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.methods.bath_method import MarkovMethod, SecondOrderMethod
from nmjax.methods.bloch_redfield import BlochRedfield
from nmjax.methods.cumulant.method import Cumulant
from nmjax.methods.gkls import GlobalGKLS, LocalGKLS
from nmjax.methods.method import Method
from nmjax.methods.tcl.method import TCL
from nmjax.problem.batches import batch_shape
from nmjax.problem.drives import Driven, Operator
from nmjax.problem.extent import Extent
from nmjax.problem.job import Goal, Job, frozen
from nmjax.runtime.status import Status

LIMIT = 0.045
"""The estimate from which a result is doubted. It is mostly within a factor of two of the error."""
_TIMES = 6
# Where only the longest delay is known, the result is read at these shares of it.
_SHARES = np.geomspace(1 / 300, 1, _TIMES)
_KEPT_VERDICTS = 256
# On the host, a batch is judged in blocks whose largest arrays hold about this many numbers.
_BLOCK = 1 << 18

_CAUSES = Errors(
    expansion="the coupling is too strong, or a bath's memory too long, for an expansion in the "
    "coupling. Use nm.Exact(tol=1e-3).",
    drive="the drive is too fast for the bath, since H or a coupling changes too much, or jumps "
    "too often, within a bath's memory. Use nm.Redfield(), which takes any drive.",
    markov="the Markov approximation fails, since a bath remembers for too long. Use "
    "nm.Redfield(), which keeps the memory, or nm.Exact(tol=1e-3).",
    secular="the secular approximation fails, since the rates are not far below the gaps between "
    "Bohr frequencies. Use nm.Redfield(), which does not make it.",
    local="the local approximation fails, since the baths tell the levels of H from those of "
    "`H_local`. Use nm.Redfield(), which does not make it.",
)

Found = TypeVar("Found", bound=tuple)
Formula = Callable[[Namespace, Question, Numbers], Found]

_verdicts: dict[Hashable, Errors] = {}
_is_muted = ContextVar("is_muted", default=False)


@contextmanager
def without_equation_warnings() -> Iterator[None]:
    """A context in which these doubts go into `status` alone."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def equation_doubts(method: Method, job: Job) -> list[Doubt]:
    """A doubt for each approximation that the method makes, the most basic first."""
    is_cumulant = isinstance(method, Cumulant)
    # The cumulant alone is not exact for Lindblad operators.
    can_err = job.problem.has_baths or (is_cumulant and bool(job.problem.couplings))
    if not (can_err and isinstance(method, SecondOrderMethod | TCL)):
        return []
    question = _question(method, job)
    is_made = Errors(
        expansion=True,
        drive=_is_adiabatic(method, job),
        markov=question.is_markov,
        secular=question.is_secular or is_cumulant,
        local=isinstance(method, LocalGKLS),
    )
    opening = f"The equation of {type(method).__name__} could be off here by {{size}}: "
    is_cut_short = question.reading is Reading.LINES and batch_shape((method, job.problem))
    rest = " A batch is judged only until it is doubted." if is_cut_short else ""
    return [
        Doubt(error, LIMIT, Status.POOR_EQUATION, opening + cause + rest, is_silent=_is_muted.get())
        for error, cause, applies in zip(
            _errors(method, job, question), _CAUSES, is_made, strict=True
        )
        if applies
    ]


def _is_adiabatic(method: Method, job: Job) -> bool:
    """Whether the method takes the rates of each instant, and those change."""
    return (
        isinstance(method, BlochRedfield | GlobalGKLS) and job.problem.is_driven and job.is_driven
    )


def _errors(method: Method, job: Job, question: Question) -> Errors:
    problem = job.problem
    leaves, structure = jax.tree.flatten((method.hermitian_fields, problem, job.ts))
    if is_traced(leaves):
        return _estimated(method, job, question)
    contents = tuple((np.shape(x), hash(np.asarray(x).tobytes())) for x in leaves)
    key = question, is_double(), structure, contents
    if (errors := _verdicts.get(key)) is not None:
        return errors
    errors = _estimated(method, job, question)
    if len(_verdicts) >= _KEPT_VERDICTS:
        _verdicts.clear()
    if not is_traced(errors):
        _verdicts[key] = errors
    return errors


def _estimated(method: Method, job: Job, question: Question) -> Errors:
    numbers = _numbers(method, job, question)
    instants = instants_of(job, numbers) if _is_adiabatic(method, job) else None
    batch = batch_shape((method, job.problem))
    if is_traced(numbers, instants):
        like = Errors(*[jax.ShapeDtypeStruct(batch, jnp.result_type(float))] * len(Errors._fields))
        return deferred(partial(_compiled, question, batch), like, numbers, instants)
    # The solver is running by now, and needs the other cores.
    with np.errstate(all="ignore"), one_thread():
        try:
            return _of_run(np, question, batch, *on_host((numbers, instants)))
        except np.linalg.LinAlgError:  # Bad input, which the program reports.
            return Errors(*np.zeros(len(Errors._fields)))


@partial(jax.jit, static_argnums=(0, 1))
@full_precision()
def _compiled(
    question: Question, batch: tuple[int, ...], numbers: Numbers, instants: Instants | None
) -> Errors:
    return _of_run(jnp, question, batch, numbers, instants)


def _of_run(
    xp: Namespace,
    question: Question,
    batch: tuple[int, ...],
    numbers: Numbers,
    instants: Instants | None,
) -> Errors:
    def applied(formula: Formula[Found], numbers: Numbers, *axes: int) -> Found:
        batched = _batched(xp, numbers, batch + axes)
        if xp is np:
            return _in_blocks(formula, question, batched, batch + axes)
        return formula(xp, question, batched)

    if instants is None:
        return applied(
            tunnelling_estimate if is_tunnelling(question, numbers) else estimate, numbers
        )
    return adiabatic_errors(xp, question, numbers, instants, applied)


def _in_blocks(
    formula: Formula[Found], question: Question, numbers: Numbers, batch: tuple[int, ...]
) -> Found:
    if not batch:
        return formula(np, question, numbers)
    size = numbers.matrices.shape[-1]
    poles = max(x.c.shape[-1] if isinstance(x, Poles) else 200 * bool(x) for x in numbers.baths)
    each = _TIMES * size**2 * len(question.bath_of_term) * max(poles, min(size**2, MOST_LEVELS))
    members = np.arange(prod(batch))
    blocks = np.array_split(members, min(len(members), 1 + len(members) * each // _BLOCK))
    found = []
    for block in blocks:
        found.append(formula(np, question, _members(numbers, np.unravel_index(block, batch))))
        # Lines have no status for each member, so the first doubt gives all that the user sees.
        is_line = question.reading is Reading.LINES
        if is_line and isinstance(last := found[-1], Errors) and (last.local > LIMIT).any():
            break
    judged = [np.concatenate(x) for x in zip(*found, strict=True)]
    return type(found[0])(*(np.pad(x, (0, len(members) - len(x))).reshape(batch) for x in judged))


def _members(numbers: Numbers, places: tuple[np.ndarray, ...]) -> Numbers:
    def is_shared(node: object) -> bool:
        return node is None or node is numbers.times or isinstance(node, Environment)

    return jax.tree.map(lambda x: x if is_shared(x) else x[places], numbers, is_leaf=is_shared)


def _question(method: Method, job: Job) -> Question:
    problem = job.problem
    request = problem.request
    if _probe(job) is not None:
        reading = Reading.LINES
    elif job.goal is Goal.STEADY_STATE and request is not None:
        reading = Reading.RATES
    elif job.goal is Goal.STEADY_STATE and len(problem.couplings) > 1:
        reading = Reading.CURRENTS
    elif job.ts is not None and problem.rho0 is None:
        reading = Reading.MAP
    else:
        reading = Reading.STATES
    uses_regression = request is not None and not request.follows_growing_rates
    baths = problem.baths
    distinct = list(dict.fromkeys(map(id, baths)))
    return Question(
        order=method.order if isinstance(method, TCL) else 2,
        is_markov=isinstance(method, MarkovMethod),
        is_secular=isinstance(method, GlobalGKLS | LocalGKLS),
        is_cumulant=isinstance(method, Cumulant),
        corrects_regression=job.is_stationary and uses_regression and hasattr(request, "A"),
        reading=reading,
        is_stationary=job.ts is None or job.is_stationary,
        bath_of_term=tuple(distinct.index(id(bath)) for bath in baths),
        is_diagonal=problem.sector is not None and problem.sector.entries.is_diagonal,
    )


def _probe(job: Job) -> Values | None:
    """The operator of a correlation or a spectrum."""
    operators = [getattr(job.problem.request, name, None) for name in ("B", "A")]
    return next((x for x in operators if x is not None), None)


def _numbers(method: Method, job: Job, question: Question) -> Numbers:
    """What the estimate needs. Each array has the batch axes that it came with."""
    problem = job.problem
    is_local = isinstance(method, LocalGKLS)
    H = _swinging(problem.H, job._extent(problem.H) if is_local else job.H)
    baths = [
        Poles(bath.c, bath.nu) if isinstance(bath, ExponentSum) else bath
        for bath in {id(bath): bath for bath in problem.baths}.values()
    ]
    matrices = [_start(job)]
    if question.reading is Reading.LINES:
        matrices.append(_probe(job))
    H_local = job.levels if is_local else None
    numbers = Numbers(H, H_local, _operators(job), baths, matrices, _times(job, question))
    return jax.tree.map(frozen, numbers)


def _swinging(operator: Operator, extent: Extent) -> Swinging:
    if not isinstance(operator, Driven):
        return Swinging(extent.mean)
    # An extent has only the size of each element's swing. Its phase is that of the controls.
    direction = sum(map(frozen, operator.controls)) if operator.controls else extent.mean
    direction = direction + (direction == 0)
    return Swinging(extent.mean, extent.swing * direction / abs(direction), extent.frequency)


def _operators(job: Job) -> Swinging:
    """A† and B of every coupling term, as nested lists."""
    means = []
    swings = []
    frequencies = []
    for coupling, extents in zip(job.problem.couplings, job._operators, strict=True):
        each = list(map(_swinging, coupling.operators.values(), extents))
        if getattr(coupling, "matrix", None) is not None:
            coupling = jax.tree.map(frozen, coupling)
        means += coupling.terms(*(x.mean[..., None] for x in each))
        moving = [0 * x.mean if x.swing is None else x.swing for x in each]
        swings += coupling.terms(*(x[..., None] for x in moving))
        frequencies += [x.frequency for x in each if x.swing is not None]
    mean, swing = (
        [[dagger(x.A[..., 0]) for x in terms], [x.B[..., 0] for x in terms]]
        for terms in (means, swings)
    )
    if not frequencies:
        return Swinging(mean)
    return Swinging(mean, swing, namespace(frequencies).array(frequencies).max())


def _start(job: Job) -> Values:
    """The first state. Without one, the mixture of the levels among which the system settles."""
    problem = job.problem
    if problem.rho0 is not None:
        return problem.rho0
    levels = getattr(problem.request, "levels", None) or range(problem.dimension)
    return np.diag(np.isin(np.arange(problem.dimension), levels) / len(levels))


def _times(job: Job, question: Question) -> Values | None:
    if question.reading is Reading.LINES and job.ts is not None:
        return job.elapsed[-1] * _SHARES
    if question.is_stationary:
        return None
    # The errors of a continued run have been growing since its baths were joined.
    age = namespace(job.age).where(job.age < np.inf, job.age, 0.0)
    return age + job.elapsed[_picks(len(job.elapsed))]


@lru_cache
def _picks(count: int) -> np.ndarray:
    """Output times that are spread geometrically. The first of many is usually the start."""
    picks = np.geomspace(min(count, 1 + (count > _TIMES)), count, _TIMES)
    return np.arange(count) if count <= _TIMES else np.unique(picks.round().astype(int)) - 1


def _batched(xp: Namespace, numbers: Numbers, batch: tuple[int, ...]) -> Numbers:
    """The numbers, with the lists stacked and the whole batch's axes on every array."""

    def spread(value: Values | None, axes: int) -> Values | None:
        if value is None:
            return None
        shape = batch + np.shape(value)[np.ndim(value) - axes :]
        return value if np.shape(value) == shape else xp.broadcast_to(value, shape)

    def stacked(matrices: list[Values]) -> Values:
        return xp.stack([spread(x, 2) for x in matrices], axis=-3) + 0j

    def of_terms(kinds: list[list[Values]] | None) -> Values | None:
        return None if kinds is None else xp.stack(list(map(stacked, kinds)), axis=-4)

    H, H_local, operators, baths, matrices, times = numbers
    return Numbers(
        Swinging(spread(H.mean, 2), spread(H.swing, 2), spread(H.frequency, 0)),
        spread(H_local, 2),
        Swinging(
            of_terms(operators.mean), of_terms(operators.swing), spread(operators.frequency, 0)
        ),
        [Poles(spread(x.c, 1), spread(x.nu, 1)) if isinstance(x, Poles) else x for x in baths],
        stacked(matrices),
        times,
    )
