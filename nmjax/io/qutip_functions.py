"""QuTiP's environments that are given by functions or by samples, and not by parameters."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from nmjax._util.errors import import_extra
from nmjax.baths import (
    CorrelationFunction,
    Environment,
    PowerSpectrum,
    SpectralDensity,
    Tabulated,
    TabulatedCorrelation,
    TabulatedLead,
    TabulatedSpectrum,
)
from nmjax.baths.interpolation import MAX_ROWS, cubic
from nmjax.baths.panels import gauss_nodes

QutipEnvironment = Any
"""A QuTiP environment or HEOM bath. QuTiP is optional, so its classes cannot be named here."""

J = "spectral_density"
S = "power_spectrum"
C = "correlation_function"
# Where `from_spectral_density`, `from_power_spectrum` and `from_correlation_function` keep theirs.
_STORED = {J: "_sd", S: "_ps", C: "_cf"}
# Rows are added until the two interpolants agree far better than any fit will. Noisy samples would
# double at each halving, and a table of more rows than this is slow to fit.
_TOLERANCE = 1e-9
_HALVINGS = 8
_MOST_ROWS = 20_000


def user_methods(env: QutipEnvironment) -> set[str]:
    """Which of J, S and C a subclass or the instance itself defines, in place of QuTiP."""
    names = [J, *(name + sign for name in (S, C) for sign in ("", "_plus", "_minus"))]
    methods = {name: getattr(env, name) for name in names if hasattr(env, name)}
    return {name for name, method in methods.items() if not _is_qutips(name, method)}


def _is_qutips(name: str, method: object) -> bool:
    """Whether a bound method is the very function that one of QuTiP's classes has by this name."""
    function = getattr(method, "__func__", method)
    members = vars(import_extra("qutip.core.environment", "qutip")).values()
    classes = [member for member in members if isinstance(member, type)]
    return any(name in vars(kind) and vars(kind)[name] is function for kind in classes)


def _knots(function: object) -> np.ndarray | None:
    """The points of the samples behind one of QuTiP's splines, or None for any other function."""
    if inspect.isfunction(function):  # A complex spline is a closure over two real ones.
        function = inspect.getclosurevars(function).nonlocals.get("real_interp")
    return getattr(function, "x", None)


def _subdivided(x: np.ndarray, parts: int) -> np.ndarray:
    """`x`, with each interval cut into equal `parts`."""
    inner = x[:-1, None] + np.diff(x)[:, None] * np.arange(parts) / parts
    return np.unique(np.append(inner, x[-1]))


