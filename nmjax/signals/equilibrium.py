"""The stationary extended state from which a correlation starts."""

import numpy as np

from nmjax._util.fields import with_fields
from nmjax.methods.method import Method
from nmjax.methods.readout import Final
from nmjax.problem.problem import Problem
from nmjax.problem.sector import confined, embedded
from nmjax.runtime.status import Condition, Status
from nmjax.solvers.steady import stationary_solution

_NEVER_DECAYS = (
    "The steady state is not unique, so some correlations never decay: something is conserved, as "
    "in a closed system or under pure dephasing. Add a coupling that breaks the symmetry, or pass "
    "a `rho0` to `correlation`. For optical lines, use `absorption_spectrum`."
)
NO_EQUILIBRIUM = (
    "The levels with the same number of excitations have no single equilibrium: the baths do not "
    "connect them. Add a coupling that does, or use `correlation` with the `rho0` that you mean."
)


def equilibrium(
    method: Method, problem: Problem, levels: tuple[int, ...] | None
) -> tuple[Final, list[Condition]]:
    """The steady state with its memory, or that of the system while it is confined to `levels`."""
    problem = with_fields(problem, rho0=None, store_final=True, currents=False, request=None)
    if levels is None:
        found = stationary_solution(method, problem)
        return found.final, reworded(found.conditions, _NEVER_DECAYS)
    index = np.array(levels)
    size = problem.dimension
    found = stationary_solution(method.confined(index), confined(problem, index))

    state = embedded(found.final.state, index, size)
    memory = found.final.memory
    linear = memory.keys() & method.linear_memory
    if linear:
        # Such a memory lives on the same levels as the state.
        memory = memory | {name: embedded(memory[name], index, size) for name in linear}
    elif memory:
        # This memory belongs to the operators on all the levels, and not to the state.
        memory = stationary_solution(method, problem, given=state).final.memory
    return Final(state, memory), reworded(found.conditions, NO_EQUILIBRIUM)


def reworded(conditions: list[Condition], message: str) -> list[Condition]:
    return [x._replace(message=message) if x.status == Status.NOT_UNIQUE else x for x in conditions]
