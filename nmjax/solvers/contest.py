"""How `Exact` chooses between the hierarchy and the process tensor.

Neither's size is known before it has converged. So the one that is likely to be smaller goes first,
and only as far as the other would be expected to go. No trial is run twice.
"""

import numpy as np

from nmjax._util.errors import SolverError
from nmjax._util.limits import MemoryLimitError
from nmjax.accuracy.search import Search
from nmjax.methods.exact import Exact
from nmjax.methods.process_tensor.groups import groups_of, obstacle_to_tensor
from nmjax.methods.process_tensor.sampling import remembered_samples
from nmjax.problem.job import Job
from nmjax.runtime.task import Task
from nmjax.solvers.searching import Contender

# For one operator and for two: the auxiliary operators that cost as much as a typical tensor, and
# the matrices in a tensor's stack by which a smooth bath has converged.
_EVEN_HIERARCHY = 500, 8000
_USUAL_STACK = 300, 60**2
# A hierarchy is given up for the tensor at this many times the even size. After the tensor has had
# its turn, it may go further before the largest tensors are tried.
_BEFORE_TENSOR = 4
_AFTER_TENSOR = 100
# One that is likely to pass this many times the even size would take hours to better a tensor that
# has come within this many times the aim.
_HOPELESS = 30
_NEAR = 10
# A hierarchy typically converges after this many refinements.
_REFINEMENTS = 4


def winner(task: Task, exact: Exact, job: Job, aim: float) -> Contender:
    """The first that reaches this error, or else the one that comes closest."""
    problem = job.problem
    if remembered_samples(problem):
        return Contender(task, exact._tensor, job, exact.tol)
    hierarchy = Contender(task, exact._hierarchy, job, exact.tol)
    has_memory = problem.start is not None and problem.start.has_memory
    if has_memory or not problem.has_baths or obstacle_to_tensor(problem) is not None:
        return hierarchy
    tensor = Contender(task, exact._tensor, job, exact.tol)
    which = len(groups_of(problem)) - 1
    even = _EVEN_HIERARCHY[which] * problem.dimension**2
    turns = [
        (tensor, _USUAL_STACK[which] * problem.dimension**2),
        (hierarchy, _AFTER_TENSOR * even),
        (tensor, np.inf),
        (hierarchy, np.inf),
    ]
    likely = _likely_numbers(hierarchy, aim)
    if likely <= even:
        turns.insert(0, (hierarchy, _BEFORE_TENSOR * even))
    errors: dict[Contender, float] = {}
    failures: dict[Contender, Exception] = {}
    for contender, most_numbers in turns:
        is_hopeless = likely > _HOPELESS * even and errors.get(tensor, np.inf) <= _NEAR * aim
        if contender in failures or (contender is hierarchy and is_hopeless):
            continue
        try:
            errors[contender] = contender.best(Search(contender.trials, aim, most_numbers)).error
        except (SolverError, MemoryLimitError) as failure:
            failures[contender] = failure
            errors.pop(contender, None)
        if errors.get(contender, np.inf) <= aim:
            return contender
    if not errors:
        first, last = failures.values()
        reasons = dict.fromkeys([str(first), str(last)])
        raise type(last)(" ".join(reasons)) from first
    return min(errors, key=errors.__getitem__)


def _likely_numbers(hierarchy: Contender, aim: float) -> float:
    """The size at which it may converge. Finding it takes fits, and no run."""
    try:
        fit, order = Search(hierarchy.trials, aim, most_numbers=0).best().point
        # The first fit that is tried seldom turns out to serve.
        fit += hierarchy.trials.has_fit(fit + 1)
    except SolverError:
        return np.inf
    truncations = hierarchy.trials.truncations(fit)
    for _ in range(_REFINEMENTS):
        order = truncations.finer(order) or order
    return truncations.numbers(order)
