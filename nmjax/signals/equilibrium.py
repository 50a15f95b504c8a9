"""The stationary extended state from which a correlation starts."""

import jax.numpy as jnp
import numpy as np

from nmjax._jax.products import matmul, sum_of
from nmjax._util.fields import with_fields
from nmjax.methods.equation import Equation
from nmjax.methods.frame import Frame
from nmjax.methods.markov_limit import filtered_each, markov_coefficient
from nmjax.methods.method import Method
from nmjax.methods.readout import Final
from nmjax.methods.redfield import LongTimeEquation, Redfield
from nmjax.problem.problem import Problem
from nmjax.problem.sector import confined, embedded
from nmjax.runtime.status import Condition, Status
from nmjax.signals.diagrams import Diagram
from nmjax.signals.manifolds import Ladder, Manifold
from nmjax.solvers.steady import stationary_solution

_NEVER_DECAYS = (
    "The steady state is not unique, so some correlations never decay: something is conserved, as "
    "in a closed system or under pure dephasing. Add a coupling that breaks the symmetry, or pass "
    "a `rho0` to `correlation`. For optical lines, use `absorption_spectrum`."
)
_NO_EQUILIBRIUM = (
    "The levels with the same number of excitations have no single equilibrium: the baths do not "
    "connect them. Add a coupling that does, or use `correlation` with the `rho0` that you mean."
)
_NEVER_RELAXES = (
    "A bath has an exponent with no damping, at zero or at a frequency of the system, so it never "
    "relaxes around the state that the light meets. Give it a small Re nu, or for static disorder "
    "average over a batch of `H`."
)
SHIFT = True


def equilibrium(
    method: Method, problem: Problem, levels: tuple[int, ...] | None
) -> tuple[Final, list[Condition]]:
    """The steady state with its memory, or that of the system while it is confined to `levels`."""
    problem = with_fields(problem, rho0=None, store_final=True, currents=False, request=None)
    if levels is None:
        found = stationary_solution(method, problem)
        return found.final, _reworded(found.conditions, _NEVER_DECAYS)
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
    return Final(state, memory), _reworded(found.conditions, _NO_EQUILIBRIUM)


def relaxed_diagram(
    method: Redfield, problem: Problem, whole: Manifold, ladder: Ladder, count: int
) -> tuple[Diagram, list[Condition]]:
    """The levels with `count` excitations, in equilibrium with the baths."""
    index = np.flatnonzero(np.array(ladder.counts) == count)
    state = jnp.ones((1, 1), complex)
    conditions = []
    if len(index) > 1:
        problem = with_fields(problem, rho0=None, store_final=True, currents=False, request=None)
        relaxing = _Reorganised(lamb_shift=method.lamb_shift)
        found = stationary_solution(relaxing, confined(problem, index))
        state = found.final.state
        conditions = _reworded(found.conditions, _NO_EQUILIBRIUM)
    manifold = whole.on(ladder.levels(frozenset({(count, count)}), 0))
    can_settle = Condition(manifold.can_settle, Status.BAD_INPUT, _NEVER_RELAXES)
    diagram = Diagram.at_rest(manifold, embedded(state, index, problem.dimension))
    return diagram, [can_settle, *conditions]


class _Reorganised(Redfield):
    """Redfield's equation, in which the baths see levels that they have lowered by λQ².

    That is the same to second order. But it gives pigments with unequal baths the populations of
    their relaxed energies, which the plain equation misses by a factor of exp(Δλ/T).
    """

    def steady_equation(self, problem: Problem) -> Equation:
        frame = Frame(problem, jnp.ones(()))
        terms = [x._replace(A=x.A[..., 0], B=x.B[..., 0]) for x in frame.at().terms.members]
        h = frame.h
        if self.lamb_shift and SHIFT:
            at_zero = [markov_coefficient(x, jnp.zeros(()), x.B) * x.B for x in terms]
            shift = sum_of([matmul(x.A, own) for x, own in zip(terms, at_zero, strict=True)])
            h = h + (shift - shift.conj().T) / 2j
        baths = [term._replace(A=None, B=None) for term in terms]
        filtered = filtered_each(markov_coefficient, baths, h, [term.B for term in terms])
        return LongTimeEquation(frame, self.lamb_shift, jnp.stack(filtered)[..., None])


def _reworded(conditions: list[Condition], message: str) -> list[Condition]:
    return [x._replace(message=message) if x.status == Status.NOT_UNIQUE else x for x in conditions]
