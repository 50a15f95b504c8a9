"""Signals as sums of envelopes on complex waves, and signals that a frame makes turn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.products import product
from nmjax._util.fields import assembled, batch_field, with_fields
from nmjax.baths.backend import Values, as_jax, namespace, readable
from nmjax.linalg.matrices import dagger
from nmjax.problem.drives import Signal
from nmjax.problem.functions import TimeFunction
from nmjax.problem.pulses import Carrier, ConstantPulse, Pulse, PulsePart, Tapered
from nmjax.problem.pulses.base import has_values_of
from nmjax.problem.pulses.carrier import as_pulse

# What each part of a pulse takes of the pulse, and of its conjugate.
_SHARES = {"conjugate": (0, 1), "real": (0.5, 0.5), "imag": (-0.5j, 0.5j)}


class Tone(NamedTuple):
    """The factor exp(i sign frequency t)."""

    sign: int
    frequency: Values


class Wave(NamedTuple):
    """weight × envelope(t) × all the tones. An envelope of None is one."""

    weight: Values = np.ones(())
    envelope: Signal | None = None
    tones: tuple[Tone, ...] = ()


def waves_of(signal: Signal) -> list[Wave]:
    """The signal as a sum, in which no envelope holds a carrier that nmjax can see."""
    if type(signal) is ConstantPulse:
        return [Wave(readable(signal.amplitude))]
    if type(signal) is PulsePart:
        return _part(waves_of(signal.pulse), signal.part)
    if isinstance(signal, Carrier) and has_values_of(Carrier, signal):
        phase = readable(signal.phase)
        factor = namespace(phase).exp(-1j * phase)
        tone = Tone(-1, readable(signal.frequency))
        inner = waves_of(signal.pulse)
        waves = [Wave(x.weight * factor, x.envelope, (*x.tones, tone)) for x in inner]
        return _part(waves, "real") if signal.is_real else waves
    if type(signal) is Tapered and any(wave.tones for wave in waves_of(signal.pulse)):
        return [_tapered(signal, wave) for wave in waves_of(signal.pulse)]
    return [Wave(envelope=signal)]


def _tapered(window: Tapered, wave: Wave) -> Wave:
    envelope = as_pulse(1.0) if wave.envelope is None else wave.envelope
    return wave._replace(envelope=with_fields(window, pulse=envelope))


def _part(waves: list[Wave], part: str) -> list[Wave]:
    pairs = zip(_SHARES[part], (waves, map(_conjugate, waves)), strict=True)
    return [x._replace(weight=share * x.weight) for share, own in pairs if share for x in own]


def _conjugate(wave: Wave) -> Wave:
    envelope = wave.envelope
    if isinstance(envelope, Pulse) and _is_complex(envelope):
        envelope = envelope.conj()
    tones = tuple(Tone(-tone.sign, tone.frequency) for tone in wave.tones)
    return Wave(wave.weight.conj(), envelope, tones)


def _is_complex(pulse: Pulse) -> bool:
    return jnp.iscomplexobj(jax.eval_shape(lambda own: own(0.0), pulse))


def turning(envelope: Signal | None, frequency: Values) -> Signal:
    """envelope(t) exp(i frequency t)."""
    if isinstance(envelope, TimeFunction):
        return assembled(_Modulated, **_parts_of(envelope), frequency=as_jax(frequency))
    return Carrier(1.0 if envelope is None else envelope, -frequency, is_real=False)


def rotated_function(function: TimeFunction, energies: Values, vectors: Values) -> TimeFunction:
    """exp(iGt) function(t) exp(−iGt), given the eigenvalues and eigenvectors of G."""
    basis = None if vectors is None else as_jax(vectors)
    return assembled(_Rotated, **_parts_of(function), energies=as_jax(energies), vectors=basis)


def _parts_of(function: TimeFunction) -> dict:
    return {"inner": function, "numbers": [], "program": None, "shape": function.shape}


class _Derived(TimeFunction):
    """A function that has no program of its own, and the edges of another."""

    inner: TimeFunction

    @property
    def edges(self) -> Float[Array, " edges"]:
        return self.inner.edges


class _Modulated(_Derived):
    frequency: Float[Array, "*#batch"] = batch_field(0)

    def near(self, reference: Array, t: Float[Array, " times"]) -> Complex[Array, " times"]:
        return self.inner.near(reference, t) * jnp.exp(1j * self.frequency * t)


class _Rotated(_Derived):
    vectors: Complex[Array, "d d"] | None
    energies: Float[Array, "*#batch d"] = batch_field(1)

    def near(self, reference: Array, t: Float[Array, " times"]) -> Complex[Array, "d d times"]:
        values = self.inner.near(reference, t)
        phases = jnp.exp(1j * self.energies[:, None] * t)
        if self.vectors is None:
            return phases[:, None] * values * phases.conj()
        basis = self.vectors[..., None]
        unitary = product(basis * phases, dagger(basis))
        return product(product(unitary, values), dagger(unitary))
