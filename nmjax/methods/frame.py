"""A problem written in a fixed basis, and its operators at given times.

Inside an equation, time is counted from `Problem.t0`, and operators are stacks with the axes
(..., row, column, time). A constant operator has a time axis of length one, which broadcasts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.factorisations import frozen_eigh
from nmjax._jax.products import product, sum_of
from nmjax._util.fields import Plain
from nmjax.linalg.eigenbasis import Matrix, Rotation, differences, into_basis
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import Stack, dagger, max_norm, plus_dagger, traceless
from nmjax.methods.coupling_terms import CouplingTerms
from nmjax.problem.drives import Driven, Operator, map_matrices
from nmjax.problem.problem import Problem
from nmjax.problem.run_schedule import scheduled_run

# Enough for the mean and the size of a drive, which only choose a basis and a first step.
_SAMPLES = 32


class Frame(Plain):
    """The basis in which an equation is solved, and the problem's operators in it.

    By default it is the eigenbasis of H, or of its mean, and has no derivative. Any fixed basis
    is exact, so a change of H shows in `h` alone and equal levels do no harm.

    Args:
        problem: What is to be solved.
        duration: The length of the run.
        vectors: A unitary matrix whose columns are another basis.
        keeps_basis: Whether to stay in the user's basis instead, which takes no products.

    Attributes:
        problem: The problem in the user's basis, with its signals scheduled.
        vectors: The basis, as columns.
        operators: `problem.operators`, in order, with their matrices in this basis.
        h: H or its mean, without its trace, in this basis: `(d, d)`.
        edges: The ends of the segments on which every signal is smooth.
        is_diagonal: Whether H is known to be constant and diagonal in this basis.
    """

    problem: Problem
    vectors: Matrix
    operators: list[Operator]
    h: Matrix
    edges: Float[Array, " segments+1"]
    is_diagonal: bool = eqx.field(static=True)
    keeps_basis: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        duration: Array,
        vectors: Matrix | None = None,
        *,
        keeps_basis: bool = False,
    ) -> None:
        self.keeps_basis = keeps_basis
        vectors = jnp.eye(problem.dimension, dtype=complex) if keeps_basis else vectors
        self.problem, self.edges = scheduled_run(problem, duration)
        H = self.problem.H
        self.is_diagonal = vectors is None and not isinstance(H, Driven)
        if isinstance(H, Driven):
            H = stop_gradient(evaluate(H, sample_times(self.edges[-1]), None, None).mean(axis=-1))
        H = traceless(plus_dagger(H[..., None]) / 2)[..., 0]
        if vectors is None:
            eigh = frozen_eigh if problem.sector is None else problem.sector.eigh
            vectors = eigh(H)[1]
        self.vectors = vectors
        self.h = self.into(H)
        self.operators = [map_matrices(self.into, x) for x in self.problem.operators.values()]

    def into(self, operator: Complex[Array, "*batch d d"]) -> Array:
        """Matrices of the user's basis, in this one."""
        return operator + 0j if self.keeps_basis else into_basis(self.vectors, operator)

    def out_of(self, states: Stack) -> Stack:
        """A stack in this basis, in the user's."""
        if self.keeps_basis:
            return states
        vectors = self.vectors[..., None]
        return product(product(vectors, states), dagger(vectors))

    @property
    def rho0(self) -> Matrix:
        """The initial state in this basis. For a steady state there is none, and it is zero."""
        if self.problem.rho0 is None:
            return jnp.zeros_like(self.h)
        return plus_dagger(self.into(self.problem.rho0)[..., None])[..., 0] / 2

    @property
    def frozen_energies(self) -> Float[Array, " d"]:
        """The diagonal of `h`, with no derivative. For a function of H, use `filtered`."""
        return stop_gradient(jnp.diagonal(self.h).real)

    @property
    def frozen_bohr(self) -> Float[Array, "d d"]:
        """The differences of `frozen_energies`."""
        return differences(self.frozen_energies)

    def at(
        self,
        elapsed: Float[Array, " times"] | None = None,
        segment: Int[Array, ""] | None = None,
        scales: "Scales | None" = None,
    ) -> "OperatorsAt":
        """The operators at these times after the start, and by default at the start."""
        elapsed = jnp.zeros(1) if elapsed is None else elapsed
        operators = [evaluate(x, elapsed, segment, self.vectors) for x in self.operators]
        return OperatorsAt(self, elapsed, operators, scales, segment)

    def sampled(self) -> "OperatorsAt":
        """The operators across the whole run, from which to judge their sizes."""
        return stop_gradient(self).at(sample_times(stop_gradient(self.edges[-1])))


def sample_times(end: Array) -> Float[Array, " samples"]:
    # The golden ratio keeps the samples out of step with any periodic drive.
    return end * (jnp.arange(1, _SAMPLES + 1) * 0.6180339887 % 1)


