"""What nmjax's own methods share: their baths come from the couplings, and from nowhere else."""

from abc import abstractmethod

import equinox as eqx
from jaxtyping import Array, Float

from nmjax.methods.closed_system import ClosedSystem
from nmjax.methods.equation import Equation
from nmjax.methods.method import Method
from nmjax.model.frame import Frame
from nmjax.model.problem import Problem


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
