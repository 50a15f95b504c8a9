"""The choice among the integrators."""

from jaxtyping import Array, Float

from nmjax.integrate.adjoint import AdaptiveLoop, Args
from nmjax.integrate.exponentials import Exponentials, integrate_exactly
from nmjax.integrate.ode import Cascade, Solution, SolverOptions
from nmjax.integrate.stepper import Stepper


def integrate(ode: Cascade, ts: Float[Array, " times"], options: SolverOptions) -> Solution:
    """Solve `ode` by exponentials, in nmjax's own loop, or in diffrax's. All have derivatives."""
    if isinstance(options.solver, Exponentials):
        return integrate_exactly(ode, ts, options)
    if options.solver is None or isinstance(options.solver, Stepper):
        return AdaptiveLoop()(Args(ode, ts, options))
    from nmjax.integrate.diffrax_engine import Diffrax  # diffrax is slow to import.

    return Diffrax()(Args(ode, ts, options))
