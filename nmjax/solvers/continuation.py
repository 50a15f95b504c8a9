"""Handing a state with its memory from one run to the next."""

import jax.numpy as jnp
from jaxtyping import PyTree

from nmjax._util.fields import with_fields
from nmjax.integrate.ode import State
from nmjax.methods.blocks import STATE
from nmjax.methods.coupling_terms import joined
from nmjax.methods.method import Method
from nmjax.methods.readout import Final
from nmjax.methods.redfield import STEADY_HAMILTONIAN
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.problem import AFRESH, Problem


def extended_state(method: Method, problem: Problem, final: Final) -> ExtendedState:
    """`final`, with what a later run needs to know of how it was made. Its times are still zero."""
    baths = problem.baths if final.memory and STEADY_HAMILTONIAN not in final.memory else []
    return ExtendedState(
        final.state,
        jnp.zeros(()),
        jnp.zeros(()),
        final.memory,
        joined(baths, "c"),
        joined(baths, "nu"),
        method=method.memory_label,
        baths=problem.bath_layout,
        layout=method.memory_layout,
    )


def with_layout(output: PyTree, method: Method) -> PyTree:
    """An output whose extended states have the layout that the method knew before its program."""
    if not (isinstance(output, dict) and method._host_layout):
        return output
    states = {name: x for name, x in output.items() if isinstance(x, ExtendedState)}
    return output | {name: with_fields(x, layout=method._host_layout) for name, x in states.items()}


def starting_from(method: Method, problem: Problem, blocks: State, **changes: object) -> Problem:
    """The problem of a run that starts from this state and memory."""
    final = Final(blocks[STATE], {name: x for name, x in blocks.items() if name != STATE})
    start = extended_state(method, problem, final) if final.memory else None
    return with_fields(problem, rho0=final.state, ket=None, start=start, request=None, **changes)


def require_continuable(method: Method, problem: Problem) -> None:
    """Refuse to go on from `problem.start` if its memory would be lost, or misread."""
    start = problem.start
    # A state that has met no bath has nothing to remember, and can begin any run.
    if start is None or not (start.baths or start.has_memory):
        return
    if start.method != method.memory_label:
        held = "no memory" if start.method is None else f"the memory of {start.method}"
        raise ValueError(
            f"`rho0` holds {held}, so `method` {method.name} cannot continue from it. Use the "
            f"method that made it. {AFRESH}"
        )
    # The steady state of an exact bath has a memory for any fit of it.
    old, new = (
        layout if start.c.size else [(kind, len(sizes)) for kind, sizes in layout]
        for layout in (start.baths, problem.bath_layout)
    )
    if start.has_memory and old != new:
        raise ValueError(
            f"`rho0` remembers other baths than those in `couplings`: the kinds and numbers of "
            f"terms were {list(start.baths)}, and are now {list(problem.bath_layout)}. Keep the "
            f"same baths in the same order; to switch one off, set its operator to zero. {AFRESH}"
        )
