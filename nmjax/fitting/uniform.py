"""Evenly spaced samples, for the methods that need them."""

from collections.abc import Callable

import numpy as np

from nmjax.fitting.search import Attempt
from nmjax.fitting.target import Candidate, Target
from nmjax.fitting.varpro import amplitudes, decaying

Ratios = Callable[[int], list[np.ndarray]]
"""Proposals for the ratios z = exp(−ν Δt) of a given number of terms."""


def on_even_grids(target: Target, prepare: Callable[[np.ndarray], Ratios]) -> Attempt:
    """Run a method on a few even grids, and keep what does best on the whole interval.

    No one step suits both the start of C(t) and its tail, and which matters more depends on the
    number of terms.
    """
    t, values = target.checked
    size = np.abs(values[:, 0])
    span = max(t[size > 1e-9 * size.max()].max(initial=0.0), t[2]) - target.t_min
    count = int(np.clip(12 * target.panels.left.size, 768, 4096))
    steps = span / (count - 1) / np.array([1, 4, 16])
    methods = [prepare(target.at(target.t_min + step * np.arange(count))[0]) for step in steps]

    def attempt(terms: int) -> Candidate:
        candidates = []
        for step, method in zip(steps, methods, strict=True):
            for z in method(min(terms, count // 4)):
                nu = -np.log(np.where(np.abs(z) > 1e-12, z, 1e-12) + 0j) / step
                candidates.append(amplitudes(target, decaying(nu)))
        # On noisy data all do about equally well, and the longest grid averages most.
        lowest = min(found.error for found in candidates)
        return next(found for found in candidates if found.error <= 1.2 * lowest)

    return attempt
