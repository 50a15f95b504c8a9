"""exp(K) x and its derivatives, without forming exp(K) unless that is cheaper than the series."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.derivatives import DerivativeRule, jvp_of
from nmjax._jax.products import matmul
from nmjax._util.device import choices
from nmjax.linalg.expm import expm1
from nmjax.linalg.series import (
    MAX_TERMS,
    Plan,
    Rows,
    Series,
    SparseGenerators,
    Sum,
    Vector,
    max_parts,
    plan_for_any_vector,
    search,
)

# A product needs a fixed shape, so one is compiled for each of this many numbers of terms.
_PRODUCT_SIZES = 5


class Recording(NamedTuple):
    """exp(K) x and how it was summed, with the times first."""

    value: Float[Array, "*times n"]
    plan: Plan


Operands = tuple[Float[Array, "n n"], Vector]
Args = tuple[Operands, Recording | None]


def apply_exponential(
    generators: Float[Array, "n n times"], x: Vector, recording: Recording | None = None
) -> tuple[Float[Array, "n times"], Recording | None]:
    """exp(K) x for each K, and a recording. Given that, only derivatives are computed."""
    generators = jnp.moveaxis(fusion_barrier(generators), -1, 0)
    if len(x) <= choices().largest_squared:
        return _by_squaring((generators, x)).T, None

    def one(item: tuple[Array, Recording | None]) -> Recording:
        return Recording(*_Action().with_residuals(((item[0], x), item[1])))

    if choices().takes_turns:
        made = jax.lax.map(one, (generators, recording))
    elif recording is None:
        made = jax.vmap(one)((generators, None))
    else:
        # The times shared one plan. Kept so, it steers one loop and takes one branch for all.
        shared = recording._replace(plan=jax.tree.map(jnp.max, recording.plan))
        axes: Any = 0, shared._replace(value=0, plan=None)
        made = jax.vmap(one, [axes])((generators, shared))
    return made.value.T, made


def apply_sparse_exponential(generators: SparseGenerators, x: Vector) -> Float[Array, "n times"]:
    """exp(K) x for each K, with no derivative."""
    values, columns = generators
    y, plan, _ = search(generators, jnp.broadcast_to(x[:, None], values.shape[1:]))

    def by_squaring(entries: Float[Array, "slots n"]) -> Vector:
        matrix = jnp.zeros((len(x), len(x))).at[jnp.arange(len(x)), columns].add(entries)
        return _by_squaring((matrix, x))

    return jax.lax.cond(
        plan.is_worthwhile(x),
        lambda: y,
        lambda: jax.lax.map(by_squaring, jnp.moveaxis(values, -1, 0)).T,
    )


@dataclass(frozen=True)
class _Action(DerivativeRule):
    is_higher_order: bool = False

    def value(self, args: Args) -> Vector:
        return self.record(args)[0]

    def record(self, args: Args) -> tuple[Vector, Plan]:
        operands, recording = args
        if recording is not None:
            return recording.value, recording.plan
        y, plan, _ = search(*operands)
        return jax.lax.cond(plan.is_worthwhile(y), lambda _: y, _by_squaring, operands), plan

    def higher_order(self) -> DerivativeRule:
        return _Action(is_higher_order=True)

    def jvp(self, args: Args, perturbed: PyTree[bool], residuals: Plan, tangent: PyTree) -> Vector:
        plan = plan_for_any_vector(args[0][0], residuals)
        return jvp_of(lambda args: _follow(args[0], plan), args, perturbed, tangent)

    def vjp(
        self, args: Args, perturbed: PyTree[bool], residuals: Plan, cotangent: Vector
    ) -> PyTree:
        # Each term of the derivative pairs one of x with one of the cotangent, so a plan that
        # serves both vectors serves it.
        generator, x = operands = args[0]
        least = plan_for_any_vector(generator, residuals) if self.is_higher_order else residuals
        back = search(generator.T, cotangent, least, keep_terms=True)
        pulled = jax.lax.cond(
            back.plan.is_worthwhile(x),
            lambda: (_generator_vjp(operands, cotangent, back), back.value),
            lambda: jax.vjp(_by_squaring, operands)[1](cotangent)[0],
        )
        pairs = zip(pulled, perturbed[0], strict=True)
        return tuple(y if is_perturbed else None for y, is_perturbed in pairs), None


def _by_squaring(operands: Operands) -> Array:
    generator, x = operands
    return x + jnp.sum(expm1(generator) * x, axis=-1)


def _follow(operands: Operands, plan: Plan) -> Vector:
    def by_series(operands: Operands) -> Vector:
        series = Series.of(operands[0], plan.parts)
        x = operands[1]
        return jax.lax.fori_loop(0, plan.parts, lambda _, y: series.sum(y, plan.order), x)

    return jax.lax.cond(plan.is_worthwhile(operands[1]), by_series, _by_squaring, operands)


def _generator_vjp(operands: Operands, cotangent: Vector, back: Sum) -> Float[Array, "n n"]:
    """The cotangent of K. `back` has carried `cotangent` through the parts, last to first."""
    generator, x = operands
    parts, order = back.plan
    series = Series.of(generator, parts)
    y, partners = series.sum_and_partners(x, order)
    first = _outer_sum(back.terms, partners, order)

    def with_later_parts() -> Array:
        backward = Series.of(generator.T, parts)
        ends = jax.lax.fori_loop(
            1,
            parts - 1,
            lambda i, ends: ends.at[i].set(backward.sum(ends[i - 1], order)),
            jnp.zeros((max_parts(x), len(x))).at[0].set(cotangent),
        )

        def add_part(i: Array, carry: Operands) -> Operands:
            terms = backward.sum_adaptively(ends[parts - 1 - i], order, keep_terms=True)[2]
            y, partners = series.sum_and_partners(carry[1], order)
            return carry[0] + matmul(fusion_barrier(terms.T), partners), y

        return jax.lax.fori_loop(1, parts, add_part, (first, y))[0] / parts

    return jax.lax.cond(parts > 1, with_later_parts, lambda: first)


def _outer_sum(left: Rows, right: Rows, count: Int[Array, ""]) -> Float[Array, "n n"]:
    """leftᵀ right, without most of the rows from `count` on, which are zero."""

    def of_first(rows: int) -> Array:
        return matmul(fusion_barrier(left[:rows].T), right[:rows])

    if not choices().tests_freely:
        return of_first(MAX_TERMS)
    spacing = MAX_TERMS // _PRODUCT_SIZES
    sizes = range(spacing, MAX_TERMS + 1, spacing)
    return jax.lax.switch((count - 1) // spacing, [partial(of_first, rows) for rows in sizes])
