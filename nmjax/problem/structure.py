"""The structure of a model's operators, found once for each solve."""

from collections.abc import Iterable
from functools import cached_property, reduce
from operator import or_

import numpy as np

from nmjax.linalg.sparse import AnyMatrix, entries_of, structure_of
from nmjax.linalg.structure import Structure
from nmjax.problem.couplings import AbstractCoupling, Lindblad
from nmjax.problem.drives import Driven, Operator, dimension, matrices
from nmjax.problem.problem import Problem


def operator_structure(operator: Operator, is_hermitian: bool) -> Structure:
    """The structure of an operator at all times, or with `is_hermitian` of its Hermitian part."""
    if isinstance(operator, Driven) and operator.function is not None:
        return Structure(dimension(operator))
    parts = matrices(operator)
    structure = structure_of(parts)
    if not (isinstance(operator, Driven) and structure.is_real):
        return structure
    # A signal may be complex. That drops out of the Hermitian part of symmetric matrices alone.
    is_real = is_hermitian and all(map(_is_symmetric, parts))
    return Structure(structure.size, structure.packed, is_real)


def _is_symmetric(matrix: AnyMatrix) -> bool:
    rows, columns, values = entries_of(matrix)
    by_row = np.lexsort((columns, rows))
    by_column = np.lexsort((rows, columns))
    has_mirrors = np.array_equal(rows[by_row], columns[by_column])
    has_mirrors = has_mirrors and np.array_equal(columns[by_row], rows[by_column])
    return has_mirrors and np.array_equal(values[..., by_row], values[..., by_column])


class ModelStructure:
    """The structure of each part of a problem. A part is looked at only when it is asked for.

    Args:
        problem: The problem, with its batch axes. The structure holds every member.
        others: Further Hermitian matrices that move the state, such as a method's `H_local`.
    """

    def __init__(self, problem: Problem, others: Iterable[AnyMatrix] = ()) -> None:
        self._problem = problem
        self._others = list(others)

    @cached_property
    def H(self) -> Structure:
        return operator_structure(self._problem.H, is_hermitian=True)

    @cached_property
    def coherent(self) -> Structure:
        """H together with the other Hermitian matrices."""
        return self._union([self.H, *(structure_of([matrix]) for matrix in self._others)])

    @cached_property
    def couplings(self) -> list[Structure]:
        """All the operators of each coupling."""
        return [self._of_coupling(coupling) for coupling in self._problem.couplings]

    @cached_property
    def on_baths(self) -> Structure:
        """All the operators that meet a bath."""
        pairs = zip(self._problem.couplings, self.couplings, strict=True)
        return self._union(own for coupling, own in pairs if not isinstance(coupling, Lindblad))

    @cached_property
    def jumps(self) -> list[Structure]:
        """Each Lindblad operator."""
        pairs = zip(self._problem.couplings, self.couplings, strict=True)
        return [own for coupling, own in pairs if isinstance(coupling, Lindblad)]

    @cached_property
    def all_jumps(self) -> Structure:
        return self._union(self.jumps)

    @cached_property
    def observables(self) -> Structure:
        """All the `e_ops`."""
        e_ops = self._problem.e_ops
        return self._union([] if e_ops is None else [structure_of([e_ops])])

    def _of_coupling(self, coupling: AbstractCoupling) -> Structure:
        operators = coupling.operators.values()
        return self._union(operator_structure(x, coupling.is_hermitian) for x in operators)

    def _union(self, structures: Iterable[Structure]) -> Structure:
        return reduce(or_, list(structures) or [Structure.empty(self._problem.dimension)])
