"""Everything that a user asks to be solved, as one pytree with checked shapes."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from nmjax._util.aliases import Unchecked
from nmjax._util.arrays import as_array, is_qobj
from nmjax._util.fields import Batchable, assembled, batch_field, with_fields
from nmjax._util.tracing import is_traced, require
from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.sector import Sector
from nmjax.linalg.sparse import SparseMatrix, as_sparse
from nmjax.problem.couplings import AbstractCoupling, BosonicBath, GivenBath, LeadCoupling
from nmjax.problem.drives import Driven, Operator, as_drive, dimension
from nmjax.problem.extended_state import BathLayout, ExtendedState
from nmjax.problem.operators import (
    LARGEST_MADE_DENSE,
    as_dense,
    as_ket_or_matrix,
    as_operator,
    projector,
    sparse_stack,
)
from nmjax.problem.prepared_drives import prepared_drive
from nmjax.problem.qutip_slips import warn_of_other_tensor_order
from nmjax.problem.requests import Request
from nmjax.problem.rotation.slips import warn_of_frames

AFRESH = "To join the baths afresh, pass its `.state` as `rho0`, and a `t0`."


class Problem(Batchable):
    """The model, the initial state, and what is to be reported, all in the user's basis.

    `Method.prepare` sees it with its batch axes. `Method.equation` sees one member.

    Attributes:
        H: The Hamiltonian: a matrix `(d, d)`, unless it is driven.
        couplings: The couplings.
        rho0: The initial density matrix, or None for a steady state.
        t0: The time at which this run starts.
        start: The extended state that the run continues from, if any.
        e_ops: The operators whose expectations are kept.
        currents: Whether currents were asked for.
        store_states: Whether the states are kept.
        store_final: Whether the last state is kept with its memory.
        ket: The initial ket in place of `rho0`. Only nmjax's own closed evolution meets one.
        request: The further arguments of a correlation, a spectrum or the like.
        sector: The entries of ρ that are evolved, if a plan has found that they are not all.
        inputs: For a map, the levels among which it acts. Each of them takes the place of `ket` in
            turn, or else each matrix among them that of `rho0`.
    """

    H: Operator = batch_field(2)
    couplings: tuple[AbstractCoupling, ...]
    rho0: Complex[Array, "*batch d d"] | None = batch_field(2)
    t0: Float[Array, ""] = batch_field(0)
    start: ExtendedState | None
    e_ops: Complex[Array, "ops d d"] | None
    currents: bool = eqx.field(static=True)
    store_states: bool = eqx.field(static=True)
    store_final: bool = eqx.field(static=True)
    ket: Complex[Array, "*batch d"] | None = batch_field(1, default=None)
    request: Request | None = None
    sector: Sector | None = eqx.field(static=True, default=None)
    inputs: Int[Array, " levels"] | None = None

    def with_density_matrix(self) -> "Problem":
        """The same problem, with `rho0` in place of `ket`."""
        if self.ket is None:
            return self
        return with_fields(self, rho0=projector(self.ket, "rho0"), ket=None)

    def with_dense_operators(self) -> "Problem":
        """The same problem, with an array in place of each large sparse matrix."""
        if self.dimension <= LARGEST_MADE_DENSE:
            return self
        return jax.tree.map(
            lambda x: as_dense(x, "H"), self, is_leaf=lambda x: isinstance(x, SparseMatrix)
        )

    def with_checkable_operators(self) -> "Problem":
        """The same problem, in which each sparse matrix has room for its adjoint."""
        if self.dimension <= LARGEST_MADE_DENSE:
            return self

        def is_sparse(node: object) -> bool:
            return isinstance(node, SparseMatrix)

        def checkable(node: PyTree) -> PyTree:
            return as_sparse([node], is_symmetric=True)[0] if is_sparse(node) else node

        H, couplings = jax.tree.map(checkable, (self.H, self.couplings), is_leaf=is_sparse)
        return with_fields(self, H=H, couplings=couplings)

    def with_dense_arrays(self) -> "Problem":
        """The same problem with a density matrix and dense operators, as an `Equation` takes it."""
        return self.with_density_matrix().with_dense_operators()

    @property
    def dimension(self) -> int:
        """The number of levels, d."""
        return dimension(self.H)

    @property
    def operators(self) -> dict[str, Operator]:
        """`H` and the couplings' operators, by the names that messages give them."""
        named = {"H": self.H}
        for index, coupling in enumerate(self.couplings):
            named |= {f"couplings[{index}].{key}": x for key, x in coupling.operators.items()}
        return named

    @property
    def is_driven(self) -> bool:
        """Whether any operator depends on time."""
        return any(isinstance(operator, Driven) for operator in self.operators.values())

    @property
    def has_currents(self) -> bool:
        """Work and heat come with every driven result but a map, and they need the currents."""
        return self.currents or (self.is_driven and self.inputs is None)

    @property
    def driven_hermitian(self) -> dict[str, int]:
        """The driven operators that must be Hermitian: their names, and places in `operators`."""
        required = [True] + [c.is_hermitian for c in self.couplings for _ in c.operators]
        return {
            name: index
            for index, (name, operator) in enumerate(self.operators.items())
            if required[index] and isinstance(operator, Driven)
        }

    @property
    def carries_memory(self) -> bool:
        """Whether memory comes from an earlier run, or goes to a later one."""
        return self.store_final or (self.start is not None and self.start.has_memory)

    @property
    def baths(self) -> list[BosonicBath | None]:
        """The bath of each coupling term, which is None for a Lindblad operator."""
        return [bath for coupling in self.couplings for bath in coupling.baths]

    @property
    def given_baths(self) -> tuple[GivenBath, ...]:
        """The bath of each coupling, in the form in which its constructor takes it."""
        return tuple(coupling.given_bath for coupling in self.couplings)

    @property
    def has_baths(self) -> bool:
        """Whether any coupling is to a bath, and not a Lindblad operator."""
        return any(bath is not None for bath in self.baths)

    def with_baths(self, baths: list[BosonicBath | None]) -> "Problem":
        """The same problem, with another bath for each coupling term."""
        new = iter(baths)
        couplings = tuple(c.with_baths([next(new) for _ in c.baths]) for c in self.couplings)
        return with_fields(self, couplings=couplings)

    @property
    def bath_layout(self) -> BathLayout:
        """The kinds and sizes of the baths, which a continued run must keep."""
        return tuple(
            (type(c).__name__, tuple(b.terms if isinstance(b, ExponentSum) else 0 for b in c.baths))
            for c in self.couplings
            if any(b is not None for b in c.baths)
        )

    @property
    def exponents(self) -> int:
        """The number of exponents of all the baths together."""
        return sum(bath.terms for bath in self.baths if isinstance(bath, ExponentSum))

    @property
    def has_leads(self) -> bool:
        """Whether any bath is fermionic."""
        return any(isinstance(coupling, LeadCoupling) for coupling in self.couplings)


