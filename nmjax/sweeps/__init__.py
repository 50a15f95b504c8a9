"""One function run over many parameter values, in chunks, on every device."""

from nmjax.sweeps.result import SweepResult
from nmjax.sweeps.run import sweep

__all__ = ["SweepResult", "sweep"]
