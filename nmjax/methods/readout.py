"""What is reported of a state: the same for every method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from nmjax.integrate.ode import State
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import Stack, dagger, expectation
from nmjax.model.couplings import LeadCoupling, particle_number
from nmjax.model.frame import Frame, OperatorsAt
from nmjax.model.problem import Problem

Currents = Float[Array, "kinds couplings times"]


class SavedValues(NamedTuple):
    """Quantities with the times last, each None unless it was asked for.

    Attributes:
        currents: The currents of energy and, if there are leads, of particles.
        integrated_currents: Their integrals from the start of the run.
        energy: ⟨H(t)⟩ less its value at the start.
        asymmetry: How far each driven operator that must be Hermitian has been from it.
    """

    states: Any = None
    expectations: Any = None
    currents: Any = None
    integrated_currents: Any = None
    energy: Any = None
    power: Any = None
    asymmetry: Any = None


class Final(NamedTuple):
    """The state and the memory at the last time, in the user's basis."""

    state: Complex[Array, "d d"]
    memory: State

    @classmethod
    def of(cls, frame: Frame, rho: Stack, memory: State) -> "Final | None":
        """From states in the frame's basis, or None if the problem does not ask for it."""
        if not frame.problem.store_final:
            return None
        return cls(frame.out_of(rho[..., -1:])[..., 0], memory)


class RawSolution(NamedTuple):
    """What `Method.evolve` returns, before it is checked and made a `Result`.

    Attributes:
        saved: The outputs, with the times last. `saved.states` is `(d, d, times)`.
        steps: The number of steps.
        unfinished: One if the run ended early, and zero if not.
        final: The last state and its memory, if they were asked for.
    """

    saved: SavedValues
    steps: Any = 0.0
    unfinished: Any = 0.0
    final: Final | None = None

    @classmethod
    def of_states(
        cls, problem: Problem, ts: Float[Array, " times"], states: Complex[Array, "times d d"]
    ) -> "RawSolution":
        """The solution that has these states, in the user's basis and the Schrödinger picture."""
        frame = Frame(problem, ts[-1] - problem.t0, jnp.eye(problem.dimension, dtype=complex))
        rho = jnp.moveaxis(jnp.asarray(states, complex), 0, -1)
        known = SavedValues(asymmetry=asymmetry(frame.sampled()))
        return cls(read(frame, ts - problem.t0, rho, known))


def currents_of(now: OperatorsAt, shares: Callable[[], Stack] | None) -> Currents | None:
    """The currents into the system, if they are wanted and each coupling has a share of dρ/dt."""
    problem = now.frame.problem
    if shares is None or not problem.has_currents:
        return None
    each = shares()
    return currents(now.frame, now.H, each) if len(each) == len(problem.couplings) else None


def currents(frame: Frame, H: Stack, shares: Stack) -> Currents:
    """Tr[H share] for each coupling, and Tr[N share] if there are leads."""
    kinds = [expectation(H, shares).real]
    if frame.problem.has_leads:
        numbers = [
            particle_number(coupling) if isinstance(coupling, LeadCoupling) else 0 * frame.h
            for coupling in frame.problem.couplings
        ]
        kinds.append(expectation(frame.into(jnp.stack(numbers))[..., None], shares).real)
    return jnp.stack(kinds)


def asymmetry(now: OperatorsAt) -> Float[Array, "2 operators times"] | None:
    """|O − O†|² and |O|² of each driven operator that must be Hermitian."""
    indices = now.frame.problem.driven_hermitian.values()
    if not indices:
        return None
    operators = jax.lax.stop_gradient(jnp.stack([now.operators[index] for index in indices]))
    return squared_modulus(jnp.stack([operators - dagger(operators), operators])).sum(axis=(2, 3))


def read(frame: Frame, t: Float[Array, " times"], rho: Stack, known: SavedValues) -> SavedValues:
    """Complete `known` from the states `rho`, in the Schrödinger picture and the frame's basis."""
    problem = frame.problem
    if problem.store_states:
        known = known._replace(states=frame.out_of(rho))
    if problem.e_ops is not None:
        known = known._replace(expectations=expectation(frame.into(problem.e_ops)[..., None], rho))
    if problem.is_driven:
        H, slope = jax.jvp(lambda t: frame.at(t).operators[0], (t,), (jnp.ones_like(t),))
        start = expectation(frame.at().operators[0], frame.rho0[..., None])
        energy, power = (expectation(H, rho) - start).real, expectation(slope, rho).real
        known = known._replace(energy=energy, power=power)
    return known
