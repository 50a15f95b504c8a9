"""The steady state of a Lindblad equation, with the digits of each entry in the user's basis.

Under a weak drive ε, the entry between n and m photons is of the size εⁿ⁺ᵐ. Any solver finds it
only to 1e-16 of the largest entry. But in the user's basis, each entry of the residual is computed
to its own size. So the solver is asked again and again for the residual, less the entries that are
only rounding, and each round resolves the next twelve or so orders of magnitude. The derivatives
are refined in the same way.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from nmjax._jax.factorisations import lu_factor, lu_solve, one_member_at_a_time
from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon
from nmjax.linalg.banded import BandedFactors
from nmjax.linalg.eigenbasis import Matrix, differences, into_basis
from nmjax.linalg.matrices import max_norm
from nmjax.methods.blocks import LARGEST_AS_MATRIX, Block, operator_block, state_matrices
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.engines import GMRES, BandedFactorisation, Engine, Factorisation
from nmjax.methods.frame import Frame
from nmjax.methods.readout import SavedValues
from nmjax.problem.problem import Problem
from nmjax.runtime.status import Condition, Status
from nmjax.solvers.bordered import NOT_UNIQUE, bordered, probes, uniqueness
from nmjax.solvers.elimination import LOST_IN_ROUNDING, AtRest
from nmjax.solvers.large_steady import STALLED, Iteration, known_answer

Square = Float[Array, "d d"]
"""The coordinates Re X + Im X of a Hermitian matrix."""

_MOST_ROUNDS = 40
# An entry of the residual counts as rounding up to this many times its estimate.
_MARGIN = 8


def _matrix(x: Square) -> Matrix:
    return jax.lax.complex(x + x.T, x - x.T) / 2


def _square(X: Matrix) -> Square:
    return X.real + X.imag


class _Lindbladian(NamedTuple):
    """The generator in the user's basis. The parts of H are apart, since they may dwarf the rest.

    Attributes:
        bohr: The differences of the diagonal of H.
        hopping: The rest of H.
        jumps: The operators L.
        losses: Each L†L/2.
    """

    bohr: Square
    hopping: Matrix
    jumps: Complex[Array, "n d d"]
    losses: Complex[Array, "n d d"]

    @classmethod
    def of(cls, problem: Problem) -> "_Lindbladian":
        H = jnp.asarray(problem.H, complex)
        hopping = (H + H.conj().T) / 2 * (1 - jnp.eye(len(H)))
        jumps = jnp.stack([jnp.asarray(c.operators["L"], complex) for c in problem.couplings])
        losses = matmul(jumps.conj().mT, jumps) / 2
        return cls(differences(jnp.diagonal(H).real), hopping, jumps, losses)

    @property
    def rate(self) -> Float[Array, ""]:
        rate = max_norm(self.losses.sum(axis=0))
        return jnp.where(rate > 0, rate, 1)

    def shares(self, X: Matrix) -> Complex[Array, "n d d"]:
        lost = matmul(self.losses, X)
        return matmul(matmul(self.jumps, X), self.jumps.conj().mT) - lost - lost.conj().mT

    def slope(self, x: Square) -> Square:
        X = _matrix(x)
        moved = -1j * matmul(self.hopping, X)
        return _square(moved + moved.conj().T + self.shares(X).sum(axis=0)) - self.bohr * x.T

    def terms(self, sizes: Square) -> Square:
        """The sum of the sizes of the terms of `slope`, from the sizes of the coordinates."""
        sizes = sizes + sizes.T
        jumps = abs(self.jumps)
        moved = matmul(abs(self.hopping) + abs(self.losses).sum(axis=0), sizes)
        jumped = matmul(matmul(jumps, sizes), jumps.mT).sum(axis=0)
        return moved + moved.T + jumped + abs(self.bohr) * sizes

    def has_one_trap(self) -> Bool[Array, ""]:
        """Whether some L is a ladder through all levels. The steady state is then unique."""
        both = jnp.concatenate([self.jumps, self.jumps.mT]) != 0
        is_ladder = jnp.diagonal(both, 1, 1, 2).all(axis=1) & ~jnp.tril(both).any(axis=(1, 2))
        return is_ladder.any()


class _Solver(NamedTuple):
    """A solver that is good to rounding, or to a tolerance, relative to the largest entry.

    Attributes:
        solve: From r and whether to transpose, an x with L x = r, if there is one.
        is_unique: False if the steady state is already seen not to be.
        is_tested: Whether that is to be judged by a system whose answer is known.
        is_cheap: Whether a solve costs so little that every entry is worth its digits.
    """

    solve: Callable[[Square, bool], Square]
    is_unique: Bool[Array, ""]
    is_tested: bool = True
    is_cheap: bool = True


def _in_eigenbasis(problem: Problem) -> tuple[Block, Frame]:
    frame = Frame(problem, jnp.ones(()))
    now = frame.at()
    dissipator = Dissipator.of_jumps(now.terms.B)
    return operator_block(
        now, frame.rho0, apply=dissipator.total(), terms=lambda: dissipator
    ), frame


def _turned(solve: Callable, frame: Frame) -> Callable[[Square, bool], Square]:
    """A solver for flat coordinates in the frame, as one for the user's basis."""

    def in_users_basis(r: Square, is_transposed: bool) -> Square:
        x = solve(_square(frame.into(_matrix(r))).ravel(), is_transposed)
        return _square(into_basis(frame.vectors.conj().T, _matrix(x.reshape(r.shape))))

    return in_users_basis


