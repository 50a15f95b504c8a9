"""The Redfield equation, with its memory: the time-convolutionless equation of second order."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import matmul, product, sum_of
from nmjax._util.fields import with_fields
from nmjax._util.limits import require_memory
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.integrate.ode import BlockSolver, SolverOptions, State
from nmjax.linalg.coordinates import from_coordinates, to_coordinates
from nmjax.linalg.eigenbasis import Matrix, Rotation
from nmjax.linalg.matrices import Stack, commutator, expectation
from nmjax.methods.bath_free.method import BathFree
from nmjax.methods.bath_method import SecondOrderMethod
from nmjax.methods.blocks import STATE, Block, operator_block
from nmjax.methods.dissipator.matrix import matrix_from_pairs, pairs_of
from nmjax.methods.dissipator.terms import Dissipator, outer_commutator
from nmjax.methods.engines import Collocation, InteractionCollocation
from nmjax.methods.equation import Dissipators, Equation, StateAndShares
from nmjax.methods.frame import Frame, OperatorsAt
from nmjax.methods.markov_limit import (
    MarkovLimit,
    filtered_each,
    filtered_in_eigenbasis,
    markov_coefficient,
)
from nmjax.methods.method import SECOND_ORDER_MEMORY, Method
from nmjax.methods.plan import Buckets
from nmjax.methods.probe import EquationKind
from nmjax.methods.readout import RawSolution, SavedValues, currents_of
from nmjax.methods.second_order import (
    FILTERED,
    decayed_amplitudes,
    filtered_by_exponent,
    filtered_by_term,
)
from nmjax.problem.problem import Problem

# Up to this dimension, a real d² by d² matrix is the cheapest form of the generator.
_LARGEST_AS_MATRIX = 2
# Up to this one, it is cheapest if the inputs of a map share it.
_LARGEST_SHARED = 16

STEADY_HAMILTONIAN = "steady_hamiltonian"
_STEADY_OPERATORS = "steady_operators"
INSERTED = "inserted"
"""The block of the D_k, which correct the regression theorem after an operator was inserted."""


class Redfield(SecondOrderMethod):
    """The Redfield equation with time-dependent rates, which is TCL of second order.

        dρ/dt = −i[H, ρ] − ([Q, Λ(t) ρ] + h.c.),    Λ(t) = ∫₀^t C(s) Q(−s) ds.

    It makes no Markov or secular approximation, and takes any H(t). A step costs d³. States can
    lose positivity: see `Result.min_eigenvalue`. The memory of a final state is "filtered", the
    share of Λ of each exponent.

    Attributes:
        lamb_shift: Whether to keep −i[H_LS, ρ], with H_LS = (QΛ − Λ†Q)/2i.

    References:
        Redfield, IBM J. Res. Dev. 1, 19 (1957). Suárez and Horodecki, arXiv:2506.22346.

    Examples:
        >>> sz, bath = np.diag([1.0, -1.0]), nm.ExponentSum(c=[0.1], nu=[2.0])
        >>> plus = np.full((2, 2), 0.5)
        >>> result = nm.solve(sz, [nm.Coupling(sz, bath)], plus, [5.0], method=nm.Redfield())
        >>> round(float(abs(result.states[0, 0, 1])), 6)  # exp(-0.9) / 2, nearly
        0.203284
    """

    _follows_the_model: ClassVar[bool] = True

    lamb_shift: bool = eqx.field(default=True, static=True)
    _follows_insertions: bool = eqx.field(default=False, static=True, kw_only=True, repr=False)

    @property
    def memory_label(self) -> str:
        return SECOND_ORDER_MEMORY

    @property
    def accuracy_rank(self) -> tuple[int, ...]:
        return 4, self.lamb_shift

    def needs_exponents(self, is_steady: bool) -> bool:
        return self._follows_insertions or not is_steady

    @property
    def is_beyond_second_order(self) -> bool:
        return self._follows_insertions

    @property
    def linear_memory(self) -> tuple[str, ...]:
        return (INSERTED,)

    @property
    def _markov_limit(self) -> MarkovLimit:
        return MarkovLimit(self.lamb_shift)

    def for_correlations(self, problem: Problem) -> Method:
        if problem.has_baths or not self.is_lindblad_without_baths:
            return with_fields(self, _follows_insertions=True)
        return self._as_method(BathFree)

    def sandwiched(self, blocks: State, left: Matrix, right: Matrix, signs: ArrayLike = 1) -> State:
        # The bath's share of the state is X ρ + D, and it is sandwiched as a whole:
        # L (X ρ + D) R = X (L ρ R) + ([L, X] ρ + L D) R.
        found = super().sandwiched(blocks, left, right)
        if FILTERED not in blocks:
            return found
        X = blocks[FILTERED]
        signs = jnp.reshape(signs, (-1, 1, 1))
        D = matmul(signs * matmul(left, X) - matmul(X, left), blocks[STATE])
        D += signs * matmul(left, blocks[INSERTED]) if INSERTED in blocks else 0
        return found | {INSERTED: matmul(D, right)}

    def _term_buckets(self, problem: Problem) -> Buckets:
        return redfield_buckets(problem)

    def _declared_kind(self, problem: Problem) -> EquationKind:
        return EquationKind(has_dissipator=True, is_covariant=not problem.has_leads)

    def _takes_many_states(self, problem: Problem) -> bool:
        is_explicit = type(self._engine) in (Collocation, InteractionCollocation)
        return self._keeps_structure and is_explicit and problem.is_driven and problem.has_baths

    def _prepare(self, problem: Problem, members: int) -> Method:
        require_redfield_fits(problem, members)
        return self

    def _equation(self, problem: Problem, duration: Float[Array, ""]) -> Equation:
        return redfield_equation(Frame(problem, duration), self.lamb_shift)


def redfield_equation(frame: Frame, lamb_shift: bool) -> Equation:
    """The equation. Only a steady state comes with environments, and it needs no more than G."""
    if any(isinstance(bath, Environment) for bath in frame.problem.baths):
        return with_fields(LongTimeEquation.of(frame, lamb_shift), is_limit_of_memory=True)
    return RedfieldEquation(frame, lamb_shift)


def redfield_buckets(problem: Problem) -> Buckets:
    """Unless each exponent has an operator of its own, the terms are only summed."""
    is_summed = not (problem.is_driven or problem.carries_memory)
    return Buckets.COARSE if is_summed else Buckets.FINE


def require_redfield_fits(problem: Problem, members: int) -> None:
    # Each operator is held at the 16 nodes of a step, in a few working copies.
    nodes = 1 if problem.rho0 is None else 16
    exponents = problem.exponents if problem.is_driven or problem.carries_memory else 0
    require_memory(
        members * nodes * (4 * len(problem.baths) + 4 + 6 * exponents) * problem.dimension**2,
        f"Redfield in dimension {problem.dimension}",
        "Truncate the system, or split a batch with `nm.sweep`.",
    )


class RedfieldEquation(Equation):
    """Without driving, ρ is integrated in the interaction picture, where steps are longer."""

    is_autonomous: ClassVar[bool] = True
    _solves_by_engine: ClassVar[bool] = True

    lamb_shift: bool = eqx.field(static=True)
    is_rotating: bool = eqx.field(static=True, default=False, kw_only=True)

    def filtered(self, now: OperatorsAt, solve_block: BlockSolver) -> tuple[Stack, Callable]:
        """Λ of each coupling term in the Schrödinger picture, and a function that gives dΛ/dt."""
        terms = now.terms
        if not self.is_rotating or self.frame.problem.carries_memory:
            X = filtered_by_exponent(now, solve_block)
            c = terms.c[:, None, None, None]
            nu = terms.nu[:, None, None, None]

            def slope() -> Stack:
                turning = -1j * commutator(now.H, terms.by_term(X))
                return terms.by_term(c * terms.B[terms.owner] - nu * X) + turning

            return filtered_by_term(terms, X), slope
        # For a constant H, dΛ/dt = C(t) B(−t). That costs m + d² for m exponents, and not m d².
        source = terms.by_term(decayed_amplitudes(now)) * now.rotation.backward(terms.B)
        block = Block(jnp.zeros_like(source[..., 0]), source=source, unit=now.scales.filtered)
        return terms.with_white_noise(solve_block("filtered sum", block)), lambda: source

    def generator(self, now: OperatorsAt, solve_block: BlockSolver) -> StateAndShares:
        terms = now.terms
        filtered, slope = self.filtered(now, solve_block)
        A = terms.A
        turned = now.rotation.forward if self.is_rotating else lambda x: x
        if self.is_rotating:
            A, filtered = (fusion_barrier(turned(x)) for x in (A, filtered))
        dissipator = Dissipator(A, filtered, self.lamb_shift, terms.is_hermitian)
        each = dissipator.shares()
        source = None
        if (start := self.frame.problem.start) is not None and INSERTED in start.memory:
            zero = jnp.zeros_like(start.memory[INSERTED])
            unit = now.scales.filtered
            D = solve_block(INSERTED, operator_block(now, zero, decay=terms.nu, unit=unit))
            inner = turned(terms.by_term(D))
            source = outer_commutator(A, inner, terms.is_hermitian).sum(axis=0)
        if self.is_rotating:
            # Nothing is stiff here, so the state's real coordinates serve, at half the work.
            apply = _on_coordinates(each, A, filtered, self.lamb_shift)
            first = to_coordinates(self.frame.rho0[..., None])[:, 0]
            source = None if source is None else to_coordinates(source)
            rho = from_coordinates(solve_block(STATE, Block(first, source, apply)))
        else:
            total = _total(dissipator, each, self.frame.rho0)
            block = operator_block(
                now, self.frame.rho0, source=source, apply=total, terms=lambda: dissipator
            )
            rho = solve_block(STATE, block)

        def currents() -> SavedValues:
            shares = each(rho)
            saved = currents_of(now, lambda: terms.by_coupling(shares))
            if not self.frame.problem.currents:
                return saved
            # ⟨H_I⟩ = 2 Im Tr[AΛρ]. A bath gives what the system takes, and what this gains at
            # fixed A. Traces are the same in either picture.
            change = shares.sum(axis=0) - 1j * commutator(now.H, rho)
            inner = product(turned(slope()), rho) + product(filtered, change)
            energy, gain = (2 * expectation(A, x).imag for x in (product(filtered, rho), inner))
            lost = saved.currents[0] + terms.by_coupling(gain)
            return saved._replace(bath_currents=lost, interaction=terms.by_coupling(energy))

        return rho, currents

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        # A stiff dissipator must stand still, to be treated implicitly.
        is_still = (
            self.frame.problem.is_driven or options.is_stiff or self.is_exponentiated(options)
        )
        is_rotating = not is_still
        return Equation.solve(with_fields(self, is_rotating=is_rotating), elapsed, options)

    def to_schrodinger(self, elapsed: Float[Array, " times"], rho: Stack) -> Stack:
        return Rotation(self.frame.h, elapsed).backward(rho) if self.is_rotating else rho

    def restore_memory(self, now: OperatorsAt, blocks: dict[str, Block], memory: State) -> State:
        if STEADY_HAMILTONIAN not in memory:
            return super().restore_memory(now, blocks, memory)

        def limits(bath: ExponentSum, w: Array, _: Array) -> Array:
            return bath.c[:, None, None] / (bath.nu[:, None, None] - 1j * w)

        baths = [term.bath for term in now.terms.members if term.bath is not None]
        X = filtered_each(
            limits, baths, memory[STEADY_HAMILTONIAN], list(memory[_STEADY_OPERATORS])
        )
        return {FILTERED: self.frame.into(jnp.concatenate(X))}


class LongTimeEquation(RedfieldEquation):
    """The Redfield equation with Λ at t → ∞.

    Attributes:
        is_limit_of_memory: Whether a run with memory may start from its steady state. With no
            exponents to keep X for, it then remembers the H and the B from which X follows.
    """

    is_markovian: ClassVar[bool] = True

    constant: Stack
    is_limit_of_memory: bool = eqx.field(static=True, default=False, kw_only=True)

    @classmethod
    def of(cls, frame: Frame, lamb_shift: bool, principal_part: bool = True) -> "LongTimeEquation":
        assert frame.is_diagonal
        terms = frame.at().terms.members
        filtered = filtered_in_eigenbasis(
            lambda term, w, B: markov_coefficient(term, w, B, principal_part),
            [term._replace(A=None, B=None) for term in terms],
            frame.h,
            [term.B[..., 0] for term in terms],
        )
        return cls(frame, lamb_shift, jnp.stack(filtered)[..., None])

    def filtered(self, now: OperatorsAt, solve_block: BlockSolver) -> tuple[Stack, Callable]:
        return self.constant, lambda: jnp.zeros_like(self.constant)

    def export_memory(self, now: OperatorsAt, blocks: dict[str, Block], state: State) -> State:
        if not self.is_limit_of_memory:
            return {}
        inner = jnp.stack([term.B for term in now.terms.members if term.bath is not None])
        kept = {STEADY_HAMILTONIAN: now.H, _STEADY_OPERATORS: inner}
        return {name: self.frame.out_of(x)[..., 0] for name, x in kept.items()}


def _total(dissipator: Dissipator, each: Dissipators, rho0: Matrix) -> Dissipators:
    """The whole dissipator, for one state or for a stack of the inputs of a map."""
    if rho0.ndim == 2:
        return lambda rho: each(rho).sum(axis=0)
    if rho0.shape[-1] <= min(len(rho0), _LARGEST_SHARED):
        return dissipator.total_by_matrices()
    return jax.vmap(lambda rho: each(rho).sum(axis=0))


def _on_coordinates(each: Dissipators, A: Stack, filtered: Stack, lamb_shift: bool) -> Callable:
    if A.shape[-2] > _LARGEST_AS_MATRIX:
        return lambda x: to_coordinates(sum_of(list(each(from_coordinates(x)))))
    matrix = fusion_barrier(matrix_from_pairs(sum_of(list(pairs_of(A, filtered))), lamb_shift))
    return lambda x: sum_of([matrix[:, k] * x[k] for k in range(len(x))])
