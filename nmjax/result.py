"""What `solve` and `steady_state` return."""

import html
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from nmjax.errors import import_extra, is_traced
from nmjax.measures import min_eigenvalue
from nmjax.operators import as_operator
from nmjax.status import Status
from nmjax.thermodynamics import entropy_production

# The accuracy of states at the default tolerances.
_ROUNDING = 1e-6


class _Printed(eqx.Module):
    """A result that prints as a table, in a terminal and in Jupyter."""

    method: eqx.AbstractVar[str]
    status: eqx.AbstractVar[Array]

    def _rows(self, states: Array | None) -> dict[str, str]:
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        rows = {
            name: f"shape {value.shape}"
            for name, value in values.items()
            if hasattr(value, "shape") and name not in ("status", "steps", "e_ops", "rho0")
        }
        if is_traced(self) or not hasattr(self.status, "shape"):
            return rows
        if steps := int(np.max(values.get("steps", 0))):
            rows["steps"] = str(steps)
        failures = np.asarray(self.status)[np.asarray(self.status) != Status.OK]
        if failures.size:
            names = ", ".join(Status(int(code)).name for code in np.unique(failures))
            rows["status"] = f"{failures.size} of {self.status.size} failed: {names}"
        good = np.zeros(0) if states is None else np.asarray(states)[np.asarray(self.status) == 0]
        if good.size:
            lowest = np.linalg.eigvalsh(good).min()
            warning = "  (positivity is lost)" if lowest < -_ROUNDING else ""
            rows["min_eigenvalue"] = f"{lowest:.3g}{warning}"
        return rows

    def _table(self) -> tuple[str, dict[str, str]]:
        states = getattr(self, "states", getattr(self, "state", None))
        return f"{type(self).__name__} of {self.method}", self._rows(states)

    def __repr__(self) -> str:
        title, rows = self._table()
        return "\n".join([title, *(f"  {name:<18}{text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        body = "".join(f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in rows.items())
        return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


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
        work: With driving, the work done on the system since t = 0, sudden jumps of H included.
        heat: With driving, the integral of `heat_currents` from t = 0.
        status: A `Status` for each member of the batch.
        steps: The integrator's steps, which a batch shares; zero for a closed form.
        method: The name of the method.
        dims: QuTiP's `dims`, if `H` or `rho0` was a `Qobj`.
    """

    times: Float[Array, " times"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    method: str = eqx.field(static=True)
    dims: tuple[int, ...] | None = eqx.field(static=True, default=None)
    states: Complex[Array, "*batch times d d"] | Any = None
    expectations: Complex[Array, "*batch times ops"] | Any = None
    heat_currents: Float[Array, "*batch times couplings"] | Any = None
    particle_currents: Float[Array, "*batch times couplings"] | Any = None
    power: Float[Array, "*batch times"] | Any = None
    work: Float[Array, "*batch times"] | Any = None
    heat: Float[Array, "*batch times couplings"] | Any = None
    e_ops: Complex[Array, "ops d d"] | Any = None
    rho0: Complex[Array, "*batch d d"] | Any = None

    __repr__ = _Printed.__repr__

    def expect(self, op: Any) -> Array:
        """Tr[op ρ(t)], of shape `(..., times)`. It is real if `op` is Hermitian and not traced.

        Without stored states, `op` must be one of the `e_ops`.
        """
        op = as_operator(op, "op")
        if self.states is not None:
            return _expect(op, self.states, with_times=True)
        if not is_traced(op, self.e_ops) and op.shape == self.e_ops.shape[-2:]:
            known = np.asarray(self.e_ops).reshape(-1, *self.e_ops.shape[-3:])
            matches = np.flatnonzero((known == np.asarray(op)).all(axis=(0, 2, 3)))
            if len(matches):
                return _real_if_hermitian(op, self.expectations[..., matches[0]])
        raise ValueError(
            "The states were not stored, and `op` is not known to be one of the `e_ops`. Index "
            "`expectations`, add it to `e_ops`, or solve with `store_states=True`."
        )

    @property
    def min_eigenvalue(self) -> Float[Array, "*batch times"]:
        """The smallest eigenvalue of each state. Below zero, the equation has lost positivity."""
        return min_eigenvalue(self._stored_states("min_eigenvalue"))

    def entropy_production(self, temperatures: Any) -> Float[Array, "*batch times"]:
        """S(ρ(t)) − S(ρ(0)) − Σ heat/T, given the temperature of each coupling's bath."""
        if self.heat is None:
            raise ValueError(
                "Entropy production needs `heat`, which comes with driving. For a constant "
                "Hamiltonian, pass it as a function: `lambda t: H`."
            )
        states = self._stored_states("entropy_production")
        return entropy_production(states, self.rho0, self.heat, temperatures)

    def to_qutip(self, dims: Any = None) -> list:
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
    """

    state: Complex[Array, "*batch d d"]
    heat_currents: Float[Array, "*batch couplings"]
    status: Int[Array, "*batch"]
    method: str = eqx.field(static=True)
    dims: tuple[int, ...] | None = eqx.field(static=True, default=None)
    particle_currents: Float[Array, "*batch couplings"] | Any = None

    __repr__ = _Printed.__repr__

    def expect(self, op: Any) -> Array:
        """Tr[op ρ]. It is real if `op` is Hermitian and not traced."""
        return _expect(as_operator(op, "op"), self.state, with_times=False)

    @property
    def min_eigenvalue(self) -> Float[Array, "*batch"]:
        """The smallest eigenvalue. Below zero, the equation has lost positivity."""
        return min_eigenvalue(self.state)

    def to_qutip(self, dims: Any = None) -> Any:
        """The state as a `Qobj`, or nested lists of them for a batch."""
        return _to_qutip(self.state, self.dims if dims is None else dims)


def qutip_dims(*operators: Any) -> tuple[int, ...] | None:
    """The subsystems' dimensions, from the first `Qobj` among operators and their list forms."""
    for operator in operators:
        if isinstance(operator, list | tuple):
            if dims := qutip_dims(*operator):
                return dims
        elif hasattr(operator, "full") and hasattr(operator, "dims"):
            return tuple(operator.dims[0])
    return None


def _expect(op: Array, states: Array, with_times: bool) -> Array:
    if op.shape[-1] != states.shape[-1]:
        raise ValueError(
            f"`op` has dimension {op.shape[-1]}, but the states have {states.shape[-1]}. "
            "Extend a subsystem's operator with np.kron."
        )
    transposed = op.mT[..., None, :, :] if with_times else op.mT
    return _real_if_hermitian(op, jnp.sum(transposed * states, axis=(-2, -1)))


def _real_if_hermitian(op: Array, values: Array) -> Array:
    if is_traced(op):
        return values
    matrix = np.asarray(op)
    is_hermitian = abs(matrix - matrix.conj().mT).max() <= 1e-12 * abs(matrix).max()
    return values.real if is_hermitian else values


def _to_qutip(states: Any, dims: Any) -> Any:
    states = np.asarray(states)
    if states.ndim > 2:
        return [_to_qutip(state, dims) for state in states]
    both = None if dims is None else [list(dims)] * 2
    return import_extra("qutip", "qutip").Qobj(states, dims=both)