def _factorised(problem: Problem) -> _Solver:
    block, frame = _in_eigenbasis(problem)
    matrix, scales = bordered(*state_matrices(block, problem.dimension), frame)
    factors = lu_factor(matrix)
    # The first equation has given way to the trace.
    weights = (1 / scales[:, 0]).at[0].set(0)

    def solve(r: Array, is_transposed: bool) -> Array:
        if is_transposed:
            return weights * lu_solve(factors, r, True)
        return lu_solve(factors, weights * r, False)

    is_unique = uniqueness(matrix, lu_solve(factors, probes(len(matrix)), False)).ok
    return _Solver(_turned(solve, frame), is_unique, is_tested=False)


def _iterative(problem: Problem) -> _Solver:
    block, frame = _in_eigenbasis(problem)
    iteration = Iteration(block, frame)
    return _Solver(_turned(iteration.solve, frame), iteration.is_connected, is_cheap=False)


def _banded(L: _Lindbladian, band: BandedFactorisation) -> _Solver:
    """L is singular, so L less a tiny shift is factorised, and its zero mode is projected out."""
    order = np.array(band.order)
    back = np.argsort(order)
    one = jnp.eye(len(order), dtype=complex)
    K = -1j * (L.hopping + jnp.diag(L.bohr.mean(axis=1))) - L.losses.sum(axis=0)
    jumps = L.jumps / jnp.sqrt(L.rate)
    left, right = (
        jnp.concatenate([jnp.stack(pair), jumps])[:, order[:, None], order]
        for pair in ((K / L.rate, one), (one, K / L.rate))
    )
    factors = BandedFactors.of(left, right, jnp.asarray(epsilon() / 16), band.width)

    def shifted(r: Square, is_transposed: bool) -> Square:
        X = factors.solve(_matrix(r)[order[:, None], order], is_transposed)
        return _square(X + X.conj().T)[back[:, None], back] / 2

    steady = shifted(one.real, False)
    steady /= jnp.trace(steady)

    def solve(r: Square, is_transposed: bool) -> Square:
        x = shifted(r, is_transposed) / L.rate
        return x if is_transposed else x - steady * jnp.trace(x)

    return _Solver(solve, jnp.array(True))


class _Round(NamedTuple):
    x: Square
    residual: Square
    count: Int[Array, ""]
    goes_on: Bool[Array, ""]


