"""The engines: the ways in which an equation can be solved, each with its own cost.

A method offers those that can solve a job, and `cheapest` takes one. The choice changes the speed,
and within the tolerances not the result. Costs are in the units of `workload.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from nmjax._util.fields import with_fields
from nmjax._util.limits import MAX_SUPEROPERATOR_DIMENSION, memory_limit
from nmjax._util.precision import is_double
from nmjax.integrate.degrees import faber_degree
from nmjax.integrate.exponentials import Exponentials
from nmjax.integrate.faber import Faber
from nmjax.integrate.ode import SolverOptions
from nmjax.linalg.krylov import SHORTEST_CYCLE
from nmjax.linalg.lyapunov import MOST_SQUARINGS
from nmjax.methods.workload import IN_PASS, IN_PRODUCT, Sizes, Workload
from nmjax.problem.drives import is_stepwise
from nmjax.problem.operators import MAX_DIMENSION

# Steps take longer to compile than a formula, and their choice depends on the values. So a formula
# that takes less than this is chosen at once.
_NEGLIGIBLE = 3e6
# Where the number of steps is only guessed, this much is spent on being sure.
_WORTH_CERTAINTY = 5e8
# After so many decay times, or so many radians beside a bath, a state is taken to have relaxed.
_RELAXED_DECAY_TIMES = 100
_RELAXED_RADIANS = 2e4


@dataclass(frozen=True)
class Engine:
    """One way to solve. It is a constant of the compiled program.

    Attributes:
        words: What it is, for `result.chosen`.
        takes_steps: Whether it integrates in time.
        takes_any_rate: Whether a very fast decay costs it nothing, as `stiff=True` asks.
    """

    words: ClassVar[str]
    takes_steps: ClassVar[bool] = False
    takes_any_rate: ClassVar[bool] = True

    def __str__(self) -> str:
        return self.words

    def applies(self, work: Workload) -> bool:
        """Whether it can do this work at all."""
        return True

    def may_pay(self, work: Workload) -> bool:
        """False if it is not worth the estimates that its cost needs."""
        return True

    def is_cheap_enough(self, work: Workload) -> bool:
        """Whether to take it without asking the cost of engines that take steps."""
        enough = _WORTH_CERTAINTY if work.is_guessed else _NEGLIGIBLE
        return not self.takes_steps and self.cost(work) < enough

    def fitted_to(self, work: Workload) -> Self:
        """The engine with the settings that suit this work."""
        return self

    def cost(self, work: Workload) -> float:
        """The time for one member."""
        return 0.0

    def memory(self, sizes: Sizes) -> float:
        """The complex numbers that it holds for one member."""
        return 0.0

    def needed_memory(self, work: Workload) -> float:
        return self.memory(work.sizes)

    def options(self, options: SolverOptions) -> SolverOptions:
        """The options with which an equation's `solve` runs on this engine."""
        return with_fields(options, exponentiates=False)


@dataclass(frozen=True)
class OwnSolution(Engine):
    words: ClassVar[str] = "the method's own solution"

    def options(self, options: SolverOptions) -> SolverOptions:
        return options


@dataclass(frozen=True)
class Eigenbasis(Engine):
    """The phases of the eigenstates of a constant H, for a closed system."""

    words: ClassVar[str] = "the eigenbasis of H, with no steps"

    def applies(self, work: Workload) -> bool:
        return work.sizes.dimension <= MAX_DIMENSION

    def cost(self, work: Workload) -> float:
        size = work.sizes.dimension
        each_time = 10 * size**2 if work.problem.ket is None else 4 * size**2 * IN_PRODUCT
        return size**3 + work.times * each_time

    def needed_memory(self, work: Workload) -> float:
        return 8 * work.sizes.dimension**2 + 6 * work.sizes.dimension * work.times


