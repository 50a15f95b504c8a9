"""Integrating a cascade with any of diffrax's adaptive solvers.

Three things stand between a cascade and `diffrax.diffeqsolve`:

- diffrax does not trust complex numbers and has one absolute tolerance, so each block becomes a
  real array in its own unit.
- It has no derivative in the time of a jump. So it runs on a clock s whose jumps are fixed, and
  each segment's true length multiplies the slopes.
- It controls the error of the solution alone, and a solution at rest allows steps that its
  derivative does not. Under differentiation, probes that move as a derivative can share the steps.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from nmjax._jax.derivatives import DerivativeRule, jvp_of, restrict, vjp_of
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import sum_of
from nmjax._util.limits import bytes_of, require_memory
from nmjax._util.precision import epsilon
from nmjax.integrate import diffrax_options as choice
from nmjax.integrate.adjoint import Args
from nmjax.integrate.diffrax_times import AdjointWithTimes, ControllerWithFirstStep
from nmjax.integrate.drive_samples import longest_unchecked_step
from nmjax.integrate.flat import FlatLayout
from nmjax.integrate.ode import (
    BlockSolver,
    Cascade,
    LinearODE,
    Solution,
    SolverOptions,
    State,
    Values,
)
from nmjax.integrate.shared_controller import SharedController
from nmjax.integrate.signal_probes import with_signal_probes, without_probes
from nmjax.integrate.step_memory import RememberedSteps
from nmjax.linalg.matrices import structureless

# Probes this small hold a derivative to ten times the tolerance of the solution.
_PROBE_SIZE = 0.1
_WAVE = "probe wave"
_PROBE = "probe of "

Terms = Callable[[LinearODE, Values], list[Values]]
"""Gives some of the terms of a block's slope."""


@dataclass(frozen=True, eq=False)
class Diffrax(DerivativeRule):
    """The integration of (ode, ts, options) by `options.solver`.

    Attributes:
        perturbed: The arguments in which it is being differentiated. Its residuals are then
            diffrax's own, so that reverse mode does not solve the equation a second time.
        pullbacks: What rebuilds the pullback from those residuals. It is new in each trace, and a
            second derivative needs two traces to return the same structure.
        is_inner: Whether its derivatives are differentiated again, which checkpoints do not allow.
    """

    perturbed: PyTree[bool] = None
    pullbacks: dict[tuple, Any] = dataclasses.field(default_factory=dict)
    is_inner: bool = False

    def value(self, args: Args) -> Solution:
        return _integrate(args, None, None)

    def for_derivative(self, perturbed: PyTree[bool]) -> DerivativeRule:
        return Diffrax(perturbed) if self.perturbed is None else self

    def higher_order(self) -> DerivativeRule:
        return Diffrax(is_inner=True)

    def record(self, args: Args) -> tuple[Solution, PyTree]:
        # The derivatives' own steps, so that the result says whether they run out.
        if isinstance(args.options.adjoint, diffrax.ForwardMode):
            return _integrate(args, None, self.perturbed), None
        adjoint = choice.reverse_adjoint(args.options.adjoint)
        run = partial(_integrate, adjoint=adjoint, perturbed=self.perturbed)
        solution, pullback = jax.vjp(*restrict(run, args, self.perturbed))
        residuals, structure = jax.tree.flatten(pullback)
        self.pullbacks[tuple(map(jnp.shape, residuals))] = structure
        return solution, residuals

    def jvp(
        self, args: Args, perturbed: PyTree[bool], residuals: PyTree, tangent: PyTree
    ) -> PyTree:
        adjoint = choice.forward_adjoint(args.options.adjoint)
        run = partial(_integrate, adjoint=adjoint, perturbed=perturbed)
        return jvp_of(run, args, perturbed, tangent)

    def vjp(
        self, args: Args, perturbed: PyTree[bool], residuals: PyTree, cotangent: Solution
    ) -> PyTree:
        if residuals is not None and jax.tree.leaves(perturbed) == jax.tree.leaves(self.perturbed):
            structure = self.pullbacks[tuple(map(jnp.shape, residuals))]
            return structure.unflatten(residuals)(cotangent)[0]
        adjoint = choice.reverse_adjoint(args.options.adjoint)
        adjoint = diffrax.DirectAdjoint() if self.is_inner else adjoint
        run = partial(_integrate, adjoint=adjoint, perturbed=perturbed)
        return vjp_of(run, args, perturbed, cotangent)


