"""What is reported of a state: the same for every method."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from nmjax._jax.products import folded
from nmjax._util.precision import tiny
from nmjax.baths.backend import Values
from nmjax.integrate.ode import State
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import Stack, dagger, expectation
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.problem.couplings import LeadCoupling, particle_number
from nmjax.problem.problem import Problem

Currents = Float[Array, "kinds couplings times"]


class SavedValues(NamedTuple):
    """Quantities with the times last, each None unless it was asked for.

    Attributes:
        currents: The currents of energy and, if there are leads, of particles.
        integrated_currents: Their integrals from the start of the run.
        energy: ⟨H(t)⟩ less its value at the start.
        power: Tr[ρ dH/dt]. An equation with currents of its own first puts here what they miss.
        asymmetry: How far each driven operator that must be Hermitian has been from it.
        bath_currents, interaction: −d⟨H_B⟩/dt and ⟨H_I⟩ of each coupling.
        defect: How far the state is from being one.
        amplification: The factor by which negative rates have raised the errors of the steps.
        kets: Kets that H(t) has moved: the state itself, or the basis in which it is written.
    """

    states: Values = None
    expectations: Values = None
    currents: Values = None
    integrated_currents: Values = None
    energy: Values = None
    power: Values = None
    asymmetry: Values = None
    defect: Values = None
    bath_currents: Values = None
    interaction: Values = None
    integrated_bath_currents: Values = None
    kets: Values = None
    amplification: Values = None


Shares = Callable[[], Stack | SavedValues]
"""Gives each coupling's share of dρ/dt, or else the `currents` themselves."""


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
        first_interaction: The sum of ⟨H_I⟩ at the start.
    """

    saved: SavedValues
    steps: ArrayLike = 0.0
    unfinished: Values = 0.0
    final: Final | None = None
    first_interaction: ArrayLike = 0.0

    @classmethod
    def of_states(
        cls, problem: Problem, ts: Float[Array, " times"], states: Complex[Array, "times d d"]
    ) -> "RawSolution":
        """The solution that has these states, in the user's basis and the Schrödinger picture."""
        frame = Frame(problem, ts[-1] - problem.t0, keeps_basis=True)
        rho = jnp.moveaxis(jnp.asarray(states, complex), 0, -1)
        known = SavedValues(asymmetry=asymmetry(frame.sampled()))
        return cls(read(frame, ts - problem.t0, rho, known))


def currents_of(now: OperatorsAt, shares: Shares | None) -> SavedValues:
    """The currents into the system, if they are wanted and the equation can give them."""
    problem = now.frame.problem
    if shares is None or not problem.has_currents:
        return SavedValues()
    each = shares()
    if isinstance(each, SavedValues):
        return each
    if len(each) != len(problem.couplings):
        return SavedValues()
    return SavedValues(currents=expectation(carried(now.frame, now.H), each).real)


def carried(frame: Frame, H: Stack) -> Complex[Array, "kinds #couplings d d #times"]:
    """What the currents carry: H and, if there are leads, each coupling's particle number."""
    if not frame.problem.has_leads:
        return H[None, None]
    numbers = [
        particle_number(coupling) if isinstance(coupling, LeadCoupling) else 0 * frame.h
        for coupling in frame.problem.couplings
    ]
    return jnp.stack(jnp.broadcast_arrays(H, frame.into(jnp.stack(numbers))[..., None]))


def defect(rho: Stack) -> Float[Array, " times"]:
    """How far a population, the trace or the purity lies outside its range."""
    rho = jax.lax.stop_gradient(rho)
    populations = _populations(rho)
    # An eigenvalue −x of a qubit, in any basis, gives a purity of about 1 + 2x.
    impurity = (folded(jnp.add, folded(jnp.add, squared_modulus(rho))) - 1) / 2
    lost = abs(folded(jnp.add, populations) - 1)
    return jnp.maximum(jnp.maximum(-folded(jnp.minimum, populations), lost), impurity)


def _populations(rho: Stack) -> Float[Array, "d times"]:
    return jax.lax.stop_gradient(rho).real.reshape(-1, rho.shape[-1])[:: len(rho) + 1]


def _outside_range(operators: Complex[Array, "ops d d"], values: Array) -> Float[Array, " times"]:
    """How far expectations lie outside Gershgorin's bounds, as a share of the range."""
    operators, values = jax.lax.stop_gradient((operators, values.real))
    centres = jnp.diagonal(operators, axis1=-2, axis2=-1).real
    radii = abs(operators + operators.mT.conj()).sum(axis=-1) / 2 - abs(centres)
    low = (centres - radii).min(-1, keepdims=True)
    high = (centres + radii).max(-1, keepdims=True)
    width = jnp.maximum(high - low, 1e-3 * abs(high)) + tiny()
    return (jnp.maximum(low - values, values - high) / width).max(axis=0)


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
    defects = [defect(rho)]
    if problem.store_states:
        known = known._replace(states=frame.out_of(rho))
        defects.append(-folded(jnp.minimum, _populations(known.states)))
    if problem.e_ops is not None:
        known = known._replace(expectations=expectation(frame.into(problem.e_ops)[..., None], rho))
        defects.append(_outside_range(problem.e_ops, known.expectations))
    if problem.is_driven:
        H, slope = jax.jvp(lambda t: frame.at(t).operators[0], (t,), (jnp.ones_like(t),))
        start = expectation(frame.at().operators[0], frame.rho0[..., None])
        energy = (expectation(H, rho) - start).real
        power = expectation(slope, rho).real
        known = known._replace(
            energy=energy, power=power + (0 if known.power is None else known.power)
        )
    return known._replace(defect=reduce(jnp.maximum, defects))
