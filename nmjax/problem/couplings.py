"""The ways a system meets its baths. Each is a list of terms, which all equations share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Complex

from nmjax._jax.products import sum_of
from nmjax._util.aliases import OperatorLike, TimeOperatorLike
from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents
from nmjax.linalg.matrices import Stack, dagger
from nmjax.problem.drives import Driven, Operator, as_drive
from nmjax.problem.operators import as_operator
from nmjax.problem.qutip_slips import note_qutip_form

BosonicBath = ExponentSum | Environment


class CouplingTerm(NamedTuple):
    """Adds −[A, Λρ] + h.c. at second order, where Λ is B filtered by the bath's C(t).

    A `bath` of None is white noise, for which Λ = B/2. `reverse` is the bath of the term with
    A and B exchanged, where that is another one.

    Attributes:
        A: The outer operator, `(d, d, times)`. For `Coupling(Q, bath)` it is Q, and so is B.
        B: The inner operator. For `Lindblad(L)` it is L, and A is L†.
        bath: An `ExponentSum`, an exact environment, or None.
    """

    A: Stack
    B: Stack
    bath: BosonicBath | None
    reverse: BosonicBath | None = None


class AbstractCoupling(Batchable):
    """One entry of `couplings`, and one column of the currents."""

    is_hermitian: ClassVar[bool] = False

    @property
    @abstractmethod
    def operators(self) -> dict[str, Operator]:
        """The system's operators, by the names that messages give them."""

    @property
    @abstractmethod
    def baths(self) -> list[BosonicBath | None]:
        """The bath of each term."""

    @abstractmethod
    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        """The terms, given the values of `operators`."""

    def with_baths(self, baths: list[BosonicBath | None]) -> "AbstractCoupling":
        """The same coupling, with another bath for each term."""
        return self

    @property
    def given_bath(self) -> Any:
        """The bath or baths, in the form in which the constructor takes them."""
        return None

    def channels(self, *operators: Stack) -> list[CouplingTerm]:
        # The released name of `terms`.
        return self.terms(*operators)


CouplingsLike = AbstractCoupling | Sequence[AbstractCoupling]
"""A list of couplings, which may be empty, or a single one."""


