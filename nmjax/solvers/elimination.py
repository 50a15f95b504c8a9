"""The steady state of a Markov equation whose rates lie many orders of magnitude apart.

Inside a Coulomb diamond, a rate of 1e-90 must survive beside Lamb shifts and rates of one. So
nothing small is ever added to anything large:

- The basis is adapted, so that forbidden elements are exactly zero.
- The coordinates are the real and the imaginary parts of ρ, and each G(ω) acts in two parts. For
  real operators, the rates and the shifts then fall on different entries of the generator.
- The coherences are eliminated, and the rate equation that is left is solved with no subtraction.

Where something cancels all the same, a second solution with other rounding shows it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.factorisations import solve_linear
from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon
from nmjax.linalg.adapted_basis import AdaptedBasis
from nmjax.linalg.eigenbasis import Matrix, centred, differences, into_basis, rounding_of
from nmjax.linalg.matrices import max_norm, structureless
from nmjax.linalg.rate_equation import stationary_populations
from nmjax.methods.frame import Frame
from nmjax.methods.markov_limit import (
    MarkovLimit,
    filtered_in_eigenbasis,
    rate_and_shift,
    resolution,
    secular_tolerance,
)
from nmjax.methods.method import Method
from nmjax.methods.readout import SavedValues, carried
from nmjax.problem.problem import Problem
from nmjax.runtime.status import Condition, Status

Generator = Float[Array, "d*d d*d"]
Pairs = Complex[Array, "d d d d"]

_NOT_UNIQUE = (
    "The steady state is not unique: something is conserved, as under pure dephasing or collective "
    "coupling, or some levels are never left, as at T = 0 or behind a gap of over 700 T. Add a "
    "coupling that joins them, or `solve` from the initial state to a long time."
)
LOST_IN_ROUNDING = (
    "The steady state is reached so slowly that it is lost in rounding. Add a weak coupling that "
    "speeds the slowest relaxation, or `solve` from the initial state to a long time."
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


class _Part(NamedTuple):
    """A part of the generator, and for each entry the size of the terms that were summed in it."""

    matrix: Generator
    sizes: Generator


def by_elimination(method: Method, problem: Problem) -> AtRest:
    limit = method._markov_limit
    assert limit is not None
    frame = Frame(problem, jnp.ones(()), keeps_basis=True)
    terms = frame.at().terms
    levels = jnp.asarray(method.levels(problem))
    rounding = rounding_of(levels)
    close = 1e3 * rounding if limit.is_secular else jnp.fmax(resolution(centred(levels)), rounding)
    is_local = bool(method.hermitian_fields)
    basis = AdaptedBasis.of(levels, terms.B[..., 0], close)
    h = basis.into(frame.h) if is_local else basis.h
    A, B = basis.into(jnp.stack([terms.A[..., 0], terms.B[..., 0]]))
    baths = [term._replace(A=None, B=None) for term in terms.members]
    filtered = jnp.stack(
        filtered_in_eigenbasis(
            lambda term, w, B: rate_and_shift(term, w, B, limit.principal_part),
            baths,
            basis.h,
            list(B),
        )
    )

    bohr = stop_gradient(differences(jnp.diagonal(basis.h).real))
    widths = jnp.full(len(A), jnp.inf)
    if limit.is_secular:
        rates = stop_gradient(abs(B) * abs(filtered.sum(axis=1))).max(axis=(1, 2))
        widths = jnp.where(
            np.array([term.bath is None for term in baths]),
            jnp.inf,
            secular_tolerance(rates, basis.h, rounding),
        )
    each, total, damping = _dissipators(A, filtered, bohr, widths, limit)
    unitary = _unitary(h, rounding_of(jnp.asarray(problem.H)))
    whole = _Part(total.matrix + unitary.matrix, total.sizes + unitary.sizes)
    # Whatever is conserved commutes with H, but need not commute with a local Hamiltonian.
    is_alike = basis.is_alike if is_local else basis.is_alike & (bohr == 0)
    x, conditions, error = _zero_mode(whole, damping, is_alike)

    rho = _from_parts(x)
    saved = SavedValues()
    if problem.has_currents:
        flows = terms.by_coupling(matmul(each, x.reshape(-1, 1))).reshape(-1, *x.shape)
        counted = basis.into(carried(frame, frame.h[..., None])[..., 0]).at[0].set(h)
        currents = (_to_parts(counted) * (2 - jnp.eye(len(x))) * flows).sum(axis=(2, 3))
        inner = matmul(filtered.sum(axis=1), rho)
        interaction = terms.by_coupling(2 * (A.mT * inner).sum(axis=(1, 2)).imag)
        saved = SavedValues(currents=currents[..., None], interaction=interaction[:, None])
    return AtRest(into_basis(basis.vectors.conj().T, rho), saved, conditions, error)


def _to_parts(matrices: Complex[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """Hermitian matrices as their real parts, with the imaginary ones under the diagonal."""
    return jnp.triu(matrices.real) + jnp.tril(matrices.imag, -1)


def _from_parts(x: Float[Array, "d d"]) -> Matrix:
    imaginary = jnp.tril(x, -1)
    return jax.lax.complex(jnp.triu(x) + jnp.triu(x, 1).T, imaginary - imaginary.T)


def _on_parts(half: Pairs, sizes: Float[Array, "d d d d"]) -> _Part:
    """The map ρ → M(ρ) + h.c., from the elements M_abcd that take ρ_cd to (a, b)."""
    size = len(half)
    rows, columns = np.indices((size, size))
    full = half + half.transpose(1, 0, 3, 2).conj()
    swapped = full.swapaxes(2, 3)
    images = jnp.where(rows > columns, 1j * (full - swapped), full + (rows < columns) * swapped)
    matrix = jnp.where((rows > columns)[..., None, None], images.imag, images.real)
    sizes = sizes + sizes.swapaxes(2, 3)
    sizes = sizes + sizes.swapaxes(0, 1)
    return _Part(matrix.reshape(size**2, -1), sizes.reshape(size**2, -1))


def _from_the_left(K: Array) -> Array:
    """The elements of ρ → Kρ."""
    return K[:, None, :, None] * jnp.eye(len(K))[:, None]


def _unitary(h: Matrix, rounding: Array) -> _Part:
    matrix, sizes = _on_parts(_from_the_left(-1j * h), _from_the_left(abs(stop_gradient(h))))
    # What rounding has left of a degeneracy must not pass for a slow rate.
    is_lost = abs(matrix) <= rounding
    return _Part(matrix - stop_gradient(jnp.where(is_lost, matrix, 0)), ~is_lost * sizes)


def _dissipators(
    A: Complex[Array, "terms d d"],
    filtered: Complex[Array, "terms 2 d d"],
    bohr: Float[Array, "d d"],
    widths: Float[Array, " terms"],
    limit: MarkovLimit,
) -> tuple[Float[Array, "terms d*d d*d"], _Part, Float[Array, " d*d"]]:
    """Each term, their sum, and the size of the rates on its diagonal.

    Args:
        A: The outer operators.
        filtered: The Λ of the rates, and that of the shifts.
        bohr: The Bohr frequencies.
        widths: For each term, how far apart two frequencies that interfere may be.
        limit: The form of the equation.
    """
    is_population = np.eye(len(bohr), dtype=bool).ravel()

    def part(A: Matrix, filtered: Matrix, width: Array) -> _Part:
        pairs = A[:, :, None, None] * filtered
        if limit.is_secular:
            pairs = jnp.where(abs(bohr[:, :, None, None] + bohr) <= width, pairs, 0)
        K = jnp.einsum("abbc->ac", pairs)
        K = K if limit.lamb_shift else (K + K.conj().T) / 2
        sizes = abs(stop_gradient(pairs.real)) + abs(stop_gradient(pairs.imag))
        losses = _from_the_left(jnp.einsum("abbc->ac", sizes))
        half = jnp.einsum("dbac->abcd", pairs) - _from_the_left(K)
        return _on_parts(half, jnp.einsum("dbac->abcd", sizes) + losses)

    def add(last: tuple[Array, Array], term: tuple) -> tuple[tuple[Array, Array], Array]:
        matrices, sizes = jax.vmap(part, (None, 0, None))(*term)
        # A shift moves no population, though rounding would let it.
        matrices = matrices.at[1].multiply(~(is_population[:, None] & is_population))
        noise = last[0] + jnp.where(matrices != 0, sizes, 0).sum(axis=0)
        return (noise, last[1] + jnp.diagonal(sizes[0])), matrices.sum(axis=0)

    zeros = jnp.zeros((bohr.size, bohr.size)), jnp.zeros(bohr.size)
    (sizes, damping), each = jax.lax.scan(add, zeros, (A, filtered, widths))
    return each, _Part(each.sum(axis=0), sizes), damping


def _zero_mode(
    generator: _Part, damping: Float[Array, " d*d"], is_alike: Bool[Array, "d d"]
) -> tuple[Float[Array, "d d"], list[Condition], Float[Array, ""]]:
    """The parts of the steady state, its conditions, and the error of `AtRest`.

    A coherence can be conserved only between levels that are alike. Any other that the populations
    do not feed is zero, also if its own decay has cancelled to nothing.
    """
    size = len(is_alike)
    is_population = np.eye(size, dtype=bool).ravel()
    is_alike = is_alike.ravel() & ~is_population
    matrix, sizes = generator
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
    is_unique = (is_connected[0] & ~may_be_conserved) | ~is_finite
    conditions = [
        Condition(is_unique, Status.NOT_UNIQUE, _NOT_UNIQUE),
        Condition(is_sharp | ~is_finite, Status.STALLED, LOST_IN_ROUNDING),
    ]
    # Without tiny rates, a population that is lost in rounding is one that vanishes.
    rates = abs(frozen[:: size + 1, :: size + 1])
    has_tiny_rates = ((rates > 0) & (rates < epsilon() ** 0.75 * rates.max())).any()
    smallest = jnp.finfo(found.dtype).tiny / epsilon()
    errors = jnp.diagonal(change) / (abs(jnp.diagonal(found)) + smallest)
    return x[0], conditions, jnp.where(has_tiny_rates, errors.max(), 0)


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
    sources = is_coherence[:, None] * jnp.column_stack([matrix[:, :: size + 1], probe])
    solutions = solve_linear(inner, sources, refined=True)
    states = jnp.eye(size**2)[:, :: size + 1] - solutions[:, :-1]
    populations, is_connected = stationary_populations(matmul(matrix[:: size + 1], states))
    x = matmul(states, populations[:, None]).reshape(size, size)
    return x, is_connected, max_norm(solutions[:, -1])
