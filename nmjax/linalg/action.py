"""exp(K) x and its derivatives, without forming exp(K) unless that is cheaper than the series."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import equinox as eqx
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
    Rows,
    Series,
    SparseGenerators,
    Sum,
    Truncation,
    Vector,
    max_parts,
    search,
    truncation_for_any_vector,
)

# A product needs a fixed shape, so one is compiled for each of this many numbers of terms.
_PRODUCT_SIZES = 5


class Recording(NamedTuple):
    """exp(K) x and how it was summed, with the times first."""

    value: Float[Array, "*times n"]
    truncation: Truncation


class Operands(NamedTuple):
    """K and x."""

    generator: Float[Array, "n n"]
    x: Vector


class Args(NamedTuple):
    """The operands, and their exp(K) x if that is known already."""

    operands: Operands
    recording: Recording | None


def apply_exponential(
    generators: Float[Array, "n n times"], x: Vector, recording: Recording | None = None
) -> tuple[Float[Array, "n times"], Recording | None]:
    """exp(K) x for each K, and a recording. Given that, only derivatives are computed."""
    generators = jnp.moveaxis(fusion_barrier(generators), -1, 0)
    if len(x) <= choices().largest_squared:
        return _by_squaring(Operands(generators, x)).T, None

    def one(item: tuple[Array, Recording | None]) -> Recording:
        generator, known = item
        value, truncation = _Action().with_residuals(Args(Operands(generator, x), known))
        return Recording(value, truncation)

    if choices().takes_turns:
        made = jax.lax.map(one, (generators, recording))
    elif recording is None:
        made = jax.vmap(one)((generators, None))
    else:
        # The times shared one truncation. Kept so, it steers one loop and takes one branch for all.
        shared = recording._replace(truncation=jax.tree.map(jnp.max, recording.truncation))
        axes: PyTree = 0, shared._replace(value=0, truncation=None)
        made = jax.vmap(one, [axes])((generators, shared))
    return made.value.T, made


def apply_sparse_exponential(generators: SparseGenerators, x: Vector) -> Float[Array, "n times"]:
    """exp(K) x for each K, with no derivative."""
    values, columns = generators
    y, truncation, _ = search(generators, jnp.broadcast_to(x[:, None], values.shape[1:]))

    def by_squaring(entries: Float[Array, "slots n"]) -> Vector:
        matrix = jnp.zeros((len(x), len(x))).at[jnp.arange(len(x)), columns].add(entries)
        return _by_squaring(Operands(matrix, x))

    return jax.lax.cond(
        truncation.is_worthwhile(x),
        lambda: y,
        lambda: jax.lax.map(by_squaring, jnp.moveaxis(values, -1, 0)).T,
    )


@dataclass(frozen=True)
class _Action(DerivativeRule):
    is_higher_order: bool = False

    def value(self, args: Args) -> Vector:
        return self.record(args)[0]

    def record(self, args: Args) -> tuple[Vector, Truncation]:
        operands, recording = args
        if recording is not None:
            return recording.value, recording.truncation
        y, truncation, _ = search(*operands)
        return jax.lax.cond(
            truncation.is_worthwhile(y), lambda _: y, _by_squaring, operands
        ), truncation

    def higher_order(self) -> DerivativeRule:
        return _Action(is_higher_order=True)

    def jvp(
        self, args: Args, perturbed: PyTree[bool], residuals: Truncation, tangent: PyTree
    ) -> Vector:
        truncation = truncation_for_any_vector(args.operands.generator, residuals)
        return jvp_of(lambda args: _follow(args.operands, truncation), args, perturbed, tangent)

    def vjp(
        self, args: Args, perturbed: PyTree[bool], residuals: Truncation, cotangent: Vector
    ) -> PyTree:
        # Each term of the derivative pairs one of x with one of the cotangent, so a truncation that
        # serves both vectors serves it.
        operands = args.operands
        generator, x = operands
        least = (
            truncation_for_any_vector(generator, residuals) if self.is_higher_order else residuals
        )
        back = search(generator.T, cotangent, least, keep_terms=True)
        pulled = jax.lax.cond(
            back.truncation.is_worthwhile(x),
            lambda: Operands(_generator_vjp(operands, cotangent, back), back.value),
            lambda: jax.vjp(_by_squaring, operands)[1](cotangent)[0],
        )
        return Args(eqx.filter(pulled, perturbed.operands), None)


def _by_squaring(operands: Operands) -> Array:
    generator, x = operands
    return x + jnp.sum(expm1(generator) * x, axis=-1)


def _follow(operands: Operands, truncation: Truncation) -> Vector:
    def by_series(operands: Operands) -> Vector:
        series = Series.of(operands.generator, truncation.parts)
        x = operands.x
        return jax.lax.fori_loop(
            0, truncation.parts, lambda _, y: series.sum(y, truncation.order), x
        )

    return jax.lax.cond(truncation.is_worthwhile(operands.x), by_series, _by_squaring, operands)


def _generator_vjp(operands: Operands, cotangent: Vector, back: Sum) -> Float[Array, "n n"]:
    """The cotangent of K. `back` has carried `cotangent` through the parts, last to first."""
    generator, x = operands
    parts, order = back.truncation
    series = Series.of(generator, parts)
    y, partners = series.sum_and_partners(x, order)
    first = _outer_sum(back.terms, partners, order)

    def with_later_parts() -> Array:
        backward = Series.of(generator.T, parts)
        # The cotangent at the end of each part, from the last part to the second.
        ends = jax.lax.fori_loop(
            1,
            parts - 1,
            lambda i, ends: ends.at[i].set(backward.sum(ends[i - 1], order)),
            jnp.zeros((max_parts(x), len(x))).at[0].set(cotangent),
        )

        def add_part(i: Array, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            total, y = carry
            _, _, terms, _ = backward.sum_adaptively(ends[parts - 1 - i], order, keep_terms=True)
            y, partners = series.sum_and_partners(y, order)
            return total + matmul(fusion_barrier(terms.T), partners), y

        total, _ = jax.lax.fori_loop(1, parts, add_part, (first, y))
        return total / parts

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
