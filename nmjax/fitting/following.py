"""`project` for a fit that nmjax made for a job: the same job, and a nearby environment.

Such a fit has no term to spare, so new amplitudes alone would miss the change of the environment
by per cents. The exponents therefore follow too, by one Gauss-Newton step. With
G ≈ Σ c/(ν + s), a change δG is matched by Σ δc/(ν + s) − Σ c δν/(ν + s)², which makes δν a fixed
linear function of δG. The amplitudes are then fitted afresh.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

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
from nmjax.baths.laplace import mirrored_transforms, unmirrored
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


class _Linearisation(NamedTuple):
    """A fit, and how its exponents respond to a change of G.

    Attributes:
        nu: The exponents.
        s: The points −iz at which G was fitted.
        weights: Their weights.
        G: The values there, with a row for each bath.
        sensitivity: The matrix from a change of `G` to the real steps, for each level of caution.
        form: The matrix from those steps to δν.
    """

    nu: Values
    s: Values
    weights: Values
    G: Values
    sensitivity: Values
    form: Values


class _Followed(NamedTuple):
    """The amplitudes with a column for each bath, the exponents, and the largest misfit."""

    c: Values
    nu: Values
    misfit: Values


def is_for_a_job(fit: object) -> bool:
    """Whether `fit` is one that a solver made in frequency."""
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
    origins = [fit.origins[0] for fit in fits]
    cache = origins[0].cache
    # An emission may be followed alone or with its absorption.
    key = _Linearisation, len(fits)
    if key not in cache:
        linear = _linearised(fits)
        own_sources = tuple(on_host(origin.sources[0]) for origin in origins)
        cache[key] = linear, _followed(np, own_sources, linear).misfit
    linear, own_misfit = cache[key]
    if is_traced(sources):
        c, nu, misfit = _followed_compiled(sources, linear)
        c = warn_when_run(c, misfit > max(10 * own_misfit, _TOLERATED), _TOO_FAR)
    else:
        c, nu, _ = _followed(np, on_host(sources), linear)
    found = []
    family = object()
    for column, (source, fit, origin) in enumerate(zip(sources, fits, origins, strict=True)):
        amplitudes = unmirrored(c[:, column], column)
        exponents = unmirrored(nu, column)
        bath = ExponentSum(amplitudes, exponents, depth_costs=fit.depth_costs)
        bath = bath.with_origins(replace(origin, sources=(source,), c=amplitudes, nu=exponents))
        # Conjugate exponents move together, so they stay conjugate.
        found.append(bath.with_pattern_of(origin.nu, family) if is_traced(c) else bath)
    return tuple(found)


def _linearised(fits: tuple[ExponentSum, ...]) -> _Linearisation:
    origins = [fit.origins[0] for fit in fits]
    nu = origins[0].nu
    assert origins[0].samples is not None
    s, weights = origins[0].samples
    G = mirrored_transforms(tuple(origin.sources[0] for origin in origins))(1j * s)
    is_closed = set(nu) == set(nu.conj())
    form = real_form(nu) if is_closed else np.hstack([np.eye(nu.size), 1j * np.eye(nu.size)])
    # In units of each decay rate. A terminator stays where it is.
    is_terminator = np.array(fits[0].depth_costs or 1) == 0
    form = form * np.where(is_terminator, 0.0, nu.real)[:, None]
    basis = weights[:, None] / (s[:, None] + nu)
    Q = np.linalg.qr(basis / np.linalg.norm(basis, axis=0)).Q

    def unexplained(columns: Values) -> Values:
        """The part of each column that no change of the amplitudes can give."""
        return columns - Q @ (Q.conj().T @ columns)

    # Mirroring is its own inverse.
    amplitudes = [unmirrored(origin.c, column) for column, origin in enumerate(origins)]
    slopes: Values = np.vstack(
        [unexplained(-basis * c / (s[:, None] + nu) @ form) for c in amplitudes]
    )
    # A move that would explain less than the fit's own error is not made.
    ridge = np.linalg.norm(unexplained(weights[:, None] * G.T)) + 1e-14 * np.linalg.norm(slopes)
    # The steps are real, so this is a damped pseudoinverse of the real and imaginary parts.
    U, sizes, V = np.linalg.svd(np.vstack([slopes.real, slopes.imag]), full_matrices=False)
    gains = sizes / (sizes**2 + (ridge + _CAUTION * sizes.max())[:, None] ** 2 + 1e-300)
    real, imaginary = np.split((V.T * gains[:, None]).reshape(-1, len(sizes)) @ U.T, 2, axis=1)
    parts = np.split(real - 1j * imaginary, len(fits), axis=1)
    sensitivity = np.hstack([unexplained(x.conj().T).conj().T * weights for x in parts])
    return _Linearisation(nu, s, weights, G, sensitivity, form)


def _followed(xp: Namespace, sources: tuple[Source, ...], linear: _Linearisation) -> _Followed:
    product: Callable = np.matmul if xp is np else matmul
    factorise: Callable = np.linalg.qr if xp is np else qr
    solve: Callable = np.linalg.solve if xp is np else solve_linear
    G = mirrored_transforms(sources, xp)(1j * linear.s)
    values = linear.weights[:, None] * G.T
    ridge = max(RIDGE, 30 * np.finfo(G.dtype).eps)

    def fitted(step: Values) -> _Followed:
        # No exponent may stop decaying.
        nu = linear.nu + (linear.form * 0.7 * xp.tanh(step / 0.7)).sum(axis=1)
        basis = linear.weights[:, None] / (linear.s[:, None] + nu)
        norms = (basis.real**2 + basis.imag**2).sum(axis=0) ** 0.5
        Q, R = factorise(xp.vstack([basis / norms, ridge * np.eye(nu.size)]))
        c = solve(R, product(Q[: len(linear.s)].conj().T, values)) / norms[:, None]
        return _Followed(c, nu, abs(constant(xp, product(basis, c) - values)).max())

    change = (G - linear.G).reshape(-1, 1)
    steps = product(linear.sensitivity, change).real.reshape(len(_CAUTION), -1)
    if xp is np:
        tried = jax.tree.map(lambda *x: np.stack(x), *map(fitted, steps))
    else:
        tried = jax.vmap(fitted)(steps)
    # The boldest step has the best derivative, so another must beat it clearly.
    best = xp.argmin(tried.misfit * np.where(_CAUTION > 0, 2, 1))
    return _Followed(tried.c[best], tried.nu[best], tried.misfit[best])


@jax.jit
@full_precision()
def _followed_compiled(sources: tuple[Source, ...], linear: _Linearisation) -> _Followed:
    return propagate_nan(sources, _followed(jnp, sources, linear))
