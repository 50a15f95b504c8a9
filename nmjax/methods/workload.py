"""The work that a job asks of an engine, in the terms from which each engine states its cost.

Times are in nanoseconds on a CPU. They are rough: near a crossover, either engine is good.
"""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from nmjax._util.tracing import is_traced
from nmjax.linalg.sector import Sector
from nmjax.problem.drives import Driven, is_stepwise, matrices
from nmjax.problem.extent import count_pieces
from nmjax.problem.functions import TimeFunction
from nmjax.problem.job import Job
from nmjax.problem.sector import evolved_entries

IN_PRODUCT = 0.06
"""The time of a multiplication and an addition in a large matrix product."""

IN_PASS = 0.4
"""The same in an elementwise pass."""

LARGEST_UNSPECIALISED = 12
"""Up to this dimension a run takes milliseconds, so no program is compiled for its zeros."""

# A run whose length or frequencies are traced is taken to be this many radians long.
_UNKNOWN_RADIANS = 1e3
# With fewer pieces than this, the steps that the start takes outweigh those of the pieces.
_FEW_PIECES = 16


class Sizes(NamedTuple):
    """What decides the memory of one member, in complex numbers.

    Attributes:
        dimension: The number of levels.
        state: The size of what the generator acts on.
        temporaries: How many more arrays of that size a product with the generator makes.
        observed: How much of the state the outputs are computed from, where that is much.
    """

    dimension: int
    state: float
    temporaries: int = 0
    observed: float = 0


class Rates(NamedTuple):
    """How fast a state moves, in the sense that matters to each kind of step. NaN is unknown.

    Attributes:
        own: The frequency of the system itself. Collocation is implicit in all that is faster.
        spectrum: The highest frequency of the generator, which a polynomial must cover.
        explicit: The highest frequency that a Runge-Kutta solver sees, in the picture that it uses.
        decay: The fastest decay of any part of the state.
    """

    own: float
    spectrum: float
    explicit: float
    decay: float


class Workload:
    """A master equation on dense matrices in an eigenbasis. Other equations subclass this.

    Each figure is computed when an engine first asks for it, since most small jobs need none.

    Attributes:
        passes: The products with the generator at each node of a collocation step.
        krylov_vectors: About how many a spectrum needs. Narrow lines need many.
    """

    passes: ClassVar[int] = 8

    def __init__(self, job: Job) -> None:
        self.job = job
        self.problem = job.problem

    @property
    def krylov_vectors(self) -> int:
        return 750 if self.job.method.has_memory else 2048

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(self.problem.dimension, self.problem.dimension**2)

    @property
    def linear_state(self) -> float:
        """The real numbers of the state together with the memory that is linear in it."""
        # After an inserted operator, an equation with memory has a complex one for each exponent.
        exponents = self.problem.exponents if self.job.method.has_memory else 0
        return self.sizes.state * (1 + 2 * exponents)

    @property
    def real_state(self) -> float:
        """The real numbers that a linear equation evolves. A Hermitian matrix has d² of them."""
        return self.sizes.state * (1 if self.problem.ket is None else 2)

    @property
    def inputs(self) -> int:
        """The initial states that are evolved together."""
        if self.problem.inputs is None:
            return 1
        return len(self.problem.inputs) ** (2 if self.problem.ket is None else 1)

    @cached_property
    def sector(self) -> Sector | None:
        """The entries of ρ that an exponential needs, if they are not all."""
        return evolved_entries(self.problem, self.job.structure)

    @property
    def times(self) -> int:
        return 1 if self.job.ts is None else len(self.job.ts)

    @cached_property
    def pieces(self) -> int:
        """The stretches of the run that no step can join."""
        return count_pieces(self.problem)

    @cached_property
    def product(self) -> float:
        """The time of one product with the generator."""
        # Each coupling term takes three complex matrix products, which are twelve real ones.
        return 12 * max(len(self.problem.baths), 1) * self.problem.dimension**3 * IN_PRODUCT

    @property
    def dense_product(self) -> float:
        """The same in an eigenbasis, where no zero can be used."""
        return self.product

    @property
    def interaction_product(self) -> float:
        """What takes its place in the interaction picture."""
        # The memory then needs no products, but the operators must be moved. A qubit gains nothing.
        size = self.problem.dimension
        return self.dense_product * (0.3 + 6 / size**3)

    @cached_property
    def radians_of_a_piece(self) -> float:
        """How far the constant part of H turns a state in one of many pieces. NaN is unknown."""
        H = self.problem.H
        are_steps = self.pieces > _FEW_PIECES and all(map(is_stepwise, self.job.signals))
        if not (are_steps and isinstance(H, Driven)) or is_traced(H.constant):
            return np.nan
        if H.constant is None:
            return 0.0
        constant = np.asarray(H.constant)
        size = self.problem.dimension
        mean = constant.trace(axis1=-2, axis2=-1)[..., None, None] / size
        variance = (abs(constant - mean * np.eye(size)) ** 2).sum(axis=(-2, -1)).max() / size
        # Levels that are spread like a semicircle span four standard deviations.
        return 4 * variance**0.5 * self.job.duration / self.pieces

    @property
    def forced_steps(self) -> int:
        """A diffrax solver stops at each output time if a drive is given by a function."""
        return self.times if any(isinstance(x, TimeFunction) for x in self.job.signals) else 0

    @cached_property
    def rates(self) -> Rates:
        band = self.job.run_scales().band
        return Rates(band, band, band, self.job.jump_rate)

    @cached_property
    def is_guessed(self) -> bool:
        """Whether the rates or the length of the run are traced."""
        operators = [matrices(operator) for operator in self.problem.operators.values()]
        return is_traced(operators, self.job.ts, self.problem.t0)

    @cached_property
    def duration(self) -> float:
        if not np.isnan(self.job.duration):
            return self.job.duration
        fastest = np.nan_to_num(self.rates.spectrum)
        return _UNKNOWN_RADIANS / (fastest or np.nan_to_num(self.rates.decay) or 1.0)

    @cached_property
    def totals(self) -> Rates:
        """The radians and the decay times of the whole run."""
        own, spectrum, explicit, decay = (rate * self.duration for rate in self.rates)
        radians = np.nan_to_num([own, spectrum, explicit], nan=_UNKNOWN_RADIANS, posinf=1e30)
        return Rates(*radians.tolist(), decay=float(np.nan_to_num(decay, posinf=1e30)))

    @property
    def jump_decay_times(self) -> float:
        """The decay times of the Lindblad operators alone, as far as they are known."""
        return float(np.nan_to_num(self.job.duration * self.job.jump_rate))

    @property
    def radians_for_degree(self) -> float:
        """The radians from which the degree of a Faber series is chosen."""
        return self.totals.own
