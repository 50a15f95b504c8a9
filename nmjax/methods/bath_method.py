"""What nmjax's own methods share: their baths come from the couplings, and from nowhere else."""

from abc import abstractmethod
from numbers import Real
from typing import ClassVar, TypeVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from nmjax._util.precision import is_double
from nmjax.methods.closed_system import ClosedSystem
from nmjax.methods.engines import Eigenbasis, Engine
from nmjax.methods.equation import Equation
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method
from nmjax.methods.plan import Buckets, Padding
from nmjax.methods.probe import EquationKind
from nmjax.methods.second_order import FILTERED
from nmjax.methods.workload import Workload
from nmjax.problem.batches import batch_shape
from nmjax.problem.job import Goal
from nmjax.problem.problem import Problem

Number = TypeVar("Number")


def as_python(number: Number) -> Number:
    """Equinox would take a NumPy scalar for an array, and warn of it in a static field."""
    return cast(Number, number.item() if isinstance(number, np.generic) else number)


def require_tolerance(tol: object) -> None:
    least = 1e-7 if is_double() else 1e-4
    if not (isinstance(tol, Real) and least <= float(tol) < 1):
        raise ValueError(f"`tol` must be a number from {least:g} to below 1, not {tol!r}.")


class BathMethod(Method):
    """A method that, with no couplings, has no limits of its own and solves a closed system."""

    # For each block of the memory, how many of its first axes run over the exponents.
    _exponent_axes: ClassVar[tuple[tuple[str, int], ...]] = ((FILTERED, 1),)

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
        return self._keeps_structure and not batch_shape(self)

    def needs_exponents(self, is_steady: bool) -> bool:
        return self.memory_label is not None

    def _declared_kind(self, problem: Problem) -> EquationKind:
        """The kind of `_equation`."""
        return EquationKind()

    def _equation_kind(self, problem: Problem, is_steady: bool) -> EquationKind:
        if not self._keeps_structure:
            return super()._equation_kind(problem, is_steady)
        return self._declared_kind(problem) if problem.couplings else EquationKind()

    def _engines(self, work: Workload) -> list[Engine]:
        problem = work.problem
        is_closed = not problem.couplings and type(self).equation is BathMethod.equation
        is_constant = work.job.goal is Goal.EVOLUTION and not problem.is_driven
        if is_closed and is_constant and self.solver is None:
            return [Eigenbasis()]
        return super()._engines(work)

    def _term_buckets(self, problem: Problem) -> Buckets:
        """How far the terms of the baths may be padded."""
        return Buckets.FINE

    def _padding(self, problem: Problem) -> Padding | None:
        if not self._keeps_structure:
            return None
        # An implicit solver pays for the cube of the number of terms.
        terms = self._term_buckets(problem) if self.solver is None else Buckets.EXACT
        return Padding(terms, self._exponent_axes)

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

    def _term_buckets(self, problem: Problem) -> Buckets:
        return Buckets.COARSE
