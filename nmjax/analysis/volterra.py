"""Linear Volterra equations whose memory kernel is a sum of exponentials."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.meshes import as_on_one_device
from nmjax._jax.products import matmul
from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_array
from nmjax._util.precision import is_double
from nmjax._util.tracing import require
from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.expm import halvings, one_norm
from nmjax.linalg.propagate import propagate
from nmjax.problem.operators import as_times

MAX_UNKNOWNS = 2000
# The matrices and the states of a whole batch, which then take 1.6 GB.
_MOST_NUMBERS = 1e8


def any_order_times(ts: NumbersLike) -> Float[Array, " times"]:
    """A vector of finite times ≥ 0, which need not be sorted."""
    ts = as_times(ts)
    return require(ts, (ts >= 0) & (ts < np.inf), "`ts` must be finite and >= 0.")


def require_exponents(value: object, name: str) -> None:
    """Refuse a bath that has not been fitted."""
    if not isinstance(value, ExponentSum):
        raise TypeError(
            f"`{name}` must be an ExponentSum, but got {type(value).__name__}. "
            "`fit(env, t_max=...)` makes one from an environment."
        )


def _embed(c: Array, nu: Array, A: Array) -> Complex[Array, "*batch size size"]:
    """The matrix of the memoryless system for y and its integrals against each exponential.

    `c` is (*batch, n, n, terms). `nu` has one row if all rows share it, and then n times fewer
    integrals are needed.
    """
    # u_k = ∫₀^t exp(−ν_k (t − s)) y(s) ds obeys u̇_k = y − ν_k u_k, and then ẏ = A y − Σ c_k u_k.
    *batch, n, _, terms = c.shape
    rows = nu.shape[-3]
    # With the integrals scaled by a frequency, every block has the same unit and a like size.
    scale = jnp.sqrt(abs(jax.lax.stop_gradient(c)).sum((-3, -2, -1)))[..., None, None]
    scale = jnp.where(scale > 0, scale, 1)
    by_row = c[..., None, :, :]
    if rows > 1:  # Each row has integrals of its own, and is fed by those alone.
        by_row = by_row * np.eye(n)[:, :, None, None]
    feedback = -by_row.reshape(*batch, n, -1) / scale
    drive = scale * np.tile(np.repeat(np.eye(n), terms, axis=0), (rows, 1))
    decay = -jnp.broadcast_to(nu, (*batch, rows, n, terms)).reshape(*batch, -1, 1)
    return jnp.block([[A, feedback], [drive, decay * np.eye(rows * n * terms)]])


@jax.jit
def _solve(c: Array, nu: Array, A: Array, y0: Array, ts: Array) -> tuple[Array, ...]:
    """y, its slope, whether rounding has left them accurate, and whether they are finite."""
    n = y0.shape[-1]
    terms = c.shape[-1]
    batch = jnp.broadcast_shapes(c.shape[:-3], nu.shape[:-3], A.shape[:-2], y0.shape[:-1])
    c = jnp.broadcast_to(c, (*batch, n, n, terms))
    A = jnp.broadcast_to(A, (*batch, n, n))
    M = _embed(c, nu, A)
    start = jnp.zeros(M.shape[:-1], dtype=complex).at[..., :n].set(y0)
    # A rate is a ratio, so a solution that has decayed must keep its relative accuracy.
    solve = partial(propagate, ts=ts, keeps_small_values=True)
    states = jnp.vectorize(solve, signature="(n,n),(n)->(n,t)")(M, start)
    # Each squaring doubles the error of rounding. This many leave five digits, or three in single.
    is_accurate = halvings(one_norm(M) * ts.max()) < (36 if is_double() else 14)
    y = states[..., :n, :].mT
    slope = matmul(M[..., :n, :], states).mT
    return y, slope, is_accurate, jnp.isfinite(y).all()


def _as_matrices(kernel: ExponentSum, y0: Array, A: Array) -> tuple[Array, Array, Array, Array]:
    """`c`, `nu`, `A` and `y0` of the same equation written for a vector."""
    c = kernel.c
    nu = kernel.nu
    if y0.ndim == 0:
        return c[..., None, None, :], nu[..., None, None, :], A[..., None, None], y0[None]
    n = y0.shape[-1]
    if c.ndim == nu.ndim == 1:
        c = c * np.eye(n)[:, :, None]
    A = A * np.eye(n) if A.ndim == 0 else A
    if np.broadcast_shapes(c.shape, nu.shape)[-3:-1] != (n, n) or A.shape[-2:] != (n, n):
        raise ValueError(
            f"`y0` has {n} components, so `kernel` must have the shape (..., {n}, {n}, terms) and "
            f"`A` (..., {n}, {n}), but they have {c.shape} and {A.shape}. For a batch of scalar "
            "equations, pass one number as `y0`."
        )
    return _with_three_axes(c), _with_three_axes(nu), A, y0


def _with_three_axes(x: Array) -> Array:
    """`x` with leading axes of length one, if it lacks those of the row and the column."""
    return x.reshape((1,) * (3 - x.ndim) + x.shape)


@as_on_one_device
def solution_and_slope(
    kernel: ExponentSum, y0: NumbersLike, ts: NumbersLike, A: NumbersLike
) -> tuple[Array, Array]:
    """What `volterra` returns, and its time derivative."""
    require_exponents(kernel, "kernel")
    start = as_array(y0, "y0")
    local = as_array(A, "A")
    ts = any_order_times(ts)
    start = require(start, abs(start) < np.inf, "`y0` holds NaN or inf.")
    local = require(local, abs(local) < np.inf, "`A` holds NaN or inf.")
    c, nu, A, vector = _as_matrices(kernel, start, local)
    batches = c.shape[:-3], nu.shape[:-3], A.shape[:-2], vector.shape[:-1]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"The leading axes of the kernel's `c` and `nu`, of `A` and of `y0` must broadcast, "
            f"but they are {batches}."
        ) from None
    unknowns = vector.shape[-1] * (1 + nu.shape[-3] * kernel.terms)
    if (
        unknowns > MAX_UNKNOWNS
        or math.prod(batch) * unknowns * (unknowns + ts.size) > _MOST_NUMBERS
    ):
        raise ValueError(
            f"`kernel` leads to {unknowns:,} unknowns, for {math.prod(batch):,} equations at "
            f"{ts.size:,} times. The limits are {MAX_UNKNOWNS:,} unknowns, and 1e8 for equations "
            "x unknowns x (unknowns + times). Use fewer terms, share `nu` between the kernel's "
            "entries, or split the batch or the times."
        )
    y, slope, is_accurate, is_finite = _solve(c, nu, A, vector, ts)
    both = require(
        (y, slope),
        is_accurate,
        "The last of `ts` is so many times the fastest time scale of `kernel` and `A` (over 1e10, "
        "or 2e3 in single precision) that rounding would spoil the solution. Shorten `ts`.",
    )
    y, slope = require(both, is_finite, "The solution grows until it overflows. Shorten `ts`.")
    if start.ndim == 0:  # One number was solved as a vector of one component.
        return y[..., 0], slope[..., 0]
    return y, slope


def volterra(
    kernel: ExponentSum, y0: NumbersLike, ts: NumbersLike, *, A: NumbersLike = 0.0
) -> Complex[Array, "..."]:
    """Solve ẏ(t) = A y(t) − ∫₀^t K(t − s) y(s) ds, with K(t) = Σ c exp(−νt).

    Each exponential adds one unknown for each component of y. The resulting linear system is
    exponentiated, so there is no step size or tolerance, and fast terms cost almost nothing.

    Args:
        kernel: K. If `y0` is one number, the leading axes of `c` and `nu` are a batch. If it is
            a vector, they have the shape `(..., n, n, terms)`, or `(terms,)` for a multiple of
            the identity. Entries that share `nu` need n times fewer unknowns; the limit is 2,000.
        y0: y(0): a number, or a vector `(..., n)`.
        ts: Times ≥ 0, in any order.
        A: The term without memory: a number, or a matrix `(..., n, n)` if y is a vector.

    Returns:
        y, of shape `(..., times)` or `(..., times, n)`.

    Raises:
        ValueError: If the system is too large, or the solution overflows or is lost in
            rounding.

    Examples:
        >>> y = nm.volterra(nm.ExponentSum(c=1.0, nu=2.0), 1.0, [0.0, 1.0])  # (1 + t) exp(−t)
        >>> round(float(y[1].real), 6)
        0.735759
    """
    y, _ = solution_and_slope(kernel, y0, ts, A)
    return y
