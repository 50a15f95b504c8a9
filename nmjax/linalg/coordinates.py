"""Maps between Hermitian matrices, as real matrices on the coordinates x = Re ρ + Im ρ.

The coordinates are orthonormal, so Tr[A ρ] is their dot product, and real arithmetic is a quarter
of the work of complex.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax._jax.loops import skipped_unless
from nmjax._jax.products import matmul
from nmjax.linalg.matrices import Stack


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


def bracket_with(M: Complex[Array, "d d"], sign: int) -> Callable[[Array], Array]:
    """X → MX − XM†, on the square of coordinates Re X + Im X of an X with X† = `sign` X.

    That takes four real products, and two if M turns out to be real.
    """
    real = M.real
    imaginary = sign * M.imag
    is_complex = M.imag.any()

    def apply(x: Float[Array, "d d"]) -> Float[Array, "d d"]:
        def with_imaginary(y: Array) -> Array:
            return y + (matmul(x, imaginary.T) + matmul(imaginary, x)).T

        return skipped_unless(is_complex, with_imaginary, matmul(real, x) - matmul(x, real.T))

    return apply


def commutator_matrix(H: Complex[Array, "d d"]) -> Float[Array, "d*d d*d"]:
    """The matrix of ρ → −i[H, ρ]. For a Hermitian H = S + iA, it takes x to [A, x] − [S, xᵀ]."""
    one = jnp.eye(len(H))

    def outer(first: Array, second: Array) -> Array:
        return first[:, None, :, None] * second[None, :, None, :]

    direct = outer(H.imag, one) + outer(one, H.imag)
    crossed = outer(one, H.real) - outer(H.real, one)
    return (direct + crossed.swapaxes(2, 3)).reshape(H.size, H.size)
