"""Baths to and from QuTiP's environments."""

from collections.abc import Iterable
from typing import Any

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
from nmjax.io.qutip_functions import bosonic_environment, fermionic_environment, user_methods

Bath = ExponentSum | LeadExponents | Environment | Lead
QutipEnvironment = Any
"""A QuTiP environment or HEOM bath. QuTiP is optional, so its classes cannot be named here."""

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
        nmjax_environment = env

        def spectral_density(self, w: Any) -> Any:
            return np.where(np.asarray(w) > 0, env.spectral_density(w), 0.0)[()]

        def correlation_function(self, t: Any, **_: Any) -> Any:
            return np.array(env.correlation(t))[()]

        def power_spectrum(self, w: Any, **_: Any) -> Any:
            return np.array(env.power_spectrum(w))[()]

    parts = getattr(env, "parts", [env])
    temperatures = {float(T) if (T := getattr(p, "T", None)) is not None else None for p in parts}
    return NmjaxEnvironment(T=temperatures.pop() if len(temperatures) == 1 else None)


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
    # QuTiP pads a fermionic bath with terms whose c and ν are both zero.
    terms = {nu: c for nu, c in terms.items() if c != 0} or {nu or 1: 0 for nu in terms or [1]}
    return ExponentSum(list(terms.values()), list(terms))


def _fermi_level(emission: ExponentSum, absorption: ExponentSum) -> float | None:
    """μ of a Matsubara or Padé expansion, which QuTiP's `LorentzianBath` does not keep.

    The poles of the Fermi function all have Im ν = μ, and there both directions are equally fast.
    """
    nu = np.asarray(emission.nu)
    mu = np.imag(nu)[np.real(nu).argmax()]
    rates = float(emission.power_spectrum(mu)), float(absorption.power_spectrum(-mu))
    is_expansion = (np.imag(nu) == mu).sum() > 1 and np.isclose(*rates, rtol=1e-6, atol=0)
    return float(mu) if is_expansion else None


def _chemical_potential(*candidates: float | None) -> float:
    for mu in candidates:
        if mu is not None:
            return mu
    raise ValueError(
        "`env` has no chemical potential, which heat currents need. Pass `from_qutip(env, mu=...)`."
    )


def _from_exponents(env: Any, mu: float | None) -> ExponentSum | LeadExponents:
    operators = [x.Q for x in env.exponents if getattr(x, "Q", None) is not None]
    kinds = {x.fermionic for x in env.exponents}
    if len(kinds) > 1 or any(operators[0] != Q for Q in operators):
        raise ValueError(
            "The exponents of `env` belong to different coupling operators, or mix bosons with "
            "fermions. Make one bath of each, and give each its own coupling."
        )
    if True not in kinds:
        return _exponent_sum(env.exponents)
    emission, absorption = (
        _exponent_sum(x for x in env.exponents if x.type.name == sign) for sign in "-+"
    )
    return LeadExponents(
        emission, absorption, _chemical_potential(mu, _fermi_level(emission, absorption))
    )


def _has_correlation(model: Any, env: Any, method: str) -> bool:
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

    if not (
        is_a("BosonicEnvironment") or is_a("FermionicEnvironment") or isinstance(env, heom.Bath)
    ):
        raise TypeError(
            f"`env` must be a QuTiP environment or HEOM bath, but got {type(env).__name__}. "
            "`approximate` returns a pair for its fitting methods: pass the first of the two."
        )
    own = user_methods(env)
    stored = getattr(env, "mu", None)
    if mu is not None and (is_a("BosonicEnvironment") or stored not in (None, mu)):
        raise ValueError("`mu` is only for a fermionic bath that has none of its own. Drop it.")
    mu = stored if mu is None else mu
    if hasattr(env, "nmjax_environment"):
        return env.nmjax_environment
    for kind, (name, arguments) in _MODELS.items():
        if is_a(name) and all(method.startswith("correlation_function") for method in own):
            model = kind(*(getattr(env, argument) for argument in arguments))
            if all(_has_correlation(model, env, method) for method in own):
                return model
    if hasattr(env, "exponents") and own <= {"spectral_density"}:
        return _from_exponents(env, mu)
    if is_a("FermionicEnvironment"):
        return fermionic_environment(env, _chemical_potential(mu))
    return bosonic_environment(env)
