"""Nonlinear least squares on C(t), S(ω) or J(ω), with guesses and bounds, by SciPy.

References:
    Meier and Tannor, J. Chem. Phys. 111, 3365 (1999), for the fit of J by damped modes.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from nmjax._util.aliases import NumbersLike, Unchecked
from nmjax._util.errors import argument
from nmjax._util.threads import SCIPY, one_thread
from nmjax.baths.backend import on_host
from nmjax.baths.environment import Environment, EnvironmentSum
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.models import Underdamped
from nmjax.baths.thermal import ThermalEnvironment
from nmjax.fitting.algorithms.frequencies import frequency_grid, scaled_spectrum
from nmjax.fitting.algorithms.hankel import HankelPencil
from nmjax.fitting.algorithms.search import Attempt
from nmjax.fitting.algorithms.series import damped_mode, expansion
from nmjax.fitting.algorithms.target import Candidate, Target
from nmjax.fitting.algorithms.varpro import amplitudes

Bounds = Mapping[str, tuple[NumbersLike, NumbersLike]]
"""The limits `(low, high)` of each kind of parameter, for all terms or for each."""

Guess = ExponentSum | Environment
"""A start: exponents, or for a fit of J an `Underdamped` or a sum of them."""

Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Residuals and their Jacobian, from parameters with a row for each kind and a column a term."""

MAX_MODES = 12  # Each further mode costs another nonlinear fit of all of them.


def _limits(
    bounds: Bounds | None, kinds: Mapping[str, tuple[float, float]], terms: int
) -> np.ndarray:
    """Lower and upper limits in a target's units, from each kind's unit and natural floor."""
    if bounds is not None and (not isinstance(bounds, Mapping) or set(bounds) - set(kinds)):
        raise ValueError(
            f"`bounds` must be a dict of (low, high) with keys among {list(kinds)}, "
            f"but got {bounds!r}."
        )
    limits = np.empty((2, len(kinds), terms))
    for row, (name, (unit, floor)) in enumerate(kinds.items()):
        try:
            low, high = (bounds or {}).get(name, (-np.inf, np.inf))
            limits[0, row] = np.maximum(np.divide(low, unit), floor)
            limits[1, row] = np.divide(high, unit)
        except (TypeError, ValueError):
            limits[:, row] = np.nan
        if not np.all(limits[0, row] < limits[1, row]):
            raise ValueError(
                f'`bounds["{name}"]` must be (low, high) with low < high, '
                f"each one number or {terms} of them. Re ν and widths must be able to exceed 0."
            )
    return limits


@one_thread(SCIPY)
def _minimise(model: Model, start: np.ndarray, limits: np.ndarray) -> np.ndarray:
    from scipy.optimize import least_squares

    return least_squares(
        lambda x: model(x.reshape(start.shape))[0],
        np.clip(start, *limits).ravel(),
        lambda x: model(x.reshape(start.shape))[1],  # pyright: ignore[reportArgumentType]
        bounds=tuple(limits.reshape(2, -1)),
        x_scale="jac",
        ftol=1e-5,
        xtol=1e-14,
        gtol=None,  # pyright: ignore[reportArgumentType]
        max_nfev=200,
    ).x.reshape(start.shape)


def _fit_exponents(
    target: Target, model: Model, guess: Unchecked, bounds: Bounds | None
) -> Attempt:
    if guess is not None and not (isinstance(guess, ExponentSum) and guess.c.ndim == 1):
        raise TypeError(f"`guess` must be one ExponentSum, but got {type(guess).__name__}.")
    size = target.scale[0]
    rate = 1 / target.t_max
    kinds = {"c_real": (size, -np.inf), "c_imag": (size, -np.inf)}
    kinds |= {"nu_real": (rate, 1e-9), "nu_imag": (rate, -np.inf)}

    def attempt(terms: int) -> Candidate:
        if guess is None:
            c, nu, _ = amplitudes(target, HankelPencil(target, terms).exponents(terms), 1e-12)
        else:
            c, nu, _ = target.scaled(guess)
        start = np.array([c[:, 0].real, c[:, 0].imag, nu.real, nu.imag])
        x = _minimise(model, start, _limits(bounds, kinds, nu.size))
        return target.judge((x[0] + 1j * x[1])[:, None], x[2] + 1j * x[3])

    return attempt


def nlsq_correlation(
    target: Target, guess: Guess | None = None, bounds: Bounds | None = None
) -> Attempt:
    """Fit Σ c exp(−νt) to C(t)."""
    t, values = target.fitted

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c = x[0] + 1j * x[1]
        nu = x[2] + 1j * x[3]
        basis = target.basis(nu, t)
        misfit = basis @ c - values[:, 0]
        slopes = target.slopes(nu, basis) * c
        jacobian = np.hstack([basis, 1j * basis, slopes, 1j * slopes])
        return np.r_[misfit.real, misfit.imag], np.vstack([jacobian.real, jacobian.imag])

    return _fit_exponents(target, model, guess, bounds)


