"""The move of a whole model to a rotating frame."""

from typing import overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._util.aliases import NumbersLike, OperatorLike, StateLike, TimeOperatorLike
from nmjax._util.fields import with_fields
from nmjax._util.precision import full_precision
from nmjax._util.tables import PrintsAsTables, Table
from nmjax._util.tracing import is_traced, require
from nmjax.accuracy.doubts import Doubt, doubted
from nmjax.baths.backend import Values, as_jax, namespace, numbers, readable
from nmjax.problem.checks import matrix_checks
from nmjax.problem.couplings import AbstractCoupling, CouplingsLike
from nmjax.problem.drives import Driven, Operator, as_drive, dimension
from nmjax.problem.operators import as_ket_or_matrix
from nmjax.problem.problem import as_couplings
from nmjax.problem.qutip_slips import warn_of_other_tensor_order
from nmjax.problem.rotation.couplings import exact_coupling, parted_coupling
from nmjax.problem.rotation.dropped import DroppedTerm
from nmjax.problem.rotation.generator import Generator, as_generator
from nmjax.problem.rotation.hamiltonian import exact_hamiltonian, slow_hamiltonian
from nmjax.problem.rotation.slips import marked
from nmjax.runtime.status import Status
from nmjax.solvers.result import Result

# As for the approximations of an equation.
_LARGEST_ERROR = 0.1
_POOR_APPROXIMATION = (
    "The rotating-wave approximation could move this model's states by {size}: what it drops is "
    "not weak beside its frequency, or is on for too long. `print(frame)` lists the terms. Pass "
    "`rwa=False`, which is exact, or turn the frame at the frequency of the drive."
)
# The fields of a result that belong to the frame, and cannot be taken back with the states.
_OF_THE_FRAME = (
    "expectations e_ops rho0 final baths heat_currents particle_currents power work heat "
    "bath_heat_currents interaction_energy bath_heat total_work cycle_heat cycle_work "
    "cycle_bath_heat cycle_total_work"
)


