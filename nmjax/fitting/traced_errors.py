"""The rows of an `ErrorTable` for a traced fit, at just the frequencies and times that are needed.

Each function takes the facts of one member of a batch, and runs inside the caller's program.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from nmjax._jax.primitives import unvmap_max
from nmjax.baths.laplace import laplace_transform
from nmjax.baths.packing import FitFacts
from nmjax.baths.sources import correlator
from nmjax.fitting.error_table import (
    ROW_RATIO,
    end_of_validity,
    late_times,
    mean_decay,
    rows_of_exponents,
    rows_of_window,
)
from nmjax.linalg.blocks import in_blocks

Times = Float[Array, " times"]
Frequencies = Float[Array, " frequencies"]
Rates = Complex[Array, "times frequencies"]

# Cells of the window, in shares of its length. They crowd towards zero, where C may diverge.
_WINDOW_EDGES = np.r_[
    0.0, np.geomspace(1e-9, 1 / 32, 128, endpoint=False), np.arange(20, 641) / 640
]
_FREQUENCIES_AT_ONCE = 64


def rate_errors(
    facts: FitFacts, w: Frequencies, t: Times, matters: Bool[Array, ""], may_have_window: bool
) -> Float[Array, "3 times frequencies"]:
    """Re E/t of the bath, |Re ΔE|/t and |Im ΔE|/t. Unless the fit `matters`, ΔE counts as zero."""
    has_window = facts.t_max > 0
    t_max = jnp.where(has_window, facts.t_max, 1.0)
    ends = np.array([0, -1])
    span = jnp.where(has_window, rows_of_window(t_max)[ends], rows_of_exponents(facts.nu)[ends])
    t = jnp.clip(t, *span)
    # As in the table, the end of the window and the first row after it are interpolated.
    late_share = jnp.where(has_window, jnp.clip(jnp.log(t / t_max) / np.log(ROW_RATIO), 0, 1), 1)
    early = jnp.minimum(t, t_max)
    late = jnp.where(has_window, jnp.maximum(t, ROW_RATIO * t_max), t)

    z = facts.nu - 1j * w[:, None]
    fitted_late = (facts.c / (z + 1 / late[:, None, None])).sum(-1)
    error_late = _only_if(
        matters & (late_share > 0).any(),
        lambda: fitted_late - laplace_transform(facts.source, jnp)(w + 1j / late[:, None]),
        fitted_late,
    )

    def row(fitted: Rates, error: Rates, share: Times) -> Float[Array, "3 times frequencies"]:
        error = jnp.where(matters, error, 0)
        values = jnp.stack(
            [jnp.maximum((fitted - error).real, 0), abs(error.real), abs(error.imag)]
        )
        return jnp.where(share[:, None] > 0, share[:, None] * values, 0)

    rows = row(fitted_late, error_late, late_share)
    if not may_have_window:
        return rows
    fitted_early = early[:, None] * (facts.c * mean_decay(jnp, z * early[:, None, None])).sum(-1)
    error_early = _only_if(
        matters & (late_share < 1).any(), lambda: _error_in_window(facts, w, early), fitted_early
    )
    return rows + row(fitted_early, error_early, 1 - late_share)


def is_outlasted(facts: FitFacts, duration: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a run goes on after the fit has ceased to follow C(t)."""
    is_past_window = (facts.t_max > 0) & (duration > facts.t_max * (1 + 1e-9)) & (duration < np.inf)
    if facts.source is None:
        return is_past_window

    def lasts_until() -> Float[Array, ""]:
        t = late_times(facts.t_max)
        exact = correlator(jnp, facts.source)(t)
        fitted = _fitted_correlation(facts, t)
        return end_of_validity(jnp, facts.t_max, facts.error(jnp), exact[None], fitted[None])

    return is_past_window & (duration > _only_if(is_past_window, lasts_until, facts.t_max))


def _error_in_window(facts: FitFacts, w: Frequencies, t: Times) -> Rates:
    """ΔE/t from ΔC itself, so that the course of C after the window is unseen."""
    # ΔC is taken as constant in each cell, and exp(iωs) is integrated exactly. Cells that are too
    # wide for ΔC still give values of the right size, which is enough.
    edges = jnp.sort(jnp.concatenate([t.max() * _WINDOW_EDGES, t]))
    s = (edges[1:] + edges[:-1]) / 2
    widths = jnp.diff(edges)
    misfit = _fitted_correlation(facts, s) - correlator(jnp, facts.source)(s)
    masses = jnp.maximum(1 - s / t[:, None], 0) * widths * misfit

    def at(frequency: Array) -> Array:
        phases = jnp.exp(1j * frequency * s) * jnp.sinc(frequency * widths / (2 * np.pi))
        return (masses * phases).sum(-1)

    return in_blocks(jax.vmap(at), w, _FREQUENCIES_AT_ONCE).T


def _fitted_correlation(facts: FitFacts, t: Array) -> Array:
    return (facts.c * jnp.exp(-facts.nu * t[:, None])).sum(-1)


def _only_if(is_needed: Bool[Array, ""], compute: Callable[[], Array], like: Array) -> Array:
    """`compute()`, or zeros at no cost if no member of the batch needs it."""
    # Under `vmap`, a condition that differs between members would run both branches.
    is_any_needed = unvmap_max(is_needed.astype(jnp.int32)) > 0
    return jax.lax.cond(
        is_any_needed, lambda: compute().astype(like.dtype), lambda: jnp.zeros_like(like)
    )
