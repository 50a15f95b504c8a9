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
        self.rate = jnp.maximum(max_norm(rates), max_norm(loss)) + 1e-30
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


def by_gmres(block: Block, frame: Frame) -> tuple[Stack, Bool[Array, ""], Bool[Array, ""]]:
    """The state, whether it is unique, and whether it was found. H is diagonal in the frame."""
    assert block.terms is not None
    size = len(frame.h)
    bohr = frame.frozen_bohr
    terms = block.terms()
    # What rounding has left of a degeneracy must not pass for a slow rate.
    rounding = jnp.maximum(rounding_of(frame.problem.H), rounding_of(frame.h))  # pyright: ignore
    bohr = jnp.where(abs(bohr) < rounding, 0, bohr)
    block = dataclasses.replace(block, diagonal=1j * bohr[..., None], is_tangent_only=True)
    terms = terms._replace(A=stop_gradient(terms.A), filtered=stop_gradient(terms.filtered))
    secular = _Secular(terms, bohr)
    eye = jnp.eye(size).ravel()
    first = jnp.eye(1, size**2)[0]
    least_missed = epsilon() ** 0.35

    def slope(x: Vector, with_tangent_only: bool = False) -> Vector:
        change = block.linear_part(from_coordinates(x[:, None]), with_tangent_only)
        return to_coordinates(change)[:, 0]

    # Each term adds to the program, so many of them keep to one batch of complex products.
    is_unrolled = terms.is_hermitian and terms.lamb_shift and len(terms.A) <= _MOST_UNROLLED
    frozen_slope = _in_real_arithmetic(terms, bohr) if is_unrolled else slope

    def bordered(x: Vector, slope: Callable = frozen_slope) -> Vector:
        return slope(x) - secular.rate * (eye * x).sum() * first

    def solve_one(b: Vector, tol: ArrayLike, is_transposed: bool) -> Vector:
        def apply(x: Vector) -> Vector:
            return jax.linear_transpose(bordered, b)(x)[0] if is_transposed else bordered(x)

        def attempt(precondition: Callable, length: int, least_gain: float) -> tuple[Vector, Array]:
            def near_identity(x: Vector) -> Vector:
                return precondition(apply(x))

            target = precondition(b)
            x, residual = restarted_gmres(near_identity, target, length, tol, least_gain)
            return x, residual <= jnp.maximum(tol, epsilon() ** 0.6)

        def harder() -> tuple[Vector, Array]:
            inverse = _between_jumps(secular, frame.frozen_energies, is_transposed)
            return attempt(inverse, cycle_length(b, _LONGEST_CYCLE), least_gain=1.2)

        easy = partial(secular.solve, is_transposed=is_transposed)
        first_x, is_easy = attempt(easy, SHORTEST_CYCLE, least_gain=30)
        x, has_converged = jax.lax.cond(is_easy, lambda: (first_x, is_easy), harder)
        return jnp.where(has_converged, x, jnp.nan)

    # Conserved quantities are mostly sums of populations, so these weigh most in the known answer.
    known = structureless(eye) * (eye + 1 / size) / size**0.5
    tight = epsilon() ** 0.8

    def solve(_: Callable, b: Vector) -> tuple[Vector, Array]:
        def both(b: Vector) -> Array:
            # One loop solves both systems, so that the solver is compiled once. The known answer
            # need only be found roughly. Where it is not, a second try is tight.
            test = bordered(known)

            def next_system(last: _Systems) -> _Systems:
                is_wanted = last.stage == _WANTED
                is_rough = last.stage == _ROUGH_TEST
                tol = jnp.where(is_rough, least_missed / 5, tight)
                x = solve_one(jnp.where(is_wanted, b, test), tol, is_transposed=False)
                has_passed = is_rough & (jnp.linalg.norm(x - known) <= least_missed)
                stage = jnp.where(has_passed, _DONE, last.stage + 1)
                return _Systems(stage, last.solutions.at[jnp.where(is_wanted, 0, 1)].set(x))

            first = _Systems(jnp.int32(_WANTED), jnp.zeros((2, len(b))))
            return jax.lax.while_loop(lambda x: x.stage < _DONE, next_system, first).solutions

        x, again = one_member_at_a_time(both, b)
        return x, jnp.linalg.norm(again - known)

    def solve_transposed(_: Callable, b: Vector) -> tuple[Vector, Array]:
        return one_member_at_a_time(lambda b: solve_one(b, tight, True), b), jnp.zeros(())

    x, missed = jax.lax.custom_linear_solve(  # pyright: ignore
        partial(bordered, slope=partial(slope, with_tangent_only=True)),
        -secular.rate * first,
        solve,
        solve_transposed,
        has_aux=True,
    )
    # Rates that leave two sets of levels apart show without any iteration.
    is_connected = max_norm(secular.solve(secular.rate * known, False) * eye) < epsilon() ** -0.8
    is_finite = jnp.isfinite(secular.loss).all()
    is_unique = (is_connected & ~(missed > least_missed)) | ~is_finite
    has_converged = (jnp.isfinite(x).all() & jnp.isfinite(missed)) | ~is_finite
    return from_coordinates(x[:, None]), is_unique, has_converged
