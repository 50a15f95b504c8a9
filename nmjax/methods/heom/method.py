"""The hierarchical equations of motion."""

from functools import lru_cache
from math import prod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax._jax.products import matmul
from nmjax._util.arrays import as_count
from nmjax._util.fields import assembled, with_fields
from nmjax._util.limits import memory_limit, require_memory, require_superoperator
from nmjax._util.precision import is_double
from nmjax.baths.backend import as_jax
from nmjax.baths.exponents import ExponentSum
from nmjax.integrate.ode import State
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.sparse import structure_of
from nmjax.linalg.structure import Structure
from nmjax.linalg.superoperators import usable_structure
from nmjax.methods.bath_method import BathMethod, as_python, require_tolerance
from nmjax.methods.engines import (
    GMRES,
    Collocation,
    Engine,
    FaberSeries,
    FactorisedResolvent,
    ImplicitCollocation,
    KrylovResolvent,
    PiecewiseExponential,
    RungeKutta,
    cheapest,
)
from nmjax.methods.equation import Equation
from nmjax.methods.exact_base import ExactMethod
from nmjax.methods.frame import Frame
from nmjax.methods.heom.depths import Depths
from nmjax.methods.heom.equation import ADOS, HierarchyEquation
from nmjax.methods.heom.exponents import Exponents, hierarchy_exponents
from nmjax.methods.heom.generator import Layout, OperatorStructures
from nmjax.methods.heom.parity import parity_checks, system_parity
from nmjax.methods.heom.tables import ADOTables, ado_tables, count_ados, padded
from nmjax.methods.heom.workload import HierarchyWorkload, hierarchy_sizes
from nmjax.methods.method import Method
from nmjax.methods.plan import Buckets, Plan
from nmjax.methods.truncations import Truncations
from nmjax.methods.workload import Workload
from nmjax.problem.batches import batch_shape
from nmjax.problem.checks import Check
from nmjax.problem.job import Goal, Job
from nmjax.problem.problem import Problem
from nmjax.problem.sector import cut

# A hierarchy of fewer numbers takes milliseconds anyway. It keeps to collocation, and is not
# specialised to its operators, so that new values never compile it again.
_LEAST_SPECIALISED = 128
# A trial takes a larger shape only if memory would hold that this many times.
_ROOM_TO_SHARE = 8


class _Prepared(eqx.Module):
    """What `prepare` has built for a problem."""

    layout: Layout = eqx.field(static=True)
    tables: ADOTables
    parity: Array | None


