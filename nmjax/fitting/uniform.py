"""Evenly spaced samples, for the methods that need them."""

from collections.abc import Callable

import numpy as np

from nmjax.fitting.hankel import exponents_of
from nmjax.fitting.search import Attempt
from nmjax.fitting.tail import continued
from nmjax.fitting.target import Candidate, Target
from nmjax.fitting.varpro import amplitudes

Ratios = Callable[[int], list[np.ndarray]]
"""Proposals for the ratios z = exp(−ν Δt) of a given number of terms."""


def _padded_grid(target: Target, span: float) -> tuple[float, int]:
    """The step and size of a grid of twice the span, just fine enough for the late features of C.

    These methods split their samples into a past and a future of equal length. A peak in the
    second half then looks like growth, so C must be over by the middle of the grid.
    """
    panels = target.panels
    late = (panels.right > target.t_min + 0.1 * span) & (panels.left < target.t_min + span)
    # A panel of 16 nodes resolves up to two periods, so 8 samples in it are twice Nyquist's rate.
    step = panels.half[late].min() / 4
    count = 2 * int(np.clip(1.1 * span / step, 48, 400))
    return 2.2 * span / count, count


def on_even_grids(target: Target, prepare: Callable[[np.ndarray], Ratios]) -> Attempt:
    """Run a method on a few even grids, and keep what does best on the whole interval.

    No one step suits both the start of C(t) and its tail, and which matters more depends on the
    number of terms.
    """
    t, values = target.checked
    size = np.abs(values[:, 0])
    span = max(t[size > 1e-9 * size.max()].max(initial=0.0), t[2]) - target.t_min
    count = int(np.clip(12 * target.panels.left.size, 768, 4096))
    grids = [(span / (count - 1) / finer, count) for finer in (1, 4, 16)]
    target = continued(target, max(30 * target.accuracy, 1e-9))
    if target.continuation:
        grids.append(_padded_grid(target, span))
    methods = [prepare(target.at(target.t_min + step * np.arange(n))[0]) for step, n in grids]

    def attempt(terms: int) -> Candidate:
        candidates = [
            amplitudes(target, exponents_of(z, step))
            for (step, n), method in zip(grids, methods, strict=True)
            if terms < n // 2 or n == count
            for z in method(min(terms, n // 2 - 1, count // 4))
        ]
        # On noisy data all do about equally well, and the first grid averages most.
        lowest = min(found.error for found in candidates)
        return next(found for found in candidates if found.error <= 1.2 * lowest)

    return attempt
