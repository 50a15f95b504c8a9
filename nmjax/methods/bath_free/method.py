"""The method that stands in for any exact one when a model has no bath."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory
from nmjax._util.tracing import is_traced
from nmjax.integrate.faber import Faber
from nmjax.linalg.sparse import SparseMatrix, compressed
from nmjax.methods.bath_free.cascade import KetEvolution, LindbladEvolution
from nmjax.methods.bath_free.closed_form import in_closed_form
from nmjax.methods.bath_free.engines import (
    CLOSED_FORM,
    RUNGE_KUTTA,
    choose_engine,
    has_real_hamiltonian,
)
from nmjax.methods.bath_free.generator import MOST_JUMP_DIAGONALS
from nmjax.methods.closed_system import ClosedSystem
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method
from nmjax.methods.readout import RawSolution
from nmjax.methods.redfield import LongTimeEquation
from nmjax.methods.trajectory import by_exponential
from nmjax.problem.drives import Driven, Operator, matrices, with_matrices
from nmjax.problem.operators import as_dense, stacked
from nmjax.problem.problem import Problem

LARGEST_COLLOCATED = 12
"""Up to this dimension, collocation on dense matrices is the fastest way through a drive."""


class BathFree(Method):
    """dρ/dt = −i[H, ρ] + Σ LρL† − {L†L, ρ}/2, or Schrödinger's equation for a closed ket.

    Attributes:
        engine: One of those in `engines.py`.
        is_real: Whether H is known to be real.
    """

    engine: int = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)

    @property
    def name(self) -> str:
        return "The Lindblad equation"

    @property
    def memory_label(self) -> None:
        return None

    def prepare(self, problem: Problem, members: int) -> Method:
        size = problem.dimension
        jumps = len(problem.couplings)
        if self.engine == CLOSED_FORM:
            numbers = 16 * size**4 if jumps else 8 * size**2
        else:
            keeps_terms = problem.store_states or problem.is_driven or problem.ket is not None
            copies = 12 + 2 * max(self.engine, 16) * keeps_terms + jumps
            numbers = copies * size ** (2 if problem.ket is None else 1)
        require_memory(
            members * (numbers + problem.store_final * size**2),
            f"A state of dimension {size:,}",
            "Truncate the system, keep only `e_ops`, or split a batch with `nm.sweep`.",
        )
        return self

    def _stepper(self, problem: Problem) -> Any:
        if self.engine == RUNGE_KUTTA:
            import diffrax  # It is slow to import.

            return diffrax.Dopri8()
        return Faber(self.engine)

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> RawSolution:
        elapsed = ts - problem.t0
        options = self._solver_options(problem, elapsed[-1])
        if self.engine != CLOSED_FORM:
            is_rotating = self.engine == RUNGE_KUTTA
            solver = self._stepper(problem)
            kind: Any = LindbladEvolution if problem.ket is None else KetEvolution
            evolution = kind(problem, elapsed[-1], is_rotating, self.is_real)
            return evolution.solve(elapsed, with_fields(options, solver=self.solver or solver))
        if problem.ket is not None:
            return in_closed_form(problem, elapsed, self.is_real)
        frame = Frame(problem, elapsed[-1])
        if not problem.couplings:
            return ClosedSystem(frame).solve(elapsed, options)
        return by_exponential(LongTimeEquation(frame, True, frame.at().terms.B / 2), elapsed)


def bath_free(method: Method, problem: Problem, ts: Any) -> tuple[BathFree, Problem]:
    """The stand-in for `method`, and the problem with its operators in the forms that it needs."""
    is_open_ket = problem.ket is not None and bool(problem.couplings)
    problem = problem.with_density_matrix() if is_open_ket else problem
    compact = problem
    if problem.dimension > LARGEST_COLLOCATED:
        couplings = [with_fields(c, L=_jump(c.operators["L"])) for c in problem.couplings]
        H = _compact(problem.H, "H", is_symmetric=True)
        compact = with_fields(problem, H=H, couplings=tuple(couplings))
        if problem.e_ops is not None and not is_traced(problem.e_ops):
            found = compressed([problem.e_ops], is_symmetric=False)
            compact = with_fields(compact, e_ops=stacked(found[0]) if found else problem.e_ops)
    engine = choose_engine(compact, ts)
    if method.solver is not None and (problem.couplings or problem.is_driven):
        engine = RUNGE_KUTTA
    if engine == CLOSED_FORM:
        # Only a ket is read in the user's basis, where observables are sparse.
        dense = problem.with_dense_operators()
        compact = dense if problem.ket is None else with_fields(compact, H=dense.H)
    is_real = (engine != CLOSED_FORM or problem.ket is not None) and has_real_hamiltonian(compact.H)
    options: Any = method.options | {"stiff": False}
    return BathFree(engine, is_real, **options), compact


def _compact(operator: Operator, name: str, *, is_symmetric: bool) -> Operator:
    parts = matrices(operator)
    found = None
    has_function = isinstance(operator, Driven) and operator.function is not None
    if not (has_function or is_traced(parts)):
        is_huge = all(isinstance(matrix, SparseMatrix) for matrix in parts)
        found = compressed(parts, is_symmetric=is_symmetric, may_stay_dense=not is_huge)
    return with_matrices(operator, found or [as_dense(matrix, name) for matrix in parts])


def _jump(L: Operator) -> Operator:
    """A jump operator that is no stencil is applied together with its adjoint."""
    found = _compact(L, "L", is_symmetric=False)
    for first in matrices(found)[:1]:
        if (
            isinstance(first, SparseMatrix)
            and len(first.offsets or range(99)) > MOST_JUMP_DIAGONALS
        ):
            return _compact(L, "L", is_symmetric=True)
    return found
