"""An inverse of the generator on all of the stack but ρ, for the steady state.

A small stack is factorised, and the Krylov solver then ends in one step. For a large one the links
through Q are left out, as in the hierarchy, and the rest is diagonal in the modes and in H.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nmjax._jax.factorisations import frozen_eigh, lu_factor, lu_solve
from nmjax._jax.products import product
from nmjax.linalg.coordinates import commutator_matrix, from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import differences
from nmjax.linalg.matrices import dagger
from nmjax.methods.blocks import Preconditioner
from nmjax.methods.process_tensor.generator import Coordinates, Generator, Slope
from nmjax.methods.process_tensor.stability import diagonalised

LARGEST_FACTORISED = 3000
"""The real numbers of a stack whose factorisation takes about as long as an iteration would."""


def preconditioner(generator: Generator) -> Preconditioner:
    """For a generator that has no derivative."""
    H = generator.now.H
    entries = len(H) ** 2
    is_small = generator.size * entries <= LARGEST_FACTORISED
    solve = _by_factors(generator) if is_small else _without_links(generator)
    dissipated = generator.slope(None)
    basis = jnp.zeros((generator.size, entries, entries)).at[0].set(jnp.eye(entries))
    # Where the rest of the stack comes to rest, for a state that stands still.
    lift = basis + solve(dissipated(basis))

    def reduced(x: Coordinates) -> tuple[Coordinates, Array]:
        rest = solve(x)
        return rest, x[0] + dissipated(rest)[0]

    def completed(rest: Coordinates, state: Array) -> Coordinates:
        return rest + jnp.matmul(lift, state, precision="highest")

    return Preconditioner(commutator_matrix(H[..., 0]), dissipated(lift)[0], reduced, completed)


def _with_zero_state(rest: Coordinates) -> Coordinates:
    return jnp.pad(rest, [(1, 0), (0, 0), (0, 0)])


def _by_factors(generator: Generator) -> Slope:
    entries = len(generator.now.H) ** 2
    size = (generator.size - 1) * entries
    basis = _with_zero_state(jnp.eye(size).reshape(-1, entries, size))
    matrix = -generator.slope(generator.now.H)(basis)[1:].reshape(size, size)
    factors = lu_factor(matrix)

    def solve(x: Coordinates) -> Coordinates:
        solution = jax.lax.custom_linear_solve(
            lambda y: matrix @ y,
            x[1:].reshape(size, -1),
            lambda _, b: lu_solve(factors, b, is_transposed=False),
            lambda _, b: lu_solve(factors, b, is_transposed=True),
        )
        return _with_zero_state(solution.reshape(x[1:].shape))

    return solve


def _without_links(generator: Generator) -> Slope:
    energies, V = frozen_eigh(generator.now.H[..., 0])
    V = V[..., None]
    rates = jnp.zeros(())
    into = []
    back = []
    for tensor, Q in zip(generator.tensors, generator.operators, strict=True):
        centre = jnp.trace(Q[..., 0]).real / len(Q)
        block = tensor.block(centre, centre)[None, 1:, 1:]
        (eigenvalues,), (vectors,), (inverse,) = diagonalised(jnp, block)
        rates = rates[..., None] + jnp.append(0, abs(eigenvalues.real) - 1j * eigenvalues.imag)
        into.append(jax.scipy.linalg.block_diag(1, inverse))
        back.append(jax.scipy.linalg.block_diag(1, vectors))
    decay = rates.reshape(-1, 1, 1, 1)[1:] + 1j * differences(energies)[..., None]
    weights = jnp.pad(1 / decay, [(1, 0), (0, 0), (0, 0), (0, 0)])

    def along_bonds(matrices: list[Array], stack: Array) -> Array:
        moved = stack.reshape(*generator.bonds, -1)
        for axis, matrix in enumerate(matrices):
            moved = jnp.tensordot(matrix, moved, (1, axis), precision="highest")
            moved = jnp.moveaxis(moved, 0, axis)
        return moved.reshape(stack.shape)

    def solve(x: Coordinates) -> Coordinates:
        turned = product(product(dagger(V), from_coordinates(x)), V)
        solved = along_bonds(back, weights * along_bonds(into, turned))
        return _with_zero_state(to_coordinates(product(product(V, solved[1:]), dagger(V))))

    return solve