@dataclass(frozen=True)
class Exponential(Engine):
    """The exponential of a constant generator, as a matrix on the entries of ρ in its sector.

    Attributes:
        seeks_sector: Whether to look for a sector. That compiles again for each new one.
    """

    words: ClassVar[str] = "one matrix exponential, with no steps"
    # Each binary digit of the time takes a squaring. Their number grows only as a logarithm.
    _DIGITS: ClassVar[int] = 18

    seeks_sector: bool = False

    def _entries(self, work: Workload) -> int:
        if self.seeks_sector and work.sector is not None:
            return len(work.sector.entries.places)
        return int(max(work.sizes.dimension**2, work.sizes.state))

    def applies(self, work: Workload) -> bool:
        return self._entries(work) <= MAX_SUPEROPERATOR_DIMENSION**2

    def cost(self, work: Workload) -> float:
        entries = self._entries(work)
        size = work.sizes.dimension
        cost = self._DIGITS * entries**2 * (entries + work.times) * IN_PRODUCT
        if entries < size**2:
            # The generator is applied to each entry, and each output is made a whole matrix.
            products = 12 * len(work.problem.baths) * size**3 * IN_PRODUCT
            cost += entries * products + work.times * 10 * size**2
        return cost

    def needed_memory(self, work: Workload) -> float:
        entries = self._entries(work)
        size = work.sizes.dimension
        if entries >= size**2:
            return 16 * entries**2
        return 16 * entries**2 + size**2 * (4 * len(work.problem.baths) * entries + 3 * work.times)

    def options(self, options: SolverOptions) -> SolverOptions:
        return with_fields(options, exponentiates=True, is_stiff=False)


@dataclass(frozen=True)
class PiecewiseExponential(Engine):
    """A linear equation that is constant between edges, as a real matrix on all that it evolves."""

    words: ClassVar[str] = "one matrix exponential for each piece, with no steps"
    # Taylor's polynomial takes five products, and about as many square it.
    _PRODUCTS: ClassVar[int] = 12
    # The least that any step takes, with its error control.
    _LEAST_STEP: ClassVar[float] = 3e4
    _LARGEST: ClassVar[int] = 1024

    def applies(self, work: Workload) -> bool:
        return work.real_state <= self._LARGEST and all(map(is_stepwise, work.job.signals))

    def is_cheap_enough(self, work: Workload) -> bool:
        return self.cost(work) < self._LEAST_STEP * (work.pieces + 10)

    def cost(self, work: Workload) -> float:
        size = work.real_state
        exponential = self._PRODUCTS * (size**3 * IN_PRODUCT + 8 * size**2 * IN_PASS)
        return (work.pieces + work.times) * (exponential + size * work.product)

    def memory(self, sizes: Sizes) -> float:
        return 16 * sizes.state**2

    def needed_memory(self, work: Workload) -> float:
        return (16 * work.real_state + work.pieces) * work.real_state / work.inputs

    def options(self, options: SolverOptions) -> SolverOptions:
        return with_fields(super().options(options), solver=Exponentials(), is_stiff=False)


@dataclass(frozen=True)
class CumulantFormula(Engine):
    words: ClassVar[str] = "the closed form of the cumulant, with no steps"


@dataclass(frozen=True)
class Collocation(Engine):
    """Radau collocation by Picard's iteration. It is implicit in the baths' decay."""

    words: ClassVar[str] = "collocation"
    takes_steps: ClassVar[bool] = True
    takes_any_rate: ClassVar[bool] = False

    def cost(self, work: Workload) -> float:
        # A step spans about one period, or eight decay times of a Lindblad operator.
        steps = work.totals.own / 6 + work.jump_decay_times / 8 + work.pieces
        return steps * self._step(work)

    def _step(self, work: Workload) -> float:
        return 16 * work.passes * (work.inputs * work.dense_product + 250)

    def memory(self, sizes: Sizes) -> float:
        return 16 * (8 + 2 * sizes.temporaries) * sizes.state


