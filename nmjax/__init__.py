"""Open quantum systems with memory: compiled, batched and differentiable in JAX."""

from nmjax import precision as precision
from nmjax.baths.exponents import ExponentSum
from nmjax.errors import SolverError, failures_as_nan

__all__ = [
    "ExponentSum",
    "SolverError",
    "failures_as_nan",
]
