"""The base of all methods. A method holds its equation, so `solve` need not tell them apart."""

from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._jax.products import matmul
from nmjax._util.arrays import as_count
from nmjax._util.fields import Plain, assembled, with_fields
from nmjax._util.limits import require_superoperator
from nmjax._util.precision import epsilon
from nmjax._util.tables import Table
from nmjax._util.tracing import is_traced
from nmjax.integrate.ode import SolverOptions, State, default_tolerance
from nmjax.linalg.eigenbasis import Matrix
from nmjax.methods.blocks import LARGEST_AS_MATRIX, STATE
from nmjax.methods.engines import (
    Collocation,
    Engine,
    Exponential,
    FactorisedResolvent,
    GivenSolver,
    ImplicitCollocation,
    InteractionCollocation,
    KrylovResolvent,
    OwnSolution,
    PiecewiseExponential,
    cheapest,
)
from nmjax.methods.equation import LARGEST_EXPONENTIATED, Equation
from nmjax.methods.markov_limit import MarkovLimit
from nmjax.methods.plan import Padding, Plan, Record
from nmjax.methods.probe import EquationKind, equation_kind
from nmjax.methods.readout import RawSolution
from nmjax.methods.steady_engines import steady_engines
from nmjax.methods.truncations import Truncations
from nmjax.methods.workload import Workload
from nmjax.problem.checks import Check
from nmjax.problem.drives import Operator, is_signal
from nmjax.problem.functions import TimeFunction
from nmjax.problem.job import Goal, Job, RunScales
from nmjax.problem.problem import Problem
from nmjax.problem.run_schedule import time_scale

# A jump that the integrator is not told of errs by more than it estimates.
_CAUTION_FOR_A_CALLABLE = 0.03

_OPTIONS = ("rtol", "atol", "max_steps", "max_step", "solver", "adjoint", "stiff")
# The members through which a class decides what is solved.
_HOOKS = frozenset(
    ["equation", "steady_equation", "evolve", "prepare", "tuned", "checks", "levels"]
    + ["hermitian_fields", "confined", "sandwiched"]
)

SECOND_ORDER_MEMORY = "Redfield"
"""The `memory_label` of an equation that remembers Redfield's filtered operators."""


@cache
def _is_vouched_for(kind: type) -> bool:
    """Whether a class declares `_follows_the_model`, and no subclass of it has changed a hook."""
    for each in kind.__mro__:
        if "_follows_the_model" in vars(each):
            return vars(each)["_follows_the_model"]
        if not _HOOKS.isdisjoint(vars(each)):
            break
    return False


Standin = TypeVar("Standin", bound="Method")


