"""The series for exp(K) x, and how many of its terms a dissipative generator K needs.

With r near the fastest decay rate, exp(K) = exp(−r) Σ (K + r)ʲ/j! has terms that hardly cancel,
and needs little more than r of them. Where they do cancel, the exponent is split into equal parts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.loops import while_in_rounds
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import sum_of
from nmjax._util.precision import epsilon, is_double
from nmjax.linalg.matrices import max_norm
from nmjax.linalg.sparse import gathered_product

Vector = Float[Array, " n"]
Rows = Float[Array, "terms n"]

MAX_TERMS = 200
_TERMS_PER_CHECK = 8
# A sum has ended at 0. The larger code wins across a batch.
_OPEN = 1
_LOST = 2


class SparseGenerators(NamedTuple):
    """A matrix for each time, with a few slots in each row, of which the first is the diagonal.

    It acts on one vector for each time, and the series of all the times share one truncation.
    """

    values: Float[Array, "slots n times"]
    columns: Int[Array, "slots n"]

    def times(self, x: Float[Array, "n times"]) -> Float[Array, "n times"]:
        return fusion_barrier(gathered_product(self.values, self.columns, x))


DenseOrSparse = Float[Array, "n n"] | SparseGenerators


class Truncation(NamedTuple):
    """How many equal parts the exponent is split into, and the highest order in each."""

    parts: Int[Array, "*times"]
    order: Int[Array, "*times"]

    def is_worthwhile(self, x: Vector) -> Bool[Array, ""]:
        return self.parts <= max_parts(x)


def max_parts(x: Vector) -> int:
    """Beyond this, squaring the matrix is cheaper."""
    return max(len(x) // 24, 8)


class Sum(NamedTuple):
    """exp(K) x, void unless its truncation is worthwhile, and if asked the last part's terms."""

    value: Vector
    truncation: Truncation
    terms: Rows


class _PartialSum(NamedTuple):
    term: Vector
    value: Vector
    order: Int[Array, ""]
    kept: Rows
    outcome: Int[Array, ""]


class _Attempt(NamedTuple):
    sum: Sum
    has_failed: Bool[Array, ""]


class _Counted(NamedTuple):
    done: Int[Array, ""]
    carry: PyTree


class _Parts(NamedTuple):
    """The vector after the first `done` parts, and the highest order that they needed."""

    y: Vector
    order: Int[Array, ""]
    terms: Rows
    has_failed: Bool[Array, ""]
    done: Int[Array, ""]


class Series(NamedTuple):
    """One part: the terms are v₀ = weight x and vⱼ = matrix vⱼ₋₁ / j."""

    matrix: DenseOrSparse
    weight: Float[Array, "*times"]

    @classmethod
    def of(cls, generator: DenseOrSparse, parts: Int[Array, ""]) -> "Series":
        shift = _shift(generator)
        if isinstance(generator, SparseGenerators):
            values = fusion_barrier(generator.values.at[0].add(shift) / parts)
            return cls(generator._replace(values=values), jnp.exp(-shift / parts))
        matrix = fusion_barrier((generator + shift * jnp.eye(len(generator))) / parts)
        return cls(matrix, jnp.exp(-shift / parts))

    def times(self, x: Vector) -> Vector:
        if isinstance(self.matrix, SparseGenerators):
            return self.matrix.times(x)
        return jnp.dot(self.matrix, x, precision="highest")

    def sum(self, x: Vector, order: Int[Array, ""]) -> Vector:
        """The sum up to `order`, by Horner's rule."""
        return self.weight * _for_each_term(
            order, lambda k, tail: x + self.times(tail) / (order - k), x
        )

    def sum_and_partners(self, x: Vector, order: Int[Array, ""]) -> tuple[Vector, Rows]:
        """With uⱼ the terms of the transposed series on w, Σ uⱼ partnerⱼᵀ is ∂(w·sum)/∂matrix."""

        def add_term(k: Array, carry: tuple[Vector, Rows]) -> tuple[Vector, Rows]:
            tail, partners = carry
            partner = tail / (order - k)
            return x + self.times(partner), _with_rows(partners, order - k - 1, partner[None])

        tail, partners = _for_each_term(order, add_term, (x, _blank_rows(x)))
        return self.weight * tail, partners

    def sum_adaptively(
        self, x: Vector, least_order: Int[Array, ""], keep_terms: bool
    ) -> tuple[Vector, Int[Array, ""], Rows, Bool[Array, ""]]:
        """The sum, its order, the terms below it, and whether it lost digits or did not end."""
        size = max_norm(x)
        least_order = jnp.maximum(-jnp.log(self.weight.min()), least_order)
        # Terms under 1e-13 of x are dropped, and terms over 1,000 times x would cancel too much.
        too_small = size * epsilon() ** 0.83
        too_large = size * (1e3 if is_double() else 10)

        def add_terms(partial: _PartialSum) -> _PartialSum:
            order = partial.order
            kept = partial.kept
            power = partial.term
            factor = 1.0
            terms = [partial.term]
            for k in range(1, _TERMS_PER_CHECK + 1):
                # Scaling on the side leaves nothing between the products.
                power = self.times(power)
                factor = factor / (order + k)
                terms.append(factor * power)
            kept = _with_rows(kept, order, jnp.stack(terms[:-1])) if keep_terms else kept
            order = order + _TERMS_PER_CHECK
            now = max_norm(terms[-1])
            is_open = (now > too_small) | (order < least_order)
            outcome = unvmap_max(_OPEN * is_open.astype(jnp.int32) + _LOST * (now > too_large))
            return _PartialSum(terms[-1], partial.value + sum_of(terms[1:]), order, kept, outcome)

        first = self.weight * x
        last = jax.lax.while_loop(
            lambda partial: (partial.outcome == _OPEN) & (partial.order < MAX_TERMS),
            add_terms,
            _PartialSum(first, first, jnp.int32(0), _blank_rows(x, keep_terms), jnp.int32(_OPEN)),
        )
        return last.value, last.order, last.kept, last.outcome > 0


