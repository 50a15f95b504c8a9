"""Baths to and from QuTiP's environments."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from nmjax._util.errors import import_extra
from nmjax.baths import (
    CorrelationFunction,
    DrudeLorentz,
    Environment,
    ExponentSum,
    LeadExponents,
    LorentzianLead,
    Ohmic,
    SpectralDensity,
    Underdamped,
)

Bath = ExponentSum | LeadExponents | Environment | LorentzianLead

# QuTiP's class for each of ours, and its names for our arguments, in order.
_MODELS: dict[type, tuple[str, tuple[str, ...]]] = {
    Ohmic: ("OhmicEnvironment", ("T", "alpha", "wc", "s")),
    DrudeLorentz: ("DrudeLorentzEnvironment", ("T", "lam", "gamma")),
    Underdamped: ("UnderDampedEnvironment", ("T", "lam", "gamma", "w0")),
    LorentzianLead: ("LorentzianEnvironment", ("T", "mu", "gamma", "W", "omega0")),
}


def _qutip_class(name: str) -> Any:
    found = getattr(import_extra("qutip.core.environment", "qutip"), name, None)
    if found is None:
        raise ImportError(f"This QuTiP has no {name}. Run `pip install --upgrade qutip`.")
    return found


def _merged(terms: Iterable[tuple[complex, complex]]) -> dict[complex, complex]:
    """c by ν. Only equal ν merge: QuTiP's own tolerance is absolute, and fails in small units."""
    merged: dict[complex, complex] = {}
    for c, nu in terms:
        merged[complex(nu)] = merged.get(complex(nu), 0) + complex(c)
    return merged


def _terms(bath: ExponentSum) -> dict[complex, complex]:
    if bath.c.size != bath.terms or bath.nu.size != bath.terms:
        raise ValueError(
            f"`bath` is a batch, with `c` of shape {bath.c.shape} and `nu` {bath.nu.shape}, and "
            "QuTiP holds one bath. Convert an ExponentSum of one row at a time."
        )
    return _merged(zip(np.ravel(bath.c), np.ravel(bath.nu), strict=True))


def _beside_conjugate(first: ExponentSum, second: ExponentSum) -> list[tuple[complex, ...]]:
    """(ν, c of `first`, c of conj `second`) for every ν of either, as a hierarchy needs them."""
    direct = _terms(first)
    conjugate = {nu.conjugate(): c.conjugate() for nu, c in _terms(second).items()}
    return [(nu, direct.get(nu, 0j), conjugate.get(nu, 0j)) for nu in direct | conjugate]


def _exact_environment(env: Environment) -> Any:
    """A QuTiP environment that asks `env`, whose C(t) is more accurate than QuTiP's FFT."""

    class NmjaxEnvironment(_qutip_class("BosonicEnvironment")):
        def spectral_density(self, w: Any) -> Any:
            return np.where(np.asarray(w) > 0, env.spectral_density(w), 0.0)[()]

        def correlation_function(self, t: Any, **_: Any) -> Any:
            return np.array(env.correlation(t))[()]

        def power_spectrum(self, w: Any, **_: Any) -> Any:
            return np.array(env.power_spectrum(w))[()]

    parts = getattr(env, "parts", [env])
    temperatures = {float(T) if (T := getattr(p, "T", None)) is not None else None for p in parts}
    return NmjaxEnvironment(T=temperatures.pop() if len(temperatures) == 1 else None)


