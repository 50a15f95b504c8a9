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
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.matrices import max_norm, structureless
from nmjax.linalg.rate_equation import stationary_populations
from nmjax.methods.markov_generator import Generator, MarkovGenerator, from_parts, to_parts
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
    """

    x: Float[Array, "d d"]
    conditions: list[Condition]
    error: Float[Array, ""]
    matrix: Generator

    def inverse(self) -> Callable[[Array], Array]:
        """Takes a column b with no trace to the x with no trace and L x = b."""
        trace = jnp.eye(len(self.x)).ravel()
        # That is how the zero mode changes under the perturbation −b Tr.
        change = jax.linearize(lambda matrix: _solution(matrix, 0 * trace)[0], self.matrix)[1]
        return lambda b: change(-b * trace).reshape(b.shape)


def by_elimination(method: Method, problem: Problem) -> AtRest:
    generator = MarkovGenerator(method, problem)
    frame = generator.frame
    basis = generator.basis
    x, conditions, error, _ = zero_mode(generator)
    rho = from_parts(x)
    saved = SavedValues()
    if problem.has_currents:
        flows = matmul(generator.shares, x.reshape(-1, 1)).reshape(-1, *x.shape)
        counted = basis.into(carried(frame, frame.h[..., None])[..., 0]).at[0].set(generator.h)
        currents = (to_parts(counted) * (2 - jnp.eye(len(x))) * flows).sum(axis=(2, 3))
        energies = 2 * (generator.A.mT * matmul(generator.filtered, rho)).sum(axis=(1, 2)).imag
        interaction = frame.at().terms.by_coupling(energies)
        saved = SavedValues(currents=currents[..., None], interaction=interaction[:, None])
    return AtRest(into_basis(basis.vectors.conj().T, rho), saved, conditions, error)


def zero_mode(generator: MarkovGenerator) -> ZeroMode:
    """The steady state.

    A coherence can be conserved only between levels that are alike. Any other that the populations
    do not feed is zero, also if its own decay has cancelled to nothing.
    """
    size = len(generator.h)
    is_population = np.eye(size, dtype=bool).ravel()
    is_alike = generator.is_alike.ravel() & ~is_population
    matrix = generator.matrix
    sizes = generator.sizes
    damping = generator.damping
    frozen = stop_gradient(matrix)
    is_idle = ~(_reached(frozen != 0, jnp.asarray(is_population)) | is_alike)
    matrix -= jnp.diag(is_idle * (epsilon() * sizes.max(axis=0) + 8 * epsilon() * damping))
    noise = 2 * epsilon() * jnp.where(frozen != 0, sizes, 0) * structureless(frozen)
    probe = is_alike * damping * structureless(damping)
    both = jnp.stack([matrix, stop_gradient(matrix) + noise])
    x, is_connected, response = jax.vmap(_solution, (0, None))(both, probe)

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
    rates = abs(frozen[:: size + 1, :: size + 1])
    has_tiny_rates = ((rates > 0) & (rates < epsilon() ** 0.75 * rates.max())).any()
    smallest = jnp.finfo(found.dtype).tiny / epsilon()
    errors = jnp.diagonal(change) / (abs(jnp.diagonal(found)) + smallest)
    return ZeroMode(x[0], conditions, jnp.where(has_tiny_rates, errors.max(), 0), matrix)


def _reached(moves: Bool[Array, "n n"], is_start: Bool[Array, " n"]) -> Bool[Array, " n"]:
    def spread(last: tuple[Array, Array]) -> tuple[Array, Array]:
        is_reached = last[0] | (moves & last[0]).any(axis=1)
        return is_reached, (is_reached != last[0]).any()

    return jax.lax.while_loop(lambda last: last[1], spread, (is_start, jnp.array(True)))[0]


def _solution(matrix: Generator, probe: Float[Array, " d*d"]) -> tuple[Array, Array, Array]:
    """The zero mode, whether the rates join all levels, and the coherences' response to `probe`."""
    size = round(len(matrix) ** 0.5)
    is_coherence = ~np.eye(size, dtype=bool).ravel()
    # The populations keep their places in this system, as equations that say zero.
    inner = jnp.where(is_coherence[:, None] & is_coherence, matrix, jnp.eye(size**2))
    sources = jnp.column_stack([matrix[:, :: size + 1], probe]) * is_coherence[:, None]
    solutions = solve_linear(inner, sources, refined=True)
    states = jnp.eye(size**2)[:, :: size + 1] - solutions[:, :-1]
    populations, is_connected = stationary_populations(matmul(matrix[:: size + 1], states))
    x = matmul(states, populations[:, None]).reshape(size, size)
    return x, is_connected, max_norm(solutions[:, -1])
