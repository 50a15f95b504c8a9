"""The generator G = Σ ωₖ Nₖ of a rotating frame, and the harmonics into which it cuts an operator.

With U = exp(iGt), the element of U A U† between two common eigenstates of the Nₖ turns as
exp(it Σ mₖ ωₖ), where mₖ is the difference of their eigenvalues of Nₖ. The mₖ are its *orders*.
They depend on the Nₖ alone, so the ωₖ may be traced or batched.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from jaxtyping import Complex, Float

from nmjax._util.aliases import Unchecked
from nmjax._util.arrays import hermitian_tolerance, is_hermitian, is_qobj
from nmjax._util.precision import epsilon
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values, namespace, readable
from nmjax.problem.drives import Driven, Matrix, Operator, matrices
from nmjax.problem.operators import as_dense, as_operator
from nmjax.problem.pulses.arguments import as_frequency

Orders = tuple[float, ...]

# Within this many roundings of a matrix's largest entry, times √d, an entry counts as zero.
_ROUNDINGS = 16


@dataclass(frozen=True, eq=False)
class Generator:
    """Commuting Hermitian operators, each with the frequency at which it turns.

    Attributes:
        numbers: The Nₖ.
        frequencies: The ωₖ, in NumPy unless they are traced.
        vectors: The common eigenvectors, or None if the Nₖ are diagonal.
    """

    numbers: Complex[np.ndarray, "k d d"]
    frequencies: tuple[Values, ...]
    vectors: Complex[np.ndarray, "d d"] | None

    @property
    def dimension(self) -> int:
        return self.numbers.shape[-1]

    @property
    def no_orders(self) -> Orders:
        return (0.0,) * len(self.frequencies)

    @property
    def matrix(self) -> Matrix:
        """G, with the batch axes of the frequencies."""
        pairs = zip(self.frequencies, self.numbers, strict=True)
        return sum(w[..., None, None] * number for w, number in pairs)

    @property
    def energies(self) -> Float[Values, "*batch d"]:
        """The eigenvalues of G."""
        pairs = zip(self.frequencies, self._levels, strict=True)
        return sum(w[..., None] * levels for w, levels in pairs)

    @cached_property
    def gaps(self) -> list[float]:
        """The least spacing of each Nₖ."""
        return [orders.min(where=orders > 0, initial=np.inf) for orders in self._orders]

    @property
    def slowest(self) -> Values:
        """The lowest frequency at which one of the Nₖ turns anything."""
        xp = namespace(self.frequencies)
        pairs = zip(self.frequencies, self.gaps, strict=True)
        each = [xp.where(w == 0, np.inf, abs(w)) * gap for w, gap in pairs]
        return reduce(xp.minimum, each)

    def frequency_of(self, orders: Orders) -> Values:
        """Σ mₖ ωₖ. It is concrete unless a traced frequency takes part."""
        pairs = zip(orders, self.frequencies, strict=True)
        return sum((m * w for m, w in pairs if m), np.zeros(()))

    def harmonics(self, matrix: Matrix) -> dict[Orders, Matrix]:
        """The parts of a matrix, by their orders. A traced one has all that the Nₖ allow."""
        given = readable(as_dense(matrix, "H"))
        inside = self._into(given)
        is_present = np.ones(inside.shape[-2:], bool)
        if not is_traced(inside):
            sizes = abs(inside)
            is_rounding = sizes <= self._rounding * sizes.max(axis=(-2, -1), keepdims=True)
            is_present = ~is_rounding.all(axis=tuple(range(inside.ndim - 2)))
        found = np.unique(self._orders[:, is_present], axis=1).T
        if len(found) <= 1:
            return {tuple(found[0].tolist()) if len(found) else self.no_orders: given}
        parts = {}
        for orders in found:
            mask = (self._orders == orders[:, None, None]).all(axis=0)
            parts[tuple(orders.tolist())] = self._out_of(inside * mask)
        return parts

    def turns(self, operator: Operator) -> bool:
        """Whether the operator could fail to commute with G."""
        if isinstance(operator, Driven) and operator.function is not None:
            return True
        return any(any(m) for matrix in matrices(operator) for m in self.harmonics(matrix))

    @property
    def _rounding(self) -> float:
        return _ROUNDINGS * self.dimension**0.5 * epsilon()

    @cached_property
    def _levels(self) -> Float[np.ndarray, "k d"]:
        return self._into(self.numbers).diagonal(0, -2, -1).real

    @cached_property
    def _orders(self) -> Float[np.ndarray, "k d d"]:
        return np.stack([_differences(x, self._rounding * abs(x).max()) for x in self._levels])

    def _into(self, matrix: Matrix) -> Matrix:
        return matrix if self.vectors is None else self.vectors.conj().T @ matrix @ self.vectors

    def _out_of(self, matrix: Matrix) -> Matrix:
        return matrix if self.vectors is None else self.vectors @ matrix @ self.vectors.conj().T


def _differences(levels: Float[np.ndarray, " d"], rounding: float) -> Float[np.ndarray, "d d"]:
    """The differences of the levels, of which those that agree to rounding are made equal."""
    differences = levels[:, None] - levels
    sizes, places = np.unique(abs(differences), return_inverse=True)
    is_first = np.diff(sizes, prepend=-np.inf) > rounding
    sizes = sizes[is_first][np.cumsum(is_first) - 1]
    is_whole = abs(sizes - sizes.round()) <= rounding * (sizes > 0.5)
    sizes = np.where(is_whole, sizes.round(), sizes)
    return np.sign(differences) * sizes[places.reshape(differences.shape)] + 0.0


def as_generator(number: Unchecked, frequency: Unchecked) -> Generator:
    """Convert and check these arguments of `rotating_frame`."""
    if is_traced(number):
        raise TypeError(
            "`number` is traced, but its eigenvalues decide which terms the model has. Close over "
            "it, and vary `frequency`."
        )
    numbers = readable(as_operator(number, "number"))
    is_several = numbers.ndim > 2
    frequencies = [frequency]
    if is_several:
        is_sequence = isinstance(frequency, list | tuple) or np.ndim(frequency) > 0
        frequencies = list(frequency) if is_sequence and not is_qobj(frequency) else []
    numbers = numbers if is_several else numbers[None]
    if numbers.ndim > 3 or len(numbers) != len(frequencies):
        raise ValueError(
            "`number` must be one operator, or a list of them with one `frequency` for each. For "
            "one frequency that all share, pass their sum."
        )
    if not (np.isfinite(numbers).all() and is_hermitian(numbers).all()):
        raise ValueError(
            "`number` must be finite and Hermitian, or the frame would change the model. Pass an "
            "operator such as a†a or σz/2."
        )
    values = [readable(as_frequency(w, "frequency")) for w in frequencies]
    try:
        np.broadcast_shapes(*(w.shape for w in values))
    except ValueError:
        shapes = [w.shape for w in values]
        raise ValueError(f"The batches in `frequency` must broadcast, but are {shapes}.") from None
    # An operator that does not turn must not cut the couplings into parts.
    numbers = numbers * np.reshape([is_traced(w) or w.any() for w in values], (-1, 1, 1))
    return Generator(numbers, tuple(values), _common_eigenvectors(numbers))


def _common_eigenvectors(numbers: Complex[np.ndarray, "k d d"]) -> np.ndarray | None:
    off_diagonal = 1 - np.eye(numbers.shape[-1])
    if not (numbers * off_diagonal).any():
        return None
    sizes = abs(numbers).max(axis=(1, 2), keepdims=True)
    scaled = numbers / np.where(sizes > 0, sizes, 1)
    # With unrelated weights, two levels of the sum are equal only if they are in every term.
    weights = np.exp(-np.arange(len(numbers)) / 3)
    _, vectors = np.linalg.eigh(np.tensordot(weights, scaled, 1))
    if abs(vectors.conj().T @ scaled @ vectors * off_diagonal).max() > hermitian_tolerance():
        raise ValueError(
            "The operators in `number` do not commute, so they cannot turn independently. Pass "
            "the one operator Σ ω N, with `frequency=1`."
        )
    return vectors
