"""The choice among the time-convolutionless equations."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from nmjax._util.arrays import as_count
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory
from nmjax.methods.bath_method import BathMethod
from nmjax.methods.equation import Equation
from nmjax.methods.frame import Frame
from nmjax.methods.heom.exponents import Exponents, hierarchy_exponents
from nmjax.methods.method import SECOND_ORDER_MEMORY, Method
from nmjax.methods.plan import Buckets
from nmjax.methods.probe import EquationKind
from nmjax.methods.redfield import (
    Redfield,
    redfield_buckets,
    redfield_equation,
    require_redfield_fits,
)
from nmjax.methods.second_order import FILTERED
from nmjax.methods.tcl.fourth_order import MAPS, PAIRS, FourthOrderEquation
from nmjax.methods.tcl.recursion import RecursiveEquation, require_recursion_fits
from nmjax.problem.problem import Problem

MAX_ORDER = 12


class TCL(BathMethod):
    """The time-convolutionless equation, to a given order in the coupling.

        dρ/dt = −i[H, ρ] + (L₂(t) + L₄(t) + … + L_order(t)) ρ.

    The error falls as the bath's strength to the power order/2 + 1. Order 2 is `Redfield`. Order
    4 carries m d⁴ numbers for m exponents, and m² d² more under driving or when a run is
    continued. Higher orders carry a map of d⁴ numbers for each auxiliary operator of the
    hierarchy at depth order/2. States can lose positivity.

    Attributes:
        order: An even number from 2 to 12.

    References:
        Breuer, Kappler and Petruccione, Phys. Rev. A 59, 1633 (1999).

    Examples:
        >>> mode, lower = nm.ExponentSum(c=[0.02], nu=[0.5 + 1j]), np.array([[0, 0], [1, 0]])
        >>> couplings = [nm.RotatingWaveCoupling(lower, mode)]
        >>> result = nm.solve(lower.T @ lower, couplings, [1, 0], [10.0], nm.TCL(order=4))
        >>> exact = nm.jaynes_cummings.population(mode, 1.0, [10.0])
        >>> bool(abs(result.states[0, 0, 0] - exact[0]) < 2e-3)
        True
    """

    _follows_the_model: ClassVar[bool] = True
    _exponent_axes: ClassVar[tuple[tuple[str, int], ...]] = ((FILTERED, 1), (MAPS, 1), (PAIRS, 2))

    order: int = eqx.field(default=4, static=True)
    _exponents: Exponents = eqx.field(default=(), static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if as_count(self.order, "order", 2) % 2 or self.order > MAX_ORDER:
            raise ValueError(
                f"`order` must be even and at most {MAX_ORDER}, but got {self.order}. Odd orders "
                "vanish for a Gaussian bath, and beyond the limit HEOM is cheaper."
            )

    @property
    def name(self) -> str:
        return f"{type(self).__name__}{self.order}"

    @property
    def memory_label(self) -> str:
        return SECOND_ORDER_MEMORY if self.order == 2 else f"TCL{self.order}"

    @property
    def memory_layout(self) -> tuple:
        return (tuple(map(tuple, self._exponents)),)

    @property
    def accuracy_rank(self) -> tuple[int, ...]:
        return 5, self.order

    def needs_exponents(self, is_steady: bool) -> bool:
        return self.order > 2 or not is_steady

    @property
    def is_beyond_second_order(self) -> bool:
        return self.order > 2

    @property
    def has_hierarchy(self) -> bool:
        return self.order > 4

    def for_correlations(self, problem: Problem) -> Method:
        own = self._as_method(Redfield) if self.order == 2 else super()
        return own.for_correlations(problem)

    def _declared_kind(self, problem: Problem) -> EquationKind:
        is_covariant = self.order <= 4 and not problem.has_leads
        return EquationKind(has_dissipator=self.order == 2, is_covariant=is_covariant)

    def _term_buckets(self, problem: Problem) -> Buckets:
        if self.order == 2:
            return redfield_buckets(problem)
        return Buckets.FINE if self.order == 4 else Buckets.EXACT

    def _prepare(self, problem: Problem, members: int) -> Method:
        if self.order == 2:
            require_redfield_fits(problem, members)
            return self
        self._require_bosons(problem)
        if self.order > 4:
            indices = hierarchy_exponents(problem, is_plain=True)
            require_recursion_fits(len(indices), self.order, problem.dimension, members)
            return with_fields(self, _exponents=indices)
        exponents = problem.exponents
        size = problem.dimension**2
        partners = exponents if problem.is_driven or problem.carries_memory else len(problem.baths)
        require_memory(
            members * 16 * 8 * exponents * size * (size + partners),
            f"TCL4 with {exponents} terms in dimension {problem.dimension}",
            "Fit with fewer terms, truncate the system, or split a batch with `nm.sweep`.",
        )
        return self

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        frame = Frame(problem, duration)
        if self.order == 2:
            return redfield_equation(frame, lamb_shift=True)
        if self.order == 4:
            return FourthOrderEquation(frame)
        return RecursiveEquation(frame, self._exponents, self.order // 2)
