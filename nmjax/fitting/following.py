"""`project` for a fit that nmjax made for a job: the same job, and a nearby environment.

Such a fit has no term to spare, so new amplitudes alone would miss the change of the environment
by per cents. The exponents therefore follow too, by one Gauss-Newton step. With
G ≈ Σ c/(ν + s), a change δG is matched by Σ δc/(ν + s) − Σ c δν/(ν + s)², which makes δν a fixed
linear function of δG. The amplitudes are then fitted afresh.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import qr, solve_linear
from nmjax._jax.products import matmul
from nmjax._util.precision import full_precision
from nmjax._util.threads import one_thread
from nmjax._util.tracing import is_traced, warn_when_run
from nmjax.baths.backend import Namespace, Values, constant, on_host, propagate_nan
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.laplace import mirrored_transforms
from nmjax.baths.sources import Source
from nmjax.fitting.algorithms.vector_fitting import RIDGE, real_form

# Far from the fit, a step along its weakly fixed directions does harm. These are the shares of the
# strongest direction under which each of the steps that are tried leaves one out.
_CAUTION = np.array([0, 1e-5, 1e-3, 3e-2])
# The weighted misfit bounds the error of the states, and overstates it some tenfold.
_TOLERATED = 1e-2
_TOO_FAR = (
    "`project` was given an environment so far from that of its fit that the result could move by "
    "over 1e-3. Take the fit from a solve nearer to it, or from `nm.fit` of a list that spans it."
)


def is_for_a_job(fit: object) -> bool:
    origins = fit.origins if isinstance(fit, ExponentSum) else ()
    return len(origins) == 1 and origins[0].samples is not None


def share_exponents(emission: ExponentSum, absorption: ExponentSum) -> bool:
    """Whether two fits were made together for one job, with conjugate exponents."""
    if not (is_for_a_job(emission) and is_for_a_job(absorption)):
        return False
    return np.array_equal(emission.origins[0].nu, absorption.origins[0].nu.conj())


@one_thread()
def follow(sources: tuple[Source, ...], fits: tuple[ExponentSum, ...]) -> tuple[ExponentSum, ...]:
    """The fits of `sources`, from those of one bath, or of an emission and its absorption."""
    origin = fits[0].origins[0]
    nu = fits[0].origins[0].nu
    assert origin.samples is not None
    if "sensitivity" not in origin.cache:
        origin.cache["sensitivity"] = _sensitivity(fits)
        own = tuple(on_host(fit.origins[0].sources[0]) for fit in fits)
        origin.cache["misfit"] = _followed(
            np, own, nu, *origin.samples, *origin.cache["sensitivity"]
        )[2]
    fixed = nu, *origin.samples, *origin.cache["sensitivity"]
    if is_traced(sources):
        c, moved, misfit = _followed_compiled(sources, *fixed)
        c = warn_when_run(c, misfit > max(10 * origin.cache["misfit"], _TOLERATED), _TOO_FAR)
    else:
        c, moved, _ = _followed(np, on_host(sources), *fixed)
    found = []
    family = object()
    for k, (source, fit) in enumerate(zip(sources, fits, strict=True)):
        own, exponents = (x.conj() if k else x for x in (c[:, k], moved))
        bath = ExponentSum(own, exponents, depth_costs=fit.depth_costs)
        bath = bath.with_origins(replace(fit.origins[0], sources=(source,), c=own, nu=exponents))
        found.append(bath.with_pattern_of(fit.origins[0].nu, family) if is_traced(c) else bath)
    return tuple(found)


def _sensitivity(fits: tuple[ExponentSum, ...]) -> tuple[Values, ...]:
    """G as it was fitted, the matrix from its change to real numbers, and from those to δν."""
    origins = [fit.origins[0] for fit in fits]
    (s, weights), nu = origins[0].samples, origins[0].nu  # pyright: ignore
    G = mirrored_transforms(tuple(x.sources[0] for x in origins))(1j * s)
    is_closed = set(nu) == set(nu.conj())
    form = real_form(nu) if is_closed else np.hstack([np.eye(nu.size), 1j * np.eye(nu.size)])
    # In units of each decay rate. A terminator stays where it is.
    form = form * (nu.real * (np.array(fits[0].depth_costs or 1) > 0))[:, None]
    basis = weights[:, None] / (s[:, None] + nu)
    Q = np.linalg.qr(basis / np.linalg.norm(basis, axis=0))[0]

    def unexplained(columns: Values) -> Values:
        return columns - Q @ (Q.conj().T @ columns)

    amplitudes = [x.c.conj() if k else x.c for k, x in enumerate(origins)]
    slopes: Values = np.vstack(
        [unexplained(-basis * c / (s[:, None] + nu) @ form) for c in amplitudes]
    )
    # A move that would explain less than the fit's own error is not made.
    ridge = np.linalg.norm(unexplained(weights[:, None] * G.T)) + 1e-14 * np.linalg.norm(slopes)
    U, sizes, V = np.linalg.svd(np.vstack([slopes.real, slopes.imag]), full_matrices=False)
    gains = sizes / (sizes**2 + (ridge + _CAUTION * sizes.max())[:, None] ** 2 + 1e-300)
    real, imaginary = np.split((V.T * gains[:, None]).reshape(-1, len(sizes)) @ U.T, 2, axis=1)
    parts = np.split(real - 1j * imaginary, len(fits), axis=1)
    return G, np.hstack([unexplained(x.conj().T).conj().T * weights for x in parts]), form


def _followed(
    xp: Namespace,
    sources: tuple[Source, ...],
    nu: Values,
    s: Values,
    weights: Values,
    before: Values,
    sensitivity: Values,
    form: Values,
) -> tuple[Values, Values, Values]:
    """The amplitudes, the exponents, and the largest weighted misfit."""
    times: Values = np.matmul if xp is np else matmul
    G = mirrored_transforms(sources, xp)(1j * s)
    values = weights[:, None] * G.T
    ridge = max(RIDGE, 30 * np.finfo(G.dtype).eps)

    def fitted(moves: Values) -> tuple[Values, Values, Values]:
        # No exponent may stop decaying.
        moved = nu + (form * 0.7 * xp.tanh(moves / 0.7)).sum(axis=1)
        basis = weights[:, None] / (s[:, None] + moved)
        norms = (basis.real**2 + basis.imag**2).sum(axis=0) ** 0.5
        Q, R = (np.linalg.qr if xp is np else qr)(
            xp.vstack([basis / norms, ridge * np.eye(nu.size)])
        )
        known = times(Q[: len(s)].conj().T, values)
        solve: Values = np.linalg.solve if xp is np else solve_linear
        c = solve(R, known) / norms[:, None]
        return c, moved, constant(xp, abs(constant(xp, times(basis, c) - values)).max())

    steps = times(sensitivity, (G - before).reshape(-1, 1)).real.reshape(len(_CAUTION), -1)
    fits = (
        map(np.stack, zip(*map(fitted, steps), strict=True))
        if xp is np
        else jax.vmap(fitted)(steps)
    )
    c, moved, misfit = fits
    # The boldest step has the best derivative, so another must beat it clearly.
    best = xp.argmin(misfit * np.where(_CAUTION > 0, 2, 1))
    return c[best], moved[best], misfit[best]


@jax.jit
@full_precision()
def _followed_compiled(
    sources: tuple[Source, ...], *fixed: Values
) -> tuple[Values, Values, Values]:
    return propagate_nan(sources, _followed(jnp, sources, *fixed))