@dataclass(frozen=True)
class InteractionCollocation(Collocation):
    """Collocation in the picture of the propagator of H(t), which is the first block.

    Attributes:
        nodes: Those of a step, if not the default number.
    """

    words: ClassVar[str] = "collocation, in the interaction picture"

    nodes: int | None = None

    def fitted_to(self, work: Workload) -> Self:
        # No step spans two pieces, and half the nodes cross one of about a radian.
        is_short = work.problem.has_baths and work.radians_of_a_piece < 1.2
        return replace(self, nodes=8 if is_short else None)

    def may_pay(self, work: Workload) -> bool:
        # A state that has relaxed allows long steps, but only in the picture in which it rests.
        if work.problem.has_baths and work.totals.own > _RELAXED_RADIANS:
            return False
        return work.jump_decay_times < _RELAXED_DECAY_TIMES

    def cost(self, work: Workload) -> float:
        return super().cost(work) + 5 * work.sizes.dimension**3  # The eigenbasis.

    def _step(self, work: Workload) -> float:
        return (self.nodes or 16) * work.passes * (work.inputs * work.interaction_product + 250)

    def options(self, options: SolverOptions) -> SolverOptions:
        return with_fields(super().options(options), follows_H=True, nodes=self.nodes)


@dataclass(frozen=True)
class ImplicitCollocation(Collocation):
    """Collocation by Newton's iteration, which inverts the whole generator at each node."""

    words: ClassVar[str] = "collocation, implicit in the whole equation"
    takes_any_rate: ClassVar[bool] = True

    def may_pay(self, work: Workload) -> bool:
        return work.jump_decay_times > 5e3

    def cost(self, work: Workload) -> float:
        # About a hundred steps cross the transients, however fast those are.
        steps = work.totals.own / 6 + 100 + work.pieces
        return steps * (6 * self._step(work) + 30 * work.sizes.state**3)

    def memory(self, sizes: Sizes) -> float:
        return super().memory(sizes) + 4 * 16 * (2 * sizes.state) ** 2

    def options(self, options: SolverOptions) -> SolverOptions:
        return with_fields(super().options(options), is_stiff=True)


@dataclass(frozen=True)
class FaberSeries(Engine):
    """Long steps by a polynomial in the generator, which must be constant between edges."""

    takes_steps: ClassVar[bool] = True
    takes_any_rate: ClassVar[bool] = False
    # Beside the arithmetic, of one term.
    _OVERHEAD: ClassVar[float] = 2e3

    degree: int = 48

    def __str__(self) -> str:
        return f"a Faber series of degree {self.degree}"

    def applies(self, work: Workload) -> bool:
        # A series of high degree loses more digits than single precision can spare.
        return is_double() and all(map(is_stepwise, work.job.signals))

    def fitted_to(self, work: Workload) -> Self:
        degree = faber_degree(work.radians_for_degree, work.totals.decay, work.pieces)
        while degree > 12 and 4 * degree * work.sizes.observed > memory_limit():
            degree = degree // 4 * 2
        return replace(self, degree=degree)

    def cost(self, work: Workload) -> float:
        # A step grows with the degree where the state turns, and with its square where it decays.
        terms = 3.5 * work.totals.spectrum + 40 * work.totals.decay / self.degree
        return (terms + self.degree * work.pieces) * (work.inputs * work.product + self._OVERHEAD)

    def memory(self, sizes: Sizes) -> float:
        return (6 + sizes.temporaries) * sizes.state + 2 * max(self.degree, 16) * sizes.observed

    def options(self, options: SolverOptions) -> SolverOptions:
        return with_fields(super().options(options), solver=Faber(self.degree))


@dataclass(frozen=True)
class GivenSolver(Engine):
    """The user's own `solver`."""

    words: ClassVar[str] = "the diffrax solver that was given"
    takes_steps: ClassVar[bool] = True

    def memory(self, sizes: Sizes) -> float:
        return (12 + sizes.temporaries) * sizes.state + 32 * sizes.observed


