"""Runs a computation on a problem: checked, batched, compiled, and never silently failed.

Concrete input is checked on the host, before anything compiles, and a failure is read there too.
So a plain call never calls back into Python.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.compiling import QuickJit, is_staged
from nmjax._jax.derivatives import expecting_derivative_in
from nmjax._util.device import choices
from nmjax._util.errors import SolverError
from nmjax._util.fields import Traceable, with_fields
from nmjax._util.limits import memory_tally, require_memory
from nmjax._util.precision import full_precision
from nmjax._util.progress import working
from nmjax._util.tracing import (
    failures_as_nan,
    is_raising,
    is_traced,
    nan_derivatives_unless,
    nan_unless,
    raise_when_run,
)
from nmjax.accuracy.bath_fitting import needs_fitting, with_fitted_baths, without_fit_records
from nmjax.accuracy.doubts import fit_doubts, state_doubt, with_doubts
from nmjax.accuracy.fit_error import fits_in
from nmjax.methods.method import Method
from nmjax.methods.redfield import Redfield
from nmjax.problem.batches import batch_shape, map_batch
from nmjax.problem.checks import Check, are_times, pulse_checks, value_checks
from nmjax.problem.job import Job, is_stiff
from nmjax.problem.problem import Problem
from nmjax.runtime.memory import called_within_memory, is_near_limit, prepared_in_blocks
from nmjax.runtime.padding import Padded, Padding
from nmjax.runtime.status import Condition, Status
from nmjax.solvers.continuation import require_continuable


class Computed(NamedTuple):
    """The output for one member, the conditions that it must meet, and its `readout.defect`."""

    output: PyTree
    conditions: list[Condition]
    defect: Array


class Outcome(NamedTuple):
    """The output and the status of every member, and the result's fields on what nmjax chose."""

    output: PyTree
    status: Array
    chosen: dict[str, Any]


Computation = Callable[[Method, Problem, Any], Computed]

_NOT_FINITE = (
    "The result holds NaN or inf. Check that every function of t is finite throughout, and that "
    "S(w) is finite at the Bohr frequencies (a sub-Ohmic S(0) is not). If so, the equation is "
    "unstable at this coupling: try Cumulant, or HEOM at a larger depth. A phase of over 1e13 "
    "radians is lost to rounding: go to a rotating frame."
)


class _Causes(eqx.Module):
    """The status and message of each condition, carried out of a compiled function."""

    causes: tuple[tuple[Status, str], ...] = eqx.field(static=True)


def as_method(method: Any) -> Method:
    if method is None:
        return Redfield()
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be an instance such as nm.Redfield() or nm.HEOM(3), but got {method!r}."
        )
    return method


@working()
def run(
    compute: Computation,
    method: Method,
    problem: Problem,
    ts: Any,
    *,
    size: int,
    copies: int = 1,
    is_probe: bool = False,
    padding: Padding | None = None,
) -> Outcome:
    """`compute` for every member of a batch.

    The output of a member has about `size` numbers, and takes `copies` solutions to compute. A
    probe is one of many trial runs, and raises no doubts. With `padding`, nearby numbers of times,
    terms and pulse pieces share one program.
    """
    members = prod(batch := batch_shape((method, problem)))
    job = Job(method, problem, ts)
    baths = None
    is_certain = False
    has_fits = bool(fits_in(problem))
    if needs_fitting(job):
        check_on_host(method, with_fields(problem, start=None, rho0=None), ts, members)
        problem, is_certain = with_fitted_baths(job)
        job = Job(method, problem, ts)
        is_certain = is_certain and not has_fits
        baths = tuple(coupling.given_bath for coupling in problem.couplings)
    require_continuable(method, problem)
    if method.stiff is None and is_stiff(job):
        method = with_fields(method, stiff=True)
    method = method.tuned(problem, job.run_scales)
    with memory_tally() as needs:
        require_memory(
            2 * members * size,
            "The result",
            "Ask for fewer times, keep only `e_ops`, or split a batch with `nm.sweep`.",
        )
        method, block = prepared_in_blocks(method, problem, ts, members, size, copies)
    pending = check_on_host(method, problem, ts, members)
    # The records of fits are read from `job`, and must not decide what is compiled.
    problem = without_fit_records(problem)
    padded = Padded(problem, ts)
    # Inside a larger program, the caller's own shapes decide what is compiled.
    if padding is not None and not is_near_limit(needs) and not is_staged():
        padded = padding.applied(compute, method, problem, ts, batch, size)
    arguments = Traceable.of(method), padded.problem, padded.ts
    is_light = members == 1 and problem.dimension <= choices().largest_lightly_optimised
    jitted = _LIGHT if is_light else _PLAIN
    with expecting_derivative_in(arguments):
        output, status, first, defect, causes = called_within_memory(
            jitted.for_arguments(arguments), (compute, pending, block), arguments, needs
        )
    # The program is running by now, so the host can judge the fits in the meantime.
    is_own_fit = baths is not None and not has_fits
    doubts = [] if is_certain or is_probe else fit_doubts(job, is_own_fit)
    output = padded.trimmed(output)
    if is_raising() and is_traced(first):
        messages = [message for _, message in causes.causes]
        output, status = raise_when_run((output, status), first.max(), messages)
    elif is_raising():
        _raise_first_failure(np.asarray(first), causes)
    doubts = [] if is_probe else [*doubts, state_doubt(defect)]
    return Outcome(*with_doubts(output, status, doubts), {"baths": baths})


