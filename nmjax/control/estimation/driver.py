"""The entry point for fitting a model to data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from nmjax._util.arrays import as_count
from nmjax._util.errors import AccuracyWarning, SolverError
from nmjax._util.progress import progress_bar
from nmjax._util.tracing import is_traced, warn_user
from nmjax.control.estimation.covariance import Square, Uncertainty, listed, uncertainty
from nmjax.control.estimation.goodness import poor_fit_doubts
from nmjax.control.estimation.measurements import Measurements
from nmjax.control.estimation.model import CompiledModel, Point
from nmjax.control.estimation.result import LeastSquaresResult, Refitter
from nmjax.control.estimation.search import Ending, Landscape, Search
from nmjax.control.parameters import BoundLike, Parameters, Vector
from nmjax.control.starts import starting_points

# A fit that ends sooner shows no progress bar.
_SECONDS_BEFORE_BAR = 3.0


def least_squares(
    model: Callable[[PyTree], PyTree],
    params: PyTree,
    data: PyTree,
    sigma: PyTree = None,
    *,
    relative_sigma: bool = False,
    vary: str | Iterable[str] | None = None,
    bounds: BoundLike | Mapping[str, BoundLike] | None = None,
    starts: int | Sequence[PyTree] = 1,
    seed: int = 0,
    steps: int = 200,
    tol: float = 1e-3,
    progress: bool = True,
) -> LeastSquaresResult:
    """Fit `model(params)` to `data`, and give the estimates with their covariance.

    It seeks a local minimum of χ² = Σ |model − data|²/σ² by the Levenberg-Marquardt method, with
    the exact Jacobian J of the residuals. The covariance is (JᵀJ)⁻¹. The parameters and the data
    may be in any units. Ctrl-C ends the search, and the best parameters so far come back.

    Args:
        model: A function that JAX can trace, from the parameters to what was measured: an array,
            or a pytree of arrays. The two parts of a complex number count as two data.
        params: The first guess: any pytree of real or complex floats.
        data: The measurements, shaped as the model's output. Masked entries are left out.
        sigma: Their standard deviations: one number, an array, or a pytree like `data`. For
            complex data it is that of each part, or has the two as its own parts. A datum with
            inf is left out. Without `sigma`, one common value is estimated from the residuals.
        relative_sigma: Whether `sigma` is known only up to a factor, which the residuals then fix.
        vary: The names of the leaves to fit, as in `optimize`. The others are held.
        bounds: `(lower, upper)` for all that varies, or a dict of such pairs by name. None is an
            open end. No step lands on a bound, so `(0, None)` keeps a parameter positive.
        starts: How many starting points, or a list of further ones, as in `optimize`.
        seed: Seeds the random starts.
        steps: The most evaluations of the model and its Jacobian, for each start.
        tol: The search ends within this many standard errors of the minimum.
        progress: Whether a fit that takes a while shows a progress bar on stderr.

    Returns:
        A `LeastSquaresResult`, which prints the estimates with their errors.

    Raises:
        SolverError: If the model fails at every starting point.
        ValueError: If `data` holds NaN, or does not match the model.

    Warns:
        AccuracyWarning: If the search has not converged, a solve in the model is in doubt, the
            model misses the data, the data do not fix a parameter, or one ends at a bound.

    References:
        J. J. Moré, in Numerical Analysis, Lecture Notes in Mathematics 630, 105 (1978).

    Examples:
        >>> t = np.linspace(0, 4, 9)
        >>> decay = lambda p: p["height"] * jnp.exp(-p["rate"] * t)
        >>> fit = nm.least_squares(decay, {"height": 1.0, "rate": 1.0}, 2 * np.exp(-t / 2), 0.01)
        >>> round(float(fit.params["rate"]), 4), round(float(fit.errors["rate"]), 4)
        (0.5, 0.0036)
    """
    if not callable(model):
        raise TypeError(f"`model` must be a function of the parameters, but got {model!r}.")
    if is_traced(params, data, sigma):
        raise TypeError(
            "`least_squares` runs a Python loop, so it cannot be called under jit, grad or vmap. "
            "It compiles the model itself, and the result's `refit` takes further data."
        )
    if not (isinstance(tol, Real) and 0 < float(tol) <= 1):
        raise ValueError(f"`tol` is in standard errors, above 0 and up to 1, but got {tol!r}.")
    steps = as_count(steps, "steps")
    space = Parameters(params, vary, bounds)
    if (is_closed := space.lower == space.upper).any():
        raise ValueError(f"`bounds` leave {space.names_where(is_closed)} no room. Use `vary`.")
    if vary is None and space.integers:
        warn_user(
            f"Integers in `params` are held fixed: {', '.join(space.integers)}. Write them as "
            "floats to fit them, or name the other leaves in `vary`."
        )
    points = starting_points(space, params, starts, seed).astype(float)
    study = _Study(
        model=CompiledModel(model, space),
        space=space,
        sizes=np.where(points[0] == 0, np.inf, abs(points[0])),
        sigma=sigma,
        relative_sigma=bool(relative_sigma),
        steps=steps,
        tol=tol,
        progress=progress,
    )
    return study.fit(points, data)


@dataclass(frozen=True)
class _Study:
    """All of a fit except its starts and its data."""

    model: CompiledModel
    space: Parameters
    sizes: Point
    sigma: PyTree
    relative_sigma: bool
    steps: int
    tol: float
    progress: bool

    def fit(
        self, points: Float[np.ndarray, "starts parameters"], data: PyTree
    ) -> LeastSquaresResult:
        space = self.space
        measured = Measurements.of(self.model.form, data, self.sigma, self.relative_sigma)
        if measured.count_used <= (0 if measured.has_errors else len(self.sizes)):
            raise ValueError(
                f"`data` has {measured.count_used} numbers to fit, for {len(self.sizes)} "
                "parameters. Add data. Without a known `sigma`, they must outnumber the parameters."
            )
        landscape = Landscape(self.model, measured, space.lower, space.upper, self.sizes)
        endings = self._searched(landscape, points)
        ending = min(endings, key=lambda each: each.best.chi_squared)
        if endings[-1].status == "interrupted":
            ending = ending._replace(status="interrupted")
        best = ending.best
        labels = _labels(space)
        spread = uncertainty(landscape, best, labels, may_probe=ending.status != "interrupted")
        message = self._ending_in_words(ending)
        doubts = [] if ending.status == "converged" else [message]
        doubts += [f"A solve in `model` is in doubt. {x}" for x in best.prediction.doubts]
        if ending.status == "converged":
            doubts += poor_fit_doubts(measured, best, spread.freedom)
        doubts += spread.doubts + _bound_doubts(ending, spread, labels)
        for doubt in doubts:
            warn_user(doubt, AccuracyWarning)

        histories = np.full((len(endings), max(len(x.history) for x in endings)), np.nan)
        for row, each in zip(histories, endings, strict=True):
            row[: len(each.history)] = each.history
        x = jnp.asarray(best.x)
        params = space.to_params(x)
        varied = jax.tree.structure(params).flatten_up_to(space.to_varied(x))
        is_varied = tuple(leaf is not None for leaf in varied)
        estimates, covariance = _as_given(space, is_varied, best.x, spread.covariance)
        return LeastSquaresResult(
            params=params,
            loss=best.chi_squared / measured.count_used,
            history=np.array(ending.history) / measured.count_used,
            histories=histories / measured.count_used,
            status=ending.status,
            message=message,
            varied=space.names,
            candidates=tuple(space.to_params(jnp.asarray(each.best.x)) for each in endings),
            labels=labels,
            estimates=estimates,
            covariance=covariance,
            chi_squared=best.chi_squared,
            degrees_of_freedom=spread.freedom,
            has_sigma=measured.has_errors,
            fitted=best.prediction.output,
            undetermined=tuple(labels[k] for k in np.flatnonzero(spread.is_loose)),
            doubts=tuple(doubts),
            _is_varied=is_varied,
            _refitter=Refitter(partial(self._refit, best.x)),
        )

    def _refit(self, x: Point, data: PyTree, sigma: PyTree) -> LeastSquaresResult:
        return (self if sigma is None else replace(self, sigma=sigma)).fit(x[None], data)

    def _searched(
        self, landscape: Landscape, points: Float[np.ndarray, "starts parameters"]
    ) -> list[Ending]:
        """The search from each start at which the model is finite."""
        endings = []
        with progress_bar(
            None, "least squares", show=self.progress, delay=_SECONDS_BEFORE_BAR
        ) as bar:

            def show(chi_squared: float) -> None:
                bar.set_postfix_str(f"χ² {chi_squared:.6g}", refresh=False)
                bar.update()

            for x in points:
                start = landscape.at(x)
                if start.chi_squared == np.inf:
                    continue
                endings.append(Search(landscape, start, self.tol).run(self.steps, show))
                if endings[-1].status == "interrupted":
                    break
        if not endings:
            raise SolverError(f"`model` fails at `params`: {self.model.explain_failure(points[0])}")
        return endings

    def _ending_in_words(self, ending: Ending) -> str:
        if ending.status == "converged":
            return f"The minimum is within {ending.remaining:.1g} standard errors."
        if ending.status == "interrupted":
            return "The fit has not converged: it was stopped by Ctrl-C."
        opening = (
            "The fit has not converged, and its errors do not hold: the minimum may be "
            f"{ending.remaining:.2g} standard errors away."
        )
        if ending.failure is not None:
            cause = self.model.explain_failure(ending.failure)
            return f"{opening} On the way there `model` fails: {cause}"
        if ending.status == "max_steps":
            return f"{opening} All {self.steps} steps were used. Raise `steps`, or start closer."
        return (
            f"{opening} No step lowers χ². Start elsewhere, or tighten the tolerances of the "
            "solves in `model`, and make sure that it is smooth."
        )


def _labels(space: Parameters) -> tuple[str, ...]:
    """A name for each entry of the vector of parameters."""
    labels = []
    leaves = jax.tree.leaves(space.to_varied(jnp.zeros(len(space.lower))))
    for name, leaf in zip(space.names, leaves, strict=True):
        entries = [f"{name}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
        parts = [".real", ".imag"] if jnp.iscomplexobj(leaf) else [""]
        labels += [entry + part for part in parts for entry in entries]
    return tuple(labels)


def _as_given(
    space: Parameters, is_varied: Sequence[bool], x: Point, covariance: Square
) -> tuple[Point, Square]:
    """The estimates and their covariance in the user's own numbers.

    The vector differs from those where a complex leaf has a bound, since it is bent onto a disc.
    """

    def given(x: Vector) -> Vector:
        return space.to_vector(list(compress(jax.tree.leaves(space.to_params(x)), is_varied)))

    if not any(map(jnp.iscomplexobj, jax.tree.leaves(space.to_varied(jnp.asarray(x))))):
        return x, covariance
    slopes = np.asarray(jax.jacfwd(given)(jnp.asarray(x)), float)
    is_free = abs(slopes) @ np.isinf(np.diag(covariance)) > 0
    moved = slopes @ np.where(np.isinf(covariance), 0, covariance) @ slopes.T
    moved[is_free[:, None] | is_free] = 0
    moved[np.diag(is_free)] = np.inf
    return np.asarray(given(jnp.asarray(x)), float), moved


def _bound_doubts(ending: Ending, spread: Uncertainty, labels: Sequence[str]) -> list[str]:
    is_at_bound = ending.is_pinned & ~spread.is_loose
    if not is_at_bound.any():
        return []
    return [
        f"The fit ends at a bound of {listed(labels, is_at_bound)}, and the data prefer a value "
        "beyond it. The errors ignore the bound. Widen `bounds`, or hold that value with `vary`."
    ]
