"""Gradient-based optimisation of pulses, cycles and bath parameters."""

from nmjax.control.driver import optimize
from nmjax.control.result import OptimizeResult

__all__ = ["OptimizeResult", "optimize"]
