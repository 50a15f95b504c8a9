"""What `solve` and `steady_state` return."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.compiling import QuickJit, without_compiling
from nmjax._util.aliases import NumbersLike, OperatorLike
from nmjax._util.arrays import is_hermitian
from nmjax._util.errors import import_extra
from nmjax._util.tables import PrintsAsTables, Table
from nmjax._util.tracing import is_traced
from nmjax.analysis.measures import min_eigenvalue
from nmjax.baths.exponents import ExponentSum
from nmjax.linalg.sparse import SparseMatrix, adjoint, as_sparse, values_of
from nmjax.methods.method import Method
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.operators import as_operator
from nmjax.runtime.attached import Attached
from nmjax.runtime.status import DOUBTS, Status
from nmjax.solvers.thermodynamics import entropy_production

# The accuracy of states at the default tolerances.
_ROUNDING = 1e-6
# NumPy sums this many numbers sooner than JAX compiles the sum.
_LARGEST_ON_HOST = 2**20


class _Printed(PrintsAsTables, eqx.Module):
    """A result that prints as a table, in a terminal and in Jupyter."""

    method: eqx.AbstractVar[str]
    status: eqx.AbstractVar[Array]
    _chosen: eqx.AbstractVar[Attached | None]

    @property
    def chosen(self) -> Method | None:
        """The method with all that nmjax chose for this run: the fits, any depth, and the engine.

        It prints in words, and can be saved. With the same couplings it repeats the run with no
        search, also under `jit`, `grad`, `sweep` and `optimize`. `H`, the pulses and the parameters
        of the environments may differ, and a result for which it no longer serves is doubted. It
        is None in a result that release 0.2.0 or an earlier one saved.
        """
        return None if self._chosen is None else self._chosen.method

    def _rows(self, states: Array | None) -> dict[str, str]:
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        rows = {
            name: f"shape {value.shape}"
            for name, value in values.items()
            if hasattr(value, "shape") and name not in ("status", "steps", "e_ops", "rho0")
        }
        if values.get("final") is not None:
            rows["final"] = "kept, with its memory"
        if values.get("baths") is not None:
            sums = jax.tree.leaves(values["baths"], lambda x: isinstance(x, ExponentSum))
            terms = ", ".join(str(x.terms) for x in sums if isinstance(x, ExponentSum))
            rows["baths"] = f"fitted, with {terms} terms"
        held = None if self._chosen is None else self._chosen.held
        if isinstance(held, Method) and held._record is not None:
            rows["engine"] = str(held._record.engine)
        if is_traced(self) or not hasattr(self.status, "shape"):
            return rows
        if values["error_estimate"] is not None:
            rows["error_estimate"] = (
                f"{np.max(values['error_estimate']):.1e}, at depth {values['depth']}"
            )
        if steps := int(np.max(values.get("steps", 0))):
            rows["steps"] = str(steps)
        failures = np.asarray(self.status)[np.asarray(self.status) != Status.OK]
        if failures.size:
            names = ", ".join(Status(int(code)).name for code in np.unique(failures))
            rows["status"] = f"{failures.size} of {self.status.size} not OK: {names}"
        is_kept = np.isin(self.status, [Status.OK, *DOUBTS])
        good = np.zeros(0) if states is None else np.asarray(states)[is_kept]
        if good.size:
            lowest = np.linalg.eigvalsh(good).min()
            warning = "  (positivity is lost)" if lowest < -_ROUNDING else ""
            rows["min_eigenvalue"] = f"{lowest:.3g}{warning}"
        return rows

    def _tables(self) -> list[Table]:
        states = getattr(self, "states", getattr(self, "state", None))
        return [Table(f"{type(self).__name__} of {self.method}", list(self._rows(states).items()))]


class Result(_Printed):
    """A trajectory. Arrays have the batch axes first, and what was not asked for is None.

    Attributes:
        times: The output times.
        states: `(..., times, d, d)`, in the Schrödinger picture and the user's basis.
        expectations: `(..., times, e_ops)`, complex.
        heat_currents: `(..., times, couplings)`: Tr[H D_k(ρ)], positive into the system. For a
            lead, μ times the particle current is taken off.
        particle_currents: The same shape, if there are leads.
        power: With driving, Tr[ρ dH/dt], `(..., times)`.
        work: With driving, the work done on the system since this run began, sudden jumps of H
            included. A continued run counts from its own start.
        heat: With driving, the integral of `heat_currents` over the same time.
        bath_heat_currents: With `currents=True` under HEOM or Redfield, −d⟨H_B⟩/dt: the heat that
            leaves each bath, `(..., times, couplings)`. For a lead, μ times the particle current
            is taken off.
        interaction_energy: Then also ⟨H_I⟩ of each coupling, with the same shape.
        bath_heat: With driving too, the integral of `bath_heat_currents`.
        total_work: Then also all the work, with the cost of switching the couplings.
        cycle_heat, cycle_work: From `periodic_state`, `heat` and `work` over one whole period.
        error_estimate: Under `HEOM(tol=)`, the estimated error in the entries of the states.
        depth: Then also the depth that was chosen.
        final: With `store_final`, the `ExtendedState` at the last time, to continue from.
        baths: If environments were fitted, the bath of each coupling as the run used it.
            It is an `ExponentSum`, `LeadExponents` for a lead, the pair (emission,
            absorption) for a rotating wave, and None for a Lindblad operator.
        e_ops: The operators of `expectations`.
        rho0: With driving, the state at the start.
        status: A `Status` for each member of the batch.
        steps: The integrator's steps, which a batch shares; zero for a closed form.
        method: The name of the method.
        dims: QuTiP's `dims`, if `H` or `rho0` was a `Qobj`.

    Examples:
        >>> result = nm.solve(np.array([[0, 1], [1, 0]]), [], [1, 0], [0, np.pi / 2])
        >>> result.states.shape, result.expect(np.diag([1, -1])).round(9).tolist()
        ((2, 2, 2), [1.0, -1.0])
    """

    times: Float[Array, " times"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    method: str = eqx.field(static=True)
    dims: tuple[int, ...] | None = eqx.field(static=True, default=None)
    states: Complex[Array, "*batch times d d"] | None = None
    expectations: Complex[Array, "*batch times ops"] | None = None
    heat_currents: Float[Array, "*batch times couplings"] | None = None
    particle_currents: Float[Array, "*batch times couplings"] | None = None
    power: Float[Array, "*batch times"] | None = None
    work: Float[Array, "*batch times"] | None = None
    heat: Float[Array, "*batch times couplings"] | None = None
    e_ops: Complex[Array, "ops d d"] | None = None
    rho0: Complex[Array, "*batch d d"] | None = None
    final: ExtendedState | None = None
    baths: tuple[Any, ...] | None = None
    bath_heat_currents: Float[Array, "*batch times couplings"] | None = None
    interaction_energy: Float[Array, "*batch times couplings"] | None = None
    bath_heat: Float[Array, "*batch times couplings"] | None = None
    total_work: Float[Array, "*batch times"] | None = None
    cycle_heat: Float[Array, "*batch couplings"] | None = None
    cycle_work: Float[Array, "*batch"] | None = None
    error_estimate: float | None = None
    depth: int | None = eqx.field(static=True, default=None)
    _chosen: Attached | None = eqx.field(default=None, kw_only=True)

    __repr__ = PrintsAsTables.__repr__

    def expect(self, op: OperatorLike) -> Array:
        """Tr[op ρ(t)], of shape `(..., times)`. It is real if `op` is Hermitian and not traced.

        Without stored states, `op` must be one of the `e_ops`.
        """
        if self.states is not None:
            return _expect(as_operator(op, "op"), self.states, with_times=True)
        e_ops = self.e_ops
        expectations = self.expectations
        op = as_operator(op, "op", may_be_sparse=True)
        is_known = not (e_ops is None or is_traced(op, e_ops))
        if is_known and expectations is not None and len(matches := _places_among(op, e_ops)):
            return without_compiling(
                lambda x: (x.real if _is_hermitian(op) else x)[..., matches[0]], expectations
            )
        raise ValueError(
            "The states were not stored, and `op` is not known to be one of the `e_ops`. Index "
            "`expectations`, add it to `e_ops`, or solve with `store_states=True`."
        )

    @property
    def min_eigenvalue(self) -> Float[Array, "*batch times"]:
        """The smallest eigenvalue of each state. Below zero, the equation has lost positivity."""
        return min_eigenvalue(self._stored_states("min_eigenvalue"))

    def entropy_production(self, temperatures: NumbersLike) -> Float[Array, "*batch times"]:
        """S(ρ(t)) − S(ρ(0)) − Σ heat/T, given the temperature of each coupling's bath."""
        if self.heat is None or self.rho0 is None:
            raise ValueError(
                "Entropy production needs `heat`, which comes with driving. For a constant "
                "Hamiltonian, pass it as a function: `lambda t: H`."
            )
        states = self._stored_states("entropy_production")
        return entropy_production(states, self.rho0, self.heat, temperatures)

    def to_qutip(self, dims: Sequence[int] | None = None) -> list:
        """The states as a list of `Qobj`, nested for a batch. `dims` is a list such as [2, 2]."""
        return _to_qutip(self._stored_states("to_qutip"), self.dims if dims is None else dims)

    def _stored_states(self, what: str) -> Array:
        if self.states is None:
            raise ValueError(f"`{what}` needs the states. Solve with `store_states=True`.")
        return self.states


