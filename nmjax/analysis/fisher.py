"""The quantum Fisher information, from the symmetric logarithmic derivative L.

L solves (ρL + Lρ)/2 = ∂ρ, and F_ab = Re Tr[∂_aρ L_b]. JAX differentiates that linear equation, and
not the eigenvectors that solve it. So derivatives of any order hold at equal eigenvalues.
"""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.callbacks import warn_even_under_jit
from nmjax._jax.factorisations import eigh
from nmjax._jax.meshes import as_on_one_device
from nmjax._util.aliases import OperatorLike, StateLike
from nmjax._util.arrays import hermitian_tolerance, is_hermitian
from nmjax._util.precision import epsilon, full_precision
from nmjax._util.tracing import require
from nmjax.analysis.measures import (
    NEGATIVE_TOLERANCE,
    Matrix,
    as_checked_state,
    require_positive,
    zero_eigenvalue,
)
from nmjax.problem.operators import as_ket_or_matrix, as_operator

# A solver leaves errors of about 1e-7 in ∂ρ. Their squares, divided by this, are still small.
_CUTOFF = 1e-10
# The result is doubted if what the cutoff drops is at least this share of it.
_MOST_DROPPED = 0.01
# A derivative from finite differences is Hermitian and traceless to this share of its size.
_SLACK = 1e-3


class _Information(NamedTuple):
    """The matrix, the lowest eigenvalue of ρ, and a lower bound on what each F_aa has lost."""

    matrix: Float[Array, "*batch n n"]
    lowest: Float[Array, "*batch"]
    dropped: Float[Array, "*batch n"]


@jax.jit
@full_precision()
def _information(
    rho: Matrix, changes: Complex[Array, "*batch n d d"], cutoff: float
) -> _Information:
    values, vectors = eigh(jax.lax.stop_gradient(rho))
    lowest = values[..., 0]
    # A negative eigenvalue shows how large the errors of the others are.
    least = jnp.maximum(jnp.maximum(cutoff, zero_eigenvalue(rho.shape[-1])), -2 * lowest)
    means = (values[..., None, :, None] + values[..., None, None, :]) / 2
    is_dropped = means <= least[..., None, None, None]
    inverse = jnp.where(is_dropped, 0, 1 / jnp.where(is_dropped, 1, means))
    V = vectors[..., None, :, :]
    state = rho[..., None, :, :]

    def in_eigenbasis(matrix: Array) -> Array:
        return V.mT.conj() @ matrix @ V

    def solved(matrix: Array) -> Array:
        return V @ (inverse * in_eigenbasis(matrix)) @ V.mT.conj()

    L = jax.lax.custom_linear_solve(
        lambda L: (state @ L + L @ state) / 2,
        changes,
        solve=lambda _, b: solved(b),
        transpose_solve=lambda _, b: solved(b.mT).mT,
    )
    matrix = jnp.einsum("...aij,...bji->...ab", changes, L).real
    outside = is_dropped * abs(in_eigenbasis(jax.lax.stop_gradient(changes))) ** 2
    dropped = outside.sum(axis=(-2, -1)) / least[..., None]
    return _Information((matrix + matrix.mT) / 2, lowest, dropped)


def _require_match(state: Matrix, shape: tuple[int, ...], name: str) -> None:
    lengths = zip(state.shape[::-1], shape[::-1], strict=False)
    if state.shape[-1] != shape[-1] or any(a != b and 1 not in (a, b) for a, b in lengths):
        raise ValueError(
            f"`rho` and `{name}` need the same dimension, and leading axes that broadcast, but as "
            f"matrices their shapes are {state.shape} and {shape}."
        )


@jax.jit
@full_precision()
def _commuted(generator: Matrix, state: Matrix) -> tuple[Matrix, Bool[Array, "*batch"]]:
    """−i[G, ρ], and whether G is finite and Hermitian."""
    return -1j * (generator @ state - state @ generator), is_hermitian(generator)


def _of_generator(value: OperatorLike, name: str, state: Matrix) -> Matrix:
    generator = as_operator(value, name)
    _require_match(state, generator.shape, name)
    change, is_good = _commuted(generator, state)
    return require(change, is_good, f"`{name}` must be a finite, Hermitian matrix.")


@jax.jit
def _is_change_of_state(change: Matrix) -> Bool[Array, "*batch"]:
    # A member of a batch whose derivative vanishes may hold nothing but the others' rounding.
    allowed = _SLACK * abs(change).max(axis=(-2, -1)) + hermitian_tolerance() * abs(change).max()
    trace = abs(jnp.trace(change, axis1=-2, axis2=-1))
    return jnp.maximum(trace, abs(change - change.mT.conj()).max(axis=(-2, -1))) <= allowed


def _of_derivative(value: StateLike, name: str, rho: StateLike, state: Matrix) -> Matrix:
    moved, change = as_ket_or_matrix(value, name)
    if moved is not None:
        ket, _ = as_ket_or_matrix(rho, "rho")
        if ket is None:
            raise ValueError(
                f"`{name}` must be a square matrix, since `rho` is one. `jax.jacfwd` puts the axis "
                "of the parameters last: pass a list of its slices to `quantum_fisher_matrix`."
            )
        _require_match(state, (*moved.shape, moved.shape[-1]), name)
        change = moved[..., :, None] * ket[..., None, :].conj()
        change = change + change.mT.conj()
    assert change is not None
    _require_match(state, change.shape, name)
    message = (
        f"`{name}` is not the derivative of a normalised state: that of a density matrix is "
        "finite, Hermitian and traceless. Pass a Hamiltonian as a generator."
    )
    return require(change, _is_change_of_state(change), message)


