"""Couplings in a rotating frame.

An operator that turns as L exp(−iωt) can stand still if its bath turns instead. In L† B + L B† that
is exact, and gives the emission C(t) exp(iωt) and the absorption C(t) exp(−iωt). Q ⊗ B has the same
form with Q = L + L†, but B is Hermitian, so it also has the correlations ⟨B B⟩ exp(2iωt). The
rotating-wave approximation drops only those. Each bath keeps its whole spectrum, and with it the
Lamb shift from the counter-rotating terms.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from nmjax._util.arrays import is_hermitian
from nmjax._util.fields import assembled, with_fields
from nmjax._util.tracing import require
from nmjax.baths.backend import Values, readable
from nmjax.baths.shifted import can_shift, shifted, shifted_lead
from nmjax.problem.couplings import (
    AbstractCoupling,
    Coupling,
    LeadCoupling,
    Lindblad,
    RotatingWaveCoupling,
    particle_number,
)
from nmjax.problem.drives import Driven, Matrix, Operator, matrices
from nmjax.problem.operators import as_dense
from nmjax.problem.rotation.dropped import DroppedTerm, dropped_interference, response
from nmjax.problem.rotation.generator import Generator, Orders
from nmjax.problem.rotation.slips import Motion, with_motion
from nmjax.problem.rotation.terms import Term, rotated, summed, terms_of

# An overall phase of the operator of these either has no effect, or can pass to the bath.
_EXCHANGES = (Lindblad, RotatingWaveCoupling, LeadCoupling)
_NOT_HERMITIAN = (
    "`{name}.Q` is not Hermitian. For a ladder operator use nm.RotatingWaveCoupling or nm.Lindblad."
)


class Parted(NamedTuple):
    """The couplings that one has become, and what was dropped on the way."""

    couplings: list[AbstractCoupling]
    dropped: list[DroppedTerm]


def exact_coupling(coupling: AbstractCoupling, generator: Generator) -> AbstractCoupling:
    """The same coupling in the frame, with a constant operator where its bath can turn instead."""
    operators = list(coupling.operators.values())
    if not any(map(generator.turns, operators)):
        return coupling
    if type(coupling) in _EXCHANGES and (orders := _only_orders(operators[0], generator)):
        still = _with_turning_bath(coupling, -generator.frequency_of(orders))
        if still is not None:
            return still
    if isinstance(coupling, LeadCoupling) and not isinstance(coupling.L, Driven):
        # The default is found from a constant operator.
        constant = with_fields(coupling, L=readable(as_dense(coupling.L, "L")))
        coupling = with_fields(coupling, number=particle_number(constant))
    moved = coupling.with_operators([rotated(operator, generator) for operator in operators])
    return with_motion(moved, Motion.OPERATOR)


def _only_orders(operator: Operator, generator: Generator) -> Orders | None:
    """The orders of an operator that turns as a whole."""
    if isinstance(operator, Driven) and operator.function is not None:
        return None
    found = {orders for matrix in matrices(operator) for orders in generator.harmonics(matrix)}
    return found.pop() if len(found) == 1 else None


def _with_turning_bath(coupling: AbstractCoupling, frequency: Values) -> AbstractCoupling | None:
    """The equal of this coupling with L exp(−i frequency t), if its baths can be shifted."""
    if isinstance(coupling, LeadCoupling):
        if not can_shift(coupling.lead, frequency):
            return None
        moved = with_fields(coupling, lead=shifted_lead(coupling.lead, frequency))
        return with_motion(moved, Motion.BATH)
    baths = [bath for bath in coupling.baths if bath is not None]
    if not all(can_shift(bath, frequency) for bath in baths):
        return None
    pairs = zip(baths, (frequency, -frequency), strict=False)
    moved = coupling.with_baths([shifted(bath, shift) for bath, shift in pairs])
    return with_motion(moved, Motion.BATH)


def parted_coupling(coupling: AbstractCoupling, generator: Generator, name: str) -> Parted:
    """One coupling for each number of quanta that this one exchanges with the frame."""
    operator = next(iter(coupling.operators.values()))
    can_part = type(coupling) in (Coupling, Lindblad, RotatingWaveCoupling)
    groups = {} if isinstance(operator, Driven) or not can_part else _by_quanta(operator, generator)
    if isinstance(coupling, Coupling) and groups:
        # Only the lowering half is used, so the solver could not tell.
        Q = readable(as_dense(operator, "Q"))
        operator = require(Q, is_hermitian(Q), _NOT_HERMITIAN.format(name=name))
        groups = _by_quanta(operator, generator)
    if len(groups) <= 1:
        return Parted([exact_coupling(coupling, generator)], [])
    parts = []
    for quanta, terms in groups.items():
        if not isinstance(coupling, Coupling):
            parts.append(_of_group(coupling, terms, generator))
        elif quanta == 0:
            parts.append(coupling.with_operators([summed(terms, generator)]))
        elif quanta < 0:
            bath = coupling.bath
            exchange = assembled(RotatingWaveCoupling, L=operator, emission=bath, absorption=bath)
            parts.append(_of_group(exchange, terms, generator))
    return Parted(parts, [_dropped(name, coupling, operator, list(groups.values()), generator)])


def _by_quanta(operator: Matrix, generator: Generator) -> dict[float, list[Term]]:
    """The harmonics by the sum of their orders, which unlike a frequency is never traced."""
    terms = terms_of(operator, generator)
    unit = max(abs(m) for term in terms for m in term.orders) or 1.0
    groups: dict[float, list[Term]] = {}
    for term in terms:
        groups.setdefault(round(sum(term.orders) / unit, 9), []).append(term)
    return dict(sorted(groups.items()))


def _of_group(
    coupling: AbstractCoupling, terms: list[Term], generator: Generator
) -> AbstractCoupling:
    """The coupling through these harmonics alone. Its bath turns with the first of them."""
    first = terms[0].orders
    if not any(any(term.orders) for term in terms):
        return coupling.with_operators([summed(terms, generator)])
    still = _with_turning_bath(coupling, -generator.frequency_of(first))
    if still is None:
        return with_motion(coupling.with_operators([summed(terms, generator)]), Motion.OPERATOR)
    slow = [x._replace(orders=tuple(np.subtract(x.orders, first).tolist())) for x in terms]
    return still.with_operators([summed(slow, generator)])


def _dropped(
    name: str,
    coupling: AbstractCoupling,
    operator: Matrix,
    groups: list[list[Term]],
    generator: Generator,
) -> DroppedTerm:
    frequencies = [[term.frequency(generator) for term in terms] for terms in groups]
    gaps = [a - b for pair in combinations(frequencies, 2) for a, b in product(*pair)]
    # Slow noise may have no G(0), and its harmonic of order zero meets the others at their own.
    turning = [x.frequency(generator) for terms in groups for x in terms if any(x.orders)]
    responses = [
        np.ones(()) if bath is None else response(bath, sign * frequency)
        for bath, sign in zip(coupling.baths, (-1, 1), strict=False)
        for frequency in turning
    ]
    return dropped_interference(name, as_dense(operator, name), responses, gaps)