def search(
    generator: DenseOrSparse, x: Vector, least: Truncation | None = None, keep_terms: bool = False
) -> Sum:
    """Doubles the parts until their series behave. The truncation is no smaller than `least`."""
    if least is None:
        # A shift r takes about r + 8√r terms, which for these is still under MAX_TERMS, and
        # exp(−r) does not underflow.
        needed = jnp.nan_to_num(_shift(generator).max() / (90 if is_double() else 40))
        parts = unvmap_max(jnp.minimum(needed, max_parts(x)).astype(jnp.int32) + 1)
        least = Truncation(parts, jnp.int32(0))

    def attempt(before: _Attempt) -> _Attempt:
        parts = before.sum.truncation.parts
        series = Series.of(generator, parts)

        def one_part(last: _Parts) -> _Parts:
            y, needed, terms, has_failed = series.sum_adaptively(last.y, least.order, keep_terms)
            return _Parts(y, jnp.maximum(last.order, needed), terms, has_failed, last.done + 1)

        y, order, terms, has_failed, _ = jax.lax.while_loop(
            lambda last: (last.done < parts) & ~last.has_failed,
            one_part,
            _Parts(x, jnp.int32(0), before.sum.terms, jnp.bool(False), jnp.int32(0)),
        )
        truncation = Truncation(jnp.where(has_failed, 2 * parts, parts), order)
        return _Attempt(Sum(y, truncation, terms), has_failed)

    def goes_on(last: _Attempt) -> Bool[Array, ""]:
        return last.has_failed & last.sum.truncation.is_worthwhile(x)

    first = _Attempt(Sum(x, least, _blank_rows(x, keep_terms)), has_failed=jnp.bool(True))
    return jax.lax.while_loop(goes_on, attempt, first).sum


def truncation_for_any_vector(generator: Float[Array, "n n"], least: Truncation) -> Truncation:
    """A derivative can excite modes that x does not, so this is for a vector that has them all."""
    probe = jnp.sin(jnp.arange(1.0, len(generator) + 1) ** 2)
    return search(jax.lax.stop_gradient(generator), probe, least).truncation


def _for_each_term(
    order: Int[Array, ""], body: Callable[[Array, PyTree], PyTree], first: PyTree
) -> PyTree:
    """A loop over the terms, whose number is a multiple of `_TERMS_PER_CHECK` and so of a round."""
    return while_in_rounds(
        lambda last: last.done < order,
        lambda last: _Counted(last.done + 1, body(last.done, last.carry)),
        _Counted(jnp.zeros((), order.dtype), first),
    ).carry


def _shift(generator: DenseOrSparse) -> Array:
    # A little under the fastest rate: fewer terms, which still hardly cancel.
    if isinstance(generator, SparseGenerators):
        return 0.9 * abs(generator.values[0]).max(axis=0)
    return 0.9 * max_norm(jnp.diagonal(generator))


def _blank_rows(x: Vector, is_needed: bool = True) -> Rows:
    return jnp.zeros((MAX_TERMS if is_needed else 0, len(x)), x.dtype)


def _with_rows(stack: Rows, first: Array, rows: Rows) -> Rows:
    return jax.lax.dynamic_update_slice_in_dim(stack, rows, first, 0, allow_negative_indices=False)
