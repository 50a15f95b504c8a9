"""The steady state of a large equation of second order, with no superoperator.

The equations L ρ = 0 and Tr ρ = 1 are joined by adding −γ (Tr ρ − 1) to that of the first
population, and solved by GMRES at d³ for each product. Two preconditioners take turns:

- The secular one solves the rate equation of the populations, and lets each coherence turn and
  decay by itself. It is all but exact at weak coupling, however slow the relaxation.
- If that makes too little progress, the evolution between jumps, ρ → Kρ + ρK†, is inverted whole.
  What is left is the map from one jump to the next, whose eigenvalues lie in the unit disc.

A second system is solved too, whose answer is known. If the steady state is not unique, or lost in
rounding, that answer is not found again.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nmjax._jax.factorisations import frozen_eigh, lu_factor, lu_solve, one_member_at_a_time
from nmjax._util.precision import epsilon
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import rounding_of
from nmjax.linalg.krylov import SHORTEST_CYCLE, Vector, cycle_length, restarted_gmres
from nmjax.linalg.lyapunov import Lyapunov
from nmjax.linalg.matrices import Stack, max_norm, structureless
from nmjax.methods.blocks import Block
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.frame import Frame

_LONGEST_CYCLE = 127
_MOST_UNROLLED = 4

STALLED = (
    "The Krylov solve for the steady state stalled: it may not be unique, or be reached very "
    "slowly. Truncate the system to 64 levels or fewer, or `solve` to a long time."
)

# The stages of the loop over the systems. A tight test follows the rough one.
_WANTED = 0
_ROUGH_TEST = 1
_DONE = 3


class _Systems(NamedTuple):
    """The stage of that loop, and the solutions for the state and for the test."""

    stage: Int[Array, ""]
    solutions: Float[Array, "2 n"]


class _Secular:
    """The first preconditioner, in the eigenbasis of H."""

    def __init__(self, terms: Dissipator, bohr: Array) -> None:
        A = terms.A[..., 0]
        filtered = terms.filtered[..., 0]
        self.loss = loss = terms.total_loss()
        own = [jnp.diagonal(x, axis1=1, axis2=2) for x in (filtered, A)]
        half = (own[0][:, :, None] * own[1][:, None]).sum(axis=0) - jnp.diagonal(loss)[:, None]
        rates = 2 * (filtered * A.mT).real.sum(axis=0) * (1 - jnp.eye(len(loss)))
        rates -= jnp.diag(rates.sum(axis=0))
        self.rate = jnp.maximum(max_norm(rates), max_norm(loss))
        self.rate = jnp.where(self.rate > 0, self.rate, 1)
        rates = rates.at[0].add(-self.rate)
        self.factors = lu_factor(rates)
        # A coherence that nothing moves makes the steady state not unique, which shows later.
        motion = half + half.conj().T - 1j * bohr
        self.inverse = 1 / jnp.where(abs(motion) > epsilon() * self.rate, motion, -self.rate)

    def solve(self, r: Vector, is_transposed: bool) -> Vector:
        r = r.reshape(self.inverse.shape)
        size = len(self.inverse)
        x = self.inverse.real * r + (-1 if is_transposed else 1) * self.inverse.imag * r.T
        populations = lu_solve(self.factors, jnp.diagonal(r), is_transposed)
        return jnp.where(jnp.eye(size, dtype=bool), populations, x).ravel()


def _between_jumps(secular: _Secular, energies: Array, is_transposed: bool) -> Callable:
    """The second preconditioner."""
    loss = secular.loss
    size = len(energies)
    # A dark state never decays, and Redfield's rates can be negative. The inverse needs decay.
    slowest = frozen_eigh((loss + loss.conj().T) / 2)[0][0]
    shift = 1e-3 * secular.rate / size + jnp.maximum(-slowest, 0)
    middle = energies.max() / 2 + energies.min() / 2
    inverse = Lyapunov.of(-loss - jnp.diag(1j * (energies - middle) + shift))

    def solve(r: Vector) -> Vector:
        X = inverse.solve(from_coordinates(r[:, None])[..., 0], is_transposed)
        return to_coordinates(X[..., None])[:, 0]

    return solve


def _in_real_arithmetic(terms: Dissipator, bohr: Array) -> Callable[[Vector], Vector]:
    """The whole generator on the coordinates of ρ, for Hermitian A."""
    dissipator = terms.in_real_arithmetic()

    def slope(x: Vector) -> Vector:
        x = x.reshape(bohr.shape)
        return (dissipator(x) - bohr * x.T).ravel()

    return slope


class Iteration:
    """GMRES for the equations of the state and of its trace. H is diagonal in the frame.

    Attributes:
        rate: The γ with which the trace is joined.
        known: The answer of the second system.
        is_connected: False if the rates leave two sets of levels apart, which needs no iteration.
    """

    def __init__(self, block: Block, frame: Frame) -> None:
        assert block.terms is not None
        size = len(frame.h)
        terms = block.terms()
        # What rounding has left of a degeneracy must not pass for a slow rate.
        rounding = jnp.maximum(rounding_of(frame.problem.H), rounding_of(frame.h))  # pyright: ignore
        bohr = jnp.where(abs(frame.frozen_bohr) < rounding, 0, frame.frozen_bohr)
        terms = terms._replace(A=stop_gradient(terms.A), filtered=stop_gradient(terms.filtered))
        self._block = dataclasses.replace(
            block, diagonal=1j * bohr[..., None], is_tangent_only=True
        )
        self._energies = frame.frozen_energies
        self._secular = _Secular(terms, bohr)
        self._eye = jnp.eye(size).ravel()
        # Each term adds to the program, so many of them keep to one batch of complex products.
        is_unrolled = terms.is_hermitian and terms.lamb_shift and len(terms.A) <= _MOST_UNROLLED
        self._frozen_slope = _in_real_arithmetic(terms, bohr) if is_unrolled else self._slope
        self.rate = self._secular.rate
        self.known = known_answer(size).ravel()
        response = self._secular.solve(self.rate * self.known, False) * self._eye
        self.is_connected = max_norm(response) < epsilon() ** -0.8
        self.is_finite = jnp.isfinite(self._secular.loss).all()

    def _slope(self, x: Vector, with_tangent_only: bool = False) -> Vector:
        change = self._block.linear_part(from_coordinates(x[:, None]), with_tangent_only)
        return to_coordinates(change)[:, 0]

    def bordered(self, x: Vector, has_derivative: bool = False) -> Vector:
        slope = self._slope(x, with_tangent_only=True) if has_derivative else self._frozen_slope(x)
        return slope - self.rate * (self._eye * x).sum() * jnp.eye(1, len(x))[0]

    def solve(self, b: Vector, is_transposed: bool, tol: ArrayLike | None = None) -> Vector:
        """The x that `bordered`, or its transpose, takes to b. A stall gives NaN."""
        aim = epsilon() ** 0.8 if tol is None else tol
        apply = self.bordered
        if is_transposed:

            def apply(x: Vector) -> Vector:
                return jax.linear_transpose(self.bordered, b)(x)[0]

        def attempt(precondition: Callable, length: int, least_gain: float) -> tuple[Vector, Array]:
            def near_identity(x: Vector) -> Vector:
                return precondition(apply(x))

            target = precondition(b)
            x, residual = restarted_gmres(near_identity, target, length, aim, least_gain)
            return x, residual <= jnp.maximum(aim, epsilon() ** 0.6)

        def harder() -> tuple[Vector, Array]:
            inverse = _between_jumps(self._secular, self._energies, is_transposed)
            return attempt(inverse, cycle_length(b, _LONGEST_CYCLE), least_gain=1.2)

        easy = partial(self._secular.solve, is_transposed=is_transposed)
        first_x, is_easy = attempt(easy, SHORTEST_CYCLE, least_gain=30)
        x, has_converged = jax.lax.cond(is_easy, lambda: (first_x, is_easy), harder)
        return jnp.where(has_converged, x, jnp.nan)


def known_answer(size: int) -> Float[Array, "d d"]:
    """Coordinates with no pattern. Populations weigh most, since they are what is conserved."""
    eye = jnp.eye(size)
    return structureless(eye) * (eye + 1 / size) / size**0.5


def by_gmres(block: Block, frame: Frame) -> tuple[Stack, Bool[Array, ""], Bool[Array, ""]]:
    """The state, whether it is unique, and whether it was found."""
    iteration = Iteration(block, frame)
    known = iteration.known
    least_missed = epsilon() ** 0.35
    tight = epsilon() ** 0.8

    def solve(_: Callable, b: Vector) -> tuple[Vector, Array]:
        def both(b: Vector) -> Array:
            # One loop solves both systems, so that the solver is compiled once. The known answer
            # need only be found roughly. Where it is not, a second try is tight.
            test = iteration.bordered(known)

            def next_system(last: _Systems) -> _Systems:
                is_wanted = last.stage == _WANTED
                is_rough = last.stage == _ROUGH_TEST
                tol = jnp.where(is_rough, least_missed / 5, tight)
                x = iteration.solve(jnp.where(is_wanted, b, test), False, tol)
                has_passed = is_rough & (jnp.linalg.norm(x - known) <= least_missed)
                stage = jnp.where(has_passed, _DONE, last.stage + 1)
                return _Systems(stage, last.solutions.at[jnp.where(is_wanted, 0, 1)].set(x))

            first = _Systems(jnp.int32(_WANTED), jnp.zeros((2, len(b))))
            return jax.lax.while_loop(lambda x: x.stage < _DONE, next_system, first).solutions

        x, again = one_member_at_a_time(both, b)
        return x, jnp.linalg.norm(again - known)

    def solve_transposed(_: Callable, b: Vector) -> tuple[Vector, Array]:
        return one_member_at_a_time(lambda b: iteration.solve(b, True), b), jnp.zeros(())

    x, missed = jax.lax.custom_linear_solve(  # pyright: ignore
        partial(iteration.bordered, has_derivative=True),
        -iteration.rate * jnp.eye(1, len(known))[0],
        solve,
        solve_transposed,
        has_aux=True,
    )
    is_finite = iteration.is_finite
    is_unique = (iteration.is_connected & ~(missed > least_missed)) | ~is_finite
    has_converged = (jnp.isfinite(x).all() & jnp.isfinite(missed)) | ~is_finite
    return from_coordinates(x[:, None]), is_unique, has_converged
