"""Heat, work and entropy production, from the flows of energy and particles."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax.equations.couplings import LeadCoupling
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Flows, Readings
from nmjax.errors import require
from nmjax.measures import entropy
from nmjax.operators import as_array


def _heat(problem: Problem, flows: Flows) -> Float[Array, "times couplings"]:
    """Energy less μ times particles, for currents or for their integrals."""
    if not problem.has_leads:
        return flows[0].T
    mu = [c.lead.mu if isinstance(c, LeadCoupling) else 0.0 for c in problem.couplings]
    return flows[0].T - jnp.array(mu) * flows[1].T


def accounts(problem: Problem, readings: Readings) -> dict[str, Array]:
    """The thermodynamic fields of a result, with the times first."""
    fields = {}
    if readings.flows is not None:
        fields["heat_currents"] = _heat(problem, readings.flows)
        if problem.has_leads:
            fields["particle_currents"] = readings.flows[1].T
    if readings.transfers is not None:
        # What the baths did not bring is work. Unlike ∫ power dt, this counts sudden jumps of H.
        work = readings.energy - readings.transfers[0].sum(axis=0)
        fields |= {
            "power": readings.power,
            "work": work,
            "heat": _heat(problem, readings.transfers),
        }
    return fields


def entropy_production(
    states: Complex[Array, "*batch times d d"],
    rho0: Complex[Array, "*batch d d"],
    heat: Float[Array, "*batch times couplings"],
    temperatures: Any,
) -> Float[Array, "*batch times"]:
    """S(ρ(t)) − S(ρ(0)) − Σ heat/T."""
    temperatures = jnp.atleast_1d(as_array(temperatures, "temperatures", float))
    if temperatures.shape[-1] != heat.shape[-1]:
        raise ValueError(
            f"`temperatures` needs one value for each of the {heat.shape[-1]} couplings, "
            f"but its shape is {temperatures.shape}."
        )
    message = "`temperatures` must be positive: heat into a bath at T = 0 makes infinite entropy."
    temperatures = require(temperatures, temperatures > 0, message)
    flow = jnp.sum(heat / temperatures[..., None, :], axis=-1)
    return entropy(states) - entropy(rho0)[..., None] - flow
