"""Matrix factorisations that are safe under `vmap` on a CPU.

There a batched LAPACK call waits on XLA's thread pool from inside it, so as many calls side by
side as there are cores deadlock. These take the members of a batch one at a time instead.
No other module may call a JAX factorisation, and a test checks that.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Complex, Float, Inexact

from nmjax._jax.members import one_at_a_time
from nmjax._jax.programs import Closure, results_of_steps
from nmjax._util.limits import bytes_of
from nmjax._util.precision import full_precision

Square = Inexact[Array, "*batch d d"]
Output = TypeVar("Output")

# A solver is taken to hold this many arrays like its largest. XLA gives a Krylov solver up to six.
_COPIES_OF_LARGEST = 8


def one_member_at_a_time(
    function: Callable[[Array], Output], x: Array, is_frozen: bool = False
) -> Output:
    """`function(x)`, which may close over batched values and factorise, but has no derivative.

    With `is_frozen`, what it closes over may have one, which is then dropped.
    """
    closure, constants = Closure.of(function, x)
    if is_frozen:
        constants = jax.lax.stop_gradient(constants)
    largest = max((bytes_of([y]) for y in results_of_steps(closure.jaxpr)), default=0)
    solver = one_at_a_time(lambda constants, x: closure(constants, x), _COPIES_OF_LARGEST * largest)
    return solver(constants, x)


def frozen_eigenvalues(matrix: Complex[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues of any matrix, with no derivative."""
    return one_at_a_time(lambda x: jnp.linalg.eigvals(x))(jax.lax.stop_gradient(matrix))


def frozen_eig(matrix: Complex[Array, "n n"]) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """The same with the eigenvectors."""
    return one_at_a_time(lambda x: tuple(jnp.linalg.eig(x)))(jax.lax.stop_gradient(matrix))


def frozen_eigh(h: Complex[Array, "d d"]) -> tuple[Float[Array, " d"], Complex[Array, "d d"]]:
    """Eigenvalues and eigenvectors, with no derivative."""
    return one_at_a_time(lambda h: tuple(jnp.linalg.eigh(h)))(jax.lax.stop_gradient(h))


def lu_factor(matrix: Inexact[Array, "n n"]) -> tuple[Array, Array]:
    """The LU factors, with no derivative."""
    return one_at_a_time(lambda x: jax.scipy.linalg.lu_factor(x))(jax.lax.stop_gradient(matrix))


def lu_solve(factors: tuple[Array, Array], b: Array, is_transposed: bool) -> Array:
    """The solution for those factors, or for their transpose."""
    trans = int(is_transposed)
    return one_at_a_time(lambda factors, b: jax.scipy.linalg.lu_solve(factors, b, trans))(
        factors, b
    )


def solve_linear(
    matrix: Inexact[Array, "n n"], b: Inexact[Array, "n k"], *, refined: bool = False
) -> Inexact[Array, "n k"]:
    """matrix⁻¹ b, with implicit derivatives that reuse the factorisation.

    `refined` solves again for the residual, which gives small entries their relative accuracy
    (Skeel, Math. Comp. 35, 817 (1980)).
    """
    factors = lu_factor(matrix)

    def solver(is_transposed: bool) -> Callable:
        def solve(apply: Callable, b: Array) -> Array:
            x = lu_solve(factors, b, is_transposed)
            return x + lu_solve(factors, b - apply(x), is_transposed) if refined else x

        return solve

    matvec = partial(jnp.matmul, matrix, precision="highest")
    return jax.lax.custom_linear_solve(
        matvec, b, solver(is_transposed=False), solver(is_transposed=True)
    )


def _each_matrix(factorise: Callable, matrices: Array) -> tuple[Array, ...]:
    """The factors of each matrix, where leading axes are a batch just as those of `vmap` are."""
    guarded = one_at_a_time(lambda matrix: tuple(factorise(matrix)))
    batch = matrices.shape[:-2]
    if not batch:
        return guarded(matrices)
    factors = jax.vmap(guarded)(matrices.reshape(-1, *matrices.shape[-2:]))
    return tuple(x.reshape(batch + x.shape[1:]) for x in factors)


