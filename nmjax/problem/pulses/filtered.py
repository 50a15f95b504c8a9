"""A pulse after a low-pass filter."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from nmjax._util.fields import assembled, batch_field
from nmjax._util.tracing import is_traced, require
from nmjax.problem.pulses.arguments import as_positive
from nmjax.problem.pulses.base import (
    Pulse,
    Wrapper,
    declares_order,
    far_time,
    has_values_of,
    ordered_edges,
    prepared,
)
from nmjax.problem.pulses.carrier import Carrier, as_pulse
from nmjax.problem.pulses.shapes import PiecewiseConstant

# In standard deviations of the kernel. The area beyond is 3e-12 of the whole.
_REACH = 7.0
# Gauss's rule with so many nodes integrates the kernel over that reach to the same accuracy.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_BAD_BANDWIDTH = "`bandwidth` must be positive. It is an angular frequency."


class Filtered(Wrapper):
    """A pulse after a Gaussian low-pass filter, as the output of a waveform generator is.

    Its spectrum is multiplied by 2^(−ω² / (2 bandwidth²)). In time that is the mean over a Gaussian
    of the standard deviation √(ln 2) / bandwidth. So it is not delayed and never overshoots, and it
    spreads beyond its own ends by a few times that.

    Args:
        pulse: The input of the filter.
        bandwidth: The angular frequency at which half the power passes.

    References:
        F. Motzoi, J. M. Gambetta, S. T. Merkel and F. K. Wilhelm, Phys. Rev. A 84, 022307 (2011).

    Examples:
        >>> step = nm.Filtered(nm.PiecewiseConstant([1.0], duration=20.0), bandwidth=1.0)
        >>> step(np.array([0.0, 10.0])).round(9).tolist()
        [0.5, 1.0]
    """

    _settings: ClassVar[tuple[str, ...]] = ("bandwidth",)

    bandwidth: Float[Array, "*#batch"] = batch_field(0)

    def __init__(self, pulse: Pulse, bandwidth: ArrayLike) -> None:
        self.pulse = as_pulse(pulse)
        self.bandwidth = as_positive(bandwidth, "bandwidth", _BAD_BANDWIDTH)
        nodes = jax.tree.leaves(pulse, is_leaf=lambda node: isinstance(node, Carrier))
        if any(isinstance(node, Carrier) for node in nodes):
            raise TypeError(
                "`pulse` holds a carrier, but the filter acts on envelopes. Write "
                "nm.Carrier(nm.Filtered(envelope, bandwidth), frequency)."
            )

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        return self._convolution().piece(index, t)

    def _prepared(self) -> Pulse:
        return self._convolution()

    def _convolution(self) -> "_Convolution":
        pulse = prepared(self.pulse)
        with jax.ensure_compile_time_eval():
            times = ordered_edges(pulse)
            bandwidth = require(self.bandwidth, self.bandwidth > 0, _BAD_BANDWIDTH)
            width = np.log(2) ** 0.5 / bandwidth
        overlap = _most_in_reach(times, width)
        return assembled(_Convolution, pulse=pulse, times=times, width=width, overlap=overlap)


def _most_in_reach(times: Array, width: Array) -> int:
    """How many pieces the kernel can cover. A power of two lets nearby filters share a program."""
    pieces = times.shape[-1] + 1
    if is_traced(times, width) or pieces == 1:
        return pieces
    length = 2 * _REACH * np.asarray(width).max()
    most = 0
    for row in np.asarray(times, float).reshape(-1, pieces - 1):
        near = row[abs(row) < far_time() / 2]
        covered = np.searchsorted(near, near + length, side="right") - np.arange(len(near))
        most = max(most, int(covered.max(initial=0)))
    return min(1 << most.bit_length(), pieces)


class _Convolution(Pulse):
    """The integral of each piece of a pulse against the kernel, where the two overlap.

    Attributes:
        times: The edges of the pulse.
        width: The standard deviation of the kernel.
        overlap: The most pieces that it covers.
    """

    pulse: Pulse
    times: Float[Array, "*#batch edges"] = batch_field(1)
    width: Float[Array, "*#batch"] = batch_field(0)
    overlap: int = eqx.field(static=True)

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        return self.times

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        t = jnp.asarray(t)[..., None]
        reach = _REACH * self.width
        pieces = np.arange(self.overlap)
        if self.overlap <= len(self.times):
            first = jnp.searchsorted(self.times, t - reach, side="right", method="scan_unrolled")
            pieces = jnp.minimum(first, len(self.times) + 1 - self.overlap) + pieces
        fence = jnp.pad(self.times, 1, constant_values=(-far_time(), far_time()))
        lower = jnp.clip(fence[pieces] - t, -reach, reach) / self.width
        upper = jnp.clip(fence[pieces + 1] - t, -reach, reach) / self.width
        value_at = jnp.vectorize(self.pulse.piece)
        if has_values_of(PiecewiseConstant, self.pulse):
            shares = (erf(upper / 2**0.5) - erf(lower / 2**0.5)) / 2
            return jnp.sum(value_at(pieces, t) * shares, axis=-1)
        half = (upper - lower)[..., None] / 2
        x = lower[..., None] + half * (1 + _NODES)
        weights = half * _WEIGHTS * jnp.exp(-(x**2) / 2) / (2 * np.pi) ** 0.5
        values = value_at(pieces[..., None], t[..., None] + self.width * x)
        return jnp.sum(values * weights, axis=(-2, -1))