class Method(Plain):
    """A master equation and the options with which to solve it. The base of all methods.

    Every method takes the keywords below. They act wherever it integrates in time. The cumulant
    and the Markov equations of a small, undriven system are exponentiated instead, to rounding.
    To write a method of your own, see `nmjax.extend`.

    Attributes:
        rtol: The error of a step, relative to the largest entry. The default is 5e-8, which
            gives states to 1e-6; in single precision it is 1e-5.
        atol: The absolute error of a step in the state, with the same default.
        max_steps: The number of steps after which a run fails.
        max_step: The longest step. By default there is none, and an operator that is given by a
            function is sampled every 1/2,048 of the run. A narrower feature could be missed.
        solver: An adaptive diffrax solver, explicit or implicit, such as `diffrax.Tsit5()`, in
            place of nmjax's collocation.
        adjoint: With `solver`, how diffrax differentiates: `RecursiveCheckpointAdjoint`,
            `ForwardMode` or `DirectAdjoint`. By default each mode gets the one that suits it.
        stiff: True allows only engines that a very fast Lindblad rate does not slow down: a
            formula, or collocation that is implicit in the whole equation. False rules out the
            latter. By default nmjax takes it where concrete input shows that it pays.

    Examples:
        >>> nm.Redfield(rtol=1e-10).options["rtol"]
        1e-10
    """

    # A class sets this if its equation is made of the model's operators and baths alone. It then
    # has the model's zeros and symmetries, and spare times or terms do not change it.
    _follows_the_model: ClassVar[bool] = False

    rtol: ArrayLike | None = eqx.field(default=None, kw_only=True)
    atol: ArrayLike | None = eqx.field(default=None, kw_only=True)
    max_steps: int = eqx.field(default=1_000_000, kw_only=True, static=True)
    max_step: ArrayLike | None = eqx.field(default=None, kw_only=True)
    solver: eqx.Module | None = eqx.field(default=None, kw_only=True, static=True)
    adjoint: eqx.Module | None = eqx.field(default=None, kw_only=True, static=True)
    stiff: bool | None = eqx.field(default=None, kw_only=True, static=True)
    # Set by the plan, for the compiled program.
    _engine: Engine | None = eqx.field(default=None, kw_only=True, static=True, repr=False)
    # Set in a result's `chosen`.
    _record: Record | None = eqx.field(default=None, kw_only=True, static=True, repr=False)

    def __check_init__(self) -> None:
        as_count(self.max_steps, "max_steps")
        if not isinstance(self.stiff, bool | None):
            raise TypeError(f"`stiff` must be True, False or None, but got {self.stiff!r}.")
        for name in ("rtol", "atol", "max_step"):
            value: Any = getattr(self, name)
            if value is None or is_traced(value):
                continue
            is_number = isinstance(value, Real) or getattr(value, "shape", None) == ()
            if not (is_number and float(value) > 0):
                raise ValueError(f"`{name}` must be a positive number, but got {value!r}.")
        if self.solver is not None or self.adjoint is not None:
            from nmjax.integrate.diffrax_options import require_supported  # A slow import.

            require_supported(self.solver, self.adjoint)

    def __repr__(self) -> str:
        if self._record is None:
            return super().__repr__()
        return Table(f"{self.name}, as nmjax ran it", self._record.rows()).as_text()

    @property
    def name(self) -> str:
        """A short label, which shows the options that change the equation."""
        return type(self).__name__

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that all methods share."""
        return {name: getattr(self, name) for name in _OPTIONS}

    @property
    def memory_label(self) -> str | None:
        """Methods with the same label can continue each other's runs. None is for no memory."""
        return self.name

    @property
    def memory_layout(self) -> tuple:
        """Plain data on how `prepare` arranged the memory. It returns as `problem.start.layout`."""
        return ()

    @property
    def _host_layout(self) -> tuple:
        """A `memory_layout` that is kept out of the program, since it must not compile it again."""
        return ()

    def needs_exponents(self, is_steady: bool) -> bool:
        """Whether environments are to be fitted before `prepare` sees them. By default, no."""
        return False

    def levels(self, problem: Problem) -> Operator:
        """The Hamiltonian whose Bohr frequencies the baths see, for judging a fit."""
        return problem.H

    @property
    def has_memory(self) -> bool:
        """Whether the equation follows C(t) in time, and does not take G(ω, ∞) from the start."""
        return self.needs_exponents(is_steady=False)

    @property
    def is_beyond_second_order(self) -> bool:
        """Whether the bath acts at other frequencies than the Bohr frequencies too."""
        return False

    @property
    def has_hierarchy(self) -> bool:
        """Whether its size is set by the distinct exponents of C and of its conjugate."""
        return False

    @property
    def _keeps_structure(self) -> bool:
        """Whether `_follows_the_model` holds, also for what a subclass has made of the method."""
        return _is_vouched_for(type(self))

    @property
    def is_lindblad_without_baths(self) -> bool:
        """Whether nmjax may solve a model with no bath its own way, and leave this method out."""
        return False

    @property
    def accuracy_rank(self) -> tuple[float, ...]:
        """`compare` measures against the method with the highest."""
        return (-1,)

    @property
    def hermitian_fields(self) -> dict[str, Complex[Array, "*batch d d"]]:
        """Matrices of this method that are checked as H is, by the names for messages."""
        return {}

    @property
    def has_limit_cycles(self) -> bool:
        """Whether the memory settles under a periodic drive."""
        return True

    @property
    def linear_memory(self) -> tuple[str, ...]:
        """The blocks of the memory that are linear in the state. The others do not depend on it."""
        return ()

    @property
    def _has_counting_statistics(self) -> bool:
        """Whether at late times it is a Markov equation, to which each bath adds its own share."""
        return self.memory_label in (None, SECOND_ORDER_MEMORY)

    @property
    def _markov_limit(self) -> MarkovLimit | None:
        """Its equation as t → ∞, if that is of second order with the coefficients G(ω, ∞)."""
        return None

    @property
    def _has_markov_limit(self) -> bool:
        """Whether `_markov_limit` holds, also for what a subclass has made of the method."""
        return self._keeps_structure and self._markov_limit is not None

    @property
    def _carries_parity(self) -> bool:
        """Whether its equation holds for states of odd fermionic parity as well as for even."""
        return False

    @property
    def _is_exact(self) -> bool:
        """Whether it holds at any coupling, where only the baths' heat obeys the second law."""
        return False

    @property
    def _tolerance(self) -> float | None:
        """The error to which a search is to bring the result, if the user asked for one."""
        return None

    def _truncations(self, problem: Problem) -> "Truncations[Method]":
        """What that search refines. A method that has a `_tolerance` must define this."""
        raise NotImplementedError

    def _adapted(self, job: Job) -> "Method":
        """The method with choices that change the result, and which `chosen` must therefore keep.

        This runs on the host: before a search, and before a run whose baths are fitted.
        """
        return self

    def _takes_many_states(self, problem: Problem) -> bool:
        """Whether `evolve` takes a stack of `rho0`, and gives their states and defects."""
        return False

    def _as_method(self, kind: type[Standin]) -> Standin:
        """A method of another class that solves the same, with these options and this record."""
        return assembled(kind, **self.options, _record=self._record)

    def for_correlations(self, problem: Problem) -> "Method":
        """The method with which to follow inserted operators. With no memory, it is this one."""
        if self.memory_label is None:
            return self
        raise ValueError(
            f"Correlations are not defined for `method` {self.name}: it does not say what an "
            "operator does to its memory. Use HEOM, Redfield or a Markov method."
        )

    def sandwiched(self, blocks: State, left: Matrix, right: Matrix, signs: ArrayLike = 1) -> State:
        """The state "rho" and the `linear_memory` after ρ → left ρ right, in the user's basis.

        At second order, the memory of each exponent also takes its factor in `signs`.
        """
        return {STATE: matmul(matmul(left, blocks[STATE]), right)}

    def confined(self, levels: np.ndarray) -> "Method":
        """The method, for the same problem cut down to these levels."""
        return self

    def checks(self, problem: Problem) -> list[Check]:
        """Further conditions on the values of the input, of the method that `prepare` returned."""
        return []

    def tuned(self, problem: Problem, scales: Callable[[], RunScales]) -> "Method":
        """The method with choices that change only its speed. This runs before `prepare`."""
        return self

    def plan(self, job: Job) -> "Plan[Method]":
        """Choose how to solve a job. This runs on the host, after `tuned` and before `prepare`."""
        work = self._workload(job)
        earlier = None if self._record is None else self._record.engine
        engine = cheapest(self._engines(work), work, self.stiff, earlier)
        if self.stiff and type(engine) is GivenSolver:
            from nmjax.integrate.diffrax_options import require_implicit  # A slow import.

            require_implicit(self.solver)
        return self._plan_for(engine, work)

    def _workload(self, job: Job) -> Workload:
        return Workload(job)

    def _engines(self, work: Workload) -> list[Engine]:
        """Those that can solve this equation, with any formula first."""
        problem = work.problem
        if work.job.goal is Goal.SPECTRUM:
            return [FactorisedResolvent(), KrylovResolvent()]
        if work.job.goal is Goal.STEADY_STATE:
            is_large = problem.dimension > LARGEST_AS_MATRIX
            can_iterate = is_large and self._equation_kind(problem, True).has_dissipator
            if not can_iterate:
                require_superoperator(problem.dimension, f"The steady state of {self.name}")
            earlier = None if self._record is None else self._record.engine
            return steady_engines(work, can_iterate, self._has_markov_limit, earlier)
        if type(self).equation is Method.equation:
            return [OwnSolution()]
        kind = self._equation_kind(problem, False)
        # An override may still fall back on steps, which a fast rate must then make implicit.
        if kind.has_own_solution and not ImplicitCollocation().may_pay(work):
            return [OwnSolution()]
        if self.solver is not None:
            return [GivenSolver()]
        steps = [Collocation(), ImplicitCollocation()]
        if problem.is_driven:
            by_pieces = [PiecewiseExponential()] if kind.is_markovian else []
            turning = [InteractionCollocation()] if kind.is_covariant else []
            return [*by_pieces, *turning, *steps]
        if not kind.is_markovian:
            return steps
        if problem.dimension <= LARGEST_EXPONENTIATED:
            return [Exponential()]
        return [Exponential(seeks_sector=self._keeps_structure), *steps]

    def _equation_kind(self, problem: Problem, is_steady: bool) -> EquationKind:
        """A method that knows this need not have its equation traced for it."""
        problem = problem.with_dense_arrays()
        prepared = with_fields(self, _record=None).prepare(problem, 1)
        return equation_kind(prepared, problem, is_steady)

    def _plan_for(self, engine: Engine, work: Workload) -> "Plan[Method]":
        problem = work.problem.with_dense_arrays()
        if isinstance(engine, Exponential) and engine.seeks_sector:
            problem = with_fields(problem, sector=work.sector)
        # What steps need depends on the equation's blocks, which `prepare` knows.
        memory = 0.0 if engine.takes_steps else engine.needed_memory(work)
        return Plan(self._on(engine), problem, memory, self._padding(problem))

    def _on(self, engine: Engine) -> Self:
        """The method for a program, which must not be compiled again for each record."""
        return with_fields(self, _engine=engine, _record=None)

    def _padding(self, problem: Problem) -> Padding | None:
        """By default nothing is padded, since an equation may depend on the grid of times."""
        return None

    def prepare(self, problem: Problem, members: int) -> "Method":
        """Refuse a problem, or return the method ready to compile for it. This runs on the host.

        Args:
            problem: The problem, with its batch axes.
            members: How many members of the batch will be in memory at once.
        """
        return self

    def equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        """The equation for one member of a batch, and a run of this length."""
        raise ValueError(
            f"`method` {self.name} states no equation. Define its `equation`, which steady states "
            "need too, or else `evolve`."
        )

    def steady_equation(self, problem: Problem) -> Equation:
        """An equation with the steady state of `equation`, which need not hold elsewhere."""
        return self.equation(problem, time_scale(problem))

    def evolve(
        self, problem: Problem, ts: Float[Array, " times"]
    ) -> RawSolution | Complex[Array, "times d d"]:
        """Solve one member of a batch. An override may return just the states."""
        elapsed = ts - problem.t0
        equation = self.equation(problem, elapsed[-1])
        return equation.solve(elapsed, self._solver_options(problem))

    def _solver_options(self, problem: Problem) -> SolverOptions:
        default = default_tolerance()
        rtol = jnp.asarray(default if self.rtol is None else self.rtol, float)
        atol = jnp.asarray(default if self.atol is None else self.atol, float)
        nodes = jax.tree.leaves(problem, is_leaf=is_signal)
        has_function = any(isinstance(node, TimeFunction) for node in nodes)
        if has_function:
            rtol = rtol * _CAUTION_FOR_A_CALLABLE
            atol = atol * _CAUTION_FOR_A_CALLABLE
        options = SolverOptions(
            # A step's error estimate sums 16 nodes, each with its own rounding.
            rtol=jnp.maximum(rtol, 16 * epsilon()),
            atol=atol,
            max_step=jnp.asarray(jnp.inf if self.max_step is None else self.max_step, float),
            max_steps=self.max_steps,
            solver=self.solver,
            adjoint=self.adjoint,
            keeps_final=problem.store_final,
            is_stiff=bool(self.stiff),
        )
        if self._engine is not None:
            options = self._engine.options(options)
        return jax.lax.stop_gradient(options)
