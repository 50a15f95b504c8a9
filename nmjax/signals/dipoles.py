"""The dipole as a vector, and the weights with which its components enter a signal.

In an isotropic sample, the average of a product of components is an invariant tensor. For two it
is δ/3. For four it is a sum of the three products of two δ (Andrews and Thirunamachandran).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex

from nmjax._util.aliases import NumbersLike, Unchecked
from nmjax._util.arrays import as_array, is_qobj
from nmjax._util.fields import Plain
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import Values, namespace
from nmjax.problem.batches import Shape
from nmjax.problem.job import frozen

_GOLDEN = (1 + 5**0.5) / 2
# The axes of an icosahedron average every polynomial of fourth degree in a direction exactly.
_AXES = np.array([np.roll([0, 1, sign * _GOLDEN], k) for sign in (1, -1) for k in range(3)])
_AXES = _AXES / np.hypot(1, _GOLDEN)
# The second, third or fourth direction is paired with the first, and the other two together.
_PAIRINGS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))
_INDICES = np.indices((3, 3, 3, 3))
_INVARIANTS = np.array(
    [(_INDICES[a] == _INDICES[b]) & (_INDICES[c] == _INDICES[d]) for a, b, c, d in _PAIRINGS]
)
# The inverse of their overlaps, which are 9 with themselves and 3 with each other.
_DUAL = (5 * np.eye(3) - 1) / 30
_NONZERO = np.argwhere(_INVARIANTS.any(axis=0))


class VectorDipole(Plain):
    """The three components of a dipole. With one, optical signals are averaged over orientations.

    Args:
        electric: The operators μₓ, μᵧ and μ_z, `(..., 3, d, d)`. They are Hermitian, or are the
            parts that remove an excitation.
        moment: For `circular_dichroism`, the operators Σ rₙ × μₙ over the pigments at rₙ, in the
            same form. The magnetic dipole is proportional to them.
        excitations: The number of excitations of each level, for signals that are given none.

    Examples:
        >>> lower = np.array([[0, 1], [0, 0]])
        >>> dipole = nm.VectorDipole([3 * lower, 0 * lower, 4 * lower])
        >>> dipole.along([0, 0, 1]).real.tolist()
        [[0.0, 4.0], [0.0, 0.0]]
    """

    electric: Complex[Array, "*batch 3 d d"]
    moment: Complex[Array, "*batch 3 d d"] | None
    excitations: tuple[int, ...] | None = eqx.field(static=True)
    _lacks_doubles: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(
        self, electric: Unchecked, moment: Unchecked = None, excitations: NumbersLike | None = None
    ) -> None:
        self.electric = _as_components(electric, "electric")
        self.moment = None if moment is None else _as_components(moment, "moment")
        if self.moment is not None and self.moment.shape[-1] != self.electric.shape[-1]:
            raise ValueError(
                f"`moment` has dimension {self.moment.shape[-1]}, but `electric` has "
                f"{self.electric.shape[-1]}: their shapes must match."
            )
        if is_traced(excitations):
            raise TypeError("`excitations` must be plain whole numbers, and cannot be traced.")
        self.excitations = None if excitations is None else tuple(np.ravel(excitations).tolist())

    def along(self, polarisation: NumbersLike) -> Complex[Array, "*batch d d"]:
        """The dipole that light of this polarisation meets in a sample that is oriented.

        Args:
            polarisation: A vector of any length, `(..., 3)`. It is complex for circular light,
                and `electric` must then be the part that removes an excitation.

        Returns:
            The operator e* · μ for the unit vector e, which the optical functions take as `dipole`.
        """
        unit = _as_unit_vectors(polarisation, "polarisation")
        return (unit.conj()[..., None, None] * self.electric).sum(axis=-3)


def _as_components(value: Unchecked, name: str) -> Complex[Array, "*batch 3 d d"]:
    operators = as_array(value, name)
    shape = operators.shape
    if is_qobj(value) or len(shape) < 3 or shape[-3] != 3 or shape[-1] != shape[-2]:
        raise ValueError(
            f"`{name}` must be three square matrices, one for each of x, y and z, of shape "
            f"(..., 3, d, d), but its shape is {shape}."
        )
    return operators


def _as_unit_vectors(value: NumbersLike, name: str) -> Complex[Array, "... 3"]:
    vectors = as_array(value, name)
    if vectors.shape[-1:] != (3,):
        raise ValueError(
            f"`{name}` needs the components x, y and z, but has shape {vectors.shape}."
        )
    squares = (vectors * vectors.conj()).real.sum(axis=-1, keepdims=True)
    message = f"`{name}` holds a vector that is zero, NaN or inf. Pass a direction."
    return vectors / require(squares, (squares > 0) & (squares < np.inf), message) ** 0.5


class Components(NamedTuple):
    """Operators whose line shapes add up to a signal, each times its weight."""

    lowering: Complex[Array, "*batch components d d"]
    weights: Values

    @classmethod
    def of_absorption(cls, lowering: Complex[Array, "*batch components d d"]) -> "Components":
        count = lowering.shape[-3]
        return cls(lowering, np.full(count, 1 / count, lowering.real.dtype))

    @classmethod
    def of_dichroism(cls, electric: Array, moment: Array) -> "Components":
        """The cross terms of μ and M are half the difference of the signals of μ ± M."""
        xp = namespace(electric, moment)
        sizes = [abs(frozen(x)).max(axis=(-3, -2, -1)) for x in (electric, moment)]
        # Equal sizes lose the fewest digits, whatever the unit of length.
        electric_size, moment_size = (xp.where(x > 0, x, 1)[..., None] for x in sizes)
        length = moment_size / electric_size
        moment = moment / length[..., None, None]
        lowering = xp.concatenate([electric + moment, electric - moment], axis=-3)
        return cls(lowering, length * np.repeat(np.array([1, -1], length.dtype), 3) / 6)

    def summed(self, line_shape: Callable[[Array], Array], batch: Shape) -> Array:
        """The signal, from a function of a batch of operators and the model's `batch`."""
        if self.lowering.shape[-3] == 1:
            return line_shape(self.lowering[..., 0, :, :])
        terms = _in_front(self.lowering, 2, batch)
        values = line_shape(terms)
        weights = _in_front(self.weights, 0, terms.shape[1:-2])
        return (weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim)) * values).sum(
            0
        )


