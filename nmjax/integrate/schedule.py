"""Where steps fall, and how the outputs inside them are read.

The length of a substep is a fraction 2^(−k/32) of its segment, and the integer k is its size index.
This has three uses. A run is logged in two bytes a substep. Substeps stretch with their segment,
which gives derivatives in the edges. And nearby parameters get the same substeps, which keeps the
result smooth in them. A stepper takes only the indices that are multiples of its `stride`.

A step is one substep, unless derivatives need shorter ones than the solution does. It is then
several, which the derivatives take one by one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax._jax.loops import short_while
from nmjax._jax.primitives import unvmap_max
from nmjax._util.device import choices
from nmjax.integrate.ode import Cascade
from nmjax.integrate.stepper import Interpolant, StepInterval

_SIZES_PER_HALVING = 32
# A step of 2⁻⁷⁰ of its segment is lost in rounding, so a run that needs one has failed.
LAST_SIZE_INDEX = 70 * _SIZES_PER_HALVING
MAX_SUBSTEPS = 8


class Position(NamedTuple):
    """A segment, and the fraction of it that is done."""

    segment: Int[Array, ""]
    fraction: Float[Array, ""]

    @classmethod
    def first(cls) -> "Position":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros(()))


class Reached(NamedTuple):
    """The fraction of a segment that is done, and the substeps that were taken to get there."""

    fraction: Float[Array, ""]
    substeps: Int[Array, ""]


def steps_in_segment(ode: Cascade, position: Position, step: Float[Array, ""]) -> Float[Array, ""]:
    """How many such steps the segment holds, and at least one."""
    return jnp.fmax((ode.edges[position.segment + 1] - ode.edges[position.segment]) / step, 1)


def size_index_for(
    ode: Cascade, position: Position, step: Float[Array, ""], stride: int
) -> Int[Array, ""]:
    """The index of the longest size that is no longer than `step`, for any member of a batch."""
    halvings = jnp.log2(steps_in_segment(ode, position, step))
    size_index = stride * jnp.ceil(_SIZES_PER_HALVING / stride * halvings)
    return unvmap_max(jnp.minimum(size_index, LAST_SIZE_INDEX).astype(jnp.int16))


def subdivided(
    size_index: Int[Array, ""], finest: Int[Array, ""], stride: int
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """A size no longer than `finest`, and how many substeps of it fit into `size_index`."""
    ratio = jnp.exp2((finest - size_index).astype(float) / _SIZES_PER_HALVING)
    # A substep costs more than a step, so a shorter step beats a last substep that is half empty.
    count = jnp.clip(jnp.floor(ratio + 0.3), 1, MAX_SUBSTEPS)
    finer = stride * jnp.ceil(_SIZES_PER_HALVING / stride * jnp.log2(count) - 0.01)
    return jnp.maximum(size_index + finer.astype(size_index.dtype), finest), count.astype(jnp.int32)


def advance(
    done: Float[Array, ""], size_index: Int[Array, ""], count: Int[Array, ""] | None = None
) -> Reached:
    """Take one substep, or as many of `count` as the segment has room for."""
    fraction = jnp.exp2(-size_index.astype(float) / _SIZES_PER_HALVING)

    def one_more(last: Reached) -> Reached:
        left = 1 - last.fraction
        # The last two substeps share what is left, and 2% more spares a sliver at the end.
        reached = last.fraction + jnp.minimum(fraction, left / 2)
        return Reached(jnp.where(left <= 1.02 * fraction, 1, reached), last.substeps + 1)

    first = Reached(done, jnp.zeros((), jnp.int32))
    if count is None:
        return one_more(first)

    def goes_on(last: Reached) -> Bool[Array, ""]:
        return (last.fraction < 1) & (last.substeps < count)

    return short_while(goes_on, one_more, first, MAX_SUBSTEPS)


def interval_to(
    ode: Cascade, position: Position, reached: Float[Array, ""]
) -> tuple[StepInterval, Position]:
    """The step from `position` to a later fraction of its segment, and where it leads."""
    segment, done = position
    edges = ode.edges
    is_closing = reached >= 1
    left = edges[segment]
    right = edges[segment + 1]
    end = jnp.where(is_closing, right, left + reached * (right - left))
    # The last step takes every output that is left, whatever rounding has done to its time.
    horizon = jnp.where(is_closing & ~(right < edges[-1]), jnp.finfo(end.dtype).max, end)
    interval = StepInterval(
        left + done * (right - left), (reached - done) * (right - left), horizon
    )
    after = Position(jnp.where(is_closing, segment + 1, segment), jnp.where(is_closing, 0, reached))
    return interval, after


def block_size(ts: Float[Array, " times"]) -> int:
    """How many outputs are interpolated together. A step holds a few per cent of them."""
    least, most = choices().outputs_per_pass
    return min(max(len(ts) // 96 * 4, least), most, len(ts))


def padded(ts: Float[Array, " times"]) -> Float[Array, " padded"]:
    """`ts`, followed by one block of times that no step reaches."""
    return jnp.append(ts, jnp.full(block_size(ts), jnp.inf))


def read(
    ode: Cascade, interval: StepInterval, values: Interpolant, block: Array, is_inside: Array
) -> PyTree:
    """The outputs at the times `block`. Those that are not inside the step are mere filler."""
    t = jnp.where(is_inside, block, interval.start)
    fractions = (t - interval.start) / jnp.where(interval.length > 0, interval.length, 1)
    return ode.observe(t, values.at(fractions))


def _first_outputs(ode: Cascade) -> PyTree:
    t = ode.edges[:1]
    segment = Position.first().segment
    return ode.observe(
        t, ode.right_hand_side(t, segment, lambda _, block: block.initial[..., None])
    )


def output_forms(ode: Cascade, times: int) -> PyTree[jax.ShapeDtypeStruct]:
    """The shapes and types of the outputs at so many times."""
    first = jax.eval_shape(_first_outputs, ode)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape[:-1], times), x.dtype), first)


class _Parts(NamedTuple):
    """A complex array, as two real ones."""

    real: Array
    imag: Array


def _as_stored(outputs: PyTree) -> PyTree:
    """Members may differ in their times, and a GPU would then write complex ones in turn."""
    if choices().takes_turns:
        return outputs
    return jax.tree.map(lambda x: _Parts(x.real, x.imag) if jnp.iscomplexobj(x) else x, outputs)


def _from_stored(buffer: PyTree) -> PyTree:
    def is_split(node: object) -> bool:
        return isinstance(node, _Parts)

    return jax.tree.map(
        lambda x: jax.lax.complex(*x) if is_split(x) else x, buffer, is_leaf=is_split
    )


class Outputs(NamedTuple):
    """A padded buffer with the times last, and the number of them that are written."""

    buffer: PyTree
    count: Int[Array, ""]

    @classmethod
    def empty(cls, ode: Cascade, ts: Float[Array, " times"]) -> "Outputs":
        forms = output_forms(ode, len(ts) + block_size(ts))
        buffer = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), forms)
        return cls(_as_stored(buffer), jnp.zeros((), jnp.int32))

    def extend(
        self, ode: Cascade, padded_ts: Array, size: int, interval: StepInterval, values: Interpolant
    ) -> "Outputs":
        """Write the outputs that fall in a step. Later steps overwrite the filler after them."""

        def write(outputs: Outputs) -> Outputs:
            block = jax.lax.dynamic_slice_in_dim(padded_ts, outputs.count, size)
            is_inside = block < interval.horizon
            buffer = jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, outputs.count, -1),
                outputs.buffer,
                _as_stored(read(ode, interval, values, block, is_inside)),
            )
            return Outputs(buffer, outputs.count + jnp.sum(is_inside, dtype=jnp.int32))

        return jax.lax.while_loop(
            lambda outputs: unvmap_max(padded_ts[outputs.count] < interval.horizon), write, self
        )

    def trimmed(self, ts: Float[Array, " times"]) -> PyTree:
        return _from_stored(jax.tree.map(lambda x: x[..., : len(ts)], self.buffer))