@dataclass(frozen=True)
class RungeKutta(GivenSolver):
    """diffrax's Tsit5."""

    words: ClassVar[str] = "Runge-Kutta steps of fifth order"
    takes_any_rate: ClassVar[bool] = False
    # Beside the arithmetic, of one stage.
    _OVERHEAD: ClassVar[float] = 1e4

    def cost(self, work: Workload) -> float:
        stages = 25 * work.totals.explicit + 2 * work.totals.decay + 30 * work.pieces
        stages += 6 * work.forced_steps
        return stages * (work.inputs * work.product + self._OVERHEAD)

    def options(self, options: SolverOptions) -> SolverOptions:
        import diffrax  # It is slow to import.

        return with_fields(super().options(options), solver=diffrax.Tsit5())


@dataclass(frozen=True)
class RotatingRungeKutta(RungeKutta):
    """diffrax's Dopri8, in the interaction picture of the diagonal of H."""

    words: ClassVar[str] = "Runge-Kutta steps of eighth order, in a rotating frame"

    def cost(self, work: Workload) -> float:
        # Going into the picture and back costs about as much as the product.
        stages = 12 * work.totals.explicit + 3 * work.totals.decay + 30 * work.pieces
        stages += 13 * work.forced_steps
        return stages * (2 * work.inputs * work.product + self._OVERHEAD)

    def options(self, options: SolverOptions) -> SolverOptions:
        import diffrax  # It is slow to import.

        return with_fields(super().options(options), solver=diffrax.Dopri8())


@dataclass(frozen=True)
class Factorisation(Engine):
    """A steady state from the generator as a d² by d² matrix."""

    words: ClassVar[str] = "one LU factorisation"

    def applies(self, work: Workload) -> bool:
        return work.sizes.dimension <= MAX_SUPEROPERATOR_DIMENSION

    def cost(self, work: Workload) -> float:
        return work.sizes.state**3 * IN_PRODUCT

    def needed_memory(self, work: Workload) -> float:
        return 2 * work.sizes.dimension**4 * (len(work.problem.baths) + 1)


@dataclass(frozen=True)
class Elimination(Factorisation):
    """A steady state from a rate equation, once the coherences are eliminated."""

    words: ClassVar[str] = "an elimination with no subtraction"

    def applies(self, work: Workload) -> bool:
        return self._entries(work) <= MAX_SUPEROPERATOR_DIMENSION**2

    def cost(self, work: Workload) -> float:
        entries = self._entries(work)
        # It is solved twice, to judge its rounding.
        return 2 * entries**3 * IN_PRODUCT + 200 * len(work.problem.baths) * entries**2 * IN_PASS

    def needed_memory(self, work: Workload) -> float:
        terms = len(work.problem.baths)
        return self._entries(work) ** 2 * (terms / 2 + 12) + 24 * terms * work.sizes.state

    def _entries(self, work: Workload) -> float:
        sector = work.problem.sector
        return work.sizes.state if sector is None else len(sector.entries.places)


@dataclass(frozen=True)
class BandedFactorisation(Engine):
    """The steady state of a Lindblad equation whose operators lie within a band.

    Attributes:
        order: The levels, in the order that makes the band narrow.
        width: How far from the diagonal it reaches.
    """

    words: ClassVar[str] = "a banded factorisation"

    order: tuple[int, ...] = ()
    width: int = 1

    def cost(self, work: Workload) -> float:
        per_slab = (6 + 4 * (len(work.problem.baths) + 2) / self.width) * self.width**3
        return per_slab * work.sizes.dimension**4 / self.width * IN_PRODUCT

    def needed_memory(self, work: Workload) -> float:
        size = work.sizes.dimension
        working = (8 + 2 * len(work.problem.baths)) * self.width
        return self.width * size**2 * (size + working)


