"""a · (z − L)⁻¹ b for one real operator L and many complex z, with its derivatives.

One Krylov space serves all z (`lanczos.py`), and a narrow line costs no more than a wide one. If L
is small enough to factorise, the space is that of M = (z₀ − L)⁻¹ (`arnoldi.py`), with z₀ beside the
middle of the z. Its size then depends only on the lines nearby, and not on fast decays or far
frequencies. With w = 1/(z₀ − z),

    (z − L)⁻¹ = w (w − M)⁻¹ M.

The derivative is y · (db − dz x + dL x) + da · x, with x = (z − L)⁻¹ b and y = (z − Lᵀ)⁻¹ a. So it
takes a second space, for y, and serves both modes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from nmjax._jax.factorisations import lu_factor, lu_solve, one_member_at_a_time
from nmjax._jax.primitives import batched_like
from nmjax._jax.products import matmul
from nmjax._jax.programs import Closure
from nmjax._util.limits import memory_limit, require_memory
from nmjax._util.precision import epsilon, full_precision, tiny
from nmjax.linalg.arnoldi import Krylov
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.hessenberg import leading_eigenvalues
from nmjax.linalg.lanczos import Lanczos
from nmjax.linalg.matrices import structureless

MOST_VECTORS = 20_000
_MOST_ORTHOGONAL = 2048
_NOISE = 1e-2
# Poles are looked for among this many vectors, and this many of them are examined.
_MOST_POLES = 512
_EXAMINED = 16
# A derivative applies dL to this many solutions at a time.
_BLOCK = 32

Operator = Callable[[Float[Array, "n k"]], Float[Array, "n k"]]
Vector = Complex[Array, " n"]


class Resolved(NamedTuple):
    """The values, NaN if the space grew too large, and whether a line among them is undamped."""

    values: Complex[Array, " shifts"]
    is_undamped: Bool[Array, ""]


def resolvent(
    L: Operator,
    a: Vector,
    b: Vector,
    z: Complex[Array, " shifts"],
    *,
    tol: ArrayLike,
    scale: Float[Array, ""],
    is_factorised: bool,
    seeks_poles: bool,
) -> Resolved:
    """a · (z − L)⁻¹ b.

    Args:
        L: A linear map of each column, with no eigenvalue in the right half plane.
        a, b: Two vectors.
        z: Points on the imaginary axis.
        tol: The relative residual.
        scale: The size of L.
        is_factorised: Whether to build and factorise the matrix of L.
        seeks_poles: Whether to look for undamped lines.
    """
    if is_factorised:
        solver = _Solver(None, seeks_poles)
        constants = [L(jnp.eye(len(b)))]
    else:
        closure, constants = Closure.of(L, jnp.zeros((len(b), 1)))
        solver = _Solver(closure, seeks_poles)
    sizes = stop_gradient(_Sizes(jnp.asarray(tol, float), jnp.asarray(scale, float)))
    values, undamped = _overlaps(solver, sizes, constants, a, b, z)
    # The flag has come through a rule for a derivative, and so as a float.
    return Resolved(values, undamped > 0)


class _Sizes(NamedTuple):
    """The relative residual, and the size of L."""

    tol: Float[Array, ""]
    scale: Float[Array, ""]


@dataclass(frozen=True, eq=False)
class _Solver:
    """L as a function of its constants. With no `closure`, they are its matrix."""

    closure: Closure | None
    seeks_poles: bool
    is_transposed: bool = False

    def apply(
        self, constants: list[Array], x: Vector, tangents: list[Array] | None = None
    ) -> Vector:
        """L x, or with `tangents` of the constants, dL x."""

        def linear(constants: list[Array], parts: Array) -> Array:
            if self.closure is None:
                return matmul(constants[0], parts)
            return self.closure(constants, parts)

        def forward(parts: Array) -> Array:
            if tangents is None:
                return linear(constants, parts)
            return jax.jvp(partial(linear, parts=parts), (constants,), (tangents,))[1]

        def transposed(part: Array) -> Array:
            return jax.vjp(forward, jnp.zeros_like(part))[1](part)[0]

        # A last axis of length two would spoil the vectorisation of every kernel.
        parts = jnp.stack([x.real, x.imag])[..., None]
        real, imaginary = jax.lax.map(transposed if self.is_transposed else forward, parts)[..., 0]
        return jax.lax.complex(real, imaginary)

    def space(
        self, sizes: _Sizes, constants: list[Array], b: Vector, z: Array, a: Vector | None = None
    ) -> "_Space":
        """The space for x, or with `a` for a · x."""
        tol, scale = sizes
        if self.closure is None:
            low = z.imag.min()
            high = z.imag.max()
            centre = jnp.maximum((high - low) / 4, epsilon() ** 0.4 * scale) + 0.5j * (low + high)
            factors = lu_factor(centre * jnp.eye(len(b)) - constants[0])
            inverse = partial(lu_solve, factors, is_transposed=self.is_transposed)
            krylov = Krylov.of(inverse, inverse(b), 1 / (centre - z), tol, _MOST_ORTHOGONAL)
            return _Space(krylov if a is None else krylov.observing(a), centre)
        maps = partial(self.apply, constants), partial(self.transposed.apply, constants)
        # The noise keeps the second recurrence from ending in a smaller space than the first.
        shadow = b.conj() + _NOISE * structureless(b) * jnp.linalg.norm(b) / len(b) ** 0.5
        most = min(MOST_VECTORS, 40 * len(b))
        if a is None:
            most = int(min(most, max(memory_limit() / (4 * len(b)), 32)))
        observe = (lambda v: v) if a is None else (lambda v: (a * v).sum()[None])
        return _Space(Lanczos.of(maps, (b, shadow), observe, z, tol, most), None)

    @property
    def transposed(self) -> "_Solver":
        return replace(self, is_transposed=not self.is_transposed)


class _Space(NamedTuple):
    """The Krylov space of L, or with a `centre` z₀ that of (z₀ − L)⁻¹."""

    krylov: Krylov | Lanczos
    centre: Array | None

    def solutions(self, z: Array) -> Array:
        if self.centre is None:
            return self.krylov.solutions(z)
        return self.krylov.solutions(1 / (self.centre - z)) / (self.centre - z)[:, None]

    def has_undamped_line(self, a: Vector, b: Vector, z: Array, scale: Array) -> Array:
        """Whether a pole with any weight lies on the imaginary axis, among the z."""
        H = self.krylov.leading(_MOST_POLES)
        last = jnp.minimum(self.krylov.ends.max(), len(H) - 2)
        poles = leading_eigenvalues(H, last)
        if self.centre is not None:  # These are the eigenvalues of (z₀ − L)⁻¹.
            poles = self.centre - 1 / (poles + tiny())
        is_among = (poles.imag >= z.imag.min()) & (poles.imag <= z.imag.max())
        widths, nearest = jax.lax.top_k(jnp.where(is_among, -abs(poles.real), -jnp.inf), _EXAMINED)
        # Rounding also finds modes that b does not hold. A pole's weight shows just beside it.
        offset = epsilon() ** 0.6 * scale
        ends = jnp.full(_EXAMINED, last)
        beside = self._replace(krylov=self.krylov._replace(ends=ends))
        weights = offset * abs(beside.solutions(poles[nearest] + offset)[:, 0])
        has_weight = weights > epsilon() ** 0.3 * jnp.linalg.norm(a) * jnp.linalg.norm(b)
        return (has_weight & (-widths < epsilon() ** 0.8 * scale)).any()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _overlaps(
    solver: _Solver, sizes: _Sizes, constants: list[Array], a: Vector, b: Vector, z: Array
) -> tuple[Array, Array]:
    def member(b: Vector) -> tuple[Array, Array]:
        space = solver.space(sizes, constants, b, z, a)
        is_undamped = solver.seeks_poles and space.has_undamped_line(a, b, z, sizes.scale)
        return space.solutions(z)[:, 0], jnp.asarray(is_undamped, float)

    return one_member_at_a_time(member, b)


@_overlaps.defjvp
@full_precision()
def _overlaps_jvp(solver: _Solver, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sizes, constants, a, b, z = primals
    _, d_constants, da, db, dz = tangents
    require_memory(
        4 * len(z) * len(b),
        f"The derivative of a spectrum at {len(z):,} frequencies",
        "Ask for fewer frequencies in one call.",
    )
    x = _solutions(solver, sizes, constants, b, z)
    y = _solutions(solver.transposed, sizes, constants, a, z)

    def between(x: Vector, y: Vector) -> Array:
        return (y * solver.apply(constants, x, d_constants)).sum()

    change = (y * (db - dz[:, None] * x) + da * x).sum(axis=1)
    change += in_blocks(lambda pair: jax.vmap(between)(*pair), (x, y), _BLOCK)
    # Under `vmap`, JAX needs the flag to be batched here as it is in the value.
    zero = batched_like(jnp.zeros(()), stop_gradient(primals))
    undamped = zero
    if solver.seeks_poles:
        _, undamped = _overlaps(solver, *stop_gradient(primals))
    # If y was not found, the value must say so too.
    values = (a * x).sum(axis=1) * jnp.where(jnp.isfinite(y[:, 0]), 1, jnp.nan)
    return (values, undamped), (change, zero)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solutions(
    solver: _Solver, sizes: _Sizes, constants: list[Array], b: Vector, z: Array
) -> Array:
    return one_member_at_a_time(lambda b: solver.space(sizes, constants, b, z).solutions(z), b)


@_solutions.defjvp
@full_precision()
def _solutions_jvp(solver: _Solver, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Only a second derivative comes here. Each z then has a right-hand side of its own."""
    sizes, constants, _, z = primals
    _, d_constants, db, dz = tangents
    x = _solutions(solver, *primals)

    def change(item: tuple[Vector, Array, Array]) -> Vector:
        x, z, dz = item
        source = db - dz * x + solver.apply(constants, x, d_constants)

        def solve(by: _Solver, _: Callable, b: Vector) -> Vector:
            return _solutions(by, sizes, constants, b, z[None])[0]

        return jax.lax.custom_linear_solve(
            lambda v: z * v - solver.apply(constants, v),
            source,
            partial(solve, solver),
            partial(solve, solver.transposed),
        )

    return x, jax.lax.map(change, (x, z, dz))
