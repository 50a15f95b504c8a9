"""The optimiser that an argument names, as a rule that proposes the next point."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from nmjax.control.lbfgs import Lbfgs
from nmjax.control.parameters import FAR, Parameters, Vector

# Adam moves about this far in a step, so the default 200 steps can cover a few units.
_ADAM_LEARNING_RATE = 0.02
# optax's default, which is meant for a loss of order 1.
_ADAM_EPSILON = 1e-8


class OptaxLike(Protocol):
    """An optax optimiser, described so that optax need not be imported."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


OptimizerLike = Literal["lbfgs", "adam"] | OptaxLike
LearningRate = float | Callable[[Array], ArrayLike]
"""A number, or an optax schedule: a function from the count of steps to a number."""


class Projected:
    """An optax optimiser, blind to the entries that a bound holds back.

    It sees the user's own pytree, so masks and per-leaf rules work as they do in optax. Its state
    holds random keys as plain integers, so that NumPy can keep and save it.
    """

    def __init__(
        self,
        optimizer: OptaxLike,
        space: Parameters,
        objective: Callable[[Vector], Array],
        units: np.ndarray | float = 1.0,
    ) -> None:
        self._optimizer = optimizer
        self._space = space
        self._objective = objective
        self._units = units

    def init(self, x: Vector) -> PyTree:
        """The state before any evaluation."""
        with _refusing_the_optimizer():
            return jax.tree.map(_without_key, self._optimizer.init(self._space.to_varied(x)))

    def propose(
        self, state: PyTree, x: Vector, loss: Array, gradient: Vector
    ) -> tuple[Vector, PyTree]:
        """The next point, which may lie beyond the bounds."""
        space = self._space
        held = space.pinned(x, gradient)

        def line_search_loss(varied: PyTree) -> Array:
            trial = jnp.where(held, x, space.to_vector(varied))
            inside = (space.lower <= trial) & (trial <= space.upper)
            # `clip` alone would halve the derivative of an entry that lies on a bound.
            return self._objective(jnp.where(inside, trial, trial.clip(space.lower, space.upper)))

        move, state = self._update(state, x, loss, jnp.where(held, 0, gradient), line_search_loss)
        return jnp.where(held, x, x + move), state

    def frozen(self, x: Vector) -> Bool[np.ndarray, " parameters"]:
        """The entries that the optimiser is told to leave alone, as by `optax.set_to_zero`."""

        # On a plane that slopes in every direction, only such an entry stays where it is.
        def first_move(x: Vector) -> Vector:
            def plane(varied: PyTree) -> Array:
                return 1 + jnp.sum(self._space.to_vector(varied) - x)

            move, _ = self._update(self.init(x), x, jnp.ones(()), jnp.ones_like(x), plane)
            return move

        still = np.asarray(jax.jit(first_move)(x)) == 0
        return still & ~still.all()  # A warm-up moves nothing at first.

    def _update(
        self, state: PyTree, x: Vector, loss: Array, gradient: Vector, loss_at: Callable[..., Array]
    ) -> tuple[Vector, PyTree]:
        space = self._space
        varied = space.to_varied(x)
        # For a complex leaf this is the conjugate of JAX's gradient, which is what optax needs.
        slopes = space.to_varied(gradient * self._units)
        with _refusing_the_optimizer():
            # A fresh state shows which of the plain integers stand for random keys.
            keyed = jax.tree.map(_with_key, self._optimizer.init(varied), state)
            updates, keyed = self._optimizer.update(
                slopes, keyed, varied, value=loss, grad=slopes, value_fn=loss_at
            )
            state = jax.tree.map(_shaped_like, state, jax.tree.map(_without_key, keyed))
            return (space.to_vector(updates) * self._units).reshape(x.shape), state


def _is_key(leaf: object) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _without_key(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else jnp.asarray(leaf)


def _with_key(like: Array, leaf: Array) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf


def _shaped_like(old: Array, new: Array) -> Array:
    if old.shape != new.shape:
        raise ValueError(f"its state changes shape, from {old.shape} to {new.shape}")
    return new.astype(old.dtype)


@contextmanager
def _refusing_the_optimizer() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # optax has no error of its own for a call that does not suit it.
        raise TypeError(
            "`optimizer` cannot be used with these parameters. `optimize` gives it the parameters "
            "as they are, one gradient, and the extra arguments `value`, `grad` and `value_fn`. "
            "Choose one that needs no more: optax.lookahead, for example, needs two copies of the "
            f"parameters. It raised {type(error).__name__}: {error}"
        ) from error


def as_optimizer(
    optimizer: OptimizerLike,
    learning_rate: LearningRate | None,
    space: Parameters,
    objective: Callable[[Vector], Array],
    first: np.ndarray,
) -> Lbfgs | Projected:
    """The rule for "lbfgs", "adam" or an optax optimiser. `first` is the first starting point."""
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

    if optimizer == "adam" and learning_rate is None:
        return Projected(_default_adam(), space, objective, _adam_units(space, first))
    if optimizer == "adam":
        rate: Any = learning_rate
        if isinstance(rate, int | float) and not 0 < rate < float("inf"):
            raise ValueError(f"`learning_rate` must be positive or a schedule, but got {rate!r}.")
        optimizer = optax.adam(rate)
    # `MultiSteps` passes extra arguments on, but does not say so.
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # pyright: ignore
    return Projected(optax.with_extra_args_support(optimizer), space, objective)  # pyright: ignore


def _default_adam() -> OptaxLike:
    """Adam with an ε that shrinks with the loss, or it would swamp a tiny loss's gradient."""
    import optax

    def update(
        slopes: PyTree, state: PyTree, params: PyTree, *, value: Array, **_: object
    ) -> tuple[PyTree, PyTree]:
        size = jnp.where(value == 0, 1, jnp.minimum(abs(value), 1))
        # The floor keeps a gradient of zero from giving 0/0.
        eps: Any = jnp.maximum(_ADAM_EPSILON * size, jnp.finfo(size.dtype).tiny ** 0.5)
        return optax.adam(_ADAM_LEARNING_RATE, eps=eps).update(slopes, state, params)

    return optax.GradientTransformationExtraArgs(optax.adam(_ADAM_LEARNING_RATE).init, update)  # pyright: ignore


def _adam_units(space: Parameters, first: np.ndarray) -> np.ndarray:
    """1, or where that is far from it, the width between the bounds or else the leaf's size."""
    widths = space.upper - space.lower
    sizes = np.where(np.isfinite(widths), widths, space.leaf_sizes(jnp.asarray(first)))
    is_far = (sizes > FAR) | ((sizes > 0) & (sizes < 1 / FAR))
    return np.where(is_far, sizes, 1).astype(first.dtype)
