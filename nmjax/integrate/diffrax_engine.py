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
from jaxtyping import Array, Float, Int, PyTree

from nmjax._jax.derivatives import DerivativeRule, jvp_of, restrict, vjp_of
from nmjax._jax.host_checks import without_host_checks
from nmjax._jax.peak_memory import bytes_of
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import sum_of
from nmjax._util.limits import require_memory
from nmjax._util.precision import epsilon
from nmjax.integrate import diffrax_options as choice
from nmjax.integrate.adjoint import Args
from nmjax.integrate.faber import MAX_FACTOR, SAFETY, Faber
from nmjax.integrate.faber_solver import FaberSolver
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
from nmjax.integrate.step_memory import RememberedSteps
from nmjax.linalg.matrices import structureless

# Probes this small hold a derivative to ten times the tolerance of the solution.
_PROBE_SIZE = 0.1
_WAVE = "probe wave"
_PROBE = "probe of "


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
        return _integrate(args, None, with_probes=False)

    def for_derivative(self, perturbed: PyTree[bool]) -> DerivativeRule:
        return Diffrax(perturbed) if self.perturbed is None else self

    def higher_order(self) -> DerivativeRule:
        return Diffrax(is_inner=True)

    def record(self, args: Args) -> tuple[Solution, Any]:
        # The derivatives' own steps, so that the result says whether they run out.
        if isinstance(args[2].adjoint, diffrax.ForwardMode):
            return _integrate(args, None), None
        run = partial(_integrate, adjoint=choice.reverse_adjoint(args[2].adjoint))
        solution, pullback = jax.vjp(*restrict(run, args, self.perturbed))
        residuals, structure = jax.tree.flatten(pullback)
        self.pullbacks[tuple(map(jnp.shape, residuals))] = structure
        return solution, residuals

    def jvp(self, args: Args, perturbed: PyTree[bool], residuals: Any, tangent: PyTree) -> PyTree:
        run = partial(_integrate, adjoint=choice.forward_adjoint(args[2].adjoint))
        return jvp_of(run, args, perturbed, tangent)

    def vjp(
        self, args: Args, perturbed: PyTree[bool], residuals: Any, cotangent: Solution
    ) -> PyTree:
        if residuals is not None and jax.tree.leaves(perturbed) == jax.tree.leaves(self.perturbed):
            structure = self.pullbacks[tuple(map(jnp.shape, residuals))]
            return structure.unflatten(residuals)(cotangent)[0]
        adjoint = choice.reverse_adjoint(args[2].adjoint)
        run = partial(_integrate, adjoint=diffrax.DirectAdjoint() if self.is_inner else adjoint)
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

    def segment(self, s: Any, last: Int[Array, ""]) -> Int[Array, ""]:
        return jnp.minimum(jnp.sum(self.knots[1:-1] <= s, dtype=jnp.int32), last)

    def speed(self, segment: Int[Array, "..."]) -> Float[Array, "..."]:
        """dt/ds."""
        return (jnp.diff(self.edges) / jnp.diff(self.knots))[segment]

    def time(self, s: Any, segment: Int[Array, ""]) -> Float[Array, "1"]:
        return (self.edges[segment] + (s - self.knots[segment]) * self.speed(segment))[None]

    def position(self, ts: Float[Array, " times"]) -> Float[Array, " times"]:
        segments = jnp.minimum(jnp.searchsorted(self.edges, ts, side="right") - 1, self.last)
        s = self.knots[segments] + (ts - self.edges[segments]) / self.speed(segments)
        # Rounding must not put a time past its segment.
        return s - stop_gradient(jnp.maximum(s - self.knots[segments + 1], 0))


