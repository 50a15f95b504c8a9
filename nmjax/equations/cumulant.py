"""The cumulant equation: the exponential of the integrated Redfield generator."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from nmjax.equations.cumulant_exponent import Exponent
from nmjax.equations.evolution import Evolution, Scales
from nmjax.equations.frame import Frame, Moment
from nmjax.equations.limits import require_memory, require_superoperator
from nmjax.equations.method import Method
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Readings, Trajectory, flows, read
from nmjax.equations.redfield import term_memory, total_memory
from nmjax.errors import nan_unless
from nmjax.numerics.action import Recording, apply_exponential
from nmjax.numerics.blocks import in_blocks
from nmjax.numerics.derivatives import Rule, Shortcut, pull_through, push_through
from nmjax.numerics.eigenbasis import Rotation, Spectrum, centred
from nmjax.numerics.matrices import Stack, dagger
from nmjax.numerics.ode import Tier, Track
from nmjax.numerics.primitives import stored
from nmjax.numerics.products import product
from nmjax.numerics.superoperators import dissipator_of, from_coordinates, pairs_of, to_coordinates
from nmjax.precision import epsilon

_BLOCK_NUMBERS = 90_000


class Cumulant(Method):
    """ρ(t) = exp(K_t) ρ(0), where K_t integrates the interaction-picture Redfield generator.

    Second order in the coupling, with memory, and completely positive for a physical bath. For
    a constant H, K_t has a closed form, so a late time costs no more steps than an early one.
    Its currents are the derivative of this map along each bath's share of dK/dt, and add up to
    d⟨H⟩/dt exactly. But each falls as 1/t once the system has relaxed, so the cumulant carries
    no steady current between baths: for transport, use `Redfield`.

    Attributes:
        lamb_shift: Whether to keep the Hamiltonian part of K_t.
    """

    lamb_shift: bool = eqx.field(default=True, static=True)

    def prepare(self, problem: Problem, members: int) -> Method:
        self.require_exponents(problem)
        require_superoperator(problem.dimension, "Cumulant")
        copies = (6 + 3 * len(problem.baths) * problem.has_currents) * (
            16 if problem.is_driven else 1
        )
        require_memory(
            members * problem.dimension**4 * copies,
            f"Cumulant in dimension {problem.dimension}",
            "Truncate the system, use Redfield, or split a batch with `nm.sweep`.",
        )
        return self

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> Trajectory:
        if problem.is_driven or self.solver is not None:
            return self._integrate(problem, ts)
        return Trajectory(_ClosedForm()((self, problem, ts)))

    def _integrate(self, problem: Problem, ts: Array) -> Trajectory:
        frame = Frame(problem, ts[-1])
        equation = _Equation(frame, Scales(frame), self.lamb_shift)
        return equation.integrate(ts, self.control(problem, ts))


Args = tuple[Cumulant, Problem, Array]


class _ClosedForm(Rule):
    """The readings for a constant H. The memo spares the derivatives a second exponential."""

    def value(self, args: Args) -> Readings:
        return _in_closed_form(args)[0]

    def record(self, args: Args) -> tuple[Readings, Recording | None]:
        return _in_closed_form(args)

    def push(self, args: Args, moving: PyTree[bool], memo: PyTree, tangent: PyTree) -> Readings:
        return push_through(lambda args: _in_closed_form(args, memo)[0], args, moving, tangent)

    def pull(self, args: Args, moving: PyTree[bool], memo: PyTree, cotangent: Readings) -> PyTree:
        return pull_through(lambda args: _in_closed_form(args, memo)[0], args, moving, cotangent)

    def smooth(self) -> Rule:
        # The closed form knows its first derivative at equal levels, but not its second.
        return Shortcut(_integrated, _integrated)


def _integrated(args: Args) -> Readings:
    trajectory = args[0]._integrate(*args[1:])
    return nan_unless(trajectory.unfinished == 0, trajectory.readings)


def _state_and_changes(
    exponents: Float[Array, "n n times"], slopes: Float[Array, "couplings n n times"], rho0: Array
) -> tuple[Stack, Stack]:
    """The interaction-picture state, and its derivative along each of the slopes of K."""
    start = to_coordinates(rho0[..., None])[:, 0]

    def state(exponents: Array) -> Stack:
        return from_coordinates(apply_exponential(exponents, start)[0])

    return jax.vmap(lambda slope: jax.jvp(state, (exponents,), (slope,)), out_axes=(None, 0))(
        slopes
    )


def _in_closed_form(
    args: Args, recording: Recording | None = None
) -> tuple[Readings, Recording | None]:
    method, problem, ts = args
    end, H = jnp.maximum(jax.lax.stop_gradient(ts[-1]), 1e-30), centred(problem.H)  # pyright: ignore
    # Levels this close cannot be told apart within the run.
    spectrum = Spectrum.of((H + H.conj().T) / 2, epsilon() ** 0.4 / end)
    frame = Frame(problem, ts[-1], spectrum.vectors)
    exponent = Exponent(spectrum, frame.at(ts[:1]).channels, end, method.lamb_shift)
    h, rho0 = jnp.diag(frame.energies) + spectrum.shift, frame.rho0

    def at(block: tuple[Array, Recording | None]) -> tuple[Readings, Recording | None]:
        (t, recording), exponents = block, exponent.at(block[0])
        if problem.currents:
            rho, changes = _state_and_changes(exponents, exponent.slopes(t), rho0)
            known = Readings(flows=flows(frame, h[..., None], changes))
        else:
            start = to_coordinates(rho0[..., None])[:, 0]
            state, recording = apply_exponential(exponents, start, recording)
            rho, known = from_coordinates(state), Readings()
        readings = read(frame, t, Rotation(h, t).backward(rho), known)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), readings), recording

    size = problem.dimension**2
    block = max(_BLOCK_NUMBERS // (size * (size + problem.terms)), 1)
    readings, recording = in_blocks(at, (ts, recording), block)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), readings), recording


class _Equation(Evolution):
    """K_t integrated in the frame that the system's own propagator U(t) defines."""

    lamb_shift: bool = eqx.field(static=True)

    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        channels, size = now.channels, len(self.frame.h)
        propagator = track(
            Tier(
                jnp.eye(size, dtype=complex),
                rates=1j * self.frame.energies[:, None, None],
                apply=partial(product, -1j * now.residual),
            )
        )
        memory = total_memory(channels, term_memory(now, track, self.scales.memory))
        A, memory = (
            product(product(dagger(propagator), x), propagator) for x in (channels.A, memory)
        )
        pairs = channels.by_coupling(pairs_of(stored(A), stored(memory)))
        slopes = stored(dissipator_of(pairs, self.lamb_shift))
        exponents = track(Tier(jnp.zeros((size**2, size**2)), source=slopes.sum(axis=0)))
        changes = _state_and_changes(exponents, slopes, self.frame.rho0)[1]
        changes = product(product(propagator, changes), dagger(propagator))
        # As a tier, the state has its error controlled between the nodes too.
        return track(now.tier(self.frame.rho0, source=changes.sum(axis=0))), lambda: changes
