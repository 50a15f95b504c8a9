"""The part of an equation of motion that all the integrating methods share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nmjax.equations.drives import Driven
from nmjax.equations.frame import Frame, Moment
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Readings, Trajectory, flows, read
from nmjax.numerics.eigenbasis import Rotation
from nmjax.numerics.integrals import squared_modulus
from nmjax.numerics.matrices import Stack, dagger, largest
from nmjax.numerics.ode import ODE, Control, Tier, Track
from nmjax.numerics.replay import Collocation
from nmjax.numerics.superoperators import from_coordinates, to_coordinates

# Takes the state to each channel's or coupling's share of dρ/dt.
Dissipators = Callable[[Stack], Stack]


class Scales(eqx.Module):
    """Sizes that steer the integration and have no derivative.

    Attributes:
        memory: The size of Λ that would change the state by one over the whole run.
        energy: The size of H.
        frequency: The fastest oscillation that the system's levels can cause.
        nu: The exponents of all the baths.
    """

    memory: Float[Array, ""]
    energy: Float[Array, ""]
    frequency: Float[Array, ""]
    nu: Array

    def __init__(self, frame: Frame) -> None:
        sampled = frame.sampled()
        end, bohr = sampled.frame.edges[-1], abs(frame.bohr)
        self.energy = jnp.maximum(largest(sampled.H), 1 / end)
        self.memory, self.frequency, self.nu = 1 / end, bohr.max(), jnp.zeros(0, complex)
        if frame.problem.couplings:
            size, channels = sampled.coupling_size, sampled.channels
            is_coupled = squared_modulus(channels.A).max(axis=(0, -1)) > (1e-6 * size) ** 2
            self.frequency += jnp.where(is_coupled, bohr, 0).max()
            self.memory, self.nu = 1 / (end * size), channels.nu


class Evolution(ODE):
    """An equation of motion for the state, with its currents and their integrals."""

    frame: Frame
    scales: Scales

    @abstractmethod
    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        """Track the tiers. Returns the state, and a function for each coupling's share of dρ/dt."""

    @property
    def is_rotating(self) -> bool:
        """Whether the state is in the interaction picture."""
        return False

    def track_state(self, now: Moment, track: Track, dissipators: Dissipators) -> Stack:
        return track(now.tier(self.frame.rho0, apply=lambda rho: dissipators(rho).sum(axis=0)))

    @property
    def edges(self) -> Float[Array, " segments+1"]:
        return self.frame.edges

    @property
    def first_step(self) -> Float[Array, ""]:
        return jnp.fmin(6 / (largest(self.scales.nu) + self.scales.frequency), self.edges[-1])

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        nu = self.scales.nu
        ringing = largest(jnp.where(nu.real * t < 14, nu.imag, 0))
        return jnp.maximum(self.scales.frequency, ringing + self.scales.frequency / 2)

    def flow(self, t: Float[Array, " times"], segment: Int[Array, ""], track: Track) -> Readings:
        problem, now = self.frame.problem, self.frame.at(t, segment)
        rho, changes = self.motion(now, track)
        known = Readings(states=to_coordinates(rho))
        if problem.has_currents:
            known = known._replace(flows=flows(self.frame, now.H, changes()))
        if problem.is_driven:
            zero = jnp.zeros(known.flows.shape[:2])
            transfers = track(Tier(zero, source=known.flows, unit=self.scales.energy))
            known = known._replace(transfers=transfers, asymmetry=_asymmetry(now, track))
        return known

    def observe(self, t: Float[Array, " times"], values: Readings) -> Readings:
        # States that are stored are finished after the loop, all at once.
        return values if self.frame.problem.store_states else self._finish(t, values)

    def _finish(self, t: Array, values: Readings) -> Readings:
        rho = from_coordinates(values.states)
        rho = Rotation(self.frame.h, t).backward(rho) if self.is_rotating else rho
        return read(self.frame, t, rho, values._replace(states=None))

    def integrate(self, ts: Float[Array, " times"], control: Control) -> Trajectory:
        rule: Any = Collocation()
        if control.solver is not None:
            from nmjax.numerics.diffrax_rule import Diffrax  # diffrax is slow to import.

            rule = Diffrax()
        readings, steps, unfinished = rule((self, ts, control))
        if self.frame.problem.store_states:
            readings = self._finish(ts, readings)
        return Trajectory(readings, steps, unfinished)


def driven_hermitian(problem: Problem) -> dict[str, int]:
    """The driven operators that must be Hermitian: their names, and places among all operators."""
    required = [True] + [c.is_hermitian for c in problem.couplings for _ in c.operators]
    return {
        name: index
        for index, (name, operator) in enumerate(problem.operators.items())
        if required[index] and isinstance(operator, Driven)
    }


def _asymmetry(now: Moment, track: Track) -> Float[Array, "2 operators times"] | None:
    """The integrals of |O − O†|² and |O|², which test an operator at every time that is used."""
    indices = driven_hermitian(now.frame.problem).values()
    if not indices:
        return None
    operators = jax.lax.stop_gradient(jnp.stack([now.operators[index] for index in indices]))
    source = squared_modulus(jnp.stack([operators - dagger(operators), operators])).sum(axis=(2, 3))
    return track(Tier(jnp.zeros(source.shape[:2]), source=source, unit=jnp.inf))