class _RealSystem:
    """A cascade as real arrays in units of one, with its probes."""

    def __init__(self, ode: Cascade, with_probes: bool) -> None:
        self.ode = ode
        self.clock = _Clock.of(ode)
        self.with_probes = with_probes
        blocks = ode.blocks()
        self.units = {n: 1.0 if b.unit is None else b.unit for n, b in blocks.items()}
        self.uncontrolled = {name for name, block in blocks.items() if block.unit is None}
        self.like = ode.initial()
        self.own = list(blocks)
        if with_probes:
            probes = {
                _PROBE + name: _PROBE_SIZE * structureless(block.initial)
                for name, block in blocks.items()
                if not block.is_quadrature
            }
            probes[_WAVE] = jnp.array([_PROBE_SIZE, 0], complex)
            self.like = self.like | probes
            self.units = self.units | dict.fromkeys(probes, 1.0)

    def to_real(self, name: str, y: Array) -> Array:
        return (jnp.stack([y.real, y.imag]) if jnp.iscomplexobj(y) else y) / self.units[name]

    def from_real(self, name: str, y: Array) -> Array:
        y = y * self.units[name]
        return jax.lax.complex(y[0], y[1]) if jnp.iscomplexobj(self.like[name]) else y

    def slopes(self, terms: Callable[[LinearODE, Values], list], s: Any, y: State) -> State:
        """dy/ds, of the `terms` of each block."""
        segment = self.clock.segment(s, unvmap_max(self.clock.last))
        t = self.clock.time(s, segment)
        speed = self.clock.speed(segment)
        slopes = {}

        def solve_block(name: str, block: LinearODE) -> Values:
            value = self.from_real(name, y[name])[..., None]
            slope = sum_of(terms(block, value) or [jnp.zeros_like(value)])
            slope = self.to_real(name, speed * jnp.broadcast_to(slope, value.shape)[..., 0])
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
        solve_block(_WAVE, LinearODE(self.like[_WAVE], source + 0j, diagonal=diagonal))

    def outputs(self, s: Any, y: State) -> PyTree:
        segment = self.clock.segment(s, self.clock.last)
        t = self.clock.time(s, segment)
        values = self.ode.right_hand_side(
            t, segment, lambda name, _: self.from_real(name, y[name])[..., None]
        )
        return jax.tree.map(lambda x: x[..., 0], self.ode.observe(t, values))

    def final(self, y: State) -> State:
        return {name: self.from_real(name, y[name]) for name in self.own}

    def controlled(self, y: State) -> list[Array]:
        return [x for name, x in y.items() if name not in self.uncontrolled]


def _nonstiff(block: LinearODE, y: Values) -> list[Values]:
    source = [] if block.source is None else [block.source]
    return block.nonstiff_terms(y, with_tangent_only=True) + source


def _stiff(block: LinearODE, y: Values) -> list[Values]:
    return [] if block.diagonal is None else [-block.diagonal * y]


class _Setup(NamedTuple):
    """What `diffeqsolve` is given, with functions of (s, y, args) for what is saved."""

    terms: Any
    solver: Any
    start: PyTree
    first_step: Float[Array, ""]
    controlled: Callable[[PyTree], list[Array]]
    outputs: Callable
    final: Callable


def _for_any_solver(ode: Cascade, solver: Any, with_probes: bool) -> _Setup:
    system = _RealSystem(ode, with_probes)
    start = {name: system.to_real(name, y) for name, y in system.like.items()}
    if choice.is_implicit(solver):
        unknowns = sum(y.size for y in start.values())
        require_memory(
            3 * unknowns**2,
            f"The dense Jacobian of an implicit `solver`, for {unknowns:,} unknowns,",
            "Use an explicit solver, or leave `solver` out: the default is implicit in the decay.",
        )

    def term(terms: Callable) -> diffrax.ODETerm:
        # This closes over the equation, since diffrax warns of complex values in `args`. diffrax
        # traces it many times, and `jit` makes that once.
        slopes = jax.jit(lambda s, y: system.slopes(terms, s, y))
        return diffrax.ODETerm(lambda s, y, _: slopes(jnp.asarray(s, float), y))

    terms = term(lambda block, y: _nonstiff(block, y) + _stiff(block, y))
    if choice.is_imex(solver):
        terms = diffrax.MultiTerm(term(_nonstiff), term(_stiff))
    outputs = jax.jit(lambda s, y: system.outputs(s, y))
    saved = lambda s, y, _: outputs(jnp.asarray(s, float), y), lambda _, y, __: system.final(y)
    return _Setup(terms, solver, start, 0.01 * ode.first_step, system.controlled, *saved)


