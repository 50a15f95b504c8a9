"""Keeps a step from passing over a narrow feature of a drive that is given as a function.

A step sees its coefficients only at its nodes. So they are also sampled on an even grid, and at the
output times, where the user expects something to happen. At each sample inside a step, they must
equal the step's own polynomial.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import times_matrix
from nmjax._util.precision import epsilon, is_double, tiny
from nmjax.integrate.ode import Cascade
from nmjax.integrate.radau import interpolation, tableau
from nmjax.integrate.stepper import StepInterval
from nmjax.linalg.blocks import in_blocks

SAMPLES = 2048
"""The samples of the even grid."""

# The mismatch that is let pass, relative to a coefficient's size and times the step's share of the
# run. A step that resolves its drive stays below, and one across a jump gets there.
_TOLERANCE = 1e-7
# The samples that are compared together, and those that are evaluated together.
_WINDOW = 16
_BLOCK = 128
# A solver that cannot be checked takes from so few to so many steps, as the drive is less smooth.
_LEAST_STEPS = 8, 128
_ORDER = 8


class _Scan(NamedTuple):
    """The first sample that has not been compared, and whether any before it was missed."""

    first: Int[Array, ""]
    is_missed: Bool[Array, ""]


class DriveSamples(NamedTuple):
    """Sorted times and the drive's values at them, padded by a window that no step holds."""

    ts: Float[Array, " padded"]
    values: Inexact[Array, "coefficients padded"]
    sizes: Float[Array, "coefficients 1"]

    @classmethod
    def of(cls, ode: Cascade, ts: Float[Array, " times"]) -> "DriveSamples | None":
        if jax.eval_shape(lambda: ode.drive_samples(ts, None)) is None:
            return None
        ts = _merged(ts, ode.edges[-1])
        values = _on_grid(ode, ts)
        sizes = jnp.nan_to_num(abs(values), posinf=0).max(axis=1, keepdims=True)
        ts = jnp.append(ts, jnp.full(_WINDOW, jnp.inf))
        return cls(ts, jnp.pad(values, [(0, 0), (0, _WINDOW)]), sizes)

    def is_passed_over(
        self, ode: Cascade, segment: Int[Array, ""], interval: StepInterval, written: Int[Array, ""]
    ) -> Bool[Array, ""]:
        """Whether a step misses something. The first `written` outputs lie before it."""
        start, length, _ = interval
        at_nodes = _sampled(ode, start + length * tableau().nodes, segment)
        sizes = jnp.maximum(self.sizes, abs(at_nodes).max(axis=1, keepdims=True))

        def compare(last: _Scan) -> _Scan:
            ts = jax.lax.dynamic_slice_in_dim(self.ts, last.first, _WINDOW, -1)
            values = jax.lax.dynamic_slice_in_dim(self.values, last.first, _WINDOW, -1)
            fraction = (ts - start) / jnp.where(length > 0, length, 1)
            # A sample at the very end of a step may belong to the next segment.
            is_inside = (fraction > 1e-9) & (fraction < 1 - 1e-9) & (length > 0)
            expected = times_matrix(at_nodes, interpolation(jnp.where(is_inside, fraction, 0.5)))
            is_off = abs(values - expected) * length > _TOLERANCE * sizes * ode.edges[-1]
            return _Scan(last.first + _WINDOW, last.is_missed | (is_off & is_inside).any())

        def goes_on(last: _Scan) -> Bool[Array, ""]:
            return unvmap_max((self.ts[last.first] < start + length) & ~last.is_missed)

        first = _Scan(written + _grid_points_before(start, ode.edges[-1]), jnp.bool(False))
        return jax.lax.while_loop(goes_on, compare, first).is_missed


def longest_unchecked_step(ode: Cascade) -> Float[Array, ""]:
    """A step that is unlikely to pass over a feature, for a solver that cannot be checked.

    A feature of width w has a derivative of order n near w⁻ⁿ. At a high order, even a faint one
    stands out from a slow background.
    """
    end = ode.edges[-1]
    grid = (jnp.arange(SAMPLES) + 0.5) * (end / SAMPLES)
    values = _on_grid(ode, grid)
    sizes = abs(values).max(axis=1, keepdims=True) + tiny()
    rounding = 2**_ORDER * 16 * epsilon()
    roughness = jnp.maximum(abs(jnp.diff(values / sizes, _ORDER)).max() - rounding, 0)
    # Two widths make a step. Single precision hides all but the sharpest features.
    steps = SAMPLES * roughness ** (1 / _ORDER) / 2 if is_double() else jnp.inf
    return 1.001 * end / jnp.fmax(jnp.fmin(steps, _LEAST_STEPS[1]), _LEAST_STEPS[0])


def _on_grid(ode: Cascade, ts: Float[Array, " times"]) -> Inexact[Array, "coefficients times"]:
    return in_blocks(lambda t: jnp.transpose(_sampled(ode, t, None)), ts, _BLOCK).T


def _sampled(ode: Cascade, t: Float[Array, " times"], segment: Int[Array, ""] | None) -> Array:
    values = ode.drive_samples(t, segment)
    assert values is not None
    return values


def _grid_points_before(t: Float[Array, "..."], end: Float[Array, ""]) -> Int[Array, "..."]:
    return jnp.clip(jnp.ceil(t / end * SAMPLES - 0.5), 0, SAMPLES).astype(jnp.int32)


def _merged(ts: Float[Array, " times"], end: Float[Array, ""]) -> Float[Array, " samples"]:
    """The grid and `ts` in order. Both are sorted already, and a sort takes long to compile."""
    places = np.arange(len(ts)) + _grid_points_before(ts, end)
    is_output = jnp.zeros(len(ts) + SAMPLES, bool).at[places].set(True)
    grid = (jnp.cumsum(~is_output) - 0.5) * (end / SAMPLES)
    return grid.at[places].set(ts)
