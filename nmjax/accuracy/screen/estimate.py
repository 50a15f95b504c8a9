"""How far an equation's own approximations move its result, as a trace distance.

The estimate follows the secular equation of second order, and puts into it what each approximation
leaves out. One formula serves NumPy and JAX. Every array has the batch axes first.
"""

from enum import Enum, auto
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nmjax._util.precision import tiny
from nmjax.accuracy.screen.dissipator import Entries
from nmjax.accuracy.screen.expansion import Expansion, expansion_error
from nmjax.accuracy.screen.motion import Motion, distance, main_levels, motion
from nmjax.accuracy.screen.response import Baths, Poles, Response, as_points, lorentzians, response
from nmjax.accuracy.screen.static_model import (
    StaticModel,
    Swinging,
    dagger,
    diagonal,
    eigenbasis,
    harmonics,
    largest,
    rotated,
    static_model,
    traceless,
)
from nmjax.baths.backend import Namespace, Values
from nmjax.baths.environment import Environment

MOST_LEVELS = 32
"""A larger model is judged among the levels that matter most."""
NEVER = 1e-12
"""The inverse of a time that stands for t = ∞, in units of the system's frequencies."""
# The estimates for the Markov and the secular approximation fall short by about this factor.
MARGIN = 1.4
# The times at which a spectrum is judged, in lifetimes of its typical line.
_LIFETIMES = np.geomspace(0.1, 30, 5)


class Reading(Enum):
    """What is read from a run.

    Attributes:
        STATES: The states that follow from a given one.
        MAP: Those that follow from any.
        CURRENTS: A steady state between baths, and what flows through it.
        RATES: The statistics of the jumps, whose error is relative.
        LINES: How the state answers an operator, as in a correlation or a spectrum.
    """

    STATES = auto()
    MAP = auto()
    CURRENTS = auto()
    RATES = auto()
    LINES = auto()


# How much the relative error of the rates counts. A steady state is often right in spite of it.
SHARE_OF_RATES = {Reading.RATES: 0.5, Reading.CURRENTS: 0.2}


class Question(NamedTuple):
    """What an equation neglects, and what is asked of it. This decides which formulas are used.

    Attributes:
        order: That of the expansion in the coupling.
        corrects_regression: Whether lines come from the rates of t = ∞, and one correction.
        is_stationary: Whether the system has settled before anything is read.
        bath_of_term: The number of each coupling term's bath.
        is_diagonal: Whether conserved charges tell all the levels apart.
    """

    order: int
    is_markov: bool
    is_secular: bool
    is_cumulant: bool
    corrects_regression: bool
    reading: Reading
    is_stationary: bool
    bath_of_term: tuple[int, ...]
    is_diagonal: bool = False


class Numbers(NamedTuple):
    """A job's numbers, with no derivatives. All but the times and the environments are batched.

    Attributes:
        H_local: The Hamiltonian whose levels the baths see, if that is not H.
        operators: A† and B of each coupling term, `(..., 2, terms, d, d)`.
        baths: The distinct ones. None is the white noise of Lindblad operators.
        matrices: The first state, and for `LINES` the operator, `(..., matrices, d, d)`.
        times: When the result is read, or None if only after the system has settled.
    """

    H: Swinging
    H_local: Values | None
    operators: Swinging
    baths: list[Poles | Environment | None]
    matrices: Values
    times: Values | None


class Errors(NamedTuple):
    """The error of each member of a batch. Each includes those before it."""

    expansion: Values
    drive: Values
    markov: Values
    secular: Values
    local: Values


