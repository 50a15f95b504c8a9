"""The operators of a model without baths, each in the form whose product is cheapest."""

from nmjax._util.fields import with_fields
from nmjax.linalg.sparse import SparseMatrix, laid_out
from nmjax.linalg.structure import Structure
from nmjax.methods.dissipator.stencil import is_stencil
from nmjax.problem.drives import Operator, matrices, with_matrices
from nmjax.problem.operators import as_dense, stacked
from nmjax.problem.problem import Problem
from nmjax.problem.structure import ModelStructure


def with_sparse_operators(problem: Problem, structure: ModelStructure) -> Problem:
    """The problem with a `SparseMatrix` for each matrix whose structure pays."""
    couplings = [
        # A jump operator that is no stencil is applied together with its adjoint.
        with_fields(c, L=_in_best_form(c.operators["L"], own, "L", not is_stencil(own)))
        for c, own in zip(problem.couplings, structure.couplings, strict=True)
    ]
    e_ops = problem.e_ops
    if e_ops is not None and structure.observables.is_sparse:
        e_ops = stacked(laid_out([e_ops], structure.observables)[0])
    H = _in_best_form(problem.H, structure.H, "H", is_symmetric=True)
    return with_fields(problem, H=H, couplings=tuple(couplings), e_ops=e_ops)


def _in_best_form(
    operator: Operator, structure: Structure, name: str, is_symmetric: bool
) -> Operator:
    parts = matrices(operator)
    used = structure.symmetrised() if is_symmetric else structure
    # What was too large to be read as an array stays sparse, however full its rows are.
    is_huge = structure.is_known and all(isinstance(part, SparseMatrix) for part in parts)
    if used.is_sparse or is_huge:
        return with_matrices(operator, laid_out(parts, structure, is_symmetric=is_symmetric))
    return with_matrices(operator, [as_dense(part, name) for part in parts])