def _refined(
    residual_of: Callable[[Square], tuple[Square, Square]],
    correction: Callable[[Square, Square], Square],
    depth: Callable[[Square], ArrayLike],
    first: Square,
    rounds: ArrayLike,
) -> Square:
    """The solution of a linear system, from a `first` guess.

    Args:
        residual_of: From x, its residual and the size of the terms in that.
        correction: From a residual and x, about the change of x that removes it.
        depth: From x, the share of its largest entry under which a correction is the last.
        first: The guess.
        rounds: The most corrections.
    """

    def significant(x: Square) -> Square:
        residual, terms = residual_of(x)
        return jnp.where(abs(residual) <= _MARGIN * epsilon() * terms, 0, residual)

    def correct(last: _Round) -> _Round:
        size = max_norm(last.residual)
        change = size * correction(last.residual / jnp.where(size > 0, size, 1), last.x)
        x = last.x + change
        residual = significant(x)
        is_moving = (max_norm(change) > depth(x) * max_norm(x)) & residual.any()
        return _Round(x, residual, last.count + 1, is_moving & (last.count + 1 < rounds))

    start = _Round(first, residual_of(first)[0], jnp.zeros((), int), jnp.array(True))
    return jax.lax.while_loop(lambda last: last.goes_on, correct, start).x


def _depth(solver: _Solver, rho: Square) -> ArrayLike:
    """How far down to refine. A dear solver resolves the cube of the first small population."""
    lowest = jnp.finfo(rho.dtype).tiny / epsilon()
    if solver.is_cheap:
        return lowest
    populations = abs(jnp.diagonal(rho))
    small = jnp.where(populations < 1e-2, populations, 0).max()
    return jnp.maximum(small**3 / epsilon() ** 0.3, lowest)


def _rounds(L: _Lindbladian) -> Int[Array, ""]:
    """Where H dwarfs the rates, the rounding of a residual would do more harm than good."""
    return jnp.where(max_norm(L.hopping) * epsilon() ** 0.45 < L.rate, _MOST_ROUNDS, 1)


class _Found(NamedTuple):
    """A state, and by how much the solver missed the known answer of a second system."""

    rho: Square
    is_unique: Bool[Array, ""]
    has_converged: Bool[Array, ""]
    missed: Float[Array, ""]


def _state(L: _Lindbladian, solver: _Solver) -> _Found:
    size = len(L.bohr)
    mixed = jnp.eye(size) / size

    def solve(source: Square, rounds: ArrayLike) -> Square:
        def residual_of(x: Square) -> tuple[Square, Square]:
            return source - L.slope(x), L.terms(abs(x))

        def correction(r: Square, x: Square) -> Square:
            return solver.solve(r - jnp.trace(r) * x, False)

        return _refined(residual_of, correction, partial(_depth, solver), mixed, rounds)

    rounds = jnp.where(solver.is_unique, _rounds(L), 1)
    if not solver.is_tested:
        rho = solve(jnp.zeros_like(mixed), rounds)
        return _Found(rho / jnp.trace(rho), solver.is_unique, jnp.array(True), jnp.zeros(()))
    known = known_answer(size)
    known += (1 - jnp.trace(known)) * mixed
    # One loop solves both systems, so that the solver is compiled once.
    systems = jnp.stack([0 * known, L.slope(known)]), jnp.stack([rounds, jnp.ones_like(rounds)])
    rho, again = jax.lax.map(lambda system: solve(*system), systems)
    missed = jnp.linalg.norm(again - known)
    is_at_rest = max_norm(L.slope(rho)) <= epsilon() ** 0.5 * max_norm(L.terms(abs(rho)) + L.rate)
    # The test is harsher than the state's own system. Where no second steady state can be, a
    # factorisation may miss it by much, and is then only doubted.
    limit = jnp.where(L.has_one_trap() & solver.is_cheap, 0.5, epsilon() ** 0.25)
    is_unique = solver.is_unique & ~(missed > limit)
    return _Found(rho / jnp.trace(rho), is_unique, is_at_rest & jnp.isfinite(missed), missed)


