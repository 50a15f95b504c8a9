"""Absorption and emission under Redfield's equation, whose rates still grow after the pulse.

The coherence is followed in time, and transformed as it goes, until it has died or the baths have
forgotten the pulse. From then on its generator K is constant, and the rest of the transform is

    ∫_T^∞ exp(iωt) σ(t) dt = exp(iωT) (−iω − K)⁻¹ σ(T).

So no line is cut off, and a narrow one costs no more than the baths' memory does. `absorption.py`
does this faster for a coherence whose bra stays in one level.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int

from nmjax._jax.loops import select, skipped_unless
from nmjax._jax.products import matmul
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.precision import epsilon, is_double
from nmjax.baths.backend import Values
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, LinearODE, SolverOptions
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import max_norm
from nmjax.linalg.resolvent import Resolved, resolvent
from nmjax.linalg.waves import cis
from nmjax.methods.method import Method
from nmjax.methods.readout import defect
from nmjax.methods.redfield import Redfield
from nmjax.problem.checks import Check, are_finite, matrix_checks
from nmjax.problem.job import Goal, frozen
from nmjax.problem.problem import Problem
from nmjax.problem.requests import Request
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computed, Task
from nmjax.signals import absorption
from nmjax.signals.absorption import Line
from nmjax.signals.diagrams import (
    Diagram,
    Generator,
    Interval,
    Tensor,
    coupling_size,
    fastest_rate,
    filtered_now,
    require_room,
)
from nmjax.signals.dipoles import blended
from nmjax.signals.manifolds import Ladder, Manifold
from nmjax.signals.mean_force import relaxed_diagram
from nmjax.solvers.pipeline import run

# Each stretch doubles the time that has been followed, and has an equal share of `max_steps`.
_STRETCHES = 32

_NEVER_SETTLES = (
    "A line has not decayed within `max_steps`, and the baths still remember the pulse: a mode is "
    "undamped or nearly so. Give the line a lifetime with a Lindblad operator, damp the mode, "
    "narrow the range of `ws`, or raise `max_steps`."
)
_UNDAMPED = (
    "A line among `ws` has no width: its correlation never decays, so the spectrum holds a delta "
    "function. Give it a lifetime with a Lindblad operator, or use `correlation`."
)


class _Line(Request):
    """The part of the dipole that acts first, and the frequencies that it then meets.

    Attributes:
        weights: That of each component, whose line shapes are summed.
        gap: What is still to be taken out of H, for each excitation.
        start: The number of excitations before the pulse, which is the other of 0 and 1 after it.
    """

    ws: Float[Array, "..."]
    dipoles: Complex[Array, "*batch components d d"] = batch_field(3)
    weights: Float[Array, "*batch components"] = batch_field(1)
    gap: Float[Array, ""]
    ladder: Ladder
    start: int = eqx.field(static=True)

    @property
    def follows_growing_rates(self) -> bool:
        return True

    @property
    def B(self) -> Complex[Array, "*batch d d"]:
        """The one operator by whose lines the equation is judged."""
        return blended(self.dipoles)

    @property
    def levels(self) -> tuple[int, ...]:
        """Those among which the system has settled."""
        return self.ladder.levels_with(self.start)

    @property
    def frequency(self) -> Values:
        return abs(frozen(self.ws)).max() + abs(frozen(self.gap))

    def checks(self, problem: Problem) -> list[Check]:
        is_finite = Check(are_finite, (self.ws,), "`ws` holds NaN or inf. Pass finite values.")
        return [is_finite, *matrix_checks("dipole", self.dipoles, False)]


def line_shape(
    method: Redfield,
    problem: Problem,
    ladder: Ladder,
    gap: Float[Array, ""],
    ws: Float[Array, "..."],
    dipole: Complex[Array, "*batch components d d"],
    weights: Float[Array, "*batch components"],
    start: int,
) -> Float[Array, "*batch ws"]:
    """Σ weight 2 Re ∫ exp(iωt) Tr[dipole† U(t) dipole ρ] dt, where ρ has `start` excitations."""
    request = _Line(ws, dipole, weights, gap, ladder, start)
    task = Task(_line_shape, Goal.SPECTRUM, size=64 * ws.size + 32 * problem.dimension**2)
    return run(task, method, with_fields(problem, request=request), None).output["values"]


def _line_shape(method: Method, problem: Problem, _: None) -> Computed:
    line = problem.request
    assert isinstance(line, _Line) and isinstance(method, Redfield)
    ladder = line.ladder
    whole = Manifold.whole(problem, np.array(ladder.counts), line.gap)
    size = max_norm(line.dipoles)
    dipoles = line.dipoles / jnp.where(size > 0, size, 1)
    ws = jnp.where(jnp.isfinite(line.ws), line.ws, 0).ravel()
    options = method._solver_options(problem)
    if not line.start and method.lamb_shift and method.solver is None and absorption.serves(ladder):
        found = absorption.absorbed(whole, ladder, dipoles, line.weights, ws, options)
        conditions = []
        distance = jnp.zeros(())
    else:
        at_rest, conditions = relaxed_diagram(method, problem, whole, ladder, line.start)
        is_sound = jnp.array([condition.ok for condition in conditions]).all()
        blocks = ladder.filled_from(frozenset({(1 - line.start, line.start)}))
        kets, bras = (ladder.levels(blocks, side) for side in (0, 1))

        def of_component(dipole: Matrix) -> Line:
            diagram = at_rest.from_left(dipole, whole.on(kets))
            if len(bras) > at_rest.bra.manifold.size:
                diagram = diagram.from_right(whole.vectors, whole.on(bras))
            require_room(diagram, "This line shape", len(dipoles))
            return _of_diagram(diagram, dipole.conj().T, ws, options, method.lamb_shift, is_sound)

        found = _summed(of_component, dipoles, line.weights)
        distance = defect(at_rest.tensor[..., None])[0]
    conditions.append(Condition(found.is_settled, Status.OUT_OF_STEPS, _NEVER_SETTLES))
    conditions.append(Condition(~found.is_undamped, Status.NOT_UNIQUE, _UNDAMPED))
    output = {"values": (2 * size**2 * found.values.real).reshape(line.ws.shape)}
    return Computed(output, conditions, distance)


def _summed(line_of: Callable[[Matrix], Line], dipoles: Array, weights: Array) -> Line:
    if len(dipoles) == 1:
        found = line_of(dipoles[0])
        return found._replace(values=weights[0] * found.values)
    values, is_settled, is_undamped = jax.vmap(line_of)(dipoles)
    return Line((weights[:, None] * values).sum(axis=0), is_settled.all(), is_undamped.any())


def _of_diagram(
    diagram: Diagram,
    measured: Matrix,
    ws: Float[Array, " ws"],
    options: SolverOptions,
    lamb_shift: bool,
    is_sound: Bool[Array, ""],
) -> Line:
    last = _transformed(diagram, diagram.covector(measured), ws, options, lamb_shift, is_sound)
    settled = diagram.after(last.time, last.tensor).without_past()
    tail = _tail(settled, settled.covector(measured), ws, lamb_shift)
    values = last.transform + cis(ws * last.time) * tail.values
    return Line(values, last.is_settled, tail.is_undamped)


class _Transform(Interval):
    """An interval that also integrates exp(iωt) times its signal, from the time `start` on."""

    covector: Tensor
    ws: Float[Array, " ws"]
    start: Float[Array, ""]
    so_far: Complex[Array, " ws"]

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return super().frequency(t) + max_norm(self.ws)

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> Array:
        tensors, _ = self.evolved(t, solve_block)
        signal = (self.covector[..., None] * tensors).reshape(-1, len(t)).sum(axis=0)
        source = cis(self.ws[:, None] * (self.start + t)) * signal
        unit = 1 / (fastest_rate(self.diagram) + max_norm(self.ws))
        solve_block("transform", LinearODE(self.so_far, source, unit=unit))
        return signal


class _Progress(NamedTuple):
    """The tensor at `time`, and the transform up to then."""

    time: Float[Array, ""]
    tensor: Tensor
    transform: Complex[Array, " ws"]
    is_settled: Bool[Array, ""]
    goes_on: Bool[Array, ""]


def _transformed(
    diagram: Diagram,
    covector: Tensor,
    ws: Float[Array, " ws"],
    options: SolverOptions,
    lamb_shift: bool,
    is_sound: Bool[Array, ""],
) -> _Progress:
    """Follow the coherence until a constant generator serves for the rest."""
    steps = max(options.max_steps // _STRETCHES, min(options.max_steps, 64))
    options = with_fields(options, keeps_final=True, max_steps=steps)
    shortest = 16 / (fastest_rate(diagram) + max_norm(ws))

    def stretch(last: _Progress) -> _Progress:
        now = diagram.after(last.time, last.tensor)
        # A member of a batch that has ended must not hold the others back.
        duration = jnp.where(last.goes_on, jnp.maximum(last.time, shortest), 0)
        given = now, filtered_now(now), duration, lamb_shift
        ode = _Transform(*given, covector, ws, last.time, last.transform)
        _, _, unfinished, final = integrate(ode, duration[None], options)
        assert final is not None
        time = last.time + duration
        tensor = final["tensor"][0]
        later = stop_gradient((diagram, time, tensor, final["ket"], final["bra"]))
        error = _error_of_settling(*later)
        is_settled = ~(error > options.rtol) & (unfinished == 0)
        goes_on = ~is_settled & (unfinished == 0)
        return select(
            last.goes_on, _Progress(time, tensor, final["transform"], is_settled, goes_on), last
        )

    def if_needed(last: _Progress, _: None) -> tuple[_Progress, None]:
        return skipped_unless(last.goes_on, stretch, last), None

    nothing = jnp.zeros(len(ws), complex)
    first = _Progress(jnp.zeros(()), diagram.tensor, nothing, jnp.bool(False), is_sound)
    return jax.lax.scan(jax.checkpoint(if_needed), first, length=_STRETCHES)[0]


def _error_of_settling(
    first: Diagram, time: Float[Array, ""], tensor: Tensor, ket: Array, bra: Array
) -> Float[Array, ""]:
    """How far the signal can come to differ from that of the generator as it is at `time`."""
    outer = coupling_size(first)
    sides = first.ket.manifold, first.bra.manifold
    nu = sides[0].nu.T
    left = jnp.exp(-nu.real * time)
    # The rates have yet to change by the memory that is left.
    changes = [jnp.where(x.strengths > 0, x.strengths / x.detunings, 0) for x in sides]
    changes += [abs(interval.filtered) for interval in first.past]
    change = outer * sum((left * x.max(axis=(-2, -1))).sum() for x in changes)
    # That counts for as long as the slowest entry lives.
    ket_rates, bra_rates = (
        jnp.diagonal(matmul(x.A, own).sum(axis=0) + x.loss).real
        for x, own in zip(sides, (ket, bra), strict=True)
    )
    ket_own, bra_own = (jnp.diagonal(x.A, 0, 1, 2) for x in sides)
    kept = ket_own.T @ jnp.diagonal(bra, 0, 1, 2).conj() + jnp.diagonal(ket, 0, 1, 2).T @ bra_own
    kept += jnp.diagonal(sides[0].jumps, 0, 1, 2).T @ jnp.diagonal(sides[1].jumps, 0, 1, 2).conj()
    slowest = (ket_rates[:, None] + bra_rates - kept.real).min()
    slowest = jnp.maximum(slowest, epsilon() ** 0.5 * _scale(first.after(time, tensor)))
    # A vibration can bring a signal back, by up to the exponential of its Huang-Rhys factor.
    strength = outer * sum(x.strengths.max(axis=(-2, -1)) for x in sides)
    is_ringing = abs(nu.imag) > nu.real
    revival = jnp.where(is_ringing, 4 * left * strength / abs(nu) ** 2, 0).sum()
    logarithm = jnp.log(max_norm(tensor)) + jnp.minimum(revival, 1 / epsilon())
    return jnp.minimum(jnp.exp(logarithm), change / slowest)


def _scale(diagram: Diagram) -> Float[Array, ""]:
    """The size of the rates and frequencies of which the generator is a sum."""
    scale = max_norm(diagram.bohr)
    for manifold, age in stop_gradient((diagram.ket, diagram.bra)):
        sizes = manifold.strengths / jnp.maximum(manifold.detunings, 1 / age)
        rates = jnp.where(manifold.strengths > 0, sizes, 0).sum(axis=0)
        scale += coupling_size(diagram) * max_norm(rates) + max_norm(manifold.loss)
    return jnp.where(scale > 0, scale, fastest_rate(diagram))


def _tail(
    diagram: Diagram, covector: Tensor, ws: Float[Array, " ws"], lamb_shift: bool
) -> Resolved:
    """The transform from now on, with the generator as it is now."""
    ket, bra = filtered_now(diagram)
    generator = Generator(diagram, (ket[..., None], bra[..., None]), jnp.zeros(1), lamb_shift)
    shape = diagram.tensor.shape

    # The resolvent takes a real map. On the real and imaginary parts, K has the vector (σ, −iσ).
    def apply(x: Float[Array, "n k"]) -> Float[Array, "n k"]:
        tensors = jax.lax.complex(*x.reshape(2, *shape, -1))
        slopes = generator.apply(tensors) - generator.diagonal * tensors
        return jnp.stack([slopes.real, slopes.imag]).reshape(x.shape)

    # The norms that the resolvent takes of a decayed tensor would underflow.
    size = max_norm(diagram.tensor)
    is_left = size > epsilon() ** 2
    sigma = jnp.where(is_left, diagram.tensor.ravel() / jnp.where(is_left, size, 1), 0)
    found = resolvent(
        apply,
        jnp.concatenate([covector.ravel(), jnp.zeros(covector.size)]),
        jnp.concatenate([sigma, -1j * sigma]),
        -1j * ws,
        tol=1e-10 if is_double() else 1e-6,
        scale=_scale(diagram),
        is_factorised=True,
        seeks_poles=True,
    )
    return Resolved(size * found.values, found.is_undamped & (size > epsilon() ** 0.5))
