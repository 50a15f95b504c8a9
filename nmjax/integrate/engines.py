"""The choice between the two integrators."""

from jaxtyping import Array, Float

from nmjax.integrate.adjoint import AdaptiveLoop
from nmjax.integrate.faber import Faber
from nmjax.integrate.ode import Cascade, Solution, SolverOptions


def integrate(ode: Cascade, ts: Float[Array, " times"], options: SolverOptions) -> Solution:
    """Solve `ode` in nmjax's own loop, or in diffrax's. Both have both derivative modes."""
    solver = options.solver
    if solver is None or (isinstance(solver, Faber) and not solver.is_large):
        return AdaptiveLoop()((ode, ts, options))
    from nmjax.integrate.diffrax_engine import Diffrax  # diffrax is slow to import.

    return Diffrax()((ode, ts, options))
