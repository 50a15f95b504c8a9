"""An envelope on a carrier wave."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from nmjax._util.aliases import NumbersLike
from nmjax._util.fields import batch_field, with_fields
from nmjax.problem.pulses.arguments import as_amplitudes, as_frequency
from nmjax.problem.pulses.base import Pulse, Wrapper, declares_order, prepared


class ConstantPulse(Pulse):
    """The same amplitude at all times."""

    amplitude: Inexact[Array, "*#batch"] = batch_field(0)

    @property
    @declares_order
    def edges(self) -> Float[Array, "0"]:
        return jnp.zeros(0)

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        return jnp.broadcast_to(self.amplitude, jnp.shape(t))


def as_pulse(value: Pulse | NumbersLike) -> Pulse:
    """The argument `pulse` of a wrapper, for which a number is a constant."""
    if isinstance(value, Pulse):
        return value
    if callable(value):
        raise TypeError(
            "`pulse` must be a pulse or a number, but got a function. Sample it with "
            "nm.Sampled(f(times), times), or write the whole drive as one function of t."
        )
    return ConstantPulse(as_amplitudes(value, "pulse"))


class Carrier(Wrapper):
    """u(t) = Re[ε(t) exp(−i(ωt + φ))], which is I(t) cos(ωt + φ) + Q(t) sin(ωt + φ) for ε = I + iQ.

    The phase runs from t = 0, whenever the envelope starts, as that of an oscillator does.

    Args:
        pulse: The envelope ε: a real or complex pulse, or a number for a continuous wave.
        frequency: The angular frequency ω.
        phase: The phase φ.
        is_real: False leaves out the real part, for `[[a.T, u], [a, u.conj()]]`.

    Examples:
        >>> drive = nm.Carrier(nm.PiecewiseConstant([1 + 2j], duration=4.0), frequency=np.pi / 2)
        >>> drive(np.array([0.0, 1.0])).round(12).tolist()
        [1.0, 2.0]
    """

    _settings: ClassVar[tuple[str, ...]] = ("frequency", "phase")

    frequency: Float[Array, "*#batch"] = batch_field(0)
    phase: Float[Array, "*#batch"] = batch_field(0)
    is_real: bool = eqx.field(static=True)

    def __init__(
        self,
        pulse: Pulse | NumbersLike,
        frequency: ArrayLike,
        phase: ArrayLike = 0.0,
        *,
        is_real: bool = True,
    ) -> None:
        self.pulse = as_pulse(pulse)
        self.frequency = as_frequency(frequency, "frequency")
        self.phase = as_frequency(phase, "phase")
        self.is_real = bool(is_real)

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        angle = self.frequency * t + self.phase
        value = self.pulse.piece(index, t) * jax.lax.complex(jnp.cos(angle), -jnp.sin(angle))
        return value.real if self.is_real else value

    def _prepared(self) -> Pulse:
        return with_fields(self, pulse=prepared(self.pulse))
