"""Uses of a rotating frame's parts that would mean another model."""

from collections.abc import Sequence
from typing import TypeVar

from nmjax._util.errors import AccuracyWarning
from nmjax._util.fields import with_fields
from nmjax._util.tracing import is_traced, warn_user
from nmjax.problem.couplings import AbstractCoupling
from nmjax.problem.drives import Operator, matrices
from nmjax.problem.rotation.generator import Generator

Part = TypeVar("Part")

_LEFT_BEHIND = (
    "`H` is in a rotating frame, but `couplings[{index}]` is not, so its bath would see the "
    "frequencies of the frame. Pass it to `rotating_frame` too, and solve with `frame.couplings`."
)
_OTHER_HEAT = (
    "These couplings are in a rotating frame, whose energies leave out the quanta of the frame. So "
    "the currents, heat and work are not the laboratory's. For those, solve without the frame."
)


def marked(part: Part, generator: Generator) -> Part:
    """A driven operator or a coupling that knows its frame. That is no field, so `jit` drops it."""
    return with_fields(part, _frame=generator)


def warn_of_frames(H: Operator, couplings: Sequence[AbstractCoupling], wants_heat: bool) -> None:
    """Warn of a bath that was left in the laboratory, and of heat that is asked for in a frame."""
    if wants_heat and any(hasattr(coupling, "_frame") for coupling in couplings):
        warn_user(_OTHER_HEAT, AccuracyWarning)
    generator: Generator | None = getattr(H, "_frame", None)
    if generator is None:
        return
    for index, coupling in enumerate(couplings):
        if not hasattr(coupling, "_frame") and _has_turning_bath(coupling, generator):
            warn_user(_LEFT_BEHIND.format(index=index), AccuracyWarning)


def _has_turning_bath(coupling: AbstractCoupling, generator: Generator) -> bool:
    parts = [matrix for x in coupling.operators.values() for matrix in matrices(x)]
    if is_traced(parts) or all(bath is None for bath in coupling.baths):
        return False
    return any(any(orders) for matrix in parts for orders in generator.harmonics(matrix))
