"""What a job asks of a fit, and what it gets."""

from typing import NamedTuple

from nmjax.baths.exponents import ExponentSum

STATE_TOLERANCE = 1e-5
"""How far a fit that is not checked by a search may move the states."""


class FitDemand(NamedTuple):
    """What a fit must be good for.

    Attributes:
        duration: The length of the run. For a steady state it is infinite.
        strength: Σ ‖A‖ ‖B‖ over the coupling terms, which is ‖Q‖² for one coupling.
        band: The highest frequency that the system can have. It may be infinite.
        is_closed: Whether the exponents must be closed under conjugation, as suits a hierarchy.
        lines: The system's own frequencies, to which alone G is then fitted.
    """

    duration: float
    strength: float
    band: float
    is_closed: bool = False
    lines: tuple[float, ...] = ()


class JobFit(NamedTuple):
    """The fits of some environments, and a bound on how far they move the states."""

    baths: tuple[ExponentSum, ...]
    bound: float
