"""The adaptive loop. Under `vmap` a batch shares its steps, and each member can reject one.

The step-size control is that of Hairer and Wanner, Solving Ordinary Differential Equations II.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nmjax._jax.interrupts import may_go_on
from nmjax._jax.loops import select
from nmjax._jax.primitives import unvmap_max
from nmjax.integrate.collocation import Collocation
from nmjax.integrate.drive_samples import DriveSamples
from nmjax.integrate.effort import Effort
from nmjax.integrate.history import DenseStep, Log, Snapshot
from nmjax.integrate.ode import Cascade, Solution, SolverOptions
from nmjax.integrate.radau import tableau
from nmjax.integrate.schedule import (
    LAST_SIZE_INDEX,
    Outputs,
    advance,
    block_size,
    interval_to,
    padded,
    size_index_for,
    steps_in_segment,
    subdivided,
)
from nmjax.integrate.stepper import MIN_FACTOR, Stepper

# A substep that passes its limit by under two step sizes, each 9% longer, is kept.
_SUBSTEP_SLACK = 1.15
# A log has room for this many more substeps, for the rest of a batch once a member has dropped out.
_SPARE_SUBSTEPS = 2**18


class _Progress(NamedTuple):
    """The state of the loop.

    Attributes:
        point: Where the last accepted step ended.
        proposal: The length for the next step.
        longest_substep: The length that derivatives allow.
        steps: The accepted steps.
        effort: The substeps of all attempts, which `max_steps` limits.
    """

    point: Snapshot
    proposal: Float[Array, ""]
    longest_substep: Float[Array, ""]
    steps: Int[Array, ""]
    effort: Effort
    is_finished: Bool[Array, ""]
    outputs: Outputs
    log: Log | None


def stepper_of(options: SolverOptions) -> Stepper:
    return options.solver or Collocation(tableau(options.nodes))


def integrate_adaptively(
    ode: Cascade, ts: Float[Array, " times"], options: SolverOptions, *, keep_log: bool
) -> tuple[Solution, Log | None]:
    """Run to the last time. With `keep_log` the steps are split into substeps for derivatives."""
    stepper, state, first_step = stepper_of(options).beginning(ode)
    padded_ts = padded(ts)
    first = Snapshot.first(state)
    samples = DriveSamples.of(ode, ts)

    # One attempt rounds the proposed length down to the grid of step sizes, takes that step, and
    # keeps it if the error is small enough in every member of a batch. A rejected step goes
    # through the same code with nothing moved and no output inside it, so there is no branch.
    #
    # With a log, the step is also counted as a whole number of equal substeps, each short enough
    # for any derivative. The solution is still computed in one step. Only the adjoint, which
    # interpolates it, takes the substeps one by one.
    def attempt(progress: _Progress) -> _Progress:
        index, position, state = progress.point
        log = progress.log
        is_active = progress.effort.is_active
        count = None
        wanted = jnp.where(is_active, jnp.minimum(progress.proposal, options.max_step), jnp.inf)
        size_index = size_index_for(ode, position, wanted, stepper.stride)
        if keep_log:
            longest = jnp.where(is_active, progress.longest_substep, jnp.inf)
            finest = size_index_for(ode, position, longest, stepper.stride)
            size_index, count = subdivided(size_index, finest, stepper.stride)
            wanted = jnp.fmin(wanted, longest)
        reached, substeps = advance(position.fraction, size_index, count)
        interval, after = interval_to(ode, position, reached)
        step = stepper.step(ode, options, state, position.segment, interval, with_substep=keep_log)
        is_bad = step.is_bad
        factor = step.factor
        if samples is not None:
            misses_feature = samples.is_passed_over(
                ode, position.segment, interval, progress.outputs.count
            )
            is_bad = is_bad | misses_feature
            factor = jnp.where(misses_feature, MIN_FACTOR, factor)
        longest_substep = progress.longest_substep
        if keep_log:
            substep, _ = interval_to(ode, position, advance(position.fraction, size_index).fraction)
            # A step that diverged overstates its gain, so substeps shrink no faster than steps.
            longest_substep = jnp.fmax(step.longest_substep, MIN_FACTOR * substep.length)
            is_bad |= substep.length > _SUBSTEP_SLACK * longest_substep
        is_good = ~unvmap_max(is_bad & is_active)
        point = select(is_good, Snapshot(index + substeps, after, step.state), progress.point)
        if log is not None:
            dense_step = DenseStep(index, substeps, position, reached, step.nodes)
            log = log.with_attempt(progress.steps, size_index, dense_step, point)
        # A step that an edge cut short is no reason to shorten the next one.
        floor = jnp.where(factor < 1, 0, progress.proposal)
        proposal = jnp.maximum(interval.length * factor, floor)
        # A rejected step holds no outputs.
        interval = interval._replace(horizon=jnp.where(is_good, interval.horizon, -1))
        return _Progress(
            point=point,
            proposal=proposal,
            longest_substep=longest_substep,
            steps=jnp.where(is_good, progress.steps + 1, progress.steps),
            effort=progress.effort.after(
                jnp.where(size_index < LAST_SIZE_INDEX, substeps, jnp.inf),
                steps_in_segment(ode, position, wanted),
            ),
            is_finished=~unvmap_max(interval.horizon < jnp.finfo(ts.dtype).max),
            outputs=progress.outputs.extend(ode, padded_ts, block_size(ts), interval, step.values),
            log=log,
        )

    room = options.max_steps + _SPARE_SUBSTEPS if keep_log else 2**31 - 1
    start = _Progress(
        point=first,
        proposal=first_step,
        longest_substep=first_step,
        steps=first.index,
        effort=Effort.of(options.max_steps),
        is_finished=jnp.bool(False),
        outputs=Outputs.empty(ode, ts),
        log=Log.beginning_at(first, stepper.nodes, room) if keep_log else None,
    )

    def goes_on(progress: _Progress) -> Bool[Array, ""]:
        has_room = progress.point.index < room
        is_wanted = ~progress.is_finished & may_go_on(progress.steps)
        return is_wanted & unvmap_max(progress.effort.is_active) & has_room

    last = jax.lax.while_loop(goes_on, attempt, start)
    substeps = last.point.index.astype(float)
    unfinished = (~last.is_finished | last.effort.has_dropped_out).astype(float)
    final = last.point.state if options.keeps_final else None
    return Solution(last.outputs.trimmed(ts), substeps, unfinished, final), last.log