def _checks(method: Method, problem: Problem, ts: Any) -> list[Check]:
    shared = value_checks(problem, method.hermitian_fields, ts, method.memory_label is None)
    own = [] if problem.request is None else problem.request.checks(problem)
    return own + shared + method.checks(problem)


def check_on_host(method: Method, problem: Problem, ts: Any, members: int) -> tuple[int, ...]:
    """Raise for bad concrete input, and return the numbers of the checks that are left."""
    pending = []
    is_left = members > 1 and not is_raising()
    for index, check in enumerate(_checks(method, problem, ts)):
        if is_left or (passes := check.passes()) is None:
            pending.append(index)
        elif not passes:
            raise ValueError(check.message)
    return tuple(pending)


def _raise_first_failure(first: np.ndarray, causes: _Causes) -> None:
    if first.max() < 0:
        return
    failed = np.argwhere(first >= 0)
    member = tuple(failed[0].tolist())
    status, message = causes.causes[first[member]]
    if member:
        message += (
            f" This is member {member} of the batch, one of {len(failed)} that failed; "
            "inside `with nm.failures_as_nan():` the others are kept."
        )
    raise (ValueError if status == Status.BAD_INPUT else SolverError)(message)


@full_precision()
def _compiled(
    compute: Computation,
    pending: tuple[int, ...],
    block: int,
    method: Traceable,
    problem: Problem,
    ts: Any,
) -> tuple[PyTree, Array, Array, Array, _Causes]:
    def member(own: tuple[Method, Problem]) -> tuple[PyTree, Array, Array, Array, _Causes]:
        checks = _checks(*own, ts)
        t0 = own[1].t0
        conditions = [
            Condition(test(jnp, *jax.lax.stop_gradient(values)), Status.BAD_INPUT, message)
            for test, values, message in [checks[i] for i in pending] + pulse_checks(own[1])
        ]
        # Bad times must not keep the integrator from reaching its end.
        may_be_bad = any(checks[i].test is are_times for i in pending)
        output, more, defect = compute(
            *own, jnp.where(are_times(jnp, ts, t0), ts, t0) if may_be_bad else ts
        )
        is_finite = jnp.isfinite(sum(jnp.sum(x) for x in jax.tree.leaves(output)))
        conditions += [*more, Condition(is_finite, Status.NOT_FINITE, _NOT_FINITE)]
        first = jnp.int32(-1)
        for index, each in reversed(list(enumerate(conditions))):
            first = jnp.where(each.ok, first, index)
        first = fusion_barrier(first)
        status = jnp.array([*(each.status for each in conditions), Status.OK], jnp.int32)[first]
        causes = _Causes(tuple(each[1:] for each in conditions))
        output = nan_derivatives_unless(first < 0, nan_unless(first < 0, output), (own, ts))
        return output, status, first, jax.lax.stop_gradient(defect), causes

    with failures_as_nan():
        return map_batch(member, (method.tree, problem), block)


_PLAIN = QuickJit(_compiled, static_argnums=(0, 1, 2))
_LIGHT = QuickJit(_compiled, is_light=True, static_argnums=(0, 1, 2))
