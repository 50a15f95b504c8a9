"""`project`: new amplitudes for fixed rates, as a traceable function of the environment."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from nmjax._jax.factorisations import qr, solve_linear
from nmjax._jax.meshes import as_on_one_device
from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_count
from nmjax._util.limits import require_memory_per_member
from nmjax._util.precision import full_precision
from nmjax._util.threads import one_thread
from nmjax._util.tracing import is_traced, require
from nmjax.baths.backend import (
    Namespace,
    Values,
    as_jax,
    constant,
    numbers,
    on_host,
    parameter,
    propagate_nan,
    readable,
)
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents
from nmjax.baths.origin import FitOrigin
from nmjax.baths.sources import Source, correlator, horizon
from nmjax.fitting.algorithms.target import EARLY_NODES, EARLY_WEIGHTS, decays, default_t_min
from nmjax.fitting.arguments import (
    MAX_TERMS,
    as_sources,
    for_both_parts,
    interval,
    is_lead,
    is_list,
    positive,
)
from nmjax.fitting.following import follow, is_for_a_job, share_exponents

# Enough to keep nearly dependent rates from giving huge amplitudes, and far below any error.
_RIDGE = 1e-11
_FEWEST_SAMPLES = 256
_MOST_SAMPLES = 8192
_TRACED_SAMPLES = 1024
# A value of C(t) is a sum of terms, which a GPU holds side by side.
_NUMBERS_FOR_A_SAMPLE = 64


class _Projection(NamedTuple):
    """The amplitudes, with a row for each source, and each row's relative error and ∫ |ΔC| dt."""

    c: Values
    error: Values
    area: Values


def _sample_density(xp: Namespace, nu: Values, span: Values) -> tuple[Values, Values]:
    """Times, and the samples needed up to each: 8 an e-fold, and 2 a radian of any live term."""
    t = xp.geomspace(0.02 * xp.minimum(1 / abs(nu).max(), span), span, 200)
    # A term counts as live for 12 e-folds, until it has fallen to 6e-6.
    rate = xp.where(t[:, None] * nu.real < 12, abs(nu.imag), 0.0).max(1)
    needed = xp.cumsum((8 / t + 2 * rate)[:-1] * xp.diff(t))
    return xp.concatenate([xp.zeros(1), t]), xp.concatenate([np.array([0.0, 4.0]), 4 + needed])


def _amplitudes(
    xp: Namespace, size: int, sources: list[Source], nu: Values, t_max: Values, t_min: Values
) -> _Projection:
    """Least squares on `size` times."""
    t_min = constant(xp, default_t_min(xp, sources, t_max) if t_min is None else t_min)
    times, needed = _sample_density(xp, nu, t_max - t_min)
    t = t_min + constant(xp, xp.interp(np.linspace(0, 1, size) * needed[-1], needed, times))
    # Where C(0) is finite the mean is that value again, which does no harm.
    early = t_min * EARLY_NODES
    sampled = xp.stack(
        [correlator(xp, source)(xp.concatenate([early, t])) for source in sources], -1
    )
    values = xp.vstack([EARLY_WEIGHTS @ sampled[: early.size], sampled[early.size :]])
    basis = decays(xp, nu, xp.concatenate([xp.zeros(1), t]), t_min)
    # QR, since the normal equations would square a condition number of up to 1/_RIDGE.
    factorise: Callable = np.linalg.qr if xp is np else qr
    solve: Callable = np.linalg.solve if xp is np else solve_linear
    Q, R = factorise(xp.vstack([basis, _RIDGE * math.sqrt(size) * np.eye(nu.size)]))
    c = solve(R, Q[: size + 1].conj().T @ values)
    scale = xp.maximum(abs(values[1]), 1e-3 * abs(values).max(0))
    misfit = constant(xp, abs(basis @ c - values))
    error = misfit.max(0) / xp.where(scale > 0, scale, 1.0)
    # Before t_min only the mean of a diverging C is right, and it errs by a third of its size.
    area = xp.trapezoid(misfit[1:], t, axis=0) + t_min / 3 * scale
    return _Projection(c.T, constant(xp, error), constant(xp, area))


@partial(jax.jit, static_argnums=0)
@full_precision()
def _amplitudes_compiled(size: int, *problem: Values) -> _Projection:
    return propagate_nan(problem, _amplitudes(jnp, size, *problem))


def _sample_count(nu: Values, t_max: Values) -> int:
    if is_traced(nu, t_max):
        return max(_TRACED_SAMPLES, 32 * nu.size)
    needed = _sample_density(np, *on_host((nu, t_max)))[1][-1]
    return int(
        np.clip(64 * math.ceil(needed / 64), max(_FEWEST_SAMPLES, 4 * nu.size), _MOST_SAMPLES)
    )