def _for_faber(ode: Cascade, solver: Faber) -> _Setup:
    clock = _Clock.of(ode)
    solver, start, first_step = solver.beginning(ode)

    def locate(s0: Any, s1: Any) -> tuple[Cascade, Array, Array]:
        segment = clock.segment((s0 + s1) / 2, unvmap_max(clock.last))
        return ode, segment, (s1 - s0) * clock.speed(segment)

    def outputs(s: Any, y: PyTree, _: Any) -> PyTree:
        kept = ode.observe(clock.time(s, clock.segment(s, clock.last)), y["values"])
        return jax.tree.map(lambda x: x[..., 0], kept)

    shapes = jax.eval_shape(
        lambda: ode.right_hand_side(ode.edges[:1], clock.last, lambda n, _: start[n][..., None])
    )
    values = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    name = next(iter(start))
    return _Setup(
        diffrax.ODETerm(lambda s, y, _: y),
        FaberSolver(solver.degree, locate),
        {"blocks": start, "values": values, "probe": jnp.zeros(())},
        first_step,
        lambda y: [y["blocks"][name], y["probe"]],
        outputs,
        lambda s, y, _: y["blocks"],
    )


def _controller(setup: _Setup, ode: Cascade, options: SolverOptions, save_at: Array) -> Any:
    clock = _Clock.of(ode)
    is_implicit = choice.is_implicit(setup.solver)

    def norm(y: PyTree) -> Float[Array, ""]:
        return jnp.stack([abs(x).max(initial=0) for x in setup.controlled(y)]).max()

    fastest = stop_gradient(clock.speed(jnp.arange(len(clock.edges) - 1)).max())
    is_faber = isinstance(setup.solver, FaberSolver)
    controller = diffrax.PIDController(
        rtol=options.rtol,
        atol=options.atol,
        dtmax=-unvmap_max(-jnp.fmin(options.max_step / fastest, 1)),
        # An implicit solver rejects steps for ever once it meets NaN, unless they have a floor.
        dtmin=epsilon() ** 2 if is_implicit else None,
        force_dtmin=not is_implicit,
        norm=norm,
        **({"safety": SAFETY, "factormax": MAX_FACTOR} if is_faber else {}),
    )
    jumps = clock.knots[1:-1] if len(clock.knots) > 2 else None
    has_narrow_features = jax.eval_shape(lambda: ode.witness(save_at, None)) is not None
    is_free = is_faber or (choice.interpolates_well(setup.solver) and not has_narrow_features)
    if jumps is None and is_free:
        return controller
    stops = None if is_free else stop_gradient(save_at)
    remembering = RememberedSteps(controller)  # pyright: ignore
    return diffrax.ClipStepSizeController(remembering, step_ts=stops, jump_ts=jumps)


def _integrate(args: Args, adjoint: Any, with_probes: bool = True) -> Solution:
    """Without an `adjoint`, the loop has no derivative to prepare for."""
    ode, ts, options = args
    clock = _Clock.of(ode)
    solver = options.solver
    is_faber = isinstance(solver, Faber)
    setup = _for_faber(ode, solver) if is_faber else _for_any_solver(ode, solver, with_probes)
    save_at = clock.position(ts)
    saves = [diffrax.SubSaveAt(ts=save_at, fn=setup.outputs)]
    if options.keeps_final:
        saves.append(diffrax.SubSaveAt(t1=True, fn=setup.final))
    if options.adjoint is None and isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint):
        adjoint = choice.checkpoints_for(bytes_of(jax.tree.leaves(setup.start)))
    solver, adjoint = choice.compatible(setup.solver, adjoint or diffrax.ForwardMode())
    controller = _controller(setup, ode, options, save_at)
    is_shared = not choice.is_implicit(solver)
    if is_shared:
        controller = SharedController(controller, options.max_steps, adjoint)
    with without_host_checks():
        solution: Any = diffrax.diffeqsolve(
            setup.terms,
            solver,
            t0=0.0,
            t1=clock.knots[unvmap_max(clock.last) + 1],
            dt0=-unvmap_max(-jnp.fmin(stop_gradient(setup.first_step / ode.edges[-1]), 1)),
            y0=setup.start,
            saveat=diffrax.SaveAt(subs=saves, controller_state=is_shared),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=controller.most_steps if is_shared else options.max_steps,
            throw=False,
        )
    outputs = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), solution.ys[0])
    final = jax.tree.map(lambda x: x[0], solution.ys[1]) if options.keeps_final else None
    has_failed = jnp.asarray(solution.result != diffrax.RESULTS.successful)
    has_failed |= is_shared and solution.controller_state[0].has_dropped_out
    steps = jnp.asarray(solution.stats["num_accepted_steps"])
    return Solution(outputs, steps.astype(float), has_failed.astype(float), final)
