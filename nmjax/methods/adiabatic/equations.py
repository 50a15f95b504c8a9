"""The adiabatic master equations: at each instant, the Markov equation of that instant's H and Q.

The commutator keeps all of H(t), so transitions that the drive causes are exact. What is neglected
is the change of H and Q within the baths' memory.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, product, sum_of
from nmjax._util.limits import require_memory
from nmjax.integrate.ode import BlockSolver
from nmjax.linalg.eigenbasis import Matrix, resolved_eigh, rounding_of
from nmjax.linalg.matrices import Stack, dagger, plus_dagger
from nmjax.methods.adiabatic.coefficients import Coefficients
from nmjax.methods.adiabatic.stepper import AdiabaticBlock, sandwich
from nmjax.methods.blocks import STATE, operator_block
from nmjax.methods.dissipator.terms import Action, Dissipator
from nmjax.methods.equation import Equation, StateAndShares, master_equation
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.methods.markov_limit import filtered_each
from nmjax.problem.problem import Problem

# Each operator is held at this many nodes of a step.
_NODES = 16


def _with_baths(now: OperatorsAt) -> np.ndarray:
    return np.flatnonzero([term.bath is not None for term in now.terms.members])


def _in_order(now: OperatorsAt, of_baths: Stack, of_jumps: Stack) -> Stack:
    """A stack for all the terms, from those for the baths and for the Lindblad operators."""
    if not len(of_jumps):
        return of_baths
    order = np.argsort(np.r_[_with_baths(now), now.terms.white])
    return jnp.concatenate([of_baths, of_jumps])[order]


def _each_time(operators: Stack) -> tuple[Array, int | None]:
    """An argument of `vmap` over the times, and its axis."""
    return (operators, -1) if operators.shape[-1] > 1 else (operators[..., 0], None)


class AdiabaticRedfield(Equation):
    """Bloch-Redfield. Λ is a smooth function of H, even where levels cross."""

    is_markovian: ClassVar[bool] = True

    coefficients: Coefficients
    lamb_shift: bool = eqx.field(static=True)

    @classmethod
    def of(cls, frame: Frame, lamb_shift: bool, principal_part: bool) -> "AdiabaticRedfield":
        return cls(frame, Coefficients.of(frame.at().terms.members, principal_part), lamb_shift)

    def _filtered(self, now: OperatorsAt) -> Stack:
        """Λ of each term."""

        def at_one_time(_: Array, H: Matrix, B: Complex[Array, "terms d d"]) -> Array:
            return filtered_each(Coefficients.at, [self.coefficients], H, [B])[0]

        terms = now.terms
        coloured = _with_baths(now)
        if not len(coloured):
            return terms.B / 2
        H, H_axis = _each_time(now.H)
        B, B_axis = _each_time(terms.B[coloured])
        filtered = jax.vmap(at_one_time, (0, H_axis, B_axis), -1)(now.elapsed, H, B)
        white = jnp.broadcast_to(terms.B[terms.white] / 2, (len(terms.white), *filtered.shape[1:]))
        return fusion_barrier(_in_order(now, filtered, white))

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        terms = now.terms
        dissipator = Dissipator(terms.A, self._filtered(now), self.lamb_shift, terms.is_hermitian)
        return master_equation(now, solve_block, dissipator.shares())


class MovingFrame(Frame):
    """For steps that find their own basis. No Bohr frequency is fixed, or limits their length."""

    def __init__(self, problem: Problem, duration: Array) -> None:
        super().__init__(problem, duration, keeps_basis=True)

    @property
    def frozen_energies(self) -> Float[Array, " d"]:
        return jnp.zeros(len(self.h))


class AdiabaticSecular(Equation):
    """The global GKLS equation, with the Lindblad operators as they are given.

    Attributes:
        tolerance: How far apart two frequencies may be and count as equal.
    """

    is_markovian: ClassVar[bool] = True

    coefficients: Coefficients
    tolerance: Float[Array, ""]

    @classmethod
    def of(cls, frame: Frame, tolerance: Array, lamb_shift: bool) -> "AdiabaticSecular":
        # In a secular equation, the principal part is all of the Lamb shift.
        return cls(frame, Coefficients.of(frame.at().terms.members, lamb_shift), tolerance)

    def _filtered(self, bohr: Stack, B: Stack, H: Stack) -> Stack:
        """Λ of the baths' terms in the eigenbasis."""
        # Rounding must not put a level's zero frequency on either side of a kink in S(ω).
        w = jnp.where(abs(bohr) <= rounding_of(H), 0, -bohr)
        return self.coefficients.at(w, B) * B

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        terms = now.terms
        coloured = _with_baths(now)
        H = jnp.broadcast_to(now.H, (*now.H.shape[:2], len(now.elapsed)))
        energies, vectors = jax.vmap(resolved_eigh, (-1, None), -1)(H, self.tolerance)
        bohr = energies[:, None] - energies
        A = sandwich(dagger(vectors), terms.A[coloured])
        filtered = self._filtered(bohr, sandwich(dagger(vectors), terms.B[coloured]), H)
        A, filtered = map(fusion_barrier, (A, filtered))
        is_level = abs(bohr) <= self.tolerance
        K = is_level * product(A, filtered).sum(axis=0)
        jumps = _secular_jumps(A, filtered, stop_gradient(bohr), self.tolerance)
        white = Dissipator.of_jumps(terms.B[terms.white]).shares()

        def apply(rho: Stack) -> Stack:
            inner = sandwich(dagger(vectors), rho)
            change = plus_dagger(sandwich(vectors, jumps(inner) - product(K, inner)))
            return change + white(rho).sum(axis=0) if len(terms.white) else change

        plain = operator_block(now, self.frame.rho0, apply=apply)
        block = AdiabaticBlock(**vars(plain), H=H, vectors=vectors, decay=_decay(A, filtered, K))
        rho = solve_block(STATE, block)

        def shares() -> Stack:
            # What the currents carry commutes with H, and so sees only these elements of each.
            inner = is_level * sandwich(dagger(vectors), rho)
            each = sandwich(vectors, is_level * Dissipator(A, filtered).shares()(inner))
            return terms.by_coupling(_in_order(now, each, white(rho)))

        return rho, shares


