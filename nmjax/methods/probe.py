"""What kind of equation a method builds, found by tracing it. Nothing is compiled or computed."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax._util.fields import Traceable
from nmjax._util.tracing import failures_as_nan
from nmjax.integrate.ode import LinearODE
from nmjax.methods.blocks import STATE, Block
from nmjax.methods.equation import Equation
from nmjax.problem.batches import map_batch
from nmjax.problem.problem import Problem


class BuildsEquations(Protocol):
    def equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation: ...

    def steady_equation(self, problem: Problem) -> Equation: ...


@jax.tree_util.register_static
@dataclass(frozen=True)
class EquationKind:
    """What decides the engines that can solve an equation.

    Attributes:
        is_markovian: As the equation declares it.
        has_own_solution: Whether it overrides `Equation.solve`, and has not declared that it
            still ends there.
        has_dissipator: Whether the state's equation gives its `Dissipator`, as GMRES needs.
        is_covariant: Whether it holds in any moving basis. It must then take all its operators from
            `now`, and leave all that H does to `operator_block`.
    """

    is_markovian: bool = False
    has_own_solution: bool = False
    has_dissipator: bool = False
    is_covariant: bool = False


def equation_kind(method: BuildsEquations, problem: Problem, is_steady: bool) -> EquationKind:
    """The kind of the equation of a prepared method. JAX remembers it for each set of shapes."""
    with failures_as_nan():
        return _kind.eval_shape(Traceable.of(method), problem, is_steady)


def _traced_kind(method: Traceable, problem: Problem, is_steady: bool) -> EquationKind:
    of_member = _steady_kind if is_steady else _evolving_kind
    kinds = []
    map_batch(lambda member: kinds.append(of_member(*member)), (method.tree, problem), 1)
    return kinds[0]


_kind = jax.jit(_traced_kind, static_argnums=2)


def _evolving_kind(method: BuildsEquations, problem: Problem) -> EquationKind:
    equation = method.equation(problem, jnp.ones(()))
    solves_itself = type(equation).solve is not Equation.solve
    return EquationKind(equation.is_markovian, solves_itself and not equation._solves_by_engine)


def _steady_kind(method: BuildsEquations, problem: Problem) -> EquationKind:
    equation = method.steady_equation(problem)
    blocks: dict[str, LinearODE] = {}

    def note(name: str, block: LinearODE) -> Array:
        blocks[name] = block
        return block.initial[..., None]

    equation.generator(equation.frame.at(), note)
    state = blocks.get(STATE)
    return EquationKind(has_dissipator=isinstance(state, Block) and state.terms is not None)
