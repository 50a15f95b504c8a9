"""The Lindblad equation by the engines that keep the digits of small entries.

A polynomial in the generator commutes with any scaling of the levels. So in the user's basis, an
entry that a weak drive keeps at 1e-30 is as accurate, relative to its size, as one of size one.
That does not hold in an eigenbasis, or for steps whose length only the large entries control.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon, is_double
from nmjax._util.tracing import is_traced
from nmjax.methods.bath_free.equation import LindbladEquation
from nmjax.methods.bath_free.method import BathFree
from nmjax.methods.engines import Engine, Exponential, FaberSeries
from nmjax.methods.equation import Equation
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method
from nmjax.methods.workload import Workload
from nmjax.problem.problem import Problem


class ScaleFree(BathFree):
    """For a constant model with Lindblad operators alone.

    Attributes:
        has_faint_drive: Whether a search for symmetries would take some of H for rounding.
    """

    has_faint_drive: bool = eqx.field(default=False, static=True)

    @classmethod
    def of(cls, method: Method, problem: Problem) -> "ScaleFree":
        if is_traced(problem.H):
            return method._as_method(cls)
        sizes = abs(np.asarray(problem.H))
        is_faint = (sizes > 0) & (sizes < 16 * epsilon() * sizes.max())
        return with_fields(method._as_method(cls), has_faint_drive=bool(is_faint.any()))

    @staticmethod
    def can_replace(method: Method, problem: Problem) -> bool:
        has_memory = problem.start is not None and bool(problem.start.baths)
        if problem.has_baths or problem.is_driven or has_memory or not problem.couplings:
            return False
        return method.is_lindblad_without_baths and method.solver is None and is_double()

    @property
    def is_lindblad_without_baths(self) -> bool:
        return False  # `BathFree` must not take its place.

    @property
    def _keeps_structure(self) -> bool:
        return not self.has_faint_drive

    def equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        return LindbladEquation(Frame(problem, duration, keeps_basis=True))

    def _engines(self, work: Workload) -> list[Engine]:
        return [Exponential(), FaberSeries()]
