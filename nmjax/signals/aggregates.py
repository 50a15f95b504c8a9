"""Frenkel excitons: pigments of two levels that share one or two excitations."""

from collections.abc import Sequence
from itertools import combinations
from math import comb, prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._util.aliases import NumbersLike, OperatorLike
from nmjax._util.arrays import as_array, is_hermitian
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory
from nmjax._util.tracing import require
from nmjax.baths.backend import Values, namespace
from nmjax.problem.couplings import BosonicBath, Coupling
from nmjax.problem.operators import as_operator
from nmjax.signals.dipoles import VectorDipole


class Aggregate(NamedTuple):
    """The operators of N pigments, as `aggregate` builds them.

    Level 0 is the ground state, and level n + 1 has pigment n excited. The pairs (0, 1), (0, 2),
    ..., (1, 2), ... follow, if double excitations were asked for.

    Attributes:
        H: The Hamiltonian, `(..., d, d)`.
        couplings: Each bath on the occupation of its pigment.
        dipole: The `VectorDipole`, or None if no dipoles were given.
        lowering: The operator that takes each pigment to its ground state, `(N, d, d)`.

    Examples:
        >>> dimer = nm.aggregate([[2.0, 0.1], [0.1, 1.0]], doubles=True)
        >>> dimer.excitations.tolist(), dimer.occupations[0].diagonal().tolist()
        ([0, 1, 1, 2], [0.0, 1.0, 0.0, 1.0])
    """

    H: Complex[Array, "*batch d d"]
    couplings: list[Coupling]
    dipole: VectorDipole | None
    lowering: Float[np.ndarray, "N d d"]

    @property
    def occupations(self) -> Float[np.ndarray, "N d d"]:
        """The projector on the excited state of each pigment."""
        return self.lowering.mT @ self.lowering

    @property
    def excitations(self) -> np.ndarray:
        """The number of excitations of each level."""
        return self.lowering.sum(axis=(0, 1)).astype(int)


def aggregate(
    H: OperatorLike,
    baths: BosonicBath | Sequence[BosonicBath | None] | None = None,
    *,
    dipoles: NumbersLike | None = None,
    positions: NumbersLike | None = None,
    disorder: NumbersLike | None = None,
    doubles: bool = False,
    pair_shifts: NumbersLike | None = None,
) -> Aggregate:
    """The model of N coupled pigments, each with two levels and a bath of its own.

        H = Σ Hₘₙ aₘ†aₙ + Σ_{m<n} Uₘₙ aₘ†aₘ aₙ†aₙ,    H_I = Σ aₙ†aₙ ⊗ Bₙ.

    Args:
        H: The Hermitian matrix Hₘₙ, `(..., N, N)`. Its diagonal holds the vertical energies of
            the pigments, from which a bath lowers a line by its reorganisation energy.
        baths: One environment or `ExponentSum` for all the pigments, or a list with one or None
            for each.
        dipoles: The real transition dipoles, `(..., N, 3)`.
        positions: The centres of the pigments, `(..., N, 3)`, for circular dichroism.
        disorder: Shifts of the energies, `(..., N)`. Leading axes make a batch.
        doubles: Whether to add the N(N − 1)/2 levels with two excitations, which the third-order
            response needs.
        pair_shifts: The symmetric matrix U, `(..., N, N)`, or one number for all pairs.

    Returns:
        An `Aggregate`, with the `H`, `couplings` and `dipole` that the solvers and the optical
        functions take.

    Examples:
        >>> bath = nm.DrudeLorentz(T=208.5, lam=35.0, gamma=106.0)
        >>> trimer = nm.aggregate(12_000 * np.eye(3), bath, disorder=np.zeros((5, 3)), doubles=True)
        >>> trimer.H.shape, len(trimer.couplings)
        ((5, 7, 7), 3)
    """
    singles = as_operator(H, "H")
    count = singles.shape[-1]
    message = "`H` must be Hermitian and finite. Give each coupling on both sides of the diagonal."
    singles = require(singles, is_hermitian(singles), message)
    if disorder is not None:
        shifts = _for_each_pigment(disorder, "disorder", (count,), singles.shape[:-2])
        singles = singles + shifts[..., None] * np.eye(count, dtype=shifts.dtype)
    if pair_shifts is not None and not doubles:
        raise ValueError("`pair_shifts` move the levels with two excitations. Add `doubles=True`.")
    size = 1 + count + bool(doubles) * comb(count, 2)
    numbers = (2 * count + prod(singles.shape[:-2])) * size**2
    remedy = "Leave out `doubles`, keep fewer pigments, or split the disorder with `nm.sweep`."
    require_memory(numbers, f"An aggregate of {size:,} levels", remedy)
    pairs = np.array(list(combinations(range(count), 2)) if doubles else [], int).reshape(-1, 2)
    lowering = _lowering(count, pairs).astype(singles.real.dtype)
    model = Aggregate(_hamiltonian(singles, pairs, pair_shifts), [], None, lowering)
    given = zip(model.occupations, _one_for_each(baths, count), strict=True)
    couplings = [Coupling(Q, bath) for Q, bath in given if bath is not None]
    return model._replace(couplings=couplings, dipole=_dipole(model, dipoles, positions))


