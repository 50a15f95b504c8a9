"""The engine whose steps follow the drive and the relaxation, and not the Bohr frequencies."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nmjax._util.fields import with_fields
from nmjax.integrate.ode import SolverOptions
from nmjax.methods.adiabatic.stepper import SuperadiabaticStepper
from nmjax.methods.engines import Collocation
from nmjax.methods.workload import Workload


@dataclass(frozen=True)
class Superadiabatic(Collocation):
    """For the secular equation under a drive. A fast drive makes it a dearer collocation."""

    words: ClassVar[str] = "collocation in a superadiabatic frame"
    # The steps that find their length and pass a few crossings, and the price of each.
    _LEAST_STEPS: ClassVar[int] = 20
    _PRICE: ClassVar[float] = 2.5

    def cost(self, work: Workload) -> float:
        of_drive = np.nan_to_num(work.job.run_scales().drive * work.duration, posinf=1e30)
        steps = self._LEAST_STEPS + of_drive / 4 + work.jump_decay_times / 4 + work.pieces
        return self._PRICE * steps * self._step(work)

    def options(self, options: SolverOptions) -> SolverOptions:
        return with_fields(super().options(options), solver=SuperadiabaticStepper())
