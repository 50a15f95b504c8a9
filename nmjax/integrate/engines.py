"""The choice between the two integrators."""

from jaxtyping import Array, Float

from nmjax.integrate.adjoint import Collocation
from nmjax.integrate.ode import Cascade, Solution, SolverOptions


def integrate(ode: Cascade, ts: Float[Array, " times"], options: SolverOptions) -> Solution:
    """Solve `ode` by collocation, or with `options.solver`. Both have both derivative modes."""
    if options.solver is None:
        return Collocation()((ode, ts, options))
    from nmjax.integrate.diffrax_engine import Diffrax  # diffrax is slow to import.

    return Diffrax()((ode, ts, options))
