"""What an adiabatic equation neglects at one instant: the pace of the drive, and close levels.

The instants of a run are the last axis of the batch.
"""

from typing import NamedTuple

import numpy as np

from nmjax._util.precision import epsilon, tiny
from nmjax.accuracy.screen.estimate import (
    MOST_LEVELS,
    NEVER,
    Numbers,
    Question,
    cheap_rates,
    in_units,
    scaled_baths,
)
from nmjax.accuracy.screen.instants import FRACTIONS, LAGS
from nmjax.accuracy.screen.motion import main_levels, motion, of_all_terms, saturated
from nmjax.accuracy.screen.response import Baths, as_points
from nmjax.accuracy.screen.static_model import (
    StaticModel,
    Swinging,
    dagger,
    diagonal,
    eigenbasis,
    harmonics,
    rotated,
    static_model,
    traceless,
)
from nmjax.baths.backend import Namespace, Values

# Rounded from a comparison with the equation that keeps the memory.
_SHARE_OF_WRONG_RATES = 0.5
# No two instants lie further apart than this many times their mean distance.
_WIDEST_SPACING = 1.5
# Newton's steps toward a crossing.
_APPROACHES = 3


class Pace(NamedTuple):
    """At each instant.

    Attributes:
        wrong: The size of what the rates lack, times the length of the run.
        right: The size of the rates, in the same unit.
        crossing: The error from the secular approximation, at the worst crossing that lies ahead.
    """

    wrong: Values
    right: Values
    crossing: Values

    def of_drive(self, is_stationary: bool) -> Values:
        """Wrong rates act until the run ends, or the state has relaxed."""
        lasting = self.right.mean(axis=-1) + (tiny() if is_stationary else 1)
        return saturated(_SHARE_OF_WRONG_RATES * self.wrong.mean(axis=-1) / lasting)


def pace(xp: Namespace, question: Question, numbers: Numbers) -> Pace:
    """`numbers` holds the instants of `instants.py`, with these further meanings.

    After A† and B, its operators are the changes of B. Its matrices are the first state, moved to
    the instant, and then the slope and the changes of H. Its times are the lags, and the duration.
    """
    unit, baths = scaled_baths(xp, question, numbers)
    H = in_units(numbers.H, unit)
    scale = unit[..., None, None, None]
    start, slope, changes = xp.split(numbers.matrices, [1, 2], axis=-3)
    matrices = xp.concatenate([start, slope / scale**2, changes / scale], axis=-3)
    model = static_model(xp, H, *harmonics(xp, numbers.operators), matrices)
    times = (numbers.times * unit[..., None])[..., None, None]
    lags = times[..., :-1, :, :]
    duration = times[..., -1:, :, :]
    G = cheap_rates(xp, model, baths, 1 / duration)
    if model.w.shape[-1] > MOST_LEVELS:
        levels = main_levels(xp, model, motion(xp, model, G, 1 / duration), MOST_LEVELS)
        model = model.among(xp, xp.sort(levels, axis=-1))
        G = cheap_rates(xp, model, baths, 1 / duration)
    weights = _weights(model, motion(xp, model, G, 1 / duration).populations)
    outer = _size(traceless(model.kind(0)), weights)
    right = (outer * _size(G.real * traceless(model.kind(1)), weights)).sum(axis=-1)
    wrong = (outer * _size(_lack(xp, model, baths, lags, duration), weights)).sum(axis=-1)
    crossing = xp.zeros(unit.shape)
    if question.is_secular:
        wrong = wrong + right * _tilt(model, lags, weights)
        eta = xp.full(duration.shape, NEVER) if question.is_stationary else 2 / duration
        reach = xp.minimum(_WIDEST_SPACING / len(FRACTIONS) * duration, lags[..., :1, :, :] / 2)
        crossing = _crossing(xp, model, baths, motion(xp, model, G, eta).populations, reach)
    length = duration[..., 0, 0, 0]
    return Pace(wrong.max(axis=-1) * length, right[..., 0] * length, crossing)


def _weights(model: StaticModel, populations: Values) -> Values:
    """How much each level counts, as a row: those that are occupied, or one jump from those."""
    occupied = abs(populations) + abs(diagonal(model.start))
    links = of_all_terms(abs(model.kind(1)) ** 2) * (1 - np.eye(model.w.shape[-1]))
    weights = occupied + links / (links.sum(axis=-2, keepdims=True) + tiny()) @ occupied
    return (weights / weights.sum(axis=-2, keepdims=True)).mT


def _size(operators: Values, weights: Values) -> Values:
    """How much each term's operator moves a typical level, `(..., times, terms)`."""
    return (abs(operators) ** 2 * weights[..., None, None, :, :]).sum(axis=(-3, -2, -1)) ** 0.5


