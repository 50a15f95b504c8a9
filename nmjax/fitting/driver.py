"""`fit`: from an environment to a sum of exponentials."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from nmjax._util.aliases import Unchecked
from nmjax._util.arrays import as_count
from nmjax._util.errors import AccuracyWarning, SolverError, argument, setting
from nmjax._util.precision import is_double
from nmjax._util.threads import one_thread
from nmjax._util.tracing import require, warn_user
from nmjax.baths.backend import as_jax, namespace, on_host
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents
from nmjax.baths.origin import FitOrigin
from nmjax.baths.sources import Source
from nmjax.fitting.algorithms import auto, nlsq, series
from nmjax.fitting.algorithms.aaa import aaa
from nmjax.fitting.algorithms.espira import espira1, espira2
from nmjax.fitting.algorithms.esprit import esprit
from nmjax.fitting.algorithms.hankel import HankelPencil
from nmjax.fitting.algorithms.nearby_temperatures import serving_nearby_temperatures
from nmjax.fitting.algorithms.prony import approximate_prony, prony
from nmjax.fitting.algorithms.search import Attempt, fewest_terms
from nmjax.fitting.algorithms.tail import continued, exceeded_ceiling
from nmjax.fitting.algorithms.target import Candidate, Target, build_target
from nmjax.fitting.algorithms.uniform import on_even_grids
from nmjax.fitting.arguments import (
    MAX_TERMS,
    as_sources,
    for_both_parts,
    interval,
    is_lead,
    is_list,
    positive,
    require_concrete,
)
from nmjax.fitting.terminator import with_terminator

MIN_TOL = 1e-12  # C(t) itself is computed to about a hundredth of this.


class FitError(SolverError):
    """A fit did not meet its tolerance.

    Attributes:
        error: The smallest error that was reached, in the measure of `tol`.
        bath: The fit that reached it.
        summary: The message, without its pointer to `bath`.

    Examples:
        >>> try:
        ...     nm.fit(nm.Ohmic(T=0.5, alpha=0.1, wc=1.0, s=1.0), t_max=20, max_terms=3)
        ... except nm.FitError as failure:
        ...     print(failure.bath.terms, failure.error > 1e-6)
        3 True
    """

    def __init__(
        self, message: str, error: float = math.inf, bath: ExponentSum | None = None
    ) -> None:
        pointer = "" if bath is None else " That fit is this exception's `.bath`."
        super().__init__(message + pointer)
        self.summary = message
        self.error = error
        self.bath = bath


def _series(source: Source, terms: int, pade: bool, is_final: bool = True) -> ExponentSum:
    xp = namespace(source)
    bath = series.rational_form(xp, on_host(source) if xp is np else source)
    message = 'The Matsubara and Padé series need `T` > 0. Use method="auto" at T = 0.'
    bath = bath._replace(T=require(bath.T, bath.T > 0, message))
    if (thermal := terms - bath.poles.size) < 0:
        raise ValueError(f"`terms` must be at least {bath.poles.size}, for the bath's own poles.")
    c, nu = series.expansion(xp, bath, thermal, pade)
    if is_final and not pade:
        c = series.require_complete(xp, bath, thermal, c)
    found = ExponentSum(as_jax(c), as_jax(nu))
    return found.with_origins(FitOrigin((source,), c, nu))


def _series_attempt(target: Target, pade: bool) -> Attempt:
    return lambda terms: target.scaled(_series(target.sources[0], terms, pade, is_final=False))


_ATTEMPTS: dict[str, Callable[..., Attempt]] = {
    "matsubara": partial(_series_attempt, pade=False),
    "pade": partial(_series_attempt, pade=True),
    "prony": partial(on_even_grids, prepare=prony, on_long_grid=approximate_prony),
    "esprit": partial(on_even_grids, prepare=esprit),
    "espira-1": partial(on_even_grids, prepare=espira1),
    "espira-2": partial(on_even_grids, prepare=espira2),
    "aaa": aaa,
    "nlsq-correlation": nlsq.nlsq_correlation,
    "nlsq-spectrum": nlsq.nlsq_spectrum,
    "nlsq-density": nlsq.nlsq_density,
}
METHODS = ("auto", *_ATTEMPTS)
_SERIES = ("matsubara", "pade")
_COSTLY = ("nlsq-correlation", "nlsq-spectrum")
_ON_EVEN_GRIDS = ("prony", "esprit", "espira-1", "espira-2")


def _run(
    target: Target, method: str, tol: float, terms: int | None, most: int, options: dict[str, Any]
) -> Candidate:
    if not target.checked.values.any():
        nu = np.arange(1.0, 1 + (terms or 1))
        return Candidate(np.zeros((nu.size, len(target.sources))), nu, 0.0)
    if method == "auto" and terms:
        return auto.with_terms(target, terms)
    if method == "auto":
        return serving_nearby_temperatures(target, auto.to_tolerance(target, tol, most), tol, most)

    attempt = _ATTEMPTS[method](target, **options)
    least = 1
    guess = options.get("guess")
    if method in _SERIES:
        least = series.rational_form(np, target.sources[0]).poles.size
    elif method == "nlsq-density":
        least = 2 if guess is None else 2 * len(nlsq.guessed_modes(guess))
    elif guess is not None:
        least = most = guess.terms
        if terms not in (None, least):
            raise ValueError(f"`terms` is {terms}, but `guess` has {least}. Leave `terms` out.")
    if (terms or most) < least:
        raise ValueError(f"The method {method} needs {argument('terms')} of {least} or more here.")
    if terms:
        return attempt(terms)
    # A series is cheap, and makes no progress until it has passed the bath's own poles.
    patience = most if method in _SERIES else 4 if method in _COSTLY else 8
    search = partial(fewest_terms, attempt, tol, most=most, patience=patience)
    best = search(first=least, least=least)
    if best.error > tol and method in _ON_EVEN_GRIDS:
        # The error stays at the height of a late peak until there are nearly enough terms for it.
        order = HankelPencil(continued(target, 0.3 * tol), most).order(3 * tol)
        if order > best.nu.size:
            best = min(best, search(first=order), key=lambda found: found.error)
    return best


def _failure(bath: ExponentSum, error: float, tol: float, method: str, most: int) -> FitError:
    remedies = []
    if error < 0.3:
        # A search with another goal takes another path, so the advice has a margin.
        unit = 10.0 ** math.floor(math.log10(1.3 * error))
        looser = math.ceil(1.3 * error / unit) * unit
        remedies.append(f"Pass {setting('tol', f'{looser:.0e}')}, which it can meet.")
    if method != "auto":
        remedies.append(setting("method", '"auto"') + " usually gets further.")
    elif bath.terms > 0.8 * most:
        remedies.append(
            f"Noise in a table, or a sharp edge, takes many terms, and a looser {argument('tol')} "
            f"far fewer. Otherwise raise {argument('max_terms')} or lower {argument('t_max')}."
        )
    if not is_double():
        remedies.append("JAX is in single precision: set JAX_ENABLE_X64=1.")
    return FitError(
        f"The fit did not meet {setting('tol', f'{tol:g}')}: its best error was {error:.2e}, "
        f"with {bath.terms} terms. {' '.join(remedies)}",
        error,
        bath,
    )


def _warn_of_ringing(target: Target, best: Candidate, error: float) -> None:
    # The search keeps a fit that rings only if no other one meets the tolerance. Echoes of the
    # order of the default tolerance, or of the fit's own error, are not worth a warning.
    if exceeded_ceiling(target, best, 3 * max(error, 1e-6)):
        warn_user(
            f"The fit rings after {argument('t_max')}: it grows again where the bath does not, so "
            "its S(ω) and any longer run are wrong. Raise "
            f"{argument('max_terms')} or {argument('terms')}, or loosen {argument('tol')}.",
            AccuracyWarning,
        )


@overload
def fit(
    env: Source | Sequence[Source],
    *,
    t_max: float | None = ...,
    tol: float = ...,
    method: str = ...,
    terms: int | None = ...,
    max_terms: int = ...,
    t_min: float | None = ...,
    guess: nlsq.Guess | None = ...,
    bounds: nlsq.Bounds | None = ...,
    terminator: bool = ...,
) -> ExponentSum: ...
@overload
def fit(
    env: Lead | Sequence[Lead],
    *,
    t_max: float | None = ...,
    tol: float = ...,
    method: str = ...,
    terms: int | None = ...,
    max_terms: int = ...,
    t_min: float | None = ...,
    guess: nlsq.Guess | None = ...,
    bounds: nlsq.Bounds | None = ...,
    terminator: bool = ...,
) -> LeadExponents: ...
def fit(
    env: Source | Lead | Sequence[Source] | Sequence[Lead],
    *,
    t_max: float | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    terms: int | None = None,
    max_terms: int = 150,
    t_min: float | None = None,
    guess: nlsq.Guess | None = None,
    bounds: nlsq.Bounds | None = None,
    terminator: bool = False,
) -> ExponentSum | LeadExponents:
    """Write a bath's correlation function as a sum of decaying exponentials.

        C(t) ≈ Σ_k c_k exp(−ν_k t),    max |ΔC(t)| ≤ tol |C(0)| on [0, t_max].

    Where C(0) diverges, as for `DrudeLorentz`, the bound is tol |C(t_min)|. It holds for C on
    [t_min, t_max] and for the mean of C over [0, t_min], so that the integral of C stays right.

    The default method also keeps the fit from ringing or growing after `t_max`. It returns real
    exponents and exact conjugate pairs where they cost at most two more terms, since those make
    a hierarchy smaller.

    The exponents are chosen on the host. Under `jit`, `grad` or `vmap`, give a solver the
    environment itself. `project` can be traced too, as can "matsubara" and "pade" with `terms`.

    Args:
        env: An environment, a lead, or an `ExponentSum` to shorten. A list gives shared `nu`,
            and a row of `c` for each member.
        t_max: The last time that you will simulate. A tabulated C(t) defaults to its end.
        tol: The error allowed, from 1e-12 up.
        method: "auto", "matsubara", "pade", "prony", "esprit", "espira-1", "espira-2", "aaa",
            "nlsq-correlation", "nlsq-spectrum" or "nlsq-density".
        terms: The number of terms. It replaces `tol`: ask `fit_report` for the error.
        max_terms: The most terms to spend on meeting `tol`, up to 500.
        t_min: The default is 0, or 0.01/γ where C(0) diverges. A later one gives smaller ν.
        guess: The start of an "nlsq" method: an `ExponentSum`, or for "nlsq-density" an
            `Underdamped` or a sum of them.
        bounds: Limits for an "nlsq" method, as `{name: (low, high)}`. The names are "c_real",
            "c_imag", "nu_real" and "nu_imag", or for "nlsq-density" "strength" (λ²), "gamma"
            and "w0".
        terminator: Whether to add one very fast term that makes ∫₀^∞ C dt exact. `HEOM` keeps it
            as white noise, at no cost. It suits a series whose missing terms are all fast.

    Returns:
        An `ExponentSum` with `c` and `nu` of shape `(terms,)`. For a list, `c` has the shape
        `(len(env), terms)`. A lead gives `LeadExponents`, with such a sum for each of its parts.

    Raises:
        FitError: If `tol` is not met. It holds the best fit and its error.
        TypeError: If `env` is traced, or is no environment.

    References:
        "auto": Hua and Sarkar, IEEE Trans. Acoust. Speech Signal Process. 38, 814 (1990), for
        the pencil. Golub and Pereyra, SIAM J. Numer. Anal. 10, 413 (1973), for variable
        projection. Lawson, thesis, UCLA (1961), for the reweighting.

        "pade": Hu, Xu and Yan, J. Chem. Phys. 133, 101106 (2010).

        "prony": de Prony, J. Éc. Polytech. 1, cahier 2, 24 (1795). Beylkin and Monzón, Appl.
        Comput. Harmon. Anal. 19, 17 (2005).

        "esprit": Roy and Kailath, IEEE Trans. Acoust. Speech Signal Process. 37, 984 (1989).

        "espira-1", "espira-2": Derevianko, Plonka and Petz, IMA J. Numer. Anal. 43, 789 (2023).

        "aaa": Nakatsukasa, Sète and Trefethen, SIAM J. Sci. Comput. 40, A1494 (2018).

    Examples:
        >>> env = nm.Ohmic(T=0.5, alpha=0.157, wc=1.0, s=1.5)
        >>> bath = nm.fit(env, t_max=100, tol=1e-6)
        >>> bool(abs(bath.correlation(3.0) - env.correlation(3.0)) < 1e-6 * env.correlation(0).real)
        True
        >>> bool(np.isreal(nm.fit(nm.DrudeLorentz(T=0.5, lam=0.1, gamma=0.5), t_max=50).nu).all())
        True
    """
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {', '.join(METHODS)}, but got {method!r}.")
    options = {k: v for k, v in (("guess", guess), ("bounds", bounds)) if v is not None}
    if options and not method.startswith("nlsq"):
        raise ValueError(f'`guess` and `bounds` belong to the "nlsq" methods, not to "{method}".')
    if is_list(env) and method != "auto":
        raise ValueError(
            'A list of environments needs method="auto", which can share its exponents.'
        )
    terms = None if terms is None else as_count(terms, "terms", most=MAX_TERMS)
    max_terms = as_count(max_terms, "max_terms", most=MAX_TERMS)
    tol = positive(tol, "tol")
    if not MIN_TOL <= tol < 1:
        raise ValueError(
            f"{argument('tol')} must be at least {MIN_TOL:g} and below 1, but got {tol:g}."
        )

    @one_thread()
    def fit_part(part: Unchecked, _: str = "") -> ExponentSum:
        sources = as_sources(part)
        if method in _SERIES and terms:
            return _series(sources[0], terms, pade=method == "pade")
        require_concrete("fit", sources, t_max, t_min, options)
        span = interval(sources, t_max, t_min)
        target = build_target(sources, *span, tol=1e-10 if terms else tol)
        # The margin covers the interpolant, the gaps between checks, and rounding to JAX's type.
        goal = tol * (0.98 if is_double() else 0.5)
        best = _run(target, method, goal, terms, max_terms, options)
        bath = target.unscaled(best, batched=is_list(part))
        if not terms and (error := target.scaled(bath).error) > 0.985 * tol:
            raise _failure(bath, error, tol, method, max_terms)
        if method == "auto":
            _warn_of_ringing(target, best, best.error if terms else tol)
        return bath

    if not terminator:
        return for_both_parts(env, fit_part) if is_lead(env) else fit_part(env)
    if is_lead(env) or is_list(env):
        raise ValueError("`terminator` needs one bosonic environment, and no lead or list.")
    return with_terminator(fit_part(env), env)  # pyright: ignore
