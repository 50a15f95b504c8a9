"""An equation states its generator and its extended state once, and everything else follows.

The extended state is the density matrix and whatever else the equation must carry to be local in
time: Redfield's filtered operators, the maps of TCL, or the hierarchy's auxiliary operators.
`Equation.generator` names each such block and gives its linear equation. It never steps in time.

The same generator is then run with different block solvers. The integrators advance each block
(`trajectory.py`). A steady state sets each slope to zero. A Markov equation is exponentiated. And
a run continues by starting each block, by its name, from where the last run left it.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

from jaxtyping import Array, Float

from nmjax._util.fields import Plain
from nmjax.integrate.ode import BlockSolver, SolverOptions, State
from nmjax.linalg.matrices import Stack
from nmjax.methods import trajectory
from nmjax.methods.blocks import STATE, Block, in_basis, operator_block
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.methods.readout import RawSolution, Shares

Dissipators = Callable[[Stack], Stack]
"""Takes ρ to shares of dρ/dt, along a new first axis."""

StateAndShares = tuple[Stack, Shares | None]
"""ρ, and a function that gives each coupling's share of dρ/dt, or None if there is none."""

LARGEST_EXPONENTIATED = 16
"""Up to this dimension a constant Markov equation is always exponentiated, and above it by cost."""


class Equation(Plain):
    """A master equation for one problem. Subclass it, and define `generator`.

    Arrays that do not change in time belong in fields, so that they are computed once.

    Attributes:
        frame: The basis, and the problem's operators in it.
        is_autonomous: Set this class attribute if the generator depends on time only through the
            model's operators. The equation then has steady states.
        is_markovian: Set this as well if ρ is its only block. For a constant model of up to 16
            levels, it is then exponentiated and takes no steps.
    """

    frame: Frame

    is_autonomous: ClassVar[bool] = False
    is_markovian: ClassVar[bool] = False
    # Whether an override of `solve` only arranges the equation, and leaves it to the plan's engine.
    _solves_by_engine: ClassVar[bool] = False
    # Whether an override of `export_memory` still gives each block's operators under its name.
    _exports_blocks: ClassVar[bool] = False

    @abstractmethod
    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        """State the equation of each block, and solve it with `solve_block(name, block)`.

        The block of the density matrix is called "rho", and comes last. `master_equation` makes
        it. The equation must be linear in ρ, and keep it Hermitian.

        Args:
            now: The model's operators at some times.
            solve_block: Returns the values of a `Block` at those times.

        Returns:
            ρ, `(d, d, times)`, and a function for each coupling's share of dρ/dt,
            `(couplings, d, d, times)`. The shares give the currents, and may be None.
        """

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        """The solution at these times after the start. Override this with a closed form."""
        if self.is_exponentiated(options):
            return trajectory.by_exponential(self, elapsed)
        return trajectory.by_integration(self, elapsed, options)

    def is_exponentiated(self, options: SolverOptions) -> bool:
        """Whether `solve` takes one matrix exponential, and no steps."""
        problem = self.frame.problem
        if not self.is_markovian or problem.is_driven or options.solver is not None:
            return False
        if options.exponentiates is None:
            return problem.dimension <= LARGEST_EXPONENTIATED
        return options.exponentiates

    def to_schrodinger(self, elapsed: Float[Array, " times"], rho: Stack) -> Stack:
        """The state that `generator` returns, in the Schrödinger picture."""
        return rho

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        """What to remember of the blocks' values `state`, in a form that any run can take up."""
        back = self.frame.vectors.conj().T
        return {n: in_basis(back, y, blocks[n].holds) for n, y in state.items() if n != STATE}

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        """The inverse of `export_memory`. A block that it leaves out starts from its `initial`."""
        vectors = self.frame.vectors
        return {name: in_basis(vectors, y, blocks[name].holds) for name, y in memory.items()}


def master_equation(
    now: OperatorsAt, solve_block: BlockSolver, dissipators: Dissipators
) -> StateAndShares:
    """Solve dρ/dt = −i[H, ρ] + Σ dissipators(ρ), as the last act of `Equation.generator`.

    Args:
        now: The model's operators.
        solve_block: As `generator` got it.
        dissipators: Takes ρ, `(d, d, times)`, to the terms of the sum, `(n, d, d, times)`. There
            are currents if it has one for each coupling, or one for each coupling term.

    Returns:
        What `generator` must return.
    """
    block = operator_block(now, now.frame.rho0, apply=lambda rho: dissipators(rho).sum(axis=0))
    rho = solve_block(STATE, block)

    def shares() -> Stack:
        each = dissipators(rho)
        problem = now.frame.problem
        is_by_term = len(problem.couplings) < len(each) == len(problem.baths)
        return now.terms.by_coupling(each) if is_by_term else each

    return rho, shares
