"""The process tensor, as a method."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax._jax.products import matmul
from nmjax._util.arrays import as_count
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory, require_superoperator
from nmjax._util.tracing import is_traced
from nmjax.baths.environment import Environment
from nmjax.integrate.ode import State
from nmjax.linalg.eigenbasis import Matrix
from nmjax.methods.bath_method import BathMethod, as_python, require_tolerance
from nmjax.methods.engines import (
    GMRES,
    Engine,
    Exponential,
    FaberSeries,
    ImplicitCollocation,
    RungeKutta,
)
from nmjax.methods.equation import Equation
from nmjax.methods.exact_base import ExactMethod
from nmjax.methods.frame import Frame
from nmjax.methods.method import Method
from nmjax.methods.plan import Buckets, Plan
from nmjax.methods.process_tensor.bonds import Bonds
from nmjax.methods.process_tensor.building import compressed_for
from nmjax.methods.process_tensor.equation import BOND, Compressed, TensorEquation
from nmjax.methods.process_tensor.groups import groups_of, require_tensor
from nmjax.methods.process_tensor.preconditioner import LARGEST_FACTORISED
from nmjax.methods.process_tensor.sampling import Samples, Sampling
from nmjax.methods.process_tensor.workload import ModalCollocation, TensorWorkload
from nmjax.methods.redfield import Redfield
from nmjax.methods.truncations import Truncations
from nmjax.methods.workload import Workload
from nmjax.problem.batches import batch_shape
from nmjax.problem.job import Goal, Job
from nmjax.problem.problem import Problem

# The singular values of 𝓗 reach rounding before this, and its SVD takes a minute.
_LARGEST_BOND = 1000
_SMALLER = "Lower `bond`, truncate the system, or split a batch with `nm.sweep`."


class ProcessTensor(ExactMethod, BathMethod):
    """A process tensor in continuous time, which is exact once its bond changes nothing.

    The bath's influence functional is compressed to three real matrices of the size `bond`. They
    move a stack v of as many operators, whose first is ρ:

        dv/dt = −i[H, v] + A v + B {Q, v} + C i[Q, v].

    The matrices depend on the bath and on the eigenvalues of Q, and not on H. So they are built
    once, and each further Hamiltonian or pulse costs little more than under `Redfield`. There is no
    time step and no cut in the memory. It suits smooth baths at any coupling. Sharp, slow modes are
    better left to `HEOM`, and `Exact` chooses between the two.

    It takes Lindblad operators, and `Coupling`s on one or two constant operators with up to eight
    distinct eigenvalues each. Any number of baths may share an operator.

    Attributes:
        bond: The size of the matrices. Give this or `tol`. A bond alone is not checked.
        tol: The error allowed in the entries of the states, and in each steady current relative
            to its size. nmjax then chooses the fits, the paths and the bond, and the result has an
            `error_estimate`. Its `chosen` repeats the run with no search, also under `jit`.
        progress: Whether a search for `tol` that takes a while shows its progress.

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> model = sz, [nm.Coupling(sz, bath)], np.full((2, 2), 0.5), [5.0]
        >>> result = nm.solve(*model, nm.ProcessTensor(12))
        >>> round(float(abs(result.states[0, 0, 1])), 6)  # exp(-0.9) / 2, nearly
        0.203284
    """

    _follows_the_model: ClassVar[bool] = True
    _exponent_axes: ClassVar[tuple[tuple[str, int], ...]] = ()

    bond: int | None = eqx.field(default=None, static=True, converter=as_python)
    tol: float | None = eqx.field(default=None, static=True, kw_only=True, converter=as_python)
    progress: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)
    _sampling: Sampling | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    # In a trial of the search, the size of the stack.
    _trial_bond: int | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    _compressed: Compressed | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if (self.bond is None) == (self.tol is None):
            raise TypeError(
                "ProcessTensor needs either `bond` or `tol`, as in ProcessTensor(60) or "
                "ProcessTensor(tol=1e-3)."
            )
        if self.tol is None:
            as_count(self.bond, "bond", 2, most=_LARGEST_BOND)
        else:
            require_tolerance(self.tol)

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.bond or f'tol={self.tol:g}'})"

    @property
    def memory_label(self) -> str:
        return f"ProcessTensor({self.bond})"

    @property
    def _host_layout(self) -> Samples:
        held = {} if self._sampling is None else dict(self._sampling.by_bond)
        return held.get(self.bond or 0, ())

    @property
    def accuracy_rank(self) -> tuple[float, ...]:
        return (7, -self.tol) if self.tol else (5.5, self.bond or 0)

    @property
    def linear_memory(self) -> tuple[str, ...]:
        return (BOND,)

    @property
    def _tolerance(self) -> float | None:
        return self.tol

    def _adapted(self, job: Job) -> Method:
        problem = job.problem.with_dense_operators()
        require_tensor(problem)
        sampling = self._sampling or Sampling.for_job(job, is_searched=self.tol is not None)
        if self.bond is not None and not any(isinstance(x, Environment) for x in problem.baths):
            sampling = sampling.holding(problem, self.bond)
        return with_fields(self, _sampling=sampling)

    def _truncations(self, problem: Problem) -> Truncations[Method]:
        assert self._sampling is not None
        return Bonds(self, self._sampling, problem)

    def tuned(self, problem: Problem, scales: object) -> Method:
        return self if problem.has_baths else self._as_method(Redfield)

    def sandwiched(self, blocks: State, left: Matrix, right: Matrix, signs: ArrayLike = 1) -> State:
        found = super().sandwiched(blocks, left, right)
        if BOND not in blocks:
            return found
        return found | {BOND: matmul(matmul(left, blocks[BOND]), right)}

    def confined(self, levels: np.ndarray) -> Method:
        if self._compressed is None:
            return self
        anywhere = with_fields(self._compressed, structures=None, basis=None)
        return with_fields(self, _compressed=anywhere)

    def plan(self, job: Job) -> Plan[Method]:
        # A tensor is made to be reused with other drives, which the earlier steps may not suit.
        earlier = None if self._record is None else self._record.engine
        may_not_suit = isinstance(earlier, FaberSeries | ModalCollocation)
        return Method.plan(with_fields(self, _record=None) if may_not_suit else self, job)

    def _workload(self, job: Job) -> Workload:
        assert self.bond is not None and self._sampling is not None
        bond = self._trial_bond or self.bond
        return TensorWorkload(job, self._host_layout, bond, self._sampling.width)

    def _engines(self, work: Workload) -> list[Engine]:
        problem = work.problem
        if work.job.goal is Goal.STEADY_STATE:
            require_superoperator(problem.dimension, f"The steady state of {self.name}")
            return [GMRES()]
        is_own = type(self).equation is BathMethod.equation
        if work.job.goal is Goal.SPECTRUM or self.solver is not None or not is_own:
            return super()._engines(work)
        first, *others = groups_of(problem)
        operator = first.operator(problem)
        has_modes = not (others or is_traced(operator) or operator.ndim > 2)
        formulas = [] if problem.is_driven else [Exponential()]
        for_any_drive = ModalCollocation() if has_modes else RungeKutta()
        return [*formulas, ImplicitCollocation(), FaberSeries(), for_any_drive]

    def _plan_for(self, engine: Engine, work: Workload) -> Plan[Method]:
        assert isinstance(work, TensorWorkload) and self.bond is not None
        plan = super()._plan_for(engine, work)
        problem = plan.problem
        memory = _memory(engine, work)
        blocks = sum(len(sample.levels) ** 2 for sample in work.samples)
        tensors = np.prod(batch_shape(problem.baths)) * (2 + blocks) * work.bond**2
        # Building them takes long enough to refuse first.
        require_memory(
            tensors + memory, f"{self.name} in dimension {problem.dimension:,}", _SMALLER
        )
        has_modes = isinstance(engine, ModalCollocation)
        compressed = compressed_for(work.job, work.samples, self.bond, self._trial_bond, has_modes)
        # The paths must not decide what is compiled.
        bare = {"bond": work.bond, "_sampling": None, "_trial_bond": None}
        if problem.start is not None:
            problem = with_fields(problem, start=with_fields(problem.start, layout=()))
        method = with_fields(plan.method, _compressed=compressed, **bare)
        return plan._replace(method=method, problem=problem, memory=memory)

    def _term_buckets(self, problem: Problem) -> Buckets:
        return Buckets.COARSE

    def _prepare(self, problem: Problem, members: int) -> Method:
        return self

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        compressed = self._compressed
        assert compressed is not None
        frame = Frame(problem, duration, compressed.basis, keeps_basis=compressed.basis is None)
        return TensorEquation(frame, compressed)


def _memory(engine: Engine, work: Workload) -> float:
    """The complex numbers that one member holds, with those of a steady state's preconditioner."""
    memory = engine.needed_memory(work)
    if work.job.goal is Goal.EVOLUTION:
        return memory
    state = work.sizes.state
    return memory + 4 * state * (state if state <= LARGEST_FACTORISED else work.sizes.dimension**2)
