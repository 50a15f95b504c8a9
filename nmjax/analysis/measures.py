"""Distances between states, and measures of how mixed and how physical they are.

First derivatives hold at pure states and equal eigenvalues. Second derivatives are NaN at equal
eigenvalues.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.factorisations import eigh, svd
from nmjax._jax.meshes import as_on_one_device
from nmjax._util.aliases import OperatorLike, StateLike
from nmjax._util.arrays import as_array, is_hermitian, is_qobj
from nmjax._util.precision import epsilon, full_precision
from nmjax._util.tracing import is_traced, require
from nmjax.problem.operators import as_operator, as_state

Matrix = Complex[Array, "*batch d d"]

# Ten times what the solvers' defaults allow, so that their states always pass.
NEGATIVE_TOLERANCE = 1e-5
# For the trace and Hermiticity: amplitudes typed with five digits pass, as they do in `solve`.
_SLACK = 1e-4


class _Fidelity(NamedTuple):
    """The fidelity of two states made positive, and the lowest eigenvalue that each had."""

    value: Array
    lowest_of_rho: Array
    lowest_of_sigma: Array


def zero_eigenvalue(size: int) -> float:
    """Below this, an eigenvalue of a state cannot be told from zero."""
    return 4 * size * epsilon()


@jax.jit
def _defects(matrix: Matrix) -> tuple[Array, Array]:
    """Whether each matrix is Hermitian, and how far beyond rounding its trace is from 1."""
    matrix = jax.lax.stop_gradient(matrix)
    rounding = 1000 * epsilon() * abs(matrix).max((-2, -1))
    return is_hermitian(matrix, _SLACK), abs(jnp.trace(matrix, axis1=-2, axis2=-1) - 1) - rounding


def as_checked_state(value: StateLike, name: str, *, is_state: bool = True) -> Matrix:
    if getattr(value, "issuper", False):
        raise TypeError(f"`{name}` is a superoperator. For a map, pass `choi_matrix({name})`.")
    matrix = as_state(value, name)
    is_self_adjoint, trace_error = _defects(matrix)
    matrix = require(matrix, abs(trace_error) < jnp.inf, f"`{name}` holds NaN or inf.")
    message = f"`{name}` is not Hermitian. A batch of kets needs the shape (..., d, 1)."
    matrix = require(matrix, is_self_adjoint, message)
    if not is_state:
        return matrix
    message = f"`{name}` is not normalised. Divide a ket by its norm, or a matrix by its trace."
    return require(matrix, trace_error <= _SLACK, message)


def _pair(rho: StateLike, sigma: StateLike) -> tuple[Matrix, Matrix]:
    first = as_checked_state(rho, "rho")
    second = as_checked_state(sigma, "sigma")
    lengths = zip(first.shape[::-1], second.shape[::-1], strict=False)
    do_broadcast = all(a == b or 1 in (a, b) for a, b in lengths)
    if first.shape[-1] != second.shape[-1] or not do_broadcast:
        raise ValueError(
            "`rho` and `sigma` need the same dimension, and leading axes that broadcast, but as "
            f"density matrices their shapes are {first.shape} and {second.shape}."
        )
    return first, second


def require_positive(value: Array, lowest: Array, name: str, tol: float) -> Array:
    if not tol >= 0:
        raise ValueError(f"`tol` must be >= 0, but got {tol}.")
    found = "" if is_traced(lowest) else f" ({np.min(lowest, initial=0):.3g})"
    return require(
        value,
        lowest >= -max(tol, 100 * epsilon()),
        f"`{name}` has an eigenvalue{found} below -tol = {-tol:g}, so it is not a state. Use "
        "`trace_distance` and `min_eigenvalue`, which need no positivity, or raise `tol` to "
        "drop the negative eigenvalues.",
    )


@full_precision()
def _compose(vectors: Matrix, values: Array) -> Matrix:
    return (vectors * values[..., None, :]) @ vectors.mT.conj()


@jax.custom_jvp
def _positive_part(matrix: Matrix) -> Matrix:
    values, vectors = eigh(matrix)
    return _compose(vectors, jnp.maximum(values, 0))


@_positive_part.defjvp
@full_precision()
def _positive_part_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # Divided differences of max(λ, 0), because eigenvectors have no derivative at equal λ.
    (matrix,) = primals
    (change,) = tangents
    values, vectors = eigh(matrix)
    clipped = jnp.maximum(values, 0)
    is_kept = values >= -zero_eigenvalue(values.shape[-1])
    straddles = is_kept[..., :, None] != is_kept[..., None, :]
    gap = jnp.where(straddles, values[..., :, None] - values[..., None, :], 1)
    rise = clipped[..., :, None] - clipped[..., None, :]
    # Two eigenvalues on the same side of zero have the slope of that side.
    slope = jnp.where(straddles, rise / gap, jnp.where(is_kept[..., None], 1.0, 0.0))
    rotated = vectors.mT.conj() @ change @ vectors
    return _compose(vectors, clipped), vectors @ (slope * rotated) @ vectors.mT.conj()


def _square_root(state: Matrix) -> Matrix:
    values, vectors = eigh(state)
    # The root of a rounding error would cost a pure state half of its digits.
    is_zero = values <= zero_eigenvalue(values.shape[-1])
    return _compose(vectors, jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, values))))


@jax.custom_jvp
@full_precision()
def _overlap(rho: Matrix, sigma: Matrix) -> Array:
    """The trace norm of √ρ √σ."""
    root_rho, root_sigma = _square_root(jnp.stack([rho, sigma]))
    _, singular, _ = svd(root_rho @ root_sigma)
    return singular.sum(-1)


@_overlap.defjvp
@full_precision()
def _overlap_jvp(
    primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Matrix]
) -> tuple[Array, Array]:
    # ∂F/∂σ = ½ √ρ (√ρ σ √ρ)^(−½) √ρ, inverted on its support: no root is differentiated.
    root_rho, root_sigma = _square_root(jnp.stack(primals))
    left, singular, right = svd(root_rho @ root_sigma)
    is_zero = singular <= zero_eigenvalue(singular.shape[-1])
    weights = jnp.where(is_zero, 0, 0.5 / jnp.where(is_zero, 1, singular))
    by_rho = _compose(root_sigma @ right.mT.conj(), weights)
    by_sigma = _compose(root_rho @ left, weights)
    d_rho, d_sigma = tangents
    change = by_rho.conj() * d_rho + by_sigma.conj() * d_sigma
    return singular.sum(-1), change.real.sum((-2, -1))


@jax.jit
def _lowest(matrix: Matrix) -> Array:
    values, _ = eigh(matrix)
    return values[..., 0]


@jax.jit
def _fidelity(rho: Matrix, sigma: Matrix) -> _Fidelity:
    pair = jnp.stack(jnp.broadcast_arrays(rho, sigma))
    lowest = _lowest(jax.lax.stop_gradient(pair))
    parts = _positive_part(pair)
    states = parts / jnp.trace(parts, axis1=-2, axis2=-1).real[..., None, None]
    return _Fidelity(_overlap(*states), *lowest)


@as_on_one_device
def fidelity(
    rho: StateLike, sigma: StateLike, *, tol: float = NEGATIVE_TOLERANCE
) -> Float[Array, "*batch"]:
    """F = Tr √(√ρ σ √ρ), which is |⟨ψ|φ⟩| for kets. It is not squared, as in QuTiP.

    Args:
        rho: A ket or a density matrix. Leading axes are a batch, and broadcast.
        sigma: The state to compare it with, in any of the same forms.
        tol: An eigenvalue below −`tol` is an error. Smaller negative ones are dropped, and the
            state is normalised again.

    Returns:
        F, from 0 to 1, with the shape of the batch.

    Raises:
        ValueError: If a state is not Hermitian, not normalised or not positive.

    References:
        R. Jozsa, J. Mod. Opt. 41, 2315 (1994), whose fidelity is the square of this one.

    Examples:
        >>> round(float(nm.fidelity([1, 0], np.eye(2) / 2)), 6)
        0.707107
    """
    found = _fidelity(*_pair(rho, sigma))
    value = require_positive(found.value, found.lowest_of_rho, "rho", tol)
    return require_positive(value, found.lowest_of_sigma, "sigma", tol)


@jax.jit
def _trace_distance(rho: Matrix, sigma: Matrix) -> Array:
    values, _ = eigh(rho - sigma)
    return abs(values).sum(-1) / 2


@as_on_one_device
def trace_distance(rho: StateLike, sigma: StateLike) -> Float[Array, "*batch"]:
    """D = ½ Tr |ρ − σ|, for kets or density matrices whose leading axes broadcast.

    It stays a true distance when a state has lost positivity, so it suits Redfield and TCL.

    Args:
        rho: A ket or a density matrix. Leading axes are a batch, and broadcast.
        sigma: The state to compare it with, in any of the same forms.

    Returns:
        D, with the shape of the batch. It is at most 1 if both states are positive.

    Examples:
        >>> float(nm.trace_distance([1, 0], np.eye(2) / 2))
        0.5
    """
    return _trace_distance(*_pair(rho, sigma))


@jax.jit
def _entropy(rho: Matrix) -> tuple[Array, Array]:
    """The entropy, and the lowest eigenvalue."""
    values, _ = eigh(rho)
    # Zeros are kept out of the logarithm, where they would make the derivative NaN.
    is_zero = values <= zero_eigenvalue(values.shape[-1])
    kept = jnp.where(is_zero, 0, values)
    weights = kept / kept.sum(-1, keepdims=True)
    return (weights * jnp.log(1 / jnp.where(is_zero, 1, weights))).sum(-1), values[..., 0]


@as_on_one_device
def entropy(rho: StateLike, *, tol: float = NEGATIVE_TOLERANCE) -> Float[Array, "*batch"]:
    """S = −Tr ρ ln ρ, in nats.

    Args:
        rho: A ket or a density matrix. Leading axes are a batch.
        tol: An eigenvalue below −`tol` is an error. Smaller negative ones are dropped.

    Returns:
        The von Neumann entropy, with the shape of the batch.

    Raises:
        ValueError: If the state is not Hermitian, not normalised or not positive.

    Examples:
        >>> round(float(nm.entropy(np.eye(2) / 2)), 6)
        0.693147
    """
    value, lowest = _entropy(as_checked_state(rho, "rho"))
    return require_positive(value, lowest, "rho", tol)


@as_on_one_device
def min_eigenvalue(rho: StateLike) -> Float[Array, "*batch"]:
    """The smallest eigenvalue of a state or a Choi matrix: negative where positivity is lost.

    Args:
        rho: A Hermitian matrix `(..., d, d)` of any trace, or a ket.

    Returns:
        The eigenvalue, with the shape of the batch.

    Examples:
        >>> round(float(nm.min_eigenvalue([[0.5, 0.6], [0.6, 0.5]])), 6)
        -0.1
    """
    return _lowest(as_checked_state(rho, "rho", is_state=False))


@as_on_one_device
def choi_matrix(superoperator: OperatorLike) -> Complex[Array, "*batch dd dd"]:
    """Σ |i⟩⟨j| ⊗ Φ(|i⟩⟨j|), which is positive if and only if Φ is completely positive.

    Its trace is d, as in QuTiP's `to_choi`.

    Args:
        superoperator: Φ as `dynamical_map` returns it: an array `(..., d², d²)` that acts on
            `rho.reshape(d * d)`. A QuTiP superoperator, which stacks columns, is also accepted.

    Returns:
        The Choi matrix, of shape `(..., d², d²)`.

    References:
        M.-D. Choi, Linear Algebra Appl. 10, 285 (1975).

    Examples:
        >>> transposition = np.eye(4)[[0, 2, 1, 3]]
        >>> round(float(nm.min_eigenvalue(nm.choi_matrix(transposition))), 6)
        -1.0
    """
    if isinstance(superoperator, list | tuple) and any(map(is_qobj, superoperator)):
        return jnp.stack([choi_matrix(member) for member in superoperator])
    is_qutip = is_qobj(superoperator)
    if is_qutip and getattr(superoperator, "superrep", None) != "super":
        raise TypeError("A Qobj `superoperator` must be of type 'super'. Use `qutip.to_super`.")
    matrix = as_operator(as_array(superoperator, "superoperator"), "superoperator")
    *batch, size, _ = matrix.shape
    d = math.isqrt(size)
    if d * d != size:
        raise ValueError(f"`superoperator` must have shape (..., d², d²), not {matrix.shape}.")
    order = "...baji->...iajb" if is_qutip else "...abij->...iajb"
    return jnp.einsum(order, matrix.reshape(*batch, d, d, d, d)).reshape(matrix.shape)
