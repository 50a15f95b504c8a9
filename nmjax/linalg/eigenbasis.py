"""Functions of a Hermitian matrix, with derivatives that hold at equal eigenvalues."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.derivatives import FirstOrderRule
from nmjax._jax.factorisations import frozen_eigh
from nmjax._jax.products import matmul, product
from nmjax._util.precision import epsilon, full_precision
from nmjax.linalg.expm import expm
from nmjax.linalg.integrals import wave_integral
from nmjax.linalg.matrices import Stack, commutator, dagger, max_norm, traceless
from nmjax.linalg.waves import cis

Matrix = Complex[Array, "d d"]


def differences(energies: Float[Array, " d"]) -> Float[Array, "d d"]:
    """The Bohr frequencies E_a − E_b."""
    return energies[:, None] - energies


def centred(h: Matrix) -> Matrix:
    """`h` without its trace, which has no effect and would only cost digits."""
    return traceless(h[..., None])[..., 0]


def rounding_of(h: Matrix) -> Float[Array, ""]:
    """How far rounding can move the eigenvalues of `h`, as a few matrix products leave it."""
    return 16 * len(h) ** 0.5 * epsilon() * max_norm(h)


def into_basis(vectors: Matrix, operator: Complex[Array, "*batch d d"]) -> Array:
    """The matrix elements of `operator` between the columns of `vectors`."""
    return matmul(vectors.conj().T, matmul(operator, vectors))


@jax.custom_jvp
def resolved_eigh(h: Matrix, resolution: ArrayLike) -> tuple[Float[Array, " d"], Matrix]:
    """Eigenvalues and vectors. The derivative never mixes levels closer than `resolution`."""
    return frozen_eigh(h)


@resolved_eigh.defjvp
@full_precision()
def _resolved_eigh_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    energies, vectors = resolved_eigh(*primals)
    change = into_basis(vectors, tangents[0])
    gaps = -differences(energies)
    is_apart = abs(gaps) > primals[1]
    mixing = change * jnp.where(is_apart, 1 / jnp.where(is_apart, gaps, 1), 0)
    return (energies, vectors), (jnp.diagonal(change).real, matmul(vectors, mixing))


class Eigensystem(NamedTuple):
    """An eigenbasis, and the part of a change in the matrix that its vectors do not follow.

    Attributes:
        bohr: The Bohr frequencies, with no derivative.
        vectors: The eigenvectors.
        shift: Zero in value. Its derivative is the change among levels that are not resolved.
    """

    bohr: Float[Array, "d d"]
    vectors: Matrix
    shift: Matrix

    @classmethod
    def of(cls, h: Matrix, resolution: ArrayLike) -> "Eigensystem":
        energies, vectors = resolved_eigh(h, resolution)
        bohr = stop_gradient(differences(energies))
        change = into_basis(stop_gradient(vectors), h - stop_gradient(h))
        return cls(bohr, vectors, jnp.where(abs(bohr) > resolution, 0, change))

    def frequency_change(self, operator: Complex[Array, "*batch d d"]) -> Array:
        """[shift, operator]: each element times the first-order change of its frequency."""
        operator = stop_gradient(operator)
        return matmul(self.shift, operator) - matmul(operator, self.shift)


def daleckii_krein(
    function: Callable[[Array], Array], w: Array, operator: Array, change: Array
) -> Array:
    """function(w) * operator, for elements of frequency `w`, with its derivative in the matrix.

    By the Daleckii-Krein formula, that derivative holds divided differences of `function`. Between
    resolved levels they come from the turning of the eigenvectors. Between levels that are equal
    they are the slope of `function`, which multiplies the `Eigensystem.frequency_change`.
    """
    value = function(w) * operator
    slope = stop_gradient(jax.jvp(function, (w,), (jnp.ones_like(w),))[1])
    return value + _vanishing_product(jnp.where(jnp.isfinite(slope), slope, 0), change)


def of_frequencies(
    function: Callable[[Array], Array], h: Matrix, operator: Matrix, resolution: ArrayLike
) -> Array:
    """`daleckii_krein` for an `h` that is diagonal in value. Only a derivative takes products."""
    bohr = stop_gradient(differences(jnp.diagonal(h).real))
    is_apart = abs(bohr) > resolution
    mixing = jnp.where(is_apart, 1 / jnp.where(is_apart, bohr, 1), 0)

    def change(kernel: Array, x: Array) -> Array:
        return _change_with_h(h, kernel[..., None], stop_gradient(x)[..., None])[..., 0]

    turned = operator + change(mixing, operator)
    shift = change(1.0 - is_apart, operator)
    value = daleckii_krein(function, bohr, turned, shift)
    return value - change(mixing, value)


@jax.custom_jvp
def _vanishing_product(slope: Array, change: Array) -> Array:
    """slope * change, for a `change` that is zero in value and not in its derivative.

    The value is thus known to be zero, and costs nothing until it is differentiated.
    """
    return jnp.zeros(
        jnp.broadcast_shapes(slope.shape, change.shape), jnp.result_type(slope, change)
    )


_vanishing_product.defjvp(
    lambda primals, tangents: (
        _vanishing_product(*primals),
        fusion_barrier(primals[0]) * tangents[1],
    )
)


class Rotation:
    """A → exp(iht) A exp(−iht), for an `h` that is diagonal in value but may vary in any way."""

    def __init__(self, h: Matrix, t: Float[Array, " times"]) -> None:
        self.h = h
        self.t = t
        # `FirstOrderRule` needs every derivative to pass through `h` and `t` alone.
        energies, t = stop_gradient((jnp.diagonal(h).real, t))
        others = fusion_barrier(cis((energies[1:, None] - energies[0]) * t))
        phase = fusion_barrier(jnp.concatenate([jnp.ones((1, len(t))), others]))
        self.phases = phase[:, None] * phase.conj()
        integral = wave_integral(differences(energies)[..., None], t, fusion_barrier(self.phases))
        # Apart, the parts are too cheap for XLA to share out, which costs more than it saves.
        self.kernel = jax.lax.complex(-fusion_barrier(integral.imag), fusion_barrier(integral.real))

    def forward(self, operators: Stack) -> Stack:
        return _ROTATE((self.h, self.t, self.phases, self.kernel, operators))

    def backward(self, operators: Stack) -> Stack:
        return _ROTATE((self.h, -self.t, self.phases.conj(), self.kernel.conj(), operators))


def _rotate_diagonal(args: tuple[Matrix, Array, Stack, Stack, Stack]) -> Stack:
    h, t, phases, kernel, operators = args
    rotated = phases * operators
    still, bohr = stop_gradient((rotated, differences(jnp.diagonal(h).real)[..., None]))
    return rotated + _change_with_h(h, kernel, still) + _vanishing_product(1j * bohr * still, t)


@jax.custom_jvp
def _change_with_h(h: Matrix, kernel: Stack, rotated: Stack) -> Stack:
    """A term that is zero in value, and adds to `rotated` its derivative in `h`.

    With U = exp(iht), δU U† = i ∫₀^t U(s) δh U†(s) ds, whose elements are `kernel` times those of
    δh. The change of U A U† is the commutator of that with it.
    """
    return jnp.zeros_like(rotated)


@_change_with_h.defjvp
@full_precision()
def _change_with_h_jvp(primals: tuple, tangents: tuple) -> tuple[Stack, Stack]:
    _, kernel, rotated = primals
    return jnp.zeros_like(rotated), commutator(kernel * tangents[0][..., None], rotated)


def _rotate_general(args: tuple[Matrix, Array, Stack, Stack, Stack]) -> Stack:
    h, t, *_, operators = args
    unitary = jnp.moveaxis(expm(1j * t[:, None, None] * h), 0, -1)
    return product(product(unitary, operators), dagger(unitary))


_ROTATE = FirstOrderRule(_rotate_diagonal, _rotate_general)
