"""The Redfield equation in the limit of long times, where it has no memory."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from nmjax.methods.adiabatic.equations import AdiabaticRedfield, require_adiabatic_fits
from nmjax.methods.bath_method import MarkovMethod
from nmjax.methods.equation import Equation
from nmjax.methods.frame import Frame
from nmjax.methods.markov_limit import MarkovLimit
from nmjax.methods.method import Method
from nmjax.methods.probe import EquationKind
from nmjax.methods.redfield import LongTimeEquation
from nmjax.problem.problem import Problem


class BlochRedfield(MarkovMethod):
    """The Redfield equation with Λ at t → ∞: no memory, and no secular approximation.

        dρ/dt = −i[H, ρ] − ([Q, Λρ] + h.c.),    Λ_ab = G(E_b − E_a, ∞) Q_ab.

    The bath may be an exact environment. States can lose positivity. Under a drive, Λ is that of
    each instant's H and Q, as in QuTiP's `brmesolve`. That holds if they change little within the
    bath's memory, and nmjax warns if they do not.

    Attributes:
        lamb_shift: Whether to keep −i[H_LS, ρ].
        principal_part: False drops the imaginary part of every G(ω, ∞), as QuTiP's `brmesolve`
            does, and gives its results at `sec_cutoff=-1`.

    References:
        Wangsness and Bloch, Phys. Rev. 89, 728 (1953). Redfield, IBM J. Res. Dev. 1, 19 (1957).

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> env = nm.Ohmic(T=0.0, alpha=0.01, wc=5.0, s=1.0)
        >>> lifetime = 1 / env.power_spectrum(1.0)
        >>> couplings = [nm.Coupling(sx, env)]
        >>> result = nm.solve(sz / 2, couplings, [1, 0], [lifetime], nm.BlochRedfield())
        >>> round(float(result.states[0, 0, 0].real), 6)  # 1/e
        0.367879
    """

    _follows_the_model: ClassVar[bool] = True

    lamb_shift: bool = eqx.field(default=True, static=True)
    principal_part: bool = eqx.field(default=True, static=True, kw_only=True)

    @property
    def name(self) -> str:
        own = type(self).__name__
        return super().name if self.principal_part else f"{own}(principal_part=False)"

    @property
    def accuracy_rank(self) -> tuple[int, ...]:
        return 2, self.lamb_shift

    @property
    def _markov_limit(self) -> MarkovLimit:
        return MarkovLimit(self.lamb_shift, self.principal_part)

    def _declared_kind(self, problem: Problem) -> EquationKind:
        is_covariant = problem.is_driven and not problem.has_leads
        return EquationKind(is_markovian=True, has_dissipator=True, is_covariant=is_covariant)

    def _prepare(self, problem: Problem, members: int) -> Method:
        if problem.is_driven:
            require_adiabatic_fits(problem, members, self.name, is_secular=False)
        return self

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        equation = AdiabaticRedfield if problem.is_driven else LongTimeEquation
        return equation.of(Frame(problem, duration), self.lamb_shift, self.principal_part)
