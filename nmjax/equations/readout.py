"""What is reported of a state: the same for every method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.equations.couplings import LeadCoupling
from nmjax.equations.drives import Driven
from nmjax.equations.frame import Frame
from nmjax.numerics.matrices import Stack, expectation

Flows = Float[Array, "kinds couplings times"]


class Readings(NamedTuple):
    """Quantities with the times last, each None unless it was asked for.

    Attributes:
        flows: The currents of energy and, if there are leads, of particles.
        transfers: The integrals of `flows`.
        asymmetry: How far each driven operator that must be Hermitian has been from it.
    """

    states: Any = None
    expectations: Any = None
    flows: Any = None
    transfers: Any = None
    energy: Any = None
    power: Any = None
    asymmetry: Any = None


class Trajectory(NamedTuple):
    """What a method returns."""

    readings: Readings
    steps: Any = 0.0
    unfinished: Any = 0.0


def particle_number(coupling: LeadCoupling) -> Any:
    """The operator that counts the particles which a lead exchanges. Works in NumPy too."""
    if coupling.number is not None:
        return coupling.number
    if isinstance(coupling.L, Driven):
        raise ValueError(
            "A LeadCoupling whose `L` depends on time needs `number`, the system's particle number."
        )
    occupation = coupling.L.conj().mT @ coupling.L
    square = (abs(occupation) ** 2).sum(axis=(-2, -1), keepdims=True)
    trace = (abs(coupling.L) ** 2).sum(axis=(-2, -1), keepdims=True)
    return occupation * trace / (square + (square == 0))


def flows(frame: Frame, H: Stack, changes: Stack) -> Flows:
    """The currents into the system, from each coupling's share of dρ/dt."""
    kinds = [expectation(H, changes).real]
    if frame.problem.has_leads:
        numbers = [
            particle_number(coupling) if isinstance(coupling, LeadCoupling) else 0 * frame.h
            for coupling in frame.problem.couplings
        ]
        kinds.append(expectation(frame.into(jnp.stack(numbers))[..., None], changes).real)
    return jnp.stack(kinds)


def read(frame: Frame, t: Float[Array, " times"], rho: Stack, known: Readings) -> Readings:
    """Complete `known` from the states `rho`, in the Schrödinger picture and the frame's basis."""
    problem = frame.problem
    if problem.store_states:
        known = known._replace(states=frame.out_of(rho))
    if problem.e_ops is not None:
        known = known._replace(expectations=expectation(frame.into(problem.e_ops)[..., None], rho))
    if problem.is_driven:
        H, slope = jax.jvp(lambda t: frame.at(t).operators[0], (t,), (jnp.ones_like(t),))
        start = expectation(frame.at(frame.edges[:1]).operators[0], frame.rho0[..., None])
        energy, power = (expectation(H, rho) - start).real, expectation(slope, rho).real
        known = known._replace(energy=energy, power=power)
    return known
