"""Runs a planned computation: checked, batched, compiled, and never silently failed.

Concrete input is checked on the host, before anything compiles, and a failure is read there too.
So a plain call never calls back into Python.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.compiling import QuickJit, is_staged
from nmjax._jax.derivatives import expecting_derivative_in
from nmjax._jax.interrupts import StopFlag, stop_flag, stopped_by, wait_for
from nmjax._util.device import choices
from nmjax._util.errors import SolverError
from nmjax._util.fields import Traceable
from nmjax._util.precision import full_precision
from nmjax._util.tracing import (
    failures_as_nan,
    is_raising,
    is_traced,
    nan_derivatives_unless,
    nan_unless,
    raise_when_run,
)
from nmjax.baths.backend import Values
from nmjax.methods.method import Method
from nmjax.problem.batches import map_batch
from nmjax.problem.checks import Check, are_times, pulse_checks, value_checks
from nmjax.problem.problem import Problem, without_fit_records
from nmjax.runtime.memory import called_within_memory, is_near_limit
from nmjax.runtime.padding import Padded, padded
from nmjax.runtime.planning import Program
from nmjax.runtime.sharding import device_by_device
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computation, Task

_NOT_FINITE = (
    "The result holds NaN or inf. Check that every function of t is finite throughout, and that "
    "S(w) is finite at the Bohr frequencies (a sub-Ohmic S(0) is not). If so, the equation is "
    "unstable at this coupling: try Cumulant, or HEOM at a larger depth. A phase of over 1e13 "
    "radians is lost to rounding: go to a rotating frame."
)


class _Causes(eqx.Module):
    """The status and the message of each condition, carried out of a compiled function."""

    statuses: tuple[Status, ...] = eqx.field(static=True)
    messages: tuple[str, ...] = eqx.field(static=True)


class _Checked(NamedTuple):
    """What a compiled program returns, for each member.

    Attributes:
        failed: The number of the first condition that was not met, or −1.
        defect: How far the states are from being any.
    """

    output: PyTree
    status: Int[Array, "*batch"]
    failed: Int[Array, "*batch"]
    defect: Float[Array, "*batch"]
    causes: _Causes


class Running(NamedTuple):
    """A program that has been started. The host is free until it asks for the output."""

    checked: _Checked
    trimmed: Callable[[PyTree], PyTree]

    @property
    def defect(self) -> Float[Array, "*batch"]:
        return self.checked.defect

    def finished(self) -> tuple[PyTree, Int[Array, "*batch"]]:
        """The output and the status. A failure is raised, now or when a traced program runs."""
        output, status, failed, _, causes = self.checked
        if not is_traced(failed):
            wait_for(failed)
        output = self.trimmed(output)
        if not is_raising():
            return output, status
        if is_traced(failed):
            return raise_when_run((output, status), failed.max(), causes.messages)
        _raise_first_failure(np.asarray(failed), causes)
        return output, status


def start(task: Task, program: Program, ts: Values | None) -> Running:
    """Check the input, and start the computation for every member of the batch."""
    method, problem, _, padding = program.plan
    members = prod(program.batch)
    pending = check_on_host(method, problem, ts, members)
    # The records of fits are read on the host, and must not decide what is compiled.
    problem = without_fit_records(problem)
    given = Padded(problem, ts)
    # Inside a larger program, the caller's own shapes decide what is compiled.
    if padding is not None and not is_near_limit(program.needs) and not is_staged():
        given = padded(task, padding, problem, ts, program.batch)
    arguments = Traceable.of(method), given.problem, given.ts
    is_light = members == 1 and problem.dimension <= choices().largest_lightly_optimised
    quick = _LIGHT if is_light else _PLAIN
    jitted = quick.for_arguments(arguments)
    # The flag lies on one device.
    is_stoppable = jitted is quick.outermost and jax.sharding.get_abstract_mesh().empty
    flag = stop_flag() if is_stoppable else None
    static = task.compute, pending, program.block
    with expecting_derivative_in(arguments):
        checked = called_within_memory(jitted, static, (*arguments, flag), program.needs)
    return Running(checked, given.trimmed)


def _checks(method: Method, problem: Problem, ts: Values | None) -> list[Check]:
    shared = value_checks(problem, method.hermitian_fields, ts, method.memory_label is None)
    own = [] if problem.request is None else problem.request.checks(problem)
    return own + shared + method.checks(problem)


def check_on_host(
    method: Method, problem: Problem, ts: Values | None, members: int
) -> tuple[int, ...]:
    """Raise for bad concrete input, and return the numbers of the checks that are left."""
    # Inside `failures_as_nan`, a bad member must fail alone, which only the program can arrange.
    leaves_all = members > 1 and not is_raising()
    pending = []
    for index, check in enumerate(_checks(method, problem, ts)):
        passes = None if leaves_all else check.passes()
        if passes is None:
            pending.append(index)
        elif not passes:
            raise ValueError(check.message)
    return tuple(pending)


def _raise_first_failure(failed: np.ndarray, causes: _Causes) -> None:
    if failed.max() < 0:
        return
    members = np.argwhere(failed >= 0)
    member = tuple(members[0].tolist())
    message = causes.messages[failed[member]]
    if member:
        message += (
            f" This is member {member} of the batch, one of {len(members)} that failed; "
            "inside `with nm.failures_as_nan():` the others are kept."
        )
    is_bad_input = causes.statuses[failed[member]] == Status.BAD_INPUT
    raise (ValueError if is_bad_input else SolverError)(message)


@full_precision()
def _compiled(
    compute: Computation,
    pending: tuple[int, ...],
    block: int,
    method: Traceable,
    problem: Problem,
    ts: Array | None,
    flag: StopFlag | None,
) -> _Checked:
    def members(batch: tuple[Method, Problem], ts: Array | None) -> _Checked:
        def member(own: tuple[Method, Problem]) -> _Checked:
            return _checked_member(compute, pending, *own, ts)

        return map_batch(member, batch, block)

    with failures_as_nan(), stopped_by(flag):
        return device_by_device(members, (method.tree, problem), ts)


def _checked_member(
    compute: Computation,
    pending: tuple[int, ...],
    method: Method,
    problem: Problem,
    ts: Array | None,
) -> _Checked:
    every_check = _checks(method, problem, ts)
    checks = [every_check[index] for index in pending] + pulse_checks(problem)
    conditions = [
        Condition(test(jnp, *jax.lax.stop_gradient(values)), Status.BAD_INPUT, message)
        for test, values, message in checks
    ]
    # Bad times must not keep the integrator from reaching its end.
    safe_ts = ts
    if ts is not None and any(check.test is are_times for check in checks):
        safe_ts = jnp.where(are_times(jnp, ts, problem.t0), ts, problem.t0)
    output, more, defect = compute(method, problem, safe_ts)
    is_finite = jnp.isfinite(sum(jnp.sum(x) for x in jax.tree.leaves(output)))
    conditions += [*more, Condition(is_finite, Status.NOT_FINITE, _NOT_FINITE)]
    failed = jnp.int32(-1)
    for index, condition in reversed(list(enumerate(conditions))):
        failed = jnp.where(condition.ok, failed, index)
    failed = fusion_barrier(failed)
    causes = _Causes(tuple(x.status for x in conditions), tuple(x.message for x in conditions))
    # The index −1 finds the last entry.
    status = jnp.array([*causes.statuses, Status.OK], jnp.int32)[failed]
    is_ok = failed < 0
    output = nan_derivatives_unless(is_ok, nan_unless(is_ok, output), (method, problem, ts))
    return _Checked(output, status, failed, jax.lax.stop_gradient(defect), causes)


_PLAIN = QuickJit(_compiled, static_argnums=(0, 1, 2))
_LIGHT = QuickJit(_compiled, is_light=True, static_argnums=(0, 1, 2))
