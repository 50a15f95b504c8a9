"""Control amplitudes u(t), as pytrees that tell the integrator where to end its steps."""

from nmjax.problem.pulses.arguments import Bounds
from nmjax.problem.pulses.base import Pulse, PulsePart, declares_order
from nmjax.problem.pulses.carrier import Carrier, ConstantPulse
from nmjax.problem.pulses.ends import Pinned, Tapered
from nmjax.problem.pulses.filtered import Filtered
from nmjax.problem.pulses.sampled import Sampled
from nmjax.problem.pulses.shapes import Fourier, Gaussian, PiecewiseConstant, Spline

__all__ = [
    "Bounds",
    "Carrier",
    "ConstantPulse",
    "Filtered",
    "Fourier",
    "Gaussian",
    "PiecewiseConstant",
    "Pinned",
    "Pulse",
    "PulsePart",
    "Sampled",
    "Spline",
    "Tapered",
    "declares_order",
]
