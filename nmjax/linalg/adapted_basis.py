"""An eigenbasis in which a model's symmetries show as exact zeros, whatever basis it came in.

Rounding leaves 1e-16 of a forbidden element, and so 1e-32 of a forbidden rate, which swamps the
true rates of a cold system. So equal levels are told apart by the coupling operators, which finds
their charge and their spin. The phases make the operators real if they can be. And every element
that is smaller than its own error is set to zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.factorisations import frozen_eigh
from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon
from nmjax.linalg.eigenbasis import Matrix, centred, differences, into_basis, rounding_of
from nmjax.linalg.sector import Sector

Sizes = Float[Array, "*batch d d"]

# An element counts as zero up to this many times the estimate of its error.
_MARGIN = 8

_times = partial(jnp.matmul, precision="highest")


class AdaptedBasis(NamedTuple):
    """The basis, which turns with H under a derivative.

    Attributes:
        vectors: The basis, as columns, or None if it is the user's own.
        h: H without its trace. In value it is diagonal, and its equal levels are exactly equal.
        mixing: How much of each vector rounding may have mixed into each other one.
        is_alike: The pairs of levels that the coupling operators do not tell apart.
        is_in_block: The pairs of levels of one block. The levels come block by block.
    """

    vectors: Matrix | None
    h: Matrix
    mixing: Float[Array, "d d"]
    is_alike: Bool[Array, "d d"]
    is_in_block: Bool[np.ndarray, "d d"]

    @classmethod
    def of(
        cls, H: Matrix, operators: Complex[Array, "n d d"], close: Array, sector: Sector
    ) -> "AdaptedBasis":
        """The basis for H and these operators.

        It does not turn among levels that are `close`, nor between the blocks of the `sector`.
        """
        h = centred(H + H.conj().T) / 2
        block_of = np.repeat(np.arange(len(sector.blocks)), list(map(len, sector.blocks)))
        is_in_block = block_of[:, None] == block_of
        if len(sector.blocks) == len(H):
            return cls(None, h * is_in_block, jnp.zeros(h.shape), jnp.eye(len(H)) > 0, is_in_block)
        H, operators = stop_gradient((H, operators))
        sizes = abs(operators).max(axis=(1, 2), keepdims=True)
        operators /= jnp.where(sizes > 0, sizes, 1)
        order = np.concatenate(sector.blocks)
        energies, vectors = (x[..., order] for x in sector.eigh(h))
        is_new = jnp.append(True, (jnp.diff(energies) > rounding_of(H)) | (np.diff(block_of) > 0))
        first_equal = jax.lax.cummax(jnp.where(is_new, np.arange(len(H)), 0))
        energies = energies[first_equal]
        is_equal = first_equal[:, None] == first_equal

        # The offsets keep each set of equal levels in its place.
        label = _label(operators)
        offsets = jnp.diag(2.0 * jnp.cumsum(is_new))
        within = frozen_eigh(jnp.where(is_equal, into_basis(vectors, label), 0) + offsets)[1]
        vectors = matmul(vectors, jnp.where(is_equal, within, 0))

        residual = abs(into_basis(vectors, stop_gradient(h))) + _rounding(vectors, H)
        mixing = _over_gaps(residual, differences(energies), is_in_block & ~is_equal)
        labels = into_basis(vectors, label)
        gaps = differences(jnp.diagonal(labels).real)
        is_alike = is_in_block & (abs(gaps) < epsilon() ** 0.5)
        residual = abs(labels) + _rounding(vectors, label) + _mixed(_harmless(mixing), abs(labels))
        mixing += _over_gaps(residual, gaps, is_equal & ~is_alike)

        vectors = _without_noise(vectors, _times(abs(vectors), _harmless(mixing) + epsilon()))
        frozen = cls(vectors, h, mixing, is_alike, is_in_block)
        is_apart = is_in_block & (abs(differences(energies)) > close)
        vectors = _turning(h, vectors * _phases(frozen.into(operators)), is_apart)
        change = jnp.where(is_in_block & ~is_apart, into_basis(vectors, h), 0)
        h = jnp.diag(energies) + (change - stop_gradient(change))
        return cls(vectors, h, mixing, is_alike, is_in_block)

    def into(self, operators: Complex[Array, "*batch d d"]) -> Array:
        """Matrices of the user's basis in this one, with zeros where only rounding is left."""
        if self.vectors is None:
            return operators
        elements = into_basis(self.vectors, operators)
        vectors, operators, values = stop_gradient((self.vectors, operators, elements))
        error = _rounding(vectors, operators) + _mixed(_harmless(self.mixing), abs(values))
        return _without_noise(values, error) + (elements - values)

    def out_of(self, matrix: Matrix) -> Matrix:
        """A matrix of this basis in the user's."""
        return matrix if self.vectors is None else into_basis(self.vectors.conj().T, matrix)

    @property
    def is_blurred(self) -> Bool[Array, "d d"]:
        """The pairs of levels that so nearly meet that `into` cannot undo their mixing."""
        return self.mixing > _harmless(self.mixing)

    def links(self, elements: Complex[Array, "n d d"]) -> Bool[Array, "d d"]:
        """The pairs of levels that some operator joins, by more than their mixing could feign."""
        sizes = abs(stop_gradient(elements))
        is_link = (sizes > _MARGIN * _mixed(self.mixing, sizes)).any(axis=0)
        return is_link | is_link.T


