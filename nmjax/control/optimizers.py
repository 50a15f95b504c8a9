"""The optimiser that an argument names, as a rule that proposes the next point."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from nmjax.control.lbfgs import Lbfgs, pinned
from nmjax.control.parameters import Parameters, Vector

_ADAM_LEARNING_RATE = 0.02


class Projected:
    """An optax optimiser, blind to the entries that a bound holds back.

    It sees the user's own pytree, so masks and per-leaf rules work as they do in optax.
    """

    def __init__(
        self, optimizer: Any, space: Parameters, objective: Callable[[Vector], Array]
    ) -> None:
        self._optimizer, self._space, self._objective = optimizer, space, objective

    def init(self, x: Vector) -> Any:
        """The state before any evaluation."""
        return self._optimizer.init(self._space.to_varied(x))

    def propose(self, state: Any, x: Vector, loss: Array, gradient: Vector) -> tuple[Vector, Any]:
        """The next point, which may lie beyond the bounds."""
        space = self._space
        held = pinned(space, x, gradient)

        def line_search_loss(varied: Any) -> Array:
            trial = jnp.where(held, x, space.to_vector(varied))
            inside = (space.lower <= trial) & (trial <= space.upper)
            return self._objective(jnp.where(inside, trial, trial.clip(space.lower, space.upper)))

        # For a complex leaf this is the conjugate of JAX's gradient, which is what optax needs.
        slopes = space.to_varied(jnp.where(held, 0, gradient))
        updates, state = self._optimizer.update(
            slopes, state, space.to_varied(x), value=loss, grad=slopes, value_fn=line_search_loss
        )
        return jnp.where(held, x, x + space.to_vector(updates)), state


def as_optimizer(
    optimizer: Any, learning_rate: Any, space: Parameters, objective: Callable[[Vector], Array]
) -> Lbfgs | Projected:
    """The rule for "lbfgs", "adam" or an optax optimiser."""
    is_optax = hasattr(optimizer, "init") and hasattr(optimizer, "update")
    if not is_optax and optimizer not in ("lbfgs", "adam"):
        raise ValueError(
            '`optimizer` must be "lbfgs", "adam" or an optax optimiser such as optax.sgd(0.1), '
            f"but got {optimizer!r}."
        )
    if learning_rate is not None and optimizer != "adam":
        raise ValueError(
            '`learning_rate` goes with optimizer="adam". L-BFGS needs none, and an optax '
            "optimiser carries its own."
        )
    if optimizer == "lbfgs":
        return Lbfgs(space)

    import optax

    if optimizer == "adam":
        rate: Any = _ADAM_LEARNING_RATE if learning_rate is None else learning_rate
        if isinstance(rate, int | float) and not 0 < rate < float("inf"):
            raise ValueError(f"`learning_rate` must be positive or a schedule, but got {rate!r}.")
        optimizer = optax.adam(rate)
    return Projected(optax.with_extra_args_support(optimizer), space, objective)