def _as_bath(bath: Any, name: str) -> BosonicBath:
    if not isinstance(bath, BosonicBath):
        remedy = "Use one such as `nm.Ohmic`, or `nm.from_qutip` for a QuTiP environment."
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
        bath: An environment, which is fitted where the method needs it, or an `ExponentSum`.

    Examples:
        >>> coupling = nm.Coupling([[0, 1], [1, 0]], nm.ExponentSum(c=[0.01], nu=[1 + 1j]))
        >>> coupling.Q.shape, coupling.bath.terms
        ((2, 2), 1)
    """

    is_hermitian: ClassVar[bool] = True

    Q: Operator = batch_field(2)
    bath: BosonicBath

    def __init__(self, Q: TimeOperatorLike, bath: BosonicBath) -> None:
        self.Q = as_drive(Q, "Q")
        self.bath = _as_bath(bath, "bath")
        note_qutip_form(self, Q=Q)

    @property
    def operators(self) -> dict[str, Operator]:
        return {"Q": self.Q}

    @property
    def baths(self) -> list[BosonicBath | None]:
        return [self.bath]

    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        return [CouplingTerm(operators[0], operators[0], self.bath)]

    def with_baths(self, baths: list[BosonicBath | None]) -> AbstractCoupling:
        return with_fields(self, bath=baths[0])

    @property
    def given_bath(self) -> BosonicBath:
        return self.bath


def _exchange(lowering: Stack, baths: list[BosonicBath | None]) -> list[CouplingTerm]:
    pairs = (dagger(lowering), lowering), (lowering, dagger(lowering))
    return [CouplingTerm(*pair, bath) for pair, bath in zip(pairs, baths, strict=False)]


class RotatingWaveCoupling(AbstractCoupling):
    """H_I = L† ⊗ B + L ⊗ B†, where B annihilates the bath's quanta.

    Args:
        L: The lowering operator of the system.
        emission: ⟨B(t) B†(0)⟩. At T = 0 this is the bath itself, and above, `env.emission`.
        absorption: ⟨B†(t) B(0)⟩, which is `env.absorption`. Leave it out at T = 0.

    Examples:
        >>> lower, env = np.array([[0, 0], [1, 0]]), nm.Ohmic(T=1.0, alpha=0.01, wc=5.0, s=1.0)
        >>> coupling = nm.RotatingWaveCoupling(lower, env.emission, env.absorption)
        >>> steady = nm.steady_state(lower.T @ lower, [coupling], nm.GlobalGKLS())
        >>> round(float(steady.state[0, 0].real), 6)  # 1 / (1 + e)
        0.268941
    """

    L: Operator = batch_field(2)
    emission: BosonicBath
    absorption: BosonicBath | None

    def __init__(
        self, L: TimeOperatorLike, emission: BosonicBath, absorption: BosonicBath | None = None
    ) -> None:
        self.L = as_drive(L, "L")
        self.emission = _as_bath(emission, "emission")
        self.absorption = None if absorption is None else _as_bath(absorption, "absorption")
        note_qutip_form(self, L=L)

    @property
    def operators(self) -> dict[str, Operator]:
        return {"L": self.L}

    @property
    def baths(self) -> list[BosonicBath | None]:
        return [self.emission] if self.absorption is None else [self.emission, self.absorption]

    def with_baths(self, baths: list[BosonicBath | None]) -> AbstractCoupling:
        return with_fields(self, **dict(zip(("emission", "absorption"), baths, strict=False)))

    @property
    def given_bath(self) -> tuple[BosonicBath, BosonicBath | None]:
        return self.emission, self.absorption

    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        return _exchange(operators[0], self.baths)


class LeadCoupling(AbstractCoupling):
    """H_I = Σ g (L† c + c† L): tunnelling to a fermionic lead, at second order or in HEOM.

    Its heat current is the energy current less μ times the particle current.

    Args:
        L: The annihilation operator of the level that the lead touches.
        lead: An exact lead, which is fitted where the method needs it, or a fit of one.
        number: The system's particle number, for the currents. The default, L†L normalised,
            serves where H conserves that level's own occupation. HEOM takes the parity from it.

    Examples:
        >>> c = np.array([[0, 0], [1, 0]])
        >>> lead = nm.LorentzianLead(T=1.0, mu=1.0, gamma=0.02, W=10.0)
        >>> steady = nm.steady_state(c.T @ c, [nm.LeadCoupling(c, lead)], nm.GlobalGKLS())
        >>> round(float(steady.expect(c.T @ c)), 6)  # The level lies at the chemical potential.
        0.5
    """

    L: Operator = batch_field(2)
    lead: Lead | LeadExponents
    number: Complex[Array, "*batch d d"] | None = batch_field(2)

    def __init__(
        self, L: TimeOperatorLike, lead: Lead | LeadExponents, number: OperatorLike | None = None
    ) -> None:
        if not isinstance(lead, Lead | LeadExponents):
            raise TypeError(
                f"`lead` must be a lead or its fit, but got {type(lead).__name__}. "
                "Use one such as `nm.LorentzianLead`."
            )
        self.L = as_drive(L, "L")
        self.lead = lead
        self.number = None if number is None else as_operator(number, "number")
        note_qutip_form(self, L=L)

    @property
    def operators(self) -> dict[str, Operator]:
        return {"L": self.L}

    @property
    def baths(self) -> list[BosonicBath | None]:
        return [self.lead.emission, self.lead.absorption]

    def with_baths(self, baths: list[Any]) -> AbstractCoupling:
        # An exact lead is replaced only whole. Until then, its parts stand in a fit's place.
        lead = object.__new__(LeadExponents)
        return with_fields(
            self, lead=with_fields(lead, emission=baths[0], absorption=baths[1], mu=self.lead.mu)
        )

    @property
    def given_bath(self) -> Lead | LeadExponents:
        return self.lead

    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        return _exchange(operators[0], self.baths)


def particle_number(coupling: LeadCoupling) -> Any:
    """The operator that counts the particles which a lead exchanges. Works in NumPy too."""
    if coupling.number is not None:
        return coupling.number
    if isinstance(coupling.L, Driven):
        raise ValueError(
            "A LeadCoupling whose `L` depends on time needs `number`, the system's particle number."
        )
    occupation = coupling.L.conj().mT @ coupling.L
    square = (abs(occupation) ** 2).sum(axis=(-2, -1), keepdims=True)
    trace = (abs(coupling.L) ** 2).sum(axis=(-2, -1), keepdims=True)
    return occupation * trace / (square + (square == 0))


class CorrelatedCoupling(AbstractCoupling):
    """H_I = Σ Qᵢ ⊗ Bᵢ, with cross-correlations Cᵢⱼ(t) = ⟨Bᵢ(t) Bⱼ(0)⟩. It counts as one bath.

    Args:
        Qs: Hermitian operators.
        bath: A nested list of the Cᵢⱼ, with None for those that vanish; or a single bath.
        matrix: With a single bath, the positive matrix in Cᵢⱼ(t) = matrixᵢⱼ C(t).

    Examples:
        >>> sz, one = np.diag([1, -1]), np.eye(2)
        >>> bath, shared = nm.ExponentSum(c=[0.1], nu=[2.0]), [[1, 0.5], [0.5, 1]]
        >>> len(nm.CorrelatedCoupling([np.kron(sz, one), np.kron(one, sz)], bath, shared).Qs)
        2
    """

    is_hermitian: ClassVar[bool] = True

    Qs: tuple[Operator, ...] = batch_field(2)
    bath: BosonicBath | tuple[tuple[BosonicBath | None, ...], ...]
    matrix: Complex[Array, "*batch n n"] | None = batch_field(2)

    def __init__(
        self,
        Qs: Sequence[TimeOperatorLike],
        bath: BosonicBath | Sequence[Sequence[BosonicBath | None]],
        matrix: OperatorLike | None = None,
    ) -> None:
        self.Qs = tuple(as_drive(Q, f"Qs[{i}]") for i, Q in enumerate(Qs))
        note_qutip_form(self, **{f"Qs[{i}]": Q for i, Q in enumerate(Qs)})
        size = len(self.Qs)
        self.matrix = None if matrix is None else as_operator(matrix, "matrix")
        if self.matrix is not None:
            self.bath = _as_bath(bath, "bath")
            if self.matrix.shape[-1] != size:
                raise ValueError(
                    f"`matrix` must be {size} by {size}, like `Qs`, but is {self.matrix.shape}."
                )
            return
        rows: Any = bath if isinstance(bath, Sequence) else ()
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
    def baths(self) -> list[BosonicBath | None]:
        if isinstance(self.bath, tuple):
            return [bath for row in self.bath for bath in row if bath is not None]
        return [self.bath] * len(self.Qs)

    def with_baths(self, baths: list[BosonicBath | None]) -> AbstractCoupling:
        if not isinstance(self.bath, tuple):
            return with_fields(self, bath=baths[0])
        new = iter(baths)
        return with_fields(
            self, bath=tuple(tuple(x and next(new) for x in row) for row in self.bath)
        )

    @property
    def given_bath(self) -> Any:
        return self.bath

    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        indexed = list(enumerate(operators))
        bath = self.bath
        matrix = self.matrix
        if isinstance(bath, tuple):
            pairs = [(i, j, A, B) for i, A in indexed for j, B in indexed]
            return [
                CouplingTerm(A, B, bath[i][j], bath[j][i]) for i, j, A, B in pairs if bath[i][j]
            ]
        assert matrix is not None
        return [
            CouplingTerm(
                A, sum_of([matrix[..., i, j, None, None, None] * B for j, B in indexed]), bath
            )
            for i, A in indexed
        ]


class Lindblad(AbstractCoupling):
    """Adds LρL† − {L†L, ρ}/2, as an entry of QuTiP's `c_ops` does. It goes with any method.

    Args:
        L: The jump operator, times the square root of its rate. It may depend on time.

    References:
        Lindblad, Commun. Math. Phys. 48, 119 (1976). Gorini, Kossakowski and Sudarshan, J. Math.
        Phys. 17, 821 (1976).

    Examples:
        >>> decay = nm.Lindblad(np.sqrt(0.5) * np.array([[0, 0], [1, 0]]))
        >>> result = nm.solve(np.zeros((2, 2)), [decay], [1, 0], [2.0])
        >>> round(float(result.states[0, 0, 0].real), 6)  # 1/e
        0.367879
    """

    L: Operator = batch_field(2)

    def __init__(self, L: TimeOperatorLike) -> None:
        self.L = as_drive(L, "L")
        note_qutip_form(self, L=L)

    @property
    def operators(self) -> dict[str, Operator]:
        return {"L": self.L}

    @property
    def baths(self) -> list[BosonicBath | None]:
        return [None]

    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        return _exchange(operators[0], self.baths)
