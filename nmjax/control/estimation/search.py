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
    """Near a point, a move δ changes χ² by scale² (‖q + R d‖² − ‖q‖²), with d = δ/units."""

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
                self._step()
                on_step(self._here.chi_squared)
        except KeyboardInterrupt:
            status = "interrupted"
        remaining = self._decrement / self._scatter
        return Ending(self._here, status, self._history, self._is_pinned, remaining, self._failure)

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
        data = self._landscape.data
        # Data with no noise are met only as closely as the model is solved.
        noise = max(_HIDDEN_STEP * max(self._scatter, data.has_errors), self._solver_error())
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
        augmented = np.c_[here.jacobian * inverse, here.values]
        # The rows of zeros make R square even if there are fewer data than parameters.
        triangle = np.linalg.qr(np.r_[augmented, np.zeros((size, size + 1))], mode="r")[:size]
        scale = self._decrement
        units = np.where(self._is_free, scale * inverse, 1)
        return _Linearised(triangle[:, :-1], triangle[:, -1] / scale, scale, units)

    def _step(self) -> None:
        from nmjax.control.estimation.trust_region import judged  # A slow import.

        here = self._here
        model = self._linearised()
        step = self._promising_step(model)
        if step is None:
            self._refused = _MOST_REFUSED
            return
        trial = self._landscape.at(here.x + step * model.units)
        change = (trial.chi_squared - here.chi_squared) / model.scale / model.scale
        # Any large rise is refused alike, and so single precision does not overflow.
        accepts, factor = judged(model.R, model.q, step, min(change, 1.0))
        self._step_size = min(self._step_size * float(factor), least_singular_value() ** -2)
        if accepts:
            self._move_to(trial)
        else:
            self._refused += 1
            self._longest = np.linalg.norm(step) / 2
            self._failure = trial.x if trial.chi_squared == np.inf else self._failure
        self._history.append(self._here.chi_squared)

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