def to_qutip(bath: Bath) -> Any:
    """The QuTiP environment with the same C(t). Needs the `qutip` extra.

    Exponents become an `ExponentialBosonicEnvironment` or `ExponentialFermionicEnvironment`,
    ready for QuTiP's `HEOMSolver`. That expands Re C and Im C apart, so each complex ν brings its
    conjugate along. A standard model becomes QuTiP's class of the same parameters, and any other
    environment a `BosonicEnvironment`.

    Examples:
        >>> nm.to_qutip(nm.ExponentSum(c=0.5 - 0.1j, nu=1.0)).correlation_function(0.0)
        (0.5-0.1j)
    """
    if type(bath) in _MODELS:
        values = [float(getattr(bath, field)) for field in bath.__dataclass_fields__]
        return _qutip_class(_MODELS[type(bath)][0])(*values)
    if isinstance(bath, ExponentSum):
        exponents = [
            _qutip_class("CFExponent")("RI", (c + mirrored) / 2, nu, (c - mirrored) / 2j)
            for nu, c, mirrored in _beside_conjugate(bath, bath)
        ]
        return _qutip_class("ExponentialBosonicEnvironment")(exponents=exponents, combine=False)
    if isinstance(bath, LeadExponents):
        nu, plus, minus = np.transpose(_beside_conjugate(bath.absorption, bath.emission))
        return _qutip_class("ExponentialFermionicEnvironment")(
            plus, nu, minus.conj(), nu.conj(), mu=bath.mu.item()
        )
    if isinstance(bath, Environment):
        return _exact_environment(bath)
    raise TypeError(
        "`bath` must be an ExponentSum, an environment, a LorentzianLead or a fitted lead, but "
        f"got {type(bath).__name__}."
    )


def _exponent_sum(exponents: Iterable[Any]) -> ExponentSum:
    terms = _merged((term.coefficient, term.exponent) for term in exponents)
    terms = {nu: c for nu, c in terms.items() if c != 0} or terms
    return ExponentSum(list(terms.values()), list(terms))


def _sampled(env: Any) -> Environment:
    """One of QuTiP's environments that is given by a function or by samples."""
    if getattr(env, "tMax", None) is not None:
        return CorrelationFunction(env.correlation_function, env.tMax)
    if env.T is not None:
        ours = SpectralDensity(env.spectral_density, env.T, w_max=getattr(env, "wMax", None))
        w = np.outer([-1, 1], ours.edges[:-1]).ravel()
        theirs = env.power_spectrum(w)
        if np.allclose(ours.power_spectrum(w), theirs, rtol=1e-4, atol=1e-6 * np.max(theirs)):
            return ours
    raise ValueError(
        "`env` has no temperature, or a power spectrum that is not thermal. Give it `T` or `tMax`, "
        "or pass its samples to `TabulatedSpectrum`."
    )


def from_qutip(env: Any) -> Bath:
    """The nmjax bath of a QuTiP environment. Needs the `qutip` extra.

    An exponential environment becomes an `ExponentSum` or `LeadExponents`, and a standard model
    keeps its parameters. Any other becomes a `SpectralDensity` or a `CorrelationFunction`.

    Examples:
        >>> import qutip
        >>> nm.from_qutip(qutip.DrudeLorentzEnvironment(T=1, lam=0.1, gamma=2))
        DrudeLorentz(T=1, lam=0.1, gamma=2)
    """
    classes = import_extra("qutip.core.environment", "qutip")

    def is_a(name: str) -> bool:
        return isinstance(env, getattr(classes, name, ()))

    for ours, (name, arguments) in _MODELS.items():
        if is_a(name):
            return ours(*(getattr(env, argument) for argument in arguments))
    if is_a("ExponentialBosonicEnvironment"):
        return _exponent_sum(env.exponents)
    if is_a("ExponentialFermionicEnvironment"):
        if env.mu is None:
            raise ValueError("`env` has no chemical potential, which heat needs. Set `env.mu`.")
        emission, absorption = ([x for x in env.exponents if x.type.name == s] for s in "-+")
        return LeadExponents(_exponent_sum(emission), _exponent_sum(absorption), env.mu)
    if is_a("BosonicEnvironment"):
        return _sampled(env)
    raise TypeError(
        f"`env` must be a QuTiP environment, but got {type(env).__name__}. `approximate` returns "
        "a pair for its fitting methods: pass the first of the two."
    )