def estimate(xp: Namespace, question: Question, numbers: Numbers) -> Errors:
    unit, baths = scaled_baths(xp, question, numbers)
    H = in_units(numbers.H, unit)
    operators = numbers.operators
    if operators.frequency is not None:
        operators = operators._replace(frequency=operators.frequency / unit)
    operators, offsets = harmonics(xp, operators)
    eta = _inverse_times(xp, question, numbers.times, unit)

    secular = 0.0
    if numbers.H_local is None:
        model = static_model(xp, H, operators, offsets, numbers.matrices)
    else:
        H_local = in_units(Swinging(numbers.H_local), unit)
        apart = static_model(xp, H_local, operators, offsets, numbers.matrices)
        _, vectors = eigenbasis(xp, H_local.mean, operators)
        filtered = rotated(dagger(vectors), _filtered(xp, apart, baths))
        operators = xp.concatenate([operators, filtered], axis=-5)
        model = _with_lack(xp, static_model(xp, H, operators, offsets, numbers.matrices), baths)
        apart, answer, run = _followed(xp, question, apart, baths, eta)
        secular = Entries.of(xp, apart, run).secular_error(xp, answer.markov * apart.kind(1))
    model, answer, run = _followed(xp, question, model, baths, eta)

    expansion = expansion_error(xp, model, baths, answer, run)
    of_order = _error_of_order(xp, question, expansion)
    markov = 0.0
    local = 0.0
    if question.is_markov:
        markov = MARGIN * _markov_error(xp, model, answer, run)
        markov = markov + (0.0 if question.is_stationary else 0.3 * expansion.tilt)
    elif question.corrects_regression:
        # The correction mends the Markov approximation to first order, which leaves its square.
        of_order = of_order + 2 * _markov_error(xp, model, answer, run) ** 2
    if question.is_cumulant:
        filtered = answer.G[..., -1:, :, :, :, :] * model.kind(1)
        averaged = Entries.of(xp, model, run).cumulant_error(xp, filtered)
        # Both errors are of fourth order and have unrelated signs, so their squares add.
        secular = (xp.hypot(of_order, 2 * averaged) - of_order) / MARGIN
    elif numbers.H_local is not None:
        entries = Entries.of(xp, model, run)
        local = entries.effect(entries.dissipator(xp, model.kind(2)))
    elif question.is_secular:
        secular = Entries.of(xp, model, run).secular_error(xp, answer.markov * model.kind(1))
    # A line is measured against its own height, and a coherence is at most a half.
    scale = 2 if question.reading is Reading.LINES else 1
    totals = accumulate([of_order, 0.0, markov, MARGIN * secular, local])
    return Errors(*(scale * xp.max(total, axis=-1) for total in totals))


