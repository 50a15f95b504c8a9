"""What a fit to data returns."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nmjax._util.precision import full_precision
from nmjax._util.tables import PrintsAsTables, Table
from nmjax.control.estimation.goodness import p_value
from nmjax.control.result import OptimizeResult


class Refitter:
    """A function that holds a compiled model. A file or a pickle goes without it."""

    def __init__(self, function: Callable[[PyTree, PyTree], "LeastSquaresResult"]) -> None:
        self.function = function

    def __reduce__(self) -> tuple:
        return type(None), ()


class LeastSquaresResult(PrintsAsTables, OptimizeResult):
    """The parameters that fit some data best, and how well the data fix them.

    It is an `OptimizeResult` whose `loss` is χ² for each datum. Its `status` is "converged",
    "max_steps", "stalled" or "interrupted".

    Attributes:
        params: The estimates, in the structure that was passed in.
        labels: The name of each real number that was varied, such as "gamma" or "c[2].imag".
        estimates: Their values, `(n,)`.
        covariance: Their covariance, `(n, n)`. A parameter that the data leave free has inf on
            the diagonal, and zeros in the rest of its row and column.
        chi_squared: Σ |model − data|²/σ². With no `sigma`, σ is 1.
        degrees_of_freedom: The number of real data, less the rank of the Jacobian.
        has_sigma: Whether the errors rest on `sigma`. If not, they come from the residuals.
        fitted: The model at the estimates.
        undetermined: The labels of the parameters that the data do not fix.
        doubts: Every warning that the fit raised.

    Examples:
        >>> line = nm.least_squares(lambda a: a * np.arange(3.0), 1.0, [0.1, 1.9, 4.05], sigma=0.1)
        >>> round(float(line.params), 3), round(float(line.errors), 3)
        (2.0, 0.045)
    """

    labels: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    estimates: Float[np.ndarray, " n"] = eqx.field(kw_only=True)
    covariance: Float[np.ndarray, "n n"] = eqx.field(kw_only=True)
    chi_squared: float = eqx.field(kw_only=True)
    degrees_of_freedom: int = eqx.field(static=True, kw_only=True)
    has_sigma: bool = eqx.field(static=True, kw_only=True)
    fitted: PyTree = eqx.field(kw_only=True)
    undetermined: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    doubts: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    # For each leaf of `params`, whether it was varied.
    _is_varied: tuple[bool, ...] = eqx.field(static=True, kw_only=True)
    _refitter: Refitter | None = eqx.field(static=True, default=None, kw_only=True)

    __repr__ = PrintsAsTables.__repr__

    @property
    def errors(self) -> PyTree:
        """One standard deviation of each estimate, in the structure of `params`.

        A leaf that was held has None. A complex one has those of its two parts as its parts.
        """
        return self._as_params(self._deviations, keeps_held=False)

    @property
    def correlation(self) -> Float[np.ndarray, "n n"]:
        """The covariance in units of the errors, from −1 to 1."""
        units = np.where((self._deviations > 0) & (self._deviations < np.inf), self._deviations, 1)
        is_diagonal = np.eye(len(units), dtype=bool)
        return np.where(is_diagonal, 1.0, self.covariance / np.outer(units, units))

    @property
    def reduced_chi_squared(self) -> float:
        """χ² for each degree of freedom: near 1 for a right model with the right `sigma`."""
        return self.chi_squared / max(self.degrees_of_freedom, 1)

    @property
    def p_value(self) -> float | None:
        """The probability that a right model has a χ² this large, or None without `sigma`."""
        return p_value(self.chi_squared, self.degrees_of_freedom) if self.has_sigma else None

    @full_precision()
    def propagate(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """A function of the parameters, and its standard error to first order.

        Args:
            function: From `params` to real arrays. JAX must be able to differentiate it.

        Returns:
            Its value at the estimates, and the error of each entry, with correlations counted.
            That is inf where it depends on a parameter that the data leave free.

        Examples:
            >>> fit = nm.least_squares(lambda a: a * np.ones(4), 1.0, np.full(4, 2.0), sigma=0.2)
            >>> [round(float(x), 3) for x in fit.propagate(lambda a: a**2)]
            [4.0, 0.4]
        """

        def twice(x: Array) -> tuple[PyTree, PyTree]:
            value = function(self._as_params(x, keeps_held=True))
            if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
                raise TypeError("`function` must return real arrays. Return the two parts.")
            return value, value

        is_free = np.isinf(self._deviations)
        covariance = np.where(np.diag(is_free), 0, self.covariance)

        def error(slopes: Array) -> np.ndarray:
            J = np.asarray(slopes, float)
            variance = np.maximum(((J @ covariance) * J).sum(axis=-1), 0)
            return np.where(J[..., is_free].any(axis=-1), np.inf, np.sqrt(variance))

        slopes, value = jax.jacfwd(twice, has_aux=True)(jnp.asarray(self.estimates))
        return value, jax.tree.map(error, slopes)

    def refit(self, data: PyTree, sigma: PyTree = None) -> "LeastSquaresResult":
        """Fit other data from these estimates, with nothing compiled again, as for a bootstrap.

        Args:
            data: New data of the same shapes.
            sigma: Their standard deviations. By default they are those of this fit.

        Returns:
            The new fit, with the same model, bounds and options.

        Examples:
            >>> fit = nm.least_squares(lambda a: a * np.ones(4), 1.0, np.full(4, 2.0), sigma=0.2)
            >>> round(float(fit.refit(np.full(4, 3.0)).params), 6)
            3.0
        """
        if self._refitter is None:
            raise ValueError(
                "A fit that was saved or copied holds no model. Call `least_squares` with its "
                "`params`."
            )
        return self._refitter.function(data, sigma)

    @property
    def _deviations(self) -> Float[np.ndarray, " n"]:
        return np.sqrt(np.diag(self.covariance))

    def _as_params(self, vector: Any, keeps_held: bool) -> PyTree:
        leaves, structure = jax.tree.flatten(self.params)
        first = 0
        for index, (leaf, is_varied) in enumerate(zip(leaves, self._is_varied, strict=True)):
            if not is_varied:
                leaves[index] = leaf if keeps_held else None
                continue
            count = 2 if jnp.iscomplexobj(leaf) else 1
            parts = vector[first : first + count * leaf.size].reshape(count, *leaf.shape)
            first += parts.size
            leaves[index] = jax.lax.complex(*parts) if count == 2 else parts[0]
        return structure.unflatten(leaves)

    def _tables(self) -> list[Table]:
        rows = []
        for label, value, error in zip(self.labels, self.estimates, self._deviations, strict=True):
            remark = "not fixed by the data" if label in self.undetermined else ""
            rows.append((label, _with_error(value, error), remark))
        freedom = f"for {self.degrees_of_freedom} degrees of freedom"
        if self.has_sigma:
            quality = (
                f"The reduced χ² is {self.reduced_chi_squared:.3g} {freedom}. A right model does "
                f"worse with the probability {self.p_value:.2g}."
            )
        else:
            scatter = math.sqrt(self.reduced_chi_squared)
            quality = (
                f"The errors come from the residuals, which scatter by {scatter:.3g} {freedom}."
            )
        title = f"Least squares: {self.status} after {len(self.history)} evaluations"
        return [Table(title, rows), *map(Table, [quality, *self.doubts])]


def _with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to the same place."""
    if not 0 < error < np.inf:
        return f"{value:.6g} ± {error:g}"
    place = math.floor(math.log10(error)) - 1
    leading = math.floor(math.log10(max(abs(value), error)))
    if -4 <= leading < 5 and place <= 0:
        return f"{value:.{min(-place, 20)}f} ± {error:.{min(-place, 20)}f}"
    digits = min(leading - place, 16)
    return f"({value / 10.0**leading:.{digits}f} ± {error / 10.0**leading:.{digits}f})e{leading}"
