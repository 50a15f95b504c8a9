"""The hierarchical equations of motion."""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._jax.primitives import fusion_barrier
from nmjax._util.arrays import as_count
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory
from nmjax.integrate.ode import BlockSolver, State
from nmjax.linalg.matrices import Stack, dagger
from nmjax.methods.bath_method import BathMethod
from nmjax.methods.blocks import Block, operator_block
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.heom.ado_coupling import SCALES, ADOCoupling
from nmjax.methods.heom.tables import (
    ADOTables,
    HierarchyExponent,
    Pairing,
    conjugate_pairing,
    count_ados,
    hierarchy_exponents,
)
from nmjax.methods.method import Method
from nmjax.model.frame import Frame, OperatorsAt
from nmjax.model.problem import Problem

_ADOS = "ados"


class HEOM(BathMethod):
    """The hierarchical equations of motion, which are exact once `depth` changes nothing.

    With C(t) = Σ c_k exp(−ν_k t) and conj C(t) = Σ c̃_k exp(−ν_k t) on one set of exponents, the
    auxiliary density operators (ADOs) σ_n obey

        dσ_n/dt = −i[H, σ_n] − Σ n_k ν_k σ_n − i Σ [Q, σ_{n+k}]
                  − i Σ n_k (c_k Q σ_{n−k} − c̃_k σ_{n−k} Q),

    and ρ = σ_0. Those with Σ n_k > `depth` are dropped, with no terminator. With K exponents
    there are C(K + depth, depth) ADOs. A term of a bath makes two exponents, or one if its ν is
    real or has its exact conjugate in the bath and is not traced. A change in that pattern
    compiles a new program. Decay is implicit, so fast terms hardly shorten the steps.

    Attributes:
        depth: The highest level that is kept.

    References:
        Tanimura and Kubo, J. Phys. Soc. Jpn. 58, 101 (1989). Tanimura, J. Chem. Phys. 153,
        020901 (2020).

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> result = nm.solve(sz, [nm.Coupling(sz, bath)], np.full((2, 2), 0.5), [5.0], nm.HEOM(6))
        >>> round(float(abs(result.states[0, 0, 1])), 6)  # exp(-0.9) / 2, nearly
        0.203284
    """

    depth: int = eqx.field(static=True)
    _pairing: Pairing = eqx.field(default=(), static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        as_count(self.depth, "depth")

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({self.depth})"

    @property
    def memory_label(self) -> str:
        return f"HEOM({self.depth})"

    @property
    def memory_layout(self) -> Hashable:
        return self._pairing

    @property
    def accuracy_rank(self) -> tuple[int, ...]:
        return 6, self.depth

    @property
    def is_beyond_second_order(self) -> bool:
        return True

    @property
    def has_hierarchy(self) -> bool:
        return True

    def _prepare(self, problem: Problem, members: int) -> Method:
        self._require_bosons(problem)
        pairing = conjugate_pairing(problem)
        exponents = len(hierarchy_exponents(problem, pairing))
        count = count_ados(exponents, self.depth)
        require_memory(
            members * min(count, 1e200) * 16 * (8 + self.depth) * problem.dimension**2,
            f"The hierarchy of {exponents} exponents at `depth` {self.depth}, which has {count:,} "
            "auxiliary operators,",
            "Lower the depth, fit with fewer terms, or split a batch with `nm.sweep`.",
        )
        return with_fields(self, _pairing=pairing)

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        exponents = hierarchy_exponents(problem, self._pairing)
        return _Hierarchy(Frame(problem, duration), exponents, self.depth)


class _Integrated:
    """Which ADOs are integrated, and in what order.

    Of two ADOs that are each other's conjugates, only the first is. An ADO is driven only by the
    levels next to its own, so the even levels come first and the odd ones after: the iteration
    then improves each half from the latest values of the other.

    Attributes:
        even, odd: The rows of the tables that are kept, by the parity of their level.
        places: Where each ADO is found in `completed`.
    """

    def __init__(self, tables: ADOTables) -> None:
        everything = np.arange(len(tables.adjoint))
        is_kept = everything <= tables.adjoint
        self.even, self.odd = (np.flatnonzero(is_kept & (tables.levels % 2 == k)) for k in (0, 1))
        self.kept, self.places = np.append(self.even, self.odd), np.zeros_like(everything)
        self.places[tables.adjoint[self.kept]] = len(self.kept) + np.arange(len(self.kept))
        self.places[self.kept] = np.arange(len(self.kept))

    def completed(self, ados: Stack) -> Stack:
        if len(self.kept) == len(self.places):
            return ados
        return fusion_barrier(jnp.concatenate([ados, dagger(ados)]))


class _Hierarchy(Equation):
    exponents: tuple[HierarchyExponent, ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        coupling = ADOCoupling(now, self.exponents, self.depth)
        levels, order = coupling.tables.levels, _Integrated(coupling.tables)
        places, everything = order.places, np.arange(len(levels))

        def from_neighbours(whole: Stack, rows: np.ndarray, is_source: np.ndarray) -> Stack:
            inner = rows[levels[rows] < self.depth]
            lower = np.flatnonzero(is_source & (levels < self.depth))
            among_lower = np.searchsorted(lower, everything)
            change = coupling.from_below(whole[places[lower]], rows, among_lower)
            above = coupling.from_above(whole, inner, places).sum(axis=0)
            change += jnp.pad(above, [(0, len(rows) - len(inner))] + [(0, 0)] * 3)
            if len(now.terms.white):
                change += coupling.lindblad(whole[places[rows]]).sum(axis=0)
            return change

        def apply(ados: Stack) -> Stack:
            whole, is_odd = order.completed(ados), levels % 2 == 1
            even = from_neighbours(whole, order.even, is_odd)
            return jnp.concatenate([even, from_neighbours(whole, order.odd, ~is_odd)])

        initial = jnp.pad(self.frame.rho0[None], [(0, len(order.kept) - 1), (0, 0), (0, 0)])
        decay, split = coupling.decay(order.kept), len(order.even)
        ados = solve_block(
            _ADOS, operator_block(now, initial, decay=decay, apply=apply, split=split)
        )

        def shares() -> Stack:
            from_baths = coupling.from_above(order.completed(ados), order.kept[:1], places)[:, 0]
            return coupling.by_coupling(from_baths, coupling.lindblad(ados[0]))

        return ados[0], shares

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        coupling = ADOCoupling(now, self.exponents, self.depth)
        order = _Integrated(coupling.tables)
        ados = order.completed(state[_ADOS][..., None])[order.places[1:], ..., 0]
        return super().export_memory(now, blocks, {_ADOS: ados}) | {SCALES: coupling.scales}

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        coupling = ADOCoupling(now, self.exponents, self.depth)
        rows = _Integrated(coupling.tables).kept[1:]
        ados = self.frame.into(coupling.rescaled(memory[_ADOS][rows - 1], rows, memory[SCALES]))
        return {_ADOS: jnp.concatenate([self.frame.rho0[None], ados])}