class RotatingFrame(PrintsAsTables, eqx.Module):
    """A model in a rotating frame, as `rotating_frame` returns it. It prints what was dropped.

    Attributes:
        H: The Hamiltonian, for any solver.
        couplings: The couplings that go with it.
        dropped: For each term that the rotating-wave approximation dropped, its `name`,
            `frequency`, `size`, `shift` and `error`.

    Examples:
        >>> frame = nm.rotating_frame(np.diag([0.0, 5.0]), [], np.diag([0, 1]), 4.0)
        >>> frame.H.real.tolist(), frame.dropped
        ([[0.0, 0.0], [0.0, 1.0]], ())
    """

    H: Operator
    couplings: list[AbstractCoupling]
    dropped: tuple[DroppedTerm, ...]
    _energies: Float[Values, "*batch d"]
    _vectors: Complex[Values, "d d"] | None

    __repr__ = PrintsAsTables.__repr__

    @property
    def error(self) -> Float[Values, "*#batch"]:
        """About how far the dropped terms would move a state. It is zero in an exact frame."""
        return sum((term.error for term in self.dropped), np.zeros(()))

    @overload
    def to_lab(self, states: Result) -> Result: ...

    @overload
    def to_lab(self, states: StateLike, times: NumbersLike) -> Array: ...

    def to_lab(
        self, states: Result | StateLike, times: NumbersLike | None = None
    ) -> Result | Array:
        """Take states from the frame to the laboratory.

        Args:
            states: A result of `solve`. Or kets or matrices, whose last leading axis runs over the
                `times` if there are several.
            times: One time or a vector of them. A result has its own.

        Returns:
            A result that holds the laboratory's states and no energies, or else an array.
        """
        if not isinstance(states, Result):
            return self._turned(states, times, -1)
        if times is not None:
            raise TypeError("`states` is a result, which has its own times. Leave `times` out.")
        turned = self._turned(states._stored_states("to_lab"), states.times, -1)
        return with_fields(states, states=turned, **dict.fromkeys(_OF_THE_FRAME.split()))

    def from_lab(self, states: StateLike, times: NumbersLike) -> Array:
        """Take states or observables from the laboratory to the frame. At t = 0 the two agree.

        Args:
            states: Kets or matrices, as in `to_lab`.
            times: One time or a vector of them.

        Returns:
            The kets or the matrices, with an axis for the times if there are several.
        """
        return self._turned(states, times, 1)

    @full_precision()
    def _turned(self, states: StateLike, times: NumbersLike | None, sign: int) -> Array:
        t = numbers(times, "times")
        t = require(t, abs(t) < np.inf, "`times` holds NaN or inf. Pass finite values.")
        ket, matrix = readable(as_ket_or_matrix(states, "states"))
        given = matrix if ket is None else ket[..., None]
        energies = readable(self._energies)
        if t.ndim > 1 or given.shape[-2] != energies.shape[-1]:
            raise ValueError(
                f"`states` must have the dimension {energies.shape[-1]}, and `times` at most one "
                f"axis, but their shapes are {np.shape(given)} and {t.shape}."
            )
        angles = energies[..., None, :] * t[:, None] if t.ndim else energies * t
        phases = namespace(angles).exp(1j * sign * angles)[..., None]
        try:
            np.broadcast_shapes(phases.shape[:-2], given.shape[:-2])
        except ValueError:
            raise ValueError(
                f"The leading axes of `states` are {given.shape[:-2]}, but the frame's batch and "
                f"the `times` give {phases.shape[:-2]}. Pass one state for each time."
            ) from None

        def turn(columns: Values) -> Values:
            if self._vectors is None:
                return phases * columns
            vectors = readable(self._vectors)
            return vectors @ (phases * (vectors.conj().T @ columns))

        if ket is None:
            return as_jax(turn(turn(given).conj().mT).conj().mT)
        is_column = getattr(states, "shape", ())[-1:] == (1,)
        return as_jax(turn(given) if is_column else turn(given)[..., 0])

    def _tables(self) -> list[Table]:
        if not self.dropped:
            return [Table("RotatingFrame: exact, with nothing dropped")]
        rows = [["from", "frequency", "size", "shift", "error"]]
        for term in self.dropped:
            values = (term.frequency, term.size, term.shift, term.error)
            rows.append([term.name, *("traced" if is_traced(x) else _span(x) for x in values)])
        title = "RotatingFrame: the rotating-wave approximation dropped"
        return [Table(title, rows, has_header=True)]


def _span(values: Values) -> str:
    """One number, or the range of a batch."""
    ends = dict.fromkeys(f"{x:.3g}" for x in (np.min(values), np.max(values)))
    return " to ".join(ends)