def _weighted_grid(target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and weights under which an error in S counts as it does in C."""
    w = frequency_grid(target)
    return w, np.sqrt(np.gradient(w) * np.hypot(w, 1))


def nlsq_spectrum(
    target: Target, guess: Guess | None = None, bounds: Bounds | None = None
) -> Attempt:
    """Fit 2 Re Σ c / (ν − iω) to S(ω)."""
    w, weights = _weighted_grid(target)
    S = scaled_spectrum(target, w)[:, 0] * weights

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c = x[0] + 1j * x[1]
        poles = 1 / (x[2] + 1j * (x[3] - w[:, None]))
        basis = 2 * weights[:, None] * poles
        slopes = -basis * poles * c
        return (basis @ c).real - S, np.hstack([basis.real, -basis.imag, slopes.real, -slopes.imag])

    return _fit_exponents(target, model, guess, bounds)


def guessed_modes(guess: Unchecked) -> list[Underdamped]:
    """The modes of a guess for `nlsq_density`."""
    modes = guess.parts if isinstance(guess, EnvironmentSum) else [guess]
    if not all(isinstance(mode, Underdamped) for mode in modes):
        raise TypeError(f"`guess` must be an Underdamped, or a sum of them, but got {guess!r}.")
    return on_host(list(modes))  # pyright: ignore[reportReturnType]


def nlsq_density(
    target: Target, guess: Guess | None = None, bounds: Bounds | None = None
) -> Attempt:
    """Fit damped modes to J(ω). Each gives two terms, and they share the Padé terms."""
    env = target.sources[0]
    rate = 1 / target.t_max
    parts = env.parts if isinstance(env, EnvironmentSum) else [env]
    temperatures = {float(p.T) if isinstance(p, ThermalEnvironment) else 0.0 for p in parts}
    if len(temperatures) > 1 or 0.0 in temperatures:
        raise ValueError(
            "The method nlsq-density needs a bosonic bath at one temperature T > 0, since it ends "
            f"in a thermal series. Use the default {argument('method')}."
        )
    T = temperatures.pop() / rate
    w, weights = _weighted_grid(target)
    weights = (weights / np.tanh(np.abs(w) / (2 * T)))[w > 0, None]
    w = w[w > 0, None]
    J = (scaled_spectrum(target, w[:, 0]) - scaled_spectrum(target, -w[:, 0])) / 2
    kinds = {
        "strength": (target.scale[0] * rate, -np.inf),
        "gamma": (rate, 1e-9),
        "w0": (rate, 1e-9),
    }

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        strength, gamma, w0 = x
        inverse = 1 / ((w0**2 - w**2) ** 2 + (gamma * w) ** 2)
        shape = weights * gamma * w * inverse
        by_gamma = shape * strength * (1 / gamma - 2 * gamma * w**2 * inverse)
        by_w0 = shape * strength * -4 * w0 * (w0**2 - w**2) * inverse
        return shape @ strength - (weights * J)[:, 0], np.hstack([shape, by_gamma, by_w0])

    @cache
    def modes(count: int) -> np.ndarray:
        if guess is not None:
            start = np.array([[m.lam**2, m.gamma, m.w0] for m in guessed_modes(guess)]).T
            start /= np.array([unit for unit, _ in kinds.values()])[:, None]
        else:
            # Add the one mode, of a few widths at the worst frequency, that helps most.
            known = modes(count - 1) if count > 1 else np.empty((3, 0))
            misfit = model(known)[0]
            at = w[np.argmax(np.abs(misfit) / np.sqrt(np.gradient(w[:, 0]) / w[:, 0])), 0]
            trials = np.array([np.ones(10), at * np.geomspace(3e-3, 3, 10), np.full(10, at)])
            shapes = model(trials)[1][:, :10]
            trials[0] = -(misfit @ shapes) / (shapes**2).sum(0)
            start = np.column_stack([known, trials[:, np.argmin(trials[0] * (misfit @ shapes))]])
        return _minimise(model, start, _limits(bounds, kinds, count))

    def expanded(count: int, terms: int) -> Candidate:
        baths = (damped_mode(np, size, width, w0, T) for size, width, w0 in modes(count).T)
        c, nu = np.hstack([expansion(np, bath, terms - 2 * count, pade=True) for bath in baths])
        nu, index = np.unique(nu, return_inverse=True)
        return target.judge(
            (np.bincount(index, c.real) + 1j * np.bincount(index, c.imag))[:, None], nu
        )

    def attempt(terms: int) -> Candidate:
        counts = range(1, min(terms // 2, MAX_MODES) + 1)
        counts = counts if guess is None else [len(guessed_modes(guess))]
        return min((expanded(count, terms) for count in counts), key=lambda found: found.error)

    return attempt
