"""A problem written in a fixed basis, and its operators at given times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Int

from nmjax.equations.channels import Channels
from nmjax.equations.drives import Driven, Operator, map_matrices, schedule
from nmjax.equations.problem import Problem
from nmjax.numerics.eigenbasis import Matrix, Rotation, differences, into_basis
from nmjax.numerics.factorisations import frozen_eigh
from nmjax.numerics.matrices import Stack, commutator, dagger, largest, plus_dagger, traceless
from nmjax.numerics.ode import Tier
from nmjax.numerics.products import product, total

_SAMPLES = 32


class Frame(eqx.Module):
    """By default the basis is the eigenbasis of H, or of its mean, and has no derivative.

    Any fixed basis is exact, so a change of H shows in `h` alone and equal levels do no harm.

    Attributes:
        problem: As posed, in the user's basis, with its signals scheduled.
        operators: `problem.operators`, in order, with their matrices in this basis.
        h: H or its mean, without its trace, in this basis.
        edges: The ends of the segments on which every signal is smooth.
        is_diagonal: Whether H is known to be constant and diagonal in this basis.
    """

    problem: Problem
    vectors: Matrix
    operators: list[Operator]
    h: Matrix
    edges: Float[Array, " segments+1"]
    is_diagonal: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, end: Array, vectors: Matrix | None = None) -> None:
        # A run of no length would leave nothing to interpolate, and lose the derivative in t.
        end = jnp.where(end > 0, end, 1e-9)
        self.problem, self.edges = schedule(problem, end)
        H = self.problem.H
        self.is_diagonal = vectors is None and not isinstance(H, Driven)
        if isinstance(H, Driven):
            H = stop_gradient(_evaluate(H, _sample_times(end), None, None).mean(axis=-1))
        H = traceless(plus_dagger(H[..., None]) / 2)[..., 0]
        self.vectors = frozen_eigh(H)[1] if vectors is None else vectors
        self.h = self.into(H)
        self.operators = [map_matrices(self.into, x) for x in self.problem.operators.values()]

    def into(self, operator: Complex[Array, "*batch d d"]) -> Array:
        return into_basis(self.vectors, operator)

    def out_of(self, states: Stack) -> Stack:
        vectors = self.vectors[..., None]
        return product(product(vectors, states), dagger(vectors))

    @property
    def rho0(self) -> Matrix:
        assert self.problem.rho0 is not None
        return plus_dagger(self.into(self.problem.rho0)[..., None])[..., 0] / 2

    @property
    def energies(self) -> Float[Array, " d"]:
        return stop_gradient(jnp.diagonal(self.h).real)

    @property
    def bohr(self) -> Float[Array, "d d"]:
        return differences(self.energies)

    def at(self, t: Float[Array, " times"], segment: Int[Array, ""] | None = None) -> "Moment":
        return Moment(self, t, [_evaluate(x, t, segment, self.vectors) for x in self.operators])

    def sampled(self) -> "Moment":
        """The operators across the whole run, from which to judge their sizes."""
        return stop_gradient(self).at(_sample_times(stop_gradient(self.edges[-1])))


def _sample_times(end: Array) -> Float[Array, " samples"]:
    # The golden ratio keeps the samples out of step with any periodic drive.
    return end * (jnp.arange(1, _SAMPLES + 1) * 0.6180339887 % 1)


def _evaluate(operator: Operator, t: Array, segment: Any, vectors: Matrix | None) -> Stack:
    if not isinstance(operator, Driven):
        return operator[..., None]
    pairs = zip(operator.controls, operator.signals, strict=True)
    terms = [control[..., None] * signal.at(t, segment) for control, signal in pairs]
    if operator.drift is not None:
        terms.append(operator.drift[..., None])
    if operator.function is not None:
        value = operator.function.at(t, segment)
        if vectors is not None:
            value = product(product(dagger(vectors[..., None]), value), vectors[..., None])
        terms.append(value)
    return total(terms)


@dataclass(frozen=True)
class Moment:
    """The operators at the times `t`, in the order of `Problem.operators`."""

    frame: Frame
    t: Float[Array, " times"]
    operators: list[Stack]

    @cached_property
    def H(self) -> Stack:
        """The Hamiltonian without its trace."""
        if isinstance(self.frame.problem.H, Driven):
            return traceless(plus_dagger(self.operators[0]) / 2)
        return self.frame.h[..., None]

    @cached_property
    def residual(self) -> Stack:
        """What is left of H beside the frame's energies."""
        return self.H - jnp.diag(self.frame.energies)[..., None]

    @cached_property
    def channels(self) -> Channels:
        couplings = self.frame.problem.couplings
        values, members, counts = iter(self.operators[1:]), [], []
        for coupling in couplings:
            own = [next(values) for _ in coupling.operators]
            if coupling.is_hermitian:
                own = [plus_dagger(operator) / 2 for operator in own]
            channels = coupling.channels(*own)
            members += channels
            counts.append(len(channels))
        return Channels(members, counts, all(coupling.is_hermitian for coupling in couplings))

    @cached_property
    def rotation(self) -> Rotation:
        """To the interaction picture of a constant H."""
        return Rotation(self.frame.h, self.t)

    @property
    def coupling_size(self) -> Float[Array, ""]:
        size = largest(self.channels.A)
        return jnp.where(size > 0, size, 1)

    def tier(
        self,
        initial: Array,
        *,
        decay: Array | None = None,
        is_map: bool = False,
        **rest: Any,
    ) -> Tier:
        """A tier of operators that also move as −i[H, y], and decay at one rate each.

        With `is_map` they are linear maps, whose axes (..., p, q, a, b) hold element (a, b) of
        the image of |p⟩⟨q|, and they also move as +i y([H, ·]).
        """
        bohr, residual = self.frame.bohr[..., None], self.residual
        rates = 1j * (bohr - bohr[:, :, None, None] if is_map else bohr)
        if decay is not None:
            rates += decay.reshape(decay.shape + (1,) * (initial.ndim + 1 - decay.ndim))

        def turn(y: Stack) -> Stack:
            change = -1j * commutator(residual, y)
            if is_map:
                transposed = jnp.swapaxes(residual, -3, -2)
                change += 1j * _swap_pairs(commutator(transposed, _swap_pairs(y)))
            return change

        is_dormant = self.frame.is_diagonal
        return Tier(initial, rates=rates, turn=turn, is_dormant=is_dormant, **rest)


def _swap_pairs(maps: Array) -> Array:
    return jnp.moveaxis(maps, (-5, -4), (-3, -2))
