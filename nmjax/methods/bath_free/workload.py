"""The work of a model without baths, on the structure of its own operators."""

from functools import cached_property

import jax
import numpy as np

from nmjax._util.fields import with_fields
from nmjax._util.limits import MAX_SUPEROPERATOR_DIMENSION
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.linalg import sparse
from nmjax.linalg.structure import Structure
from nmjax.methods.bath_free.matrix_equation import fits_in_matrices
from nmjax.methods.bath_free.operators import with_sparse_operators
from nmjax.methods.linear_form import has_linear_form
from nmjax.methods.workload import (
    IN_PASS,
    IN_PRODUCT,
    LARGEST_UNSPECIALISED,
    Rates,
    Sizes,
    Workload,
)
from nmjax.problem.drives import Driven, Operator, is_stepwise, matrices
from nmjax.problem.extent import pulse_radians
from nmjax.problem.operators import as_dense
from nmjax.problem.problem import Problem

# A smooth drive is taken to be this share of the frequencies that it drives, and a few turns more.
_DRIVE_SHARE = 0.3
_DRIVE_RADIANS = 20


def _width_of_dense(H: Values) -> float:
    """About the spectral width of its off-diagonal part, by Wigner's semicircle."""
    squares = abs(H * (1 - np.eye(H.shape[-1]))) ** 2
    return 4 * float(squares.sum(axis=-1).mean(axis=-1).max()) ** 0.5


def _concrete(operator: Operator) -> list[sparse.Matrix]:
    return [jax.tree.map(np.asarray, matrix) for matrix in matrices(operator)]


class LindbladWorkload(Workload):
    """The Lindblad equation, or Schrödinger's for a closed ket."""

    @cached_property
    def compact(self) -> Problem:
        """The problem with sparse operators, where those pay."""
        return with_sparse_operators(self.problem, self.job.structure)

    @cached_property
    def sizes(self) -> Sizes:
        problem = self.problem
        state = problem.dimension if problem.ket is not None else problem.dimension**2
        # Otherwise each term of a series is reduced at once to the few numbers that are kept.
        is_observed = problem.store_states or problem.is_driven or problem.ket is not None
        observed = state if is_observed else 0
        return Sizes(problem.dimension, state, len(problem.couplings) + 3, observed)

    @cached_property
    def product(self) -> float:
        if fits_in_matrices(self.problem):
            return self.sizes.state**2 * self._with_few_vectors
        structure = self.job.structure
        # The Hamiltonian takes one product, and a jump operator three.
        each_entry = 4 * IN_PASS + self._each_entry(structure.H)
        each_entry += 3 * sum(map(self._each_entry, structure.jumps))
        return each_entry * self.sizes.state

    def _each_entry(self, structure: Structure) -> float:
        """The time of a product with this operator, for each entry of the state."""
        if structure.is_banded:
            return 2 * len(structure.offsets) * IN_PASS
        if structure.is_sparse:
            return 8 * structure.widest_row * IN_PASS
        return (
            4
            * structure.size
            * (IN_PRODUCT if self.problem.ket is None else self._with_few_vectors)
        )

    @property
    def _with_few_vectors(self) -> float:
        """A product with a single vector is limited by reading the matrix."""
        return max(IN_PASS / self.inputs, IN_PRODUCT)

    @property
    def dense_product(self) -> float:
        size = self.problem.dimension
        # Small products are elementwise.
        each = IN_PRODUCT if size > LARGEST_UNSPECIALISED else IN_PASS / 2
        return 4 * (2 + 3 * len(self.problem.couplings)) * size**3 * each

    @property
    def interaction_product(self) -> float:
        problem = self.problem
        if problem.ket is None and not fits_in_matrices(problem):
            return self.dense_product * (1.1 if problem.couplings else 0.5)
        if not has_linear_form(problem.H):
            return self.real_state**2 * IN_PASS
        return (1 + len(self.job.signals)) * self.real_state**2 * IN_PRODUCT

    @cached_property
    def rates(self) -> Rates:
        """From Gershgorin's discs. The signals of jump operators are taken to be of size one."""
        problem = self.compact
        operators = problem.operators.values()
        has_function = any(isinstance(x, Driven) and x.function is not None for x in operators)
        if has_function or is_traced([matrices(operator) for operator in operators]):
            return Rates(np.nan, np.nan, np.nan, self._jump_rate)
        size = problem.dimension
        parts = _concrete(problem.H)
        jumps = [L for coupling in problem.couplings for L in _concrete(coupling.operators["L"])]
        energies = np.zeros(size)
        coupling = 0.0
        if not isinstance(problem.H, Driven) or problem.H.constant is not None:
            levels = sparse.diagonal(parts[0]).real.reshape(-1, size)
            energies = levels[np.ptp(levels, axis=1).argmax()]
            coupling = 2 * max(float(np.max(sparse.row_sums(parts[0]) - abs(energies))), 0)
            if problem.is_driven and not self.job.structure.H.is_sparse:
                coupling = min(coupling, _width_of_dense(as_dense(parts[0], "H")))

        def frequencies(matrix: sparse.Matrix) -> Values:
            """At which its elements turn, in the picture of the diagonal."""
            rows, columns, _ = sparse.entries_of(matrix)
            return energies[rows] - energies[columns] if len(rows) else np.zeros(1)

        # A jump operator acts together with its adjoint, so only differences of its own count.
        turning = [abs(frequencies(H)).max() for H in parts]
        turning += [np.ptp(frequencies(L)) for L in jumps]
        decay = sum((sparse.row_sums(L) ** 2).reshape(-1, size).max(axis=0) for L in jumps)
        coupling += self._drive_rate(max(turning) + coupling)
        width = float(np.ptp(energies) + coupling)
        # A ket turns with the energies about their middle, and ρ with their differences.
        spectrum = width if problem.ket is None else width / 2
        decay = max(float(np.max(decay)), self._jump_rate)
        return Rates(width, spectrum, float(max(turning) + coupling), decay)

    def _drive_rate(self, resonance: float) -> float:
        """How fast the controls turn a state. Only steps are read: other signals need a program."""
        H = self.compact.H
        duration = self.job.duration
        if not isinstance(H, Driven):
            return 0.0
        if not duration > 0:
            return _DRIVE_SHARE * resonance
        if all(map(is_stepwise, H.signals)):
            return pulse_radians(with_fields(H, constant=None), duration) / duration
        return _DRIVE_SHARE * resonance + _DRIVE_RADIANS / duration

    @cached_property
    def _jump_rate(self) -> float:
        """With the true size of any signal, which only dense operators can give."""
        is_small = self.problem.dimension <= MAX_SUPEROPERATOR_DIMENSION
        return self.job.jump_rate if self.problem.is_driven and is_small else 0.0

    @property
    def jump_decay_times(self) -> float:
        return float(np.nan_to_num(self.job.duration * self._jump_rate))

    @property
    def radians_for_degree(self) -> float:
        return pulse_radians(self.compact.H, self.duration)
