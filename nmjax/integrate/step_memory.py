"""A step size controller that is not misled by a step which an edge has cut short."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nmjax.integrate.diffrax_options import Scalar


class _State(NamedTuple):
    """The state of the wrapped controller, and the length of the step that was last asked for."""

    wrapped: PyTree
    asked: Float[Array, ""]


class RememberedSteps(diffrax.AbstractAdaptiveStepSizeController):
    """After a step that was shorter than asked for, it asks for the earlier length again.

    A controller lets steps grow only by a bounded factor. Without this, every short piece of a
    pulse would cost several steps in the long piece after it.
    """

    controller: Any

    @property
    def rtol(self) -> Any:  # pyright: ignore
        return self.controller.rtol

    @property
    def atol(self) -> Any:  # pyright: ignore
        return self.controller.atol

    @property
    def norm(self) -> Any:  # pyright: ignore
        return self.controller.norm

    def wrap(self, direction: Scalar) -> "RememberedSteps":
        return RememberedSteps(self.controller.wrap(direction))  # pyright: ignore

    def init(self, terms: PyTree, t0: Scalar, *rest: PyTree) -> tuple:  # pyright: ignore
        end, state = self.controller.init(terms, t0, *rest)
        return end, _State(state, end - t0)

    def adapt_step_size(self, t0: Scalar, t1: Scalar, *rest: PyTree) -> tuple:  # pyright: ignore
        *others, (state, asked) = rest
        is_kept, start, end, jumped, state, result = self.controller.adapt_step_size(
            t0, t1, *others, state
        )
        was_cut = is_kept & (t1 - t0 < 0.99 * asked)
        length = jnp.where(was_cut, jnp.maximum(end - start, asked), end - start)
        return is_kept, start, start + length, jumped, _State(state, length), result
