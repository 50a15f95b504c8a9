"""A system with no couplings."""

from typing import ClassVar

from jaxtyping import Array, Float

from nmjax.integrate.ode import BlockSolver, SolverOptions
from nmjax.linalg.eigenbasis import Rotation
from nmjax.methods.blocks import STATE, operator_block
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.readout import Final, RawSolution, currents_of, read


class ClosedSystem(Equation):
    """dρ/dt = −i[H, ρ]."""

    is_autonomous: ClassVar[bool] = True
    _solves_by_engine: ClassVar[bool] = True

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        rho = solve_block(STATE, operator_block(now, self.frame.rho0))
        return rho, lambda: rho[None][:0]

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        frame = self.frame
        if frame.problem.is_driven or options.solver is not None:
            return super().solve(elapsed, options)
        rho = Rotation(frame.h, elapsed).backward(frame.rho0[..., None])
        known = currents_of(frame.at(), lambda: rho[None][:0])
        return RawSolution(read(frame, elapsed, rho, known), final=Final.of(frame, rho, {}))
