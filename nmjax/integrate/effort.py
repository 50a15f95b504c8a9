"""The steps that each member of a batch has used up, where all take the same ones.

The hardest member sets the length of a step, so the others are charged only for the part of it that
they would have needed alone. A member that reaches `max_steps` drops out: it has no more say in the
steps, its result is void, and the others go on. In a sweep, so does one that holds up its chunk.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float

from nmjax._jax.primitives import unvmap_max
from nmjax._jax.stragglers import patience_spent
from nmjax._util.precision import epsilon

# From one short step, a member cannot tell how much longer its own could be, beyond a few times.
# Such a step is free. Charging too little only lets a member run for longer than it would alone.
_LEAST_SHARE = 0.3


class Effort(NamedTuple):
    """A member's steps `left` of its `limit`. They are −inf once a step was taken without it."""

    left: Float[Array, ""]
    limit: Float[Array, ""]

    @classmethod
    def of(cls, max_steps: int) -> "Effort":
        # In single precision, a step would be lost in rounding beside more than this.
        limit = jnp.asarray(min(max_steps, 1 / epsilon()), float)
        return cls(limit, limit)

    @property
    def is_active(self) -> Bool[Array, ""]:
        return self.left > 0

    @property
    def has_dropped_out(self) -> Bool[Array, ""]:
        return self.left == -jnp.inf

    def after(self, steps: ArrayLike, demand: Float[Array, ""]) -> "Effort":
        """After these shared steps. `demand` grows as the inverse of the step that it asked for."""
        demand = stop_gradient(demand)
        most = unvmap_max(demand)
        share = jnp.where(demand >= most, 1, demand / most)
        needs_step = self.is_active & (share > _LEAST_SHARE)
        used = jnp.where(needs_step, share * steps + self.limit * patience_spent(needs_step), 0)
        return self._replace(left=jnp.where(self.is_active, self.left - used, -jnp.inf))