def _error_of_order(xp: Namespace, question: Question, expansion: Expansion) -> Values:
    error = expansion.error
    if question.reading in SHARE_OF_RATES:
        error = xp.maximum(error, SHARE_OF_RATES[question.reading] * expansion.of_rates)
    # Where the series does not converge, a higher order is no better than the second.
    return error * xp.minimum(expansion.parameter ** (question.order // 2 - 1), 2)


def scaled_baths(xp: Namespace, question: Question, numbers: Numbers) -> tuple[Values, Baths]:
    """A frequency that is typical of the job, and the baths in units of it."""
    H = numbers.H
    batch = H.mean.shape[:-2]
    each = [lorentzians(xp, x) if isinstance(x, Environment) else x for x in numbers.baths]
    coloured = [x for x in each if x is not None and x.c.shape[-1]]
    count = max((x.c.shape[-1] for x in coloured), default=1)
    spare = abs(coloured[0].nu).max(axis=-1, keepdims=True) + tiny() if coloured else xp.ones(1)

    def filled(values: Values, filling: Values) -> Values:
        parts = (values, values.shape[-1]), (filling, count - values.shape[-1])
        return xp.concatenate([xp.broadcast_to(x, (*batch, n)) for x, n in parts], axis=-1)

    poles = [Poles(xp.zeros(0), xp.zeros(0)) if x is None else x for x in each]
    c = xp.stack([filled(x.c, 0j) for x in poles], axis=-2)
    nu = xp.stack([filled(x.nu, spare + 0j) for x in poles], axis=-2)
    unit = largest(traceless(H.mean))[..., 0, 0]
    if H.swing is not None:
        unit = unit + largest(H.swing)[..., 0, 0]
    if numbers.times is not None:
        unit = unit + 1 / xp.maximum(numbers.times[-1], tiny())
    unit = xp.where(unit > 0, unit, abs(nu).min(axis=(-2, -1)))
    scale = unit[..., None, None]
    white = np.array([0.5 * (x is None) for x in each]) / unit[..., None]
    environments = [x if isinstance(x, Environment) else None for x in numbers.baths]
    of_term = np.array(question.bath_of_term)
    return unit, Baths(Poles(c / scale / scale, nu / scale), white, environments, unit, of_term)


def in_units(H: Swinging, unit: Values) -> Swinging:
    scale = unit[..., None, None]
    if H.swing is None:
        return Swinging(traceless(H.mean) / scale)
    return Swinging(traceless(H.mean) / scale, H.swing / scale, H.frequency / unit)


def _inverse_times(xp: Namespace, question: Question, times: Values, unit: Values) -> Values:
    """η of each time, `(..., times, 1, 1)`. A system that has settled is also read at t = ∞."""
    parts = []
    if times is not None:
        parts.append(1 / xp.maximum(times * unit[..., None], NEVER))
    if question.is_stationary:
        parts.append(xp.full((*unit.shape, 1), NEVER))
    return xp.concatenate(parts, axis=-1)[..., None, None]


def cheap_rates(xp: Namespace, model: StaticModel, baths: Baths, eta: Values) -> Values:
    """The cheapest form of G, which a model of any size can afford."""
    s = model.laplace_variable(eta)
    return baths.by_term(baths.rates(xp, as_points(s)), s)


def _filtered(xp: Namespace, model: StaticModel, baths: Baths) -> Values:
    """Λ at t = ∞. A large model goes without the Lamb shifts of environments."""
    never = np.full((1, 1, 1), NEVER)
    if model.w.shape[-1] > MOST_LEVELS:
        return cheap_rates(xp, model, baths, never) * model.kind(1)
    return response(xp, baths, model.laplace_variable(never)).markov * model.kind(1)


def _with_lack(xp: Namespace, model: StaticModel, baths: Baths) -> StaticModel:
    """The model, whose third kind of operators was the local Λ and is now what that lacks."""
    lack = _filtered(xp, model, baths) - model.kind(2)
    return model._replace(operators=xp.concatenate([model.kind(0), model.kind(1), lack], axis=-5))


def _followed(
    xp: Namespace, question: Question, model: StaticModel, baths: Baths, eta: Values
) -> tuple[StaticModel, Response, Motion]:
    """The model from the state that matters and among its main levels, and what happens in it."""
    size = model.w.shape[-1]
    last = eta[..., -1:, :, :]
    if question.reading is Reading.MAP:
        # Every coherence, and the most population where it has the farthest to fall.
        ket = np.arange(1.0, size + 1)
        model = _from(xp, model, np.outer(ket, ket) + 0 * model.start)
    if question.reading is Reading.LINES or size > MOST_LEVELS:
        G = cheap_rates(xp, model, baths, last)
        if question.reading is Reading.LINES:
            model, eta = _probed(xp, question, model, G, eta)
        if size > MOST_LEVELS:
            run = motion(xp, model, G, eta[..., :: max(eta.shape[-3] - 1, 1), :, :])
            model = model.among(xp, main_levels(xp, model, run, MOST_LEVELS))
            model = _from(xp, model, model.start)
    with_never = xp.concatenate([eta, xp.full(last.shape, NEVER)], axis=-3)
    answer = response(xp, baths, model.laplace_variable(with_never))
    return model, answer, motion(xp, model, answer.G, eta)


def _from(xp: Namespace, model: StaticModel, start: Values) -> StaticModel:
    """The model that starts from this state, normalised."""
    trace = diagonal(start).real.sum(axis=-2, keepdims=True)
    return model._replace(matrices=start / xp.maximum(trace, tiny()))


def _probed(
    xp: Namespace, question: Question, model: StaticModel, G: Values, eta: Values
) -> tuple[StaticModel, Values]:
    """The model after a kick by its operator, and the times at which its lines are read."""
    identity = np.eye(model.w.shape[-1])
    before = motion(xp, model, G, eta[..., -1:, :, :])
    state = before.populations * identity if question.is_stationary else model.start
    probe = model.matrices[..., 1:, :, :]
    probe = probe / (largest(probe) + tiny())
    # With these two phases, neither the Hermitian nor the other part of the operator cancels.
    probe = traceless(np.exp(0.4j) * probe + np.exp(-0.4j) * dagger(probe))
    variance = diagonal(probe @ state @ probe).real.sum(axis=-2, keepdims=True)
    kick = identity + np.exp(0.25j * np.pi) * probe / (abs(variance) + tiny()) ** 0.5
    model = _from(xp, model, kick @ state @ dagger(kick))
    if eta.shape[-3] > 1:
        return model, eta
    weights = abs(probe @ state) ** 2
    widths = xp.where(
        identity > 0, 2 * before.jumps.real.sum(axis=-2, keepdims=True), before.decay.real
    )
    total = (weights * abs(widths)).sum(axis=(-2, -1), keepdims=True)
    typical = total / (weights.sum(axis=(-2, -1), keepdims=True) + tiny())
    return model, xp.concatenate([typical / _LIFETIMES[:, None, None] + NEVER, eta], axis=-3)


def _markov_error(xp: Namespace, model: StaticModel, answer: Response, run: Motion) -> Values:
    """What it changes to take the rates of t = ∞ from the start."""
    markov = motion(xp, model, answer.markov, run.eta)
    angle = xp.minimum(abs((markov.decay - run.decay).imag) / run.eta, 2)
    squared = (markov.coherences - run.coherences) ** 2
    squared = squared + angle**2 * markov.coherences * run.coherences
    return distance(markov.populations - run.populations, squared)
