"""Keeps a step from passing over a narrow feature of a drive that shows at an output time.

A step sees its coefficients only at its nodes. Output times are where the user expects something
to happen, so each is a further sample: there the coefficients must equal the step's own polynomial.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from nmjax._jax.products import times_matrix
from nmjax.integrate.ode import Cascade
from nmjax.integrate.radau import interpolation, tableau
from nmjax.integrate.stepper import StepInterval

# The mismatch that is let pass, relative to a coefficient's size and times the step's share of the
# run. A step that resolves its drive stays a hundred times below, and one across a jump gets there.
_TOLERANCE = 1e-7


class DriveSamples(NamedTuple):
    """The output times and the drive's samples at them, padded by a window that no step holds."""

    ts: Float[Array, " padded"]
    values: Inexact[Array, "coefficients padded"]
    sizes: Float[Array, "coefficients 1"]
    window: int

    @classmethod
    def of(cls, ode: Cascade, ts: Float[Array, " times"]) -> "DriveSamples | None":
        values = ode.drive_samples(ts, None)
        if values is None:
            return None
        # Twice what a step of the default length holds of evenly spaced times.
        window = min(len(ts), 32 + len(ts) // 64)
        sizes = jnp.nan_to_num(abs(values), posinf=0).max(axis=1, keepdims=True)
        ts = jnp.append(ts, jnp.full(window + 1, jnp.inf))
        return cls(ts, jnp.pad(values, [(0, 0), (0, window + 1)]), sizes, window)

    def is_passed_over(
        self, ode: Cascade, segment: Int[Array, ""], interval: StepInterval, written: Int[Array, ""]
    ) -> Bool[Array, ""]:
        """Whether a step misses something at the outputs that follow the first `written`."""
        start, length, _ = interval
        ts = jax.lax.dynamic_slice_in_dim(self.ts, written, self.window + 1, -1)
        values = jax.lax.dynamic_slice_in_dim(self.values, written, self.window + 1, -1)
        fraction = (ts - start) / jnp.where(length > 0, length, 1)
        # An output at the very end of a step may belong to the next segment.
        is_inside = (fraction > 1e-9) & (fraction < 1 - 1e-9) & (length > 0)
        at_nodes = ode.drive_samples(start + length * tableau().nodes, segment)
        assert at_nodes is not None
        expected = times_matrix(at_nodes, interpolation(jnp.where(is_inside, fraction, 0.5)))
        sizes = jnp.maximum(self.sizes, abs(at_nodes).max(axis=1, keepdims=True))
        is_missed = abs(values - expected) * length > _TOLERANCE * sizes * ode.edges[-1]
        # A step that holds more outputs than the window cannot be checked, and so is rejected.
        holds_too_many = is_inside[-1] & (length > _TOLERANCE * ode.edges[-1])
        return (is_missed & is_inside).any() | holds_too_many
