"""The Lindblad equation on dense matrices, for small or stiff models and for steady states."""

from typing import ClassVar

from nmjax.integrate.ode import BlockSolver
from nmjax.methods.bath_free.readout import with_bath_heat
from nmjax.methods.blocks import STATE, operator_block
from nmjax.methods.dissipator.terms import Dissipator
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import OperatorsAt
from nmjax.methods.readout import currents_of


class LindbladEquation(Equation):
    is_autonomous: ClassVar[bool] = True
    is_markovian: ClassVar[bool] = True

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        dissipator = Dissipator.of_jumps(now.terms.B)
        shares = dissipator.shares()
        block = operator_block(
            now,
            self.frame.rho0,
            apply=lambda rho: shares(rho).sum(axis=0),
            terms=lambda: dissipator,
        )
        rho = solve_block(STATE, block)
        problem = self.frame.problem
        return rho, lambda: with_bath_heat(problem, currents_of(now, lambda: shares(rho)))