def require_constant(problem: Problem, what: str, remedy: str) -> None:
    """Refuse a problem that is driven.

    Args:
        problem: The problem.
        what: Who refuses, such as a method's name.
        remedy: A sentence on what to do instead.

    Raises:
        ValueError: If an operator depends on time. The message names it.
    """
    for name, operator in problem.operators.items():
        if isinstance(operator, Driven):
            raise ValueError(f"{what} takes no driving, but `{name}` depends on time. {remedy}")


def require_dimension(operator: Operator, name: str, problem: Problem) -> None:
    if dimension(operator) != problem.dimension:
        raise ValueError(
            f"`{name}` has dimension {dimension(operator)}, but `H` has {problem.dimension}: "
            "their shapes must match. Extend a subsystem's operator with np.kron."
        )


def make_problem(
    H: Unchecked,
    couplings: Unchecked,
    rho0: Unchecked = None,
    e_ops: Unchecked = None,
    *,
    t0: Unchecked = 0.0,
    currents: bool = False,
    store_states: bool = True,
    store_final: bool = False,
    keeps_structure: bool = False,
    sample_times: Float[Array, " times"] | None = None,
) -> Problem:
    """Convert what the user passed, and check that its shapes agree.

    With `keeps_structure` a ket stays one, and so does a large sparse matrix. An array of
    coefficients in QuTiP's list form holds samples at `sample_times`.
    """
    start = rho0 if isinstance(rho0, ExtendedState) else None
    t0 = as_array(t0, "t0", float)
    if t0.ndim:
        raise ValueError(f"`t0` must be one number, but its shape is {t0.shape}.")
    if start is not None:
        time = as_array(start.time, "rho0.time", float)
        message = "`rho0` continues from its own time, so `t0` cannot be another. Leave `t0` out."
        rho0 = start.state
        t0 = time if _is_default(t0) else require(time, t0 == time, message)
        start = with_fields(start, time=t0)
    given = as_couplings(couplings)
    operator = prepared_drive(as_drive(H, "H"), "H", sample_times)
    terms = tuple(_with_prepared_drives(x, sample_times) for x in given)
    ket, matrix = (None, None) if rho0 is None else as_ket_or_matrix(rho0, "rho0")
    observables = None if e_ops is None else _as_observables(e_ops)
    problem = assembled(
        Problem,
        H=operator,
        couplings=terms,
        rho0=matrix,
        ket=ket,
        t0=t0,
        start=start,
        e_ops=observables,
        currents=bool(currents),
        store_states=bool(store_states),
        store_final=bool(store_final),
    )
    named = problem.operators | {"rho0": matrix if ket is None else ket, "e_ops": problem.e_ops}
    for index, coupling in enumerate(problem.couplings):
        if isinstance(coupling, LeadCoupling):
            named[f"couplings[{index}].number"] = coupling.number
    for name, operator in named.items():
        if operator is not None:
            require_dimension(operator, name, problem)
    warn_of_other_tensor_order({"H": H, "rho0": rho0, "e_ops": e_ops}, problem.couplings)
    # A steady state has its currents whether or not they are wanted.
    warn_of_frames(H, given, wants_heat=currents and rho0 is not None)
    return problem if keeps_structure else problem.with_dense_arrays()


