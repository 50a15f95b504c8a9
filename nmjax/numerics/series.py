"""The series for exp(K) x, and how many of its terms a dissipative generator K needs.

With r near the fastest decay rate, exp(K) = exp(−r) Σ (K + r)ʲ/j! has terms that hardly cancel,
and needs little more than r of them. Where they do cancel, the exponent is split into equal parts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nmjax.numerics.matrices import largest
from nmjax.numerics.primitives import shared_max, stored
from nmjax.numerics.products import total
from nmjax.precision import epsilon, is_double

Vector = Float[Array, " n"]
Rows = Float[Array, "terms n"]

MAX_TERMS = 200
_TERMS_PER_CHECK = 8


class Plan(NamedTuple):
    """How many equal parts the exponent is split into, and the highest order in each."""

    parts: Int[Array, "*times"]
    order: Int[Array, "*times"]

    def is_worthwhile(self, x: Vector) -> Bool[Array, ""]:
        return self.parts <= max_parts(x)


def max_parts(x: Vector) -> int:
    """Beyond this, squaring the matrix is cheaper."""
    return max(len(x) // 24, 8)


class Sum(NamedTuple):
    """exp(K) x, which is void unless its plan is worthwhile, and if asked the last part's terms."""

    value: Vector
    plan: Plan
    terms: Rows


class Series(NamedTuple):
    """One part: the terms are v₀ = weight x and vⱼ = matrix vⱼ₋₁ / j."""

    matrix: Float[Array, "n n"]
    weight: Float[Array, ""]

    @classmethod
    def of(cls, generator: Float[Array, "n n"], parts: Int[Array, ""]) -> "Series":
        shift = _shift(generator)
        matrix = stored((generator + shift * jnp.eye(len(generator))) / parts)
        return cls(matrix, jnp.exp(-shift / parts))

    def times(self, x: Vector) -> Vector:
        return jnp.dot(self.matrix, x, precision="highest")

    def sum(self, x: Vector, order: Int[Array, ""]) -> Vector:
        """The sum up to `order`, by Horner's rule."""
        return self.weight * jax.lax.fori_loop(
            0, order, lambda k, tail: x + self.times(tail) / (order - k), x
        )

    def sum_and_partners(self, x: Vector, order: Int[Array, ""]) -> tuple[Vector, Rows]:
        """With uⱼ the terms of the transposed series on w, Σ uⱼ partnerⱼᵀ is ∂(w·sum)/∂matrix."""

        def add_term(k: Array, carry: tuple[Vector, Rows]) -> tuple[Vector, Rows]:
            partner = carry[0] / (order - k)
            return x + self.times(partner), _with_rows(carry[1], order - k - 1, partner[None])

        tail, partners = jax.lax.fori_loop(0, order, add_term, (x, _blank_rows(x)))
        return self.weight * tail, partners

    def sum_adaptively(
        self, x: Vector, least_order: Int[Array, ""], keep_terms: bool
    ) -> tuple[Vector, Int[Array, ""], Rows, Bool[Array, ""]]:
        """The sum, its order, the terms below it, and whether it lost digits or did not end."""
        size, least_order = largest(x), jnp.maximum(-jnp.log(self.weight), least_order)
        too_small, too_large = size * epsilon() ** 0.83, size * (1e3 if is_double() else 10)

        def add_terms(carry: tuple) -> tuple:
            term, result, order, kept, _ = carry
            power, factor, terms = term, 1.0, [term]
            for k in range(1, _TERMS_PER_CHECK + 1):
                # Scaling on the side leaves nothing between the products.
                power, factor = self.times(power), factor / (order + k)
                terms.append(factor * power)
            kept = _with_rows(kept, order, jnp.stack(terms[:-1])) if keep_terms else kept
            order, now = order + _TERMS_PER_CHECK, largest(terms[-1])
            is_open = (now > too_small) | (order < least_order)
            verdict = shared_max(is_open.astype(jnp.int32) + 2 * (now > too_large))
            return terms[-1], result + total(terms[1:]), order, kept, verdict

        first = self.weight * x
        _, result, order, kept, verdict = jax.lax.while_loop(
            lambda carry: (carry[4] == 1) & (carry[2] < MAX_TERMS),
            add_terms,
            (first, first, jnp.int32(0), _blank_rows(x, keep_terms), jnp.int32(1)),
        )
        return result, order, kept, verdict > 0


def search(
    generator: Float[Array, "n n"], x: Vector, least: Plan | None = None, keep_terms: bool = False
) -> Sum:
    """Doubles the parts until their series behave. The plan is no smaller than `least`."""
    if least is None:
        needed = jnp.nan_to_num(_shift(generator) / (90 if is_double() else 40))
        parts = shared_max(jnp.minimum(needed, max_parts(x)).astype(jnp.int32) + 1)
        least = Plan(parts, jnp.int32(0))

    def attempt(carry: tuple[Sum, Array]) -> tuple[Sum, Array]:
        parts = carry[0].plan.parts
        series = Series.of(generator, parts)

        def one_part(carry: tuple) -> tuple:
            y, order, _, _, done = carry
            y, needed, terms, has_failed = series.sum_adaptively(y, least.order, keep_terms)
            return y, jnp.maximum(order, needed), terms, has_failed, done + 1

        y, order, terms, has_failed, _ = jax.lax.while_loop(
            lambda carry: (carry[4] < parts) & ~carry[3],
            one_part,
            (x, jnp.int32(0), carry[0].terms, jnp.bool(False), jnp.int32(0)),
        )
        return Sum(y, Plan(jnp.where(has_failed, 2 * parts, parts), order), terms), has_failed

    first = Sum(x, least, _blank_rows(x, keep_terms)), jnp.bool(True)
    return jax.lax.while_loop(lambda c: c[1] & c[0].plan.is_worthwhile(x), attempt, first)[0]


def plan_for_any_vector(generator: Float[Array, "n n"], least: Plan) -> Plan:
    """A derivative can excite modes that x does not, so plan for a vector that has them all."""
    probe = jnp.sin(jnp.arange(1.0, len(generator) + 1) ** 2)
    return search(jax.lax.stop_gradient(generator), probe, least).plan


def _shift(generator: Array) -> Array:
    return 0.9 * largest(jnp.diagonal(generator))


def _blank_rows(x: Vector, is_needed: bool = True) -> Rows:
    return jnp.zeros((MAX_TERMS if is_needed else 0, len(x)), x.dtype)


def _with_rows(stack: Rows, first: Array, rows: Rows) -> Rows:
    return jax.lax.dynamic_update_slice_in_dim(stack, rows, first, 0, allow_negative_indices=False)
