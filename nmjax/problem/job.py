"""A job: one call of a solver, with its sizes, frequencies and structure.

These are estimates with no derivative. What is concrete stays in NumPy, even under `jit`.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from nmjax._jax.compiling import outside_any_trace
from nmjax._util.precision import tiny
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, namespace
from nmjax.baths.exponents import joined
from nmjax.problem.couplings import CouplingTerm, Lindblad
from nmjax.problem.drives import Driven, Operator, Signal, is_signal
from nmjax.problem.extent import Extent, extent_of_drive
from nmjax.problem.kicked import KickedProblem, KickTerm, is_in_run
from nmjax.problem.problem import Problem
from nmjax.problem.structure import ModelStructure


def frozen(value: Values) -> Values:
    """An array with no derivative, in NumPy unless it is traced."""
    # Under a plain `grad`, only the derivative is traced.
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    return value if is_traced(value) else np.asarray(value)


def norm_bound(matrix: Values) -> Values:
    """A bound on the operator norm of each of `(..., d, d)`, by its row and column sums."""
    size = abs(matrix)
    return (size.sum(axis=-1).max(axis=-1) * size.sum(axis=-2).max(axis=-1)) ** 0.5


class Goal(Enum):
    """What a job solves for, which decides the engines that can serve it.

    Attributes:
        EVOLUTION: States in time, from a given one.
        STEADY_STATE: The state that does not change.
        EVOLUTION_FROM_STEADY_STATE: Both, by the same equation.
        SPECTRUM: The resolvent of the generator.
    """

    EVOLUTION = auto()
    STEADY_STATE = auto()
    EVOLUTION_FROM_STEADY_STATE = auto()
    SPECTRUM = auto()


class RunScales(NamedTuple):
    """The length of a run, a bound on its frequencies, and that of its drives. NaN is unknown."""

    duration: float
    band: float
    drive: float


class UsesBaths(Protocol):
    """What a `Method` says of how its equation meets the baths. Its docstrings explain each."""

    @property
    def name(self) -> str: ...

    @property
    def has_memory(self) -> bool: ...

    @property
    def is_beyond_second_order(self) -> bool: ...

    @property
    def has_hierarchy(self) -> bool: ...

    @property
    def hermitian_fields(self) -> dict[str, Array]: ...

    def needs_exponents(self, is_steady: bool) -> bool: ...

    def levels(self, problem: Problem) -> Operator: ...


# The cached properties of a job that its baths do not change.
_OF_OPERATORS = ("structure", "elapsed", "H", "_operators", "strengths", "band")
# Kicks that are closer than this share of the run count as one, and set no frequency.
_LEAST_KICK_SPACING = 1e-6


@dataclass(frozen=True)
class Job:
    """A method, a problem with its batch axes, and the output times or None for a steady state."""

    method: UsesBaths
    problem: Problem
    ts: Values | None
    goal: Goal = Goal.EVOLUTION

    def with_problem(self, problem: Problem) -> "Job":
        """The job of the same operators, with other baths or in another form."""
        changed = replace(self, problem=problem)
        vars(changed).update({name: x for name, x in vars(self).items() if name in _OF_OPERATORS})
        return changed

    @cached_property
    def structure(self) -> ModelStructure:
        generators = [term.generator for term in self.kicks]
        return ModelStructure(self.problem, [*self.method.hermitian_fields.values(), *generators])

    @property
    def kicks(self) -> tuple[KickTerm, ...]:
        return self.problem.kicks if isinstance(self.problem, KickedProblem) else ()

    @cached_property
    def signals(self) -> list[Signal]:
        """Every pulse and function of time."""
        nodes = jax.tree.leaves(list(self.problem.operators.values()), is_leaf=is_signal)
        return list(filter(is_signal, nodes))

    @cached_property
    def duration(self) -> float:
        """The length of this run, or NaN if it is traced."""
        return np.nan if is_traced(self.elapsed) else float(self.elapsed[-1])

    @cached_property
    def jump_rate(self) -> float:
        """A bound on the rates of the Lindblad operators, or zero if they are traced."""
        jumps = [c.L for c in self.problem.couplings if isinstance(c, Lindblad)]
        if not jumps or is_traced(jumps, self.elapsed):
            return 0.0
        extents = map(self._extent, jumps)
        return float(sum(norm_bound(abs(x.mean) + x.swing).max() ** 2 for x in extents))

    @cached_property
    def elapsed(self) -> Values:
        """The output times since the start of this run."""
        return np.array([np.inf]) if self.ts is None else frozen(self.ts) - frozen(self.problem.t0)

    @cached_property
    def age(self) -> Values:
        """For how long the baths had been joined when this run began."""
        start = self.problem.start
        if self.is_stationary:
            return np.inf
        return frozen(start.age).max() if start is not None and start.has_memory else 0.0

    @property
    def is_stationary(self) -> bool:
        """Whether a correlation or a cycle starts from a state that is found with the same fits."""
        request = self.problem.request
        return request is not None and request.is_stationary and request.has_coherences

    @cached_property
    def levels(self) -> Operator:
        """The Hamiltonian whose frequencies the baths see."""
        return self.method.levels(self.problem)

    @cached_property
    def H(self) -> Extent:
        return self._extent(self.levels)

    @cached_property
    def _operators(self) -> list[list[Extent]]:
        return [list(map(self._extent, c.operators.values())) for c in self.problem.couplings]

    @cached_property
    def terms(self) -> list[CouplingTerm]:
        """The coupling terms as matrices. A driven one has the largest size of each element."""
        terms = []
        for coupling, extents in zip(self.problem.couplings, self._operators, strict=True):
            pairs = zip(coupling.operators.values(), extents, strict=True)
            largest = [
                abs(x.mean) + x.swing if isinstance(op, Driven) else x.mean for op, x in pairs
            ]
            terms += coupling.terms(*(x[..., None] for x in largest))
        return [x._replace(A=frozen(x.A[..., 0]), B=frozen(x.B[..., 0])) for x in terms]

    @cached_property
    def strengths(self) -> list[Values]:
        """‖A‖ ‖B‖ of each coupling term, which is ‖Q‖²."""
        return [norm_bound(term.A) * norm_bound(term.B) for term in self.terms]

    @cached_property
    def is_driven(self) -> bool:
        """Whether the baths see anything that depends on time."""
        operators = [self.levels, *(x for c in self._with_baths for x in c.operators.values())]
        return bool(self.kicks) or any(isinstance(operator, Driven) for operator in operators)

    @cached_property
    def band(self) -> Values:
        """The highest frequency at which the system can see the baths."""
        return self._band_between_kicks + self._kick_frequency()

    def _kick_frequency(self) -> Values:
        """Two kicks in a row make half a period, as a piece of a pulse does."""
        if not self.kicks:
            return 0.0
        duration = self.elapsed[-1] + tiny() ** 0.25
        # A fit is chosen on the host, where traced kicks could lie at any distance.
        fastest = np.pi / (_LEAST_KICK_SPACING * duration)
        terms = jax.tree.map(frozen, self.kicks)
        if is_traced([(term.angles, term.times) for term in terms], duration):
            return fastest
        t0 = frozen(self.problem.t0)
        parts = []
        for term in terms:
            acts = (term.angles != 0) & is_in_run(term.times, t0, t0 + duration)
            parts.append(np.where(acts, term.times - t0, 0))
        gaps = np.diff(np.sort(joined(np.zeros(1), *parts)))
        return np.pi / gaps[gaps > _LEAST_KICK_SPACING * duration].min(initial=duration)

    @cached_property
    def energy_width(self) -> Values:
        """A bound on the Bohr frequencies of the whole batch, at any instant."""
        mean, swing, _ = self.H
        shift = mean.trace(axis1=-2, axis2=-1)[..., None, None] / mean.shape[-1]
        return 2 * norm_bound(abs(mean - shift * np.eye(mean.shape[-1])) + swing).max()

    @cached_property
    def _band_between_kicks(self) -> Values:
        """`energy_width`, with the frequencies of the drives added."""
        drives = [self.H.frequency, *(x.frequency for extents in self._operators for x in extents)]
        return self.energy_width + namespace(drives).array(drives).max()

    def run_scales(self) -> RunScales:
        duration = self.duration or np.inf
        drives = [x for x in self.problem.operators.values() if isinstance(x, Driven)]
        if is_traced(self.levels, drives, self.elapsed if drives else ()):
            return RunScales(duration, np.nan, np.nan)
        return RunScales(duration, float(self._band_between_kicks), float(self.H.frequency))

    @property
    def _with_baths(self) -> list:
        return [c for c in self.problem.couplings if any(x is not None for x in c.baths)]

    def _extent(self, operator: Operator) -> Extent:
        if not isinstance(operator, Driven):
            return Extent(frozen(operator))
        arguments = operator, self.problem.t0, self.elapsed
        with nullcontext() if is_traced(arguments) else outside_any_trace():
            return jax.tree.map(frozen, extent_of_drive(*arguments))
