"""The steady state of a Markov equation whose rates lie many orders of magnitude apart.

The coherences are eliminated, and the rate equation that is left is solved with no subtraction.
Where something cancels all the same, a second solution with other rounding shows it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from nmjax._jax.factorisations import solve_linear
from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import max_norm, structureless
from nmjax.linalg.rate_equation import stationary_populations
from nmjax.methods.markov_generator import (
    Entries,
    Generator,
    MarkovGenerator,
    from_parts,
    to_parts,
)
from nmjax.methods.method import Method
from nmjax.methods.readout import SavedValues, carried
from nmjax.problem.problem import Problem
from nmjax.runtime.status import Condition, Status

_NOT_UNIQUE = (
    "The steady state is not unique: something is conserved, as under pure dephasing or collective "
    "coupling, or some levels are never left, as at T = 0 or behind a gap of over 700 T. Add a "
    "coupling that joins them, or `solve` from the initial state to a long time."
)
LOST_IN_ROUNDING = (
    "The steady state is reached so slowly that it is lost in rounding. Add a weak coupling that "
    "speeds the slowest relaxation, or `solve` from the initial state to a long time. With baths, "
    "GlobalGKLS resolves slower rates than an equation that is not secular."
)


class AtRest(NamedTuple):
    """The steady state in the user's basis, and its currents.

    Attributes:
        error: About the largest relative error that rounding may have left in a population, or
            None if there is no cause to ask.
    """

    state: Matrix
    saved: SavedValues
    conditions: list[Condition]
    error: Float[Array, ""] | None


class ZeroMode(NamedTuple):
    """The parts of the steady state. The `error` is that of `AtRest`.

    Attributes:
        matrix: The generator that was solved.
        entries: Those of ρ on which it acts.
    """

    x: Float[Array, "d d"]
    conditions: list[Condition]
    error: Float[Array, ""]
    matrix: Generator
    entries: Entries

    def inverse(self) -> Callable[[Array], Array]:
        """Takes a column b with no trace to the x with no trace and L x = b."""
        trace = jnp.asarray(self.entries.is_population, float)

        def solved(matrix: Generator) -> Array:
            return _solution(self.entries, matrix, 0 * trace)[0]

        # That is how the zero mode changes under the perturbation −b Tr.
        change = jax.linearize(solved, self.matrix)[1]
        return lambda b: change(-b * trace).reshape(b.shape)


def by_elimination(method: Method, problem: Problem) -> AtRest:
    generator = MarkovGenerator(method, problem)
    frame = generator.frame
    basis = generator.basis
    entries = generator.entries
    mode = zero_mode(generator)
    rho = from_parts(mode.x)
    saved = SavedValues()
    if problem.has_currents:
        flows = (generator.shares * entries.of(mode.x)).sum(axis=-1)
        numbers = basis.into(carried(frame, frame.h[..., None])[1:, ..., 0])
        energy = jnp.broadcast_to(generator.h, (1, *numbers.shape[1:]))
        counted = entries.of(to_parts(jnp.concatenate([energy, numbers])))
        currents = (counted * (2 - entries.is_population) * flows).sum(axis=-1)
        energies = 2 * (generator.A.mT * matmul(generator.filtered, rho)).sum(axis=(1, 2)).imag
        interaction = frame.at().terms.by_coupling(energies)
        saved = SavedValues(currents=currents[..., None], interaction=interaction[:, None])
    return AtRest(basis.out_of(rho), saved, mode.conditions, mode.error)


def zero_mode(generator: MarkovGenerator) -> ZeroMode:
    """The steady state.

    A coherence can be conserved only between levels that are alike. Any other that the populations
    do not feed is zero, also if its own decay has cancelled to nothing.
    """
    size = len(generator.h)
    entries = generator.entries
    is_population = entries.is_population
    is_alike = entries.of(generator.is_alike) & ~is_population
    matrix = generator.matrix
    sizes = generator.sizes
    damping = generator.damping
    frozen = stop_gradient(matrix)
    is_idle = ~(_reached(frozen != 0, jnp.asarray(is_population)) | is_alike)
    matrix -= jnp.diag(is_idle * (epsilon() * sizes.max(axis=0) + 8 * epsilon() * damping))
    noise = 2 * epsilon() * jnp.where(frozen != 0, sizes, 0) * structureless(frozen)
    probe = is_alike * damping * structureless(damping)
    both = jnp.stack([matrix, stop_gradient(matrix) + noise])
    x, is_connected, response = jax.vmap(lambda own: _solution(entries, own, probe))(both)

    found, change = stop_gradient((x[0], abs(x[1] - x[0])))
    is_finite = jnp.isfinite(frozen).all()
    is_sharp = change.max() < epsilon() ** 0.2
    may_be_conserved = is_alike.any() & ~(is_sharp & (response[0] < epsilon() ** -0.8))
    is_joined = _reached(generator.links, jnp.arange(size) == 0).all()
    is_unique = (is_joined & is_connected[0] & ~may_be_conserved) | ~is_finite
    conditions = [
        Condition(is_unique, Status.NOT_UNIQUE, _NOT_UNIQUE),
        Condition(is_sharp | ~is_finite, Status.STALLED, LOST_IN_ROUNDING),
    ]
    # Without tiny rates, a population that is lost in rounding is one that vanishes.
    rates = abs(frozen[is_population][:, is_population])
    has_tiny_rates = ((rates > 0) & (rates < epsilon() ** 0.75 * rates.max())).any()
    smallest = jnp.finfo(found.dtype).tiny / epsilon()
    errors = (change / (abs(found) + smallest))[is_population]
    error = jnp.where(has_tiny_rates, errors.max(), 0)
    return ZeroMode(entries.as_matrix(x[0]), conditions, error, matrix, entries)


def _reached(moves: Bool[Array, "n n"], is_start: Bool[Array, " n"]) -> Bool[Array, " n"]:
    def spread(last: tuple[Array, Array]) -> tuple[Array, Array]:
        is_reached = last[0] | (moves & last[0]).any(axis=1)
        return is_reached, (is_reached != last[0]).any()

    return jax.lax.while_loop(lambda last: last[1], spread, (is_start, jnp.array(True)))[0]


def _solution(
    entries: Entries, matrix: Generator, probe: Float[Array, " entries"]
) -> tuple[Array, Array, Array]:
    """The zero mode, whether the rates join all levels, and the coherences' response to `probe`."""
    levels = np.flatnonzero(entries.is_population)
    coherences = np.flatnonzero(~entries.is_population)
    if not len(coherences):
        return *stationary_populations(matrix), jnp.zeros(())
    of_levels = matrix[levels]
    of_coherences = matrix[coherences]
    sources = jnp.column_stack([of_coherences[:, levels], probe[coherences]])
    solutions = solve_linear(of_coherences[:, coherences], sources, refined=True)
    # Each column holds the coherences that follow from one population.
    following = -solutions[:, :-1]
    rates = of_levels[:, levels] + matmul(of_levels[:, coherences], following)
    populations, is_connected = stationary_populations(rates)
    x = jnp.concatenate([populations, (following * populations).sum(axis=1)])
    return x[np.r_[levels, coherences].argsort()], is_connected, max_norm(solutions[:, -1])
