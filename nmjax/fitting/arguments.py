"""Checks of the arguments that `fit`, `project`, `refit` and `fit_report` share."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from nmjax._util.aliases import Unchecked
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import namespace, numbers, parameter, require_unbatched
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents
from nmjax.baths.sources import Source, horizon

MAX_TERMS = 500  # A step of the optimiser costs the cube of this.
# Each of QuTiP's baths and environments has one of these.
_OF_QUTIP = "correlation_function", "correlation_function_plus", "exponents"


def is_list(env: Unchecked) -> bool:
    """Whether `env` is several environments, to be fitted on shared exponents."""
    return isinstance(env, list | tuple)


def is_lead(env: Unchecked) -> bool:
    """Whether `env` is a lead, or a list of leads."""
    members = env if is_list(env) else [env]
    return bool(members) and all(isinstance(member, Lead) for member in members)


def for_both_parts(
    env: Unchecked, fit_part: Callable[[Unchecked, str], ExponentSum]
) -> LeadExponents:
    """Call `fit_part(environment, name)` on the emission and absorption of one or more leads."""
    fits = (
        fit_part([getattr(e, name) for e in env] if is_list(env) else getattr(env, name), name)
        for name in ("emission", "absorption")
    )
    mu = namespace(env).asarray([lead.mu for lead in env]) if is_list(env) else env.mu
    return LeadExponents(next(fits), next(fits), mu)


def as_sources(env: Unchecked) -> list[Source]:
    """One environment or a list of them, as a list."""
    sources = list(env) if is_list(env) else [env]
    if not sources:
        raise ValueError("`env` is an empty list. Pass at least one environment.")
    for source in sources:
        if not isinstance(source, Environment | ExponentSum):
            is_qutip = any(hasattr(source, name) for name in _OF_QUTIP)
            remedy = (
                "Convert it with `from_qutip`."
                if is_qutip
                else "Wrap a function in `SpectralDensity(J, T)` or `CorrelationFunction`, and "
                "samples in `Tabulated(w, J, T)`. A list cannot mix leads with other baths."
            )
            raise TypeError(f"`env` must be an environment, not {type(source).__name__}. {remedy}")
        require_unbatched(source)
        if isinstance(source, ExponentSum) and max(source.c.ndim, source.nu.ndim) > 1:
            raise ValueError(
                "`env` has batch axes. Pass a list of environments, or use `jax.vmap`."
            )
    return sources


def require_concrete(caller: str, *trees: PyTree) -> None:
    """Refuse tracers in a function that chooses on the host."""
    if is_traced(*trees):
        raise TypeError(
            f"`{caller}` needs concrete values, but `jit`, `grad` or `vmap` is tracing them. Put "
            "the environment itself in the coupling, or else fit once outside, and call "
            "`project(env, bath.nu, t_max=...)` inside."
        )


def positive(value: Unchecked, name: str) -> float:
    """A finite number above zero."""
    parameter(value, name, "> 0")
    return float(value)


def interval(
    sources: list[Source], t_max: Unchecked, t_min: Unchecked
) -> tuple[float, float | None]:
    """`t_max`, which defaults to the end of a tabulated C(t), and `t_min`."""
    end = float(min(map(horizon, sources)))
    if t_max is None and end == np.inf:
        raise TypeError("`t_max` is missing. Pass the last time that you will simulate.")
    t_max = end if t_max is None else positive(t_max, "t_max")
    if t_max > end * (1 + 1e-6):
        raise ValueError(f"`t_max` is {t_max:g}, but C(t) of `env` ends at {end:g}.")
    if t_min is not None and not (t_min := float(parameter(t_min, "t_min", ">= 0"))) < t_max / 2:
        raise ValueError(f"`t_min` must be below half of `t_max`, but got {t_min:g} and {t_max:g}.")
    return min(t_max, end), t_min


def require_fit_of(bath: Unchecked, sources: list[Source]) -> None:
    """Check that `bath` has one vector of exponents, and a row of amplitudes for each source."""
    if not isinstance(bath, ExponentSum):
        raise TypeError(
            f"`bath` must be an ExponentSum, but got {type(bath).__name__}. The fit comes first, "
            "and the environment second."
        )
    if bath.nu.ndim > 1 or bath.c.ndim > 2 or bath.c.size != bath.terms * len(sources):
        raise ValueError(
            f"`bath` has `c` of shape {bath.c.shape} and `nu` of shape {bath.nu.shape}, which is "
            f"not a fit of {len(sources)} environment(s). One member of a shared fit is "
            "`ExponentSum(bath.c[k], bath.nu)`."
        )


def frequency_list(frequencies: Unchecked) -> np.ndarray:
    """Finite frequencies of any shape, as a vector."""
    w = np.ravel(numbers(frequencies, "frequencies"))
    if not np.isfinite(w).all():
        raise ValueError("`frequencies` holds NaN or inf. Pass the system's Bohr frequencies.")
    return w