class SteadyState(_Printed):
    """A stationary state. Arrays have the batch axes first.

    Attributes:
        state: `(..., d, d)`, in the user's basis.
        heat_currents: `(..., couplings)`, positive into the system.
        particle_currents: The same shape, if there are leads.
        status: A `Status` for each member of the batch.
        method: The name of the method.
        dims: QuTiP's `dims`, if `H` was a `Qobj`.
        extended: The state with its memory, which `solve` takes up if this is its `rho0`.
        baths: If environments were fitted, the bath of each coupling, as in `Result`.
        bath_heat_currents, interaction_energy: As in `Result`, `(..., couplings)`.
        error_estimate, depth: Under `HEOM(tol=)`, as in `Result`.

    Examples:
        >>> steady = nm.steady_state(np.diag([1, -1]), [nm.Lindblad([[0, 0], [1, 0]])])
        >>> round(float(steady.expect(np.diag([1, -1]))), 9)
        -1.0
    """

    state: Complex[Array, "*batch d d"]
    heat_currents: Float[Array, "*batch couplings"]
    status: Int[Array, "*batch"]
    method: str = eqx.field(static=True)
    dims: tuple[int, ...] | None = eqx.field(static=True, default=None)
    particle_currents: Float[Array, "*batch couplings"] | None = None
    extended: ExtendedState | None = None
    baths: tuple[Any, ...] | None = None
    bath_heat_currents: Float[Array, "*batch couplings"] | None = None
    interaction_energy: Float[Array, "*batch couplings"] | None = None
    error_estimate: float | None = None
    depth: int | None = eqx.field(static=True, default=None)
    _chosen: Attached | None = eqx.field(default=None, kw_only=True)

    __repr__ = PrintsAsTables.__repr__

    def expect(self, op: OperatorLike) -> Array:
        """Tr[op ρ]. It is real if `op` is Hermitian and not traced."""
        return _expect(as_operator(op, "op"), self.state, with_times=False)

    @property
    def min_eigenvalue(self) -> Float[Array, "*batch"]:
        """The smallest eigenvalue. Below zero, the equation has lost positivity."""
        return min_eigenvalue(self.state)

    def to_qutip(self, dims: Sequence[int] | None = None) -> Any:
        """The state as a `Qobj`, or nested lists of them for a batch."""
        return _to_qutip(self.state, self.dims if dims is None else dims)


