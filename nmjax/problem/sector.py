"""The part of ρ that matters: the entries that the start can reach and the output can see.

Both follow from the zeros of the operators, by a search in a graph on the host. There are two
steps. Any equation can be confined to the levels that the start reaches, which gives a smaller
problem of the same kind. A constant equation with no memory is a matrix on the entries of ρ, and
can also drop single entries, such as the coherences between unequal charges.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from nmjax._jax.compiling import without_compiling
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.linalg.sector import Sector
from nmjax.linalg.sparse import Matrix, SparseMatrix, structure_of, submatrix
from nmjax.linalg.structure import Indices, Structure
from nmjax.problem.couplings import AbstractCoupling, CorrelatedCoupling, LeadCoupling
from nmjax.problem.drives import Operator, map_matrices
from nmjax.problem.operators import LARGEST_MADE_DENSE
from nmjax.problem.problem import Problem
from nmjax.problem.structure import ModelStructure

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A program for fewer levels is one more to compile, which a smaller saving would not repay.
_LARGEST_SHARE = 0.75
# The graph of the pairs of blocks takes about a second to search at this many edges.
_MOST_EDGES = 2e7


def reached_levels(problem: Problem, structure: ModelStructure) -> Indices | None:
    """The levels that the start can reach, if they are known and clearly fewer than all."""
    state = problem.ket if problem.rho0 is None else problem.rho0
    parts = [structure.coherent, structure.on_baths, *structure.jumps]
    if state is None or is_traced(state) or not all(part.is_known for part in parts):
        return None
    is_held = np.asarray(state) != 0
    if problem.rho0 is not None:
        is_held = is_held | is_held.mT
    is_held = is_held.reshape(-1, problem.dimension).any(axis=0)
    if not 0 < is_held.mean() <= _LARGEST_SHARE:
        return None
    two_way = structure.coherent | structure.on_baths
    return _reached_levels(two_way, tuple(structure.jumps), is_held.tobytes())


@lru_cache(16)
def _reached_levels(
    two_way: Structure, jumps: tuple[Structure, ...], is_held: bytes
) -> Indices | None:
    moves = two_way.as_graph() + two_way.as_graph().T
    for jump in jumps:
        # A jump goes one way only. But between jumps L†L acts, and can lead to another level.
        L = jump.as_graph()
        moves = moves + L + L.T @ L
    is_reached = _reached(moves, np.frombuffer(is_held, bool))
    # A single level has no Bohr frequency, from which the equations take their scales.
    is_worthwhile = is_reached.sum() > 1 and is_reached.mean() <= _LARGEST_SHARE
    return np.flatnonzero(is_reached) if is_worthwhile else None


def _reached(moves: "csr_array", is_start: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """The nodes to which a path leads from a start. An entry (a, b) is a move from b to a."""
    from scipy.sparse.csgraph import dijkstra  # It is slow to import.

    starts = np.flatnonzero(is_start)
    return np.isfinite(dijkstra(moves.T, indices=starts, unweighted=True, min_only=True))


def cut(matrix: Matrix, levels: Indices) -> Matrix:
    """The rows and columns of these levels."""
    if not isinstance(matrix, SparseMatrix):
        own = matrix if is_traced(matrix) else np.asarray(matrix)
        return own[..., levels[:, None], levels]  # pyright: ignore
    smaller = submatrix(matrix, levels)
    return smaller if len(levels) > LARGEST_MADE_DENSE else smaller.toarray()  # pyright: ignore


def embedded(matrices: Inexact[Array, "*batch n n"], levels: Indices, size: int) -> Array:
    """Matrices on these levels, with zeros for all the others."""

    def spread(values: Array | np.ndarray) -> Array | np.ndarray:
        shape = (*values.shape[:-2], size, size)
        if not isinstance(values, np.ndarray):
            return jnp.zeros(shape, values.dtype).at[..., levels[:, None], levels].set(values)
        whole = np.zeros(shape, values.dtype)
        whole[..., levels[:, None], levels] = values
        return whole

    return without_compiling(spread, matrices)


def confined(problem: Problem, levels: Indices) -> Problem:
    """The same problem on these levels alone."""

    def cut_operator(operator: Operator | None) -> Operator | None:
        if operator is None:
            return None
        return map_matrices(lambda matrix: cut(matrix, levels), operator)

    def cut_coupling(coupling: AbstractCoupling) -> AbstractCoupling:
        if isinstance(coupling, CorrelatedCoupling):
            return with_fields(coupling, Qs=tuple(map(cut_operator, coupling.Qs)))
        fields = {name: cut_operator(x) for name, x in coupling.operators.items()}
        if isinstance(coupling, LeadCoupling):
            fields["number"] = cut_operator(coupling.number)
        return with_fields(coupling, **fields)

    return with_fields(
        problem,
        H=cut_operator(problem.H),
        couplings=tuple(map(cut_coupling, problem.couplings)),
        rho0=cut_operator(problem.rho0),
        ket=None if problem.ket is None else np.asarray(problem.ket)[..., levels],
        e_ops=cut_operator(problem.e_ops),
    )


class _Term(NamedTuple):
    """The structures of A and B, in the dissipator −[A, Λρ] + h.c."""

    outer: Structure
    inner: Structure


def evolved_entries(problem: Problem, structure: ModelStructure) -> Sector | None:
    """The sector of a constant Markov equation, if it is known and clearly less than all of ρ."""
    if problem.rho0 is None or problem.request is not None:
        return None
    if not all(part.is_known for part in (structure.coherent, *structure.couplings)):
        return None
    terms = []
    for coupling, own in zip(problem.couplings, structure.couplings, strict=True):
        own = own | own.transposed() if coupling.is_hermitian else own
        terms.append(_Term(own.transposed(), own))
        if len(coupling.baths) == 2:  # The bath gives quanta back.
            terms.append(_Term(own, own.transposed()))
    is_all_seen = problem.store_states or problem.store_final or problem.has_leads
    seen = Structure(problem.dimension) if is_all_seen else structure.observables
    return _evolved_entries(structure.coherent, tuple(terms), structure_of([problem.rho0]), seen)


@lru_cache(16)
def _evolved_entries(
    coherent: Structure, terms: tuple[_Term, ...], start: Structure, seen: Structure
) -> Sector | None:
    from scipy.sparse import csr_array, eye_array, kron  # They are slow to import.
    from scipy.sparse.csgraph import connected_components

    # An eigenbasis mixes the levels that H connects, so those count as one block.
    count, block_of = connected_components(coherent.as_graph(), directed=False)

    def among_blocks(structure: Structure) -> csr_array:
        rows, columns = structure.entries
        is_used = np.ones(len(rows), bool)
        return csr_array((is_used, (block_of[rows], block_of[columns])), shape=(count, count))

    # Each sandwich L ρ M† moves the pair of blocks (c, d) to (a, b), if L_ac and M_bd are used.
    identity = eye_array(count, dtype=bool)
    sandwiches = []
    for term in terms:
        A = among_blocks(term.outer)
        B = among_blocks(term.inner)
        loss = A @ B + (A @ B).T
        sandwiches += [(B, A.T), (A.T, B), (loss, identity), (identity, loss)]
    if count == 1 or count**2 + sum(L.nnz * M.nnz for L, M in sandwiches) > _MOST_EDGES:
        return None
    moves = csr_array((count**2, count**2), dtype=bool)
    for L, M in sandwiches:
        moves = moves + kron(L, M, format="csr")

    def pairs_in(structure: Structure) -> Bool[np.ndarray, " pairs"]:
        # The populations are always kept, for the checks on the state and for the currents.
        pairs = among_blocks(structure)
        return (pairs + pairs.T + identity).toarray().ravel()

    is_kept = _reached(moves, pairs_in(start)) & _reached(moves.T, pairs_in(seen))
    is_kept = is_kept.reshape(count, count)[block_of[:, None], block_of]
    if is_kept.mean() > _LARGEST_SHARE:
        return None
    blocks = tuple(tuple(np.flatnonzero(block_of == k).tolist()) for k in range(count))
    rows, columns = np.nonzero(is_kept)
    return Sector(blocks, Structure.of_entries(len(is_kept), rows, columns))
