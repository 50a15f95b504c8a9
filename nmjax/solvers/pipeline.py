"""The way from a solver's task to its outcome, which every solver takes.

    problem → the levels that matter → kicks apart → fits → plan → compiled program → doubts

A method with a tolerance goes round from the fits to the program until its search ends. A result's
`chosen` goes round once, with the fits and the engine that it holds.
"""

from dataclasses import replace
from math import prod

from nmjax._jax.interrupts import stopping_if_left
from nmjax._util.fields import with_fields
from nmjax._util.precision import standard_promotion
from nmjax._util.progress import working
from nmjax._util.tracing import is_raising
from nmjax.baths.backend import Values
from nmjax.linalg.structure import Indices
from nmjax.methods.method import Method
from nmjax.methods.redfield import Redfield
from nmjax.methods.workload import LARGEST_UNSPECIALISED
from nmjax.problem.batches import batch_shape
from nmjax.problem.job import Job
from nmjax.problem.problem import Problem
from nmjax.problem.rotation.slips import warn_of_markov_frequencies
from nmjax.problem.sector import confined, embedded, reached_levels
from nmjax.runtime.outcome import Outcome
from nmjax.runtime.planning import is_bath_free, require_result_fits
from nmjax.runtime.runner import check_on_host
from nmjax.runtime.sharding import on_any_mesh
from nmjax.runtime.task import Task
from nmjax.solvers.kicking import with_kicks
from nmjax.solvers.single_run import run_once
from nmjax.solvers.tolerance import run_to_tolerance

_DEFAULT_METHOD = Redfield()


def as_method(method: Method | None) -> Method:
    if method is None:
        return _DEFAULT_METHOD
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be an instance such as nm.Redfield() or nm.HEOM(3), but got {method!r}."
        )
    return method


@working()
@stopping_if_left()
@standard_promotion()
@on_any_mesh
def run(task: Task, method: Method, problem: Problem, ts: Values | None) -> Outcome:
    """The task, for every member of a batch."""
    if method.memory_label is None:
        warn_of_markov_frequencies(problem.couplings, method.hermitian_fields.get("H_local"))
    job = Job(method, problem, ts, task.goal)
    levels = _levels_that_matter(task, method, job)
    if levels is None:
        return _run_on_all_levels(task, method, job)
    smaller = method.confined(levels)
    inside = Job(smaller, confined(problem, levels), ts, task.goal)
    outcome = _run_on_all_levels(task, smaller, inside)
    output = dict(outcome.output)
    for key in task.operators or ():
        if output.get(key) is not None:
            output[key] = embedded(output[key], levels, problem.dimension)
    remark = "levels", f"the {len(levels):,} of {problem.dimension:,} that the start reaches"
    record = replace(outcome.record, remarks=(remark, *outcome.record.remarks))
    # The chosen method must serve the whole problem again.
    whole = with_fields(outcome.method, **method.hermitian_fields)
    return outcome._replace(output=output, method=whole, record=record)


def _levels_that_matter(task: Task, method: Method, job: Job) -> Indices | None:
    """The levels to which the run can be confined, if that is exact and pays."""
    problem = job.problem
    may_be_confined = task.operators is not None and method._keeps_structure
    # A memory belongs to all the levels, since a later run may reach the others.
    has_memory = problem.store_final or problem.start is not None
    if not may_be_confined or has_memory or problem.dimension <= LARGEST_UNSPECIALISED:
        return None
    method.levels(problem)  # This refuses a Hamiltonian of the method's own that does not match.
    levels = reached_levels(problem, job.structure)
    if levels is None:
        return None
    members = prod(batch_shape((method, problem)))
    require_result_fits(members, task.size)
    try:
        # What is cut off must be good input too.
        check_on_host(method, problem.with_checkable_operators(), job.ts, members=1)
    except ValueError:
        if members > 1 and not is_raising():
            return None  # The program for all the levels will tell which members are bad.
        raise
    return levels


def _run_on_all_levels(task: Task, method: Method, job: Job) -> Outcome:
    task, job = with_kicks(task, method, job)
    tol = method._tolerance
    # Only the Lindblad equation can take kets and sparse matrices as they are.
    if tol is not None or not is_bath_free(method, job):
        job = job.with_problem(job.problem.with_dense_arrays())
    return run_once(task, method, job) if tol is None else run_to_tolerance(task, method, job, tol)
