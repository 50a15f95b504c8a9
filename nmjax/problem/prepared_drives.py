"""Driven operators in the form that the engines take."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nmjax._util.fields import with_fields
from nmjax.baths.backend import Values, as_jax, readable
from nmjax.linalg.sparse import values_of, with_values
from nmjax.problem.drives import Driven, Matrix, Operator, Signal, is_stepwise, total
from nmjax.problem.pulses import PiecewiseConstant, Pulse
from nmjax.problem.pulses.arguments import UNBOUNDED, clip
from nmjax.problem.pulses.base import PulsePart, prepared
from nmjax.problem.pulses.sampled import UntimedSamples

# What each part of a pulse takes of its real part, and of its imaginary part.
_SHARES = {None: (1, 1j), "conjugate": (1, -1j), "real": (1, 0), "imag": (0, 1)}


class _Use(NamedTuple):
    """A control, and the part of a pulse that it takes. None is the whole."""

    control: Matrix
    part: str | None


def prepared_drive(operator: Operator, name: str, sample_times: Values | None) -> Operator:
    """The same operator, with its pulses prepared and its complex steps as real ones.

    Args:
        operator: The operator.
        name: How messages name it.
        sample_times: When the samples in its bare arrays were taken, if that is known.
    """
    if not isinstance(operator, Driven):
        return operator
    terms: list[tuple[Matrix, Signal]] = []
    steps: dict[int, tuple[PiecewiseConstant, list[_Use]]] = {}
    ready: dict[int, Signal] = {}
    for control, signal in zip(operator.controls, operator.signals, strict=True):
        whole, part = (signal.pulse, signal.part) if type(signal) is PulsePart else (signal, None)
        if id(whole) not in ready:
            ready[id(whole)] = _prepared_signal(whole, sample_times)
        own = ready[id(whole)]
        if is_stepwise(own) and (part is not None or jnp.iscomplexobj(own.amplitudes)):
            _, uses = steps.setdefault(id(whole), (own, []))
            uses.append(_Use(control, part))
        else:
            terms.append((control, own if part is None else with_fields(signal, pulse=own)))
    for pulse, uses in steps.values():
        terms += _quadratures(pulse, uses, name)
    controls = tuple(control for control, _ in terms)
    return with_fields(operator, controls=controls, signals=tuple(signal for _, signal in terms))


def _prepared_signal(signal: Signal, sample_times: Values | None) -> Signal:
    if isinstance(signal, UntimedSamples):
        signal = signal.at_times(sample_times)
    return prepared(signal) if isinstance(signal, Pulse) else signal


def _quadratures(
    pulse: PiecewiseConstant, uses: list[_Use], name: str
) -> list[tuple[Matrix, Signal]]:
    """The terms of one pulse, as a control for its real part and one for its imaginary part."""
    with jax.ensure_compile_time_eval():
        amplitudes = readable(clip(pulse.amplitudes, pulse.bounds))
    terms = []
    for index, values in enumerate([amplitudes.real, amplitudes.imag]):
        shares = [(use.control, _SHARES[use.part][index]) for use in uses]
        parts = [with_values(x, share * values_of(x)) for x, share in shares if share]
        if parts:
            quadrature = with_fields(pulse, amplitudes=as_jax(values), bounds=UNBOUNDED)
            terms.append((total(parts, name), quadrature))
    return terms
