"""What `solve` and `steady_state` return."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.compiling import QuickJit, without_compiling
from nmjax._util.aliases import NumbersLike, OperatorLike
from nmjax._util.arrays import is_hermitian
from nmjax._util.errors import AccuracyWarning, import_extra
from nmjax._util.tables import PrintsAsTables, Table
from nmjax._util.tracing import is_called_by_user, is_raising, is_traced, warn_user, warn_when_run
from nmjax.analysis.measures import min_eigenvalue
from nmjax.baths.backend import Values
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import LeadExponents
from nmjax.linalg.sparse import SparseMatrix, adjoint, as_sparse, values_of
from nmjax.methods.method import Method
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.job import frozen
from nmjax.problem.operators import as_operator
from nmjax.runtime.attached import Attached
from nmjax.runtime.status import DOUBTS, Status
from nmjax.solvers.thermodynamics import as_temperatures, differ_much, entropy_production

if TYPE_CHECKING:
    from qutip import Qobj

FittedBath = ExponentSum | LeadExponents | tuple["FittedBath", ...] | None
"""The bath of one coupling, in the form in which its constructor takes it."""

Matrices = Values | SparseMatrix

# The accuracy of states at the default tolerances.
_ROUNDING = 1e-6
# NumPy sums this many numbers sooner than JAX compiles the sum.
_LARGEST_ON_HOST = 2**20

# Each of the system's heats, and the thermodynamic one that goes with it.
_OF_BATHS = {
    "heat_currents": "bath_heat_currents",
    "heat": "bath_heat",
    "cycle_heat": "cycle_bath_heat",
}
_NOT_THERMODYNAMIC = (
    "`{name}` is what each coupling adds to ⟨H⟩, and here that differs much from what its bath "
    "loses, which is the thermodynamic heat. For cooling power, efficiency or entropy, use "
    "`{other}`."
)
_NO_BATH_HEAT = (
    "This result holds only the heat that the system gains, so that is used. At strong coupling it "
    "can differ from the thermodynamic heat, which the bath loses, even in its sign. Solve with "
    "`currents=True`, or pass `system_only=True` if the system's is meant."
)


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

    if not TYPE_CHECKING:  # A type checker would take this to define every attribute.

        def __getattribute__(self, name: str) -> object:
            # The result is right, so the place to warn is where the wrong heat is taken from it.
            if name in _OF_BATHS and is_called_by_user():
                return self._with_warning(name)
            return super().__getattribute__(name)

    def _with_warning(self, name: str) -> Array | None:
        """One of the system's heats, with a warning if it could be mistaken for the bath's."""
        heat = getattr(self, name)
        if is_traced(heat) and is_raising():
            return heat  # Only `sweep` and `optimize` can warn of a traced value.
        message = _NOT_THERMODYNAMIC.format(name=name, other=_OF_BATHS[name])
        return warn_when_run(heat, self._differs_from_baths(name), message)

    def _differs_from_baths(self, name: str) -> Values:
        """Where one of the system's heats is far from that of the bath, at the last time."""
        fields = [vars(self).get(x) for x in (name, _OF_BATHS[name], "interaction_energy")]
        # A map over the leaves of a result can leave anything in its fields.
        if not all(eqx.is_inexact_array(x) and x.ndim and x.size for x in fields):  # pyright: ignore
            return np.False_
        of_system, of_baths, interaction = map(frozen, fields)  # pyright: ignore
        is_stationary = name == "cycle_heat" or isinstance(self, SteadyState)
        if isinstance(self, Result) and interaction.ndim > 1:
            interaction = abs(interaction).max(axis=-2)
            if not is_stationary:
                of_system = of_system[..., -1, :]
                of_baths = of_baths[..., -1, :]
        if not of_system.shape == of_baths.shape == interaction.shape:
            return np.False_
        scale = interaction**2 if name == "heat_currents" else abs(interaction)
        return differ_much(of_system, of_baths, scale, is_stationary=is_stationary)

    def _heat_rows(self, rows: dict[str, str]) -> dict[str, str]:
        """The rows of the heats, each with whose it is."""
        named = {}
        for name, other in _OF_BATHS.items():
            if name in rows:
                is_far = not is_traced(self) and self._differs_from_baths(name).any()
                remark = ", and far from the baths'" if is_far else ""
                named[name] = f"{rows[name]}, gained by the system{remark}"
            if other in rows:
                named[other] = f"{rows[other]}, lost by the baths: the thermodynamic heat"
        return named

    def _rows(self, states: Array | None) -> dict[str, str]:
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        rows = {
            name: f"shape {value.shape}"
            for name, value in values.items()
            if hasattr(value, "shape") and name not in ("status", "steps", "e_ops", "rho0")
        }
        rows |= self._heat_rows(rows)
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
            where = "" if values["depth"] is None else f", at depth {values['depth']}"
            rows["error_estimate"] = f"{np.max(values['error_estimate']):.1e}{where}"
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
        heat_currents: `(..., times, couplings)`: Tr[H D_k(ρ)], what each coupling adds to ⟨H⟩.
            For a lead, μ times the particle current is taken off. At strong coupling this is not
            the thermodynamic heat, and reading it warns where the two differ much.
        particle_currents: The same shape, if there are leads.
        power: With driving, Tr[ρ dH/dt], `(..., times)`.
        work: With driving, the work done on the system since this run began, sudden jumps of H
            included. A continued run counts from its own start.
        heat: With driving, the integral of `heat_currents` over the same time.
        bath_heat_currents: With `currents=True` under an exact method or Redfield, −d⟨H_B⟩/dt: the
            heat that leaves each bath, `(..., times, couplings)`. This is the thermodynamic heat,
            which obeys the second law. For a lead, μ times the particle current is taken off.
        interaction_energy: Then also ⟨H_I⟩ of each coupling, with the same shape.
        bath_heat: With driving too, the integral of `bath_heat_currents`.
        total_work: Then also all the work, with the cost of switching the couplings.
        cycle_heat, cycle_work: From `periodic_state`, `heat` and `work` over one whole period.
        cycle_bath_heat, cycle_total_work: The same of `bath_heat` and `total_work`.
        error_estimate: With a `tol`, the estimated error in the entries of the states.
        depth: Then also the depth of the hierarchy, if one was chosen.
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
    baths: tuple[FittedBath, ...] | None = None
    bath_heat_currents: Float[Array, "*batch times couplings"] | None = None
    interaction_energy: Float[Array, "*batch times couplings"] | None = None
    bath_heat: Float[Array, "*batch times couplings"] | None = None
    total_work: Float[Array, "*batch times"] | None = None
    cycle_heat: Float[Array, "*batch couplings"] | None = None
    cycle_work: Float[Array, "*batch"] | None = None
    error_estimate: float | None = None
    depth: int | None = eqx.field(static=True, default=None)
    cycle_bath_heat: Float[Array, "*batch couplings"] | None = None
    cycle_total_work: Float[Array, "*batch"] | None = None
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

    def entropy_production(
        self, temperatures: NumbersLike, *, system_only: bool = False
    ) -> Float[Array, "*batch times"]:
        """S(ρ(t)) − S(ρ(0)) − Σ Q/T.

        Q is `bath_heat` if the result has it. From an uncorrelated start, the exact value is then
        never negative. Otherwise Q is `heat`, with a warning under an exact method.

        Args:
            temperatures: The temperature of each coupling's bath.
            system_only: Whether to take `heat` in any case.
        """
        if self.heat is None or self.rho0 is None:
            raise ValueError(
                "Entropy production needs `heat`, which comes with driving. For a constant "
                "Hamiltonian, pass it as a function: `lambda t: H`."
            )
        states = self._stored_states("entropy_production")
        return entropy_production(states, self.rho0, self._heat(system_only), temperatures)

    def _heat(self, system_only: bool) -> Float[Array, "*batch times couplings"]:
        """The thermodynamic heat of a driven run, or the system's if there is no other."""
        assert self.heat is not None
        if system_only:
            return self.heat
        if self.bath_heat is not None:
            return self.bath_heat
        # The name is all of the method that survives `jit` and a file.
        if self.method.startswith(("HEOM", "ProcessTensor", "Exact")):
            warn_user(_NO_BATH_HEAT, AccuracyWarning)
        return self.heat

    def to_qutip(self, dims: Sequence[int] | None = None) -> list:
        """The states as a list of `Qobj`, nested for a batch. `dims` is a list such as [2, 2]."""
        dims = self.dims if dims is None else dims
        return [_to_qutip(states, dims) for states in np.asarray(self._stored_states("to_qutip"))]

    def _stored_states(self, what: str) -> Array:
        if self.states is None:
            raise ValueError(f"`{what}` needs the states. Solve with `store_states=True`.")
        return self.states