class HEOM(ExactMethod, BathMethod):
    """The hierarchical equations of motion, which are exact once their truncation changes nothing.

    With C(t) = Σ c_k exp(−ν_k t) and conj C(t) = Σ c̃_k exp(−ν_k t) on one set of exponents, the
    auxiliary density operators (ADOs) σ_n obey

        dσ_n/dt = −i[H, σ_n] − Σ n_k ν_k σ_n − i Σ [Q, σ_{n+k}]
                  − i Σ n_k (c_k Q σ_{n−k} − c̃_k σ_{n−k} Q),

    and ρ = σ_0. Those with Σ n_k > `depth` are dropped, so K exponents give C(K + depth, depth)
    ADOs. A term of a bath makes two exponents, or one if its ν is real or has its exact conjugate
    in the bath and is not traced. A bath's `depth_costs` can keep weak terms shallower, or in a
    terminator. Leads are allowed, alone or beside bosonic baths.

    The program is specialised to which ν are conjugate and, for all but the smallest hierarchies,
    to which diagonals of the operators are zero and to the stiffness. A change in these compiles.

    Attributes:
        depth: The highest level that is kept. Give this or `tol`.
        tol: The error allowed in the entries of the states, and in each steady current relative
            to its size. nmjax then chooses the exponents of each environment and the truncation,
            and the result has an `error_estimate`.
            The result's `chosen` repeats the run with no search, also under `jit`.
        progress: Whether a search for `tol` that takes a while shows its progress.

    References:
        Tanimura and Kubo, J. Phys. Soc. Jpn. 58, 101 (1989). Tanimura, J. Chem. Phys. 153,
        020901 (2020). For leads, Jin, Zheng and Yan, J. Chem. Phys. 128, 234703 (2008).

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> result = nm.solve(sz, [nm.Coupling(sz, bath)], np.full((2, 2), 0.5), [5.0], nm.HEOM(6))
        >>> round(float(abs(result.states[0, 0, 1])), 6)  # exp(-0.9) / 2, nearly
        0.203284
    """

    _follows_the_model: ClassVar[bool] = True

    depth: int | None = eqx.field(default=None, static=True, converter=as_python)
    tol: float | None = eqx.field(default=None, static=True, kw_only=True, converter=as_python)
    progress: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)
    # In a trial of the search, the depth that has links. The ADOs beyond it stay zero.
    _linked_depth: int | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    _structures: OperatorStructures | None = eqx.field(
        default=None, static=True, kw_only=True, repr=False
    )
    _prepared: _Prepared | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if (self.depth is None) == (self.tol is None):
            raise TypeError("HEOM needs either `depth` or `tol`, as in HEOM(4) or HEOM(tol=1e-3).")
        if self.tol is None:
            as_count(self.depth, "depth", most=100_000)
        else:
            require_tolerance(self.tol)

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.depth or f'tol={self.tol:g}'})"

    @property
    def memory_label(self) -> str:
        return f"HEOM({self.depth})"

    @property
    def memory_layout(self) -> tuple:
        if self._prepared is None:
            return ()
        return tuple(map(tuple, self._prepared.layout.exponents)), self.depth

    @property
    def accuracy_rank(self) -> tuple[float, ...]:
        return (7, -self.tol) if self.tol else (6, self.depth or 0)

    @property
    def has_hierarchy(self) -> bool:
        return True

    @property
    def linear_memory(self) -> tuple[str, ...]:
        return (ADOS,)

    @property
    def _carries_parity(self) -> bool:
        return True

    @property
    def _tolerance(self) -> float | None:
        return self.tol

    def _truncations(self, problem: Problem) -> Truncations[Method]:
        return Depths(self, problem)

    def shared_among_depths(self, problem: Problem) -> "HEOM":
        """A method for trial runs, whose program serves all the depths of a small hierarchy."""
        return Depths(self, problem).trial_at(self.depth or 1)

    def sandwiched(self, blocks: State, left: Matrix, right: Matrix, signs: ArrayLike = 1) -> State:
        found = super().sandwiched(blocks, left, right)
        if ADOS not in blocks:
            return found
        if self._prepared is not None and (P := self._prepared.parity) is not None:
            # A fermionic operator changes its sign as it passes the fermions of an odd ADO.
            is_odd = self._prepared.tables.parity[1:, None, None] < 0
            left = jnp.where(is_odd, matmul(P, matmul(left, P)), left)
            right = jnp.where(is_odd, matmul(P, matmul(right, P)), right)
        return found | {ADOS: matmul(matmul(left, blocks[ADOS]), right)}

    def confined(self, levels: np.ndarray) -> Method:
        if self._prepared is None:
            return self
        layout = self._prepared.layout._replace(structures=None)
        parity = self._prepared.parity
        parity = None if parity is None else cut(parity, levels)
        prepared = with_fields(self._prepared, layout=layout, parity=parity)
        return with_fields(self, _prepared=prepared)

    def checks(self, problem: Problem) -> list[Check]:
        if self._prepared is None or self._prepared.parity is None:
            return []
        return parity_checks(problem, self._prepared.parity)

    def plan(self, job: Job) -> Plan[Method]:
        return BathMethod.plan(self._in_shared_shape(job), job)

    def _in_shared_shape(self, job: Job) -> "HEOM":
        """A trial of the search, deepened to a shape that the next trials can take too."""
        # Only of a plain run is the cost known well enough.
        is_plain = job.goal is Goal.EVOLUTION and job.problem.request is None
        if self._linked_depth is None or self._linked_depth != self.depth or not is_plain:
            return self
        members = prod(batch_shape((self, job.problem)))

        def cost(depth: int) -> float:
            work = HierarchyWorkload(job, depth)
            engine = cheapest(self._engines(work), work, self.stiff, None)
            fits = _ROOM_TO_SHARE * members * engine.needed_memory(work) < memory_limit()
            return members * engine.cost(work) if fits and engine.cost(work) > 0 else np.nan

        depth = Depths(self, job.problem).shared_depth(self._linked_depth, cost)
        return with_fields(self, depth=depth)

    def _workload(self, job: Job) -> Workload:
        return HierarchyWorkload(job, self.depth or 1)

    def _engines(self, work: Workload) -> list[Engine]:
        if not work.problem.couplings or type(self).equation is not BathMethod.equation:
            return super()._engines(work)
        if work.job.goal is Goal.STEADY_STATE:
            # Its preconditioner is a matrix on the state.
            require_superoperator(work.problem.dimension, f"The steady state of {self.name}")
            return [GMRES()]
        # The search may have run a small hierarchy in the shape of a large one, on any engine.
        is_small = work.sizes.state < _LEAST_SPECIALISED and self._record is None
        if work.job.goal is Goal.SPECTRUM or self.solver is not None or is_small:
            return super()._engines(work)
        steps = [Collocation(), ImplicitCollocation(), FaberSeries(), RungeKutta()]
        return [PiecewiseExponential(), *steps]

    def _plan_for(self, engine: Engine, work: Workload) -> Plan[Method]:
        plan = super()._plan_for(engine, work)
        if not work.problem.couplings:
            return plan
        method = plan.method
        if work.sizes.state >= _LEAST_SPECIALISED and self._keeps_structure:
            method = with_fields(method, _structures=_structures(work.job))
        # `prepare` counts the memory, since it must refuse before it builds the tables.
        return plan._replace(method=method, memory=0.0)

    def _term_buckets(self, problem: Problem) -> Buckets:
        return Buckets.EXACT

    def _prepare(self, problem: Problem, members: int) -> Method:
        assert self.depth is not None
        exponents = hierarchy_exponents(problem)
        sizes = hierarchy_sizes(exponents, self.depth, problem.dimension)
        engine = self._engine or Collocation()
        remedy = (
            "Pass the environments themselves with HEOM(tol=...), which finds the fewest exponents "
            "and the lowest depth that serve. Or split a batch with `nm.sweep`."
        )
        require_memory(
            members * engine.memory(sizes),
            f"The hierarchy of {len(exponents)} exponents at `depth` {self.depth}, which has "
            f"{count_ados(exponents, self.depth):,} auxiliary operators,",
            f"Leave out `stiff=True`, which inverts it whole. {remedy}" if self.stiff else remedy,
        )
        _require_hermitian_terminators(problem)
        indexed = {k for x in exponents for k in (x.left, x.right)}
        in_terminator = tuple(k not in indexed for k in range(problem.exponents))
        tables = _on_device(exponents, self.depth, is_double())
        if self._linked_depth not in (None, self.depth):
            tables = padded(ado_tables(exponents, self._linked_depth), tables)
        prepared = assembled(
            _Prepared,
            layout=Layout(exponents, in_terminator, self._structures),
            tables=tables,
            parity=system_parity(problem) if problem.has_leads else None,
        )
        return with_fields(self, _prepared=prepared, _linked_depth=None)

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        prepared = self._prepared
        assert prepared is not None
        if isinstance(self._engine, KrylovResolvent | FactorisedResolvent):
            # The scales of the ADOs have a floor that falls with the length of the run. A spectrum
            # has no end, and must not feel it.
            duration = 1e6 * duration
        frame = Frame(problem, duration, keeps_basis=True)
        return HierarchyEquation(frame, prepared.layout, prepared.tables, prepared.parity)


@lru_cache(maxsize=8)
def _on_device(exponents: Exponents, depth: int, is_double: bool) -> ADOTables:
    return jax.tree.map(as_jax, ado_tables(exponents, depth))


def _require_hermitian_terminators(problem: Problem) -> None:
    for coupling in problem.couplings:
        costs = [x.depth_costs or () for x in coupling.baths if isinstance(x, ExponentSum)]
        if not coupling.is_hermitian and any(0 in each for each in costs):
            raise ValueError(
                "A terminator needs a Hermitian coupling, but a lead or a rotating-wave bath has a "
                "zero in its `depth_costs`. Fit it without one, with a few more terms."
            )


def _structures(job: Job) -> OperatorStructures:
    coupling = job.structure.on_baths
    jumps = job.structure.all_jumps
    if job.problem.has_leads:
        # The parity stands beside each operator, and multiplies those of Lindblad.
        parity = structure_of([system_parity(job.problem)])
        coupling = coupling | parity
        jumps = jumps if parity.is_diagonal else Structure(jumps.size)
    found = job.structure.H, coupling, jumps
    return OperatorStructures(*(usable_structure(each.symmetrised()) for each in found))
