"""Everything that a user asks to be solved, as one pytree with checked shapes."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from nmjax.baths.exponents import ExponentSum
from nmjax.equations.couplings import AbstractCoupling, Bath, LeadCoupling
from nmjax.equations.drives import Driven, Operator, as_drive, dimension
from nmjax.errors import is_traced
from nmjax.operators import as_operator, as_state, is_qobj


class Problem(eqx.Module):
    """The model, the initial state, and what is to be reported."""

    H: Operator
    couplings: tuple[AbstractCoupling, ...]
    rho0: Complex[Array, "*batch d d"] | None = None
    e_ops: Complex[Array, "ops d d"] | None = None
    currents: bool = eqx.field(static=True, default=False)
    store_states: bool = eqx.field(static=True, default=True)

    @property
    def dimension(self) -> int:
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
        return any(isinstance(operator, Driven) for operator in self.operators.values())

    @property
    def has_currents(self) -> bool:
        """Work and heat come with every driven result, and they need the currents."""
        return self.currents or self.is_driven

    @property
    def baths(self) -> list[Bath | None]:
        """The bath of each channel."""
        return [bath for coupling in self.couplings for bath in coupling.baths]

    @property
    def terms(self) -> int:
        return sum(bath.terms for bath in self.baths if isinstance(bath, ExponentSum))

    @property
    def has_leads(self) -> bool:
        return any(isinstance(coupling, LeadCoupling) for coupling in self.couplings)


def pose(
    H: Any,
    couplings: Any,
    rho0: Any = None,
    e_ops: Any = None,
    *,
    currents: bool = False,
    store_states: bool = True,
) -> Problem:
    """Convert what the user passed, and check that its shapes agree."""
    problem = Problem(
        as_drive(H, "H"),
        _as_couplings(couplings),
        None if rho0 is None else as_state(rho0, "rho0"),
        None if e_ops is None else _as_observables(e_ops),
        currents=bool(currents),
        store_states=bool(store_states),
    )
    named = problem.operators | {"rho0": problem.rho0, "e_ops": problem.e_ops}
    for index, coupling in enumerate(problem.couplings):
        named[f"couplings[{index}].number"] = getattr(coupling, "number", None)
    for name, operator in named.items():
        if operator is not None and dimension(operator) != problem.dimension:
            raise ValueError(
                f"`{name}` has dimension {dimension(operator)}, but `H` has {problem.dimension}: "
                "their shapes must match. Extend a subsystem's operator with np.kron."
            )
    return problem


def _as_couplings(couplings: Any) -> tuple[AbstractCoupling, ...]:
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


def _as_observables(e_ops: Any) -> Complex[Array, "ops d d"]:
    if is_qobj(e_ops) or getattr(e_ops, "ndim", None) == 2:
        e_ops = [e_ops]
    if isinstance(e_ops, dict) or not hasattr(e_ops, "__len__"):
        raise TypeError(f"`e_ops` must be a list of operators, but got {type(e_ops).__name__}.")
    operators = [as_operator(x, f"e_ops[{index}]") for index, x in enumerate(e_ops)]
    shapes = {operator.shape for operator in operators}
    if len(shapes) != 1 or operators[0].ndim != 2:
        raise ValueError(
            f"`e_ops` must be one or more matrices of one shape (d, d), but got {sorted(shapes)}."
        )
    return (jnp if is_traced(operators) else np).stack(operators)  # pyright: ignore
