"""The secular equation of Gorini, Kossakowski, Sudarshan and Lindblad, global and local."""

from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.factorisations import frozen_eigh
from nmjax._jax.products import matmul, product
from nmjax._util.aliases import OperatorLike
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.limits import require_memory, require_superoperator
from nmjax.integrate.ode import BlockSolver
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import centred, differences, resolved_eigh, rounding_of
from nmjax.linalg.matrices import Stack
from nmjax.methods.adiabatic.engine import Superadiabatic
from nmjax.methods.adiabatic.equations import (
    AdiabaticRedfield,
    AdiabaticSecular,
    MovingFrame,
    require_adiabatic_fits,
)
from nmjax.methods.bath_method import MarkovMethod
from nmjax.methods.blocks import LARGEST_AS_MATRIX, STATE, operator_block
from nmjax.methods.coupling_terms import CouplingTerms
from nmjax.methods.dissipator.matrix import matrix_from_pairs, pairs_of
from nmjax.methods.engines import Collocation, Engine, Factorisation
from nmjax.methods.equation import Equation, StateAndShares
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.methods.large_secular import (
    Transitions,
    at_zero_frequency,
    by_frequency,
    count_frequencies,
)
from nmjax.methods.markov_limit import (
    MarkovLimit,
    markov_coefficient,
    secular_tolerance,
)
from nmjax.methods.method import Method
from nmjax.methods.probe import EquationKind
from nmjax.methods.workload import Workload
from nmjax.problem.drives import Driven
from nmjax.problem.operators import as_operator
from nmjax.problem.problem import Problem
from nmjax.problem.run_schedule import time_scale
from nmjax.problem.sector import cut


class _Secular(MarkovMethod):
    """Jumps between the levels of some Hamiltonian, with only equal frequencies interfering."""

    _frequencies: int | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    @property
    def _markov_limit(self) -> MarkovLimit:
        return MarkovLimit(self.lamb_shift, is_secular=True)

    def _prepare(self, problem: Problem, members: int) -> Method:
        size = problem.dimension
        terms = len(problem.baths)
        count = count_frequencies(cast(Array, self.levels(problem)), problem)
        if count is not None:
            numbers = (1 if problem.rho0 is None else 16) * (4 * terms * count + 4) * size**2
        elif size > LARGEST_AS_MATRIX and problem.rho0 is None:
            return self  # Its steady state may need no matrix. If it does, that is refused later.
        else:
            require_superoperator(size, self.name)
            numbers = size**4 * (terms + 2)
        require_memory(
            members * numbers,
            f"{self.name} in dimension {size}",
            "Truncate the system, or split a batch with `nm.sweep`.",
        )
        return with_fields(self, _frequencies=count)

    def confined(self, levels: np.ndarray) -> Method:
        fields = {name: cut(x, levels) for name, x in self.hermitian_fields.items()}
        return with_fields(self, **fields)

    def _declared_kind(self, problem: Problem) -> EquationKind:
        return EquationKind(is_markovian=True)

    def _equation_kind(self, problem: Problem, is_steady: bool) -> EquationKind:
        # Whether a large steady state has few terms depends on the frequencies that it meets.
        find = Method._equation_kind if is_steady else MarkovMethod._equation_kind
        return find(self, problem, is_steady)

    def _transitions(self, problem: Problem, duration: Float[Array, ""]) -> Transitions:
        levels = cast(Array, self.levels(problem))
        h = centred(levels + levels.conj().T) / 2
        rounding = rounding_of(levels)
        energies, vectors = frozen_eigh(h) if problem.sector is None else problem.sector.eigh(h)
        frozen = stop_gradient(Frame(problem, duration, vectors))
        rates = _largest_rates(frozen, differences(energies))
        tolerance = secular_tolerance(rates, h, rounding)
        if problem.sector is None:  # Otherwise the levels are known, and need no derivative.
            energies, vectors = resolved_eigh(h, tolerance)
        frame = Frame(problem, duration, vectors)
        bohr = differences(energies)
        # Rounding must not put a level's zero frequency on either side of a kink in S(ω).
        G = _coefficients(frame, jnp.where(abs(bohr) <= rounding, 0, bohr))
        return Transitions(frame, stop_gradient(bohr), tolerance, G)

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        transitions = frame, bohr, tolerance, G = self._transitions(problem, duration)
        if self._frequencies is not None:
            own = Frame(problem, duration)
            return by_frequency(transitions, own, self._frequencies, self.lamb_shift)
        require_superoperator(problem.dimension, self.name)
        is_secular = abs(bohr[:, :, None, None] + bohr) <= tolerance
        equation = _SecularEquation(frame, self.lamb_shift, G, is_secular)
        if any(isinstance(operator, Driven) for operator in frame.operators[1:]):
            return equation
        return with_fields(equation, constant=equation.superoperators(frame.at().terms)[..., 0])


