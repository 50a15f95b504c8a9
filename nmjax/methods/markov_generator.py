"""The generator of a Markov equation, as a matrix in which the smallest rates keep their digits.

Inside a Coulomb diamond, a rate of 1e-90 must survive beside Lamb shifts and rates of one. So
nothing small is ever added to anything large. The basis is adapted, so that forbidden elements are
exactly zero. The coordinates are the real and the imaginary parts of ρ, and each G(ω) acts in two
parts. For real operators, the rates and the shifts then fall on different entries of the matrix.

If the problem has a sector, the matrix holds only its entries of ρ. Where those are the populations
alone, it is Pauli's rate equation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.products import matmul
from nmjax._util.fields import Traceable
from nmjax.baths.leads import LeadPart
from nmjax.linalg.adapted_basis import AdaptedBasis
from nmjax.linalg.eigenbasis import Matrix, centred, differences, rounding_of
from nmjax.linalg.sector import Sector
from nmjax.linalg.structure import Indices
from nmjax.methods.frame import Frame
from nmjax.methods.markov_limit import (
    MarkovLimit,
    filtered_in_eigenbasis,
    rate_and_shift,
    resolution,
    secular_tolerance,
)
from nmjax.methods.method import Method
from nmjax.problem.couplings import CouplingTerm
from nmjax.problem.problem import Problem

Generator = Float[Array, "entries entries"]


class Entries:
    """Some entries of ρ, row by row. With each comes its mirror image.

    Attributes:
        rows, columns: Where each lies.
        mirrors: The number of each one's mirror image.
        is_population: Which are on the diagonal.
    """

    def __init__(self, is_kept: Bool[np.ndarray, "d d"]) -> None:
        self.rows, self.columns = np.nonzero(is_kept)
        self._numbers = np.full(is_kept.shape, len(self.rows))
        self._numbers[is_kept] = np.arange(len(self.rows))
        self.mirrors = self._numbers[self.columns, self.rows]
        self.is_population = self.rows == self.columns

    def of(self, matrices: Array) -> Array:
        """These entries of each matrix."""
        flat = matrices.reshape(*matrices.shape[:-2], -1)
        return _taken(flat, self.rows * len(self._numbers) + self.columns, -1)

    def as_matrix(self, values: Float[Array, " entries"]) -> Float[Array, "d d"]:
        return jnp.append(values, 0)[self._numbers]

    def sandwich(self, left: Array, right: Array) -> Array:
        """The elements of ρ → left ρ right."""
        return _among(left, self.rows) * _among(right.T, self.columns)

    def from_the_left(self, left: Array) -> Array:
        """The elements of ρ → left ρ."""
        return _among(left, self.rows) * (jnp.asarray(self.columns)[:, None] == self.columns)


def _taken(values: Array, indices: Indices, axis: int) -> Array:
    if np.array_equal(indices, np.arange(values.shape[axis])):
        return values
    if jnp.iscomplexobj(values):
        # The transpose is a scatter, which a GPU takes one complex number at a time.
        return jax.lax.complex(*(_taken(x, indices, axis) for x in (values.real, values.imag)))
    return jnp.take(values, indices, axis, mode="clip")


def _among(matrix: Array, levels: Indices) -> Array:
    return _taken(_taken(matrix, levels, 1), levels, 0)


class _Part(NamedTuple):
    """A part of the generator, and for each entry the size of the terms that were summed in it."""

    matrix: Generator
    sizes: Generator


class MarkovGenerator:
    """The equation of a method that has a `_markov_limit`.

    Attributes:
        frame: The problem in the user's basis.
        basis: The basis of everything else.
        entries: The entries of ρ on which the generator acts.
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
        sector = problem.sector or Sector.whole(problem.dimension)
        basis = AdaptedBasis.of(levels, terms.B[..., 0], close, sector)
        entries = Entries(basis.is_in_block)
        h = basis.into(frame.h) if is_local else basis.h
        A, B = basis.into(jnp.stack([terms.A[..., 0], terms.B[..., 0]]))
        baths = [term._replace(A=None, B=None) for term in terms.members]
        filtered = _filtered(baths, basis, B, limit)

        bohr = stop_gradient(differences(jnp.diagonal(basis.h).real))
        widths = jnp.full(len(A), jnp.inf)
        if limit.is_secular:
            rates = stop_gradient(abs(B) * abs(filtered.sum(axis=1))).max(axis=(1, 2))
            widths = jnp.where(
                np.array([term.bath is None for term in baths]),
                jnp.inf,
                secular_tolerance(rates, basis.h, rounding),
            )
        each, total, damping = _dissipators(entries, A, filtered, bohr, widths, limit)
        unitary = _unitary(entries, h, rounding_of(jnp.asarray(problem.H)))
        # Whatever is conserved commutes with H, but need not commute with a local Hamiltonian.
        is_alike = basis.is_alike if is_local else basis.is_alike & (bohr == 0)
        self.is_alike = is_alike | basis.is_blurred
        self.links = basis.links(jnp.concatenate([B, (h - jnp.diag(jnp.diagonal(h)))[None]]))
        self.frame = frame
        self.basis = basis
        self.entries = entries
        self.h = h
        self.A = A
        self.filtered = filtered.sum(axis=1)
        self.shares = terms.by_coupling(each)
        self.matrix = total.matrix + unitary.matrix
        self.sizes = total.sizes + unitary.sizes
        self.damping = damping


