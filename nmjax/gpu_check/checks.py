"""The reference models against their stored values, and their gradients against differences."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import nmjax as nm
from nmjax.gpu_check.references import reference

# Relative to the largest derivative. The differences inherit the solver's error, over their step.
GRADIENT_TOLERANCE = 1e-5
_STEP = 2e-4


class Check(NamedTuple):
    """One method on one model. `key` names its stored values."""

    model: str
    key: str
    title: str
    method: nm.Method
    tolerance: float


# The first of each method comes early, in case the time runs out. QuTiP's hierarchy is good to a
# few times 1e-7.
CHECKS = (
    Check("spin_boson", "bloch_redfield", "`BlochRedfield`", nm.BlochRedfield(), 1e-10),
    Check("spin_boson", "redfield", "`Redfield`", nm.Redfield(), 1e-7),
    Check("heat_transport", "cumulant", "`Cumulant`", nm.Cumulant(), 1e-9),
    Check("degenerate", "heom", "`HEOM(5)`", nm.HEOM(5), 1e-6),
    Check("heat_transport", "global_gkls", "`GlobalGKLS`", nm.GlobalGKLS(), 1e-10),
    Check("degenerate", "tcl4", "`TCL(order=4)`", nm.TCL(order=4), 1e-8),
    Check("kerr", "redfield", "`Redfield`", nm.Redfield(), 1e-7),
    Check("kerr", "cumulant", "`Cumulant`", nm.Cumulant(), 1e-9),
    Check("heat_transport", "redfield", "`Redfield`", nm.Redfield(), 1e-7),
    Check("spin_boson", "cumulant", "`Cumulant`", nm.Cumulant(), 1e-9),
    Check("spin_boson", "tcl4", "`TCL(order=4)`", nm.TCL(order=4), 1e-8),
    Check("degenerate", "redfield", "`Redfield`", nm.Redfield(), 1e-7),
)


class Errors(NamedTuple):
    """The largest error in a state or a heat current, and the relative error of the gradient."""

    value: float
    gradient: float


def errors_of(check: Check) -> Errors:
    """Solve and differentiate on the default device, in a bias along Q and the baths' strength."""
    model = reference(check.model)
    expected = model.expected[check.key]
    names = [name for name in ("states", "heat_currents") if name in expected]
    weights = np.random.default_rng(0).normal(size=np.shape(expected["states"]))
    given: list[Any] = model.couplings

    def loss(x: Float[Array, "2"]) -> tuple[Array, list[Array]]:
        H = model.H + x[0] * given[0].Q
        couplings = [
            nm.Coupling(coupling.Q, nm.ExponentSum((1 + x[1]) * coupling.bath.c, coupling.bath.nu))
            for coupling in given
        ]
        currents = "heat_currents" in names
        result = nm.solve(H, couplings, model.rho0, model.ts, check.method, currents=currents)
        states = jnp.asarray(result.states)
        total = jnp.sum(weights * (states.real + states.imag))
        return total, [getattr(result, name) for name in names]

    # One program gives the values, the gradient and the differences, since compiling is the cost.
    program = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, values), gradient = program(np.zeros(2))

    def across(move: np.ndarray) -> float:
        return float(program(move)[0][0]) - float(program(-move)[0][0])

    differences = np.array(
        [(8 * across(move) - across(2 * move)) / (12 * _STEP) for move in _STEP * np.eye(2)]
    )
    pairs = zip(names, values, strict=True)
    return Errors(
        float(np.max([abs(np.asarray(value) - expected[name]).max() for name, value in pairs])),
        float(abs(np.asarray(gradient) - differences).max() / abs(differences).max()),
    )