def _lack(
    xp: Namespace, model: StaticModel, baths: Baths, lags: Values, duration: Values
) -> Values:
    """The true Λ less the adiabatic one, if the change over each lag were a cosine.

    To first order in δH exp(σt) and δB exp(σt), and with Y_ab = −i δH_ab / (σ + i(E_a − E_b)),

        δΛ = [Y, Λ] + G(s + σ) (δB − [Y, B]).

    The adiabatic equation takes this at σ = 0, whatever σ is.
    """
    eta = 1 / duration
    B = model.kind(1)
    of_B = model.operators[..., 2:, :, :, :, :]
    of_H = model.matrices[..., 2:, None, None, :, :]

    def transform(sigma: Values) -> Values:
        s = model.laplace_variable(eta + sigma)
        return baths.by_term(baths.transform(as_points(s)), s)

    def change(sigma: Values) -> Values:
        Y = -1j * of_H / model.laplace_variable(sigma)[..., None, :, :]
        return Y @ filtered - filtered @ Y + transform(sigma) * (of_B - Y @ B + B @ Y)

    filtered = transform(0 * eta) * B
    adiabatic = change(eta)
    # The transpose of an element has the opposite frequency, and sees the other half of a cosine.
    return change(eta + 1j * np.pi / lags) - adiabatic


def _tilt(model: StaticModel, lags: Values, weights: Values) -> Values:
    """How far the levels of each instant lie from the states that follow the drive."""
    gaps = abs(model.w[..., None, :, :])
    of_H = abs(model.matrices[..., -LAGS:, :, :])
    angles = (gaps > 0) * of_H / (gaps + of_H + tiny()) / (1 + (gaps * lags / np.pi) ** 2)
    return (angles**2 * weights).sum(axis=(-2, -1)) ** 0.5


class _Pairs(NamedTuple):
    """Each level and the next as a Landau-Zener model, `(..., d − 1)`.

    Attributes:
        delay: The time until they are closest.
        width: The gap within which the crossing takes place.
        speed: The rate at which the gap closes before that.
    """

    delay: Values
    width: Values
    speed: Values

    @classmethod
    def of(cls, xp: Namespace, w: Values, slope: Values) -> "_Pairs":
        gap = w.diagonal(1, -2, -1)
        opening = xp.diff(diagonal(slope)[..., 0].real, axis=-1)
        mixing = 2 * abs(slope.diagonal(1, -2, -1))
        speed = xp.hypot(opening, mixing) + tiny() ** 0.25
        return cls(-gap * opening / speed**2, xp.sqrt((gap * mixing / speed) ** 2 + speed), speed)


def _crossing(
    xp: Namespace, model: StaticModel, baths: Baths, populations: Values, reach: Values
) -> Values:
    """The coherence that the dropped terms would build, where two levels come closest.

    The pair that matters most is followed along the tangent of H(t), to the edge of its crossing.
    """
    size = model.w.shape[-1]
    if size == 1:
        return xp.zeros(model.w.shape[:-2])
    reach = reach[..., 0, 0, :]
    H = model.w[..., :1, :] * np.eye(size)
    slope = model.matrices[..., 1, :, :]
    operators = model.operators[..., :2, :, :, :, :]
    pairs = _Pairs.of(xp, model.w, slope)
    contrast = abs(xp.diff(populations[..., 0, :, 0], axis=-1))
    # Levels that stand still do not cross, nor do those that stay equal.
    is_moving = pairs.speed * reach > epsilon() ** 0.5
    is_near = is_moving & (abs(pairs.delay) < 2 * reach)
    is_chosen = np.arange(size - 1) == xp.argmax(is_near * contrast / pairs.width, -1)[..., None]

    def chosen(values: Values) -> Values:
        return xp.where(is_chosen, values, 0).sum(axis=-1, keepdims=True)

    side = xp.where(chosen(pairs.delay) < 0, -1, 1)
    delay = 0.0
    for _ in range(_APPROACHES):
        delay = xp.clip(delay + chosen(pairs.delay), -2 * reach, 2 * reach)
        w, vectors = eigenbasis(xp, H + delay[..., None] * slope, operators)
        pairs = _Pairs.of(xp, w, rotated(vectors, slope))
    is_reached = (chosen(is_near) > 0) & (abs(delay) < reach)
    edge = delay - side * xp.minimum(chosen(pairs.width / pairs.speed), reach)
    there = static_model(
        xp, Swinging(H + edge[..., None] * slope), operators, model.offsets, model.matrices
    )
    filtered = cheap_rates(xp, there, baths, 0 * reach[..., None, None]) * there.kind(1)
    jumped = filtered * populations.mT[..., None, None, :, :]
    outer = dagger(there.kind(0))
    half = of_all_terms(jumped @ outer - outer @ jumped)[..., 0, :, :]
    fed = abs((half + dagger(half)).diagonal(1, -2, -1))
    return (is_reached * saturated(chosen(fed / pairs.width)))[..., 0]