def _matrix(
    rho: StateLike, given: dict[str, StateLike], are_generators: bool, tol: float, cutoff: float
) -> Float[Array, "*batch n n"]:
    if not (isinstance(cutoff, Real) and 0 <= float(cutoff) < 1):
        raise ValueError(f"`cutoff` must be a number from 0 to below 1, but got {cutoff!r}.")
    state = as_checked_state(rho, "rho")
    if are_generators:
        changes = [_of_generator(x, name, state) for name, x in given.items()]
    else:
        changes = [_of_derivative(x, name, rho, state) for name, x in given.items()]
    state, *changes = jnp.broadcast_arrays(state, *changes)
    found = _information(state, jnp.stack(changes, axis=-3), float(cutoff))
    matrix = require_positive(found.matrix, found.lowest, "rho", tol)
    if are_generators:  # These move no population, so they lose under 4 cutoff Tr G².
        return matrix
    kept = jnp.diagonal(found.matrix, axis1=-2, axis2=-1)
    rounding = epsilon() * kept.reshape(-1, len(changes)).max(axis=0)
    message = (
        "The derivative moves population among levels that `rho` leaves empty, to within `cutoff`. "
        "They are left out, so the Fisher information is too low, and may be infinite. Lower "
        "`cutoff` if `rho` is that accurate, or move off the point at which its rank changes."
    )
    return warn_even_under_jit(matrix, found.dropped > _MOST_DROPPED * kept + rounding, message)


@as_on_one_device
def quantum_fisher_information(
    rho: StateLike,
    generator: OperatorLike | None = None,
    *,
    derivative: StateLike | None = None,
    tol: float = NEGATIVE_TOLERANCE,
    cutoff: float = _CUTOFF,
) -> Float[Array, "*batch"]:
    """F = 2 Σ |⟨i|∂ρ|j⟩|² / (pᵢ + pⱼ), over the eigenstates of ρ, for one parameter θ.

    N copies of the state fix θ to a variance of 1/(N F) at best. For a ket and a generator G,
    F is four times the variance of G. Leading axes are a batch, and broadcast.

    Args:
        rho: A ket or a density matrix, of any rank.
        generator: The Hermitian G in exp(−iθG) ρ exp(iθG). Give this or `derivative`.
        derivative: ∂ρ/∂θ, as `jax.jacfwd` gives it. If `rho` is a ket, it may be that of the ket.
        tol: An eigenvalue below −`tol` is an error. Smaller negative ones count as zero.
        cutoff: Pairs of eigenvalues whose mean is no larger than this are left out of the sum.

    Returns:
        F, with the shape of the batch, in units of 1/θ².

    Raises:
        ValueError: If `rho` is not a state, or `derivative` is not the derivative of one.

    Warns:
        AccuracyWarning: If the pairs that are left out matter, as where the rank of ρ changes.

    References:
        S. L. Braunstein and C. M. Caves, Phys. Rev. Lett. 72, 3439 (1994).

    Examples:
        >>> dephased = [[0.5, 0.25], [0.25, 0.5]]
        >>> round(float(nm.quantum_fisher_information(dephased, np.diag([0.5, -0.5]))), 6)
        0.25
    """
    if generator is not None and derivative is None:
        return _matrix(rho, {"generator": generator}, True, tol, cutoff)[..., 0, 0]
    if derivative is not None and generator is None:
        return _matrix(rho, {"derivative": derivative}, False, tol, cutoff)[..., 0, 0]
    raise TypeError("Pass either `generator` or `derivative`, and not both.")


@as_on_one_device
def quantum_fisher_matrix(
    rho: StateLike,
    generators: Sequence[OperatorLike] | None = None,
    *,
    derivatives: Sequence[StateLike] | None = None,
    tol: float = NEGATIVE_TOLERANCE,
    cutoff: float = _CUTOFF,
) -> Float[Array, "*batch n n"]:
    """F_ab = 2 Re Σ ⟨i|∂_aρ|j⟩⟨j|∂_bρ|i⟩ / (pᵢ + pⱼ), for several parameters.

    The covariance from N copies is at least F⁻¹/N. No one measurement need reach that bound.

    Args:
        rho: A ket or a density matrix, of any rank. Leading axes are a batch.
        generators: A list of the Hermitian G_a in exp(−i Σ θ_a G_a), which is taken at θ = 0.
        derivatives: Or a list of the ∂ρ/∂θ_a.
        tol: As in `quantum_fisher_information`.
        cutoff: As in `quantum_fisher_information`.

    Returns:
        A symmetric matrix for each member of the batch, `(*batch, n, n)`.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> nm.quantum_fisher_matrix([1, 0], [sx / 2, sz / 2]).round(6).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    if (generators is None) == (derivatives is None):
        raise TypeError("Pass either `generators` or `derivatives`, and not both.")
    are_generators = generators is not None
    name = "generators" if are_generators else "derivatives"
    given = generators if are_generators else derivatives
    if not isinstance(given, list | tuple) or not given:
        raise TypeError(
            f"`{name}` must be a list with one entry for each parameter, but got "
            f"{type(given).__name__}. In one array, that axis could be taken for a batch."
        )
    named = {f"{name}[{k}]": x for k, x in enumerate(given)}
    return _matrix(rho, named, are_generators, tol, cutoff)