def _is_default(t0: Array) -> bool:
    return not is_traced(t0) and np.asarray(t0) == 0


def as_couplings(couplings: Unchecked) -> tuple[AbstractCoupling, ...]:
    if isinstance(couplings, AbstractCoupling):
        return (couplings,)
    if not isinstance(couplings, Sequence):
        raise TypeError(
            f"`couplings` must be a list such as [nm.Coupling(Q, bath)], or [] for no bath, "
            f"but got {type(couplings).__name__}."
        )
    for index, coupling in enumerate(couplings):
        if not isinstance(coupling, AbstractCoupling):
            raise TypeError(
                f"`couplings[{index}]` must be a coupling, but got {type(coupling).__name__}. "
                "Write nm.Coupling(Q, bath), or nm.Lindblad(L) for a jump operator."
            )
    return tuple(couplings)


def _with_prepared_drives(
    coupling: AbstractCoupling, sample_times: Float[Array, " times"] | None
) -> AbstractCoupling:
    operators = coupling.operators.items()
    if not any(isinstance(x, Driven) for _, x in operators):
        return coupling
    return coupling.with_operators([prepared_drive(x, key, sample_times) for key, x in operators])


def _as_observables(e_ops: Unchecked) -> Complex[Array, "ops d d"]:
    if is_qobj(e_ops) or getattr(e_ops, "ndim", None) == 2:
        e_ops = [e_ops]
    if isinstance(e_ops, dict) or not hasattr(e_ops, "__len__"):
        raise TypeError(f"`e_ops` must be a list of operators, but got {type(e_ops).__name__}.")
    operators = [
        as_operator(x, f"e_ops[{index}]", may_be_sparse=True) for index, x in enumerate(e_ops)
    ]
    shapes = {operator.shape for operator in operators}
    if len(shapes) != 1 or operators[0].ndim != 2:
        raise ValueError(
            f"`e_ops` must be one or more matrices of one shape (d, d), but got {sorted(shapes)}."
        )
    if any(isinstance(x, SparseMatrix) for x in operators) and not is_traced(operators):
        return sparse_stack(operators)  # pyright: ignore
    operators = [as_dense(x, "e_ops") for x in operators]
    return (jnp if is_traced(operators) else np).stack(operators)  # pyright: ignore


def without_fit_records(problem: Problem) -> Problem:
    """The problem with its fits taken as exact, so that all of one shape share a program."""
    couplings = []
    for coupling in problem.couplings:
        baths = coupling.baths
        if any(isinstance(bath, ExponentSum) and bath.record is not None for bath in baths):
            exact = [x.without_record() if isinstance(x, ExponentSum) else x for x in baths]
            coupling = coupling.with_baths(exact)
        couplings.append(coupling)
    return with_fields(problem, couplings=tuple(couplings))
