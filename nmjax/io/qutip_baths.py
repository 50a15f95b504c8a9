"""Baths to and from QuTiP's environments."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from nmjax._util.errors import import_extra
from nmjax.baths import (
    DrudeLorentz,
    Environment,
    ExponentSum,
    Lead,
    LeadExponents,
    LorentzianLead,
    Ohmic,
    Underdamped,
)
from nmjax.baths.backend import Values
from nmjax.io.qutip_functions import (
    QutipEnvironment,
    bosonic_environment,
    fermionic_environment,
    user_methods,
)

Bath = ExponentSum | LeadExponents | Environment | Lead
QutipExponent = Any
"""QuTiP's `CFExponent`: one term of C(t)."""


class _QutipModel(NamedTuple):
    """QuTiP's class for one of our models, and its names for our arguments, in order."""

    name: str
    arguments: tuple[str, ...]


class _PairedTerm(NamedTuple):
    """One rate ν, with its amplitude in one sum and in the conjugate of another."""

    nu: complex
    direct: complex
    conjugate: complex


_MODELS: dict[type, _QutipModel] = {
    Ohmic: _QutipModel("OhmicEnvironment", ("T", "alpha", "wc", "s")),
    DrudeLorentz: _QutipModel("DrudeLorentzEnvironment", ("T", "lam", "gamma")),
    Underdamped: _QutipModel("UnderDampedEnvironment", ("T", "lam", "gamma", "w0")),
    LorentzianLead: _QutipModel("LorentzianEnvironment", ("T", "mu", "gamma", "W", "omega0")),
}


def _qutip_class(name: str) -> type:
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


def _beside_conjugate(first: ExponentSum, second: ExponentSum) -> list[_PairedTerm]:
    """The terms of `first` and conj `second` on every ν of either, as a hierarchy needs them."""
    direct = _terms(first)
    conjugate = {nu.conjugate(): c.conjugate() for nu, c in _terms(second).items()}
    return [_PairedTerm(nu, direct.get(nu, 0j), conjugate.get(nu, 0j)) for nu in direct | conjugate]


def _exact_environment(env: Environment) -> QutipEnvironment:
    """A QuTiP environment that asks `env`, whose C(t) is more accurate than QuTiP's FFT."""

    class NmjaxEnvironment(_qutip_class("BosonicEnvironment")):
        nmjax_environment = env

        def spectral_density(self, w: Values) -> Values:
            return np.where(np.asarray(w) > 0, env.spectral_density(w), 0.0)[()]

        def correlation_function(self, t: Values, **_: object) -> Values:
            return np.array(env.correlation(t))[()]

        def power_spectrum(self, w: Values, **_: object) -> Values:
            return np.array(env.power_spectrum(w))[()]

    return NmjaxEnvironment(T=_common_temperature(env))


def _common_temperature(env: Environment) -> float | None:
    """The temperature of an environment, or that of all parts of a sum if they have the same."""
    each = [getattr(part, "T", None) for part in getattr(env, "parts", [env])]
    temperatures = {None if T is None else float(T) for T in each}
    return temperatures.pop() if len(temperatures) == 1 else None


