"""What nmjax's own methods share: their baths come from the couplings, and from nowhere else."""

from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from nmjax._util.fields import with_fields
from nmjax._util.limits import MAX_SUPEROPERATOR_DIMENSION, memory_limit
from nmjax.methods.closed_system import ClosedSystem
from nmjax.methods.equation import LARGEST_EXPONENTIATED, Equation
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method, RunScales
from nmjax.problem.batches import batch_shape
from nmjax.problem.problem import Problem


class BathMethod(Method):
    """A method that, with no couplings, has no limits of its own and solves a closed system."""

    def prepare(self, problem: Problem, members: int) -> Method:
        return self._prepare(problem, members) if problem.couplings else self

    def equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        if problem.couplings:
            return self._equation(problem, duration)
        return ClosedSystem(Frame(problem, duration))

    @abstractmethod
    def _prepare(self, problem: Problem, members: int) -> Method: ...

    @abstractmethod
    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation: ...

    @property
    def is_lindblad_without_baths(self) -> bool:
        # A batch of methods must keep its axes.
        return self._is_built_in and not batch_shape(self)

    def needs_exponents(self, is_steady: bool) -> bool:
        return self.memory_label is not None

    def _require_bosons(self, problem: Problem) -> None:
        if problem.has_leads:
            raise ValueError(
                f"{self.name} is for bosonic baths, but `couplings` has a fermionic lead. Use "
                "HEOM, or a second-order method such as Redfield."
            )


class SecondOrderMethod(BathMethod):
    """A method of second order in the coupling, whose Lamb shift can be left out."""

    lamb_shift: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        if not isinstance(self.lamb_shift, bool):
            raise TypeError("`lamb_shift` must be True or False.")

    @property
    def name(self) -> str:
        return super().name + ("" if self.lamb_shift else "(lamb_shift=False)")


class MarkovMethod(SecondOrderMethod):
    """A method of second order with no memory. Its constant generator can be exponentiated."""

    @property
    def memory_label(self) -> None:
        return None

    def tuned(self, problem: Problem, scales: Callable[[], RunScales]) -> Method:
        size = problem.dimension
        is_open = self.stiff is None and problem.rho0 is not None and not problem.is_driven
        if not (is_open and LARGEST_EXPONENTIATED < size <= MAX_SUPEROPERATOR_DIMENSION):
            return self
        duration, band, _ = scales()
        radians = 1e3 if np.isnan(duration * band) else min(duration * band, 1e15)
        # In multiplications: of the squarings, and of the steps for each term and each radian.
        squaring = (8 + np.log2(1 + radians)) * size**6
        stepping = 300 * size**3
        is_cheaper = squaring < stepping * radians * len(problem.baths)
        return (
            with_fields(self, stiff=True) if is_cheaper and 16 * size**4 < memory_limit() else self
        )
