"""A small linear equation whose coefficients are constant between edges, with no steps.

The cascade has one homogeneous block y, and integrals z of affine functions of it. Together they
obey d(y, z)/dt = M (y, z) + s, where s has no part in y, and M does not read z. So a segment of
length τ multiplies by exp(Mτ) and adds sτ. The exponentials do not depend on the state. Many are
computed at once, and under `vmap` all the initial states share them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax._jax.interrupts import may_go_on
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import sum_of
from nmjax._util.device import choices
from nmjax._util.precision import epsilon, is_double
from nmjax._util.tracing import nan_unless
from nmjax.integrate.flat import FlatLayout
from nmjax.integrate.ode import Cascade, LinearODE, Solution, SolverOptions, Values
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.expm import expm1

Vector = Float[Array, " n"]

# Spare segments are skipped a whole block at a time, so a block must not be long.
_MOST_SEGMENTS = 32


@dataclass(frozen=True)
class Exponentials:
    """The `solver` of this module."""


class _Spans(NamedTuple):
    """Stretches of time, each from the start of its segment."""

    segments: Int[Array, " spans"]
    lengths: Float[Array, " spans"]


class _Moves(NamedTuple):
    """Over each span, the vector y changes by `matrices` y + `shifts`."""

    matrices: Float[Array, "spans n n"]
    shifts: Float[Array, "spans n"]

    def applied_to(self, y: Vector) -> Vector:
        """For a single span."""
        return y + jnp.matmul(self.matrices, y, precision="highest") + self.shifts


class _System:
    """A cascade as one real vector, in which each block has the size one."""

    def __init__(self, ode: Cascade) -> None:
        self.ode = ode
        blocks = ode.blocks()
        start = ode.initial(blocks)
        integrals = {name: block for name, block in blocks.items() if block.is_quadrature}
        units = {name: block.unit for name, block in integrals.items() if block.unit is not None}
        self.layout = FlatLayout(start, units=units, hermitian=ode.hermitian_blocks)
        self.start = self.layout.pack(start)

    def _slope(self, y: Vector, segment: Int[Array, ""]) -> Vector:
        values = self.layout.unpack(y[:, None])
        slopes = {}

        def solve_block(name: str, block: LinearODE) -> Values:
            terms = [block.linear_part(values[name])]
            terms += [] if block.source is None else [block.source]
            slopes[name] = sum_of(terms)
            return values[name]

        middle = (self.ode.edges[segment] + self.ode.edges[segment + 1])[None] / 2
        self.ode.right_hand_side(jax.lax.stop_gradient(middle), segment, solve_block)
        return self.layout.pack(slopes)[:, 0]

    def moves(self, spans: _Spans) -> _Moves:
        size = self.layout.size

        def generator(segment: Int[Array, ""]) -> tuple[Array, Vector]:
            source, linear = jax.linearize(lambda y: self._slope(y, segment), jnp.zeros(size))
            return jax.vmap(linear, out_axes=1)(jnp.eye(size)), source

        matrices, sources = jax.vmap(generator)(spans.segments)
        lengths = spans.lengths[:, None]
        return _Moves(expm1(matrices * lengths[..., None]), sources * lengths)

    def outputs(self, t: Float[Array, ""], segment: Int[Array, ""], y: Vector) -> PyTree:
        values = self.layout.unpack(y[:, None])
        found = self.ode.right_hand_side(t[None], segment, lambda name, _: values[name])
        return jax.tree.map(lambda x: x[..., 0], found)


def integrate_exactly(ode: Cascade, ts: Float[Array, " times"], options: SolverOptions) -> Solution:
    """The solution, to rounding. JAX differentiates it as it stands."""
    system = _System(ode)
    edges = jax.lax.stop_gradient(ode.edges)
    last = jnp.sum(edges[1:-1] < edges[-1], dtype=jnp.int32)
    segments = jnp.searchsorted(edges[1:-1], ts, side="right", method="scan").astype(jnp.int32)
    segments = jnp.minimum(segments, last)
    block = max(choices().block_numbers // system.layout.size**2, 1)
    starts = _starts_of_segments(system, last, min(block, _MOST_SEGMENTS))

    def at_outputs(given: tuple[_Spans, Array]) -> Array:
        spans, y = given
        return jax.vmap(_Moves.applied_to)(system.moves(spans), y)

    spans = _Spans(segments, ts - ode.edges[segments])
    y = in_blocks(at_outputs, (spans, starts[segments]), block, heeds_ctrl_c=True)
    # A phase ωt is known to εωt, and must keep three digits.
    is_sharp = epsilon() * ode.frequency(edges[-1]) * edges[-1] < (1e-3 if is_double() else 1)
    y = nan_unless(is_sharp, y)
    values = jax.vmap(system.outputs, out_axes=-1)(ts, segments, y)
    final = system.layout.unpack(y[-1]) if options.keeps_final else None
    return Solution(ode.observe(ts, values), jnp.zeros(()), jnp.zeros(()), final)


def _starts_of_segments(
    system: _System, last: Int[Array, ""], block: int
) -> Float[Array, "segments n"]:
    """The vector at the start of each segment up to `last`. Those after it are filler."""
    edges = system.ode.edges
    count = len(edges) - 2
    if count == 0:
        return system.start[None]
    blocks = -(-count // block)
    block = -(-count // blocks)
    segments = jnp.minimum(jnp.arange(blocks * block, dtype=jnp.int32), count - 1)

    def next_end(y: Vector, move: _Moves) -> tuple[Vector, Vector]:
        y = move.applied_to(y)
        return y, y

    def crossed(y: Vector, segments: Array) -> Array:
        spans = _Spans(segments, edges[segments + 1] - edges[segments])
        return jax.lax.scan(next_end, y, system.moves(spans))[1]

    def skipped(y: Vector, segments: Array) -> Array:
        return jnp.broadcast_to(y, (len(segments), len(y)))

    def is_needed(segments: Array) -> Bool[Array, ""]:
        return unvmap_max(segments[0] < last) & may_go_on(segments[0] // block)

    # Reverse mode computes a block's exponentials again, so that memory holds only the vectors.
    @jax.checkpoint
    def next_block(y: Vector, segments: Array) -> tuple[Vector, Array]:
        ends = jax.lax.cond(is_needed(segments), crossed, skipped, y, segments)
        return ends[-1], ends

    _, ends = jax.lax.scan(next_block, system.start, segments.reshape(blocks, block))
    return jnp.vstack([system.start, ends.reshape(-1, len(system.start))])