def _coefficients(frame: Frame, bohr: Float[Array, "d d"]) -> Complex[Array, "terms d d"]:
    """G(ω, ∞) for each element of each coupling term."""
    pairs = zip(frame.at().terms.members, frame.sampled().terms.members, strict=True)
    return jnp.stack([markov_coefficient(now, -bohr, abs(x.B).max(axis=-1)) for now, x in pairs])


def _largest_rates(frame: Frame, bohr: Float[Array, "d d"]) -> Float[Array, " terms"]:
    """The largest rate of each coupling term."""
    sizes = abs(frame.sampled().terms.B).max(axis=-1)
    rates = jnp.nan_to_num(sizes**2 * abs(_coefficients(frame, stop_gradient(bohr))), posinf=0)
    return rates.max(axis=(1, 2))


class _SecularEquation(Equation):
    is_autonomous: ClassVar[bool] = True
    is_markovian: ClassVar[bool] = True

    lamb_shift: bool = eqx.field(static=True)
    G: Complex[Array, "terms d d"]
    is_secular: Array
    constant: Float[Array, "couplings d*d d*d"] | None = None

    def superoperators(self, terms: CouplingTerms) -> Float[Array, "couplings d*d d*d #times"]:
        is_kept = jnp.stack([self.is_secular | (m.bath is None) for m in terms.members])
        A, filtered = map(fusion_barrier, (terms.A, self.G[..., None] * terms.B))
        pairs = is_kept[..., None] * pairs_of(A, filtered)
        return matrix_from_pairs(terms.by_coupling(pairs), self.lamb_shift)

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        constant = self.constant
        matrices = self.superoperators(now.terms) if constant is None else constant

        def each(rho: Stack) -> Stack:
            x = to_coordinates(rho)
            if constant is None:
                return from_coordinates(product(matrices, x[:, None])[:, :, 0])
            return from_coordinates(matmul(constant, x))

        block = operator_block(
            now,
            self.frame.rho0,
            apply=lambda rho: each(rho).sum(axis=0),
            matrix=None if constant is None else constant.sum(axis=0),
        )
        rho = solve_block(STATE, block)
        return rho, lambda: each(rho)


