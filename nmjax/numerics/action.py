"""exp(K) x for a dissipative generator K, without forming exp(K).

With r near the fastest decay rate, exp(K) = exp(−r) Σ (K + r)ʲ/j! has terms that hardly cancel,
and needs little more than r of them. Where they do cancel, the exponent is split into equal
parts, and past some number of parts the matrix is squared after all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax.numerics.derivatives import Rule, pull_through, push_through
from nmjax.numerics.expm import expm1
from nmjax.numerics.matrices import largest
from nmjax.numerics.primitives import shared_max, stored
from nmjax.numerics.products import matmul, total
from nmjax.precision import epsilon, is_double

Args = tuple[Float[Array, "n n"], Float[Array, " n"]]

_LARGEST_DENSE = 36
_MAX_TERMS = 200
_TERMS_PER_CHECK = 8


def apply_exponential(
    generators: Float[Array, "n n times"], x: Float[Array, " n"]
) -> Float[Array, "n times"]:
    """exp(K) x for each K."""
    generators = jnp.moveaxis(stored(generators), -1, 0)
    if len(x) <= _LARGEST_DENSE:
        return _by_squaring((generators, x)).T
    return jax.lax.map(lambda generator: _Action()((generator, x)), generators).T


def _by_squaring(args: Args) -> Array:
    generator, x = args
    return x + jnp.sum(expm1(generator) * x, axis=-1)


class _Plan(NamedTuple):
    """How many equal parts the exponent is split into, and the terms of each."""

    parts: Int[Array, ""]
    terms: Int[Array, ""]


class _Series(NamedTuple):
    """One part: the terms are v₀ = weight x and vⱼ = matrix vⱼ₋₁ / j."""

    matrix: Float[Array, "n n"]
    weight: Float[Array, ""]

    @classmethod
    def of(cls, generator: Array, parts: Array) -> "_Series":
        shift = _shift(generator)
        matrix = stored((generator + shift * jnp.eye(len(generator))) / parts)
        return cls(matrix, jnp.exp(-shift / parts))


def _shift(generator: Array) -> Array:
    return 0.9 * largest(jnp.diagonal(generator))


def _max_parts(x: Array) -> int:
    """Beyond this, squaring is cheaper."""
    return max(len(x) // 24, 8)


def _matvec(matrix: Array, x: Array) -> Array:
    return jnp.dot(matrix, x, precision="highest")


def _sum_adaptively(series: _Series, x: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """The sum, its number of terms, and whether it lost too many digits or did not end."""
    size, peak = largest(x), -jnp.log(series.weight)
    too_large = size * (1e3 if is_double() else 10)

    def add_terms(carry: tuple) -> tuple:
        term, result, count, _ = carry
        powers = [term]
        for _ in range(_TERMS_PER_CHECK):
            powers.append(_matvec(series.matrix, powers[-1]))
        # Scaling afterwards leaves nothing between the products.
        weight, terms = 1.0, []
        for power in powers[1:]:
            count += 1
            weight /= count
            terms.append(weight * power)
        term, result = terms[-1], result + total(terms)
        now = largest(term)
        is_open = (now > epsilon() ** 0.83 * size) | (count < peak)
        return term, result, count, shared_max(is_open.astype(jnp.int32) + 2 * (now > too_large))

    first = series.weight * x
    _, result, count, verdict = jax.lax.while_loop(
        lambda carry: (carry[3] == 1) & (carry[2] < _MAX_TERMS),
        add_terms,
        (first, first, jnp.int32(0), jnp.int32(1)),
    )
    return result, count, verdict > 0


def _search(generator: Array, x: Array) -> tuple[Array, _Plan]:
    """Doubles the parts until their series behave. The result is void past `_max_parts`."""

    def attempt(carry: tuple) -> tuple:
        parts = carry[1].parts
        series = _Series.of(generator, parts)

        def one_part(carry: tuple) -> tuple:
            y, terms, done, _ = carry
            y, count, has_failed = _sum_adaptively(series, y)
            return y, jnp.maximum(terms, count), done + 1, has_failed

        y, terms, _, has_failed = jax.lax.while_loop(
            lambda carry: (carry[2] < parts) & ~carry[3],
            one_part,
            (x, jnp.int32(0), jnp.int32(0), jnp.bool(False)),
        )
        return y, _Plan(jnp.where(has_failed, 2 * parts, parts), terms), has_failed

    needed = jnp.nan_to_num(_shift(generator) / (90 if is_double() else 40))
    parts = shared_max(jnp.minimum(needed, _max_parts(x)).astype(jnp.int32) + 1)
    y, plan, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[1].parts <= _max_parts(x)),
        attempt,
        (x, _Plan(parts, jnp.int32(0)), jnp.bool(True)),
    )
    return y, plan


def _terms(series: _Series, x: Array, count: Array) -> Float[Array, "terms n"]:
    def add_term(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        term = _matvec(series.matrix, carry[0]) / j
        return term, _with_row(carry[1], j, term)

    first = series.weight * x
    stack = jnp.zeros((_MAX_TERMS + 1, len(x))).at[0].set(first)
    return jax.lax.fori_loop(1, count + 1, add_term, (first, stack))[1]


def _sum(series: _Series, x: Array, count: Array) -> Array:
    """The sum of `_terms`, by Horner's rule."""
    return series.weight * jax.lax.fori_loop(
        0, count, lambda k, tail: x + _matvec(series.matrix, tail) / (count - k), x
    )


