"""The compiled step, which advances every start and keeps the best point of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nmjax._util.tracing import failures_as_nan
from nmjax.control.optimizers import as_optimizer
from nmjax.control.parameters import Parameters, Vector


class Runs(NamedTuple):
    """The state of one start, or of all of them along a leading axis."""

    x: Array
    """The next point to evaluate or, after a failure, the point that failed."""
    optimizer_state: Any
    best_x: Array
    best_loss: Array
    steps: Array
    milestone: Array
    """The loss when it last fell by more than the tolerance."""
    stale_steps: Array
    failed: Array
    loss: Array
    gradient: Array


class Descent:
    """Evaluates the loss and its gradient, and moves to the optimiser's next point."""

    def __init__(
        self,
        loss: Callable[[Any], Any],
        space: Parameters,
        optimizer: Any,
        learning_rate: Any,
        tol: float,
    ) -> None:
        self._loss, self._space, self._tol = loss, space, tol
        self._optimizer = as_optimizer(optimizer, learning_rate, space, self._objective)
        self._compiled = jax.jit(self._advance_all)

    def begin(self, points: Float[np.ndarray, "starts parameters"]) -> Runs:
        """The state before the first step."""

        def begin_one(x: Vector) -> Runs:
            zero: Int[Array, ""] = jnp.zeros((), int)
            unknown = jnp.full((), np.inf, float)
            state = self._optimizer.init(x)
            return Runs(x, state, x, unknown, zero, unknown, zero, zero > 0, unknown, 0 * x)

        return jax.device_get(jax.jit(jax.vmap(begin_one))(points))

    def advance(self, runs: Runs, live: Bool[np.ndarray, " starts"]) -> Runs:
        """One step of each live start."""
        try:
            with failures_as_nan():
                return jax.device_get(self._compiled(runs, live))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "`loss` cannot be traced by JAX, so it has no gradient. On the parameters, use "
                "jax.numpy in place of numpy, math and float(), and jnp.where in place of `if`."
            ) from error

    def explain_failure(self, x: Vector, loss: float, gradient: Vector) -> str:
        """Why the step at `x` gave no finite loss, gradient or next point."""
        if not np.isfinite(loss):
            try:
                # Outside the compiled step, the same code raises with the cause and the remedy.
                self._loss(self._space.to_params(x))
            except Exception as error:
                return f"the loss is {loss}. {type(error).__name__}: {error}"
            except KeyboardInterrupt:  # Giving up on the cause must not lose the result.
                return f"the loss is {loss}."
            return f"the loss is {loss}. Use `bounds` to keep the parameters where it is finite."
        if not np.isfinite(gradient).all():
            return (
                f"the gradient in {self._space.names_where(~np.isfinite(gradient))} is not "
                "finite. Look for sqrt, log, abs or a norm at zero, also in the unused branch of "
                "a jnp.where."
            )
        return "the optimiser's update is not finite. Lower its learning rate."

    def _objective(self, x: Vector) -> Float[Array, ""]:
        value = self._loss(self._space.to_params(x))
        is_number = isinstance(value, jax.Array | np.ndarray | np.number | int | float)
        if not is_number or np.ndim(value) != 0 or jnp.iscomplexobj(value):
            got = f"{jnp.result_type(value)} of shape {np.shape(value)}" if is_number else None
            raise TypeError(
                f"`loss` must return one real number, but returned {got or type(value).__name__}. "
                "Reduce it with .real, .sum() or .mean()."
            )
        return jnp.asarray(value, dtype=float)

    def _advance_one(self, run: Runs) -> Runs:
        loss, gradient = jax.value_and_grad(self._objective)(run.x)
        proposal, state = self._optimizer.propose(run.optimizer_state, run.x, loss, gradient)
        sound = jnp.isfinite(loss) & jnp.isfinite(gradient).all() & jnp.isfinite(proposal).all()
        is_best = jnp.isfinite(loss) & (loss < run.best_loss)
        improved = loss + self._tol * jnp.abs(loss) < run.milestone
        return Runs(
            x=jnp.where(sound, proposal.clip(self._space.lower, self._space.upper), run.x),
            optimizer_state=jax.tree.map(
                lambda new, old: jnp.where(sound, new, old).astype(old.dtype),
                state,
                run.optimizer_state,
            ),
            best_x=jnp.where(is_best, run.x, run.best_x),
            best_loss=jnp.where(is_best, loss, run.best_loss),
            steps=run.steps + 1,
            milestone=jnp.where(improved, loss, run.milestone),
            stale_steps=jnp.where(improved, 0, run.stale_steps + 1),
            failed=~sound,
            loss=loss,
            gradient=gradient,
        )

    def _advance_all(self, runs: Runs, live: Bool[Array, " starts"]) -> Runs:
        def advance_if_live(pair: tuple[Runs, Array]) -> Runs:
            run, is_live = pair
            return jax.lax.cond(is_live, self._advance_one, lambda run: run, run)

        # On a CPU, vmap gains nothing on adaptive solves, and would go on paying for ended starts.
        together = None if jax.default_backend() == "cpu" else len(live)
        return jax.lax.map(advance_if_live, (runs, live), batch_size=together)
