"""The ways a system meets its baths. Each is a list of terms, which all equations share."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import ClassVar, NamedTuple

from jaxtyping import Array, Complex, PyTree

from nmjax._jax.products import sum_of
from nmjax._util.aliases import OperatorLike, TimeOperatorLike
from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents
from nmjax.linalg.matrices import Stack, dagger
from nmjax.problem.drives import Driven, Matrix, Operator, as_drive
from nmjax.problem.operators import as_operator
from nmjax.problem.qutip_slips import note_qutip_form

BosonicBath = ExponentSum | Environment
GivenBath = PyTree
"""The bath of a coupling in the form that its class takes: one, a pair, a lead, or None."""
BathTable = tuple[tuple[BosonicBath | None, ...], ...]
"""The cross-correlations Cᵢⱼ, with None for those that vanish."""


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

    def with_operators(self, operators: list[Operator]) -> "AbstractCoupling":
        """The same coupling, with others in the place of its `operators`."""
        return with_fields(self, **dict(zip(self.operators, operators, strict=True)))

    @property
    def given_bath(self) -> GivenBath:
        """The bath or baths, in the form in which the constructor takes them."""
        return None

    def channels(self, *operators: Stack) -> list[CouplingTerm]:
        # The released name of `terms`.
        return self.terms(*operators)


CouplingsLike = AbstractCoupling | Sequence[AbstractCoupling]
"""A list of couplings, which may be empty, or a single one."""


def _as_bath(bath: object, name: str) -> BosonicBath:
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
        (Q,) = operators
        return [CouplingTerm(Q, Q, self.bath)]

    def with_baths(self, baths: list[BosonicBath | None]) -> AbstractCoupling:
        return with_fields(self, bath=baths[0])

    @property
    def given_bath(self) -> BosonicBath:
        return self.bath


def _exchange(lowering: Stack, baths: list[BosonicBath | None]) -> list[CouplingTerm]:
    """The term of emission, and that of absorption if there is a second bath."""
    raising = dagger(lowering)
    terms = [CouplingTerm(raising, lowering, baths[0])]
    if len(baths) > 1:
        terms.append(CouplingTerm(lowering, raising, baths[1]))
    return terms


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
        if len(baths) == 1:
            return with_fields(self, emission=baths[0])
        emission, absorption = baths
        return with_fields(self, emission=emission, absorption=absorption)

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

    def with_baths(self, baths: list[BosonicBath | None]) -> AbstractCoupling:
        # An exact lead is replaced only whole. Until then, its parts stand in a fit's place.
        # `LeadExponents` would refuse those, so its constructor is passed by.
        emission, absorption = baths
        blank = object.__new__(LeadExponents)
        lead = with_fields(blank, emission=emission, absorption=absorption, mu=self.lead.mu)
        return with_fields(self, lead=lead)

    @property
    def given_bath(self) -> Lead | LeadExponents:
        return self.lead

    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        return _exchange(operators[0], self.baths)


def particle_number(coupling: LeadCoupling) -> Matrix:
    """The operator that counts the particles which a lead exchanges. Works in NumPy too."""
    if coupling.number is not None:
        return coupling.number
    if isinstance(coupling.L, Driven):
        raise ValueError(
            "A LeadCoupling whose `L` depends on time needs `number`, the system's particle number."
        )
    # For L = g c, L†L is g² times a projector, and its trace over that of its square is 1/g².
    occupation = coupling.L.conj().mT @ coupling.L
    square = (abs(occupation) ** 2).sum(axis=(-2, -1), keepdims=True)
    trace = (abs(coupling.L) ** 2).sum(axis=(-2, -1), keepdims=True)
    is_zero = square == 0  # L = 0 must not give 0/0. A sum serves both NumPy and JAX.
    return occupation * trace / (square + is_zero)


def _as_bath_table(bath: object, size: int) -> BathTable:
    rows = bath if isinstance(bath, Sequence) else ()
    is_square = len(rows) == size and all(isinstance(x, Sequence) and len(x) == size for x in rows)
    if size == 0 or not is_square:
        raise ValueError(
            f"`bath` must be a {size} by {size} nested list, like `Qs`, or else a single bath "
            "together with `matrix`."
        )
    for i, j in product(range(size), repeat=2):
        # Only a pair Cᵢⱼ and Cⱼᵢ off the diagonal may vanish, and only together.
        if i == j or rows[i][j] is not None or rows[j][i] is not None:
            _as_bath(rows[i][j], f"bath[{i}][{j}]")
    return tuple(map(tuple, rows))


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
    bath: BosonicBath | BathTable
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
        if self.matrix is None:
            self.bath = _as_bath_table(bath, size)
            return
        self.bath = _as_bath(bath, "bath")
        if self.matrix.shape[-1] != size:
            raise ValueError(
                f"`matrix` must be {size} by {size}, like `Qs`, but is {self.matrix.shape}."
            )

    @property
    def operators(self) -> dict[str, Operator]:
        return {f"Qs[{i}]": Q for i, Q in enumerate(self.Qs)}

    def with_operators(self, operators: list[Operator]) -> AbstractCoupling:
        return with_fields(self, Qs=tuple(operators))

    @property
    def baths(self) -> list[BosonicBath | None]:
        if isinstance(self.bath, tuple):
            return [bath for row in self.bath for bath in row if bath is not None]
        return [self.bath] * len(self.Qs)

    def with_baths(self, baths: list[BosonicBath | None]) -> AbstractCoupling:
        if not isinstance(self.bath, tuple):
            return with_fields(self, bath=baths[0])
        new = iter(baths)
        table = tuple(tuple(None if x is None else next(new) for x in row) for row in self.bath)
        return with_fields(self, bath=table)

    @property
    def given_bath(self) -> BosonicBath | BathTable:
        return self.bath

    def terms(self, *operators: Stack) -> list[CouplingTerm]:
        if isinstance(self.bath, tuple):
            return [
                CouplingTerm(operators[i], operators[j], self.bath[i][j], reverse=self.bath[j][i])
                for i, j in product(range(len(operators)), repeat=2)
                if self.bath[i][j] is not None
            ]
        # All pairs share one C(t), so the sum over j moves into the inner operator.
        assert self.matrix is not None
        terms = []
        for i, A in enumerate(operators):
            parts = [self.matrix[..., i, j, None, None, None] * B for j, B in enumerate(operators)]
            terms.append(CouplingTerm(A, sum_of(parts), self.bath))
        return terms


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
