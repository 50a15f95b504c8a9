"""A ket or a density matrix without baths, as the integrators see it.

A Runge-Kutta solver works in the interaction picture of the diagonal of H. Its steps then follow
the frequencies of the transitions that are driven, and not the whole width of the spectrum.
"""

from abc import abstractmethod
from collections.abc import Hashable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.products import sum_of
from nmjax._util.fields import with_fields
from nmjax._util.precision import tiny
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, LinearODE, SolverOptions, SpectralBounds
from nmjax.linalg import sparse
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import hermitian_norm_bound
from nmjax.linalg.sparse import Matrix, SparseMatrix, values_of, with_values
from nmjax.linalg.waves import cis
from nmjax.methods.bath_free.readout import of_kets, with_bath_heat
from nmjax.methods.blocks import STATE
from nmjax.methods.dissipator.stencil import Lindbladian, commutator_with, jumps_by
from nmjax.methods.frame import evaluate, sample_times
from nmjax.methods.readout import Final, RawSolution, SavedValues, defect
from nmjax.methods.trajectory import DrivenCascade, with_integrals
from nmjax.problem.drives import Driven, Operator, map_matrices, matrices
from nmjax.problem.problem import Problem
from nmjax.problem.run_schedule import scheduled_run

Segment = Int[Array, ""] | None
"""The segment that holds a time, or None if the time itself is to tell."""


def _hermitian_part(H: Matrix) -> Matrix:
    return with_values(H, (values_of(H) + values_of(sparse.adjoint(H))) / 2)


def _at(operator: Operator, t: Float[Array, "1"], segment: Segment) -> Matrix:
    if not isinstance(operator, Driven):
        return operator
    parts = map_matrices(values_of, operator)
    like = [*matrices(operator), None][0]
    return with_values(like, evaluate(parts, t, segment, None)[..., 0])


def _stacks(jumps: dict[int, Matrix]) -> dict[tuple[int, ...], Matrix]:
    """Operators of one banded pattern, and all the dense ones, as stacks under their places."""
    groups: dict[Hashable, list[int]] = {}
    for place, L in jumps.items():
        kind = (L.offsets or place) if isinstance(L, SparseMatrix) else None
        groups.setdefault((kind, values_of(L).dtype), []).append(place)
    return {
        tuple(places): with_values(
            jumps[places[0]], jnp.stack([values_of(jumps[k]) for k in places])
        )
        for places in groups.values()
    }


def _norm_squared(L: Matrix) -> Float[Array, " d"]:
    """The row sums of |L|ᵀ|L|, which bound L†L."""
    weighted = abs(values_of(L))
    if not isinstance(L, SparseMatrix):
        return (weighted * sparse.row_sums(L)[..., None]).reshape(-1, L.shape[-1]).sum(axis=0)
    weighted = (weighted * sparse.row_sums(L)[..., None, :]).reshape(-1, *L.columns.shape)
    return jnp.zeros(L.shape[-1]).at[L.columns].add(weighted.sum(axis=0))


