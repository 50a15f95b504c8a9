"""The loop over steps: when it stops, what it records and how it reports its end."""

from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nmjax._util.errors import SolverError
from nmjax._util.progress import progress_bar
from nmjax.baths.backend import Values
from nmjax.control.checkpoint import OptimizeCheckpoint
from nmjax.control.descent import Descent, Runs
from nmjax.control.parameters import Parameters
from nmjax.control.result import OptimizeResult

# A save waits for the disk, which takes longer than a step of a small model.
_SECONDS_BETWEEN_SAVES = 2.0


class Stopping(NamedTuple):
    """The rules that end a start. Reaching the target ends them all."""

    steps: int
    patience: int
    target: float

    def live(self, runs: Runs) -> Bool[np.ndarray, " starts"]:
        """The starts that go on."""
        unfinished = (runs.steps < self.steps) & (runs.stale_steps < self.patience)
        return np.asarray(unfinished & ~runs.failed & (runs.best_loss.min() > self.target))


class Search:
    """Steps all starts to their end, and holds on to the best points whatever goes wrong."""

    def __init__(
        self,
        descent: Descent,
        runs: Runs,
        stopping: Stopping,
        checkpoint: OptimizeCheckpoint | None,
    ) -> None:
        self._descent = descent
        self._stopping = stopping
        self._checkpoint = checkpoint
        saved = checkpoint.restore(descent) if checkpoint else None
        runs, histories = saved or (runs, np.empty((len(runs.x), 0)))
        # A start that failed tries its point again, in case the loss has been mended since.
        steps: Values = np.where(runs.failed, runs.steps - 1, runs.steps)
        none_failed: Values = np.zeros_like(runs.failed)
        self._runs = runs._replace(failed=none_failed, steps=steps)
        self._losses = [row.tolist() for row in histories]
        self._cut_short: BaseException | None = None

    def run(self, progress: bool) -> None:
        """Step until every start has ended, or until Ctrl-C or an error in the loss."""
        self._save()  # An unwritable path should fail now, and not after the work.
        done = int(self._runs.steps.max())
        try:
            with progress_bar(self._stopping.steps, "optimize", show=progress, done=done) as bar:
                while (live := self._stopping.live(self._runs)).any():
                    self._step(live)
                    best = self._runs.best_loss.min()
                    bar.set_postfix_str(f"best loss {best:.6g}", refresh=False)
                    bar.update()
                    if monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES:
                        self._save()
        except (KeyboardInterrupt, Exception) as error:
            if not np.isfinite(self._runs.best_loss).any():
                raise
            self._cut_short = error
        try:
            self._save()
        except OSError as error:  # A full disk must not cost the result as well.
            self._cut_short = error

    def _step(self, live: Bool[np.ndarray, " starts"]) -> None:
        runs = self._descent.advance(self._runs, live)
        for start in np.flatnonzero(live):
            # A resumed start may have the NaN of its failure, or of padding, from this step on.
            del self._losses[start][runs.steps[start] - 1 :]
            self._losses[start].append(float(runs.loss[start]))
        self._runs = runs  # Last, so that Ctrl-C leaves a whole step or none of it.

    def _histories(self) -> Float[np.ndarray, "starts steps"]:
        histories = np.full((len(self._losses), int(self._runs.steps.max())), np.nan)
        for row, losses, steps in zip(histories, self._losses, self._runs.steps, strict=True):
            row[:steps] = losses[:steps]
        return histories

    @property
    def _best_start(self) -> int:
        return int(np.argmin(self._runs.best_loss))

    def _save(self) -> None:
        if self._checkpoint:
            self._checkpoint.save(self._runs, self._histories())
        self._saved_at = monotonic()

    def trouble(self) -> dict[int | None, str]:
        """A sentence for each start that failed or stalled, and under None for an end to all."""
        runs = self._runs
        sentences = {}
        if self._cut_short is not None:
            error = self._cut_short
            is_ctrl_c = isinstance(error, KeyboardInterrupt)
            cause = "Ctrl-C." if is_ctrl_c else f"{type(error).__name__}: {error}"
            sentences[None] = f"Stopped at step {runs.steps.max()} by {cause}"
        for start in np.flatnonzero(runs.failed).tolist():
            who = f"Start {start} failed" if len(runs.x) > 1 else "Failed"
            loss = float(runs.loss[start])
            cause = self._descent.explain_failure(runs.x[start], loss, runs.gradient[start])
            sentences[start] = f"{who} at step {runs.steps[start] - 1}: {cause}"
        best = self._best_start
        is_stale = runs.stale_steps[best] >= self._stopping.patience
        claims_minimum = is_stale and runs.best_loss[best] > self._stopping.target
        if claims_minimum and None not in sentences and best not in sentences:
            with suppress(KeyboardInterrupt):  # Giving up on the check must not lose the result.
                if cause := self._descent.explain_stall(runs, best, self._losses[best][0]):
                    sentences[best] = f"Stalled at step {runs.steps[best] - 1}: {cause}"
        return sentences

    def doubts(self) -> list[str]:
        """The accuracy warnings at the best point of all starts."""
        if self._cut_short is None:
            with suppress(KeyboardInterrupt):
                return self._descent.doubts_at(self._runs.best_x[self._best_start])
        return []

    def result(self, space: Parameters, trouble: dict[int | None, str]) -> OptimizeResult:
        """The best point of all starts."""
        runs = self._runs
        histories = self._histories()
        best = self._best_start
        if not np.isfinite(runs.best_loss[best]):
            raise SolverError(f"The optimisation could not begin. {trouble[0]}")
        if None in trouble or best in trouble:
            is_ctrl_c = isinstance(self._cut_short, KeyboardInterrupt)
            status = "interrupted" if is_ctrl_c else "failed"
            sentences = []
        else:
            status, sentences = self._ordinary_end(best)
        candidates = tuple(map(space.to_params, runs.best_x))
        return OptimizeResult(
            params=candidates[best],
            loss=float(runs.best_loss[best]),
            history=histories[best, : runs.steps[best]],
            histories=histories,
            candidates=candidates,
            status=status,
            message=" ".join([*sentences, *trouble.values()]),
            varied=space.names,
        )

    def _ordinary_end(self, start: int) -> tuple[str, list[str]]:
        runs = self._runs
        stopping = self._stopping
        if runs.best_loss[start] <= stopping.target:
            return "converged", [f"The loss reached the target, {stopping.target:g}."]
        if runs.stale_steps[start] < stopping.patience:
            return "max_steps", [f"All {stopping.steps} steps were used. Raise `steps` to go on."]
        sentences = [f"The loss stopped falling for {stopping.patience} steps."]
        if runs.best_loss[start] == self._losses[start][0]:
            sentences.append(
                "No step improved on the start. If that is a stationary point, as a pulse of "
                "zeros often is, begin elsewhere or use `starts=`."
            )
        return "converged", sentences