def _response(L: _Lindbladian, solver: _Solver, rho: Square, b: Square, transposed: bool) -> Square:
    """The x with L x − γ ρ Tr x = b, or with the transpose of that."""
    eye = jnp.eye(len(rho))
    mode, dual = (eye, rho) if transposed else (rho, eye)

    def applied(function: Callable[[Square], Square], x: Square) -> Square:
        return jax.linear_transpose(function, x)(x)[0] if transposed else function(x)

    def residual_of(x: Square) -> tuple[Square, Square]:
        residual = b - applied(L.slope, x) + L.rate * mode * (dual * x).sum()
        border = L.rate * abs(mode) * abs(dual * x).sum()
        return residual, abs(b) + applied(L.terms, abs(x)) + border

    def correction(r: Square, _: Square) -> Square:
        along = (dual * r).sum()
        x = solver.solve(r - along * mode, transposed)
        return x - mode * ((dual * x).sum() + along / L.rate)

    depth = _depth(solver, rho)
    return _refined(residual_of, correction, lambda _: depth, jnp.zeros_like(b), _rounds(L))


Respond = Callable[[Square, Square, bool], Square]


def _frozen_solution(problem: Problem, engine: Engine | None) -> tuple[_Found, Respond]:
    """The state with no derivative, and its `_response` as a function of ρ, b and `transposed`."""
    L = _Lindbladian.of(problem)
    if isinstance(engine, Factorisation) or problem.dimension <= LARGEST_AS_MATRIX:
        solver = _factorised(problem)
        return _state(L, solver), partial(_response, L, solver)
    solver = _banded(L, engine) if isinstance(engine, BandedFactorisation) else _iterative(problem)
    band = engine.fallback if isinstance(engine, GMRES) else None

    def state(_: Array) -> tuple[_Found, Array]:
        found = _state(L, solver)
        has_failed = ~(found.is_unique & found.has_converged)
        if band is None:
            return found, has_failed
        # The band of a traced operator is only a guess.
        links = abs(L.hopping) + (abs(L.jumps) + abs(L.losses)).sum(axis=0)
        distances = abs(differences(jnp.asarray(np.argsort(band.order))))
        turns = has_failed & ~jnp.where(distances > band.width, links, 0).any()
        factorised = partial(_banded, L, band)
        return jax.lax.cond(turns, lambda: _state(L, factorised()), lambda: found), turns

    found, has_turned = one_member_at_a_time(state, L.rate)

    def respond(rho: Square, b: Square, transposed: bool) -> Square:
        def one_member(b: Square) -> Square:
            first = partial(_response, L, solver, rho, b, transposed)
            if band is None:
                return first()
            factorised = partial(_banded, L, band)
            return jax.lax.cond(
                has_turned, lambda: _response(L, factorised(), rho, b, transposed), first
            )

        return one_member_at_a_time(one_member, b)

    return found, respond


def lindblad_steady_state(problem: Problem, engine: Engine | None) -> AtRest:
    L = _Lindbladian.of(problem)
    found, respond = _frozen_solution(stop_gradient(problem), engine)
    frozen, is_unique, has_converged, missed = found

    def defect(x: Square) -> Square:
        return L.slope(x) - L.rate * frozen * (jnp.trace(x) - 1)

    def solve_linearised(apply: Callable, b: Square) -> Square:
        return jax.lax.custom_linear_solve(
            apply, b, lambda _, b: respond(frozen, b, False), lambda _, b: respond(frozen, b, True)
        )

    rho = _matrix(jax.lax.custom_root(defect, frozen, lambda _, x: x, solve_linearised))
    saved = SavedValues()
    if problem.has_currents:
        h = L.hopping + jnp.diag(L.bohr.mean(axis=1))
        currents = (h.T * L.shares(rho)).real.sum(axis=(1, 2))[:, None]
        saved = SavedValues(currents=currents[None], interaction=jnp.zeros_like(currents))
    is_unjudged = ~jnp.isfinite(L.bohr.sum() + L.hopping.sum() + L.losses.sum())
    conditions = [
        Condition(is_unique | L.has_one_trap() | is_unjudged, Status.NOT_UNIQUE, NOT_UNIQUE),
        Condition(is_unique | is_unjudged, Status.STALLED, LOST_IN_ROUNDING),
        Condition(has_converged | is_unjudged, Status.STALLED, STALLED),
    ]
    return AtRest(rho, saved, conditions, missed if problem.dimension > LARGEST_AS_MATRIX else None)
