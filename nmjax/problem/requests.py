"""What may be asked of a model beside its states. A request travels with its problem."""

import equinox as eqx
from jaxtyping import PyTree

from nmjax._util.fields import Batchable
from nmjax.baths.backend import Values


class Request(Batchable):
    """The further arguments of a computation, whose `batch_field`s join the problem's batch.

    Attributes:
        is_stationary: Whether the baths have been joined for ever, as in a steady state or a
            limit cycle. A fit must then be good for all times.
    """

    is_stationary: bool = eqx.field(static=True, kw_only=True, default=True)

    @property
    def is_relative(self) -> bool:
        """Whether `HEOM(tol=)` applies to the output "values", relative to the largest."""
        return True

    @property
    def has_coherences(self) -> bool:
        """Whether the output depends on how coherences move, and not only on the steady state."""
        return True

    @property
    def frequency(self) -> Values:
        """The highest frequency at which it looks at the system, which the baths then see too."""
        return 0.0

    @property
    def follows_growing_rates(self) -> bool:
        """Whether the rates grow from each pulse on, and no regression theorem is used."""
        return False

    @property
    def takes_kicks(self) -> bool:
        """Whether its computation is right if H has `Kicks`."""
        return False

    def durations(self, elapsed: Values) -> Values:
        """How long after its start each member of a batch is read, given the job's own times."""
        return elapsed

    def checks(self, problem: PyTree) -> list:
        """Its own `Check`s on the input."""
        return []