def evaluate(
    operator: Operator, t: Array, segment: Int[Array, ""] | None, vectors: Matrix | None
) -> Stack:
    if not isinstance(operator, Driven):
        return operator[..., None]
    pairs = zip(operator.controls, operator.signals, strict=True)
    terms = [control[..., None] * signal.at(t, segment) for control, signal in pairs]
    if operator.constant is not None:
        terms.append(operator.constant[..., None])
    if operator.function is not None:
        value = operator.function.at(t, segment)
        if vectors is not None:
            value = product(product(dagger(vectors[..., None]), value), vectors[..., None])
        terms.append(value)
    return sum_of(terms)


class Scales(eqx.Module):
    """Sizes that steer the integration and have no derivative.

    Attributes:
        filtered: The size of Λ that would change the state by one over the whole run.
        energy: The size of H.
        frequency: The fastest oscillation that the system's levels can cause.
        nu: The exponents of all the baths.
        levels: The frame's energies, with the mean trace of H put back.
    """

    filtered: Float[Array, ""]
    energy: Float[Array, ""]
    frequency: Float[Array, ""]
    nu: Array
    levels: Float[Array, " d"]

    def __init__(self, frame: Frame) -> None:
        sampled = frame.sampled()
        end = sampled.frame.edges[-1]
        bohr = abs(frame.frozen_bohr)
        self.energy = jnp.maximum(max_norm(sampled.H), 1 / end)
        self.levels = frame.frozen_energies + jnp.trace(sampled.operators[0]).real.mean() / len(
            bohr
        )
        self.filtered = 1 / end
        self.frequency = bohr.max()
        self.nu = jnp.zeros(0, complex)
        if frame.problem.couplings:
            terms = sampled.terms
            # Each term has a size of its own, since a Lindblad operator holds the root of a rate.
            elements = squared_modulus(terms.A).max(axis=-1)
            sizes = elements.max(axis=(1, 2), keepdims=True)
            # An element this small enters a rate with 1e-12, far below the tolerance.
            is_coupled = (elements > 1e-12 * sizes).any(axis=0)
            self.frequency += jnp.where(is_coupled, bohr, 0).max()
            has_bath = np.array([term.bath is not None for term in terms.members])
            size = jnp.sqrt(jnp.where(has_bath, sizes.ravel(), 0).max())
            self.filtered = 1 / (end * jnp.where(size > 0, size, 1))
            self.nu = terms.nu


@dataclass(frozen=True)
class OperatorsAt:
    """The model's operators at a vector of times, as stacks in the frame's basis.

    Attributes:
        frame: The frame.
        elapsed: The times, counted from the start of this run.
        operators: The operators in the order of `Problem.operators`.
        segment: The segment that holds all the times, if that is known.
        moves_with_H: Whether they are in the basis that H(t) has made of the frame's. A block
            then does not turn with H.
    """

    frame: Frame
    elapsed: Float[Array, " times"]
    operators: list[Stack]
    known_scales: Scales | None = None
    segment: Int[Array, ""] | None = None
    moves_with_H: bool = False

    def in_moving_basis(self, U: Stack) -> "OperatorsAt":
        """The operators in the interaction picture of H(t), whose propagator is U."""
        stack = jnp.stack([jnp.broadcast_to(x, U.shape) for x in self.operators])
        operators = fusion_barrier(product(product(dagger(U), stack), U))
        return replace(self, operators=list(operators), moves_with_H=True)

    @property
    def t(self) -> Float[Array, " times"]:
        """The times on the user's clock."""
        return self.frame.problem.t0 + self.elapsed

    @cached_property
    def scales(self) -> Scales:
        """Typical sizes, which give a block its `unit`."""
        return Scales(self.frame) if self.known_scales is None else self.known_scales

    @cached_property
    def H(self) -> Stack:
        """The Hamiltonian without its trace."""
        if isinstance(self.frame.problem.H, Driven) or self.moves_with_H:
            return traceless(plus_dagger(self.operators[0]) / 2)
        return self.frame.h[..., None]

    @cached_property
    def residual(self) -> Stack:
        """What is left of H beside the frame's energies."""
        return self.H - jnp.diag(self.frame.frozen_energies)[..., None]

    @cached_property
    def terms(self) -> CouplingTerms:
        """The terms of all the couplings, of which there must be at least one."""
        couplings = self.frame.problem.couplings
        if not couplings:
            raise ValueError("This method needs at least one coupling, but `couplings` is empty.")
        values = iter(self.operators[1:])
        members = []
        counts = []
        for coupling in couplings:
            own = [next(values) for _ in coupling.operators]
            if coupling.is_hermitian:
                own = [plus_dagger(operator) / 2 for operator in own]
            terms = coupling.terms(*own)
            members += terms
            counts.append(len(terms))
        return CouplingTerms(members, counts, all(coupling.is_hermitian for coupling in couplings))

    @cached_property
    def rotation(self) -> Rotation:
        """To the interaction picture of a constant H."""
        return Rotation(self.frame.h, self.elapsed)