class _Evolution(DrivenCascade):
    """What kets and density matrices share.

    Attributes:
        problem: The problem, with its signals scheduled.
        energies: The diagonal that is taken out of H. It is a constant unless `is_rotating`.
        rate: A bound on the frequencies that are left in that picture.
        unit: The size of H.
        is_real: Whether the Hermitian part of H(t) is known to be real.
    """

    problem: Problem
    segment_edges: Float[Array, " segments+1"]
    energies: Float[Array, " d"]
    rate: Float[Array, ""]
    unit: Float[Array, ""]
    is_rotating: bool = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, duration: Array, is_rotating: bool, is_real: bool) -> None:
        if not isinstance(problem.H, Driven):
            problem = with_fields(problem, H=_hermitian_part(problem.H))
        self.problem, self.segment_edges = scheduled_run(problem, duration)
        self.is_rotating = is_rotating
        self.is_real = is_real
        H, end = stop_gradient((self.problem.H, self.segment_edges[-1]))
        if isinstance(H, Driven):
            like = [*matrices(H), None][0]
            drive = H
            times = sample_times(end)[:8]
            samples = jax.vmap(lambda t: values_of(_at(drive, t[None], None)))(times)
            H = with_values(like, samples.mean(axis=0))
        levels = sparse.diagonal(H).real
        middle = jnp.full_like(levels, levels.max() / 2 + levels.min() / 2)
        self.energies = levels if is_rotating else middle
        size = sparse.row_sums(sparse.minus_diagonal(H, self.energies)).max()
        self.rate = abs(sparse.across(H, self.energies)).max() + 2 * size
        self.unit = jnp.maximum(size + abs(self.energies - middle).max(), 1 / end)

    @property
    def edges(self) -> Float[Array, " segments+1"]:
        return self.segment_edges

    @property
    def first_step(self) -> Float[Array, ""]:
        return jnp.fmin(6 / (self.rate + tiny()), self.edges[-1])

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return self.rate

    @property
    def operators(self) -> Iterable[Operator]:
        return self.problem.operators.values()

    def residual(self, t: Float[Array, "1"], segment: Segment) -> Matrix:
        """The Hermitian part of H, less `energies`."""
        H = _at(self.problem.H, t, segment)
        if self.is_real:
            H = sparse.map_values(jnp.real, H)
        elif isinstance(self.problem.H, Driven):
            H = _hermitian_part(H)
        return sparse.minus_diagonal(H, self.energies)

    def phases(self, t: Float[Array, "1"]) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The cosine and the sine of Et."""
        angle = (self.energies - self.energies[0]) * t
        both = fusion_barrier(jnp.stack([jnp.cos(angle), jnp.sin(angle)]))
        return both[0], both[1]

    @abstractmethod
    def block(self, t: Float[Array, "1"], segment: Segment) -> LinearODE:
        """The equation of the state. Its `observed` gives what is to be reported."""

    @abstractmethod
    def completed(self, t: Float[Array, " times"], values: SavedValues) -> SavedValues:
        """What is reported, from what `observed` gave."""

    @abstractmethod
    def mean_of(self, H: Matrix, state: Array) -> Float[Array, ""]:
        """⟨H⟩, for a state as `observed` gives it."""

    @abstractmethod
    def matrix(self, t: Float[Array, "1"], y: Array) -> Array:
        """The density matrix, from the block's value."""

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> SavedValues:
        block = self.block(t, segment)
        values: PyTree = solve_block(STATE, block)
        if not isinstance(values, SavedValues):
            values = block.observed(values)  # pyright: ignore
        if not self.problem.is_driven:
            return values
        source = None
        if isinstance(self.problem.H, Driven):
            H = stop_gradient(_at(self.problem.H, t, segment))
            both = jnp.stack([values_of(H) - values_of(sparse.adjoint(H)), values_of(H)])
            source = squared_modulus(both).sum(axis=(1, 2))[:, None, None]
        return with_integrals(values, source, self.unit, solve_block)

    def observe(self, t: Float[Array, " times"], values: SavedValues) -> SavedValues:
        known = self.completed(t, values)
        problem = self.problem
        if not problem.is_driven:
            return known

        def with_power(t: Float[Array, "1"], state: Array) -> tuple[Array, Array]:
            return jax.jvp(
                lambda t: self.mean_of(_at(problem.H, t, None), state), (t,), (jnp.ones_like(t),)
            )

        energy, power = jax.vmap(with_power, in_axes=(0, -1))(t[:, None], values.states)
        return known._replace(energy=energy, power=power)

    def solve(self, elapsed: Float[Array, " times"], options: SolverOptions) -> RawSolution:
        saved, steps, unfinished, last = integrate(self, elapsed, options)
        start = self.initial()[STATE]
        zero = jnp.zeros(1)
        if self.problem.is_driven:
            first = self.mean_of(_at(self.problem.H, zero, None), start)
            saved = saved._replace(energy=saved.energy - first)
        final = None
        if last is not None:
            # A run of no length is integrated over a sliver, which must not be kept.
            y = jnp.where(elapsed[-1] > 0, last[STATE], start)
            final = Final(self.matrix(elapsed[-1:], y), {})
        return RawSolution(with_bath_heat(self.problem, saved), steps, unfinished, final)


