"""What the rotating-wave approximation drops, and how much that matters.

To first order a term A a(t) exp(iΩt) moves the state by ‖A‖ |∫ a exp(iΩt) dt|. By parts, that is
at most ‖A‖ (|a| + |∫ exp(iΩt) da|) / Ω, which also sees an envelope that itself oscillates at Ω. To
second order it shifts the levels by ‖A‖² |a|² / Ω, as Bloch and Siegert found, and over a pulse
that adds up to a phase.
"""

from contextlib import nullcontext
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.compiling import QuickJit, outside_any_trace
from nmjax._util.precision import tiny
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, evaluate, namespace, readable
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.sources import Source
from nmjax.problem.batches import map_members
from nmjax.problem.drives import Matrix
from nmjax.problem.job import frozen, norm_bound
from nmjax.problem.pulses import Carrier, Pulse
from nmjax.problem.pulses.base import ordered_edges, prepared, within_reach

# Where each piece of an envelope is sampled. None holds more than about a period and a half.
_FRACTIONS = np.linspace(0, 1, 9)


class DroppedTerm(eqx.Module):
    """A term that the rotating-wave approximation dropped, together with its conjugate.

    Attributes:
        name: The operator that it comes from.
        frequency: How fast it turns in the frame.
        size: A bound on its norm at its peak. For a coupling it is a rate.
        error: About how far it would move a state, with its phase if it is a pulse that ends.
    """

    name: str = eqx.field(static=True)
    frequency: Float[Values, "*#batch"]
    size: Float[Values, "*#batch"]
    error: Float[Values, "*#batch"]

    @property
    def shift(self) -> Float[Values, "*#batch"]:
        """size²/frequency: about how far it would shift a level while it is on."""
        return self.size * _ratio(self.size, self.frequency)


class _Envelope(NamedTuple):
    """max |a|, max |∫ exp(iΩt) da| and ∫ |a|² dt. The defaults are those of a constant."""

    peak: Values = 1.0
    variation: Values = 0.0
    energy: Values = 0.0


def _ratio(size: Values, frequency: Values) -> Values:
    # The floor keeps 0/0 and an overflow out, in any unit.
    return size / namespace(size, frequency).maximum(frequency, 1e-9 * size + tiny())


def dropped_drive(
    name: str, matrix: Matrix, envelope: Pulse | None, frequency: Values
) -> DroppedTerm:
    """The record of matrix × envelope(t) × exp(i frequency t)."""
    norm = norm_bound(frozen(matrix))
    frequency = frozen(frequency)
    shape = _Envelope()
    if envelope is not None:
        with nullcontext() if is_traced(envelope, frequency) else outside_any_trace():
            wave = Carrier(prepared(envelope), frequency)
            shape = _Envelope(*map(frozen, _measured(wave)))
    amplitude = shape.peak + shape.variation + norm * shape.energy
    error = _ratio(norm * amplitude, abs(frequency))
    return DroppedTerm(name, abs(frequency), norm * shape.peak, error)


@QuickJit
def _measured(wave: Carrier) -> _Envelope:
    return map_members(_of_member, jax.lax.stop_gradient(wave))


def _of_member(wave: Carrier) -> _Envelope:
    edges = within_reach(ordered_edges(wave))
    # The pieces before the first edge and after the last have no length, and show the jumps there.
    fence = jnp.pad(edges, 1, mode="edge")
    t = fence[:-1, None] + jnp.diff(fence)[:, None] * _FRACTIONS
    # A piece that ends before the first true edge, or begins after the last, is never reached.
    first = jnp.sum(wave.edges < edges[0])
    pieces = jnp.clip(jnp.arange(len(t)), first, jnp.sum(wave.edges <= edges[-1]))
    values: Array = jax.vmap(wave.pulse.piece)(pieces, t).ravel()
    t = t.ravel()
    widths = jnp.diff(t)
    # The mean of exp(iΩt) between two samples, across which the envelope is taken for a line.
    means = jnp.exp(1j * wave.frequency * (t[:-1] + widths / 2))
    means = means * jnp.sinc(wave.frequency * widths / (2 * np.pi))
    variation = abs(jnp.cumsum(jnp.diff(values) * means)).max()
    return _Envelope(abs(values).max(), variation, jnp.trapezoid(abs(values) ** 2, t))


def dropped_interference(
    name: str, operator: Matrix, responses: list[Values], gaps: list[Values]
) -> DroppedTerm:
    """The record of the products of different harmonics of a coupling's operator.

    Args:
        name: The coupling's name.
        operator: Its operator.
        responses: The size of G(ω) at the frequency of each harmonic.
        gaps: The differences in frequency of those harmonics that were parted.
    """
    xp = namespace(responses, gaps)
    size = norm_bound(frozen(operator)) ** 2 * frozen(reduce(xp.maximum, responses))
    gap = frozen(reduce(xp.minimum, map(abs, gaps)))
    return DroppedTerm(name, gap, size, _ratio(size, gap))


def response(bath: Source, frequency: Values) -> Values:
    """|G(ω)|: the rate and the Lamb shift together."""
    bath, frequency = jax.tree.map(frozen, (bath, frequency))
    if not isinstance(bath, ExponentSum):
        return abs(evaluate(bath, "_half_fourier", frequency))
    c, nu = readable((bath.c, bath.nu))
    # A sharp mode on resonance exchanges its quanta no faster than its coupling allows.
    widths = namespace(c, nu).maximum(nu.real, abs(c) ** 0.5 + tiny())
    return abs((c / (widths + 1j * (nu.imag - frequency[..., None]))).sum(axis=-1))
