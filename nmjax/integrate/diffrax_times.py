"""Hands diffrax's loop its first step and its output times directly.

`diffeqsolve` checks `dt0` and `saveat.ts` by host callbacks, which keep a program out of the disk
cache and out of `jax.export`. nmjax has checked the same times already. So the controller supplies
the first step, and the adjoint the times. Nothing then reads the checked copies, and JAX drops them
with their callbacks wherever it removes dead code.
"""

from typing import Any

import diffrax
import equinox as eqx
from jaxtyping import Array, Float, PyTree

from nmjax.integrate.diffrax_options import Scalar


class ControllerWithFirstStep(diffrax.PIDController):
    """A `PIDController` that begins with `first_step`, for a solve whose `dt0` is None."""

    first_step: Float[Array, ""] | None = None

    def init(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: PyTree, dt0: None, *rest: PyTree
    ) -> tuple:  # pyright: ignore
        return super().init(terms, t0, t1, y0, self.first_step, *rest)


class AdjointWithTimes(diffrax.AbstractAdjoint):
    """`adjoint`, for a solve forward in time whose first `SubSaveAt` saves at `ts`."""

    adjoint: diffrax.AbstractAdjoint
    ts: Float[Array, " times"]

    def loop(self, *, saveat: diffrax.SaveAt, **rest: PyTree) -> Any:  # pyright: ignore
        saveat = eqx.tree_at(lambda x: x.subs[0].ts, saveat, self.ts)
        return self.adjoint.loop(saveat=saveat, **rest)
