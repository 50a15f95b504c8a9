"""The work of a process tensor, and the engine that only it has."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.exponents import ExponentSum
from nmjax.integrate.ode import SolverOptions
from nmjax.methods.engines import Collocation
from nmjax.methods.process_tensor.sample import Sample
from nmjax.methods.workload import IN_PASS, IN_PRODUCT, Rates, Sizes, Workload
from nmjax.problem.job import Job

# No run counts as shorter than this many radians.
_LEAST_RADIANS = 10
# A tensor holds about this many quanta of a mode that rings.
_QUANTA = 3


def product_time(bond: int, operators: int, dimension: int) -> float:
    """The time of one product with the generator."""
    for_each_number = operators * 3 * bond * IN_PRODUCT + (10 + 4 * dimension) * IN_PASS
    return bond**operators * dimension**2 * for_each_number


class TensorWorkload(Workload):
    """The work of one or two tensors.

    Attributes:
        width: The spread of the energies in an earlier search, which stands in for a traced one.
    """

    passes: ClassVar[int] = 12

    def __init__(self, job: Job, samples: Sequence[Sample], bond: int, width: float | None) -> None:
        super().__init__(job)
        self.samples = samples
        self.bond = bond
        self.width = width

    @cached_property
    def is_guessed(self) -> bool:
        is_informed = self.width is not None and not np.isnan(self.job.duration)
        return super().is_guessed and not is_informed

    @property
    def krylov_vectors(self) -> int:
        return 400

    @cached_property
    def sizes(self) -> Sizes:
        size = self.problem.dimension
        return Sizes(size, self.bond ** len(self.samples) * size**2, temporaries=3)

    @property
    def linear_state(self) -> float:
        return self.sizes.state

    @cached_property
    def product(self) -> float:
        return product_time(self.bond, len(self.samples), self.problem.dimension)

    @cached_property
    def rates(self) -> Rates:
        duration, band, _ = self.job.run_scales()
        # The modes decay about as fast as the fit's exponents, or as the bath dephases.
        decay = sum(0.7 * x.scales.fastest + 4 * x.scales.dephasing for x in self.samples)
        # With nothing to go by, a traced H is taken to be ten times slower than the bath's cutoff.
        guess = decay / 50 if self.width is None else self.width
        own = float(np.fmax(guess if np.isnan(band) else band, _LEAST_RADIANS / duration))
        # Even those of a smooth bath lie somewhat off the real axis.
        fastest = own + decay / 8 + _QUANTA * self._ringing
        return Rates(own, fastest, fastest, decay + self.job.jump_rate)

    @property
    def _ringing(self) -> float:
        """About the highest frequency of an exponent that rings, as far as those are known."""
        sums = [bath for bath in self.problem.baths if isinstance(bath, ExponentSum)]
        known = [np.asarray(bath.nu) for bath in sums if not is_traced(bath.nu)]
        return max(
            ((abs(np.imag(nu)) - 3 * np.real(nu)).max(initial=0) for nu in known), default=0.0
        )

    @property
    def radians_for_degree(self) -> float:
        return self.totals.spectrum


@dataclass(frozen=True)
class ModalCollocation(Collocation):
    """Collocation that is implicit in the whole of one process tensor."""

    words: ClassVar[str] = "collocation, in the modes of the tensor"
    # The products outweigh the cost of a step here, and short steps need fewer passes.
    _NODES: ClassVar[int] = 8
    # The steps that grow through the bath's transients at the start.
    _FIRST_STEPS: ClassVar[int] = 6

    def cost(self, work: Workload) -> float:
        steps = work.totals.own / 1.5 + work.jump_decay_times / 3 + work.pieces + self._FIRST_STEPS
        # Going into the modes and back takes half as long again as a product.
        return steps * self._NODES * work.passes * work.inputs * 1.5 * work.product

    def options(self, options: SolverOptions) -> SolverOptions:
        return with_fields(super().options(options), nodes=self._NODES)
