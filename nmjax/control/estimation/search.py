"""The Levenberg-Marquardt search for the least χ², within bounds and in any units.

Each parameter is measured in the unit that moves the residuals by one, so its own unit drops out.
The search ends when the step that is left is a small share of a standard error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nmjax._util.precision import epsilon
from nmjax.control.estimation.measurements import Measurements, Residuals
from nmjax.control.estimation.model import CompiledModel, Point

# A step goes at most this share of the way to a bound, so a positive parameter stays positive.
_TO_BOUND = 0.9
# Nor is it longer than this many times the parameter, since a wild model can take hours to solve.
_MOST_GROWTH = 10
# The search gives up after so many refused steps, each at most half as long as the one before.
_MOST_REFUSED = 30
# The errors of a solver can hide so small a step, in standard errors, and then refuse a few.
_HIDDEN_STEP = 0.03
_FEW_REFUSED = 3
# A correction for curvature is trusted up to this many times the length of its step.
_MOST_BEND = 1.0

Flags = Bool[np.ndarray, " parameters"]


def least_singular_value() -> float:
    """Of a Jacobian with unit columns. A combination with a smaller one changes nothing."""
    return epsilon() ** 0.45


class Landscape(NamedTuple):
    """χ² as a function of the vector of parameters.

    Attributes:
        sizes: The size of each at the first start. One that began at zero has none, which is inf.
    """

    model: CompiledModel
    data: Measurements
    lower: Point
    upper: Point
    sizes: Point

    def at(self, x: Point) -> Residuals:
        return self.data.residuals(x, self.model(x))

    def sensitivities(self, here: Residuals) -> Point:
        """The norm of each column of the Jacobian, or zero if it holds only rounding."""
        norms = np.linalg.norm(here.jacobian, axis=0)
        rounding = epsilon() ** 0.8 * self.data.size / np.maximum(self.sizes, abs(here.x))
        return np.where(norms > rounding, norms, 0)

    def room(self, x: Point, growth: float) -> tuple[Point, Point]:
        """The most negative and the most positive move from `x`."""
        longest = growth * np.maximum(self.sizes, abs(x))
        down = np.maximum(_TO_BOUND * (self.lower - x), -longest)
        return down, np.minimum(_TO_BOUND * (self.upper - x), longest)

    def scatter(self, here: Residuals) -> float:
        """The typical residual, which is never taken to be under the rounding of the data."""
        freedom = max(self.data.count_used - len(here.x), 1)
        return max(np.sqrt(here.chi_squared / freedom), epsilon() ** 0.6 * self.data.size)


class Ending(NamedTuple):
    """Where and why the search from one start ended.

    Attributes:
        history: The least χ² after each evaluation.
        is_pinned: Which parameters lie at a bound, with χ² falling beyond it.
        remaining: The length of the Gauss-Newton step from there, in standard errors.
        failure: The latest point at which the model failed, if no step has succeeded since.
    """

    best: Residuals
    status: str
    history: list[float]
    is_pinned: Flags
    remaining: float
    failure: Point | None


class _Linearised(NamedTuple):
    """Near a point, a move δ changes χ² by scale² (‖q + R d‖² − ‖q‖²), with d = δ/units.

    QR is the Jacobian in d, and q is Qᵀ times the residuals, both divided by `scale`.
    """

    Q: Float[np.ndarray, "data parameters"]
    R: Float[np.ndarray, "parameters parameters"]
    q: Point
    scale: float
    units: Point


class Search:
    """The search from one start."""

    def __init__(self, landscape: Landscape, start: Residuals, tol: float) -> None:
        self._landscape = landscape
        self._tol = tol
        self._history = [start.chi_squared]
        self._step_size = 1.0
        self._largest_norms = np.zeros(len(start.x))
        self._move_to(start)

    def run(self, steps: int, on_step: Callable[[float], object]) -> Ending:
        try:
            while (status := self._status(steps)) is None:
                self._step(steps)
                on_step(self._here.chi_squared)
        except KeyboardInterrupt:
            status = "interrupted"
        remaining = self._decrement / self._deviation
        if status != "interrupted" and remaining <= self._tol:
            status = "converged"
        return Ending(self._here, status, self._history, self._is_pinned, remaining, self._failure)

    @property
    def _deviation(self) -> float:
        """That of a residual. The search aims at the scatter, which is less for exact data."""
        return max(self._scatter, float(self._landscape.data.has_errors))

    def _move_to(self, here: Residuals) -> None:
        landscape = self._landscape
        norms = landscape.sensitivities(here)
        # A parameter whose effect fades keeps its unit, or its steps would grow without end.
        self._largest_norms = np.maximum(self._largest_norms, norms)
        self._scatter = landscape.scatter(here) or 1.0
        is_falling = here.jacobian.T @ here.values > 0
        distance = np.where(is_falling, here.x - landscape.lower, landscape.upper - here.x)
        reach = self._tol * self._scatter / np.where(norms > 0, norms, np.inf)
        self._is_pinned = distance <= np.maximum(reach, 10 * epsilon() * abs(here.x))
        self._is_free = (norms > 0) & ~self._is_pinned
        columns = here.jacobian[:, self._is_free] / norms[self._is_free]
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        reached = left[:, singular > least_singular_value()]
        self._decrement = float(np.linalg.norm(reached.T @ here.values))
        self._here = here
        self._refused = 0
        self._longest = np.inf
        self._failure = None

    def _status(self, steps: int) -> str | None:
        if self._decrement <= self._tol * self._scatter:
            return "converged"
        # Data with no noise are met only as closely as the model is solved.
        noise = max(_HIDDEN_STEP * self._deviation, self._solver_error())
        if self._refused >= _FEW_REFUSED and self._decrement <= noise and self._failure is None:
            return "converged"
        if self._refused >= _MOST_REFUSED:
            return "stalled"
        return "max_steps" if len(self._history) >= steps else None

    def _solver_error(self) -> float:
        data = self._landscape.data
        mean = np.average(data.values, weights=data.weights**2)
        return epsilon() ** 0.4 * float(np.linalg.norm(data.weights * (data.values - mean)))

    def _linearised(self) -> _Linearised:
        here = self._here
        size = len(here.x)
        inverse = 1 / np.where(self._is_free, self._largest_norms, np.inf)
        # The rows of zeros make R square even if there are fewer data than parameters.
        Q, R = np.linalg.qr(np.r_[here.jacobian * inverse, np.zeros((size, size))])
        Q = Q[:-size]
        scale = self._decrement
        units = np.where(self._is_free, scale * inverse, 1)
        return _Linearised(Q, R, Q.T @ here.values / scale, scale, units)

    def _step(self, steps: int) -> None:
        here = self._here
        model = self._linearised()
        step = self._promising_step(model)
        if step is None:
            self._refused = _MOST_REFUSED
            return
        trial = self._landscape.at(here.x + step * model.units)
        accepts, factor = self._judged(model, step, trial)
        has_steps_left = len(self._history) + 1 < steps
        if factor <= 1 and has_steps_left and (bent := self._bent(model, step, trial)) is not None:
            self._history.append(here.chi_squared)
            trial = min(trial, self._landscape.at(bent), key=lambda each: each.chi_squared)
            accepts, factor = self._judged(model, step, trial)
        self._step_size = min(self._step_size * factor, least_singular_value() ** -2)
        if accepts:
            self._move_to(trial)
        else:
            self._refused += 1
            self._longest = np.linalg.norm(step) / 2
            self._failure = trial.x if trial.chi_squared == np.inf else self._failure
        self._history.append(self._here.chi_squared)

    def _judged(self, model: _Linearised, step: Point, trial: Residuals) -> tuple[bool, float]:
        """Whether to move to `trial`, and the factor for the step size."""
        from nmjax.control.estimation.trust_region import judged  # A slow import.

        change = (trial.chi_squared - self._here.chi_squared) / model.scale / model.scale
        # Any large rise is refused alike, and so single precision does not overflow.
        accepts, factor = judged(model.R, model.q, step, min(change, 1.0))
        return bool(accepts), float(factor)

    def _bent(self, model: _Linearised, step: Point, trial: Residuals) -> Point | None:
        """The end of a disappointing step, moved back into the curved valley that it has left.

        This is the geodesic acceleration of Transtrum and Sethna (arXiv:1201.5885). The trial
        has already shown how far the residuals leave their tangent, which is their curvature.
        """
        from nmjax.control.estimation.trust_region import damped_step  # A slow import.

        if trial.chi_squared == np.inf:
            return None
        here = self._here
        miss = trial.values - here.values - here.jacobian @ (trial.x - here.x)
        seen = model.Q.T @ miss / model.scale
        bend = np.asarray(damped_step(model.R, seen, self._step_size), float) * self._is_free
        move = (step + bend) * model.units
        down, up = self._landscape.room(here.x, _MOST_GROWTH)
        is_slight = np.linalg.norm(bend) <= _MOST_BEND * np.linalg.norm(step)
        return here.x + move if is_slight and np.all((down <= move) & (move <= up)) else None

    def _promising_step(self, model: _Linearised) -> Point | None:
        """A step that the linear model expects to help, and is shorter than any refused one."""
        while self._step_size > 2 * epsilon():
            step = self._bounded_step(model)
            moved = model.R @ step
            if moved @ (2 * model.q + moved) < 0 and np.linalg.norm(step) <= self._longest:
                return step
            self._step_size /= 4
        return None

    def _bounded_step(self, model: _Linearised) -> Point:
        """Parameters that would go too far stop short, and the others are solved for again."""
        from nmjax.control.estimation.trust_region import damped_step  # A slow import.

        down, up = (x / model.units for x in self._landscape.room(self._here.x, _MOST_GROWTH))
        is_free = self._is_free
        step = np.zeros(len(is_free))
        while True:
            held = model.q + model.R @ np.where(is_free, 0, step)
            solved = np.asarray(damped_step(model.R * is_free, held, self._step_size), float)
            wanted = np.where(is_free, solved, step)
            step = np.clip(wanted, down, up)
            is_stopped = (wanted < down) | (wanted > up)
            is_free = is_free & ~is_stopped
            if not is_stopped.any():
                return step