def _filtered(
    terms: list[CouplingTerm],
    basis: AdaptedBasis,
    B: Complex[Array, "terms d d"],
    limit: MarkovLimit,
) -> Complex[Array, "terms 2 d d"]:
    """The Λ of the rates and that of the shifts. Baths of one kind are compiled once."""

    def coefficients(term: CouplingTerm, w: Array, elements: Matrix) -> Array:
        return rate_and_shift(term, w, elements, limit.principal_part)

    def of_term(own: Traceable, elements: Matrix) -> Array:
        term = own.tree
        # The basis of sharp quantum numbers never turns, and a lead's G has a finite slope. So
        # this has derivatives of every order, also at equal levels.
        if basis.vectors is None and isinstance(term.bath, LeadPart):
            w = -differences(jnp.diagonal(basis.h).real)
            return coefficients(term, w, elements) * elements
        return filtered_in_eigenbasis(coefficients, [term], basis.h, [elements])[0]

    terms = [
        x._replace(bath=x.bath.as_emission()) if isinstance(x.bath, LeadPart) else x for x in terms
    ]
    each = list(map(Traceable.of, terms))
    kinds = [(jax.tree.structure(x), list(map(jnp.shape, jax.tree.leaves(x)))) for x in each]
    first_alike = np.array(list(map(kinds.index, kinds)))
    found = []
    for first in np.unique(first_alike):
        members = np.flatnonzero(first_alike == first)
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *(each[k] for k in members))
        found.append(jax.vmap(of_term)(stacked, _taken(B, members, 0)))
    return _taken(jnp.concatenate(found), first_alike.argsort(kind="stable").argsort(), 0)


def sandwich_matrix(left: Matrix, right: Matrix) -> Generator:
    """The map ρ → left ρ right + h.c., on the parts of the whole of ρ."""
    entries = Entries(np.ones(left.shape, bool))
    half = entries.sandwich(left, right)
    return _on_parts(entries, half, jnp.zeros(half.shape)).matrix


def to_parts(matrices: Complex[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """Hermitian matrices as their real parts, with the imaginary ones under the diagonal."""
    return jnp.triu(matrices.real) + jnp.tril(matrices.imag, -1)


def from_parts(x: Float[Array, "d d"]) -> Matrix:
    imaginary = jnp.tril(x, -1)
    return jax.lax.complex(jnp.triu(x) + jnp.triu(x, 1).T, imaginary - imaginary.T)


def _on_parts(entries: Entries, half: Complex[Array, "entries entries"], sizes: Generator) -> _Part:
    """The map ρ → M(ρ) + h.c., from the elements of M."""
    is_imaginary = entries.rows > entries.columns
    is_real = entries.rows < entries.columns
    swapped = _taken(half, entries.mirrors, 1)
    images = jnp.where(is_imaginary, 1j * (half - swapped), half + is_real * swapped)
    mirrored = _taken(images, entries.mirrors, 0)
    matrix = jnp.where(is_imaginary[:, None], (images - mirrored).imag, (images + mirrored).real)
    sizes = sizes + _taken(sizes, entries.mirrors, 1)
    return _Part(matrix, sizes + _taken(sizes, entries.mirrors, 0))


def _size(values: Array) -> Array:
    values = stop_gradient(values)
    return abs(values.real) + abs(values.imag)


def _unitary(entries: Entries, h: Matrix, rounding: Array) -> _Part:
    half = entries.from_the_left(-1j * h)
    matrix, sizes = _on_parts(entries, half, _size(half))
    # What rounding has left of a degeneracy must not pass for a slow rate.
    is_lost = abs(matrix) <= rounding
    return _Part(matrix - stop_gradient(jnp.where(is_lost, matrix, 0)), ~is_lost * sizes)


def _dissipators(
    entries: Entries,
    A: Complex[Array, "terms d d"],
    filtered: Complex[Array, "terms 2 d d"],
    bohr: Float[Array, "d d"],
    widths: Float[Array, " terms"],
    limit: MarkovLimit,
) -> tuple[Float[Array, "terms entries entries"], _Part, Float[Array, " entries"]]:
    """Each term, their sum, and the size of the rates on its diagonal.

    Args:
        entries: Those of ρ on which they act.
        A: The outer operators.
        filtered: The Λ of the rates, and that of the shifts.
        bohr: The Bohr frequencies.
        widths: For each term, how far apart two frequencies that interfere may be.
        limit: The form of the equation.
    """
    is_population = entries.is_population
    frequencies = entries.of(bohr)

    def part(A: Matrix, filtered: Matrix, width: Array) -> _Part:
        gain = entries.sandwich(filtered, A)
        K = matmul(A, filtered)
        losses = matmul(_size(A), _size(filtered))
        if limit.is_secular:
            gain = jnp.where(abs(differences(frequencies)) <= width, gain, 0)
            K, losses = (jnp.where(abs(bohr) <= width, x, 0) for x in (K, losses))
        K = K if limit.lamb_shift else (K + K.conj().T) / 2
        half = gain - entries.from_the_left(K)
        return _on_parts(entries, half, _size(gain) + entries.from_the_left(losses))

    def add(last: tuple[Array, Array], term: tuple) -> tuple[tuple[Array, Array], Array]:
        matrices, sizes = jax.vmap(part, (None, 0, None))(*term)
        # A shift moves no population, though rounding would let it.
        is_shift = np.arange(2)[:, None, None] == 1
        matrices = jnp.where(is_shift & jnp.outer(is_population, is_population), 0, matrices)
        noise = last[0] + jnp.where(matrices != 0, sizes, 0).sum(axis=0)
        return (noise, last[1] + jnp.diagonal(sizes[0])), matrices.sum(axis=0)

    zeros = jnp.zeros(2 * frequencies.shape), jnp.zeros(frequencies.shape)
    (sizes, damping), each = jax.lax.scan(add, zeros, (A, filtered, widths))
    return each, _Part(each.sum(axis=0), sizes), damping
