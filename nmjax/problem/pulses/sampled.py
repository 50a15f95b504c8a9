"""Pulses through given samples."""

from typing import Literal, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from nmjax._util.aliases import NumbersLike
from nmjax._util.fields import assembled, batch_field
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Values, as_jax, namespace, readable
from nmjax.problem.batches import batch_shape
from nmjax.problem.pulses.arguments import (
    UNBOUNDED,
    Bounds,
    BoundsLike,
    as_amplitudes,
    as_bounds,
    as_real,
    clip,
)
from nmjax.problem.pulses.base import Pulse, declares_order, far_time
from nmjax.problem.pulses.interpolant import Interpolant, interpolant
from nmjax.problem.pulses.shapes import PiecewiseConstant

Interpolation = Literal["cubic", "linear", "held"]

_DEGREES = {"cubic": 3, "linear": 1, "held": 0}
_UNSORTED = "The times of the samples must increase. Sort them, and drop any that repeats."


class Sampled(Pulse):
    """A curve through samples, which keeps its first value before them and its last after them.

    It equals QuTiP's coefficient from an array, of the `order` 3, 1 or 0.

    Args:
        amplitudes: The samples, real or complex, `(..., samples)`.
        times: When each was taken. They must increase, and need not be evenly spaced.
        interpolation: "cubic" is the spline with a continuous second derivative, "linear" joins
            the samples by lines, and "held" keeps each until the next.
        bounds: `(lower, upper)`, or `b` for `(-b, b)`. Samples beyond them are clipped, and
            complex ones to the modulus `b`. Between samples, a cubic can overshoot.

    Examples:
        >>> pulse = nm.Sampled([0.0, 1.0, 9.0, 16.0], times=[0.0, 1.0, 3.0, 4.0])
        >>> pulse(np.array([2.0, 5.0])).round(12).tolist()
        [4.0, 16.0]
    """

    amplitudes: Inexact[Array, "*#batch samples"] = batch_field(1)
    times: Float[Array, "*#batch samples"] = batch_field(1)
    interpolation: Interpolation = eqx.field(static=True)
    bounds: Bounds = eqx.field(static=True)

    def __init__(
        self,
        amplitudes: NumbersLike,
        times: NumbersLike,
        *,
        interpolation: Interpolation = "cubic",
        bounds: BoundsLike | None = None,
    ) -> None:
        if interpolation not in tuple(_DEGREES):
            raise ValueError(
                f'`interpolation` must be "cubic", "linear" or "held", but got {interpolation!r}.'
            )
        self.amplitudes = as_amplitudes(amplitudes, "amplitudes", is_sequence=True)
        instants = as_real(times, "times", is_sequence=True)
        samples = self.amplitudes.shape[-1]
        if samples != instants.shape[-1] or samples < 2:
            raise ValueError(
                f"`amplitudes` has {samples} samples and `times` has {instants.shape[-1]}. Give "
                "one time for each sample, and at least two."
            )
        self.times = as_jax(instants if is_traced(instants) else _increasing(instants))
        self.interpolation = interpolation
        self.bounds = as_bounds(bounds, self.amplitudes)

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        return require(self.times, jnp.diff(self.times) > 0, _UNSORTED)

    @property
    def limits(self) -> dict[str, Bounds]:
        return {"amplitudes": self.bounds}

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        if self.interpolation == "held":
            held = clip(self.amplitudes[jnp.maximum(jnp.asarray(index) - 1, 0)], self.bounds)
            return jnp.broadcast_to(held, jnp.shape(t))
        return self._curve(self.times).on_row(jnp.asarray(index), t)

    @property
    def _clipped(self) -> Array:
        with jax.ensure_compile_time_eval():
            return clip(self.amplitudes, self.bounds)

    def _curve(self, times: Values) -> Interpolant:
        return interpolant(times, self._clipped, _DEGREES[self.interpolation])

    def _prepared(self) -> Pulse:
        batch_shape((self,))  # This names the arrays whose leading axes do not broadcast.
        times = _increasing(readable(self.times))
        if self.interpolation != "held":
            return self._curve(times)
        xp = namespace(times)
        far = xp.full((*times.shape[:-1], 1), far_time())
        return assembled(
            PiecewiseConstant,
            amplitudes=self._clipped,
            duration=None,
            start=None,
            times=as_jax(xp.concatenate([-far, times[..., 1:], far], axis=-1)),
            bounds=UNBOUNDED,
        )


def _increasing(times: Values) -> Values:
    return require(times, times[..., 1:] > times[..., :-1], _UNSORTED)


class UntimedSamples(Pulse):
    """An array in QuTiP's list form, whose times the solver will give.

    Attributes:
        name: How messages name the array.
    """

    amplitudes: Inexact[Array, "*#batch samples"] = batch_field(1)
    name: str = eqx.field(static=True)

    def at_times(self, ts: Values | None) -> Sampled:
        """The pulse of these samples, if they were taken at the output times `ts`."""
        if ts is None:
            self._refuse()
        samples = self.amplitudes.shape[-1]
        if samples != len(ts) or samples < 2:
            raise ValueError(
                f"`{self.name}` has {samples} samples and `ts` has {len(ts)}. As in QuTiP, an "
                "array needs one value for each of at least two `ts`. For samples at other times, "
                "pass nm.Sampled(samples, times)."
            )
        if not is_traced(ts) and np.less_equal(np.diff(np.asarray(ts)), 0).any():
            raise ValueError(
                f"`{self.name}` holds samples at the times `ts`, which must then increase. Sort "
                "them and drop any that repeats, or pass nm.Sampled(samples, times)."
            )
        return Sampled(self.amplitudes, ts)

    def _refuse(self) -> NoReturn:
        raise TypeError(
            f"`{self.name}` is an array, which stands for samples at `ts` only in `solve`, "
            "`dynamical_map` and `propagator`. Pass nm.Sampled(samples, times)."
        )

    @property
    def edges(self) -> NoReturn:
        self._refuse()

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> NoReturn:
        self._refuse()
