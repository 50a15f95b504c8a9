"""Heat, work and entropy production, from the currents of energy and particles.

There are two heats. The system's is what a coupling adds to ⟨H⟩. The bath's is what the bath loses
of ⟨H_B⟩, and that one obeys the second law. They differ by what the interaction takes up, and by
what it passes from one bath to another where the couplings do not commute.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_array
from nmjax._util.tracing import require
from nmjax.analysis.measures import entropy
from nmjax.baths.backend import Values
from nmjax.methods.method import Method
from nmjax.methods.readout import Currents, SavedValues
from nmjax.problem.couplings import LeadCoupling
from nmjax.problem.problem import Problem

# The two heats of a coupling are told apart once they differ by this share.
_MUCH = 0.1
# A heat below this share of the largest, or of the interaction's scale, may be all error.
_NEGLIGIBLE = 1e-3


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
    problem: Problem, saved: SavedValues, first_interaction: ArrayLike = 0.0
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


def differ_much(
    of_system: Values, of_baths: Values, scale: Values, *, is_stationary: bool
) -> Bool[ArrayLike, "*batch couplings"]:
    """Where the system's heat cannot stand in for that of the bath.

    Args:
        of_system: The system's heats or currents, `(..., couplings)`.
        of_baths: The baths'.
        scale: The size that the interaction gives to such a heat, `(..., couplings)`.
        is_stationary: Whether these belong to a steady state or a cycle. Otherwise the two differ
            at any coupling while the interaction takes up energy, which is no surprise. So only
            differences that cancel among the couplings count.
    """
    difference = of_system - of_baths
    size = (abs(of_system) + abs(of_baths)) / 2
    allowed = _MUCH * size + _NEGLIGIBLE * (size + scale).max(axis=-1, keepdims=True)
    if not is_stationary:
        allowed = allowed + abs(difference.sum(axis=-1, keepdims=True)) / _MUCH
    return abs(difference) > allowed


def entropy_production(
    states: Complex[Array, "*batch times d d"],
    rho0: Complex[Array, "*batch d d"],
    heat: Float[Array, "*batch times couplings"],
    temperatures: NumbersLike,
) -> Float[Array, "*batch times"]:
    """S(ρ(t)) − S(ρ(0)) − Σ heat/T."""
    each = as_temperatures(temperatures, heat.shape[-1])
    flow = jnp.sum(heat / each[..., None, :], axis=-1)
    return entropy(states) - entropy(rho0)[..., None] - flow


def as_temperatures(temperatures: NumbersLike, couplings: int) -> Float[Array, "*batch couplings"]:
    temperatures = jnp.atleast_1d(as_array(temperatures, "temperatures", float))
    if temperatures.shape[-1] != couplings:
        raise ValueError(
            f"`temperatures` needs one value for each of the {couplings} couplings, "
            f"but its shape is {temperatures.shape}."
        )
    message = "`temperatures` must be positive: heat into a bath at T = 0 makes infinite entropy."
    return require(temperatures, temperatures > 0, message)
