"""The hierarchical equations of motion."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax._jax.products import matmul
from nmjax._util.arrays import as_count
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory
from nmjax._util.precision import is_double
from nmjax.baths.backend import as_jax
from nmjax.baths.exponents import ExponentSum
from nmjax.integrate.faber import Faber
from nmjax.integrate.ode import SolverOptions, State
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.superoperators import Pattern
from nmjax.methods.bath_method import BathMethod
from nmjax.methods.equation import Equation
from nmjax.methods.frame import Frame
from nmjax.methods.heom.engines import COLLOCATION, LEAST_LARGE, RUNGE_KUTTA, choose_engine, copies
from nmjax.methods.heom.equation import ADOS, HierarchyEquation
from nmjax.methods.heom.exponents import Exponents, hierarchy_exponents
from nmjax.methods.heom.generator import Layout
from nmjax.methods.heom.parity import parity_checks, system_parity
from nmjax.methods.heom.tables import ADOTables, ado_tables, count_ados, padded
from nmjax.methods.method import Method, RunScales
from nmjax.methods.redfield import Redfield
from nmjax.problem.checks import Check
from nmjax.problem.couplings import Lindblad
from nmjax.problem.drives import Driven, Operator, matrices
from nmjax.problem.problem import Problem

# Running a hierarchy of this many numbers costs less than compiling a smaller one.
_SHARED_SIZE = 12_000
# A spectrum or a cycle takes about this many times the work of one run.
_RUNS_IN_A_REQUEST = 8


class HEOM(BathMethod):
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
        tol: The error allowed in the entries of the states. nmjax then chooses the exponents of
            each environment and the truncation, and the result has an `error_estimate`. To reuse
            that choice under `jit`, put the result's `baths` under `HEOM(result.depth)`.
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

    depth: int | None = eqx.field(default=None, static=True)
    tol: float | None = eqx.field(default=None, static=True, kw_only=True)
    progress: bool = eqx.field(default=True, static=True, kw_only=True, repr=False)
    _layout: Layout | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    _engine: int = eqx.field(default=COLLOCATION, static=True, kw_only=True, repr=False)
    _linked_depth: int | None = eqx.field(default=None, static=True, kw_only=True, repr=False)
    _tables: ADOTables | None = eqx.field(default=None, kw_only=True, repr=False)
    _parity: Array | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if (self.depth is None) == (self.tol is None):
            raise TypeError("HEOM needs either `depth` or `tol`, as in HEOM(4) or HEOM(tol=1e-3).")
        least = 1e-7 if is_double() else 1e-4
        if self.tol is None:
            as_count(self.depth, "depth", most=100_000)
        elif not (isinstance(self.tol, Real) and least <= float(self.tol) < 1):
            raise ValueError(f"`tol` must be a number from {least:g} to below 1, not {self.tol!r}.")

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.depth or f'tol={self.tol:g}'})"

    @property
    def memory_label(self) -> str:
        return f"HEOM({self.depth})"

    @property
    def memory_layout(self) -> Hashable:
        return () if self._layout is None else (tuple(map(tuple, self._layout[0])), self.depth)

    @property
    def accuracy_rank(self) -> tuple[float, ...]:
        return (7, -self.tol) if self.tol else (6, self.depth or 0)

    @property
    def is_beyond_second_order(self) -> bool:
        return True

    @property
    def has_hierarchy(self) -> bool:
        return True

    @property
    def linear_memory(self) -> tuple[str, ...]:
        return (ADOS,)

    def for_correlations(self, problem: Problem) -> Method:
        return self if problem.has_baths else Redfield(**self.options).for_correlations(problem)

    def sandwiched(self, blocks: State, left: Matrix, right: Matrix, signs: ArrayLike = 1) -> State:
        found = super().sandwiched(blocks, left, right)
        if ADOS not in blocks:
            return found
        if (P := self._parity) is not None and self._tables is not None:
            # A fermionic operator changes its sign as it passes the fermions of an odd ADO.
            is_odd = self._tables.parity[1:, None, None] < 0
            left, right = (jnp.where(is_odd, matmul(P, matmul(x, P)), x) for x in (left, right))
        return found | {ADOS: matmul(matmul(left, blocks[ADOS]), right)}

    def confined(self, levels: np.ndarray) -> Method:
        assert self._layout is not None
        parity = None if self._parity is None else self._parity[levels[:, None], levels]
        return with_fields(self, _layout=Layout(*self._layout[:2]), _parity=parity)

    def checks(self, problem: Problem) -> list[Check]:
        return [] if self._parity is None else parity_checks(problem, self._parity)

    def tuned(self, problem: Problem, scales: Callable[[], RunScales]) -> Method:
        if not problem.couplings or self.solver is not None:
            return with_fields(self, _engine=RUNGE_KUTTA) if self.solver else self
        engine = choose_engine(problem, self.depth or 1, scales, bool(self.stiff))
        return with_fields(self, _engine=engine.kind, stiff=engine.is_inverted)

    def _prepare(self, problem: Problem, members: int) -> Method:
        assert self.depth is not None
        exponents = hierarchy_exponents(problem)
        size = problem.dimension
        count = count_ados(exponents, self.depth)
        require_memory(
            members * count * size**2 * copies(self._engine, exponents, self.depth),
            f"The hierarchy of {len(exponents)} exponents at `depth` {self.depth}, which has "
            f"{count:,} auxiliary operators,",
            "Pass the environments themselves with HEOM(tol=...), which finds the fewest exponents "
            "and the lowest depth that serve. Or split a batch with `nm.sweep`.",
        )
        indexed = {k for x in exponents for k in (x.left, x.right)}
        layout = Layout(exponents, tuple(k not in indexed for k in range(problem.exponents)))
        hermitian = [c.is_hermitian for c in problem.couplings for x in c.baths if x is not None]
        sums = [bath for bath in problem.baths if isinstance(bath, ExponentSum)]
        if any(
            0 in (x.depth_costs or ()) and not ok for x, ok in zip(sums, hermitian, strict=True)
        ):
            raise ValueError(
                "A terminator needs a Hermitian coupling, but a lead or a rotating-wave bath has a "
                "zero in its `depth_costs`. Fit it without one, with a few more terms."
            )
        parity = system_parity(problem) if problem.has_leads else None
        if count * size**2 >= LEAST_LARGE:
            layout = layout._replace(**_patterns(problem, parity))
        tables = _on_device(exponents, self.depth, is_double())
        if self._linked_depth not in (None, self.depth):
            tables = padded(ado_tables(exponents, self._linked_depth), tables)
        return with_fields(self, _layout=layout, _tables=tables, _parity=parity, _linked_depth=None)

    def shared_among_depths(self, problem: Problem) -> "HEOM":
        """A method for trial runs, whose program serves all the depths of a small hierarchy.

        It has the shape of the deepest, and the links of this one.
        """
        exponents = hierarchy_exponents(problem)
        deepest = self.depth or 1
        if not exponents or (problem.start is not None and problem.start.has_memory):
            return self
        most = _SHARED_SIZE / problem.dimension**2 / (_RUNS_IN_A_REQUEST if problem.request else 1)
        while (
            count_ados(exponents, deepest) < count_ados(exponents, deepest + 1) <= most
            and deepest < 60
        ):
            deepest += 1
        return with_fields(self, depth=deepest, _linked_depth=self.depth)

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        assert self._layout is not None and self._tables is not None
        frame = Frame(problem, duration, keeps_basis=True)
        return HierarchyEquation(frame, self._layout, self._tables, self._parity)

    def _solver_options(self, problem: Problem, duration: Float[Array, ""]) -> SolverOptions:
        options = super()._solver_options(problem, duration)
        if self.solver is not None or self._engine == COLLOCATION:
            return options
        if self._engine == RUNGE_KUTTA:
            import diffrax  # It is slow to import.

            return with_fields(options, solver=diffrax.Tsit5())
        return with_fields(options, solver=Faber(self._engine))


@lru_cache(maxsize=8)
def _on_device(exponents: Exponents, depth: int, is_double: bool) -> ADOTables:
    return jax.tree.map(as_jax, ado_tables(exponents, depth))


def _pattern(operators: list[Operator], more: Any = ()) -> Pattern:
    if any(isinstance(x, Driven) and x.function is not None for x in operators):
        return Pattern()
    parts = [matrix for operator in operators for matrix in matrices(operator)]
    pattern = Pattern.of([*parts, *more])
    if pattern.is_real and any(isinstance(x, Driven) for x in operators):
        # A signal may be complex. Only if the operator is then made Hermitian does that drop out.
        return pattern._replace(
            is_real=all((np.asarray(x) == np.asarray(x).mT).all() for x in parts)
        )
    return pattern


def _patterns(problem: Problem, parity: Any) -> dict[str, Pattern]:
    more = [] if parity is None else [parity]
    jumps = []
    others = []
    for coupling in problem.couplings:
        (jumps if isinstance(coupling, Lindblad) else others).extend(coupling.operators.values())
    coupling = _pattern(others, more)
    if any(
        not c.is_hermitian and isinstance(x, Driven)
        for c in problem.couplings
        for x in c.operators.values()
    ):
        coupling = coupling._replace(is_real=False)
    jump_pattern = _pattern(jumps, more)
    if parity is not None and Pattern.of(more).offsets != (0,):
        jump_pattern = Pattern()
    return {"H": _pattern([problem.H]), "coupling": coupling, "jumps": jump_pattern}
