"""The method that stands in for nearly any other when a model has no bath."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, cast

import equinox as eqx
from jaxtyping import Array, Float

from nmjax._util.fields import with_fields
from nmjax._util.limits import MAX_SUPEROPERATOR_DIMENSION
from nmjax.methods.bath_free.cascade import KetEvolution, LindbladEvolution
from nmjax.methods.bath_free.closed_form import in_closed_form
from nmjax.methods.bath_free.driven_ket import DrivenKet
from nmjax.methods.bath_free.equation import LindbladEquation
from nmjax.methods.bath_free.matrix_equation import MatrixEquation, fits_in_matrices
from nmjax.methods.bath_free.workload import LindbladWorkload
from nmjax.methods.closed_system import ClosedSystem
from nmjax.methods.engines import (
    Collocation,
    Eigenbasis,
    Engine,
    Exponential,
    FaberSeries,
    GivenSolver,
    ImplicitCollocation,
    InteractionCollocation,
    PiecewiseExponential,
    RotatingRungeKutta,
)
from nmjax.methods.equation import LARGEST_EXPONENTIATED, Equation
from nmjax.methods.frame import Frame
from nmjax.methods.markov_limit import MarkovLimit
from nmjax.methods.method import Method
from nmjax.methods.plan import Buckets, Padding, Plan
from nmjax.methods.probe import EquationKind
from nmjax.methods.readout import RawSolution
from nmjax.methods.workload import LARGEST_UNSPECIALISED, Workload
from nmjax.problem.drives import map_matrices
from nmjax.problem.job import Goal, Job, RunScales
from nmjax.problem.operators import as_dense
from nmjax.problem.problem import Problem


class BathFree(Method):
    """dρ/dt = −i[H, ρ] + Σ LρL† − {L†L, ρ}/2, or Schrödinger's equation for a closed ket.

    Attributes:
        keeps_operators: Whether the plan's steps run on the operators as they are, in the user's
            basis, and not on an `Equation`.
        is_real: Whether the plan has found H to be real.
    """

    _follows_the_model: ClassVar[bool] = True

    keeps_operators: bool = eqx.field(default=False, static=True)
    is_real: bool = eqx.field(default=False, static=True)

    @property
    def name(self) -> str:
        return "the Lindblad equation"

    @property
    def memory_label(self) -> None:
        return None

    @property
    def is_lindblad_without_baths(self) -> bool:
        return True

    @property
    def _markov_limit(self) -> MarkovLimit:
        return MarkovLimit()

    def tuned(self, problem: Problem, scales: Callable[[], RunScales]) -> Method:
        # A closed system has no rate, so every engine honours `stiff`.
        return self if problem.couplings else with_fields(self, stiff=None)

    def equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        if self._is_in_matrices(self._engine, problem):
            return MatrixEquation(problem, duration, type(self._engine) is InteractionCollocation)
        frame = Frame(problem, duration)
        return LindbladEquation(frame) if problem.couplings else ClosedSystem(frame)

    @staticmethod
    def _is_in_matrices(engine: Engine | None, problem: Problem) -> bool:
        can_use = isinstance(engine, PiecewiseExponential | FaberSeries | InteractionCollocation)
        return can_use and fits_in_matrices(problem)

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> RawSolution:
        elapsed = ts - problem.t0
        options = self._solver_options(problem)
        if self.keeps_operators:
            kind = cast(Callable, LindbladEvolution if problem.ket is None else KetEvolution)
            # Only a Runge-Kutta solver can do without a constant generator.
            is_rotating = isinstance(self._engine, GivenSolver)
            return kind(problem, elapsed[-1], is_rotating, self.is_real).solve(elapsed, options)
        if problem.ket is not None and problem.is_driven:
            return DrivenKet(problem, elapsed[-1]).solve(elapsed, options)
        if problem.ket is not None:
            return in_closed_form(problem, elapsed, self.is_real)
        return self.equation(problem, elapsed[-1]).solve(elapsed, options)

    def _equation_kind(self, problem: Problem, is_steady: bool) -> EquationKind:
        return EquationKind(is_markovian=True, has_dissipator=bool(problem.couplings))

    def _workload(self, job: Job) -> Workload:
        return LindbladWorkload(job) if job.goal is Goal.EVOLUTION else Workload(job)

    def _engines(self, work: Workload) -> list[Engine]:
        problem = work.problem
        if work.job.goal is not Goal.EVOLUTION:
            return super()._engines(work)
        if self.solver is not None:
            return [GivenSolver()]
        steps = [FaberSeries(), RotatingRungeKutta()]
        if problem.is_driven:
            dense = [PiecewiseExponential(), InteractionCollocation()]
            if problem.couplings:
                dense += [Collocation(), ImplicitCollocation()]
            is_small = self.stiff or problem.dimension <= MAX_SUPEROPERATOR_DIMENSION
            return [*dense, *steps] if is_small else steps
        if not problem.couplings:
            return [Eigenbasis(), *steps]
        return [Exponential(seeks_sector=problem.dimension > LARGEST_EXPONENTIATED), *steps]

    def _plan_for(self, engine: Engine, work: Workload) -> Plan[Method]:
        problem = work.problem
        is_large = problem.dimension > LARGEST_UNSPECIALISED
        on_operators = isinstance(engine, FaberSeries | RotatingRungeKutta)
        if isinstance(engine, GivenSolver | PiecewiseExponential):
            is_large_solver = is_large and isinstance(engine, GivenSolver)
            on_operators = on_operators or is_large_solver or problem.ket is not None
        on_operators = on_operators and not self._is_in_matrices(engine, problem)
        if not (isinstance(work, LindbladWorkload) and (on_operators or problem.ket is not None)):
            return super()._plan_for(engine, work)
        if is_large:
            problem = work.compact
        if not on_operators:
            # The ket is read in the user's basis, where the observables stay sparse.
            problem = with_fields(
                problem, H=map_matrices(partial(as_dense, name="H"), work.problem.H)
            )
        is_real = (is_large or not problem.is_driven) and work.job.structure.H.is_real
        method = with_fields(self._on(engine), keeps_operators=on_operators, is_real=is_real)
        final = problem.dimension**2 if problem.store_final else 0
        return Plan(method, problem, engine.needed_memory(work) + final, self._padding(problem))

    def _padding(self, problem: Problem) -> Padding:
        return Padding(Buckets.EXACT)
