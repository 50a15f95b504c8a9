"""Control amplitudes u(t), as pytrees that tell the integrator where to end its steps."""

from nmjax.problem.pulses.arguments import Bounds
from nmjax.problem.pulses.base import Pulse, declares_order
from nmjax.problem.pulses.shapes import Fourier, Gaussian, PiecewiseConstant, Spline

__all__ = [
    "Bounds",
    "Fourier",
    "Gaussian",
    "PiecewiseConstant",
    "Pulse",
    "Spline",
    "declares_order",
]