@dataclass(frozen=True)
class GMRES(Engine):
    """A steady state from products with the generator alone.

    Attributes:
        fallback: What the program turns to if the iteration fails.
    """

    words: ClassVar[str] = "preconditioned GMRES"
    # Lindblad operators are often as strong as H, and then the first preconditioner is poor.
    _CYCLES_WITHOUT_BATHS: ClassVar[int] = 16

    fallback: BandedFactorisation | None = None

    def __str__(self) -> str:
        return self.words + ("" if self.fallback is None else f", or else {self.fallback}")

    def cost(self, work: Workload) -> float:
        cycles = 1 if work.problem.has_baths else self._CYCLES_WITHOUT_BATHS
        return cycles * SHORTEST_CYCLE * work.product

    def needed_memory(self, work: Workload) -> float:
        # The operators of each term, the second preconditioner, and the Krylov vectors.
        copies = 6 * len(work.problem.baths) + 12 + MOST_SQUARINGS + 2 * SHORTEST_CYCLE
        spare = 0 if self.fallback is None else self.fallback.needed_memory(work)
        return copies * work.sizes.state + spare

    def memory(self, sizes: Sizes) -> float:
        return (6 + sizes.temporaries) * sizes.state


@dataclass(frozen=True)
class KrylovResolvent(GMRES):
    """A spectrum from one Krylov space of the generator."""

    words: ClassVar[str] = "a Krylov space of the generator"

    def cost(self, work: Workload) -> float:
        # Keeping the vectors orthogonal is most of the work.
        return 4 * work.krylov_vectors**2 * work.linear_state * IN_PRODUCT

    def needed_memory(self, work: Workload) -> float:
        return 0.0  # It takes as many vectors as fit.


@dataclass(frozen=True)
class FactorisedResolvent(GMRES):
    """A spectrum from a Krylov space of the generator's inverse, which needs far fewer vectors."""

    words: ClassVar[str] = "a Krylov space of the factorised generator"

    def cost(self, work: Workload) -> float:
        return work.linear_state**3 * IN_PRODUCT

    def needed_memory(self, work: Workload) -> float:
        return 16 * work.linear_state**2


ENGINES = (
    OwnSolution,
    Eigenbasis,
    Exponential,
    PiecewiseExponential,
    CumulantFormula,
    Collocation,
    InteractionCollocation,
    ImplicitCollocation,
    FaberSeries,
    GivenSolver,
    RungeKutta,
    RotatingRungeKutta,
    Factorisation,
    Elimination,
    BandedFactorisation,
    GMRES,
    KrylovResolvent,
    FactorisedResolvent,
)


def cheapest(
    offered: Sequence[Engine], work: Workload, stiff: bool | None, earlier: Engine | None
) -> Engine:
    """The engine for this work.

    Args:
        offered: Those that can solve the equation. The last serves if no other applies.
        work: What is to be done.
        stiff: The method's option of that name.
        earlier: The engine of an earlier run, which is kept if it is among those that apply.
    """
    engines = [engine for engine in offered[:-1] if engine.applies(work)] + [offered[-1]]
    if stiff:
        # A formula that is too large is then refused with its size, and not passed over.
        engines = [engine for engine in engines if engine.takes_any_rate] or [offered[0]]
    elif stiff is False:
        engines = [engine for engine in engines if type(engine) is not ImplicitCollocation]
    if len(engines) == 1:
        return engines[0].fitted_to(work)
    # If nothing fits, the refusal comes later, and gives the size.
    engines = [x for x in engines if x.needed_memory(work) <= memory_limit()] or engines
    for engine in engines:
        if type(engine) is type(earlier):
            return earlier if isinstance(earlier, FaberSeries) else engine.fitted_to(work)
    engines = [engine for engine in engines if engine.may_pay(work)] or engines
    first = engines[0]
    if len(engines) == 1:
        return first.fitted_to(work)
    if engines[-1].takes_steps and first.is_cheap_enough(work):
        return first
    fitted = [engine.fitted_to(work) for engine in engines]
    return fitted[int(np.argmin([engine.cost(work) for engine in fitted]))]
