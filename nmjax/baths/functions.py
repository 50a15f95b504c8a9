"""A thermal environment from a Python function J(ω)."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.tracing import is_traced, require
from nmjax.baths.adaptive import UnresolvedError, bisected_in_program, resolve
from nmjax.baths.backend import Namespace, Values, as_jax, namespace, numbers, parameter, readable
from nmjax.baths.models import T_MIN_SHARE
from nmjax.baths.panels import Panels, gauss_nodes
from nmjax.baths.thermal import ThermalEnvironment, mirrored

BathFunction = Callable[[Values], Values]
"""A function of frequency or of time, written for NumPy arrays, JAX arrays or single numbers."""

MAX_PIECES = 20_000
# Every unit of energy from joules to hertz lies well inside this scan.
_SCAN = 2.0 ** np.arange(-130, 110, 1 / 256) * (math.pi / 3)
# A function written with jax.numpy compiles once for each length that it is called with.
_CALL_LENGTH = 4096


class TracedFunctionError(Exception):
    """The function's values depend on a tracer and cannot be read."""


def sampler(f: BathFunction, name: str, dtype: type) -> Callable[[np.ndarray], np.ndarray]:
    """`f` as a map between NumPy vectors, whether it is written for JAX, NumPy or scalars."""
    if not callable(f):
        table = {"J": "Tabulated", "S": "TabulatedSpectrum", "C": "TabulatedCorrelation"}[name]
        raise TypeError(
            f"`{name}` must be a function, but got {type(f).__name__}. For samples use `{table}`."
        )

    def one(x: float) -> Any:
        try:
            return f(x)
        except (OverflowError, ZeroDivisionError):
            return np.nan

    def block(x: np.ndarray) -> np.ndarray:
        try:
            values = f(np.pad(x, (0, _CALL_LENGTH - x.size), mode="edge"))
        except (TypeError, ValueError):
            values = [one(point) for point in x.tolist()]
        if is_traced(values):
            values = jax.lax.stop_gradient(values)  # Plain `grad` leaves the values readable.
        if is_traced(values):
            raise TracedFunctionError
        values = numbers(values, f"{name}(...)", dtype)
        if values.shape not in ((), x.shape, (_CALL_LENGTH,)):
            raise ValueError(f"`{name}` must return one number a point, not {values.shape}.")
        return values[: x.size] if values.ndim else np.full(x.shape, values)

    def sample(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            starts = range(0, x.size, _CALL_LENGTH)
            return np.concatenate([block(x[k : k + _CALL_LENGTH]) for k in starts])

    return sample


def octaves(low: float, high: float, breakpoints: np.ndarray, step: float = 1.0) -> np.ndarray:
    """Edges from `low` to `high`, at most `step` octaves apart, and the breakpoints between."""
    edges = np.geomspace(low, high, math.ceil(math.log2(high / low) / step) + 1)
    return np.union1d(edges, breakpoints[(breakpoints > low) & (breakpoints < high)])


def scan_points(w_max: float | None, breakpoints: np.ndarray) -> np.ndarray:
    """The positive frequencies at which a function is first read, to find its features."""
    scan = np.union1d(_SCAN, breakpoints[breakpoints > 0])
    return scan if w_max is None else np.r_[scan[scan < w_max], w_max]


def fixed_edges(
    w_max: float | None, breakpoints: np.ndarray, lowest: float = 2.0**-40
) -> np.ndarray:
    """The mesh for a traced function: half octaves over some 25 decades, and the breakpoints."""
    positive = breakpoints[breakpoints > 0]
    high = w_max or positive.max(initial=2.0**45)
    return octaves(positive.min(initial=lowest), high, positive, 0.5)


def power_law(xp: Namespace, w: Values, J: Values) -> Values:
    """The exponent of J between the first and last of some points, snapped to a whole number."""
    present = (J[0] > 0) & (J[-1] > 0)
    rise = xp.where(present, J[-1], 1.0) / xp.where(present, J[0], 1.0)
    power = xp.where(present, xp.log(rise) / xp.log(w[-1] / w[0]), 1.0)
    return xp.where(abs(power - xp.round(power)) < 1e-5, xp.round(power), power)


def _support(w: np.ndarray, J: np.ndarray, is_cut: bool) -> tuple[float, float]:
    """The range outside which J is a power law or negligible, from a logarithmic scan."""
    if not J.any():
        raise ValueError(
            "`J` is zero, or not finite, at every frequency tried. If it is one very narrow "
            "peak, name its position in `breakpoints`."
        )
    overflows = J.max() > 1e250  # The rest of the scan was then inf, and has been set to zero.
    if overflows or (not is_cut and J[-256:].max() > 1e-4 * J.max()):
        raise ValueError(
            "`J` does not fall off at high frequency, so that C(t) does not exist. Give it a "
            "cutoff, or pass `w_max`."
        )
    # If J(0) is not zero, each of the scan's empty octaves would count towards the median.
    weight = J if J[0] < 1e-3 * J.max() else J * w
    share = np.cumsum(weight) / weight.sum()
    median = w[np.searchsorted(share, 0.5)]
    # Below `low` a power law stands in for J. It holds 1e-8 of the weight, so that its own
    # relative error of 1e-7 is lost in rounding. A fractional power converges more slowly.
    low = np.clip(w[np.searchsorted(share, 1e-8)], 1e-16 * median, 1e-7 * median)
    octave = slice(start := int(np.searchsorted(w, low)), start + 256)
    if power_law(np, w[octave], J[octave]) % 1:
        low = min(low, 1e-14 * median)
    beyond = np.cumsum((J * w)[::-1])[::-1]
    high = 2 * w[beyond > 1e-15 * beyond[0]][-1]
    return low, min(high, 1e14 * median, w[-1])


def _resolved(
    sample: Callable[[np.ndarray], np.ndarray], w_max: float | None, breakpoints: np.ndarray
) -> Panels:
    scan = scan_points(w_max, breakpoints)
    scanned = sample(scan)
    # Overflow far out in the scan is harmless. Inside the support, `checked` reports it.
    finite = np.where(np.isfinite(scanned), scanned, 0.0)
    low, high = _support(scan, np.abs(finite), w_max is not None)

    def checked(w: np.ndarray, J: np.ndarray) -> np.ndarray:
        bad = ~np.isfinite(J) | (-1e-10 * np.abs(finite).max() > J)
        if bad.any():
            raise ValueError(
                f"`J` must be finite and >= 0, but J({w[bad][0]:.6g}) = {J[bad][0]:.6g}. "
                "If it is defined only up to some frequency, pass `w_max`."
            )
        return np.maximum(J, 0.0)

    def allowed(panels: Panels) -> np.ndarray:
        # Twelve digits, unless the error is below 1e-14 of both C(0) and the reorganisation energy.
        area = panels.integrals
        middle = panels.middle
        negligible = 1e-14 * np.minimum(area.sum(), (area / middle).sum() * middle) / panels.half
        return np.maximum(1e-12 * panels.values.max(-1), negligible)

    inside = (scan > low) & (scan < high)
    try:
        return resolve(
            lambda w: checked(w, sample(w)),
            octaves(low, high, breakpoints),
            allowed,
            probes=scan[inside],
            at_probes=checked(scan[inside], scanned[inside]),
            limit=MAX_PIECES,
            noise=1e-6,
        )
    except UnresolvedError as error:
        raise ValueError(f"`J` cannot be used: {error}. Pass samples to `Tabulated`.") from None


def _on_fixed_mesh(J: Callable, w_max: float | None, breakpoints: np.ndarray) -> Panels:
    """Sample a traced J on a fixed number of panels, and check at run time that this sufficed."""

    def error_of(left: Array, right: Array) -> Array:
        nodes = gauss_nodes(left, right)
        return Panels(left, right, J(nodes) / nodes).roughness * (right - left)

    panels = Panels.sample(J, bisected_in_program(error_of, fixed_edges(w_max, breakpoints)))
    friction = panels._replace(values=panels.values / panels.nodes)
    error = (friction.roughness * friction.half).sum()
    if w_max is None:
        error += 1e-2 * friction.integrals[-1]
    values = require(
        panels.values,
        (error <= 1e-8 * friction.integrals.sum()) & jnp.all(panels.values >= 0),
        "`J` depends on traced values, and is negative, not finite or too sharp for the fixed "
        "mesh that this needs. Build a SpectralDensity at typical values outside `jit` and "
        "`vmap`, and pass its `.edges` as `breakpoints`.",
    )
    return panels._replace(values=values)


class SpectralDensity(ThermalEnvironment):
    """A thermal bath with any J(ω), given as a function of ω > 0.

    The function is sampled once, into polynomial pieces good to about 1e-12, and is not kept.
    It may be written for NumPy, for scalars or for JAX; in the last case the values that it
    closes over can be differentiated.

    Args:
        J: The spectral density, in any unit of energy.
        T: The temperature, ≥ 0.
        includes_pi: True if J = π Σ g² δ(ω − ω_k), as in QuTiP. False if J = Σ g² δ(ω − ω_k):
            it is then multiplied by π.
        w_max: A hard cutoff, above which J is zero and is never called.
        breakpoints: Frequencies of features that a scan in steps of 0.3% could miss.

    Raises:
        ValueError: If `J` is negative, not finite or too rough to resolve, if it does not
            fall off at high frequency, or if it does not vanish at ω = 0 although T > 0.

    Examples:
        >>> env = nm.SpectralDensity(lambda w: np.pi * w * np.exp(-(w**2)), T=0.2)
        >>> round(float(env.reorganisation_energy) / np.sqrt(np.pi).item(), 9)
        0.5
    """

    edges: Float[Array, " pieces+1"]
    values: Float[Array, "pieces nodes"]
    T: Float[Array, ""]

    def __init__(
        self,
        J: BathFunction,
        T: ArrayLike,
        *,
        includes_pi: bool = True,
        w_max: float | None = None,
        breakpoints: NumbersLike = (),
    ) -> None:
        T = parameter(T, "T", ">= 0")
        sample = sampler(J, "J", float)
        hints = np.ravel(numbers(breakpoints, "breakpoints"))
        w_max = None if w_max is None else float(parameter(w_max, "w_max", "> 0"))
        try:
            panels = _resolved(sample, w_max, hints)
            if closes_over_tracers(J, panels.middle[0]):
                panels = panels._replace(values=J(panels.nodes))
        except TracedFunctionError:
            panels = _on_fixed_mesh(J, w_max, hints)
        power = power_law(namespace(panels.values), panels.nodes[0], panels.values[0])
        self.T = require(
            T,
            (power > 0) | ((power > -1) & (readable(T) == 0)),
            "`J` does not vanish as w -> 0, which makes C(t) infinite. At T > 0 it must fall "
            "like a positive power of w, and at T = 0 it must be integrable.",
        )
        self.edges = as_jax(namespace(panels.left).append(panels.left, panels.right[-1]))
        self.values = as_jax(panels.values * (1.0 if includes_pi else np.pi))

    @property
    def _pieces(self) -> Panels:
        return Panels(self.edges[:-1], self.edges[1:], self.values)

    def _power(self, xp: Namespace) -> Values:
        return power_law(xp, self._pieces.nodes[0], self.values[0])

    def _friction(self, xp: Namespace, w: Values) -> Values:
        low = self.edges[0]
        power = self._power(xp)
        held = xp.maximum(w, low)
        friction = xp.maximum(self._pieces.at(xp, held), 0.0) / held
        below = xp.where((w > 0) & (w < low), w / low, 1.0) ** (power - 1)
        return friction * xp.where((w == 0) & (power != 1), 0.0, below)

    def _edges(self, xp: Namespace) -> Values:
        return mirrored(xp, self.edges)

    def _t_min(self, xp: Namespace) -> Values:
        pieces = self._pieces
        share = xp.cumsum(pieces.integrals / pieces.middle)
        median = pieces.middle[xp.argmax(share >= share[-1] / 2)]
        end = self.edges[-1]
        # A mesh that is this long and still has weight at its end holds a tail of 1/ω.
        diverges = (end > 1e9 * median) & (
            self.values[-1, -1] * end > 1e-4 * pieces.integrals.sum()
        )
        return xp.where(diverges, T_MIN_SHARE / median, 0.0)


def closes_over_tracers(f: BathFunction, point: float) -> bool:
    """Whether the values of `f` carry derivatives."""
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        try:
            return is_traced(f(np.full(_CALL_LENGTH, point)))
        except (TypeError, ValueError):
            return False