@full_precision()
def rotating_frame(
    H: TimeOperatorLike,
    couplings: CouplingsLike,
    number: OperatorLike,
    frequency: NumbersLike,
    *,
    rwa: bool = False,
    cutoff: NumbersLike | None = None,
) -> RotatingFrame:
    """Move a model, with its drives and its baths, to the frame that turns with G = ωN.

        ρ → UρU†,    H → UHU† − G,    Q → UQU†,    with U = exp(iGt).

    That is exact. The rotating-wave approximation then drops the terms of H that turn fast, and
    the interference of the parts of a coupling that turn at different frequencies. The baths still
    see the laboratory's frequencies. Heat and work in the frame are not the laboratory's.

    Args:
        H: The Hamiltonian in the laboratory, as in `solve`. Write its drives with `Carrier`.
        couplings: The couplings in the laboratory.
        number: N, a Hermitian operator such as a†a or σz/2. Or a list of some that commute, for
            G = Σ ωₖNₖ. It cannot be traced.
        frequency: ω, or a list with one for each operator. An array is a batch.
        rwa: Whether to make the rotating-wave approximation.
        cutoff: The frequency above which it drops a term of H. The default is half of the lowest
            at which one of the operators turns, which is ω/2 for a†a.

    Returns:
        A `RotatingFrame`, whose `H` and `couplings` go to any solver.

    Warns:
        AccuracyWarning: If the dropped terms could move a state by over 0.1.

    Examples:
        >>> sx, n = np.array([[0, 1], [1, 0]]), np.diag([0, 1])
        >>> H = [100 * n, [sx, nm.Carrier(0.5, frequency=100.0)]]
        >>> nm.rotating_frame(H, [], n, 100.0, rwa=True).H.real.tolist()
        [[0.0, 0.25], [0.25, 0.0]]
    """
    if not isinstance(rwa, bool):
        raise TypeError("`rwa` must be True or False. A frequency goes in `cutoff`.")
    if cutoff is not None and not rwa:
        raise ValueError("`cutoff` belongs to the rotating-wave approximation. Pass `rwa=True`.")
    generator = as_generator(number, frequency)
    hamiltonian = as_drive(H, "H")
    given = as_couplings(couplings)
    _check_operators(hamiltonian, given, generator)
    warn_of_other_tensor_order({"H": H, "number": number}, given)
    if rwa:
        hamiltonian, dropped = slow_hamiltonian(hamiltonian, generator, _as_cutoff(cutoff))
        each = [parted_coupling(x, generator, f"couplings[{k}]") for k, x in enumerate(given)]
        moved = [coupling for parted in each for coupling in parted.couplings]
        dropped += [term for parted in each for term in parted.dropped]
    else:
        hamiltonian = exact_hamiltonian(hamiltonian, generator)
        moved = [exact_coupling(coupling, generator) for coupling in given]
        dropped = []
    frame = RotatingFrame(hamiltonian, moved, tuple(dropped), generator.energies, generator.vectors)
    frame = _with_doubt(frame)
    hamiltonian = marked(frame.H, generator) if isinstance(frame.H, Driven) else frame.H
    moved = [marked(coupling, generator) for coupling in frame.couplings]
    return with_fields(frame, H=hamiltonian, couplings=moved)


def _as_cutoff(cutoff: NumbersLike | None) -> Values | None:
    if cutoff is None:
        return None
    value = numbers(cutoff, "cutoff")
    if is_traced(value):
        raise TypeError("`cutoff` is traced, but it decides which terms are kept. Close over it.")
    return require(value, value > 0, "`cutoff` must be positive. It is an angular frequency.")


def _check_operators(
    H: Operator, couplings: tuple[AbstractCoupling, ...], generator: Generator
) -> None:
    named = {"H": H}
    for index, coupling in enumerate(couplings):
        named |= {f"couplings[{index}].{key}": x for key, x in coupling.operators.items()}
    for name, operator in named.items():
        if dimension(operator) != generator.dimension:
            raise ValueError(
                f"`{name}` has dimension {dimension(operator)}, but `number` has "
                f"{generator.dimension}. Extend a subsystem's operator with np.kron."
            )
        # The solver would not see a NaN in a term that is dropped.
        for check in matrix_checks(name, operator, must_be_hermitian=False):
            if check.passes() is False:
                raise ValueError(check.message)


def _with_doubt(frame: RotatingFrame) -> RotatingFrame:
    """The frame, whose use warns if the approximation is poor."""
    doubt = Doubt(frame.error, _LARGEST_ERROR, Status.POOR_EQUATION, _POOR_APPROXIMATION)
    if not is_traced(doubt.size):
        doubted(None, [doubt])
        return frame
    # What is concrete must stay so, or the solvers would lose its structure and could not fit.
    # So the warning is tied to the rest of the model, or else to the constant part of H.
    leaves, structure = jax.tree.flatten((frame.H, frame.couplings))
    places = [place for place, leaf in enumerate(leaves) if is_traced(leaf)] or [0]
    for place, leaf in zip(places, doubted([leaves[k] for k in places], [doubt]), strict=True):
        leaves[place] = leaf
    H, couplings = jax.tree.unflatten(structure, leaves)
    # Each keeps what it knows beside its fields.
    couplings = [with_fields(x, **vars(y)) for x, y in zip(frame.couplings, couplings, strict=True)]
    return with_fields(frame, H=H, couplings=couplings)