def _with_row(stack: Array, index: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(stack, row, index, 0, allow_negative_indices=False)


def _follow(args: Args, plan: _Plan) -> Array:
    def by_series(args: Args) -> Array:
        series = _Series.of(args[0], plan.parts)
        return jax.lax.fori_loop(0, plan.parts, lambda _, y: _sum(series, y, plan.terms), args[1])

    return jax.lax.cond(plan.parts <= _max_parts(args[1]), by_series, _by_squaring, args)


def _pull_series(args: Args, plan: _Plan, cotangent: Array) -> Args:
    generator, x = args
    series = _Series.of(generator, plan.parts)
    transposed = stored(series.matrix.T)
    starts = jax.lax.fori_loop(
        1,
        plan.parts,
        lambda i, starts: starts.at[i].set(_sum(series, starts[i - 1], plan.terms)),
        jnp.zeros((_max_parts(x), len(x))).at[0].set(x),
    )

    def undo_part(i: Array, carry: Args) -> Args:
        for_matrix, for_sum = carry
        terms = _terms(series, starts[plan.parts - 1 - i], plan.terms)

        def undo_term(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            order = plan.terms - k
            for_product = carry[0] / order
            stack = _with_row(carry[1], order - 1, for_product)
            return for_sum + _matvec(transposed, for_product), stack

        first = for_sum, jnp.zeros_like(terms)
        for_first, for_products = jax.lax.fori_loop(0, plan.terms, undo_term, first)
        return for_matrix + matmul(stored(for_products.T), terms), series.weight * for_first

    first = jnp.zeros_like(generator), cotangent
    for_matrix, for_x = jax.lax.fori_loop(0, plan.parts, undo_part, first)
    return for_matrix / plan.parts, for_x


class _Action(Rule):
    def value(self, args: Args) -> Array:
        y, plan = _search(*args)
        return jax.lax.cond(plan.parts <= _max_parts(y), lambda _: y, _by_squaring, args)

    def record(self, args: Args) -> tuple[Array, _Plan]:
        # A derivative can excite modes that x does not, so plan for a vector that has them all.
        plan = _search(args[0], jnp.sin(jnp.arange(1.0, len(args[1]) + 1) ** 2))[1]
        return _follow(args, plan), plan

    def push(self, args: Args, moving: PyTree[bool], memo: _Plan, tangent: PyTree) -> Array:
        return push_through(lambda args: _follow(args, memo), args, moving, tangent)

    def pull(self, args: Args, moving: PyTree[bool], memo: _Plan, cotangent: Array) -> PyTree:
        pulled = jax.lax.cond(
            memo.parts <= _max_parts(cotangent),
            lambda: _pull_series(args, memo, cotangent),
            lambda: pull_through(_by_squaring, args, (True, True), cotangent),
        )
        return tuple(x if is_moving else None for x, is_moving in zip(pulled, moving, strict=True))
