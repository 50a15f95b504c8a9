"""Functions of a Hermitian matrix, with derivatives that hold at equal eigenvalues."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax.numerics.derivatives import Shortcut
from nmjax.numerics.expm import expm
from nmjax.numerics.factorisations import frozen_eigh
from nmjax.numerics.integrals import cis, wave_integral
from nmjax.numerics.matrices import Stack, commutator, dagger, traceless
from nmjax.numerics.primitives import stored
from nmjax.numerics.products import matmul, product

Matrix = Complex[Array, "d d"]


def differences(energies: Float[Array, " d"]) -> Float[Array, "d d"]:
    """The Bohr frequencies E_a − E_b."""
    return energies[:, None] - energies


def centred(h: Matrix) -> Matrix:
    """`h` without its trace, which has no effect and would only cost digits."""
    return traceless(h[..., None])[..., 0]


def into_basis(vectors: Matrix, operator: Complex[Array, "*batch d d"]) -> Array:
    """The matrix elements of `operator` between the columns of `vectors`."""
    return matmul(vectors.conj().T, matmul(operator, vectors))


@jax.custom_jvp
def eigh(h: Matrix, resolution: ArrayLike) -> tuple[Float[Array, " d"], Matrix]:
    """Eigenvalues and vectors. The derivative never mixes levels closer than `resolution`."""
    return frozen_eigh(h)


@eigh.defjvp
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    energies, vectors = eigh(*primals)
    change, gaps = into_basis(vectors, tangents[0]), -differences(energies)
    is_apart = abs(gaps) > primals[1]
    mixing = change * jnp.where(is_apart, 1 / jnp.where(is_apart, gaps, 1), 0)
    return (energies, vectors), (jnp.diagonal(change).real, matmul(vectors, mixing))


class Spectrum(NamedTuple):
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
    def of(cls, h: Matrix, resolution: ArrayLike) -> "Spectrum":
        energies, vectors = eigh(h, resolution)
        bohr = stop_gradient(differences(energies))
        change = into_basis(stop_gradient(vectors), h - stop_gradient(h))
        return cls(bohr, vectors, jnp.where(abs(bohr) > resolution, 0, change))

    def drift(self, operator: Complex[Array, "*batch d d"]) -> Array:
        """The change of each element's frequency, times the element, as `weigh` needs it."""
        operator = stop_gradient(operator)
        return matmul(self.shift, operator) - matmul(operator, self.shift)


def weigh(function: Callable[[Array], Array], w: Array, operator: Array, drift: Array) -> Array:
    """function(w) * operator, for elements of frequency `w`. Right to first order in the matrix."""
    value = function(w) * operator
    slope = stop_gradient(jax.jvp(function, (w,), (jnp.ones_like(w),))[1])
    return value + _vanishing_product(jnp.where(jnp.isfinite(slope), slope, 0), drift)


@jax.custom_jvp
def _vanishing_product(slope: Array, drift: Array) -> Array:
    """Zero, with the derivative of slope * drift. It costs nothing until it is differentiated."""
    return jnp.zeros(jnp.broadcast_shapes(slope.shape, drift.shape), jnp.result_type(slope, drift))


_vanishing_product.defjvp(
    lambda primals, tangents: (_vanishing_product(*primals), stored(primals[0]) * tangents[1])
)


class Rotation:
    """A → exp(iht) A exp(−iht), for an `h` that is diagonal in value but may vary in any way."""

    def __init__(self, h: Matrix, t: Float[Array, " times"]) -> None:
        self.h, self.t = h, t
        # `Shortcut` needs every derivative to pass through `h` and `t` alone.
        energies, t = stop_gradient((jnp.diagonal(h).real, t))
        others = stored(cis((energies[1:, None] - energies[0]) * t))
        phase = stored(jnp.concatenate([jnp.ones((1, len(t))), others]))
        self.phases = phase[:, None] * phase.conj()
        integral = wave_integral(differences(energies)[..., None], t, stored(self.phases))
        # Apart, the parts are too cheap for XLA to share out, which costs more than it saves.
        self.kernel = jax.lax.complex(-stored(integral.imag), stored(integral.real))

    def forward(self, operators: Stack) -> Stack:
        return _ROTATE((self.h, self.t, self.phases, self.kernel, operators))

    def backward(self, operators: Stack) -> Stack:
        return _ROTATE((self.h, -self.t, self.phases.conj(), self.kernel.conj(), operators))


def _rotate_diagonal(args: tuple[Matrix, Array, Stack, Stack, Stack]) -> Stack:
    h, t, phases, kernel, operators = args
    rotated = phases * operators
    still, bohr = stop_gradient((rotated, differences(jnp.diagonal(h).real)[..., None]))
    return rotated + _turn(h, kernel, still) + _vanishing_product(1j * bohr * still, t)


@jax.custom_jvp
def _turn(h: Matrix, kernel: Stack, rotated: Stack) -> Stack:
    """Zero, with the derivative in `h` of `rotated`. `kernel` holds divided differences."""
    return jnp.zeros_like(rotated)


@_turn.defjvp
def _turn_jvp(primals: tuple, tangents: tuple) -> tuple[Stack, Stack]:
    _, kernel, rotated = primals
    return jnp.zeros_like(rotated), commutator(kernel * tangents[0][..., None], rotated)


def _rotate_general(args: tuple[Matrix, Array, Stack, Stack, Stack]) -> Stack:
    h, t, *_, operators = args
    unitary = jnp.moveaxis(expm(1j * t[:, None, None] * h), 0, -1)
    return product(product(unitary, operators), dagger(unitary))


_ROTATE = Shortcut(_rotate_diagonal, _rotate_general)
