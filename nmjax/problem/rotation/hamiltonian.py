"""The Hamiltonian in a rotating frame, with or without its fast terms."""

import jax
import numpy as np

from nmjax._util.arrays import is_hermitian
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced, require, warn_user
from nmjax.baths.backend import Values, namespace, readable
from nmjax.problem.drives import Driven, Matrix, Operator, Signal
from nmjax.problem.job import frozen
from nmjax.problem.operators import as_dense, as_operator
from nmjax.problem.pulses import Pulse
from nmjax.problem.rotation.dropped import DroppedTerm, dropped_drive
from nmjax.problem.rotation.generator import Generator
from nmjax.problem.rotation.terms import Term, function_of, summed, terms_of
from nmjax.problem.rotation.waves import Tone

_KEPT_WHOLE = (
    "The rotating-wave approximation cannot see the frequencies in {name}, which is a function of "
    "t or a pulse with no end. It is kept whole, which is exact but slow. Write it as "
    "[H1, nm.Carrier(envelope, frequency)], or pass `rwa=False`."
)
_NOT_HERMITIAN = "`H` is not Hermitian. Check its entries, or add the conjugate of each term."


def exact_hamiltonian(H: Operator, generator: Generator) -> Operator:
    """exp(iGt) H(t) exp(−iGt) − G."""
    return _in_frame(H, terms_of(H, generator), generator)


def slow_hamiltonian(
    H: Operator, generator: Generator, cutoff: Values | None
) -> tuple[Operator, list[DroppedTerm]]:
    """The same without the terms that turn faster than `cutoff`, and the record of those."""
    if not isinstance(H, Driven):
        # What makes it non-Hermitian could be among the terms that are dropped.
        H = readable(as_dense(H, "H"))
        H = require(H, is_hermitian(H), _NOT_HERMITIAN)
    elif H.function is not None:
        warn_user(_KEPT_WHOLE.format(name="`H`"))
    kept = []
    dropped = []
    unseen = {}
    for term in terms_of(H, generator):
        name = "H" if term.origin is None else f"drive {term.origin + 1} of H"
        is_fast = _is_fast(term, generator, cutoff)
        if not is_traced(is_fast) and not is_fast.any():
            kept.append(term)
            continue
        envelope = term.envelope
        if not _can_be_judged(envelope):
            kept.append(term)
            unseen[name] = _KEPT_WHOLE.format(name=name)
            continue
        frequency = term.frequency(generator)
        if is_traced(is_fast) or not is_fast.all():
            kept.append(_where_slow(term, frequency, is_fast, generator))
        if _stands_for_its_conjugate(term):
            assert envelope is None or isinstance(envelope, Pulse)
            matrix = term.matrix * is_fast[..., None, None]
            dropped.append(dropped_drive(name, matrix, envelope, frequency))
    for message in unseen.values():
        warn_user(message)
    return _in_frame(H, kept, generator), dropped


def _is_fast(term: Term, generator: Generator, cutoff: Values | None) -> Values:
    frequency = frozen(term.frequency(generator))
    if not is_traced(frequency) and not frequency.any():
        return np.False_
    if cutoff is None:
        pairs = [(m, gap) for m, gap in zip(term.orders, generator.gaps, strict=True) if m]
        # Such a term passes the default cutoff at any frequency, so a traced one need not be read.
        if not term.tones and len(pairs) == 1 and abs(pairs[0][0]) > pairs[0][1] / 2:
            return np.True_ if is_traced(frequency) else frequency != 0
        cutoff = generator.slowest / 2
    return abs(frequency) > frozen(cutoff)


def _can_be_judged(envelope: Signal | None) -> bool:
    """Whether it is constant, or changes only between edges that show where to look."""
    if not isinstance(envelope, Pulse):
        return envelope is None
    return jax.eval_shape(lambda pulse: pulse.edges, envelope).shape[-1] > 1


def _stands_for_its_conjugate(term: Term) -> bool:
    """True for one of each two terms that are conjugates."""
    return next(x for x in (*term.orders, *(tone.sign for tone in term.tones)) if x) > 0


def _where_slow(term: Term, frequency: Values, is_fast: Values, generator: Generator) -> Term:
    """The term in some members of a batch, and one of no size that stands still in the others."""
    tone = Tone(1, namespace(frequency, is_fast).where(is_fast, 0, frequency))
    matrix = term.matrix * ~is_fast[..., None, None]
    return term._replace(matrix=matrix, orders=generator.no_orders, tones=(tone,))


def _in_frame(H: Operator, terms: list[Term], generator: Generator) -> Operator:
    operator = summed(terms, generator, function_of(H, generator))
    constant = operator.constant if isinstance(operator, Driven) else operator
    constant = as_operator(_less_generator(constant, generator), "H")
    if isinstance(operator, Driven) and (operator.signals or operator.function is not None):
        return with_fields(operator, constant=constant)
    return constant


def _less_generator(constant: Matrix | None, generator: Generator) -> Matrix:
    if constant is None:
        return -generator.matrix
    constant = readable(constant)
    difference = constant - generator.matrix
    # On resonance the difference is all rounding, which must not pass for an asymmetry.
    symmetric = (difference + difference.conj().mT) / 2
    is_symmetric = is_hermitian(constant)[..., None, None]
    return namespace(difference).where(is_symmetric, symmetric, difference)
