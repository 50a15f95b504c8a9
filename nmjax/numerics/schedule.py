"""Where steps fall, and how the outputs inside them are read.

A stride is a fraction of its segment, taken from a geometric ladder. One small integer thus records
it; it stretches with the segment, which gives derivatives in the edges; and nearby parameters get
the same strides, which keeps the result smooth in them. A step is one stride, unless derivatives
need shorter ones than the solution: then it is several, which the derivatives take one by one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from nmjax.numerics.ode import ODE
from nmjax.numerics.primitives import shared_max
from nmjax.numerics.products import times_matrix
from nmjax.numerics.radau import interpolation

_RUNGS_PER_HALVING = 8
LAST_RUNG = 70 * _RUNGS_PER_HALVING
MAX_STRIDES = 8


class Position(NamedTuple):
    """A segment, and the fraction of it that is done."""

    segment: Int[Array, ""]
    fraction: Float[Array, ""]

    @classmethod
    def first(cls) -> "Position":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros(()))


class Span(NamedTuple):
    """A step in time. It holds the outputs before `horizon`, which is huge on the last step."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    horizon: Float[Array, ""]


def rung_for(ode: ODE, position: Position, step: Float[Array, ""]) -> Int[Array, ""]:
    """The longest rung that is no longer than `step`, for any member of a batch."""
    edges = ode.edges
    steps_in_segment = (edges[position.segment + 1] - edges[position.segment]) / step
    rung = jnp.ceil(_RUNGS_PER_HALVING * jnp.log2(jnp.fmax(steps_in_segment, 1)))
    return shared_max(jnp.minimum(rung, LAST_RUNG).astype(jnp.int16))


def subdivided(
    rung: Int[Array, ""], finest: Int[Array, ""]
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """A rung no longer than `finest`, and how many strides of it fit into one of `rung`."""
    ratio = jnp.exp2((finest - rung).astype(float) / _RUNGS_PER_HALVING)
    # A stride costs more than a step, so a shorter step beats a last stride that is half empty.
    count = jnp.clip(jnp.floor(ratio + 0.3), 1, MAX_STRIDES)
    fitting = rung + jnp.ceil(_RUNGS_PER_HALVING * jnp.log2(count) - 0.01).astype(rung.dtype)
    return jnp.maximum(fitting, finest), count.astype(jnp.int32)


def reach(
    done: Float[Array, ""], rung: Int[Array, ""], count: Int[Array, ""] | None = None
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The fraction done after one stride or `count`, and how many the segment had room for."""
    fraction = jnp.exp2(-rung.astype(float) / _RUNGS_PER_HALVING)

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, taken = carry
        reached = done + jnp.minimum(fraction, (1 - done) / 2)
        return jnp.where(1 - done <= 1.02 * fraction, 1, reached), taken + 1

    first = done, jnp.zeros((), jnp.int32)
    if count is None:
        return advance(first)
    return jax.lax.while_loop(lambda carry: (carry[0] < 1) & (carry[1] < count), advance, first)


def span_to(ode: ODE, position: Position, reached: Float[Array, ""]) -> tuple[Span, Position]:
    """The step from `position` to a later fraction of its segment, and where it leads."""
    segment, done = position
    edges, is_closing = ode.edges, reached >= 1
    left, right = edges[segment], edges[segment + 1]
    end = jnp.where(is_closing, right, left + reached * (right - left))
    horizon = jnp.where(is_closing & ~(right < edges[-1]), jnp.finfo(end.dtype).max, end)
    span = Span(left + done * (right - left), (reached - done) * (right - left), horizon)
    return span, Position(segment + is_closing, jnp.where(is_closing, 0, reached))


def block_size(ts: Float[Array, " times"]) -> int:
    """How many outputs are interpolated together. A step holds a few per cent of them."""
    return min(max(len(ts) // 96 * 4, 4), 32, len(ts))


def padded(ts: Float[Array, " times"]) -> Float[Array, " padded"]:
    """`ts`, followed by one block of times that no step reaches."""
    return jnp.append(ts, jnp.full(block_size(ts), jnp.inf))


def read(ode: ODE, span: Span, values: PyTree, block: Array, is_inside: Array) -> PyTree:
    """The outputs at the times `block`. Those that are not inside the step are mere filler."""
    t = jnp.where(is_inside, block, span.start)
    weights = interpolation((t - span.start) / jnp.where(span.length > 0, span.length, 1))
    return ode.observe(t, jax.tree.map(lambda y: times_matrix(y, weights), values))


class Outputs(NamedTuple):
    """A padded buffer with the times last, and the number of them that are written."""

    buffer: PyTree
    count: Int[Array, ""]

    @classmethod
    def empty(cls, ode: ODE, ts: Float[Array, " times"]) -> "Outputs":
        def first(ode: ODE) -> PyTree:
            t, segment = ode.edges[:1], Position.first().segment
            return ode.observe(t, ode.flow(t, segment, lambda tier: tier.initial[..., None]))

        size = len(ts) + block_size(ts)
        buffer = jax.tree.map(
            lambda x: jnp.zeros((*x.shape[:-1], size), x.dtype), jax.eval_shape(first, ode)
        )
        return cls(buffer, jnp.zeros((), jnp.int32))

    def extend(
        self, ode: ODE, padded_ts: Array, size: int, span: Span, values: PyTree
    ) -> "Outputs":
        """Write the outputs that fall in a step. Later steps overwrite the filler after them."""

        def write(outputs: Outputs) -> Outputs:
            block = jax.lax.dynamic_slice_in_dim(padded_ts, outputs.count, size)
            is_inside = block < span.horizon
            buffer = jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, outputs.count, -1),
                outputs.buffer,
                read(ode, span, values, block, is_inside),
            )
            return Outputs(buffer, outputs.count + jnp.sum(is_inside, dtype=jnp.int32))

        return jax.lax.while_loop(
            lambda outputs: shared_max(padded_ts[outputs.count] < span.horizon), write, self
        )

    def trimmed(self, ts: Float[Array, " times"]) -> PyTree:
        return jax.tree.map(lambda x: x[..., : len(ts)], self.buffer)
