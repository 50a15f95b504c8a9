"""The two general ways from an equation to its trajectory: steps, or one matrix exponential."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import product
from nmjax._util.fields import Traceable, with_fields
from nmjax._util.precision import epsilon, is_double
from nmjax._util.tracing import nan_unless
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, Cascade, LinearODE, SolverOptions, State
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.matrices import Stack, dagger, max_norm, structureless
from nmjax.linalg.propagate import propagate
from nmjax.linalg.sector import Sector
from nmjax.methods.amplification import amplification
from nmjax.methods.blocks import STATE, Block, in_basis, state_matrices
from nmjax.methods.frame import Frame, OperatorsAt, Scales
from nmjax.methods.free_motion import FREE_MOTION, FreeMotion, Parts, in_schrodinger_picture
from nmjax.methods.readout import (
    Final,
    RawSolution,
    SavedValues,
    Shares,
    asymmetry,
    currents_of,
    defect,
    read,
)
from nmjax.problem.drives import Driven, Operator, Signal, is_stepwise
from nmjax.problem.functions import TimeFunction

# Blocks that every driven run carries beside the equation's own, and counts afresh.
_INTEGRATED_CURRENTS = "integrated currents"
_BATH_HEAT = "bath heat"
_ASYMMETRY = "asymmetry"


class Solvable(Protocol):
    """What is needed here of an `Equation`, whose docstrings explain each."""

    @property
    def frame(self) -> Frame: ...

    def generator(
        self, now: OperatorsAt, solve_block: BlockSolver
    ) -> tuple[Stack, Shares | None]: ...

    def to_schrodinger(self, elapsed: Float[Array, " times"], rho: Stack) -> Stack: ...

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State: ...

    def restore_memory(
        self, now: OperatorsAt, blocks: dict[str, Block], memory: State
    ) -> State: ...


def by_exponential(equation: Solvable, elapsed: Float[Array, " times"]) -> RawSolution:
    """The solution of a constant equation with one block: the state, or that with its memory."""
    frame = equation.frame
    now = frame.at()
    extended: dict[str, Block] = {}
    last: State = {}

    def solve_block(name: str, block: Block) -> Stack:
        if block.observed is not None:
            extended[name] = block
            values = _exponential_of_block(block, _restored(equation, now, extended)[name], elapsed)
            last[name] = values[..., -1]
            return values
        if name != STATE:
            raise ValueError(
                f"{type(equation).__name__} has the block {name!r} beside {STATE!r}, so it must "
                "not set `is_markovian`."
            )
        start = to_coordinates(block.initial[..., None])[:, 0]
        if frame.problem.sector is not None:
            return _exponential_in_sector(block, frame.problem.sector, start, elapsed)
        unitary, dissipative = state_matrices(block, len(frame.h))
        return from_coordinates(propagate(unitary + dissipative, start, elapsed))

    rho, shares = equation.generator(now, solve_block)
    # A phase ωt is known to εωt. Populations do not mind, but a coherence must keep three digits.
    blur = epsilon() * frame.frozen_bohr.reshape(-1, 1) * elapsed * to_coordinates(rho)
    is_sharp = (abs(blur) < 1e-3).all() if is_double() else jnp.array(True)
    saved = read(frame, elapsed, nan_unless(is_sharp, rho), currents_of(now, shares))
    memory = equation.export_memory(now, extended, last) if extended else {}
    return RawSolution(saved, final=Final.of(frame, rho, memory))


def _exponential_of_block(block: Block, start: Array, elapsed: Float[Array, " times"]) -> Array:
    """The values of a real block that has no source."""
    basis = jnp.eye(start.size).reshape(*start.shape, -1)
    generator = block.linear_part(basis).reshape(start.size, -1)
    return propagate(generator, start.ravel(), elapsed).reshape(*start.shape, -1)


def _restored(equation: Solvable, now: OperatorsAt, blocks: dict[str, Block]) -> State:
    """The value of each block at the start, with any memory from an earlier run."""
    state = {name: block.initial for name, block in blocks.items()}
    start = equation.frame.problem.start
    if start is None or not start.has_memory:
        return state
    restored = equation.restore_memory(now, blocks, start.memory)
    for name, value in restored.items():
        if value.shape != state[name].shape:
            raise ValueError(
                f"The memory {name!r} of `rho0` has the shape {value.shape}, and this "
                f"equation needs {state[name].shape}. Continue with the method that made it."
            )
    return state | restored


def _exponential_in_sector(
    block: Block, sector: Sector, start: Float[Array, " d*d"], elapsed: Float[Array, " times"]
) -> Stack:
    """The state in the entries of the sector, with zeros for the others."""
    places = sector.entries.places
    basis = (jnp.arange(len(start))[:, None] == places).astype(float)
    generator = to_coordinates(block.linear_part(from_coordinates(basis)))[places]
    inside = propagate(generator, start[places], elapsed)
    return from_coordinates(jnp.zeros((len(start), len(elapsed))).at[places].set(inside))


def by_integration(
    equation: Solvable, elapsed: Float[Array, " times"], options: SolverOptions
) -> RawSolution:
    """The solution of any equation, by adaptive steps."""
    scales = Scales(equation.frame)
    follows_H = options.follows_H and equation.frame.problem.is_driven
    free_motion = FreeMotion(equation.frame, scales) if follows_H else None
    problem = equation.frame.problem
    # An implicit step can span many decay times, over which the amplification is not resolved.
    is_explicit = options.solver is None and not options.is_stiff
    may_revive = problem.is_driven and problem.has_baths and problem.inputs is None
    ode = _EquationODE(Traceable.of(equation), scales, free_motion, is_explicit and may_revive)
    saved, steps, unfinished, last = integrate(ode, elapsed, options)
    if equation.frame.problem.store_states:
        saved = ode.complete(elapsed, saved)
    solution = RawSolution(saved, steps, unfinished)
    if saved.integrated_bath_currents is not None and equation.frame.problem.start is not None:
        start = ode.initial()
        segment = jnp.sum(ode.edges[1:-1] <= 0, dtype=jnp.int32)
        first = ode.right_hand_side(jnp.zeros(1), segment, lambda name, _: start[name][..., None])
        solution = solution._replace(first_interaction=first.interaction.sum())
    if last is None:
        return solution
    # A run of no length is integrated over a sliver, which must not be kept.
    last = jax.tree.map(lambda a, b: jnp.where(elapsed[-1] > 0, a, b), last, ode.initial())
    return solution._replace(final=ode.final(elapsed[-1:], last))


def with_integrals(
    saved: SavedValues, asymmetry: Array | None, energy: Array, solve_block: BlockSolver
) -> SavedValues:
    """`saved`, with the integrals that a driven run carries. `energy` is the size of H."""
    if saved.currents is not None:
        zero = jnp.zeros(saved.currents.shape[:2])
        block = LinearODE(zero, source=saved.currents, unit=energy)
        saved = saved._replace(integrated_currents=solve_block(_INTEGRATED_CURRENTS, block))
    if saved.bath_currents is not None:
        zero = jnp.zeros(len(saved.bath_currents))
        block = LinearODE(zero, source=saved.bath_currents, unit=energy)
        saved = saved._replace(integrated_bath_currents=solve_block(_BATH_HEAT, block))
    # An integral tests an operator at every time at which it is used.
    if asymmetry is not None:
        block = LinearODE(jnp.zeros(asymmetry.shape[:2]), source=asymmetry, unit=None)
        saved = saved._replace(asymmetry=solve_block(_ASYMMETRY, block))
    return saved


def _signal_values(
    operators: Iterable[Operator],
    t: Float[Array, " times"],
    segment: Int[Array, ""] | None,
    is_wanted: Callable[[Signal], bool],
) -> Array | None:
    """A number for each of some signals of scheduled operators, `(signals, times)`."""
    drives = [x for x in operators if isinstance(x, Driven)]
    signals = [x for drive in drives for x in (*drive.signals, drive.function) if x is not None]
    values = [x.at(t, segment) for x in signals if is_wanted(x.signal)]
    if not values:
        return None
    # One mixture of the elements of a matrix shows a feature in any of them.
    flat = [x.reshape(-1, len(t)) for x in values]
    return jnp.stack([(structureless(x[:, :1]) * x).sum(axis=0) for x in flat])


class DrivenCascade(Cascade):
    """A cascade whose coefficients are the signals of a model's operators."""

    @property
    @abstractmethod
    def operators(self) -> Iterable[Operator]:
        """The operators, with their signals scheduled."""

    def drive_samples(
        self, t: Float[Array, " times"], segment: Int[Array, ""] | None
    ) -> Array | None:
        return _signal_values(self.operators, t, segment, lambda x: isinstance(x, TimeFunction))

    def smooth_signals(
        self, t: Float[Array, " times"], segment: Int[Array, ""] | None
    ) -> Array | None:
        return _signal_values(self.operators, t, segment, lambda x: not is_stepwise(x))


