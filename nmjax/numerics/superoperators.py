"""Maps between Hermitian matrices, as real matrices on the coordinates x = Re ρ + Im ρ.

The coordinates are orthonormal, so Tr[A ρ] is their dot product, and real arithmetic is a quarter
of the work of complex.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax.numerics.matrices import Stack
from nmjax.numerics.primitives import stored, with_transpose
from nmjax.numerics.products import total


def to_coordinates(rho: Stack) -> Float[Array, "*batch d*d times"]:
    x = rho.real + rho.imag
    return x.reshape(*x.shape[:-3], x.shape[-2] ** 2, x.shape[-1])


def from_coordinates(x: Float[Array, "*batch d*d times"]) -> Stack:
    size = round(x.shape[-2] ** 0.5)
    x = x.reshape(*x.shape[:-2], size, size, x.shape[-1])
    transposed = jnp.swapaxes(x, -3, -2)
    return jax.lax.complex(x + transposed, x - transposed) / 2


def hermitian_basis(size: int) -> Complex[Array, "d d d*d"]:
    """The matrix of each coordinate, along the last axis."""
    return from_coordinates(jnp.eye(size**2))


def matrix_of(function: Callable[[Stack], Stack], size: int) -> Float[Array, "*batch d*d d*d"]:
    """The matrix of a constant linear map, which may give several images of each input."""
    return to_coordinates(function(hermitian_basis(size)))


def pairs_of(A: Stack, memory: Stack) -> Complex[Array, "*batch d d d d times"]:
    """A_ab Λ_cd."""
    return A[..., None, None, :] * memory[..., None, None, :, :, :]


def dissipator_of(
    pairs: Complex[Array, "*batch d d d d times"], lamb_shift: bool
) -> Float[Array, "*batch d*d d*d times"]:
    """The matrix of ρ → −[A, Λρ] + h.c., from a sum of `pairs_of` A and Λ."""
    size = pairs.shape[-2]

    def half(part: Array, parity: int) -> Array:
        """The real or the imaginary part of ΛρA − AΛρ, which vectorise better apart."""
        part = stored(part)
        loss = with_transpose(_inner_trace, _around_identity, part)
        loss = loss if lamb_shift else (loss + parity * jnp.swapaxes(loss, -3, -2)) / 2
        spread = jnp.swapaxes(with_transpose(_around_identity, _inner_trace, loss), -3, -2)
        return jnp.einsum("...dbact->...abcdt", part) - spread

    real, imag = half(pairs.real, 1), half(pairs.imag, -1)
    matrix = (
        real - jnp.swapaxes(imag, -5, -4) + jnp.swapaxes(imag + jnp.swapaxes(real, -5, -4), -3, -2)
    )
    return matrix.reshape(*matrix.shape[:-5], size**2, size**2, matrix.shape[-1])


def _inner_trace(x: Float[Array, "*batch d d d d times"]) -> Float[Array, "*batch d d times"]:
    """Σ_k x_akkd. JAX's own transposes of this and of `_around_identity` are slow."""
    return total([x[..., :, k, k, :, :] for k in range(x.shape[-2])])


def _around_identity(x: Float[Array, "*batch d d times"]) -> Float[Array, "*batch d d d d times"]:
    """x_ad δ_bc."""
    return stored(x)[..., :, None, None, :, :] * jnp.eye(x.shape[-2])[:, :, None, None]
