"""The ways a system meets its baths. Each is a list of channels, which all equations share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Complex

from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents
from nmjax.equations.drives import Operator, as_drive
from nmjax.numerics.matrices import Stack, dagger
from nmjax.numerics.products import total
from nmjax.operators import as_operator

Bath = ExponentSum | Environment


class Channel(NamedTuple):
    """Adds −[A, Λρ] + h.c. at second order, where Λ is B filtered by the bath's C(t).

    A `bath` of None is white noise, for which Λ = B/2. `reverse` is the bath of the channel with
    A and B exchanged, where that is another one.
    """

    A: Stack
    B: Stack
    bath: Bath | None
    reverse: Bath | None = None


class AbstractCoupling(eqx.Module):
    """One entry of `couplings`, and one column of the currents."""

    is_hermitian: ClassVar[bool] = False

    @property
    @abstractmethod
    def operators(self) -> dict[str, Operator]:
        """The system's operators, by the names that messages give them."""

    @property
    @abstractmethod
    def baths(self) -> list[Bath | None]:
        """The bath of each channel."""

    @abstractmethod
    def channels(self, *operators: Stack) -> list[Channel]:
        """The channels, given the values of `operators`."""


def _as_bath(bath: Any, name: str) -> Bath:
    if not isinstance(bath, Bath):
        remedy = "Use `nm.fit(env, t_max=...)`, or `nm.from_qutip` for a QuTiP environment."
        if isinstance(bath, Lead | LeadExponents):
            remedy = "Join a fermionic lead with `nm.LeadCoupling`."
        raise TypeError(
            f"`{name}` must be an ExponentSum or an environment, but got {type(bath).__name__}. "
            + remedy
        )
    return bath


class Coupling(AbstractCoupling):
    """H_I = Q ⊗ B: one Hermitian operator on a bath of its own.

    Args:
        Q: A Hermitian matrix. It may depend on time in any of the ways that `H` may, which
            switches the bath on and off and keeps its memory.
        bath: An `ExponentSum`. The Markov methods also take an exact environment.
    """

    is_hermitian: ClassVar[bool] = True

    Q: Operator
    bath: Bath

    def __init__(self, Q: Any, bath: Bath) -> None:
        self.Q, self.bath = as_drive(Q, "Q"), _as_bath(bath, "bath")

    @property
    def operators(self) -> dict[str, Operator]:
        return {"Q": self.Q}

    @property
    def baths(self) -> list[Bath | None]:
        return [self.bath]

    def channels(self, *operators: Stack) -> list[Channel]:
        return [Channel(operators[0], operators[0], self.bath)]


def _exchange(lowering: Stack, baths: list[Bath | None]) -> list[Channel]:
    pairs = (dagger(lowering), lowering), (lowering, dagger(lowering))
    return [Channel(*pair, bath) for pair, bath in zip(pairs, baths, strict=False)]


class RotatingWaveCoupling(AbstractCoupling):
    """H_I = L† ⊗ B + L ⊗ B†, where B annihilates the bath's quanta.

    Args:
        L: The lowering operator of the system.
        emission: ⟨B(t) B†(0)⟩. At T = 0 this is the bath itself, and above, `env.emission`.
        absorption: ⟨B†(t) B(0)⟩, which is `env.absorption`. Leave it out at T = 0.
    """

    L: Operator
    emission: Bath
    absorption: Bath | None

    def __init__(self, L: Any, emission: Bath, absorption: Bath | None = None) -> None:
        self.L, self.emission = as_drive(L, "L"), _as_bath(emission, "emission")
        self.absorption = None if absorption is None else _as_bath(absorption, "absorption")

    @property
    def operators(self) -> dict[str, Operator]:
        return {"L": self.L}

    @property
    def baths(self) -> list[Bath | None]:
        return [self.emission] if self.absorption is None else [self.emission, self.absorption]

    def channels(self, *operators: Stack) -> list[Channel]:
        return _exchange(operators[0], self.baths)


