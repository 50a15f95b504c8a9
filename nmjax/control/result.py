"""What an optimisation returns."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree


class OptimizeResult(eqx.Module):
    """The best parameters that `optimize` saw, and how it got there.

    Attributes:
        params: The best parameters, in the structure that was passed in.
        loss: Their loss.
        history: The loss at each step of the start that found them, `(steps,)`.
        histories: The same for every start, `(starts, steps)`, with NaN once a start has ended.
        status: Why the best start ended: "converged", "max_steps", "failed" or "interrupted".
            An optax optimiser that stalls away from a minimum has "failed".
        message: The same in words, with the step and the cause of every failure.
        varied: The names of the leaves that were optimised.
        candidates: The best parameters of every start, in order, to judge by another model.

    Examples:
        >>> best = nm.optimize(lambda x: (x - 3) ** 2, 0.0, starts=2, progress=False)
        >>> best.status, round(float(best.params), 6), len(best.candidates)
        ('converged', 3.0, 2)
    """

    params: PyTree
    loss: float
    history: Float[np.ndarray, " steps"]
    histories: Float[np.ndarray, "starts most_steps"]
    status: str = eqx.field(static=True)
    message: str = eqx.field(static=True)
    varied: tuple[str, ...] = eqx.field(static=True)
    candidates: tuple[PyTree, ...] = ()

    def __repr__(self) -> str:
        starts = f", best of {len(self.histories)} starts" if len(self.histories) > 1 else ""
        return (
            f"OptimizeResult: {self.status}{starts}\n"
            f"  loss    {self.loss:.6g}, from {self.history[0]:.6g} in {len(self.history)} steps\n"
            f"  varied  {', '.join(self.varied)}\n"
            f"  {self.message}"
        )