class KetEvolution(_Evolution):
    """dψ/dt = −iHψ, with the real and the imaginary part of ψ as two columns."""

    def _turned(self, t: Float[Array, "1"], y: Array, sign: int) -> Array:
        """exp(sign iEt) ψ."""
        if not self.is_rotating:
            return y
        c, s = self.phases(t)
        return jnp.stack([c * y[0] - sign * s * y[1], c * y[1] + sign * s * y[0]])

    def block(self, t: Float[Array, "1"], segment: Segment) -> LinearODE:
        H = self.residual(t, segment)
        ket = self.problem.ket
        assert ket is not None

        def apply(y: Array) -> Array:
            y = self._turned(t, y[..., 0], -1)
            if jnp.iscomplexobj(values_of(H)):
                image = sparse.times(H, jax.lax.complex(y[0], y[1])[:, None])[:, 0]
                real = image.real
                imaginary = image.imag
            else:
                real, imaginary = (sparse.times(H, part[:, None])[:, 0] for part in y)
            return self._turned(t, jnp.stack([imaginary, -real]), 1)[..., None]

        def bounds() -> SpectralBounds:
            size = stop_gradient(sparse.row_sums(H).max())
            return SpectralBounds(jnp.zeros(()), size, size)

        def observed(y: Array) -> SavedValues:
            return SavedValues(states=self._turned(t, y[..., 0], -1)[..., None])

        start = jnp.stack([ket.real, ket.imag])
        # The entries of a ket that is spread out are small, and its error is their sum.
        unit = len(ket) ** -0.5
        return LinearODE(start, apply=apply, bounds=bounds, observed=observed, unit=unit)

    def completed(self, t: Float[Array, " times"], values: SavedValues) -> SavedValues:
        kets = jax.lax.complex(*values.states)
        if self.problem.inputs is not None:
            # A propagator has the phase that `phases` leaves out.
            kets = kets * cis(-self.energies[0] * t)
        return of_kets(self.problem, kets, values)

    def mean_of(self, H: Matrix, state: Array) -> Float[Array, ""]:
        return sparse.expectation_in(H, jax.lax.complex(*state)[:, None])[0].real

    def matrix(self, t: Float[Array, "1"], y: Array) -> Array:
        ket = jax.lax.complex(*self._turned(t, y, -1))
        return ket[:, None] * ket.conj()