@overload
def project(
    env: Source | Sequence[Source],
    nu: NumbersLike | ExponentSum,
    *,
    t_max: ArrayLike | None = None,
    tol: float | None = None,
    t_min: ArrayLike | None = None,
) -> ExponentSum: ...
@overload
def project(
    env: Lead | Sequence[Lead],
    nu: LeadExponents,
    *,
    t_max: ArrayLike | None = None,
    tol: float | None = None,
    t_min: ArrayLike | None = None,
) -> LeadExponents: ...
@as_on_one_device
def project(
    env: Source | Lead | Sequence[Source | Lead],
    nu: NumbersLike | ExponentSum | LeadExponents,
    *,
    t_max: ArrayLike | None = None,
    tol: float | None = None,
    t_min: ArrayLike | None = None,
) -> ExponentSum | LeadExponents:
    """The sum of exponentials with the rates `nu` that is closest to C(t) on [0, t_max].

    This is linear least squares on a graded grid, so that `jit`, `vmap` and `grad` reach the
    temperature and every other parameter of `env`. Take `nu` from a `fit` of a list of
    environments that spans the range you will visit. A solver also takes a traced environment as
    it is, and this is the faster way.

    Args:
        env: An environment, a lead, or a list of either.
        nu: The rates, or an earlier fit to take them from. A lead needs its `LeadExponents`.
        t_max: The last time that matters. It is not needed if `nu` is one of a result's `baths`.
            One environment is then fitted for that same job, and the exponents follow it too,
            unless `tol` or `t_min` is given.
        tol: If given, an error above it, measured as in `fit`, is a failure.
        t_min: The first time at which C(t) is followed, for a bath whose C(0) diverges. See `fit`.

    Returns:
        An `ExponentSum`, or for a lead `LeadExponents`. For a list, `c` is `(len(env), terms)`.

    Raises:
        ValueError: If the error exceeds `tol`, or `t_max` lies past the end of a given C(t).

    Examples:
        >>> def env(T):
        ...     return nm.Ohmic(T, alpha=0.1, wc=1.0, s=1.0)
        >>> nu = nm.fit([env(0.2), env(0.5), env(1.0)], t_max=50).nu
        >>> rate = lambda T: nm.project(env(T), nu, t_max=50).power_spectrum(1.0)
        >>> exact = lambda T: env(T).power_spectrum(1.0)
        >>> bool(abs(jax.grad(rate)(0.4) / jax.grad(exact)(0.4) - 1) < 1e-3)
        True
    """
    is_free = tol is None and t_min is None and not is_list(env)
    if is_lead(env):
        if not isinstance(nu, LeadExponents):
            raise TypeError("For a lead, `nu` must be the LeadExponents of an earlier `fit`.")
        parts = nu.emission, nu.absorption
        if is_free and share_exponents(*parts) and isinstance(env, Lead):
            emission, absorption = follow((env.emission, env.absorption), parts)
            return LeadExponents(emission, absorption, env.mu)
        return for_both_parts(
            env,
            lambda part, name: project(part, getattr(nu, name), t_max=t_max, tol=tol, t_min=t_min),
        )
    sources = as_sources(env)
    if is_free and isinstance(nu, ExponentSum) and is_for_a_job(nu):
        return follow((sources[0],), (nu,))[0]
    if t_max is None:
        raise TypeError("`t_max` is missing. Pass the last time that you will simulate.")
    if not isinstance(nu, ExponentSum):
        given = numbers(nu, "nu", complex)
        nu = ExponentSum(np.zeros(given.shape), given)
    if (rates := nu.nu).ndim != 1:
        raise ValueError(f"`nu` must be one vector of rates, but has shape {rates.shape}.")
    as_count(rates.size, "len(nu)", most=MAX_TERMS)
    span = (
        parameter(t_max, "t_max", "> 0"),
        t_min if t_min is None else parameter(t_min, "t_min", ">= 0"),
    )
    end = span[0] if is_traced(span[0]) else float(span[0])
    size = _sample_count(rates, end)
    if is_traced(sources, rates, span):
        numbers_each = size * (4 * rates.size + _NUMBERS_FOR_A_SAMPLE * len(sources))
        traced = [x for x in jax.tree.leaves((sources, rates, span)) if is_traced(x)]
        require_memory_per_member(traced, numbers_each, "The projection")
        c, error, area = _amplitudes_compiled(size, sources, rates, *span)
        for source in sources:
            reaches = end <= horizon(source) * (1 + 1e-6)
            c = require(c, reaches, "`t_max` lies past the end of C(t) of `env`.")
    else:
        interval(sources, t_max, t_min)
        with one_thread():
            c, error, area = _amplitudes(np, size, *on_host((sources, rates, *span)))
    if tol is not None:
        reached = "" if is_traced(error) else f" (the error is {error.max():.2e})"
        c = require(
            c,
            error <= positive(tol, "tol"),
            f"These rates cannot fit `env` to tol={tol:g}{reached}. Take `nu` from a `fit` of a "
            "list of environments that covers this one, or loosen `tol`.",
        )
    bath = ExponentSum(as_jax(c if is_list(env) else c[0]), rates, depth_costs=nu.depth_costs)
    origin = FitOrigin(tuple(sources), c, readable(rates), end, error.max(), area.max())
    return bath.with_origins(origin)
