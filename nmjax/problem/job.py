"""How a run meets its baths: how strongly, at which frequencies, and for how long.

These are estimates with no derivative. What is concrete stays in NumPy, even under `jit`.
"""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from nmjax._jax.compiling import outside_any_trace
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, namespace
from nmjax.problem.couplings import CouplingTerm, Lindblad
from nmjax.problem.drives import Driven, Operator
from nmjax.problem.extent import Extent, extent_of_drive
from nmjax.problem.problem import Problem


def frozen(value: Any) -> Values:
    """An array with no derivative, in NumPy unless it is traced."""
    # Under a plain `grad`, only the derivative is traced.
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    return value if is_traced(value) else np.asarray(value)


def norm_bound(matrix: Values) -> Values:
    """A bound on the operator norm of each of `(..., d, d)`, by its row and column sums."""
    size = abs(matrix)
    return (size.sum(axis=-1).max(axis=-1) * size.sum(axis=-2).max(axis=-1)) ** 0.5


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

    def needs_exponents(self, is_steady: bool) -> bool: ...

    def levels(self, problem: Problem) -> Operator: ...


@dataclass(frozen=True)
class Job:
    """A method, a problem with its batch axes, and the output times or None for a steady state."""

    method: UsesBaths
    problem: Problem
    ts: Values | None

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
        return any(isinstance(operator, Driven) for operator in operators)

    @cached_property
    def band(self) -> Values:
        """A bound on the Bohr frequencies of the whole batch, with those of the drives added."""
        mean, swing, frequency = self.H
        shift = mean.trace(axis1=-2, axis2=-1)[..., None, None] / mean.shape[-1]
        spread = 2 * norm_bound(abs(mean - shift * np.eye(mean.shape[-1])) + swing).max()
        drives = [frequency, *(x.frequency for extents in self._operators for x in extents)]
        return spread + namespace(drives).array(drives).max()

    def run_scales(self) -> RunScales:
        duration = np.nan if is_traced(self.elapsed) else float(self.elapsed[-1]) or np.inf
        drives = [x for x in self.problem.operators.values() if isinstance(x, Driven)]
        if is_traced(self.levels, drives, self.elapsed if drives else ()):
            return RunScales(duration, np.nan, np.nan)
        return RunScales(duration, float(self.band), float(self.H.frequency))

    @property
    def _with_baths(self) -> list:
        return [c for c in self.problem.couplings if any(x is not None for x in c.baths)]

    def _extent(self, operator: Operator) -> Extent:
        if not isinstance(operator, Driven):
            return Extent(frozen(operator))
        arguments = operator, self.problem.t0, self.elapsed
        with nullcontext() if is_traced(arguments) else outside_any_trace():
            return jax.tree.map(frozen, extent_of_drive(*arguments))


def is_stiff(job: Job) -> bool:
    """Whether Lindblad rates are known to be so fast that implicit steps are the cheaper ones."""
    problem = job.problem
    size = job.problem.dimension
    jumps = [c.L for c in problem.couplings if isinstance(c, Lindblad)]
    if job.ts is None or not jumps or is_traced(jumps, job.elapsed):
        return False
    rate = sum(norm_bound(abs(x.mean) + x.swing).max() ** 2 for x in map(job._extent, jumps))
    # An explicit step spans about eight decay times. Implicit ones number about a hundred, and each
    # inverts matrices of d² by d², which costs as much as d³/4 explicit steps.
    if not rate * job.elapsed[-1] > max(5e3, 200 * size**3):
        return False
    return is_traced(problem.H) or rate > 30 * job.band
