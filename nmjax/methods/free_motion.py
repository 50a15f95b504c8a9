"""Kets that H(t) alone moves, as a block of a cascade.

The block holds φ = exp(iEt) ψ, where E is the spectrum of the frame's mean H. It moves only as far
as the drive takes it, so Picard's iteration needs few passes. The drive's matrices are constant,
so each pass is one real matrix product for all the controls, kets and nodes.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import product
from nmjax.integrate.ode import BlockSolver, LinearODE
from nmjax.linalg.matrices import plus_dagger
from nmjax.linalg.waves import cis
from nmjax.methods.frame import Frame, OperatorsAt, Scales
from nmjax.methods.linear_form import has_linear_form, matrices_of_H, weighted_images, weights_of_H

FREE_MOTION = "free motion"
"""The name of the block."""

Kets = Complex[Array, "d kets times"]
Parts = Float[Array, "2 d kets times"]
"""The real and the imaginary part of kets."""


class FreeMotion(eqx.Module):
    """What the block needs at every step, laid out once.

    Attributes:
        slopes: −iM_k for each matrix of the linear form of H − E, as real matrices one above the
            other. It is None if H has no such form.
    """

    slopes: Float[Array, "weights*2*d 2*d"] | None

    def __init__(self, frame: Frame, scales: Scales) -> None:
        if not has_linear_form(frame.operators[0]):
            self.slopes = None
            return
        M = matrices_of_H(frame).at[0].add(-jnp.diag(scales.levels))
        # For M = A + iB, −iM acts on the two parts as [[B, A], [−A, B]].
        real = jnp.block([[M.imag, M.real], [-M.real, M.imag]])
        self.slopes = real.reshape(-1, real.shape[-1])

    def solve(
        self,
        now: OperatorsAt,
        solve_block: BlockSolver,
        start: Complex[Array, "d kets"],
    ) -> Parts:
        """φ, for the kets `start` in the frame's basis. `in_schrodinger_picture` makes it ψ."""
        phases = fusion_barrier(cis(now.scales.levels[:, None, None] * now.elapsed))
        slope = self._residual_slope(now)

        def apply(y: Parts) -> Parts:
            return _times_phases(slope(fusion_barrier(_times_phases(y, phases.conj()))), phases)

        # The entries of a ket that is spread out are small, and its error is their sum.
        block = LinearODE(_parts(start), apply=apply, unit=len(start) ** -0.5)
        return solve_block(FREE_MOTION, block)

    def _residual_slope(self, now: OperatorsAt) -> Callable[[Parts], Parts]:
        """ψ → −i (H − E) ψ, with the Hermitian part of H."""
        slopes = self.slopes
        if slopes is None:
            levels = jnp.diag(now.scales.levels)[..., None]
            residual = -1j * (plus_dagger(now.operators[0]) / 2 - levels)
            return lambda y: _parts(product(residual, jax.lax.complex(y[0], y[1])))
        weights = weights_of_H(now)
        return lambda y: weighted_images(slopes, weights, jax.lax.collapse(y, 0, 2)).reshape(
            y.shape
        )


def in_schrodinger_picture(y: Parts, elapsed: Float[Array, " times"], scales: Scales) -> Kets:
    return cis(-scales.levels[:, None, None] * elapsed) * jax.lax.complex(y[0], y[1])


def _parts(x: Array) -> Array:
    return jnp.stack([x.real, x.imag])


def _times_phases(y: Parts, phases: Complex[Array, "d 1 times"]) -> Parts:
    cosine = phases.real
    sine = phases.imag
    return jnp.stack([cosine * y[0] - sine * y[1], cosine * y[1] + sine * y[0]])
