"""The secular equation with no superoperator, in the two cases in which it has few terms.

Where the baths meet few distinct frequencies, each frequency is a jump operator of its own. And the
steady state of the global equation has no coherence between unequal levels. On such states, the
secular dissipator is Redfield's with those coherences dropped.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.products import matmul
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced, nan_unless
from nmjax.baths.backend import Values
from nmjax.integrate.ode import BlockSolver
from nmjax.linalg.eigenbasis import into_basis
from nmjax.linalg.matrices import Stack
from nmjax.methods.blocks import LARGEST_AS_MATRIX, STATE, operator_block
from nmjax.methods.coupling_terms import sum_runs
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.problem.drives import Driven
from nmjax.problem.problem import Problem

_MOST_FREQUENCIES = 32


class Transitions(NamedTuple):
    """The eigenbasis of the levels, their frequencies, which count as equal, and G(ω, ∞)."""

    frame: Frame
    bohr: Float[Array, "d d"]
    tolerance: Float[Array, ""]
    G: Complex[Array, "terms d d"]


def _negligible() -> float:
    """An element of this relative size is what rounding leaves of a zero."""
    return epsilon() ** 0.7


def count_frequencies(levels: Values, problem: Problem) -> int | None:
    """The most distinct frequencies of any coupling, if they are few and known. On the host."""
    operators = [x for c in problem.couplings for x in c.operators.values()]
    if problem.dimension <= LARGEST_AS_MATRIX or any(isinstance(x, Driven) for x in operators):
        return None
    if is_traced(levels) or levels.ndim > 2 or not np.isfinite(levels).all():
        return None
    levels = np.asarray(levels)
    most = 1
    energies, vectors = np.linalg.eigh(levels)
    bohr = np.subtract.outer(energies, energies)
    rounding = 8 * len(levels) ** 0.5 * epsilon() * abs(levels).max()
    for coupling in problem.couplings:
        if all(bath is None for bath in coupling.baths):
            continue
        is_used = np.ones(bohr.shape, bool)
        own = list(coupling.operators.values())
        if not is_traced(own):
            sizes = [abs(vectors.conj().T @ np.asarray(x) @ vectors) for x in own]
            sizes = [x / (x.max(axis=(-2, -1), keepdims=True) + 1e-300) for x in sizes]
            is_used = (
                np.concatenate([x.reshape(-1, *bohr.shape) for x in sizes]).max(0) > _negligible()
            )
        most = max(most, 1 + int(np.sum(np.diff(np.sort(bohr[is_used])) > rounding)))
    return most if most <= _MOST_FREQUENCIES else None


class _JumpEquation(Equation):
    """Σ −[A, Λρ] + h.c. for constant terms, of which each coupling has `counts`."""

    is_autonomous: ClassVar[bool] = True
    is_markovian: ClassVar[bool] = True

    A: Stack
    filtered: Stack
    counts: tuple[int, ...] = eqx.field(static=True)
    lamb_shift: bool = eqx.field(static=True)
    is_kept: Bool[Array, "d d"] | None = None

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        dissipator = Dissipator(self.A, self.filtered, self.lamb_shift, is_kept=self.is_kept)
        block = operator_block(
            now, self.frame.rho0, apply=dissipator.total(), terms=lambda: dissipator
        )
        rho = solve_block(STATE, block)
        return rho, lambda: sum_runs(dissipator.shares()(rho), list(self.counts))


def at_zero_frequency(transitions: Transitions, lamb_shift: bool) -> Equation:
    """An equation that is the global one on states that commute with H."""
    frame, bohr, tolerance, G = transitions
    terms = frame.at().terms
    is_kept = abs(bohr) <= tolerance
    counts = tuple(terms.per_coupling)
    return _JumpEquation(frame, terms.A, G[..., None] * terms.B, counts, lamb_shift, is_kept)


def by_frequency(transitions: Transitions, frame: Frame, count: int, lamb_shift: bool) -> Equation:
    """The equation in `frame`, with each term split into `count` frequencies."""
    levels, bohr, tolerance, G = transitions
    terms = levels.at().terms
    outer = []
    inner = []
    sizes = []
    for term, A, B, coefficients in zip(terms.members, terms.A, terms.B, G, strict=True):
        masks = jnp.ones((1, *bohr.shape))
        if term.bath is not None:
            masks = _frequency_masks(jax.lax.stop_gradient(abs(B[..., 0])), bohr, tolerance, count)
        outer.append(masks.mT * A[..., 0])
        inner.append(masks * coefficients * B[..., 0])
        sizes.append(len(masks))
    change = matmul(levels.vectors.conj().T, frame.vectors)
    A, filtered = (into_basis(change, jnp.concatenate(x))[..., None] for x in (outer, inner))
    ends = np.cumsum(terms.per_coupling)
    counts = tuple(int(sum(part)) for part in np.split(np.array(sizes), ends[:-1]))
    return _JumpEquation(frame, A, filtered, counts, lamb_shift)


def _frequency_masks(sizes: Array, bohr: Array, tolerance: Array, count: int) -> Array:
    """The elements of each frequency, from that of the largest element on."""

    def next_mask(left: Array, _: None) -> tuple[Array, Array]:
        frequency = bohr.ravel()[jnp.argmax(jnp.where(left, sizes, -1))]
        mask = left & (abs(bohr - frequency) <= tolerance)
        return left & ~mask, mask

    left, masks = jax.lax.scan(next_mask, jnp.ones(bohr.shape, bool), length=count)
    is_whole = (left * sizes).max() <= 100 * _negligible() * sizes.max()
    return nan_unless(is_whole, masks.astype(float))
