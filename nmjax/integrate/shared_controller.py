"""A diffrax step-size controller under which a batch shares its steps, as under collocation."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from nmjax._jax.interrupts import may_go_on
from nmjax._jax.primitives import unvmap_max
from nmjax._util.limits import bytes_of, require_memory_per_member
from nmjax.integrate.diffrax_options import Scalar
from nmjax.integrate.effort import Effort

# The errors of two members are read as those of a method of this order. A higher one would take the
# rounding of an easy member for a demand.
_ORDER = 5


class _State(NamedTuple):
    """The steps that this member has left, the wrapped controller's state, and a count."""

    effort: Effort
    wrapped: PyTree
    attempts: Int[Array, ""]


class SharedController(diffrax.AbstractStepSizeController):
    """`controller`, steered by the largest error among the members that have steps left.

    Attributes:
        controller: A `PIDController`, or a wrapper of one. Its norm is that of one member.
        max_steps: The limit for each member.
        adjoint: How diffrax differentiates the run.
    """

    controller: Any
    max_steps: int = eqx.field(static=True)
    adjoint: diffrax.AbstractAdjoint = eqx.field(static=True)

    @property
    def most_steps(self) -> int:
        """The limit for the whole batch, which matters only to an adjoint that is sized by it."""
        is_forward = not isinstance(
            self.adjoint, diffrax.DirectAdjoint | diffrax.RecursiveCheckpointAdjoint
        )
        return 2**31 - 1 if is_forward or self._checkpoints else self.max_steps

    @property
    def _checkpoints(self) -> int:
        return getattr(self.adjoint, "checkpoints", None) or 0

    def wrap(self, direction: Scalar) -> "SharedController":
        return SharedController(self.controller.wrap(direction), self.max_steps, self.adjoint)

    def init(self, *args: Any, **options: Any) -> tuple[Array, _State]:
        end, state = self.controller.init(*args, **options)
        return end, _State(Effort.of(self.max_steps), state, jnp.int32(0))

    def adapt_step_size(self, t0: Scalar, t1: Scalar, y0: PyTree, *rest: PyTree) -> tuple:  # pyright: ignore
        *rest, (effort, state, attempts) = rest  # pyright: ignore
        if self._checkpoints:
            # The backward pass rewrites a copy of the checkpoints.
            kept = 2 * self._checkpoints * bytes_of(jax.tree.leaves(y0)) / 16
            require_memory_per_member(y0, kept, "The gradient's checkpoints")
        # The wrapped controller calls `norm` once, which leaves this member's own error here.
        sizes = []

        def norm(error: PyTree) -> Float[Array, ""]:
            size = jax.lax.stop_gradient(self.controller.norm(error))
            # A member that has met NaN has failed, and has no say either.
            sizes.append(jnp.where(jnp.isfinite(size) & effort.is_active, size, 0))
            return unvmap_max(sizes[0])

        shared = eqx.tree_at(lambda x: getattr(x, "controller", x).norm, self.controller, norm)
        *step, state, result = shared.adapt_step_size(t0, t1, y0, *rest, state)
        results: Any = diffrax.RESULTS
        goes_on = unvmap_max(effort.is_active) & may_go_on(attempts)
        result = results.where(goes_on, result, results.max_steps_reached)
        effort = effort.after(1, demand=sizes[0] ** (1 / _ORDER))
        return *step, _State(effort, state, attempts + 1), result
