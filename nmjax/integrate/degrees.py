"""The degree of a Faber series that suits a run."""

import numpy as np

_FOR_SHORT_PIECES = 20, 28, 36


def faber_degree(radians: float, decay_times: float, pieces: int) -> int:
    """For a run of so many radians and decay times, in so many pieces of constant coefficients.

    A step never spans two pieces, so short ones get a degree that just crosses one. Otherwise a
    high degree pays where decay dominates or a run is long, since the step grows with its square.
    """
    needed = 10 + 1.5 * radians / pieces + 2.4 * (decay_times / pieces) ** 0.5
    if pieces > 1 and needed <= _FOR_SHORT_PIECES[-1]:
        return _FOR_SHORT_PIECES[np.searchsorted(_FOR_SHORT_PIECES, needed)]
    doublings = int(np.searchsorted([15, 150], decay_times / max(radians, 10)))
    return 48 * 2 ** max(doublings, int(decay_times > 1000 * pieces))
