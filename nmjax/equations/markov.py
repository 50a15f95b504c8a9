"""The memoryless equations: Bloch-Redfield, and GKLS in its global and local forms."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax.equations.channels import Channels
from nmjax.equations.couplings import Channel
from nmjax.equations.drives import Driven
from nmjax.equations.evolution import Evolution, Scales
from nmjax.equations.frame import Frame, Moment
from nmjax.equations.limits import require_memory, require_superoperator
from nmjax.equations.method import Method, Superoperators, require_constant
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Readings, Trajectory, flows, read
from nmjax.equations.redfield import RedfieldEquation, dissipators
from nmjax.errors import nan_unless
from nmjax.numerics.derivatives import Shortcut
from nmjax.numerics.eigenbasis import (
    Matrix,
    Spectrum,
    centred,
    differences,
    eigh,
    into_basis,
    weigh,
)
from nmjax.numerics.matrices import Stack, commutator, largest
from nmjax.numerics.ode import Track
from nmjax.numerics.products import matmul, product
from nmjax.numerics.propagate import propagate
from nmjax.numerics.superoperators import (
    dissipator_of,
    from_coordinates,
    matrix_of,
    pairs_of,
    to_coordinates,
)
from nmjax.operators import as_operator
from nmjax.precision import epsilon

_LARGEST_EXPONENTIATED = 16
_FOR_DRIVING = "Use Redfield, Cumulant, TCL, HEOM or LocalGKLS."


class _Markov(Method):
    @abstractmethod
    def equation(self, problem: Problem, end: Array) -> Evolution:
        """The equation to integrate, for a driven or a large system."""

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> Trajectory:
        is_small = problem.dimension <= _LARGEST_EXPONENTIATED
        if problem.is_driven or not is_small or self.solver is not None:
            return self.equation(problem, ts[-1]).integrate(ts, self.control(problem, ts))
        frame, each = self.stationary(problem)
        start = to_coordinates(frame.rho0[..., None])[:, 0]
        states, known = propagate(generator(frame, each), start, ts), Readings()
        if problem.currents:
            # The currents are linear in the state, so those of a basis give them at all times.
            of_basis = flows(frame, frame.h[..., None], from_coordinates(each))
            known = Readings(flows=matmul(of_basis, states))
        return Trajectory(read(frame, ts, from_coordinates(states), known))


def generator(frame: Frame, each: Superoperators) -> Float[Array, "d*d d*d"]:
    """The whole generator, from each coupling's dissipator."""
    h = frame.h[..., None]
    return matrix_of(lambda rho: -1j * commutator(h, rho), len(h)) + each.sum(axis=0)


def _resolution(h: Matrix) -> Float[Array, ""]:
    """Frequencies closer than this count as equal: about 1e-9 of H in double precision."""
    return epsilon() ** 0.57 * largest(h)


def _half_fourier(channel: Channel, w: Array, principal_part: bool = True) -> Array:
    """G(−ω, ∞), which turns the elements of B of frequency ω into those of Λ."""
    if channel.bath is None:
        return jnp.full(w.shape, 0.5 + 0j)
    value = channel.bath.half_fourier(-w)
    if not principal_part:
        reverse = value if channel.reverse is None else channel.reverse.half_fourier(-w)
        value = (value + reverse.conj()) / 2
    # A sub-Ohmic S(0) is infinite, which is harmless where the operator has no such element.
    is_unused = abs(channel.B).max(axis=-1) <= 100 * epsilon() * largest(channel.B)
    return jnp.where(is_unused & ~jnp.isfinite(value), 0, value)


class BlochRedfield(_Markov):
    """The Redfield equation with Λ at t → ∞: no memory, and no secular approximation.

    Attributes:
        lamb_shift: Whether to keep −i[H_LS, ρ].
        principal_part: False drops the imaginary part of every G(ω, ∞), as QuTiP's `brmesolve`
            does, and gives its results at `sec_cutoff=-1`.
    """

    lamb_shift: bool = eqx.field(default=True, static=True)
    principal_part: bool = eqx.field(default=True, static=True, kw_only=True)

    @property
    def name(self) -> str:
        return super().name if self.principal_part else "BlochRedfield(principal_part=False)"

    def prepare(self, problem: Problem, members: int) -> Method:
        require_constant(problem, "BlochRedfield", _FOR_DRIVING)
        return self

    def equation(self, problem: Problem, end: Array) -> Evolution:
        frame = Frame(problem, end)
        return _ConstantMemory(frame, Scales(frame), self.lamb_shift, self._memory(frame))

    def stationary(self, problem: Problem) -> tuple[Frame, Superoperators]:
        frame = Frame(problem, jnp.ones(()))
        channels = frame.at(jnp.zeros(1)).channels
        each = dissipators(channels, channels.A, self._memory(frame), self.lamb_shift)
        return frame, channels.by_coupling(matrix_of(each, problem.dimension))

    def _memory(self, frame: Frame) -> Stack:
        members = frame.at(jnp.zeros(1)).channels.members
        principal_part = self.principal_part

        def filtered(args: tuple[Matrix, list[Channel]], is_first_order: bool) -> Stack:
            h, members = args
            spectrum, memory = Spectrum.of(h, 10 * _resolution(h)), []
            bohr = differences(eigh(h, 10 * _resolution(h))[0])
            for member in members:
                B = into_basis(spectrum.vectors, member.B[..., 0])

                def G(w: Array, channel: Channel = member._replace(B=B[..., None])) -> Array:  # noqa: B008
                    return _half_fourier(channel, w, principal_part)

                if is_first_order:
                    memory.append(weigh(G, spectrum.bohr, B, spectrum.drift(B)))
                else:
                    is_split = jnp.sum(abs(spectrum.bohr) <= 1e3 * _resolution(h)) == len(h)
                    memory.append(nan_unless(is_split, G(bohr) * B))
            return into_basis(spectrum.vectors.conj().T, jnp.stack(memory))[..., None]

        rule = Shortcut(lambda args: filtered(args, True), lambda args: filtered(args, False))
        return rule((frame.h, members))


