"""From a job to its plan: the method that is compiled, its engine, and its memory."""

from math import prod
from typing import NamedTuple

from nmjax._util.device import choices
from nmjax._util.limits import Need, limit_beside_work_arrays, memory_tally, require_memory
from nmjax._util.tracing import is_traced
from nmjax.linalg.blocks import most_at_once
from nmjax.methods.bath_free.method import BathFree
from nmjax.methods.method import Method
from nmjax.methods.plan import Plan
from nmjax.problem.batches import batch_shape
from nmjax.problem.job import Goal, Job
from nmjax.problem.problem import Problem
from nmjax.runtime.memory import MARGIN, MARGIN_IN_REVERSE
from nmjax.runtime.task import Task


class Program(NamedTuple):
    """All that is compiled for one job.

    Attributes:
        plan: The method's plan, with the method as its `prepare` returned it.
        batch: The shape of the batch.
        block: How many members are solved together.
        needs: The memory that it takes, by the formulas.
    """

    plan: Plan[Method]
    batch: tuple[int, ...]
    block: int
    needs: list[Need]


def is_bath_free(method: Method, job: Job) -> bool:
    """Whether the job is the Lindblad equation, whatever its method is called."""
    start = job.problem.start
    remembers_baths = start is not None and bool(start.baths or start.has_memory)
    if job.problem.has_baths or remembers_baths or job.goal is not Goal.EVOLUTION:
        return False
    return method.is_lindblad_without_baths


def require_result_fits(members: int, size: int) -> None:
    remedy = "Ask for fewer times, keep only `e_ops`, or split a batch with `nm.sweep`."
    require_memory(2 * members * size, "The result", remedy)


def make_program(task: Task, method: Method, job: Job) -> Program:
    """Plan a job whose baths are fitted, and refuse it if it cannot fit in memory."""
    batch = batch_shape((method, job.problem))
    members = prod(batch)
    problem = job.problem
    if is_bath_free(method, job):
        method = method._as_method(BathFree)
        problem = problem.with_density_matrix() if problem.couplings else problem
    method = method.tuned(problem, job.run_scales)
    plan = method.plan(job.with_problem(problem))
    block = _block(task, plan, job, members)
    with memory_tally() as needs:
        require_result_fits(members, task.size)
        prepared = _prepared(plan, task.copies, min(members, most_at_once(block)))
    return Program(plan._replace(method=prepared), batch, block, needs)


def _prepared(plan: Plan[Method], copies: int, members: int) -> Method:
    """The method, ready for so many members at once."""
    problem: Problem = plan.problem
    method = plan.method.prepare(problem, copies * members)
    require_memory(
        copies * members * plan.memory,
        f"Solving in dimension {problem.dimension:,} by {plan.method._engine},",
        "Truncate the system, keep only `e_ops`, or split a batch with `nm.sweep`."
        + (" Or leave out `stiff=True`." if plan.method.stiff else ""),
    )
    return method


def _block(task: Task, plan: Plan[Method], job: Job, members: int) -> int:
    """How many members to solve together, so as to stay well clear of the limit on memory."""
    block = min(members, choices().block_members)
    if members == 1:
        return block
    with memory_tally() as needs:
        _prepared(plan, task.copies, 1)
    # Any traced run may be differentiated later. Its tapes then take most of this margin.
    margin = MARGIN_IN_REVERSE if is_traced(plan.method, plan.problem, job.ts) else MARGIN
    each = task.size + sum(need.numbers for need in needs)
    room = limit_beside_work_arrays() / (margin * each)
    return block if room >= min(members, most_at_once(block)) else max(int(room) // 2, 1)