class SteadyState(_Printed):
    """A stationary state. Arrays have the batch axes first.

    Attributes:
        state: `(..., d, d)`, in the user's basis.
        heat_currents: `(..., couplings)`: what each coupling adds to ⟨H⟩ in unit time. Reading it
            warns where it differs much from `bath_heat_currents`.
        particle_currents: The same shape, if there are leads.
        status: A `Status` for each member of the batch.
        method: The name of the method.
        dims: QuTiP's `dims`, if `H` was a `Qobj`.
        extended: The state with its memory, which `solve` takes up if this is its `rho0`.
        baths: If environments were fitted, the bath of each coupling, as in `Result`.
        bath_heat_currents: Under an exact method or Redfield, what each bath loses,
            `(..., couplings)`. This is the thermodynamic heat. It differs from `heat_currents` at
            strong coupling, if the operators of the couplings do not commute.
        interaction_energy: Then also ⟨H_I⟩ of each coupling.
        error_estimate, depth: With a `tol`, as in `Result`. The estimate also covers each
            current, relative to its size.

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
    baths: tuple[FittedBath, ...] | None = None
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

    def entropy_production(self, temperatures: NumbersLike) -> Float[Array, "*batch"]:
        """The rate −Σ J/T, given the temperature of each coupling's bath.

        J is `bath_heat_currents`, or `heat_currents` under a method that has no other.
        """
        currents = (
            self.heat_currents if self.bath_heat_currents is None else self.bath_heat_currents
        )
        if currents is None:
            raise ValueError(f"Entropy production needs heat currents, and {self.method} has none.")
        return -(currents / as_temperatures(temperatures, currents.shape[-1])).sum(axis=-1)

    def to_qutip(self, dims: Sequence[int] | None = None) -> "Qobj | list":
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


def _places_among(op: Matrices, e_ops: Matrices) -> np.ndarray:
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


def _to_qutip(states: Values, dims: Sequence[int] | None) -> "Qobj | list":
    states = np.asarray(states)
    if states.ndim > 2:
        return [_to_qutip(state, dims) for state in states]
    both = None if dims is None else [list(dims)] * 2
    return import_extra("qutip", "qutip").Qobj(states, dims=both)
