"""Evenly spaced samples, for the methods that need them.

Prony, ESPRIT and ESPIRA model the samples as they are, and are free to use growing terms. If the
grid ends soon after a late peak, they build the peak from such terms, which a bath cannot have.
So a C with a late peak is also sampled on a grid twice as long, whose second half is its decay.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nmjax.fitting.algorithms.hankel import exponents_of, shift_eigenvalues
from nmjax.fitting.algorithms.pencil_fit import padded
from nmjax.fitting.algorithms.search import Attempt
from nmjax.fitting.algorithms.tail import continued
from nmjax.fitting.algorithms.target import Candidate, Target
from nmjax.fitting.algorithms.varpro import amplitudes

Ratios = Callable[[int], list[np.ndarray]]
"""Proposals for the ratios z = exp(−ν Δt) of a given number of terms."""

Prepare = Callable[[np.ndarray], Ratios]
"""A method, which does once for its samples the work that all numbers of terms share."""

_NEGLIGIBLE = 1e-9  # Of max |C|. Even grids do not reach smaller errors.


def _has_echo(samples: np.ndarray) -> bool:
    """Whether |C| comes back after a decay, by more than the node of an oscillation explains."""
    sizes = np.array([np.abs(block).max() for block in np.array_split(samples, 16)])
    return bool((sizes > 10 * np.minimum.accumulate(sizes) + _NEGLIGIBLE).any())


def _needs_growth(samples: np.ndarray, level: float) -> bool:
    """Whether a quick ESPRIT finds growing terms, as for a peak on top of a slow decay."""
    coarse = samples[:: samples.size // 128]
    U, sigma, _ = np.linalg.svd(sliding_window_view(coarse, 64), full_matrices=False)
    rank = int(np.sum(sigma[:48] > 100 * level))
    return rank > 0 and bool((np.abs(shift_eigenvalues(U[:, :rank])) > 1).any())


def _long_grid(target: Target, span: float) -> tuple[float, int]:
    """The step and size of a grid of over twice the span, no finer than C needs."""
    panels = target.panels
    t, values = target.checked
    late = (panels.right > target.t_min + 0.1 * span) & (panels.left < target.t_min + span)
    first_change = t[np.abs(values[:, 0] - values[0, 0]) > 0.2].min(initial=1.0)
    # A panel resolves up to two periods, so 8 samples in it are twice Nyquist's rate.
    step = min(panels.half[late].min() / 4, first_change / 2)
    # Prony finds the roots of a polynomial of half this degree, at a cubic cost.
    count = 2 * int(np.clip(1.1 * span / step, 48, 512))
    return 2.2 * span / count, count


def on_even_grids(target: Target, prepare: Prepare, on_long_grid: Prepare | None = None) -> Attempt:
    """Run a method on a few even grids, and keep what does best on the whole interval.

    No one step suits both the start of C(t) and its tail, and which matters more depends on the
    number of terms. `on_long_grid` replaces `prepare` on the grid for a late peak.
    """

    def sampled(step: float, count: int) -> np.ndarray:
        return target.at(target.t_min + step * np.arange(count))[0]

    t, values = target.checked
    size = np.abs(values[:, 0])
    level = max(30 * target.accuracy, _NEGLIGIBLE)
    span = max(t[size > _NEGLIGIBLE * size.max()].max(initial=0.0), t[2]) - target.t_min
    count = int(np.clip(12 * target.panels.left.size, 768, 4096))
    steps = span / (count - 1) / np.array([1, 4, 16])
    whole = sampled(steps[0], count)
    has_echo = _has_echo(whole)
    # The finer grids end before an echo.
    grids = [(h, count // 4, prepare(sampled(h, count))) for h in steps[: 1 if has_echo else 3]]
    if (has_echo or _needs_growth(whole, level)) and (
        target := continued(target, level)
    ).continuation:
        step, length = _long_grid(target, span)
        samples = sampled(step, length)
        sigma = np.linalg.svd(sliding_window_view(samples, length // 2), compute_uv=False)
        # Terms beyond the numerical rank would follow rounding errors, and displace the others.
        rank = int(np.clip(np.sum(sigma > 1e-10 * sigma[0]), 1, length // 2 - 2))
        grids.append((step, rank, (on_long_grid or prepare)(samples)))

    def attempt(terms: int) -> Candidate:
        candidates = [
            amplitudes(target, exponents_of(z, step))
            for step, most, method in grids
            for z in method(min(terms, most))
        ]
        # On noisy data all do about equally well, and the first grid averages most.
        lowest = min(found.error for found in candidates)
        c, nu, error = next(found for found in candidates if found.error <= 1.2 * lowest)
        # Terms that the samples have no use for get no amplitude.
        nu = padded(nu, terms)
        return Candidate(np.pad(c, ((0, nu.size - len(c)), (0, 0))), nu, error)

    return attempt
