"""One step of every start: the compiled part, and what is decided about each start after it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from nmjax._jax.doubts import with_doubts
from nmjax._jax.options import OPTIONS
from nmjax._jax.programs import as_function
from nmjax._util.device import choices
from nmjax._util.limits import MemoryLimitError
from nmjax._util.precision import full_precision
from nmjax._util.tracing import failures_as_nan
from nmjax.control import scales
from nmjax.control.lbfgs import Lbfgs
from nmjax.control.optimizers import LearningRate, OptimizerLike, as_optimizer
from nmjax.control.parameters import Parameters, Vector

# An optax optimiser hovers near its minimum. It has stalled if this share of its fall is left.
_SHARE_LEFT = 0.01
# L-BFGS checks its units after this many steps, and each time that the count has doubled. By then
# most small problems have converged, and a few probes add little to the cost of the rest.
_STEPS_TO_CHECK = 50
# New units cost L-BFGS its memory. This imbalance is a condition number of 1,000, which costs more.
_IMBALANCE = 30.0


class Runs(NamedTuple):
    """The state of one start, or of all of them along a leading axis."""

    x: Array
    """The next point to evaluate or, after a failure, the point that failed."""
    optimizer_state: PyTree
    best_x: Array
    best_loss: Array
    steps: Array
    reference_loss: Array
    """The loss when it last fell by more than the tolerance."""
    stale_steps: Array
    """The steps since then."""
    failed: Array
    loss: Array
    gradient: Array


def _take(runs: Runs, starts: int | np.ndarray) -> Runs:
    return jax.tree.map(lambda leaf: leaf[starts], runs)


def _is_check_due(steps: int) -> bool:
    """Whether `steps` is `_STEPS_TO_CHECK` times a power of two."""
    multiple, remainder = divmod(steps, _STEPS_TO_CHECK)
    return remainder == 0 and multiple.bit_count() == 1


class Descent:
    """Evaluates the loss and its gradient, and moves to the optimiser's next point.

    Attributes:
        fresh: The state of every start before its first step.
    """

    def __init__(
        self,
        loss: Callable[[PyTree], ArrayLike],
        space: Parameters,
        points: Float[np.ndarray, "starts parameters"],
        optimizer: OptimizerLike,
        learning_rate: LearningRate | None,
        tol: float,
        patience: int,
    ) -> None:
        self._loss = loss
        self._space = space
        self._tol = tol
        self._patience = patience
        self._optimizer = as_optimizer(optimizer, learning_rate, space, self._objective, points[0])
        self._errors: dict[bytes, Exception] = {}
        self.fresh: Runs = jax.device_get(jax.jit(jax.vmap(self._begin_one))(points))
        # Traced now, so that a loss or an optimiser that cannot work is refused at once.
        self._step = jax.jit(self._advance_one)
        try:
            with failures_as_nan():
                self._program = jax.make_jaxpr(self._step)(_take(self.fresh, 0))
                self._doubts = ()
                with suppress(NotImplementedError):  # A loss whose flags cannot be read still runs.
                    self._program, self._doubts = with_doubts(self._program)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "`loss` cannot be traced by JAX, so it has no gradient. On the parameters, use "
                "jax.numpy in place of numpy, math and float(), and jnp.where in place of `if`."
            ) from error

    def advance(self, runs: Runs, live: Bool[np.ndarray, " starts"]) -> Runs:
        """One step of each live start. No start's failure reaches another."""
        # On a CPU, vmap gains nothing on adaptive solves, and would go on paying for ended starts.
        is_batched = not choices().takes_turns and live.sum() > 1
        together = self._step_together(runs, live) if is_batched else None
        advanced = jax.tree.map(np.array, runs)
        for start in np.flatnonzero(live).tolist():
            # The loss may tie a batch together, so a start that fails there is tried alone.
            if together is None or together.failed[start]:
                run = self._step_alone(_take(runs, start))
            else:
                run = _take(together, start)
            leaves = jax.tree.leaves(self._rescaled(run))
            for stacked, leaf in zip(jax.tree.leaves(advanced), leaves, strict=True):
                stacked[start] = leaf
        return advanced

    def loss_at(self, x: scales.Point) -> float:
        """The loss as the compiled step computes it."""
        loss, _ = self._evaluate(x)
        return loss

    def doubts_at(self, x: Vector) -> list[str]:
        """The accuracy warnings of the solves in the loss."""
        if not self._doubts:
            return []
        flags, *_ = self._alone(*jax.tree.leaves(_take(self.fresh, 0)._replace(x=x)))
        return list(compress(self._doubts, np.asarray(flags)))

    def explain_stall(self, runs: Runs, start: int, first_loss: float) -> str | None:
        """Why a start that has stopped improving is at no minimum, or None if it is at one."""
        if isinstance(self._optimizer, Lbfgs):  # `_rescaled` has looked already.
            return None
        x = np.asarray(runs.best_x[start])
        loss = float(runs.best_loss[start])
        held = self._optimizer.frozen(jnp.asarray(x))
        found = scales.survey(self._evaluate, self._space, x, np.ones_like(x), self._tol, held)
        if found.gain <= _SHARE_LEFT * (first_loss - loss):
            return None
        return (
            f"the loss stopped falling, but moving {self._space.names_where(found.x != x)} by "
            f"{abs(found.x - x).max():.2g} lowers it to {loss - found.gain:.6g}. The learning rate "
            'does not suit the scale of the parameters or of the loss. Change it, or use "lbfgs", '
            "which measures the scales."
        )

    def explain_failure(self, x: Vector, loss: float, gradient: Vector) -> str:
        """Why the step at `x` gave no finite loss, gradient or next point."""
        if not np.isfinite(loss):
            try:
                # Outside the compiled step, the same code raises with the cause and the remedy.
                self._loss(self._space.to_params(x))
            except Exception as cause:
                return f"the loss is {loss}. {type(cause).__name__}: {cause}"
            except KeyboardInterrupt:  # Giving up on the cause must not lose the result.
                return f"the loss is {loss}."
            if error := self._errors.get(x.tobytes()):
                return f"the step raised {type(error).__name__}: {error}"
            return f"the loss is {loss}. Use `bounds` to keep the parameters where it is finite."
        if not np.isfinite(gradient).all():
            return (
                f"the gradient in {self._space.names_where(~np.isfinite(gradient))} is not "
                "finite. Look for sqrt, log, abs or a norm at zero, also in the unused branch of "
                "a jnp.where."
            )
        return "the optimiser's update is not finite. Lower its learning rate."

    def _rescaled(self, run: Runs) -> Runs:
        """`run`, or L-BFGS begun again in measured units if poor ones are holding it back.

        It looks before it gives up, now and then in a long run, and on its first step or a failure
        if the units seem wrong. Nothing is remembered outside `run`, so resuming changes nothing.
        """
        if not isinstance(self._optimizer, Lbfgs):
            return run
        state = run.optimizer_state
        steps = int(run.steps)
        is_stalled = run.stale_steps >= self._patience and not run.failed
        is_slow = _is_check_due(steps) and not run.failed
        # A failure at the very first step is the start's own fault, and no units would mend it.
        may_blame_units = steps > 1 if run.failed else steps == 1
        is_suspect = may_blame_units and scales.look_unequal(
            self._space, state.x, state.loss, state.gradient, state.units
        )
        if not (is_stalled or is_slow or is_suspect):
            return run
        x = np.asarray(run.best_x)
        found = scales.survey(self._evaluate, self._space, x, state.units, self._tol)
        were_far = is_suspect and scales.is_far(found.units / state.units)
        is_worth_restart = is_stalled or were_far or found.imbalance > _IMBALANCE
        if not (found.gain and is_worth_restart):
            return run
        return run._replace(
            x=found.x,
            optimizer_state=self._optimizer.restarted(state, found.units),
            stale_steps=0,
            failed=False,
            loss=np.inf if run.failed else run.loss,  # In a history, NaN is the end of a start.
        )

    def _evaluate(self, x: scales.Point) -> tuple[float, scales.Point]:
        run = self._step_alone(_take(self.fresh, 0)._replace(x=x))
        return float(run.loss), np.asarray(run.gradient)

    @cached_property
    def _alone(self) -> Callable[..., list[Array]]:
        """The step of one start, on its leaves. If the loss can raise doubts, their flags lead."""
        with failures_as_nan():
            step = jax.jit(as_function(self._program))
            return step.lower(*jax.tree.leaves(_take(self.fresh, 0))).compile(OPTIONS)

    @cached_property
    def _together(self) -> Callable[[Runs], Runs] | None:
        """The step of all starts at once, if their gradients fit in memory together."""
        with failures_as_nan(), suppress(MemoryLimitError):
            return jax.jit(jax.vmap(self._step)).lower(self.fresh).compile(OPTIONS)

    def _step_alone(self, run: Runs) -> Runs:
        compiled = self._alone
        leaves, structure = jax.tree.flatten(run)
        try:
            outputs = compiled(*leaves)
            if self._doubts:
                _flags, *outputs = outputs
            return structure.unflatten(jax.device_get(outputs))
        except Exception as error:  # A callback in the loss can raise anything.
            self._errors[run.x.tobytes()] = error
            unknown = np.nan * run.x
            return run._replace(steps=run.steps + 1, failed=True, loss=np.nan, gradient=unknown)

    def _step_together(self, runs: Runs, live: Bool[np.ndarray, " starts"]) -> Runs | None:
        """All starts in one batch, or None if that raises."""
        if (compiled := self._together) is None:
            return None
        # The place of an ended start repeats a live one, since its own point may be too hard.
        starts = np.where(live, np.arange(len(live)), live.argmax())
        try:
            return jax.device_get(compiled(_take(runs, starts)))
        except Exception:  # Each start then runs alone, which shows whose error it is.
            return None

    def _begin_one(self, x: Vector) -> Runs:
        zero = jnp.zeros((), int)
        unknown = jnp.full((), np.inf, float)
        return Runs(
            x=x,
            optimizer_state=self._optimizer.init(x),
            best_x=x,
            best_loss=unknown,
            steps=zero,
            reference_loss=unknown,
            stale_steps=zero,
            failed=jnp.zeros((), bool),
            loss=unknown,
            gradient=jnp.zeros_like(x),
        )

    def _objective(self, x: Vector) -> Float[Array, ""]:
        value = self._loss(self._space.to_params(x))
        is_number = isinstance(value, jax.Array | np.ndarray | np.number | int | float)
        if not is_number or np.ndim(value) != 0 or jnp.iscomplexobj(value):
            got = type(value).__name__
            if is_number:
                got = f"{jnp.result_type(value)} of shape {np.shape(value)}"
            raise TypeError(
                f"`loss` must return one real number, but returned {got}. "
                "Reduce it with .real, .sum() or .mean()."
            )
        return jnp.asarray(value, dtype=float)

    @full_precision()
    def _advance_one(self, run: Runs) -> Runs:
        loss, gradient = jax.value_and_grad(self._objective)(run.x)
        proposal, state = self._optimizer.propose(run.optimizer_state, run.x, loss, gradient)
        is_finite = jnp.isfinite(loss) & jnp.isfinite(gradient).all() & jnp.isfinite(proposal).all()
        is_best = jnp.isfinite(loss) & (loss < run.best_loss)
        has_progressed = loss + self._tol * jnp.abs(loss) < run.reference_loss
        # A failed step keeps its point and the optimiser's state, so that it can be tried again.
        return Runs(
            x=jnp.where(is_finite, proposal.clip(self._space.lower, self._space.upper), run.x),
            optimizer_state=jax.tree.map(
                lambda new, old: jnp.where(is_finite, new, old).astype(old.dtype),
                state,
                run.optimizer_state,
            ),
            best_x=jnp.where(is_best, run.x, run.best_x),
            best_loss=jnp.where(is_best, loss, run.best_loss),
            steps=run.steps + 1,
            reference_loss=jnp.where(has_progressed, loss, run.reference_loss),
            stale_steps=jnp.where(has_progressed, 0, run.stale_steps + 1),
            failed=~is_finite,
            loss=loss,
            gradient=gradient,
        )