class GlobalGKLS(_Secular):
    """The secular (Davies) equation in the eigenbasis of H, which relaxes to the Gibbs state.

        dρ/dt = −i[H + H_LS, ρ] + Σ_ω S(ω) (Q_ω ρ Q_ω† − {Q_ω† Q_ω, ρ}/2),
        H_LS = Σ_ω Im G(ω, ∞) Q_ω† Q_ω,

    where Q_ω is the part of Q that lowers the energy by ω. It is completely positive, and the bath
    may be an exact environment. Bohr frequencies count as equal within rounding, or within both
    1e-9 of H and 1e-3 of the rates. The equation jumps as a degeneracy is lifted.

    Under a drive, the Q_ω are those of each instant's H and Q. That holds if they change slowly,
    and nmjax warns if they do not. The steps then follow the drive and not the Bohr frequencies,
    so a long anneal is cheap. Transitions that the drive causes are kept.

    Attributes:
        lamb_shift: Whether to keep −i[H_LS, ρ].

    References:
        Davies, Commun. Math. Phys. 39, 91 (1974). Under a drive: Albash, Boixo, Lidar and Zanardi,
        New J. Phys. 14, 123016 (2012).

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> env = nm.Ohmic(T=1.0, alpha=0.01, wc=5.0, s=1.0)
        >>> result = nm.solve(sz / 2, [nm.Coupling(sx, env)], [1, 0], [1e4], nm.GlobalGKLS())
        >>> round(float(result.expect(sz)[0]), 6)  # −tanh(1/2)
        -0.462117
    """

    _follows_the_model: ClassVar[bool] = True

    lamb_shift: bool = eqx.field(default=True, static=True)

    @property
    def accuracy_rank(self) -> tuple[int, ...]:
        return 1, self.lamb_shift

    def _prepare(self, problem: Problem, members: int) -> Method:
        if not problem.is_driven:
            return super()._prepare(problem, members)
        require_adiabatic_fits(problem, members, self.name, is_secular=True)
        return self

    def _engines(self, work: Workload) -> list[Engine]:
        engines = super()._engines(work)
        is_adiabatic = work.problem.is_driven and work.problem.has_baths and self._keeps_structure
        takes_steps = any(isinstance(engine, Collocation) for engine in engines)
        return [Superadiabatic(), *engines] if is_adiabatic and takes_steps else engines

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        if not problem.is_driven:
            return super()._equation(problem, duration)
        frame = Frame(problem, duration)
        if not problem.has_baths:
            return AdiabaticRedfield.of(frame, self.lamb_shift, principal_part=True)
        sampled = frame.sampled()
        rates = _largest_rates(sampled.frame, frame.frozen_bohr)
        rounding = rounding_of(sampled.operators[0])
        tolerance = secular_tolerance(rates, sampled.H, rounding)
        if isinstance(self._engine, Superadiabatic):
            frame = MovingFrame(problem, duration)
        return AdiabaticSecular.of(frame, tolerance, self.lamb_shift)

    def steady_equation(self, problem: Problem) -> Equation:
        has_only_baths = problem.baths and all(bath is not None for bath in problem.baths)
        is_factorised = isinstance(self._engine, Factorisation)
        if problem.dimension <= LARGEST_AS_MATRIX or is_factorised or not has_only_baths:
            return super().steady_equation(problem)
        return at_zero_frequency(self._transitions(problem, time_scale(problem)), self.lamb_shift)


class LocalGKLS(_Secular):
    """GKLS with jumps between the levels of `H_local`, while all of H(t) moves the state.

    The equation is that of `GlobalGKLS`, with each Q_ω taken in the eigenbasis of `H_local`. It
    is completely positive and allows driving, but does not relax to the Gibbs state of H.

    Attributes:
        H_local: H without its couplings between subsystems and without driving, on the whole
            Hilbert space: `(..., d, d)`.
        lamb_shift: Whether to keep −i[H_LS, ρ].

    References:
        Hofer et al., New J. Phys. 19, 123037 (2017), compares the local and the global form.

    Examples:
        >>> sx, sz = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
        >>> couplings = [nm.Coupling(sx, nm.Ohmic(T=1.0, alpha=0.01, wc=5.0, s=1.0))]
        >>> result = nm.solve(0.51 * sz, couplings, [1, 0], [1e4], nm.LocalGKLS(H_local=sz / 2))
        >>> round(float(result.expect(sz)[0]), 6)  # −tanh(1/2): the bath sees H_local's gap.
        -0.462117
    """

    _follows_the_model: ClassVar[bool] = True

    H_local: OperatorLike = batch_field(2, converter=lambda value: as_operator(value, "H_local"))
    lamb_shift: bool = eqx.field(default=True, static=True)

    @property
    def accuracy_rank(self) -> tuple[int, ...]:
        return 0, self.lamb_shift

    @property
    def hermitian_fields(self) -> dict[str, Array]:
        return {"H_local": cast(Array, self.H_local)}

    def levels(self, problem: Problem) -> Array:
        levels = cast(Array, self.H_local)
        if (size := levels.shape[-1]) != problem.dimension:
            raise ValueError(
                f"`H_local` has dimension {size}, but `H` has "
                f"{problem.dimension}. Give the sum of the local terms on the whole Hilbert space."
            )
        return levels
