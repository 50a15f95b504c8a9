"""An operator in a rotating frame, as a sum of terms that each turn at one frequency."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, namespace, readable
from nmjax.problem.drives import Driven, Matrix, Operator, Signal
from nmjax.problem.functions import TimeFunction
from nmjax.problem.kicks import Kicks
from nmjax.problem.operators import as_operator
from nmjax.problem.rotation.generator import Generator, Orders
from nmjax.problem.rotation.waves import Tone, Wave, rotated_function, turning, waves_of

# Frequencies that cancel to this many roundings are on resonance.
_ROUNDINGS = 8


class Term(NamedTuple):
    """matrix × envelope(t) × the tones × exp(it Σ mₖ ωₖ), with `orders` for the mₖ.

    Attributes:
        origin: The number of the control that it comes from, or None for the constant part.
    """

    matrix: Matrix
    envelope: Signal | None
    orders: Orders
    tones: tuple[Tone, ...] = ()
    origin: int | None = None

    def frequency(self, generator: Generator) -> Values:
        """The frequency at which it turns, which is exactly zero on resonance."""
        parts = [tone.sign * tone.frequency for tone in self.tones]
        parts.append(generator.frequency_of(self.orders))
        total = sum(parts)
        if is_traced(total):
            return total
        return np.where(abs(total) > _ROUNDINGS * epsilon() * sum(map(abs, parts)), total, 0.0)


def terms_of(operator: Operator, generator: Generator) -> list[Term]:
    """The terms of all but the `function` of an operator."""
    if not isinstance(operator, Driven):
        return _of_waves(operator, [Wave()], generator, None)
    terms = [] if operator.constant is None else terms_of(operator.constant, generator)
    pairs = zip(operator.controls, operator.signals, strict=True)
    for index, (control, signal) in enumerate(pairs):
        if isinstance(signal, Kicks):
            terms += _of_kicks(control, signal, generator, index)
        else:
            terms += _of_waves(control, waves_of(signal), generator, index)
    return terms


def _of_waves(
    control: Matrix, waves: list[Wave], generator: Generator, origin: int | None
) -> list[Term]:
    terms = []
    for orders, part in generator.harmonics(control).items():
        for weight, envelope, tones in waves:
            term = Term(weight[..., None, None] * part, envelope, orders, tones, origin)
            terms.append(_with_own_tones_as_orders(term, generator))
    return terms


def _with_own_tones_as_orders(term: Term, generator: Generator) -> Term:
    """A carrier at the frame's own frequency cancels against it, even if that is traced."""
    orders = list(term.orders)
    others = []
    for tone in term.tones:
        places = [k for k, w in enumerate(generator.frequencies) if w is tone.frequency]
        if places:
            orders[places[0]] += tone.sign
        else:
            others.append(tone)
    return term._replace(orders=tuple(orders), tones=tuple(others))


def _of_kicks(control: Matrix, kicks: Kicks, generator: Generator, origin: int) -> list[Term]:
    """Kicks about the axes of their own instants, as simultaneous ones about fixed axes."""
    angles, times = readable((kicks.angles, kicks.times))
    zero = generator.no_orders
    parts = generator.harmonics(control)
    terms = [Term(parts[zero], kicks, zero, origin=origin)] if zero in parts else []
    for orders in {max(m, opposite(m)) for m in parts} - {zero}:
        up = parts.get(orders, 0)
        down = parts.get(opposite(orders), 0)
        phases = generator.frequency_of(orders)[..., None] * times
        xp = namespace(phases)
        for axis, share in ((up + down, xp.cos(phases)), (1j * (up - down), xp.sin(phases))):
            terms.append(Term(axis, Kicks(angles * share, times), zero, origin=origin))
    return terms


def opposite(orders: Orders) -> Orders:
    return tuple(0.0 - m for m in orders)


def function_of(operator: Operator, generator: Generator) -> TimeFunction | None:
    """The part of an operator that is one function of t, in the frame."""
    if not isinstance(operator, Driven) or operator.function is None:
        return None
    return rotated_function(operator.function, generator.energies, generator.vectors)


def summed(
    terms: Iterable[Term], generator: Generator, function: TimeFunction | None = None
) -> Operator:
    """The operator of these terms, which is a matrix if none of them depends on time."""
    constants = []
    controls: dict[int, Matrix] = {}
    signals: dict[int, Signal] = {}
    for term in terms:
        frequency = term.frequency(generator)
        is_still = not is_traced(frequency) and not frequency.any()
        # A batch of frequencies stays one, even if none of its members turns.
        matrix = term.matrix * np.ones((*frequency.shape, 1, 1)) if is_still else term.matrix
        signal = term.envelope if is_still else turning(term.envelope, frequency)
        if signal is None:
            constants.append(matrix)
        else:
            signals[id(signal)] = signal
            controls[id(signal)] = controls.get(id(signal), 0) + matrix
    constant = as_operator(sum(constants), "H") if constants else None
    if constant is not None and not signals and function is None:
        return constant
    matrices = tuple(as_operator(matrix, "H") for matrix in controls.values())
    return Driven(constant, matrices, tuple(signals.values()), function)


def rotated(operator: Operator, generator: Generator) -> Operator:
    """exp(iGt) A(t) exp(−iGt)."""
    return summed(terms_of(operator, generator), generator, function_of(operator, generator))