def _expect(op: Array, states: Array, with_times: bool) -> Array:
    if op.shape[-1] != states.shape[-1]:
        raise ValueError(
            f"`op` has dimension {op.shape[-1]}, but the states have {states.shape[-1]}. "
            "Extend a subsystem's operator with np.kron."
        )
    op = op if is_traced(op) else np.asarray(op)  # pyright: ignore
    transposed = op.mT[..., None, :, :] if with_times else op.mT
    is_real = _is_hermitian(op)
    if is_traced(op, states) or states.size > _LARGEST_ON_HOST:
        return _compiled_traces(is_real, transposed, states)
    return without_compiling(partial(_traces, is_real, transposed), states)


def _traces(is_real: bool, transposed: Array, states: Array) -> Array:
    traces = (transposed * states).sum(axis=(-2, -1))
    return traces.real if is_real else traces


_compiled_traces = QuickJit(_traces, static_argnums=0)


def _places_among(op: Any, e_ops: Any) -> np.ndarray:
    if op.shape[-2:] != e_ops.shape[-2:]:
        return np.zeros(0, int)
    if isinstance(op, SparseMatrix) or isinstance(e_ops, SparseMatrix):
        both = as_sparse([op, e_ops])
        op, e_ops = (matrix.values for matrix in both)
    known = np.asarray(e_ops).reshape(-1, *e_ops.shape[-3:])
    return np.flatnonzero((known == np.asarray(op)).all(axis=(0, 2, 3)))


def _is_hermitian(op: Array) -> bool:
    if is_traced(op):
        return False
    if isinstance(op, SparseMatrix):
        (own,) = as_sparse([op], is_symmetric=True)
    else:
        own = np.asarray(op)
    entries, mirrored = (values_of(x) for x in (own, adjoint(own)))  # pyright: ignore
    return bool(is_hermitian(entries, 1e-12, mirrored).all())


def _to_qutip(states: Any, dims: Any) -> Any:
    states = np.asarray(states)
    if states.ndim > 2:
        return [_to_qutip(state, dims) for state in states]
    both = None if dims is None else [list(dims)] * 2
    return import_extra("qutip", "qutip").Qobj(states, dims=both)
