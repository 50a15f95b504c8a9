"""Heat, work and entropy production, from the currents of energy and particles."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax._util.arrays import as_array
from nmjax._util.tracing import require
from nmjax.analysis.measures import entropy
from nmjax.methods.method import Method
from nmjax.methods.readout import Currents, SavedValues
from nmjax.problem.couplings import LeadCoupling
from nmjax.problem.problem import Problem


def _heat(problem: Problem, currents: Currents) -> Float[Array, "times couplings"]:
    """Energy less μ times particles, for currents or for their integrals."""
    if not problem.has_leads:
        return currents[0].T
    mu = [c.lead.mu if isinstance(c, LeadCoupling) else 0.0 for c in problem.couplings]
    return currents[0].T - jnp.array(mu) * currents[1].T


def require_currents(method: Method, saved: SavedValues) -> None:
    if saved.currents is None:
        raise ValueError(
            f"`currents=True` needs each coupling's share of dρ/dt, and {method.name} gives none. "
            "Leave `currents` out, or return one share for each coupling from `Equation.generator`."
        )


def thermodynamic_fields(
    problem: Problem, saved: SavedValues, first_interaction: Any = 0.0
) -> dict[str, Array]:
    """The thermodynamic fields of a result, with the times first."""
    fields = {} if saved.power is None else {"power": saved.power}
    if saved.currents is not None:
        fields["heat_currents"] = _heat(problem, saved.currents)
        if problem.has_leads:
            fields["particle_currents"] = saved.currents[1].T
    if saved.integrated_currents is not None:
        # What the baths did not bring is work. Unlike ∫ power dt, this counts sudden jumps of H.
        fields["work"] = saved.energy - saved.integrated_currents[0].sum(axis=0)
        fields["heat"] = _heat(problem, saved.integrated_currents)
    if saved.currents is not None and saved.bath_currents is not None:
        fields["bath_heat_currents"] = _heat(problem, saved.currents.at[0].set(saved.bath_currents))
        fields["interaction_energy"] = saved.interaction.T
    given = saved.integrated_bath_currents
    if saved.integrated_currents is not None and given is not None:
        fields["bath_heat"] = _heat(problem, saved.integrated_currents.at[0].set(given))
        gained = saved.energy + saved.interaction.sum(axis=0) - first_interaction
        fields["total_work"] = gained - given.sum(axis=0)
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
