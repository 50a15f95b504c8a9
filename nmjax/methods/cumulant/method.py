"""The cumulant equation: the exponential of the integrated Redfield generator."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory, require_superoperator
from nmjax.integrate.ode import SolverOptions
from nmjax.linalg.structure import Structure
from nmjax.methods.bath_method import BathMethod, SecondOrderMethod
from nmjax.methods.cumulant.closed_form import in_closed_form, sparse_elements
from nmjax.methods.cumulant.engine import PiecewiseCumulant
from nmjax.methods.cumulant.equation import WEIGHTS, CumulantEquation
from nmjax.methods.cumulant.piecewise import in_pieces
from nmjax.methods.engines import CumulantFormula, Engine
from nmjax.methods.equation import Equation
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method
from nmjax.methods.plan import Buckets, Plan
from nmjax.methods.readout import RawSolution
from nmjax.methods.workload import Workload
from nmjax.problem.job import Goal
from nmjax.problem.problem import Problem


class Cumulant(SecondOrderMethod):
    """The cumulant, or refined weak-coupling, equation. In the interaction picture,

        ρ(t) = exp(K_t) ρ(0),    K_t = ∫₀^t L(s) ds,

    where L is the generator of `Redfield`. It is of second order in the coupling, has memory, and
    is completely positive for a physical bath. For a constant H, K_t has a closed form, so a late
    time costs no more steps than an early one. It has one for piecewise constant pulses and for
    `Kicks` too, which is the formalism of filter functions.

    Bath b has given the heat Tr[H K_b φ(K) ρ(0)], with K_b its share of K and φ(K) = (e^K − 1)/K.
    The currents add up to d⟨H⟩/dt, and at late times tend to those of `GlobalGKLS`.

    Attributes:
        lamb_shift: Whether to keep the Hamiltonian part of K_t.

    References:
        Alicki, Phys. Rev. A 40, 4077 (1989). Rivas, Phys. Rev. A 95, 042104 (2017). Suárez and
        Horodecki, arXiv:2506.22346.

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> plus = np.full((2, 2), 0.5)
        >>> result = nm.solve(sz, [nm.Coupling(sz, bath)], plus, [5.0], method=nm.Cumulant())
        >>> round(float(abs(result.states[0, 0, 1])), 6)  # exp(-0.9) / 2, nearly
        0.203284
    """

    _follows_the_model: ClassVar[bool] = True

    lamb_shift: bool = eqx.field(default=True, static=True)
    # The structure of the couplings, if the plan has found that K is sparse.
    _elements: Structure | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    @property
    def is_lindblad_without_baths(self) -> bool:
        return False

    @property
    def has_limit_cycles(self) -> bool:
        return False

    @property
    def accuracy_rank(self) -> tuple[int, ...]:
        return 3, self.lamb_shift

    def _prepare(self, problem: Problem, members: int) -> Method:
        require_superoperator(problem.dimension, "Cumulant")
        start = problem.start
        count = start.memory[WEIGHTS].shape[-3] if start is not None and start.has_memory else None
        if count not in (None, len(problem.couplings)):
            raise ValueError(
                f"Cumulant remembers the heat of each of the {count} couplings of `rho0`, so "
                "`couplings` must have as many. To switch one off, set its operator to zero."
            )
        nodes = 16 if problem.is_driven else 1
        shares = 3 * len(problem.baths) if problem.has_currents else 0
        require_memory(
            members * nodes * (6 + shares) * problem.dimension**4,
            f"Cumulant in dimension {problem.dimension}",
            "Truncate the system, use Redfield, or split a batch with `nm.sweep`.",
        )
        return self

    def _engines(self, work: Workload) -> list[Engine]:
        problem = work.problem
        is_own = bool(problem.couplings) and type(self).equation is BathMethod.equation
        if not (is_own and work.job.goal is Goal.EVOLUTION and self.solver is None):
            return super()._engines(work)
        if not problem.is_driven:
            return [CumulantFormula()]
        return [PiecewiseCumulant(), *super()._engines(work)]

    def _plan_for(self, engine: Engine, work: Workload) -> Plan[Method]:
        plan = super()._plan_for(engine, work)
        if not (isinstance(engine, CumulantFormula) and self._keeps_structure):
            return plan
        elements = sparse_elements(work.problem, work.job.structure, self.lamb_shift)
        return plan._replace(method=with_fields(plan.method, _elements=elements))

    def _term_buckets(self, problem: Problem) -> Buckets:
        return Buckets.FINE if problem.is_driven else Buckets.COARSE

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        frame = Frame(problem, duration)
        if isinstance(self._engine, PiecewiseCumulant):
            return _InPieces(frame, self.lamb_shift, problem)
        return _WithClosedForm(frame, self.lamb_shift, self._elements)


class _InPieces(CumulantEquation):
    """It holds the problem as it was given, since that of the frame has its signals scheduled."""

    _solves_by_engine: ClassVar[bool] = True

    problem: Problem

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        return in_pieces(self.problem, self.lamb_shift, elapsed, options)


class _WithClosedForm(CumulantEquation):
    _solves_by_engine: ClassVar[bool] = True

    elements: Structure | None = eqx.field(static=True)

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        if self.frame.problem.is_driven or options.solver is not None:
            return super().solve(elapsed, options)
        return in_closed_form(self.frame.problem, self.lamb_shift, self.elements, elapsed, options)