class LeadCoupling(AbstractCoupling):
    """H_I = Σ g (L† c + c† L): tunnelling to a fermionic lead, in the second-order methods.

    Its heat current is the energy current less μ times the particle current.

    Args:
        L: The annihilation operator of the level that the lead touches.
        lead: What `fit` returns for a lead. The Markov methods also take an exact lead.
        number: The system's particle number, for the currents. The default, L†L normalised,
            serves where H conserves that level's own occupation.
    """

    L: Operator
    lead: Lead | LeadExponents
    number: Complex[Array, "*batch d d"] | None

    def __init__(self, L: Any, lead: Lead | LeadExponents, number: Any = None) -> None:
        if not isinstance(lead, Lead | LeadExponents):
            raise TypeError(
                f"`lead` must be a lead or its fit, but got {type(lead).__name__}. "
                "Use `nm.fit(nm.LorentzianLead(...), t_max=...)`."
            )
        self.L, self.lead = as_drive(L, "L"), lead
        self.number = None if number is None else as_operator(number, "number")

    @property
    def operators(self) -> dict[str, Operator]:
        return {"L": self.L}

    @property
    def baths(self) -> list[Bath | None]:
        return [self.lead.emission, self.lead.absorption]

    def channels(self, *operators: Stack) -> list[Channel]:
        return _exchange(operators[0], self.baths)


class CorrelatedCoupling(AbstractCoupling):
    """H_I = Σ Qᵢ ⊗ Bᵢ, with cross-correlations Cᵢⱼ(t) = ⟨Bᵢ(t) Bⱼ(0)⟩. It counts as one bath.

    Args:
        Qs: Hermitian operators.
        bath: A nested list of the Cᵢⱼ, with None for those that vanish; or a single bath.
        matrix: With a single bath, the positive matrix in Cᵢⱼ(t) = matrixᵢⱼ C(t).
    """

    is_hermitian: ClassVar[bool] = True

    Qs: tuple[Operator, ...]
    bath: Bath | tuple[tuple[Bath | None, ...], ...]
    matrix: Complex[Array, "*batch n n"] | None

    def __init__(self, Qs: Sequence[Any], bath: Any, matrix: Any = None) -> None:
        self.Qs = tuple(as_drive(Q, f"Qs[{i}]") for i, Q in enumerate(Qs))
        size = len(self.Qs)
        self.matrix = None if matrix is None else as_operator(matrix, "matrix")
        if self.matrix is not None:
            self.bath = _as_bath(bath, "bath")
            if self.matrix.shape[-1] != size:
                raise ValueError(
                    f"`matrix` must be {size} by {size}, like `Qs`, but is {self.matrix.shape}."
                )
            return
        rows = bath if isinstance(bath, Sequence) else ()
        if not size or [isinstance(row, Sequence) and len(row) for row in rows] != [size] * size:
            raise ValueError(
                f"`bath` must be a {size} by {size} nested list, like `Qs`, or else a single bath "
                "together with `matrix`."
            )
        for i, j in ((i, j) for i in range(size) for j in range(size)):
            if i == j or rows[i][j] is not None or rows[j][i] is not None:
                _as_bath(rows[i][j], f"bath[{i}][{j}]")
        self.bath = tuple(map(tuple, rows))

    @property
    def operators(self) -> dict[str, Operator]:
        return {f"Qs[{i}]": Q for i, Q in enumerate(self.Qs)}

    @property
    def baths(self) -> list[Bath | None]:
        if isinstance(self.bath, tuple):
            return [bath for row in self.bath for bath in row if bath is not None]
        return [self.bath] * len(self.Qs)

    def channels(self, *operators: Stack) -> list[Channel]:
        indexed, bath, matrix = list(enumerate(operators)), self.bath, self.matrix
        if isinstance(bath, tuple):
            pairs = [(i, j, A, B) for i, A in indexed for j, B in indexed]
            return [Channel(A, B, bath[i][j], bath[j][i]) for i, j, A, B in pairs if bath[i][j]]
        assert matrix is not None
        return [Channel(A, total([matrix[i, j] * B for j, B in indexed]), bath) for i, A in indexed]


class Lindblad(AbstractCoupling):
    """Adds LρL† − {L†L, ρ}/2, as an entry of QuTiP's `c_ops` does. It goes with any method.

    Args:
        L: The jump operator, times the square root of its rate. It may depend on time.
    """

    L: Operator

    def __init__(self, L: Any) -> None:
        self.L = as_drive(L, "L")

    @property
    def operators(self) -> dict[str, Operator]:
        return {"L": self.L}

    @property
    def baths(self) -> list[Bath | None]:
        return [None]

    def channels(self, *operators: Stack) -> list[Channel]:
        return _exchange(operators[0], self.baths)
