"""The blocks of an extended state: operators, or maps of operators, that turn with H."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.integrate.ode import LinearODE
from nmjax.linalg.coordinates import matrix_of
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.matrices import Stack, commutator
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.frame import OperatorsAt

STATE = "rho"
"""The name of the block that holds the density matrix."""

LARGEST_AS_MATRIX = 32
"""Beyond this dimension, a generator is better applied than built."""

# Up to this dimension, the matrix of a map is found most cheaply by applying it to a basis.
_LARGEST_PROBED = 8

Contents = Literal["operators", "maps", "numbers"]


class Preconditioner(NamedTuple):
    """An approximate solver of −L y = r, for a large block whose first row is the state.

    Attributes:
        unitary, dissipative: The generator of the state once the other rows are eliminated.
        reduced: From r, the solution in the other rows at zero state, and the source of the state.
        completed: From that solution and the state, all of y.
    """

    unitary: Float[Array, "d*d d*d"]
    dissipative: Float[Array, "d*d d*d"]
    reduced: Callable[[Array], tuple[Array, Array]]
    completed: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Block(LinearODE):
    """One named part of an extended state, and its equation.

        dy/dt = −diagonal y + apply(y) + blockwise(y) + source,    y(t0) = initial.

    `initial` has the shape of y. Everything else has one more axis, last, for the times.
    `apply` and `source` may depend on the blocks that were solved before this one. `diagonal`
    is constant in time, and the default integrator treats it implicitly. `unit` is the size of y
    that `atol` refers to. Most blocks are best made by `operator_block`.

    Attributes:
        holds: How y changes with the basis, which a continued run needs to know. Operators have
            the last axes (a, b). Maps have (p, q, a, b), for element (a, b) of the image of
            |p⟩⟨q|. Numbers do not change.
        matrix: If it is at hand, `apply` as a matrix on the real coordinates of a state.
        terms: If `apply` is a `Dissipator`, gives it. A large steady state needs that, and so
            does the `amplification` of a driven run.
        preconditioner: For a block that holds the state and its memory together, what a steady
            state needs.
    """

    holds: Contents = "operators"
    matrix: Float[Array, "d*d d*d"] | None = None
    preconditioner: Callable[[], Preconditioner] | None = None
    terms: Callable[[], Dissipator] | None = None


def operator_block(
    now: OperatorsAt,
    initial: Array,
    *,
    decay: Array | None = None,
    holds: Contents = "operators",
    **rest: Any,
) -> Block:
    """A block of operators that obey dy/dt = −i[H, y] − decay y + apply(y) + source.

    Args:
        now: The model's operators, as `Equation.generator` gets them.
        initial: The value at the start, `(..., d, d)`, complex.
        decay: A rate for each operator, with the leading axes of `initial`.
        holds: With "maps", y is a stack of linear maps, which also move as +i y([H, ·]).
        rest: `source`, `apply` and `unit`, as in `Block`.

    Returns:
        The block, to be handed to `solve_block`.
    """
    if decay is not None:
        decay = decay.reshape(decay.shape + (1,) * (initial.ndim + 1 - decay.ndim))
    if now.moves_with_H:
        return Block(initial, diagonal=decay, holds=holds, **rest)
    bohr = now.frame.frozen_bohr[..., None]
    residual = now.residual
    diagonal = 1j * (bohr - bohr[:, :, None, None] if holds == "maps" else bohr)
    if decay is not None:
        diagonal += decay

    def commutator_term(y: Stack) -> Stack:
        change = -1j * commutator(residual, y)
        if holds == "maps":
            transposed = jnp.swapaxes(residual, -3, -2)
            change += 1j * _swap_pairs(commutator(transposed, _swap_pairs(y)))
        return change

    return Block(
        initial,
        diagonal=diagonal,
        blockwise=commutator_term,
        is_tangent_only=now.frame.is_diagonal,
        holds=holds,
        **rest,
    )


def in_basis(vectors: Matrix, value: Array, holds: Contents) -> Array:
    """The value of a block at one time, in the basis of the columns of `vectors`."""
    if holds == "numbers":
        return value
    value = into_basis(vectors, value)
    if holds == "operators":
        return value
    # The input of a map is a dual vector, so its indices change with the conjugate matrix.
    return _swap_pairs(into_basis(vectors.conj(), _swap_pairs(value, 0)), 0)


def _swap_pairs(maps: Array, later_axes: int = 1) -> Array:
    first = -4 - later_axes
    return jnp.moveaxis(maps, (first, first + 1), (first + 2, first + 3))


def state_matrices(block: Block, size: int) -> tuple[Array, Array]:
    """The constant equation of the state, on its real coordinates: all but `apply`, and `apply`."""
    rest = matrix_of(dataclasses.replace(block, apply=None).linear_part, size)
    if block.apply is None:
        return rest, jnp.zeros_like(rest)
    if block.matrix is None and block.terms is not None and size > _LARGEST_PROBED:
        return rest, block.terms().matrix()
    return rest, matrix_of(block.apply, size) if block.matrix is None else block.matrix
