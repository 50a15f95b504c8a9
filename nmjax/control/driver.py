"""The entry point for optimisation."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
from jaxtyping import ArrayLike, PyTree

from nmjax._util.arrays import as_count
from nmjax._util.errors import AccuracyWarning
from nmjax.control.checkpoint import OptimizeCheckpoint
from nmjax.control.descent import Descent
from nmjax.control.optimizers import LearningRate, OptimizerLike
from nmjax.control.parameters import BoundLike, Parameters
from nmjax.control.result import OptimizeResult
from nmjax.control.search import Search, Stopping
from nmjax.control.starts import starting_points

# Momentum carries Adam past a minimum for many steps. L-BFGS stalls only at its end.
_LBFGS_PATIENCE = 10
_OPTAX_PATIENCE = 100


def optimize(
    loss: Callable[[PyTree], ArrayLike],
    params: PyTree,
    *,
    optimizer: OptimizerLike = "lbfgs",
    learning_rate: LearningRate | None = None,
    steps: int = 200,
    vary: str | Iterable[str] | None = None,
    bounds: BoundLike | Mapping[str, BoundLike] | None = None,
    starts: int | Sequence[PyTree] = 1,
    seed: int = 0,
    target: float | None = None,
    tol: float = 1e-8,
    patience: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> OptimizeResult:
    """Minimise `loss(params)` along its gradient, and return the best parameters seen.

    It seeks a local minimum of loss(p) with lower ≤ p ≤ upper. The default optimiser is L-BFGS,
    for which the parameters and the loss may be in any units: it measures the scale of each leaf
    when they seem far apart or the run is long, and again before it reports convergence.

    A loss or gradient that stops being finite ends its start, and Ctrl-C ends them all. Either
    way the best parameters so far come back, with a warning that gives the step and the cause.

    Args:
        loss: A function that JAX can trace, from the parameters to one real number.
        params: The starting point: any pytree, such as an array, a pulse or a dict of them.
        optimizer: "lbfgs", "adam" or any optax optimiser.
        learning_rate: For "adam", a number or an optax schedule. The default is 0.02, times the
            size of any leaf that is above 1e3 or below 1e-3.
        steps: The most steps for each start. A step evaluates the loss and its gradient once.
            Measuring the scales takes a few more evaluations for each leaf.
        vary: The names of the leaves to optimise: dict keys, fields, or dotted paths such as
            "drive.amplitudes". By default every float varies except the timing of a pulse
            (`duration`, `start`, `times`, `center`, `width`), which moves only when named.
        bounds: `(lower, upper)` for all that varies, or a dict of such pairs by name. None is an
            open end. A pulse's own bounds hold as well.
        starts: How many starting points, or a list of further ones. `params` is the first. Random
            ones are uniform between two bounds, and otherwise normal about `params`.
        seed: Seeds the random starts.
        target: Stop as soon as the loss is this low.
        tol: A relative fall in the loss that is smaller than this is not progress.
        patience: End a start after this many steps without progress. The default is 10 for
            "lbfgs" and 100 otherwise.
        checkpoint: A file that is saved every few seconds. If it exists, the run resumes from it.
        progress: Whether to show a progress bar on stderr.

    Returns:
        An `OptimizeResult`. Its `params` have the structure and shapes of the argument, and its
        `histories` the shape `(starts, steps taken)`.

    Raises:
        SolverError: The loss is finite at none of the starting points.
        TypeError: JAX cannot trace the loss, or the optimiser needs more than a gradient.
        ValueError: The checkpoint is damaged, or belongs to another problem.

    Warns:
        AccuracyWarning: If a solve in `loss` is in doubt at the best parameters.

    References:
        D. C. Liu and J. Nocedal, Math. Program. 45, 503 (1989), for L-BFGS.
        D. P. Kingma and J. Ba, arXiv:1412.6980, for Adam.

    Examples:
        >>> loss = lambda p: (p["x"] - 3) ** 2 + (p["y"] - p["x"]) ** 2
        >>> best = nm.optimize(loss, {"x": 0.0, "y": 1.0}, bounds={"x": (0, 2)}, progress=False)
        >>> float(best.params["x"]), round(best.loss, 8)
        (2.0, 1.0)
    """
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of the parameters, but got {loss!r}.")
    if patience is None:
        patience = _LBFGS_PATIENCE if optimizer == "lbfgs" else _OPTAX_PATIENCE
    stopping = _as_stopping(steps, patience, target, tol)
    space = Parameters(params, vary, bounds)
    if vary is None and space.integers:
        warnings.warn(
            f"Integers in `params` are held fixed: {', '.join(space.integers)}. Write them as "
            "floats to optimise them, or name the other leaves in `vary`.",
            stacklevel=2,
        )
    points = starting_points(space, params, starts, seed)
    descent = Descent(loss, space, points, optimizer, learning_rate, tol, stopping.patience)
    file = None if checkpoint is None else OptimizeCheckpoint(checkpoint, space, descent.fresh)
    search = Search(descent, descent.fresh, stopping, file)
    search.run(progress)
    trouble = search.trouble()
    result = search.result(space, trouble)
    if trouble:
        kept = f"The best parameters so far, with loss {result.loss:.6g}, are in the result."
        warnings.warn(" ".join([*trouble.values(), kept]), RuntimeWarning, stacklevel=2)
    for doubt in search.doubts():
        message = f"A solve in `loss` is in doubt at the best parameters. {doubt}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _as_stopping(steps: int, patience: int, target: float | None, tol: float) -> Stopping:
    steps = as_count(steps, "steps")
    patience = as_count(patience, "patience")
    if not isinstance(tol, Real) or not 0 <= tol < 1:
        raise ValueError(f"`tol` is relative, so it must be from 0 to below 1, but got {tol!r}.")
    if target is not None and not np.isfinite(target):
        raise ValueError(f"`target` must be a finite loss or None, but got {target!r}.")
    return Stopping(steps, patience, -np.inf if target is None else float(target))