# JAX's own derivative rules would call LAPACK on the whole batch. Each rule below calls the guarded
# function and otherwise only multiplies, so it can be transposed and differentiated again.


def _product(*matrices: Array) -> Array:
    return reduce(partial(jnp.matmul, precision="highest"), matrices)


def _adjoint(matrix: Array) -> Array:
    return matrix.mT.conj()


def _diagonal(matrix: Array) -> Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def _inverse_gaps(values: Array) -> Array:
    """1 / (values[j] − values[i]) off the diagonal, and zero on it."""
    eye = jnp.eye(values.shape[-1], dtype=values.dtype)
    return 1 / (values[..., None, :] - values[..., :, None] + eye) - eye


@jax.custom_jvp
def eigh(h: Square) -> tuple[Float[Array, "*batch d"], Square]:
    """Eigenvalues and eigenvectors. The vectors have no derivative at equal eigenvalues."""
    values, vectors = _each_matrix(jnp.linalg.eigh, h)
    return values, vectors


@eigh.defjvp
@full_precision()
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    # First-order perturbation theory: dλ_j = ⟨j|dh|j⟩ and d|j⟩ = Σ_i |i⟩⟨i|dh|j⟩ / (λ_j − λ_i).
    values, vectors = eigh(*primals)
    (dh,) = tangents
    rotated = _product(_adjoint(vectors), (dh + _adjoint(dh)) / 2, vectors)
    turned = _product(vectors, _inverse_gaps(values) * rotated)
    return (values, vectors), (_diagonal(rotated).real, turned)


@jax.custom_jvp
def svd(a: Square) -> tuple[Square, Float[Array, "*batch d"], Square]:
    """U, s and V† of a square matrix. U and V have no derivative at equal singular values."""
    u, s, vh = _each_matrix(partial(jnp.linalg.svd, full_matrices=False), a)
    return u, s, vh


@svd.defjvp
@full_precision()
def _svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    # P = U† da V = Ω_U s + ds − s Ω_V, with the anti-Hermitian Ω_U = U† dU and Ω_V = V† dV. The
    # entries (i, j) and (j, i) fix both off the diagonal. The phase on the diagonal goes to U.
    u, s, vh = svd(*primals)
    p = _product(_adjoint(u), tangents[0], _adjoint(vh))
    gaps = _inverse_gaps(s**2)
    ps = p * s[..., None, :]
    sp = s[..., :, None] * p
    inverse = jnp.where(s == 0, 0, 1 / jnp.where(s == 0, 1, s))
    phase = (p - _adjoint(p)) / 2 * (jnp.eye(s.shape[-1], dtype=s.dtype) * inverse[..., None, :])
    du = _product(u, gaps * (ps + _adjoint(ps)) + phase)
    dvh = _product(_adjoint(gaps * (sp + _adjoint(sp))), vh)
    return (u, s, vh), (du, _diagonal(p).real, dvh)


@jax.custom_jvp
def qr(a: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m n"], Inexact[Array, "n n"]]:
    """The thin QR factorisation of a matrix with independent columns."""
    q, r = _each_matrix(jnp.linalg.qr, a)
    return q, r


@qr.defjvp
@full_precision()
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    # Y = Q† da R⁻¹ = Ω + dR R⁻¹. The last term is upper triangular with a real diagonal, so the
    # rest of Y fixes the anti-Hermitian Ω = Q† dQ.
    q, r = qr(*primals)
    x = solve_linear(r.T, tangents[0].T).T
    y = _product(_adjoint(q), x)
    lower = jnp.tril(y, -1) + jnp.diag(_diagonal(y)) / 2
    upper = y - (lower - _adjoint(lower))
    return (q, r), (x - _product(q, upper), _product(upper, r))
