"""Whether the residuals of a fit look like the noise of its data."""

import numpy as np
from scipy.special import chdtrc

from nmjax._util.precision import epsilon
from nmjax.control.estimation.measurements import Measurements, Residuals

# A right model with right errors is doubted this often.
_LEAST_PROBABILITY = 1e-3
# Neighbouring residuals follow each other if their correlation is this high, and is this many
# standard deviations from zero.
_CORRELATED = 0.5
_SIGNIFICANT = 4


def p_value(chi_squared: float, freedom: int) -> float:
    """The probability of a χ² at least this large."""
    return float(chdtrc(freedom, chi_squared)) if freedom else 1.0


def poor_fit_doubts(data: Measurements, best: Residuals, freedom: int) -> list[str]:
    if data.has_errors:
        if p_value(best.chi_squared, freedom) >= _LEAST_PROBABILITY:
            return []
        return [
            f"The model does not describe the data: the reduced χ² is "
            f"{best.chi_squared / freedom:.3g} for {freedom} degrees of freedom, so the errors "
            "are too small. Improve the model, or try other `starts`. If `sigma` is too low, "
            "correct it or pass `relative_sigma=True`."
        ]
    is_solver_error = np.sqrt(best.chi_squared) <= epsilon() ** 0.35 * data.size
    correlation = _neighbour_correlation(data, best)
    if is_solver_error or not correlation:
        return []
    return [
        f"The residuals are not independent noise: neighbours have the correlation "
        f"{correlation:.2f}, so the errors are too small. Improve the model, or try other `starts`."
    ]


def _neighbour_correlation(data: Measurements, best: Residuals) -> float:
    """The highest along any axis of the data, or zero if none is high and significant."""
    found = 0.0
    for residuals in data.as_arrays(best.values):
        for axis in range(residuals.ndim):
            along = np.moveaxis(residuals, axis, 0)
            products = along[1:] * along[:-1]
            if not products.any():
                continue
            correlation = products.sum() / np.linalg.norm(along[1:]) / np.linalg.norm(along[:-1])
            is_significant = products.sum() > _SIGNIFICANT * np.linalg.norm(products)
            if is_significant and correlation > _CORRELATED:
                found = max(found, float(correlation))
    return found
