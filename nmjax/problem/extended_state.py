"""A state together with its memory, from which a run can continue."""

from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax._util.tables import PrintsAsTables, Table
from nmjax._util.tracing import is_traced

BathLayout = tuple[tuple[str, tuple[int, ...]], ...]
"""For each coupling that has a bath: its class, and the number of exponents of each bath."""


def _split_age(age: ArrayLike) -> tuple[Array, bool]:
    """A finite number, and whether the age is infinite in its place."""
    is_ageless = not is_traced(age) and bool(np.all(np.asarray(age) == np.inf))
    return cast(Array, np.zeros(np.shape(age)) if is_ageless else age), is_ageless


class ExtendedState(PrintsAsTables, Batchable):
    """The density matrix at one time, with all that the equation remembers of the baths.

    `solve(..., store_final=True)` gives one as `result.final`. Passed as `rho0`, it continues
    the run. The baths and the method must stay the same, while H, the coupling operators and the
    Lindblad operators may change. It can be saved, and differentiated through. Everything is in
    the user's basis and the Schrödinger picture, with the batch axes first.

    Attributes:
        state: ρ, of shape `(..., d, d)`.
        time: The time at which the run stopped.
        age: For how long the baths had been joined by then. After a steady state or a limit cycle
            it is infinite.
        memory: The equation's auxiliary arrays, by name. It is empty for a Markov method.
        c: The amplitudes of all the baths that `memory` belongs to, `(..., exponents)`.
        nu: Their exponents.
        method: The `Method.memory_label` of the method that made it.
        baths: The kind of each coupling that has a bath, and its numbers of exponents.
        layout: The method's `memory_layout`.
        error: The `error_estimate` of the run, or zero if it had none.
        dims: QuTiP's `dims`, if the run had any.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> model = sz / 2, [nm.Coupling(sx, nm.ExponentSum(c=[0.01], nu=[1 + 1j]))]
        >>> final = nm.solve(*model, [1, 0], [20.0], store_final=True).final
        >>> float(final.time), final.memory["filtered"].shape
        (20.0, (1, 2, 2))
        >>> nm.solve(*model, final, [50.0]).expect(sz).round(3).tolist()
        [-0.152]
    """

    state: Complex[Array, "*batch d d"] = batch_field(2)
    time: Float[Array, ""] = batch_field(0)
    # An infinite age is held as a flag, since `sweep` takes an infinite number for a failure.
    _finite_age: Float[Array, ""] = batch_field(0)
    _is_ageless: bool = eqx.field(static=True)
    memory: dict[str, Array] = batch_field(lambda self, x: x.ndim - self.state.ndim + 2)
    c: Complex[Array, "*batch exponents"] = batch_field(1)
    nu: Complex[Array, "*batch exponents"] = batch_field(1)
    method: str | None = eqx.field(static=True)
    baths: BathLayout = eqx.field(static=True)
    layout: tuple = eqx.field(static=True)
    dims: tuple[int, ...] | None = eqx.field(static=True)
    error: float

    def __init__(
        self,
        state: Array,
        time: ArrayLike,
        age: ArrayLike,
        memory: dict[str, Array],
        c: Array,
        nu: Array,
        method: str | None,
        baths: BathLayout,
        layout: tuple = (),
        dims: tuple[int, ...] | None = None,
        error: float = 0.0,
    ) -> None:
        self.state = state
        self.time = cast(Array, time)
        self._finite_age, self._is_ageless = _split_age(age)
        self.memory = memory
        self.c = c
        self.nu = nu
        self.method = method
        self.baths = baths
        self.layout = layout
        self.dims = dims
        self.error = error

    __repr__ = PrintsAsTables.__repr__

    @property
    def age(self) -> Float[ArrayLike, ""]:
        """For how long the baths had been joined at `time`."""
        return np.full(np.shape(self._finite_age), np.inf) if self._is_ageless else self._finite_age

    def _stamped(
        self, time: ArrayLike, age: ArrayLike, dims: tuple[int, ...] | None, error: float | None
    ) -> "ExtendedState":
        """With what only the host knows of the run that made it."""
        finite_age, is_ageless = _split_age(age)
        ages = {"_finite_age": finite_age, "_is_ageless": is_ageless}
        return with_fields(self, time=time, dims=dims, error=error or 0.0, **ages)

    @property
    def has_memory(self) -> bool:
        """Whether there is anything to remember beside `state`."""
        return any(x.size for x in self.memory.values())

    def _tables(self) -> list[Table]:
        arrays = {"state": self.state, **self.memory}
        rows = [(name, f"shape {getattr(x, 'shape', x)}") for name, x in arrays.items()]
        title = f"ExtendedState of {self.method or 'a method without memory'}"
        return [Table(title, [("time", str(self.time)), *rows])]