def _secular_jumps(A: Stack, filtered: Stack, bohr: Stack, tolerance: Array) -> Action:
    """ρ → Σ ΛρA, with only those elements of Λ and A whose frequencies cancel."""
    size, _, times = bohr.shape

    # A matrix has the axes (time, a, b, cd). Both factors fill the last, so that it vectorises.
    def from_left(x: Stack) -> Array:
        return fusion_barrier(jnp.repeat(jnp.moveaxis(x, -1, -3), size, axis=-1))[..., None, :]

    def from_right(x: Stack) -> Array:
        return fusion_barrier(jnp.tile(x.swapaxes(-3, -1), size))[..., None, :, :]

    def matrix(partners: list[Stack]) -> Array:
        pairs = zip(parts, from_right(jnp.concatenate(partners)), strict=True)
        total = jnp.where(is_kept, sum_of([left * right for left, right in pairs]), 0)
        return fusion_barrier(total).reshape(times, size**2, size**2)

    is_kept = abs(from_left(bohr) + from_right(bohr)) <= tolerance
    parts = from_left(jnp.concatenate([filtered.real, filtered.imag]))
    matrices = matrix([A.real, -A.imag]), matrix([A.imag, A.real])

    def apply(rho: Stack) -> Stack:
        columns = rho.reshape(size**2, times).T[..., None]
        real, imaginary = (matmul(part, columns)[..., 0] for part in matrices)
        return (real + 1j * imaginary).T.reshape(rho.shape)

    return apply


def _decay(A: Stack, filtered: Stack, K: Stack) -> Stack:
    """The rate at which each element of ρ damps itself, in the eigenbasis."""
    outer, inner, losses = (jnp.diagonal(x, 0, -3, -2).swapaxes(-1, -2) for x in (A, filtered, K))
    return plus_dagger(losses[:, None] - (inner[:, :, None] * outer[:, None]).sum(axis=0))


def require_adiabatic_fits(problem: Problem, members: int, name: str, is_secular: bool) -> None:
    size = problem.dimension
    numbers = (12 * len(problem.baths) + 8) * size**2
    if is_secular:
        # The jumps between all pairs of elements, and the two solvers of a superadiabatic step.
        numbers += 2 * size**4 + 4 * _NODES * size**2
    require_memory(
        members * _NODES * numbers,
        f"{name} under a drive in dimension {size}",
        "Truncate the system, or split a batch with `nm.sweep`."
        + (" BlochRedfield needs far less." if is_secular else ""),
    )