def to_qutip(bath: Bath) -> QutipEnvironment:
    """The QuTiP environment with the same C(t). Needs the `qutip` extra.

    Exponents become an `ExponentialBosonicEnvironment` or `ExponentialFermionicEnvironment`,
    ready for QuTiP's `HEOMSolver`. That expands Re C and Im C apart, so each complex ν brings its
    conjugate along. A standard model becomes QuTiP's class of the same parameters, and any other
    environment a `BosonicEnvironment`.

    Args:
        bath: Exponents without batch axes, an environment, a `LorentzianLead` or a fitted
            lead.

    Returns:
        A subclass of QuTiP's `BosonicEnvironment` or `FermionicEnvironment`.

    Raises:
        ValueError: If `bath` is a batch.

    Examples:
        >>> nm.to_qutip(nm.ExponentSum(c=0.5 - 0.1j, nu=1.0)).correlation_function(0.0)
        (0.5-0.1j)
    """
    if type(bath) in _MODELS:
        values = [float(getattr(bath, field)) for field in bath.__dataclass_fields__]
        return _qutip_class(_MODELS[type(bath)].name)(*values)
    if isinstance(bath, ExponentSum):
        # The amplitudes of Re C = (C + conj C)/2, and of Im C = (C − conj C)/2i.
        exponents = [
            _qutip_class("CFExponent")("RI", (c + conjugate) / 2, nu, (c - conjugate) / 2j)
            for nu, c, conjugate in _beside_conjugate(bath, bath)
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


def _exponent_sum(exponents: Iterable[QutipExponent]) -> ExponentSum:
    terms = _merged((term.coefficient, term.exponent) for term in exponents)
    # QuTiP pads a fermionic bath with terms whose c and ν are both zero.
    kept = {nu: c for nu, c in terms.items() if c != 0}
    if not kept:
        # A sum needs a term, and a term a rate that is not zero, even if it has no amplitude.
        kept = {nu or 1: 0 for nu in terms} or {1: 0}
    return ExponentSum(list(kept.values()), list(kept))


def _fermi_level(emission: ExponentSum, absorption: ExponentSum) -> float | None:
    """μ of a Matsubara or Padé expansion, which QuTiP's `LorentzianBath` does not keep.

    The poles of the Fermi function all have Im ν = μ, and there both directions are equally fast.
    """
    nu = np.asarray(emission.nu)
    mu = np.imag(nu)[np.real(nu).argmax()]
    rate_out = float(emission.power_spectrum(mu))
    rate_in = float(absorption.power_spectrum(-mu))
    is_expansion = (np.imag(nu) == mu).sum() > 1 and np.isclose(
        rate_out, rate_in, rtol=1e-6, atol=0
    )
    return float(mu) if is_expansion else None


def _chemical_potential(*candidates: float | None) -> float:
    """The first candidate that is known."""
    for mu in candidates:
        if mu is not None:
            return mu
    raise ValueError(
        "`env` has no chemical potential, which heat currents need. Pass `from_qutip(env, mu=...)`."
    )


def _from_exponents(env: QutipEnvironment, mu: float | None) -> ExponentSum | LeadExponents:
    operators = [x.Q for x in env.exponents if getattr(x, "Q", None) is not None]
    are_fermionic = [x.fermionic for x in env.exponents]
    is_mixed = any(are_fermionic) and not all(are_fermionic)
    if is_mixed or any(operators[0] != Q for Q in operators):
        raise ValueError(
            "The exponents of `env` belong to different coupling operators, or mix bosons with "
            "fermions. Make one bath of each, and give each its own coupling."
        )
    if not any(are_fermionic):
        return _exponent_sum(env.exponents)
    emission = _exponent_sum(x for x in env.exponents if x.type.name == "-")
    absorption = _exponent_sum(x for x in env.exponents if x.type.name == "+")
    mu = _chemical_potential(mu, _fermi_level(emission, absorption))
    return LeadExponents(emission, absorption, mu)


def _has_correlation(model: Environment | Lead, env: QutipEnvironment, method: str) -> bool:
    """Whether a subclass's `method` is just another way to compute the standard model's C(t)."""
    if isinstance(model, Lead):
        part = model.absorption if method.endswith("plus") else model.emission
        frequency = env.W
    else:
        part = model
        frequency = max(getattr(env, name, 0) for name in ("wc", "gamma", "w0"))
    t = np.geomspace(0.3, 30, 24) / frequency
    ours = np.asarray(part.correlation(t))
    # QuTiP's own sums and transforms have about three digits.
    return np.allclose(getattr(env, method)(t), ours, rtol=0, atol=1e-3 * abs(ours).max())


def from_qutip(env: QutipEnvironment, *, mu: float | None = None) -> Bath:
    """The nmjax bath of a QuTiP environment or HEOM bath. Needs the `qutip` extra.

    A subclass is read from the methods that it defines itself. One of `OhmicEnvironment` with its
    own `spectral_density`, for example, becomes a `SpectralDensity` of that function.

    Args:
        env: A bosonic or fermionic environment, or a bath of `qutip.solver.heom`. A HEOM bath's
            operator `Q` and its terminator are not part of the result: put `Q` in the coupling.
        mu: The chemical potential of a fermionic bath that does not hold one, such as a
            `FermionicBath`. That of a `LorentzianBath` is found from its exponents.

    Returns:
        An `ExponentSum` or `LeadExponents` for exponents, the same model for a standard model, a
        `SpectralDensity`, `PowerSpectrum` or `CorrelationFunction` for a function, and a table
        for samples or for a lead with its own J.

    Raises:
        ValueError: If `env` lacks the `T`, `mu` or `tMax` that its kind needs.

    Examples:
        >>> import qutip
        >>> nm.from_qutip(qutip.DrudeLorentzEnvironment(T=1, lam=0.1, gamma=2))
        DrudeLorentz(T=1, lam=0.1, gamma=2)
    """
    classes = import_extra("qutip.core.environment", "qutip")
    heom = import_extra("qutip.solver.heom", "qutip")

    def is_a(name: str) -> bool:
        return isinstance(env, getattr(classes, name, ()))

    is_environment = is_a("BosonicEnvironment") or is_a("FermionicEnvironment")
    if not is_environment and not isinstance(env, heom.Bath):
        raise TypeError(
            f"`env` must be a QuTiP environment or HEOM bath, but got {type(env).__name__}. "
            "`approximate` returns a pair for its fitting methods: pass the first of the two."
        )
    own = user_methods(env)
    stored = getattr(env, "mu", None)
    if mu is not None and (is_a("BosonicEnvironment") or stored not in (None, mu)):
        raise ValueError("`mu` is only for a fermionic bath that has none of its own. Drop it.")
    mu = stored if mu is None else mu
    if hasattr(env, "nmjax_environment"):  # `to_qutip` made it.
        return env.nmjax_environment
    for kind, (name, arguments) in _MODELS.items():
        # A subclass stays a standard model if it only computes the same C(t) in its own way.
        if is_a(name) and all(method.startswith("correlation_function") for method in own):
            model = kind(*(getattr(env, argument) for argument in arguments))
            if all(_has_correlation(model, env, method) for method in own):
                return model
    if hasattr(env, "exponents") and own <= {"spectral_density"}:
        return _from_exponents(env, mu)
    if is_a("FermionicEnvironment"):
        return fermionic_environment(env, _chemical_potential(mu))
    return bosonic_environment(env)
