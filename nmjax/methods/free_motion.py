"""Kets that H(t) alone moves, as a block of a cascade.

The block holds φ = exp(iEt) ψ, where E is the spectrum of the frame's mean H. It moves only as far
as the drive takes it, so Picard's iteration needs few passes. The drive's matrices are constant,
so each pass is one real matrix product for all the controls, kets and nodes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, product, sum_of
from nmjax.integrate.ode import BlockSolver, LinearODE
from nmjax.linalg.matrices import plus_dagger
from nmjax.linalg.waves import cis
from nmjax.methods.frame import OperatorsAt, Scales
from nmjax.problem.drives import Driven

FREE_MOTION = "free motion"
"""The name of the block."""

Kets = Complex[Array, "d kets times"]
Parts = Float[Array, "2 d kets times"]
"""The real and the imaginary part of kets."""


def free_motion(
    now: OperatorsAt,
    segment: Int[Array, ""] | None,
    solve_block: BlockSolver,
    start: Complex[Array, "d kets"],
) -> Parts:
    """φ, for the kets `start` in the frame's basis. `in_schrodinger_picture` makes it ψ."""
    phases = fusion_barrier(cis(now.scales.levels[:, None, None] * now.elapsed))
    slope = _residual_slope(now, segment)

    def apply(y: Parts) -> Parts:
        return _times_phases(slope(fusion_barrier(_times_phases(y, phases.conj()))), phases)

    # The entries of a ket that is spread out are small, and its error is their sum.
    block = LinearODE(_parts(start), apply=apply, unit=len(start) ** -0.5)
    return solve_block(FREE_MOTION, block)


def in_schrodinger_picture(y: Parts, elapsed: Float[Array, " times"], scales: Scales) -> Kets:
    return cis(-scales.levels[:, None, None] * elapsed) * jax.lax.complex(y[0], y[1])


def _parts(x: Array) -> Array:
    return jnp.stack([x.real, x.imag])


def _times_phases(y: Parts, phases: Complex[Array, "d 1 times"]) -> Parts:
    cosine = phases.real
    sine = phases.imag
    return jnp.stack([cosine * y[0] - sine * y[1], cosine * y[1] + sine * y[0]])


def _residual_slope(now: OperatorsAt, segment: Int[Array, ""] | None) -> Callable[[Parts], Parts]:
    """ψ → −i (H − E) ψ, with the Hermitian part of H."""
    H = now.frame.operators[0]
    levels = jnp.diag(now.scales.levels)
    if not isinstance(H, Driven) or H.function is not None:
        residual = -1j * (plus_dagger(now.operators[0]) / 2 - levels[..., None])
        return lambda y: _parts(product(residual, jax.lax.complex(y[0], y[1])))
    matrices = [-levels if H.constant is None else H.constant - levels]
    weights = [jnp.ones_like(now.elapsed)]
    for control, signal in zip(H.controls, H.signals, strict=True):
        value = signal.at(now.elapsed, segment)
        matrices.append(control)
        weights.append(value.real)
        if jnp.iscomplexobj(value):
            matrices.append(1j * control)
            weights.append(value.imag)
    hermitian = plus_dagger(jnp.stack(matrices)[..., None])[..., 0] / 2
    # For H = A + iB, −iH acts on the two parts as [[B, A], [−A, B]].
    real = jnp.block([[hermitian.imag, hermitian.real], [-hermitian.real, hermitian.imag]])
    stacked = fusion_barrier(real.reshape(-1, real.shape[-1]))
    signals = fusion_barrier(jnp.stack(weights))

    def slope(y: Parts) -> Parts:
        images = matmul(stacked, y.reshape(stacked.shape[1], -1)).reshape(-1, *y.shape)
        return sum_of([signal * image for signal, image in zip(signals, images, strict=True)])

    return slope
