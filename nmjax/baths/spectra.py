"""An environment from a Python function S(ω), which need not be thermal."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.tracing import require
from nmjax.baths.adaptive import UnresolvedError, bisected_in_program, resolve
from nmjax.baths.backend import Namespace, Values, as_jax, constant, namespace, numbers, parameter
from nmjax.baths.environment import SpectralEnvironment
from nmjax.baths.functions import (
    MAX_PIECES,
    BathFunction,
    TracedFunctionError,
    closes_over_tracers,
    fixed_edges,
    octaves,
    power_law,
    sampler,
    scan_points,
)
from nmjax.baths.models import T_MIN_SHARE
from nmjax.baths.panels import ORDER, Panels, gauss_nodes
from nmjax.baths.thermal import mirrored, origin_weight

# Until they are stored, the two halves S(ω) and S(−ω) share a mesh on ω ≥ 0 and a leading axis.
# What diverges alike on both sides of ω = 0 then cancels in the Lamb shift.
Halves = Callable[[np.ndarray], np.ndarray]

# The relative error up to which a panel counts as a polynomial. It leaves room for the rounding
# of 1 − exp(−ω/T), as which most thermal spectra are written.
_SMOOTH = 1e-8
# Three octaves of the scan: wider than any step of the staircase that such rounding makes.
_WINDOW = 768
# The mesh reaches at most this factor above and below the frequency scale of S.
_RANGE = 1e14
_NOT_INTEGRABLE = (
    "`S` grows like 1/|w| or faster as w -> 0, which makes C(t) infinite. Give it a low cutoff."
)


def _frequency_scale(xp: Namespace, w: Values, S: Values) -> Values:
    """Where the weight in an octave, ω S, first reaches half its peak. It is γ for a Drude bath."""
    return w[xp.argmax(w * S >= (w * S).max() / 2)]


def _support(w: np.ndarray, S: np.ndarray, is_cut: bool) -> tuple[float, float]:
    """The frequency scale of a scan of S(ω) + S(−ω), and the frequency at which S is negligible."""
    weight = w * S
    if not weight.any():
        raise ValueError(
            "`S` is zero, or not finite, at every frequency tried. If it is one very narrow "
            "peak, name its position in `breakpoints`."
        )
    if not weight.max() < 1e280:
        raise ValueError(
            "`S` grows until it overflows. It is called at both signs of w, so write a cutoff as "
            "exp(-abs(w)), or use `np.where(w > 0, ..., 0)`."
        )
    if not is_cut and weight[-1] > max(1.01 * weight[-_WINDOW], 1e-15 * weight.max()):
        raise ValueError(
            "`S` falls more slowly than 1/|w| at high frequency, so that C(t) does not exist. "
            "Give it a cutoff, or pass `w_max`."
        )
    if weight[0] > 0.1 * weight.max():
        raise ValueError(_NOT_INTEGRABLE)
    scale = _frequency_scale(np, w, S)
    beyond = np.cumsum(weight[::-1])[::-1]
    return scale, min(2 * w[beyond > 1e-15 * beyond[0]][-1], _RANGE * scale, w[-1])


def _noise_floor(w: np.ndarray, S: np.ndarray, scale: float) -> float:
    """The lowest frequency of the scan at which rounding has not spoilt the formula for S."""
    for start in range(np.searchsorted(w, scale / _RANGE), np.searchsorted(w, scale / 1e3), 256):
        window = S[:, start : start + _WINDOW]
        # On so fine a scan, the fourth difference of a smooth function is all rounding.
        noise = abs(np.diff(window, 4)).max(-1)
        size = abs(window).max(-1)
        if np.isfinite(window).all() and (noise <= _SMOOTH * size).all():
            return w[start]
    return 1e-7 * scale  # Noisy throughout, as in single precision.


def _is_polynomial(panels: Panels) -> Values:
    return panels.roughness <= _SMOOTH * abs(panels.values).max(-1)


def _first_edge(halves: Halves, w: np.ndarray, S: np.ndarray, scale: float) -> float:
    """The end of the panel at ω = 0, given the scan from the noise floor on.

    The panel is wide if S is smooth there, since a narrow one would give a noisy slope at ω = 0.
    """
    for end in octaves(w[0], scale / 4, np.empty(0))[::-1]:
        panel = Panels.sample(halves, np.array([0.0, end]))
        missed = abs(panel.at(np, w[w <= end]) - S[:, w <= end]).max(-1, keepdims=True)
        if (_is_polynomial(panel) & (missed <= 10 * _SMOOTH * panel.values.max(-1))).all():
            return max(end / 4, w[0])  # A quarter of the width takes the error to rounding.
    return w[0]


def _resolved(halves: Halves, w_max: float | None, breakpoints: np.ndarray) -> Panels:
    """Both halves on a mesh that adapts to them."""
    scan = scan_points(w_max, breakpoints)
    scanned = halves(scan)
    # Overflow far out in the scan is harmless. Inside the support, `checked` reports it.
    finite = np.where(np.isfinite(scanned), abs(scanned), 0.0)
    scale, high = _support(scan, finite.sum(0), w_max is not None)
    is_even = ~np.isin(scan, breakpoints)
    clean = scan >= _noise_floor(scan[is_even], scanned[:, is_even], scale)
    low = _first_edge(halves, scan[clean], scanned[:, clean], scale)
    # Each half is resolved relative to its own weight, since a cold bath gives back very little.
    peak = (finite * scan).max(-1, keepdims=True)
    unit = np.maximum(peak, 1e-30 * peak.max())

    def checked(w: np.ndarray, S: np.ndarray) -> np.ndarray:
        bad = ~np.isfinite(S) | (-1e-10 * peak.max() / scale > S)
        if bad.any():
            raise ValueError(
                f"`S` must be finite and >= 0, but S({np.stack([w, -w])[bad][0]:.6g}) = "
                f"{S[bad][0]:.6g}. If it is defined only up to some frequency, pass `w_max`."
            )
        return np.maximum(S, 0.0) / unit

    inside = clean & (scan < high)
    try:
        rest = resolve(
            lambda w: checked(w, halves(w)),
            octaves(low, high, breakpoints),
            # Twelve digits, or else an error of 1e-14 of both the typical value and the area.
            lambda p: np.maximum(1e-12 * p.values.max((0, -1)), 1e-14 / np.maximum(p.half, scale)),
            probes=scan[inside],
            at_probes=checked(scan[inside], scanned[:, inside]),
            limit=MAX_PIECES,
            noise=1e-6,
        )
    except UnresolvedError as error:
        message = f"`S` cannot be used: {error}. Pass samples to `TabulatedSpectrum`."
        raise ValueError(message) from None
    first = Panels.sample(halves, np.array([0.0, low]))
    values = np.concatenate([first.values, rest.values * unit[..., None]], axis=1)
    return Panels(np.r_[0.0, rest.left], np.r_[low, rest.right], values)


def _traced_values(S: BathFunction, left: Values, right: Values) -> Panels:
    nodes = gauss_nodes(left, right)
    return Panels(left, right, S(namespace(nodes).stack([nodes, -nodes])))


def _on_fixed_mesh(S: BathFunction, w_max: float | None, breakpoints: np.ndarray) -> Panels:
    """Sample a traced S on a fixed number of panels, and check at run time that this sufficed."""
    # The breakpoints of an earlier bath say how far down the formula for S can be trusted.
    lowest = (
        breakpoints[breakpoints > 0].min() if 0 in breakpoints and breakpoints.any() else 2.0**-40
    )

    def error_of(left: Array, right: Array) -> Array:
        return _traced_values(S, left, right).roughness.sum(0) * (1 - left / right)

    edges = bisected_in_program(error_of, fixed_edges(w_max, breakpoints, lowest))
    edges = namespace(edges).append(0.0, edges)
    panels = _traced_values(S, edges[:-1], edges[1:])
    rest = panels.select(slice(1, None))
    # Dividing by the frequency beyond the scale lets a tail of 1/ω pass, but no flatter one.
    scale = _frequency_scale(jnp, jnp.asarray(rest.middle), rest.values.mean((0, -1)))
    weight = 1 / (scale + rest.middle)
    error = (rest.roughness * rest.half * weight).sum()
    if w_max is None:
        error += 1e-2 * rest.integrals[:, -1].sum() * weight[-1]
    is_clean = _is_polynomial(panels.select(slice(2))).any(-1).all()
    values = require(
        panels.values,
        (error <= 1e-8 * (rest.integrals * weight).sum()) & is_clean & jnp.all(rest.values >= 0),
        "`S` depends on traced values, and is negative, not finite, noisy or too sharp for the "
        "fixed mesh that this needs. Build a PowerSpectrum at typical values outside `jit` and "
        "`vmap`, and pass its `.edges` as `breakpoints`.",
    )
    return panels._replace(values=values)


def _continued_to_zero(panels: Panels) -> tuple[Values, Values]:
    """The values, and for each half the power law that replaces a first panel which is singular."""
    xp = namespace(panels.values)
    nodes = panels.nodes
    is_regular = _is_polynomial(panels.select(slice(1)))
    power = power_law(xp, nodes[1], panels.values[:, 1].T)[:, None]
    # So small a power is a constant with a slope or with noise, and S(0) is then finite.
    power = xp.where(is_regular | (abs(power) < 1e-3), 0.0, power)
    weight = xp.stack([origin_weight(xp, p) for p in power[:, 0]])[:, None]
    law = weight * panels.values[:, 1, :1] * (nodes[0] / nodes[1, 0]) ** power
    first = xp.where(is_regular, panels.values[:, 0], law)
    return xp.concatenate([first[:, None], panels.values[:, 1:]], axis=1), power[:, 0]


class PowerSpectrum(SpectralEnvironment):
    """A bath with any power spectrum S(ω), given as a function at both signs of ω.

    It needs no temperature, and the bath need not be in equilibrium. An even S is classical
    noise. The correlation function is

        C(t) = (1/2π) ∫ S(ω) exp(−iωt) dω.

    The function is sampled once, into polynomial pieces good to about 1e-12, and is not kept.
    It may be written for NumPy, for scalars or for JAX; in the last case the values that it
    closes over can be differentiated. It is never called at ω = 0: S(0) is the mean of the limits
    from the two sides.

    Args:
        S: The rate at which the bath takes up the energy ω, ≥ 0. It must fall at least like
            1/|ω| at high frequency, and may diverge more slowly than 1/|ω| at ω = 0.
        w_max: A hard cutoff. For |ω| above it, S is zero and is never called.
        breakpoints: Frequencies of features that a scan in steps of 0.3% could miss.

    Raises:
        ValueError: If `S` is negative, not finite, not integrable or too rough to resolve.

    Examples:
        >>> env = nm.PowerSpectrum(lambda w: 2 / (1 + (w - 3) ** 2))  # C = exp(−t − 3it)
        >>> round(float(abs(env.correlation(1.0))), 6)
        0.367879
    """

    edges: Float[Array, " pieces+1"]
    values: Float[Array, "pieces nodes"]
    # The powers of |ω| just above and just below ω = 0, or zero where S is smooth.
    powers: Float[Array, " 2"]

    def __init__(
        self, S: BathFunction, *, w_max: float | None = None, breakpoints: NumbersLike = ()
    ) -> None:
        sample = sampler(S, "S", float)
        hints = abs(np.ravel(numbers(breakpoints, "breakpoints")))
        w_max = None if w_max is None else float(parameter(w_max, "w_max", "> 0"))

        def halves(w: np.ndarray) -> np.ndarray:
            return sample(np.stack([w, -w]).ravel()).reshape(2, *w.shape)

        with np.errstate(all="ignore"):
            try:
                panels = _resolved(halves, w_max, hints)
                if closes_over_tracers(S, panels.middle[1]):
                    panels = _traced_values(S, panels.left, panels.right)
            except TracedFunctionError:
                panels = _on_fixed_mesh(S, w_max, hints)
            (above, below), powers = _continued_to_zero(panels)
        xp = namespace(above)
        values = xp.concatenate([below[::-1, ::-1], above])
        self.edges = as_jax(mirrored(namespace(panels.right), panels.right))
        self.values = as_jax(require(values, powers > -1, _NOT_INTEGRABLE))
        self.powers = as_jax(powers)

    def _panels(self, xp: Namespace) -> Panels:
        edges = self._edges(xp)
        return Panels(edges[:-1], edges[1:], self.values)

    def _edges(self, xp: Namespace) -> Values:
        return constant(xp, self.edges)

    def _spectrum(self, xp: Namespace, w: Values) -> Values:
        panels = self._panels(xp)
        middle = self.values.shape[0] // 2
        below, above = panels.select(slice(middle - 1, middle + 1)).powers
        ends = xp.stack([above @ (-1.0) ** np.arange(ORDER), below.sum()])
        limits = xp.where(self.powers == 0, ends, xp.where(self.powers > 0, 0.0, np.inf))
        # `at` gives the limit from above. A correction to it, unlike a select, keeps the slope.
        value = panels.at(xp, w) + xp.where(w == 0, limits.mean() - ends[0], 0.0)
        return xp.where(value < 0, 0.0, value)

    def _t_min(self, xp: Namespace) -> Values:
        panels = self._panels(xp)
        end = self.edges[-1]
        both = (self.values + self.values[::-1]).mean(-1)
        scale = _frequency_scale(xp, panels.middle, both)
        # A mesh that is this long and still has weight at its end holds a tail of 1/ω.
        diverges = (end > 1e9 * scale) & (both[-1] * end > 1e-4 * panels.integrals.sum())
        return xp.where(diverges, T_MIN_SHARE / scale, 0.0)
