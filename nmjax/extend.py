"""All that a method written outside the package needs. The manual's page "Extending" explains it.

Subclass `Method`, and give it an `equation` that returns your own `Equation`. It then works in
`solve`, `steady_state`, `dynamical_map` and `compare`, with batches, derivatives, currents,
continued runs and both integrators. The names here are public, and stay in later releases.
"""

from nmjax._jax.products import product
from nmjax._util.fields import batch_field, with_fields
from nmjax.integrate.ode import BlockSolver, SolverOptions
from nmjax.linalg.matrices import Stack, commutator, dagger
from nmjax.methods.blocks import Block, operator_block
from nmjax.methods.coupling_terms import CouplingTerms
from nmjax.methods.equation import Equation, master_equation
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.methods.markov_limit import filtered
from nmjax.methods.method import Method
from nmjax.methods.readout import RawSolution
from nmjax.problem.checks import Check
from nmjax.problem.couplings import CouplingTerm
from nmjax.problem.problem import Problem, require_constant

__all__ = [
    "Block",
    "BlockSolver",
    "Check",
    "CouplingTerm",
    "CouplingTerms",
    "Equation",
    "Frame",
    "Method",
    "OperatorsAt",
    "Problem",
    "RawSolution",
    "SolverOptions",
    "Stack",
    "batch_field",
    "commutator",
    "dagger",
    "filtered",
    "master_equation",
    "operator_block",
    "product",
    "require_constant",
    "with_fields",
]