class _EquationODE(DrivenCascade):
    """An equation as the integrators see it, with its currents and their integrals.

    Attributes:
        free_motion: If given, the first block is the propagator U of H(t), and the others are in
            its interaction picture. The memory then only decays, and the baths alone move ρ.
        watches_revivals: Whether the `amplification` is integrated too.
        is_state_alone: Whether nothing but the state is read.
    """

    wrapped: Traceable
    scales: Scales
    free_motion: FreeMotion | None
    watches_revivals: bool = eqx.field(static=True)
    is_state_alone: bool = eqx.field(static=True, default=False)

    @property
    def equation(self) -> Solvable:
        return self.wrapped.tree

    @property
    def edges(self) -> Float[Array, " segments+1"]:
        return self.equation.frame.edges

    @property
    def first_step(self) -> Float[Array, ""]:
        # About one period of the fastest scale, which the 16 nodes of a step resolve.
        return jnp.fmin(6 / (max_norm(self.scales.nu) + self.scales.frequency), self.edges[-1])

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        nu = self.scales.nu
        # An exponent rings until it has fallen to exp(−14) = 1e-6.
        ringing = max_norm(jnp.where(nu.real * t < 14, nu.imag, 0))
        return jnp.maximum(self.scales.frequency, ringing + self.scales.frequency / 2)

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> SavedValues:
        equation = self.equation
        now = equation.frame.at(t, segment, self.scales)
        moving = now
        kets = None
        if self.free_motion is not None:
            identity = jnp.eye(len(now.frame.h), dtype=complex)
            kets = self.free_motion.solve(now, solve_block, identity)
            moving = now.in_moving_basis(
                fusion_barrier(in_schrodinger_picture(kets, t, self.scales))
            )
        blocks: dict[str, Block] = {}

        def solve_and_note(name: str, block: Block) -> Stack:
            blocks[name] = block
            return solve_block(name, block)

        rho, shares = equation.generator(moving, solve_and_note)
        if self.is_state_alone:
            return SavedValues(states=to_coordinates(rho), kets=kets)
        saved = currents_of(moving, shares)._replace(states=to_coordinates(rho), kets=kets)
        if not equation.frame.problem.is_driven:
            return saved
        dissipator = blocks[STATE].terms if STATE in blocks else None
        if self.watches_revivals and dissipator is not None and len(blocks) > 1:
            rate = jnp.broadcast_to(dissipator().growth_rate(), t.shape)
            saved = saved._replace(amplification=amplification(rate, self.edges[-1], solve_block))
        return with_integrals(saved, asymmetry(now), self.scales.energy, solve_block)

    @property
    def hermitian_blocks(self) -> tuple[str, ...]:
        return (STATE,)

    def _propagator(self, t: Float[Array, " times"], kets: Parts) -> Stack:
        U = in_schrodinger_picture(kets, t, self.scales)
        # A step of Newton's method makes it unitary to rounding, so that ρ keeps its trace.
        return (3 * U - product(U, product(dagger(U), U))) / 2

    def narrowed(self, is_used: SavedValues) -> Cascade:
        others = is_used._replace(
            states=None, expectations=None, energy=None, defect=None, kets=None
        )
        return with_fields(self, is_state_alone=not any(others))

    @property
    def operators(self) -> Iterable[Operator]:
        return self.equation.frame.operators

    def observe(self, t: Float[Array, " times"], values: SavedValues) -> SavedValues:
        # States that are stored are completed after the loop, all at once.
        return values if self.equation.frame.problem.store_states else self.complete(t, values)

    def complete(self, t: Float[Array, " times"], values: SavedValues) -> SavedValues:
        equation = self.equation
        rho = equation.to_schrodinger(t, from_coordinates(values.states))
        if self.free_motion is not None:
            U = self._propagator(t, values.kets)
            rho = product(product(U, rho), dagger(U))
        known = values._replace(states=None, kets=None)
        if rho.ndim == 4:  # The inputs of a map, of which nothing else is read.
            return known._replace(states=equation.frame.out_of(rho), defect=jax.vmap(defect)(rho))
        return read(equation.frame, t, rho, known)

    def initial(self, blocks: dict[str, LinearODE] | None = None) -> State:
        blocks = blocks or self.blocks()
        if self.equation.frame.problem.start is None:
            return super().initial(blocks)
        now = self.equation.frame.at(scales=self.scales)
        return _restored(self.equation, now, blocks)  # pyright: ignore

    def final(self, t: Float[Array, "1"], last: State) -> Final | None:
        equation = self.equation
        blocks = {}
        now = equation.frame.at(t, scales=self.scales)

        last = dict(last)
        U = self._propagator(t, last[FREE_MOTION][..., None]) if FREE_MOTION in last else None

        def look_up(name: str, block: Block) -> Stack:
            blocks[name] = block
            if U is not None:
                last[name] = in_basis(dagger(U)[..., 0], last[name], block.holds)
            return last[name][..., None]

        rho = equation.to_schrodinger(t, equation.generator(now, look_up)[0])
        memory = equation.export_memory(now, blocks, {name: last[name] for name in blocks})
        return Final.of(equation.frame, rho, memory)
