"""Derivatives of a run of the adaptive loop, with the logged substeps held fixed.

Forward mode takes the substeps again and carries tangents along. Reverse mode is the discrete
adjoint. If substep n maps the state by y′ = F(y, p) and gives the outputs o = G(y, p), then the
cotangents obey, from the last substep to the first,

    ȳ = (∂F/∂y)ᵀ ȳ′ + (∂G/∂y)ᵀ ō,    p̄ += (∂F/∂p)ᵀ ȳ′ + (∂G/∂p)ᵀ ō.

This needs y at each substep, in reverse order. It comes from a tape of the latest steps. When the
adjoint runs off the tape, the steps before are solved again from a checkpoint, in the manner of
Griewank and Walther's Revolve, so that memory does not grow with the run.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nmjax._jax.derivatives import DerivativeRule, jvp_of, restrict
from nmjax._jax.primitives import unvmap_max
from nmjax.integrate.history import DenseStep, History, Log, Snapshot
from nmjax.integrate.ode import Cascade, Solution, SolverOptions, State, Values
from nmjax.integrate.schedule import (
    Outputs,
    advance,
    block_size,
    interval_to,
    output_forms,
    padded,
    read,
)
from nmjax.integrate.signal_probes import with_signal_probes, without_probes
from nmjax.integrate.stepper import StepInterval, StepOutcome
from nmjax.integrate.stepping import integrate_adaptively, stepper_of


class Args(NamedTuple):
    """What an integrator is given."""

    ode: Cascade
    ts: Float[Array, " times"]
    options: SolverOptions


@dataclass(frozen=True, eq=False)
class AdaptiveLoop(DerivativeRule):
    """The adaptive integration of (ode, ts, options).

    Attributes:
        is_used: Whether each output has a cotangent, once that is known.
        perturbed: The arguments in which it is being differentiated.
    """

    reuses_history: bool = True
    is_used: Solution | None = None
    perturbed: Args | None = None

    def value(self, args: Args) -> Solution:
        solution, _ = integrate_adaptively(*args, keep_log=False)
        return solution

    def forms(self, args: Args) -> Solution:
        ode, ts, options = args
        final = jax.eval_shape(ode.initial) if options.keeps_final else None
        count = jax.eval_shape(lambda: jnp.zeros((), ts.dtype))
        return Solution(output_forms(ode, len(ts)), count, count, final)

    def record(self, args: Args) -> tuple[Solution, Log | None]:
        ode, ts, options = args
        if self.perturbed is not None:
            ode = with_signal_probes(ode, self.perturbed.ode, options)
        solution, log = integrate_adaptively(ode, ts, options, keep_log=True)
        return without_probes(solution), log

    def for_derivative(self, perturbed: Args) -> DerivativeRule:
        # A second derivative keeps the steps of the first.
        return replace(self, perturbed=perturbed) if self.perturbed is None else self

    def for_cotangent(self, is_used: Solution) -> DerivativeRule:
        return replace(self, is_used=is_used)

    def higher_order(self) -> DerivativeRule:
        # Logged states carry no derivative of their own, which a second derivative needs.
        return AdaptiveLoop(reuses_history=False)

    def jvp(self, args: Args, perturbed: PyTree[bool], residuals: Log, tangent: PyTree) -> Solution:
        def replay(args: Args) -> Solution:
            ode, ts, options = args

            def substep(
                _number: Array, carry: tuple[Snapshot, Outputs]
            ) -> tuple[Snapshot, Outputs]:
                point, outputs = carry
                after, interval, step = _repeat(args, residuals, point)
                return after, outputs.extend(ode, padded(ts), block_size(ts), interval, step.values)

            first = Snapshot.first(ode.initial()), Outputs.empty(ode, ts)
            last, outputs = jax.lax.fori_loop(0, residuals.substeps, substep, first)
            final = last.state if options.keeps_final else None
            return Solution(outputs.trimmed(ts), jnp.zeros(()), jnp.zeros(()), final)

        return jvp_of(replay, args, perturbed, tangent)

    def vjp(
        self, args: Args, perturbed: PyTree[bool], residuals: Log, cotangent: Solution
    ) -> PyTree:
        ode, ts, options = args
        if self.is_used is None or options.keeps_final:
            return self._reverse(args, perturbed, residuals, cotangent)
        narrow = Args(ode.narrowed(self.is_used.outputs), ts, options)
        outputs = eqx.filter(cotangent.outputs, self.is_used.outputs)
        moving = _arranged_as(narrow, perturbed)
        found = self._reverse(narrow, moving, residuals, cotangent._replace(outputs=outputs))
        return _arranged_as(eqx.filter(args, perturbed), found)

    def _reverse(
        self, args: Args, perturbed: PyTree[bool], log: Log, cotangent: Solution
    ) -> PyTree:
        ode, ts, options = args
        # The outputs are read backward in blocks, the first of which may reach before the start.
        weights = jax.tree.map(
            lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(block_size(ts), 0)]), cotangent.outputs
        )

        def reverse_step(carry: _Backward) -> _Backward:
            index = carry.adjoint.index
            history = _recompute(args, log, carry.history, index)
            dense_step = history.tape.item(jnp.argmax(history.tape.items.holds(index)))
            reverse = partial(_reverse_substep, args, perturbed, log, weights, dense_step)
            adjoint = jax.lax.while_loop(
                lambda x: x.index >= dense_step.index, reverse, carry.adjoint
            )
            return _Backward(adjoint, history)

        start, start_vjp = jax.vjp(*restrict(lambda args: args.ode.initial(), args, perturbed))
        if self.reuses_history:
            history = log.history.of_blocks(start)
        else:
            history = History.beginning_at(Snapshot.first(start), stepper_of(options).nodes)
        for_args = _zeros(eqx.filter(args, perturbed))
        last = _Adjoint(
            log.substeps - 1, jnp.int32(len(ts)), cotangent.final or _zeros(start), for_args
        )
        at_end = _Backward(last, history)
        first = jax.lax.while_loop(lambda x: x.adjoint.index >= 0, reverse_step, at_end).adjoint
        return _add(first.for_args, *start_vjp(first.for_state))


class _Adjoint(NamedTuple):
    """The cotangents after substep `index`, from all but the first `unread` outputs."""

    index: Int[Array, ""]
    unread: Int[Array, ""]
    for_state: State
    for_args: PyTree


class _Backward(NamedTuple):
    """The state of the loop that goes back over the steps."""

    adjoint: _Adjoint
    history: History


class _Gathering(NamedTuple):
    """The outputs that are still unread, and the cotangents that the others have given."""

    unread: Int[Array, ""]
    for_args: PyTree
    for_interval: StepInterval
    for_values: PyTree


def _reverse_substep(
    args: Args,
    perturbed: PyTree[bool],
    log: Log,
    weights: PyTree,
    dense_step: DenseStep,
    adjoint: _Adjoint,
) -> _Adjoint:
    """One step of the adjoint recursion.

    The outputs inside the substep are interpolated from its nodes. So their cotangents are first
    gathered onto the nodes, a block of times at a time from the latest. One vector-Jacobian
    product through the substep then takes these, and the cotangent of its end, to its start.
    """
    ode, ts, options = args
    index, unread, for_state, for_args = adjoint
    rebuild, active = restrict(lambda args: args, args, perturbed)
    point, nodes = dense_step.part(index, log.size_indices[index], stepper_of(options).nodes)

    def substep(active: PyTree, state: State) -> tuple:
        _, interval, step = _repeat(rebuild(active), log, point._replace(state=state), nodes)
        return step.state, interval, step.values

    (_, interval, values), substep_vjp = jax.vjp(substep, active, point.state)
    size = block_size(ts)
    # A segment of no length at the very end holds no outputs.
    start = jnp.where(interval.start >= ode.edges[-1], jnp.inf, interval.start)

    def block_before(ts: Array, unread: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(jnp.append(jnp.full(size, -1.0), ts), unread, size)

    def reverse_block(last: _Gathering) -> _Gathering:
        unread = last.unread
        is_inside = block_before(ts, unread) >= start

        def outputs(active: PyTree, interval: StepInterval, values: PyTree) -> PyTree:
            ode, ts, _ = rebuild(active)
            found = read(ode, interval, values, block_before(ts, unread), is_inside)
            return jax.tree.map(
                lambda w, x: None if w is None else x, weights, found, is_leaf=lambda w: w is None
            )

        weight = jax.tree.map(
            lambda x: is_inside * jax.lax.dynamic_slice_in_dim(x, unread, size, -1), weights
        )
        _, outputs_vjp = jax.vjp(outputs, active, interval, values)
        for_args, for_interval, for_values = outputs_vjp(weight)
        return _Gathering(
            unread - jnp.sum(is_inside, dtype=jnp.int32),
            _add(last.for_args, for_args),
            _add(last.for_interval, for_interval),
            _add(last.for_values, for_values),
        )

    def has_output_inside(last: _Gathering) -> Bool[Array, ""]:
        return unvmap_max(block_before(ts, last.unread)[-1] >= start)

    nothing = _Gathering(unread, for_args, _zeros(interval), _zeros(values))
    gathered = jax.lax.while_loop(has_output_inside, reverse_block, nothing)
    from_substep, for_state = substep_vjp((for_state, gathered.for_interval, gathered.for_values))
    return _Adjoint(index - 1, gathered.unread, for_state, _add(gathered.for_args, from_substep))


def _repeat(
    args: Args, log: Log, point: Snapshot, known_nodes: dict[str, Values] | None = None
) -> tuple[Snapshot, StepInterval, StepOutcome]:
    """Take the logged substep from `point` again."""
    ode, _, options = args
    index, position, state = point
    reached = advance(position.fraction, log.size_indices[index]).fraction
    interval, after = interval_to(ode, position, reached)
    step = stepper_of(options).step(
        ode, options, state, position.segment, interval, is_replay=True, known_nodes=known_nodes
    )
    return Snapshot(index + 1, after, step.state), interval, step


def _recompute(args: Args, log: Log, history: History, index: Int[Array, ""]) -> History:
    """Get substep `index` on the tape, spreading checkpoints over the free slots on the way."""
    slots = history.stack.slots
    length = history.tape.slots

    def tape_substep(_number: Array, carry: tuple[Snapshot, History]) -> tuple[Snapshot, History]:
        point, history = carry
        after, _, step = _repeat(args, log, point)
        reached, substeps = advance(point.position.fraction, log.size_indices[point.index])
        dense_step = DenseStep(point.index, substeps, point.position, reached, step.nodes)
        return after, history.taped(point.index, dense_step)

    # Each pass starts at the last checkpoint before `index`, and solves a whole number of tape
    # lengths. If that reaches `index`, the tape holds it. If not, it leaves a new checkpoint.
    def approach(history: History) -> History:
        is_useful = (jnp.arange(slots) < history.height) & (history.stack.items.index <= index)
        height = jnp.sum(is_useful, dtype=jnp.int32)
        point = history.stack.item(height - 1)
        free = jnp.maximum(slots - height, 1)
        tapes = (index - point.index) // length
        # Gaps shrink with the free slots, so each fits whole when its turn comes.
        gap = length * jnp.where(tapes <= free, 1, jnp.minimum(2 * tapes // free, tapes))
        gap = jnp.minimum(gap, index + 1 - point.index)
        point, history = jax.lax.fori_loop(0, gap, tape_substep, (point, history))
        height = jnp.minimum(height + 1, slots)
        return History(history.stack.with_item(height - 1, point), height, history.tape)

    return jax.lax.while_loop(
        lambda history: ~history.tape.items.holds(index).any(), approach, history
    )


def _add(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, a, b)


def _arranged_as(like: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.structure(like).unflatten(jax.tree.leaves(tree))


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
