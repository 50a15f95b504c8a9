"""A system with no couplings, for which every method gives the same."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from nmjax.equations.evolution import Evolution, Scales
from nmjax.equations.frame import Frame, Moment
from nmjax.equations.method import Method, Superoperators
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Readings, Trajectory, read
from nmjax.numerics.eigenbasis import Rotation
from nmjax.numerics.matrices import Stack
from nmjax.numerics.ode import Track


class Unitary(Method):
    """dρ/dt = −i[H, ρ]."""

    def prepare(self, problem: Problem, members: int) -> Method:
        return self

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> Trajectory:
        frame = Frame(problem, ts[-1])
        if problem.is_driven:
            return _Equation(frame, Scales(frame)).integrate(ts, self.control(problem, ts))
        known = Readings(flows=jnp.zeros((1, 0, len(ts))) if problem.currents else None)
        rho = Rotation(frame.h, ts).backward(frame.rho0[..., None])
        return Trajectory(read(frame, ts, rho, known))

    def stationary(self, problem: Problem) -> tuple[Frame, Superoperators]:
        size = problem.dimension**2
        return Frame(problem, jnp.ones(())), jnp.zeros((0, size, size))


class _Equation(Evolution):
    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        rho = track(now.tier(self.frame.rho0))
        return rho, lambda: rho[None][:0]