class _ConstantMemory(RedfieldEquation):
    constant: Stack

    def memory(self, now: Moment, track: Track) -> Stack:
        return self.constant


class _Secular(_Markov):
    """Jumps between the levels of some Hamiltonian, with only equal frequencies interfering."""

    lamb_shift: eqx.AbstractVar[bool]

    @abstractmethod
    def levels(self, problem: Problem) -> Matrix:
        """The Hamiltonian whose Bohr frequencies the baths see."""

    def prepare(self, problem: Problem, members: int) -> Method:
        require_superoperator(problem.dimension, self.name)
        require_memory(
            members * problem.dimension**4 * (len(problem.baths) + 2),
            f"{self.name} in dimension {problem.dimension}",
            "Truncate the system, or split a batch with `nm.sweep`.",
        )
        return self

    def equation(self, problem: Problem, end: Array) -> "_SecularEquation":
        h = centred(self.levels(problem))
        h = (h + h.conj().T) / 2
        energies, vectors = eigh(h, _resolution(h))
        frame, bohr = Frame(problem, end, vectors), differences(energies)
        is_secular = abs(stop_gradient(bohr[:, :, None, None] + bohr)) <= _resolution(h)
        # Rounding must not put a level's zero frequency on either side of a kink in S(ω).
        bohr = jnp.where(abs(bohr) <= _resolution(h), 0, bohr)
        channels = frame.sampled().channels
        members = zip(frame.at(jnp.zeros(1)).channels.members, channels.members, strict=True)
        G = jnp.stack([_half_fourier(now._replace(B=ever.B), bohr) for now, ever in members])
        equation = _SecularEquation(frame, Scales(frame), self.lamb_shift, G, is_secular, None)
        if any(isinstance(operator, Driven) for operator in frame.operators[1:]):
            return equation
        constant = equation.superoperators(frame.at(jnp.zeros(1)).channels)
        return eqx.tree_at(lambda x: x.constant, equation, constant, is_leaf=lambda x: x is None)

    def stationary(self, problem: Problem) -> tuple[Frame, Superoperators]:
        equation = self.equation(problem, jnp.ones(()))
        assert equation.constant is not None
        return equation.frame, equation.constant[..., 0]


class _SecularEquation(Evolution):
    lamb_shift: bool = eqx.field(static=True)
    G: Complex[Array, "channels d d"]
    is_secular: Array
    constant: Float[Array, "couplings d*d d*d 1"] | None

    def superoperators(self, channels: Channels) -> Float[Array, "couplings d*d d*d #times"]:
        is_kept = jnp.stack([self.is_secular | (m.bath is None) for m in channels.members])
        pairs = is_kept[..., None] * pairs_of(channels.A, self.G[..., None] * channels.B)
        return dissipator_of(channels.by_coupling(pairs), self.lamb_shift)

    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        matrices = self.superoperators(now.channels) if self.constant is None else self.constant

        def each(rho: Stack) -> Stack:
            x = to_coordinates(rho)
            if self.constant is None:
                return from_coordinates(product(matrices, x[:, None])[:, :, 0])
            return from_coordinates(matmul(matrices[..., 0], x))

        rho = self.track_state(now, track, each)
        return rho, lambda: each(rho)


class GlobalGKLS(_Secular):
    """The secular (Davies) equation in the eigenbasis of H, which relaxes to the Gibbs state.

    It is completely positive. Bohr frequencies within about 1e-9 of the size of H count as
    equal, and the equation jumps as a degeneracy is lifted.

    Attributes:
        lamb_shift: Whether to keep −i[H_LS, ρ].
    """

    lamb_shift: bool = eqx.field(default=True, static=True)

    def levels(self, problem: Problem) -> Any:
        return problem.H

    def prepare(self, problem: Problem, members: int) -> Method:
        require_constant(problem, "GlobalGKLS", _FOR_DRIVING)
        return super().prepare(problem, members)


class LocalGKLS(_Secular):
    """GKLS with jumps between the levels of `H_local`, while all of H(t) moves the state.

    Attributes:
        H_local: H without its couplings between subsystems and without driving, on the whole
            Hilbert space.
        lamb_shift: Whether to keep −i[H_LS, ρ].
    """

    H_local: Matrix = eqx.field(converter=lambda value: as_operator(value, "H_local"))
    lamb_shift: bool = eqx.field(default=True, static=True)

    def levels(self, problem: Problem) -> Matrix:
        return self.H_local

    def prepare(self, problem: Problem, members: int) -> Method:
        if self.H_local.shape[-1] != problem.dimension:
            raise ValueError(
                f"`H_local` has dimension {self.H_local.shape[-1]}, but `H` has "
                f"{problem.dimension}. Give the sum of the local terms on the whole Hilbert space."
            )
        return super().prepare(problem, members)
