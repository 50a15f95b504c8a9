"""The generator of a Markov equation, as a matrix in which the smallest rates keep their digits.

Inside a Coulomb diamond, a rate of 1e-90 must survive beside Lamb shifts and rates of one. So
nothing small is ever added to anything large. The basis is adapted, so that forbidden elements are
exactly zero. The coordinates are the real and the imaginary parts of ρ, and each G(ω) acts in two
parts. For real operators, the rates and the shifts then fall on different entries of the matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax.linalg.adapted_basis import AdaptedBasis
from nmjax.linalg.eigenbasis import Matrix, centred, differences, rounding_of
from nmjax.methods.frame import Frame
from nmjax.methods.markov_limit import (
    MarkovLimit,
    filtered_in_eigenbasis,
    rate_and_shift,
    resolution,
    secular_tolerance,
)
from nmjax.methods.method import Method
from nmjax.problem.problem import Problem

Generator = Float[Array, "d*d d*d"]
Pairs = Complex[Array, "d d d d"]


class _Part(NamedTuple):
    """A part of the generator, and for each entry the size of the terms that were summed in it."""

    matrix: Generator
    sizes: Generator


class MarkovGenerator:
    """The equation of a method that has a `_markov_limit`.

    Attributes:
        frame: The problem in the user's basis.
        basis: The basis of everything else.
        h: H without its trace.
        A, filtered: The A and the Λ of each term.
        shares: The dissipator of each coupling.
        matrix, sizes: The whole generator, and the size of the terms in each of its entries.
        damping: The size of the rates on its diagonal.
        is_alike: The pairs of levels between which a coherence could be conserved.
        links: The pairs of levels that are surely joined.
    """

    def __init__(self, method: Method, problem: Problem) -> None:
        limit = method._markov_limit
        assert limit is not None
        frame = Frame(problem, jnp.ones(()), keeps_basis=True)
        terms = frame.at().terms
        levels = jnp.asarray(method.levels(problem))
        rounding = rounding_of(levels)
        close = (
            1e3 * rounding if limit.is_secular else jnp.fmax(resolution(centred(levels)), rounding)
        )
        is_local = bool(method.hermitian_fields)
        basis = AdaptedBasis.of(levels, terms.B[..., 0], close)
        h = basis.into(frame.h) if is_local else basis.h
        A, B = basis.into(jnp.stack([terms.A[..., 0], terms.B[..., 0]]))
        baths = [term._replace(A=None, B=None) for term in terms.members]
        filtered = jnp.stack(
            filtered_in_eigenbasis(
                lambda term, w, B: rate_and_shift(term, w, B, limit.principal_part),
                baths,
                basis.h,
                list(B),
            )
        )

        bohr = stop_gradient(differences(jnp.diagonal(basis.h).real))
        widths = jnp.full(len(A), jnp.inf)
        if limit.is_secular:
            rates = stop_gradient(abs(B) * abs(filtered.sum(axis=1))).max(axis=(1, 2))
            widths = jnp.where(
                np.array([term.bath is None for term in baths]),
                jnp.inf,
                secular_tolerance(rates, basis.h, rounding),
            )
        each, total, damping = _dissipators(A, filtered, bohr, widths, limit)
        unitary = _unitary(h, rounding_of(jnp.asarray(problem.H)))
        # Whatever is conserved commutes with H, but need not commute with a local Hamiltonian.
        is_alike = basis.is_alike if is_local else basis.is_alike & (bohr == 0)
        self.is_alike = is_alike | basis.is_blurred
        self.links = basis.links(jnp.concatenate([B, (h - jnp.diag(jnp.diagonal(h)))[None]]))
        self.frame = frame
        self.basis = basis
        self.h = h
        self.A = A
        self.filtered = filtered.sum(axis=1)
        self.shares = terms.by_coupling(each)
        self.matrix = total.matrix + unitary.matrix
        self.sizes = total.sizes + unitary.sizes
        self.damping = damping


def sandwich_matrix(left: Matrix, right: Matrix) -> Generator:
    """The map ρ → left ρ right + h.c., on the parts of ρ."""
    half = left[:, None, :, None] * right.T[:, None]
    return _on_parts(half, jnp.zeros(half.shape)).matrix


def to_parts(matrices: Complex[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """Hermitian matrices as their real parts, with the imaginary ones under the diagonal."""
    return jnp.triu(matrices.real) + jnp.tril(matrices.imag, -1)


def from_parts(x: Float[Array, "d d"]) -> Matrix:
    imaginary = jnp.tril(x, -1)
    return jax.lax.complex(jnp.triu(x) + jnp.triu(x, 1).T, imaginary - imaginary.T)


def _on_parts(half: Pairs, sizes: Float[Array, "d d d d"]) -> _Part:
    """The map ρ → M(ρ) + h.c., from the elements M_abcd that take ρ_cd to (a, b)."""
    size = len(half)
    rows, columns = np.indices((size, size))
    full = half + half.transpose(1, 0, 3, 2).conj()
    swapped = full.swapaxes(2, 3)
    images = jnp.where(rows > columns, 1j * (full - swapped), full + (rows < columns) * swapped)
    matrix = jnp.where((rows > columns)[..., None, None], images.imag, images.real)
    sizes = sizes + sizes.swapaxes(2, 3)
    sizes = sizes + sizes.swapaxes(0, 1)
    return _Part(matrix.reshape(size**2, -1), sizes.reshape(size**2, -1))


def _from_the_left(K: Array) -> Array:
    """The elements of ρ → Kρ."""
    return K[:, None, :, None] * jnp.eye(len(K))[:, None]


def _unitary(h: Matrix, rounding: Array) -> _Part:
    matrix, sizes = _on_parts(_from_the_left(-1j * h), _from_the_left(abs(stop_gradient(h))))
    # What rounding has left of a degeneracy must not pass for a slow rate.
    is_lost = abs(matrix) <= rounding
    return _Part(matrix - stop_gradient(jnp.where(is_lost, matrix, 0)), ~is_lost * sizes)


def _dissipators(
    A: Complex[Array, "terms d d"],
    filtered: Complex[Array, "terms 2 d d"],
    bohr: Float[Array, "d d"],
    widths: Float[Array, " terms"],
    limit: MarkovLimit,
) -> tuple[Float[Array, "terms d*d d*d"], _Part, Float[Array, " d*d"]]:
    """Each term, their sum, and the size of the rates on its diagonal.

    Args:
        A: The outer operators.
        filtered: The Λ of the rates, and that of the shifts.
        bohr: The Bohr frequencies.
        widths: For each term, how far apart two frequencies that interfere may be.
        limit: The form of the equation.
    """
    is_population = np.eye(len(bohr), dtype=bool).ravel()

    def part(A: Matrix, filtered: Matrix, width: Array) -> _Part:
        pairs = A[:, :, None, None] * filtered
        if limit.is_secular:
            pairs = jnp.where(abs(bohr[:, :, None, None] + bohr) <= width, pairs, 0)
        K = jnp.einsum("abbc->ac", pairs)
        K = K if limit.lamb_shift else (K + K.conj().T) / 2
        sizes = abs(stop_gradient(pairs.real)) + abs(stop_gradient(pairs.imag))
        losses = _from_the_left(jnp.einsum("abbc->ac", sizes))
        half = jnp.einsum("dbac->abcd", pairs) - _from_the_left(K)
        return _on_parts(half, jnp.einsum("dbac->abcd", sizes) + losses)

    def add(last: tuple[Array, Array], term: tuple) -> tuple[tuple[Array, Array], Array]:
        matrices, sizes = jax.vmap(part, (None, 0, None))(*term)
        # A shift moves no population, though rounding would let it.
        matrices = matrices.at[1].multiply(~(is_population[:, None] & is_population))
        noise = last[0] + jnp.where(matrices != 0, sizes, 0).sum(axis=0)
        return (noise, last[1] + jnp.diagonal(sizes[0])), matrices.sum(axis=0)

    zeros = jnp.zeros((bohr.size, bohr.size)), jnp.zeros(bohr.size)
    (sizes, damping), each = jax.lax.scan(add, zeros, (A, filtered, widths))
    return each, _Part(each.sum(axis=0), sizes), damping
