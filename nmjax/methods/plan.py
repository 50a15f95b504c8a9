"""What is decided on the host before a program is compiled, and the record that is kept of it."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from nmjax.baths.exponents import ExponentSum
from nmjax.methods.engines import Engine
from nmjax.problem.problem import Problem


class Buckets(Enum):
    """How far the number of a bath's terms may be rounded up, so that nearby ones compile once.

    Attributes:
        EXACT: Not at all, since a spare term would change the equation or cost it dear.
        FINE: A little, since the cost grows with the terms.
        COARSE: To a power of two if the run is small, since the terms cost next to nothing.
    """

    EXACT = auto()
    FINE = auto()
    COARSE = auto()


class Padding(NamedTuple):
    """A method's leave to pad the output times, the pulses' pieces and the baths' terms.

    Attributes:
        terms: How far the terms may be padded.
        exponent_axes: For each block of the memory that has any, how many of its first axes run
            over the exponents.
    """

    terms: Buckets
    exponent_axes: tuple[tuple[str, int], ...] = ()


Planned = TypeVar("Planned", covariant=True)


class Plan(NamedTuple, Generic[Planned]):
    """How a job will be solved.

    Attributes:
        method: The method with its engine, and with any structure that its program is made for.
        problem: The problem, with its state and its operators in the forms that the engine takes.
        memory: The complex numbers that the engine holds for one member, beside what the method's
            `prepare` counts.
        padding: What may be padded, if anything.
    """

    method: Planned
    problem: Problem
    memory: float = 0.0
    padding: Padding | None = None


class Convergence(NamedTuple):
    """The tolerance of a search, the error that it reached, and its truncation in words."""

    tol: float
    error: float
    truncation: str


@dataclass(frozen=True, eq=False)
class Record:
    """What nmjax chose for one run. A method that holds one repeats that run.

    Attributes:
        engine: The engine that ran.
        fits: For each coupling term, the fit that took the place of its environment, or None. It
            is empty if there was no fit.
        convergence: What a search for a tolerance found, if there was one.
        remarks: What else was done, as pairs of a heading and its words.
    """

    engine: Engine
    fits: tuple[ExponentSum | None, ...] = ()
    convergence: Convergence | None = None
    remarks: tuple[tuple[str, str], ...] = ()

    @cached_property
    def _key(self) -> tuple:
        """A record can be a constant of the user's program, so it compares by value."""
        fits = (None if fit is None else np.r_[fit.c, fit.nu].tobytes() for fit in self.fits)
        return self.engine, self.convergence, self.remarks, *fits

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def rows(self) -> list[tuple[str, str]]:
        """The record in words."""
        terms = ", ".join(str(fit.terms) for fit in self.fits if fit is not None)
        fits = f"sums of {terms} exponentials" if terms else "none, the baths were used as given"
        rows = [("engine", str(self.engine)), ("fits", fits), *self.remarks]
        if self.convergence is not None:
            tol, error, truncation = self.convergence
            rows.append(
                ("search", f"{truncation}, which erred by about {error:.0e} at tol={tol:g}")
            )
        return rows