def dipole_couplings(
    dipoles: NumbersLike, positions: NumbersLike, strength: ArrayLike = 1.0
) -> Float[Array, "*batch N N"]:
    """The couplings of point dipoles, as a matrix with no diagonal.

        Jₘₙ = strength [μₘ · μₙ − 3 (μₘ · e)(μₙ · e)] / r³,

    where r is the distance of two pigments, and e the direction between them.

    Args:
        dipoles: The transition dipoles, `(..., N, 3)`.
        positions: The centres of the pigments, `(..., N, 3)`.
        strength: 1/4πε in the user's units. In a vacuum it is 5.034 cm⁻¹ nm³/D².

    Returns:
        The real matrix, `(..., N, N)`.

    Examples:
        >>> nm.dipole_couplings([[1, 0, 0], [1, 0, 0]], [[0, 0, 0], [2, 0, 0]])[0, 1].item()
        -0.25
    """
    vectors = as_array(dipoles, "dipoles", float)
    count = vectors.shape[-2] if vectors.ndim > 1 else 1
    vectors = _for_each_pigment(vectors, "dipoles", (count, 3), ())
    centres = _for_each_pigment(positions, "positions", (count, 3), vectors.shape[:-2])
    is_same = np.eye(count, dtype=bool)
    apart = centres[..., None, :] - centres[..., None, :, :]
    squares = (apart**2).sum(axis=-1) + is_same
    squares = require(squares, squares > 0, "Two of the `positions` are equal. Move them apart.")
    first = vectors[..., None, :]
    second = vectors[..., None, :, :]
    along = (first * apart).sum(axis=-1) * (second * apart).sum(axis=-1) / squares
    couplings = ((first * second).sum(axis=-1) - 3 * along) / squares**1.5
    return as_array(strength, "strength", float)[..., None, None] * couplings * ~is_same


def _for_each_pigment(
    value: NumbersLike, name: str, shape: tuple[int, ...], batch: tuple[int, ...]
) -> Values:
    array = as_array(value, name, float)
    own = array.shape[: -len(shape)]
    broadcasts = all(a == b or 1 in (a, b) for a, b in zip(own[::-1], batch[::-1], strict=False))
    if array.shape[-len(shape) :] != shape or not broadcasts:
        wanted = ", ".join(map(str, shape))
        raise ValueError(
            f"`{name}` must have the shape (..., {wanted}) for {shape[0]} pigments, with leading "
            f"axes that broadcast with {batch}, but its shape is {array.shape}."
        )
    is_finite = namespace(array).isfinite(array)
    return require(array, is_finite, f"`{name}` holds NaN or inf. Pass finite values.")


def _one_for_each(baths: object, count: int) -> list:
    if not isinstance(baths, list | tuple):
        return [baths] * count
    if len(baths) != count:
        raise ValueError(
            f"`baths` must be one bath, or a list of {count} with one for each pigment, but it has "
            f"{len(baths)}. Add environments, as in `a + b`, to give a pigment several."
        )
    return list(baths)


def _lowering(count: int, pairs: np.ndarray) -> Float[np.ndarray, "N d d"]:
    size = 1 + count + len(pairs)
    lowering = np.zeros((count, size, size))
    lowering[np.arange(count), 0, 1 + np.arange(count)] = 1
    for removed, kept in (pairs.T, pairs.T[::-1]):
        lowering[removed, 1 + kept, np.arange(1 + count, size)] = 1
    return lowering


def _hamiltonian(singles: Values, pairs: np.ndarray, shifts: NumbersLike | None) -> Values:
    count = singles.shape[-1]
    first, second = pairs.T
    # Either excitation of a pair moves to either place of another, while its partner stays.
    doubles = sum(
        singles[..., moved[:, None], source] * (stays[:, None] == stayed)
        for moved, stays in ((first, second), (second, first))
        for source, stayed in ((first, second), (second, first))
    )
    if shifts is not None:
        U = as_array(shifts, "pair_shifts", float)
        U = U if U.ndim else U * np.ones((count, count), U.dtype)
        U = _for_each_pigment(U, "pair_shifts", (count, count), singles.shape[:-2])
        U = require(U, is_hermitian(U), "`pair_shifts` must be a symmetric matrix.")
        doubles = doubles + U[..., first, second, None] * np.eye(len(pairs), dtype=U.dtype)
    xp = namespace(singles, doubles)

    def placed(block: Values, before: int, after: int) -> Values:
        return xp.pad(block, [(0, 0)] * (block.ndim - 2) + [(before, after)] * 2)

    return placed(singles, 1, len(pairs)) + placed(doubles, 1 + count, 0)


def _dipole(
    model: Aggregate, dipoles: NumbersLike | None, positions: NumbersLike | None
) -> VectorDipole | None:
    if dipoles is None:
        if positions is not None:
            raise ValueError(
                "`positions` serve only circular dichroism, which needs `dipoles` too."
            )
        return None
    count, size, _ = model.lowering.shape
    vectors = _for_each_pigment(dipoles, "dipoles", (count, 3), model.H.shape[:-2])

    def operators(vectors: Values) -> Values:
        rows = namespace(vectors).asarray(vectors).mT @ model.lowering.reshape(count, -1)
        return rows.reshape(*rows.shape[:-1], size, size)

    moment = None
    if positions is not None:
        centres = _for_each_pigment(positions, "positions", (count, 3), vectors.shape[:-2])
        # The origin drops out of the signal, and a far one would only cost digits.
        centres = centres - centres.mean(axis=-2, keepdims=True)
        moment = operators(namespace(centres, vectors).cross(centres, vectors))
    dipole = VectorDipole(operators(vectors), moment, model.excitations)
    return with_fields(dipole, _lacks_doubles=count > 1 and size == 1 + count)
