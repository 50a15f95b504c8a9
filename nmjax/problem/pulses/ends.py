"""Pulses that begin and end at zero."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from nmjax._util.aliases import NumbersLike
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.precision import epsilon
from nmjax._util.tracing import require
from nmjax.baths.backend import Values, as_jax, readable
from nmjax.problem.batches import map_members
from nmjax.problem.pulses.arguments import as_duration, as_positive, as_real
from nmjax.problem.pulses.base import Pulse, Wrapper, declares_order, ordered_edges, prepared
from nmjax.problem.pulses.carrier import as_pulse
from nmjax.problem.pulses.sampled import Sampled
from nmjax.problem.pulses.shapes import PiecewiseConstant, Spline

Pinnable = PiecewiseConstant | Spline | Sampled

_BAD_RISE = "`rise` must be positive, and at most half of the pulse's duration."


class Pinned(Wrapper):
    """A pulse whose first and last amplitudes are zero, and stay so under `optimize`.

    Args:
        pulse: A `Spline`, a `Sampled` or a `PiecewiseConstant` of at least three amplitudes.

    Examples:
        >>> pulse = nm.Pinned(nm.Spline([3.0, 3.0, 3.0], duration=2.0))
        >>> pulse(np.array([0.0, 1.0])).round(12).tolist()
        [0.0, 2.0]
    """

    pulse: Pinnable

    def __init__(self, pulse: Pinnable) -> None:
        if not isinstance(pulse, Pinnable):
            raise TypeError(
                "`pulse` must be a Spline, a Sampled or a PiecewiseConstant, but got "
                f"{type(pulse).__name__}. Pin the pulse before it is filtered or put on a carrier, "
                "or bring any pulse to zero with nm.Tapered."
            )
        if pulse.amplitudes.shape[-1] < 3:
            raise ValueError("`pulse` needs at least three amplitudes, since two become zero.")
        lower, upper = pulse.bounds
        if not lower <= 0 <= upper:
            raise ValueError(f"The `bounds` of `pulse` must include zero, but are {pulse.bounds}.")
        self.pulse = _with_zero_ends(pulse)

    @property
    def limits(self) -> dict[str, Values]:
        is_free = _is_inner(self.pulse)
        return {"pulse.amplitudes": [np.where(is_free, bound, 0) for bound in self.pulse.bounds]}

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        return _with_zero_ends(self.pulse).piece(index, t)

    def _prepared(self) -> Pulse:
        return prepared(_with_zero_ends(self.pulse))


def _is_inner(pulse: Pinnable) -> np.ndarray:
    return np.pad(np.ones(pulse.amplitudes.shape[-1] - 2, bool), 1)


def _with_zero_ends(pulse: Pinnable) -> Pinnable:
    return with_fields(pulse, amplitudes=as_jax(readable(pulse.amplitudes) * _is_inner(pulse)))


class Tapered(Wrapper):
    """A pulse times a window that rises as sin² from zero to one, stays, and falls likewise.

    It begins and ends with no value and no slope, and is zero outside the window.

    Args:
        pulse: Any pulse, or a number for a flat top.
        rise: How long the window takes to rise, and to fall.
        duration: The length of the window. By default it ends where the pulse does.
        start: When it opens. By default that is where the pulse begins, or else at zero.

    Examples:
        >>> flat_top = nm.Tapered(2.0, rise=1.0, duration=5.0)
        >>> flat_top(np.array([0.0, 0.5, 2.0, 5.0])).round(12).tolist()
        [0.0, 1.0, 2.0, 0.0]
    """

    _settings: ClassVar[tuple[str, ...]] = ("rise",)

    rise: Float[Array, "*#batch"] = batch_field(0)
    duration: Float[Array, "*#batch"] | None = batch_field(0)
    start: Float[Array, "*#batch"] | None = batch_field(0)

    def __init__(
        self,
        pulse: Pulse | NumbersLike,
        rise: ArrayLike,
        duration: ArrayLike | None = None,
        *,
        start: ArrayLike | None = None,
    ) -> None:
        self.pulse = as_pulse(pulse)
        self.rise = as_positive(rise, "rise", _BAD_RISE)
        self.duration = None if duration is None else as_jax(as_duration(duration))
        self.start = None if start is None else as_jax(as_real(start, "start"))
        self._window()  # Concrete times are checked at once.

    @property
    def limits(self) -> dict[str, Values]:
        return {"duration": (0.0, np.inf)}

    def _window(self) -> tuple[Array, Array]:
        """Its start and its duration."""
        with jax.ensure_compile_time_eval():
            span = self.pulse._span if self.start is None or self.duration is None else None
            start = self.start
            if start is None:
                start = jnp.zeros(()) if span is None else span[0]
            duration = self.duration
            if duration is None and span is None:
                raise TypeError("`pulse` has no end, so give the `duration` of the window.")
            if duration is None and span is not None:
                duration = span[1] - start
            assert duration is not None
            # The ends of a pulse are sums, whose rounding must not refuse exactly half.
            slack = 4 * epsilon() * (abs(start) + duration)
            fits = (self.rise > 0) & (2 * self.rise <= duration + slack)
            return start, require(duration, fits, _BAD_RISE)

    @property
    def _span(self) -> tuple[Array, Array]:
        start, duration = self._window()
        return start, start + duration

    @property
    def _corners(self) -> Float[Array, "4"]:
        start, end = self._span
        risen = start + self.rise
        return jnp.stack([start, risen, jnp.maximum(risen, end - self.rise), end])

    @property
    @declares_order
    def edges(self) -> Float[Array, " edges"]:
        def merged(own: Tapered) -> Array:
            return jnp.sort(jnp.concatenate([own._corners, ordered_edges(own.pulse)]), stable=True)

        return map_members(merged, self)

    def piece(self, index: Int[ArrayLike, ""], t: ArrayLike) -> Inexact[Array, "..."]:
        corners = self._corners
        # Among the edges, each corner comes after those of the pulse that lie before it.
        places = np.arange(4) + jnp.sum(self.pulse.edges < corners[:, None], axis=1)
        passed = jnp.sum(places < index)
        from_end = jnp.where(passed == 1, t - corners[0], corners[-1] - t)
        window = jnp.where(passed % 2, jnp.sin(np.pi / 2 * from_end / self.rise) ** 2, passed == 2)
        return window * self.pulse.piece(index - passed, t)

    def _prepared(self) -> Pulse:
        start, duration = self._window()
        return with_fields(self, pulse=prepared(self.pulse), start=start, duration=duration)
