"""Which of diffrax's solvers and adjoints nmjax can use, and why not the others."""

from typing import Any, get_args, get_origin

import diffrax
import equinox as eqx
import lineax
from jaxtyping import PyTree

from nmjax._util.fields import with_fields
from nmjax.integrate.guarded_lu import GuardedLU

Solver = diffrax.AbstractSolver
Adjoint = diffrax.AbstractAdjoint

# Their dense output is nearly of the order of their steps. The others must step onto each output.
_INTERPOLATE_WELL = (diffrax.Tsit5, diffrax.Dopri5, diffrax.Dopri8)
Scalar = Any
"""A time or a direction in diffrax's loop: a Python number, or an array with no axes."""


def unwrapped(solver: Solver) -> Any:
    """The solver inside wrappers such as `HalfSolver`."""
    return unwrapped(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def is_implicit(solver: Solver) -> bool:
    return isinstance(unwrapped(solver), diffrax.AbstractImplicitSolver)


def is_imex(solver: Solver) -> bool:
    """Whether the solver takes an explicit and an implicit term."""
    structure = solver.term_structure
    is_pair = get_origin(structure) is diffrax.MultiTerm and is_implicit(solver)
    return is_pair and len(get_args(get_args(structure)[0])) == 2


def interpolates_well(solver: Solver) -> bool:
    return isinstance(solver, _INTERPOLATE_WELL)


def require_supported(solver: object, adjoint: object) -> None:
    """Refuse a `solver` or an `adjoint` that could not give a result with a known error."""
    if solver is None:
        raise ValueError(
            "`adjoint` belongs to diffrax, so it needs a `solver` such as diffrax.Tsit5(). The "
            "default integrator has both modes of differentiation, and no adjoint to choose."
        )
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"`solver` must be a diffrax solver such as diffrax.Tsit5(), not {solver!r}."
        )
    name = type(unwrapped(solver)).__name__
    if solver.term_structure is not diffrax.AbstractTerm and not is_imex(solver):
        raise ValueError(
            f"`solver` {name} is for stochastic or symplectic equations. Use one for ordinary "
            "equations, such as diffrax.Tsit5() or, if they are stiff, diffrax.Kvaerno5()."
        )
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"`solver` {name} has no error estimate, so it cannot meet `rtol` and `atol`. Use an "
            "adaptive solver such as diffrax.Tsit5(), or wrap this one in diffrax.HalfSolver."
        )
    if adjoint is not None and not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise TypeError(
            "`adjoint` must be a diffrax adjoint such as diffrax.RecursiveCheckpointAdjoint(), "
            f"not {adjoint!r}."
        )
    if isinstance(adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
        raise ValueError(
            f"`adjoint` {type(adjoint).__name__} does not suit a master equation: run backward, "
            "decay turns into growth, and a trajectory is no fixed point. Use "
            "RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint, or leave `adjoint` out."
        )


def require_implicit(solver: object) -> None:
    """Refuse `stiff=True` beside a solver that cannot honour it."""
    if isinstance(solver, diffrax.AbstractSolver) and not is_implicit(solver):
        raise ValueError(
            f"`stiff=True` asks for implicit steps, but `solver` {type(solver).__name__} is "
            "explicit. Leave one of them out, or use an implicit one such as diffrax.Kvaerno5()."
        )


def compatible(solver: Solver, adjoint: Adjoint) -> tuple[Solver, Adjoint]:
    """The solver and the adjoint, in a form in which diffrax takes them together."""
    linear_solver = getattr(getattr(unwrapped(solver), "root_finder", None), "linear_solver", None)
    if isinstance(linear_solver, lineax.AutoLinearSolver | lineax.LU):
        solver = eqx.tree_at(lambda x: unwrapped(x).root_finder.linear_solver, solver, GuardedLU())
    if isinstance(solver, diffrax.AbstractWrappedSolver) and isinstance(
        adjoint, diffrax.ForwardMode
    ):
        # ForwardMode looks for the stages of a wrapped solver on its wrapper, and fails.
        return solver, _WrappedForwardMode()
    return solver, adjoint


class _WrappedForwardMode(diffrax.AbstractAdjoint):
    def loop(self, *, solver: Any, **rest: PyTree) -> Any:  # pyright: ignore
        if isinstance(unwrapped(solver), diffrax.AbstractRungeKutta):
            solver = eqx.tree_at(unwrapped, solver, with_fields(unwrapped(solver), scan_kind="lax"))
        return diffrax.ForwardMode().loop(solver=_Opaque(solver), **rest)


class _Opaque(eqx.Module):
    """A solver whose class cannot be told."""

    solver: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__["solver"], name)


def forward_adjoint(adjoint: Adjoint | None) -> Adjoint:
    """The adjoint with which to take a Jacobian-vector product."""
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint):
        raise ValueError(
            "`adjoint` RecursiveCheckpointAdjoint has no forward mode. Use jax.grad or "
            "jax.jacrev, or leave `adjoint` out to have both modes."
        )
    return diffrax.ForwardMode() if adjoint is None else adjoint


def reverse_adjoint(adjoint: Adjoint | None) -> Adjoint:
    """The adjoint with which to take a vector-Jacobian product."""
    if isinstance(adjoint, diffrax.ForwardMode):
        raise ValueError(
            "`adjoint` ForwardMode has no reverse mode. Use jax.jvp or jax.jacfwd, or leave "
            "`adjoint` out to have both modes."
        )
    return diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint


def checkpoints_for(state_bytes: int) -> diffrax.RecursiveCheckpointAdjoint:
    """The default adjoint. With 64 checkpoints, up to 2,000 steps are solved again only once.

    A small state gets more, so that most runs solve no step again.
    """
    return diffrax.RecursiveCheckpointAdjoint(min(max(2**21 // state_bytes, 64), 512))