class _Clock(NamedTuple):
    """The variable s. Each segment's share of it is about its share of the run, and never zero.

    Attributes:
        edges: The ends of the segments in time.
        knots: The same in s. They have no derivative, and a batch shares them.
        last: The last segment that has any length.
    """

    edges: Float[Array, " segments+1"]
    knots: Float[Array, " segments+1"]
    last: Int[Array, ""]

    @classmethod
    def of(cls, ode: Cascade) -> "_Clock":
        edges = stop_gradient(ode.edges)
        # A far shorter segment would leave the controller with a step that takes long to regrow.
        least = jnp.fmax(0.01 * stop_gradient(ode.first_step) / edges[-1], 1e3 * epsilon())
        shares = unvmap_max(jnp.fmax(jnp.diff(edges) / edges[-1], least))
        last = jnp.searchsorted(edges, edges[-1]).astype(jnp.int32) - 1
        return cls(ode.edges, jnp.append(0, jnp.cumsum(shares)), last)

    def segment(self, s: ArrayLike, last: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.minimum(jnp.sum(self.knots[1:-1] <= s, dtype=jnp.int32), last)

    def speed(self, segment: Int[Array, "..."]) -> Float[Array, "..."]:
        """dt/ds."""
        return (jnp.diff(self.edges) / jnp.diff(self.knots))[segment]

    def time(self, s: ArrayLike, segment: Int[Array, ""]) -> Float[Array, "1"]:
        return (self.edges[segment] + (s - self.knots[segment]) * self.speed(segment))[None]

    def position(self, ts: Float[Array, " times"]) -> Float[Array, " times"]:
        segments = jnp.minimum(jnp.searchsorted(self.edges, ts, side="right") - 1, self.last)
        s = self.knots[segments] + (ts - self.edges[segments]) / self.speed(segments)
        # Rounding must not put a time past its segment.
        return s - stop_gradient(jnp.maximum(s - self.knots[segments + 1], 0))


class _RealSystem:
    """A cascade as real arrays in units of one, with its probes. diffrax keeps the blocks apart."""

    def __init__(self, ode: Cascade, with_probes: bool) -> None:
        self.ode = ode
        self.clock = _Clock.of(ode)
        self.with_probes = with_probes
        blocks = ode.blocks()
        self.uncontrolled = {name for name, block in blocks.items() if block.unit is None}
        self.initial = ode.initial()
        self.own = list(blocks)
        if with_probes:
            probes = {
                _PROBE + name: _PROBE_SIZE * structureless(block.initial)
                for name, block in blocks.items()
                if not block.is_quadrature
            }
            probes[_WAVE] = jnp.array([_PROBE_SIZE, 0], complex)
            self.initial = self.initial | probes
        units = {name: block.unit for name, block in blocks.items() if block.unit is not None}
        self.layout = FlatLayout(self.initial, units=units)

    def slopes(self, terms: Terms, s: ArrayLike, y: State) -> State:
        """dy/ds, of the `terms` of each block."""
        segment = self.clock.segment(s, unvmap_max(self.clock.last))
        t = self.clock.time(s, segment)
        speed = self.clock.speed(segment)
        slopes = {}

        def solve_block(name: str, block: LinearODE) -> Values:
            value = self.layout.from_real(name, y[name])[..., None]
            slope = sum_of(terms(block, value) or [jnp.zeros_like(value)])
            slope = self.layout.to_real(name, speed * jnp.broadcast_to(slope, value.shape)[..., 0])
            slopes[name] = slope if name in self.own else stop_gradient(slope)
            if _PROBE + name in y:
                solve_block(_PROBE + name, dataclasses.replace(block, source=None))
            return value

        self.ode.right_hand_side(t, segment, solve_block)
        if self.with_probes:
            self._wave(t, solve_block)
        return slopes

    def _wave(self, t: Float[Array, "1"], solve_block: BlockSolver) -> None:
        """The fastest oscillation, and the integral of a transient that has every time scale."""
        first = self.ode.first_step / 6
        frequency = self.ode.frequency(t[0])
        source = _PROBE_SIZE * jnp.array([[0], [1]]) * first / (first + t) ** 2
        diagonal = jnp.array([[1j], [0]]) * frequency
        solve_block(_WAVE, LinearODE(self.initial[_WAVE], source + 0j, diagonal=diagonal))

    def outputs(self, s: ArrayLike, y: State) -> PyTree:
        segment = self.clock.segment(s, self.clock.last)
        t = self.clock.time(s, segment)
        values = self.ode.right_hand_side(
            t, segment, lambda name, _: self.layout.from_real(name, y[name])[..., None]
        )
        return jax.tree.map(lambda x: x[..., 0], self.ode.observe(t, values))

    def final(self, y: State) -> State:
        return {name: self.layout.from_real(name, y[name]) for name in self.own}

    def controlled(self, y: State) -> list[Array]:
        return [x for name, x in y.items() if name not in self.uncontrolled]


def _nonstiff(block: LinearODE, y: Values) -> list[Values]:
    source = [] if block.source is None else [block.source]
    return block.nonstiff_terms(y, with_tangent_only=True) + source


def _stiff(block: LinearODE, y: Values) -> list[Values]:
    return [] if block.diagonal is None else [-block.diagonal * y]


def _terms(system: _RealSystem, solver: diffrax.AbstractSolver) -> diffrax.AbstractTerm:
    """The slopes, split into an explicit and an implicit term if the solver takes two."""

    def term(terms: Terms) -> diffrax.ODETerm:
        # This closes over the equation, since diffrax warns of complex values in `args`. diffrax
        # traces it many times, and `jit` makes that once.
        slopes = jax.jit(lambda s, y: system.slopes(terms, s, y))
        return diffrax.ODETerm(lambda s, y, _: slopes(jnp.asarray(s, float), y))

    if choice.is_imex(solver):
        return diffrax.MultiTerm(term(_nonstiff), term(_stiff))
    return term(lambda block, y: _nonstiff(block, y) + _stiff(block, y))


def _saves(system: _RealSystem, save_at: Array, keeps_final: bool) -> list[diffrax.SubSaveAt]:
    outputs = jax.jit(lambda s, y: system.outputs(s, y))
    saves = [diffrax.SubSaveAt(ts=save_at, fn=lambda s, y, _: outputs(jnp.asarray(s, float), y))]
    if keeps_final:
        saves.append(diffrax.SubSaveAt(t1=True, fn=lambda s, y, _: system.final(y)))
    return saves


def _shared_minimum(x: ArrayLike) -> Array:
    """The least value in a batch."""
    return -unvmap_max(-jnp.asarray(x))


def _controller(
    system: _RealSystem, options: SolverOptions, save_at: Array
) -> diffrax.AbstractStepSizeController:
    ode = system.ode
    clock = system.clock
    is_implicit = choice.is_implicit(options.solver)

    def norm(y: PyTree) -> Float[Array, ""]:
        return jnp.stack([abs(x).max(initial=0) for x in system.controlled(y)]).max()

    longest = options.max_step
    has_narrow_features = jax.eval_shape(lambda: ode.drive_samples(save_at, None)) is not None
    if has_narrow_features:
        longest = jnp.where(longest < jnp.inf, longest, longest_unchecked_step(stop_gradient(ode)))
    fastest = stop_gradient(clock.speed(jnp.arange(len(clock.edges) - 1)).max())
    first_step = stop_gradient(0.01 * ode.first_step / ode.edges[-1])
    controller = ControllerWithFirstStep(
        rtol=options.rtol,
        atol=options.atol,
        first_step=_shared_minimum(jnp.fmin(first_step, 1)),
        dtmax=_shared_minimum(jnp.fmin(longest / fastest, 1)),
        # An implicit solver rejects steps for ever once it meets NaN, unless they have a floor.
        dtmin=epsilon() ** 2 if is_implicit else None,
        force_dtmin=not is_implicit,
        norm=norm,
    )
    jumps = clock.knots[1:-1] if len(clock.knots) > 2 else None
    steps_onto_outputs = has_narrow_features or not choice.interpolates_well(options.solver)
    if jumps is None and not steps_onto_outputs:
        return controller
    stops = stop_gradient(save_at) if steps_onto_outputs else None
    remembering = RememberedSteps(controller)  # pyright: ignore
    return diffrax.ClipStepSizeController(remembering, step_ts=stops, jump_ts=jumps)


def _integrate(
    args: Args, adjoint: diffrax.AbstractAdjoint | None, perturbed: Args | None
) -> Solution:
    """`perturbed` marks the arguments in which the steps must allow a derivative, if any."""
    ode, ts, options = args
    if perturbed is not None:
        ode = with_signal_probes(ode, perturbed.ode, options)
    system = _RealSystem(ode, with_probes=perturbed is not None)
    clock = system.clock
    start = {name: system.layout.to_real(name, y) for name, y in system.initial.items()}
    is_implicit = choice.is_implicit(options.solver)
    if is_implicit:
        require_memory(
            3 * system.layout.size**2,
            f"The dense Jacobian of an implicit `solver`, for {system.layout.size:,} unknowns,",
            "Use an explicit solver, or leave `solver` out: the default is implicit in the decay.",
        )
    if options.adjoint is None and isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint):
        adjoint = choice.checkpoints_for(bytes_of(start.values()))
    solver, adjoint = choice.compatible(options.solver, adjoint or diffrax.ForwardMode())
    save_at = clock.position(ts)
    controller = _controller(system, options, save_at)
    max_steps = options.max_steps
    shares_steps = not is_implicit
    if shares_steps:
        controller = SharedController(controller, options.max_steps, adjoint)
        max_steps = controller.most_steps
    saves = _saves(system, save_at, options.keeps_final)
    solution: Any = diffrax.diffeqsolve(
        _terms(system, options.solver),
        solver,
        t0=0.0,
        t1=clock.knots[unvmap_max(clock.last) + 1],
        dt0=None,
        y0=start,
        saveat=diffrax.SaveAt(subs=saves, controller_state=shares_steps),
        stepsize_controller=controller,
        adjoint=AdjointWithTimes(adjoint, save_at),
        max_steps=max_steps,
        throw=False,
    )
    outputs = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), solution.ys[0])
    final = jax.tree.map(lambda x: x[0], solution.ys[1]) if options.keeps_final else None
    has_failed = jnp.asarray(solution.result != diffrax.RESULTS.successful)
    if shares_steps:
        has_failed |= solution.controller_state.effort.has_dropped_out
    steps = jnp.asarray(solution.stats["num_accepted_steps"])
    return without_probes(Solution(outputs, steps.astype(float), has_failed.astype(float), final))