class Pulses(NamedTuple):
    """The lowering dipoles that three pulses and the detection meet, and their weights.

    Attributes:
        lowering: One operator for each, or with `weights` the three components of one for all.
        weights: Those of each choice of components, after an axis for the two signals.
        is_parallel: Whether all four are known to have one linear polarisation.
    """

    lowering: Complex[Array, "*batch 4 components d d"]
    weights: Values
    is_parallel: bool = False

    @classmethod
    def of(
        cls,
        lowering: Complex[Array, "*batch components d d"],
        polarisations: NumbersLike | None,
        is_isotropic: bool,
    ) -> "Pulses":
        xp = namespace(lowering)
        each = xp.stack([lowering] * 4, axis=-4)
        one = np.ones((2, 1, 1, 1, 1), lowering.dtype)
        if lowering.shape[-3] == 1:
            if polarisations is not None:
                raise ValueError(
                    "`polarisations` needs a `dipole` with three components. Pass an "
                    "nm.VectorDipole, such as that of `nm.aggregate`."
                )
            return cls(each, one)
        if polarisations is None and not is_isotropic:
            raise ValueError("With `isotropic=False`, pass the four vectors of `polarisations`.")
        fields = _as_polarisations(np.zeros(4) if polarisations is None else polarisations)
        if not is_isotropic:
            return cls((fields.conj()[..., None, None] * each).sum(axis=-3, keepdims=True), one)
        first, second, third, last = fields
        # A field that removes an excitation, or that is emitted, enters as its conjugate.
        orders = (first.conj(), second), (first, second.conj())
        weights = [_averaged([*pair, third, last.conj()]) for pair in orders]
        is_parallel = not is_traced(fields) and bool(np.all(fields == fields[0].real))
        return cls(each, namespace(fields).stack(weights).astype(lowering.dtype), is_parallel)

    def summed(
        self, signals: Callable[[Array], tuple[Array, Array]], batch: Shape
    ) -> tuple[Array, Array]:
        """Both signals, from a function of a batch of four operators and the model's `batch`."""
        lowering = self.lowering
        if lowering.shape[-3] == 1:
            return signals(lowering[..., 0, :, :])
        if self.is_parallel:
            axes = _AXES.astype(lowering.dtype)[:, None, :, None, None]
            terms = (axes * lowering[..., None, :, :, :, :]).sum(axis=-3)
            weights = np.full((2, len(_AXES)), 1 / len(_AXES), lowering.dtype)
        else:
            terms = lowering[..., np.arange(4), _NONZERO, :, :]
            weights = self.weights[:, *_NONZERO.T]
        rephasing, nonrephasing = signals(_in_front(terms, 3, batch))
        return _weighted(weights[0], rephasing), _weighted(weights[1], nonrephasing)


def blended(components: Complex[Array, "*batch components d d"]) -> Complex[Array, "*batch d d"]:
    """One operator with the transitions of all, whose weights no symmetry makes cancel."""
    components = frozen(components)
    weights = np.exp(-0.3 * np.arange(components.shape[-3])).astype(components.real.dtype)
    return (weights[:, None, None] * components).sum(axis=-3)


def _in_front(terms: Array, core_axes: int, batch: Shape) -> Array:
    """The axis before the core axes, as the first of a batch that also holds `batch`."""
    terms = namespace(terms).moveaxis(terms, -core_axes - 1, 0)
    missing = max(len(batch) + core_axes + 1 - terms.ndim, 0)
    return terms.reshape(len(terms), *[1] * missing, *terms.shape[1:])


def _weighted(weights: Values, values: Array) -> Array:
    return (weights.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(axis=0)


def _as_polarisations(value: NumbersLike) -> Complex[Array, "4 3"]:
    given = as_array(value, "polarisations")
    if given.shape == (4,):
        angles = as_array(value, "polarisations", float)
        xp = namespace(angles)
        given = xp.stack([xp.cos(angles), xp.sin(angles), 0 * angles], axis=-1)
    if given.shape != (4, 3):
        raise ValueError(
            "`polarisations` must be four vectors or four angles, for the three pulses and then "
            f"the detection, but its shape is {given.shape}. For several sets, use `jax.vmap`."
        )
    return _as_unit_vectors(given, "polarisations")


def _averaged(fields: list[Array]) -> Complex[Array, "3 3 3 3"]:
    """The outer product of four vectors, averaged over all their common rotations."""
    overlaps = [
        (fields[a] * fields[b]).sum() * (fields[c] * fields[d]).sum() for a, b, c, d in _PAIRINGS
    ]
    duals = np.tensordot(_DUAL, _INVARIANTS, 1).astype(jax.dtypes.canonicalize_dtype(float))
    return sum(overlap * dual for overlap, dual in zip(overlaps, duals, strict=True))  # pyright: ignore
