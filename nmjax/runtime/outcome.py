"""What a run gives back to its solver."""

from typing import NamedTuple

from jaxtyping import Array, Int, PyTree

from nmjax._util.fields import with_fields
from nmjax.methods.method import Method
from nmjax.methods.plan import Record
from nmjax.problem.couplings import GivenBath
from nmjax.runtime.attached import Attached


class Outcome(NamedTuple):
    """The output and the status of every member, and what nmjax chose.

    Attributes:
        method: The method that ran, with the truncation that a search has found.
        record: Its engine and its fits.
        baths: If environments were fitted, the bath of each coupling.
        depth: After a search for a tolerance, the depth of any hierarchy that it found.
        error_estimate: Then also its error.
    """

    output: PyTree
    status: Int[Array, "*batch"]
    method: Method
    record: Record
    baths: tuple[GivenBath, ...] | None = None
    depth: int | None = None
    error_estimate: float | None = None

    def result_fields(self) -> dict[str, PyTree]:
        """The fields of a `Result` or a `SteadyState` that come from the run."""
        return self.output | {
            "status": self.status,
            "baths": self.baths,
            "depth": self.depth,
            "error_estimate": self.error_estimate,
            "_chosen": Attached(with_fields(self.method, _record=self.record)),
        }