class LindbladEvolution(_Evolution):
    """The Lindblad equation, on the coordinates x = Re ρ + Im ρ.

    Attributes:
        constant: The part of the generator that does not depend on time.
    """

    constant: Lindbladian

    def __init__(self, problem: Problem, duration: Array, is_rotating: bool, is_real: bool) -> None:
        super().__init__(problem, duration, is_rotating, is_real)
        parts = [jumps_by(L) for L in self._jumps(jnp.zeros(1), None, False).values()]
        if not isinstance(problem.H, Driven):
            parts.append(commutator_with(self.residual(jnp.zeros(1), None)))
        self.constant = sum(parts, Lindbladian({}))

    def _jumps(self, t: Array, segment: Segment, is_driven: bool) -> dict[tuple[int, ...], Matrix]:
        given = enumerate(coupling.operators["L"] for coupling in self.problem.couplings)
        return _stacks(
            {k: _at(L, t, segment) for k, L in given if isinstance(L, Driven) == is_driven}
        )

    def _turned(self, t: Float[Array, "1"], x: Array, sign: int) -> tuple[Array, Array]:
        """The coordinates of exp(sign iEt) ρ exp(−sign iEt), and their transpose."""
        if not self.is_rotating:
            return x, x.T
        c, s = self.phases(t)
        cosine = c[:, None] * c + s[:, None] * s
        sine = sign * (s[:, None] * c - c[:, None] * s)
        return cosine * x + sine * x.T, cosine * x.T - sine * x

    def block(self, t: Float[Array, "1"], segment: Segment) -> LinearODE:
        problem = self.problem
        H = self.residual(t, segment)
        driven = self._jumps(t, segment, True)
        generator = sum(map(jumps_by, driven.values()), self.constant)
        if isinstance(problem.H, Driven):
            generator += commutator_with(H)
        jumps = self._jumps(t, segment, False) | driven

        def apply(x: Array) -> Array:
            slope = generator(*self._turned(t, x[..., 0], -1))
            if self.is_rotating:
                slope = self._turned(t, fusion_barrier(slope), 1)[0]
            return slope[..., None]

        def bounds() -> SpectralBounds:
            decay = sum_of([jnp.zeros(problem.dimension), *map(_norm_squared, jumps.values())])
            centre = sparse.diagonal(H).real
            radius = sparse.row_sums(H) - abs(centre)
            width = (centre + radius).max() - (centre - radius).min()
            if not isinstance(H, SparseMatrix):
                width = jnp.minimum(width, 2 * hermitian_norm_bound(stop_gradient(H)))
            return stop_gradient(SpectralBounds(1.2 * decay.max(), width, width))

        def observed(x: Array) -> SavedValues:
            x, y = self._turned(t, x[..., 0], -1)
            is_whole = problem.store_states or problem.is_driven
            values = SavedValues(states=x if is_whole else jnp.diagonal(x))
            if problem.e_ops is not None:
                means = sparse.trace_with(problem.e_ops, x)
                values = values._replace(expectations=jnp.stack([means.real, means.imag]))
            if problem.has_currents:
                whole = sparse.minus_diagonal(H, self.energies[0] - self.energies)
                values = values._replace(currents=_currents(whole, jumps, x, y)[None])
            return jax.tree.map(lambda value: value[..., None], values)

        assert problem.rho0 is not None
        rho = (problem.rho0 + problem.rho0.conj().T) / 2
        return LinearODE(rho.real + rho.imag, apply=apply, bounds=bounds, observed=observed)

    def completed(self, t: Float[Array, " times"], values: SavedValues) -> SavedValues:
        x = values.states
        states = None
        if x.ndim == 3:
            states = jax.lax.complex(x + x.swapaxes(0, 1), x - x.swapaxes(0, 1)) / 2
            wrong = defect(states)
        else:
            wrong = stop_gradient(jnp.maximum(-x.min(axis=0), abs(x.sum(axis=0) - 1)))
        means = None if values.expectations is None else jax.lax.complex(*values.expectations)
        states = states if self.problem.store_states else None
        return values._replace(states=states, expectations=means, defect=wrong)

    def mean_of(self, H: Matrix, state: Array) -> Float[Array, ""]:
        return sparse.trace_with(H, state).real

    def matrix(self, t: Float[Array, "1"], y: Array) -> Array:
        x, transposed = self._turned(t, y, -1)
        return jax.lax.complex(x + transposed, x - transposed) / 2


def _currents(H: Matrix, jumps: dict[tuple[int, ...], Matrix], x: Array, y: Array) -> Array:
    """Tr[H D(ρ)] of each jump operator."""
    parts = [jnp.zeros(0)]
    order = [place for places in jumps for place in places]
    for stack in jumps.values():

        def current(values: Array, stack: Matrix = stack) -> Array:
            return sparse.trace_with(H, jumps_by(with_values(stack, values[None]))(x, y)).real

        parts.append(jax.vmap(current)(values_of(stack)))
    every = jnp.concatenate(parts)
    return every if order == sorted(order) else every[jnp.argsort(jnp.array(order))]