def _label(operators: Complex[Array, "n d d"]) -> Matrix:
    """Σ c O†O for weights c with no pattern, of a norm under one."""
    weights = np.random.default_rng(0).uniform(1, 2, len(operators))
    weighted = (operators * weights[:, None, None]).reshape(-1, operators.shape[-1])
    label = matmul(weighted.conj().T, weighted)
    return label / (1 + abs(label).sum(axis=0).max())


def _rounding(vectors: Matrix, operators: Array) -> Sizes:
    """The error that rounding alone leaves in the elements of the operators."""
    return epsilon() * _times(abs(vectors).T, _times(abs(operators), abs(vectors)))


def _mixed(mixing: Float[Array, "d d"], sizes: Sizes) -> Sizes:
    return _times(mixing, sizes) + _times(sizes, mixing)


def _over_gaps(residual: Array, gaps: Array, is_apart: Array) -> Float[Array, "d d"]:
    """The mixing at first order, as far as that holds."""
    mixing = jnp.where(is_apart, residual / jnp.where(is_apart, abs(gaps), 1), 0)
    return jnp.minimum(mixing, epsilon() ** 0.2)


def _harmless(mixing: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Levels that nearly meet must not cost an operator its true elements."""
    return jnp.minimum(mixing, epsilon() ** 0.65)


def _without_noise(values: Array, error: Sizes) -> Array:
    real, imaginary = (
        jnp.where(abs(x) <= _MARGIN * error, 0, x) for x in (values.real, values.imag)
    )
    return jax.lax.complex(real, imaginary)


def _phases(operators: Complex[Array, "n d d"]) -> Complex[Array, " d"]:
    """Phases of the levels that make the elements real along a tree of the largest ones."""
    both = jnp.concatenate([operators, operators.conj().mT])
    links = jnp.take_along_axis(both, abs(both).argmax(axis=0)[None], axis=0)[0]
    sizes = abs(links)
    angles = jnp.where(sizes > 0, links / jnp.where(sizes > 0, sizes, 1), 1)

    def join(_: int, phases: Array) -> Array:
        is_outward = (phases == 0)[:, None] & (phases != 0)
        new, old = jnp.divmod(jnp.argmax(jnp.where(is_outward, sizes, -1)), len(links))
        # A GPU would store one complex entry for each member by a loop over the members.
        return jnp.where(jnp.arange(len(links)) == new, angles[new, old] * phases[old], phases)

    return jax.lax.fori_loop(1, len(links), join, jnp.eye(1, len(links), dtype=complex)[0])


@jax.custom_jvp
def _turning(h: Matrix, vectors: Matrix, is_apart: Bool[Array, "d d"]) -> Matrix:
    """These eigenvectors of `h`, with their derivative."""
    return vectors


@_turning.defjvp
def _turning_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    h, _, is_apart = primals
    vectors = _turning(*primals)
    gaps = -differences(jnp.diagonal(into_basis(vectors, h)).real)
    inverse = jnp.where(is_apart, 1 / jnp.where(is_apart, gaps, 1), 0)
    return vectors, matmul(vectors, into_basis(vectors, tangents[0]) * inverse)
