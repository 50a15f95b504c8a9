"""A dissipator of second order as a real matrix on the coordinates of a state."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.primitives import with_transpose
from nmjax._jax.products import sum_of
from nmjax.linalg.matrices import Stack


def pairs_of(A: Stack, filtered: Stack) -> Complex[Array, "*batch d d d d times"]:
    """A_ab Λ_cd."""
    return A[..., None, None, :] * filtered[..., None, None, :, :, :]


def matrix_from_pairs(
    pairs: Complex[Array, "*batch d d d d times"], lamb_shift: bool
) -> Float[Array, "*batch d*d d*d times"]:
    """The matrix of ρ → −[A, Λρ] + h.c., from a sum of `pairs_of` A and Λ.

    The half without h.c. is M(ρ) = ΛρA − AΛρ, with elements M_abcd = Λ_ac A_db − (AΛ)_ac δ_bd.
    Both parts are linear in the pairs, so a sum over couplings or an integral over time can be
    taken of the pairs first. The Lamb shift is the anti-Hermitian part of AΛ.

    The coordinates x = Re ρ + Im ρ give ρ = (x + xᵀ)/2 + i(x − xᵀ)/2. With M = R + iI, the
    coordinates of M(ρ) + h.c. then come from R_abcd − I_bacd + I_abdc + R_badc.
    """
    size = pairs.shape[-2]

    def half(part: Array, parity: int) -> Array:
        """The real or the imaginary part of ΛρA − AΛρ, which vectorise better apart."""
        part = fusion_barrier(part)
        loss = with_transpose(_inner_trace, _around_identity, part)
        loss = loss if lamb_shift else (loss + parity * jnp.swapaxes(loss, -3, -2)) / 2
        spread = jnp.swapaxes(with_transpose(_around_identity, _inner_trace, loss), -3, -2)
        return jnp.einsum("...dbact->...abcdt", part) - spread

    real = half(pairs.real, 1)
    imag = half(pairs.imag, -1)
    matrix = (
        real - jnp.swapaxes(imag, -5, -4) + jnp.swapaxes(imag + jnp.swapaxes(real, -5, -4), -3, -2)
    )
    return matrix.reshape(*matrix.shape[:-5], size**2, size**2, matrix.shape[-1])


def _inner_trace(x: Float[Array, "*batch d d d d times"]) -> Float[Array, "*batch d d times"]:
    """Σ_k x_akkd. JAX's own transposes of this and of `_around_identity` are slow."""
    return sum_of([x[..., :, k, k, :, :] for k in range(x.shape[-2])])


def _around_identity(x: Float[Array, "*batch d d times"]) -> Float[Array, "*batch d d d d times"]:
    """x_ad δ_bc."""
    return fusion_barrier(x)[..., :, None, None, :, :] * jnp.eye(x.shape[-2])[:, :, None, None]