def _rows_following(spline: Callable, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows at `x`, and between them wherever our cubic would stray from QuTiP's spline."""
    for _ in range(_HALVINGS):
        y = spline(x)
        probes = x[:-1, None] + np.diff(x)[:, None] * np.array([0.25, 0.5, 0.75])
        error = abs(cubic(np, x, y, probes) - spline(probes)).max(-1)
        middles = probes[error > _TOLERANCE * abs(y).max(), 1]
        if not middles.size or x.size + middles.size > _MOST_ROWS:
            break
        x = np.union1d(x, middles)
    return x, spline(x)


def _table(spline: Callable, knots: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a spline that should not be negative, which QuTiP uses from `start` on."""
    given = spline(knots)
    if given.min() < -1e-9 * given.max():
        raise ValueError(
            f"`env` has the negative sample {given.min():.3g} at w = {knots[given.argmin()]:.6g}. "
            "If that is noise, build it from `np.maximum(samples, 0)`."
        )
    begins_late = knots[0] > start + 2 * (knots[1] - knots[0])
    if begins_late and given[0] > 1e-3 * given.max():
        warnings.warn(
            f"The samples of `env` begin at w = {knots[0]:.6g} with a value that is not small. "
            "Below that QuTiP extrapolates a cubic, and nmjax takes zero. Extend the samples.",
            stacklevel=5,
        )
    # A spline can swing below zero between its samples.
    return _rows_following(lambda w: np.maximum(spline(w), 0.0), knots)


def _thermal(
    env: QutipEnvironment, density: Callable, knots: np.ndarray | None
) -> SpectralDensity | Tabulated:
    if knots is None:
        return SpectralDensity(density, env.T, w_max=getattr(env, "wMax", None))
    knots = knots[knots > 1e-9 * np.diff(knots).min()]  # A grid through 0 may miss it by rounding.
    # `Tabulated` extends a table down to ω = 0 if it begins near there. Then so does the spline.
    reaches_zero = Tabulated(knots, np.ones(knots.size), 0.0).w[0] <= 0
    points = np.append(0.0, knots) if reaches_zero else knots
    return Tabulated(*_table(density, points, start=0.0), env.T)


def _has_spectrum(ours: SpectralDensity | Tabulated, env: QutipEnvironment) -> bool:
    """Whether a thermal bath has the S(ω) of `env`, at both signs of ω."""
    edges = np.asarray(ours.w if isinstance(ours, Tabulated) else ours.edges, float)
    w = gauss_nodes(edges[:-1], edges[1:]).ravel()
    w = np.outer([-1, 1], w[w > 1e-6 * env.T]).ravel()  # Below, QuTiP's Bose factor is rounding.
    try:
        with np.errstate(over="ignore"):
            theirs = env.power_spectrum(w)
    except NotImplementedError:
        return True
    return np.allclose(ours.power_spectrum(w), theirs, rtol=1e-4, atol=1e-6 * np.max(theirs))


def _from_spectrum(env: QutipEnvironment, knots: np.ndarray | None) -> Environment:
    ours: Environment
    if knots is None:
        ours = PowerSpectrum(env.power_spectrum, w_max=getattr(env, "wMax", None))
    else:
        ours = TabulatedSpectrum(*_table(env.power_spectrum, knots, start=-env.wMax))
    if env.T is None:
        return ours

    def density(w: np.ndarray) -> np.ndarray:
        """J(ω), from S = 2 J / (1 − exp(−ω/T))."""
        factor = -np.expm1(-w / env.T) if env.T > 0 else np.sign(w)
        return env.power_spectrum(w) * factor / 2

    # A thermal bath is worth more, since it has `emission` and `absorption`. Its mesh ends where
    # S(ω > 0) does, so equal areas must show that nothing lies beyond that at ω < 0.
    try:
        thermal = _thermal(env, density, knots)
    except ValueError:
        return ours
    area = float(thermal.correlation(0.0).real)
    whole_area = float(ours.correlation(0.0).real)
    is_thermal = _has_spectrum(thermal, env) and np.isclose(area, whole_area, rtol=1e-4, atol=0)
    return thermal if is_thermal else ours


def _from_correlation(env: QutipEnvironment, knots: np.ndarray | None) -> Environment:
    if knots is not None:
        t = np.r_[0.0, knots[knots > 1e-9 * np.diff(knots).min()]]
        return TabulatedCorrelation(*_rows_following(env.correlation_function, t))
    if getattr(env, "tMax", None) is None:
        raise ValueError(
            "`env` is given by its correlation function, but does not say where that ends. "
            "Set `env.tMax` to a time by which C(t) has decayed."
        )
    return CorrelationFunction(env.correlation_function, env.tMax)


def bosonic_environment(env: QutipEnvironment) -> Environment:
    """The bath that the user's own functions or samples define. Inherited ones are not read."""
    given = user_methods(env)
    knots = None
    if not given:
        # One of QuTiP's constructors made it, and kept the function or the spline that it got.
        given = {name for name, field in _STORED.items() if hasattr(env, field)}
        knots = next((_knots(getattr(env, _STORED[name])) for name in given), None)
        given = given or {J, S, C}
    if given == {C} or (C in given and getattr(env, "tMax", None) is not None):
        return _from_correlation(env, knots)
    if J in given and env.T is not None:
        ours = _thermal(env, env.spectral_density, knots)
        if S not in given or _has_spectrum(ours, env):
            return ours
    if S in given:
        return _from_spectrum(env, knots)
    raise ValueError("`env` has a spectral density but no temperature. Set `env.T`.")


def fermionic_environment(env: QutipEnvironment, mu: float) -> TabulatedLead:
    """A lead from the user's own J(ω), tabulated on a mesh that adapts to it."""
    given = user_methods(env)
    if (J not in given and any(name.startswith(C) for name in given)) or env.T is None:
        raise ValueError(
            f"`env` defines its own {', '.join(sorted(given))}, but a lead is read from its "
            "`spectral_density`, `T` and `mu`. Define those, or pass exponents to `LeadExponents`."
        )
    try:
        edges = np.asarray(PowerSpectrum(env.spectral_density).edges, float)
    except ValueError as error:
        raise ValueError(
            f"The spectral density of `env`, called `S` here, cannot be tabulated. {error} "
            "Or pass its samples to `TabulatedLead`."
        ) from None
    # With 64 rows to a panel the cubic has about seven digits. More rows follow the Fermi step.
    rows = _subdivided(edges, min(64, MAX_ROWS // (2 * edges.size)))
    w = rows
    if env.T > 0:
        step = mu + env.T * np.sinh(np.linspace(-20, 20, 80))
        w = np.union1d(rows, step[abs(step) < edges[-1]])
    lead = TabulatedLead(w, np.maximum(env.spectral_density(w), 0.0), env.T, mu)
    # QuTiP gives both spectra at the electron's energy, which for absorption is minus our ω.
    directions = [(f"{S}_plus", lead.absorption, -1), (f"{S}_minus", lead.emission, 1)]
    for name, part, sign in directions:
        if name not in given:
            continue
        try:
            with np.errstate(all="ignore"):
                error = abs(getattr(env, name)(w) - np.asarray(part.power_spectrum(sign * w)))
        except NotImplementedError:
            continue
        if (error > 1e-4 * float(lead.J.max())).any():
            raise ValueError(
                f"The `{name}` of `env` is not that of a lead in equilibrium at its `T` and `mu`. "
                "Fit a `PowerSpectrum` for each direction, and pass both to `LeadExponents`."
            )
    return lead
