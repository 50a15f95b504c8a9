"""How far the error of a fit can move a result.

The estimate comes from a model that is cheap and has the same sensitivities: the secular equation
of second order, in the eigenbasis of H. A jump b → a has the probability 2|Q_ab|² Re E(ω, t), and
each coherence decays as exp(−K_ab), with K a sum of such E (see `fitting/error_table.py`). The
errors of the table are put into it with their worst signs.

Under driving there are no sharp frequencies, and the worst error in their band counts.

Concrete problems are judged in NumPy. Traced ones get the same formulas in their program.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nmjax._jax.factorisations import frozen_eigh, solve_linear
from nmjax._jax.primitives import deferred
from nmjax._util.precision import full_precision, tiny
from nmjax._util.tracing import is_traced
from nmjax.accuracy.fit_rates import FitRates, Rates, TabulatedRates, TracedRates
from nmjax.baths.backend import Namespace, Values
from nmjax.baths.exponents import ExponentSum, recorded_fits
from nmjax.baths.origin import FitOrigin
from nmjax.baths.record import TracedFit
from nmjax.problem.batches import batch_shape
from nmjax.problem.job import Job, frozen
from nmjax.problem.problem import Problem

# The secular model and the table each miss the true error by some tens of per cent.
_MARGIN = 1.5
# The error is estimated at this many output times spread evenly, and as many geometrically.
_TIMES = 6

Formula = Callable[..., Values]
"""A function of the array module and then of arrays, with one value for each member of a batch."""


class _Term(NamedTuple):
    """A coupling term: its operators, its rate of white noise, and the fits in its bath."""

    A: Values
    B: Values
    white_rate: float
    fits: list[FitRates]


class _LastEstimate(NamedTuple):
    key: Hashable
    error: Values


def fits_in(problem: Problem) -> list[tuple[int, FitOrigin | TracedFit]]:
    """Each fit in a problem, after the number of its coupling term."""
    sums = [(k, bath) for k, bath in enumerate(problem.baths) if isinstance(bath, ExponentSum)]
    return [(k, fit) for k, bath in sums for fit in recorded_fits(bath)]


def quick_bound(job: Job) -> float:
    """A bound that needs no table: 2‖Q‖² t ∫|ΔC|, for a run inside the window of each fit."""
    duration = job.age + job.elapsed[-1]
    if is_traced(duration) or not job.method.has_memory:
        return np.inf
    areas = []
    for term, fit in fits_in(job.problem):
        if isinstance(fit, TracedFit) or duration > fit.t_max * (1 + 1e-9):
            return np.inf
        areas.append((term, fit.area))
    strengths = job.strengths
    if is_traced(strengths):
        return np.inf
    return 2 * duration * sum(strengths[term].max() * area for term, area in areas)


def fit_error(job: Job, negligible: float = 0.0) -> Values:
    """The estimated error in the entries of the states, for each member of a batch.

    Traced fits are not examined if a bound shows that their effect is below `negligible`.
    """
    problem = job.problem
    method = job.method
    fits = fits_in(problem)
    t = job.elapsed[_picks(len(job.elapsed))]
    if job.is_stationary:
        t = job.elapsed[-1:] * 1e9 if job.is_driven else np.array([np.inf])
    operators = [(term.A, term.B) for term in job.terms]
    inputs = jax.tree.leaves((job.H, operators, problem.rho0, t, job.age))
    origins = [fit for _, fit in fits if isinstance(fit, FitOrigin)]
    if not fits or len(origins) < len(fits) or job.is_driven or is_traced(inputs):
        return _estimated(job, t, negligible)
    # A repeated call finds its estimate with the first fit.
    key = (
        method.has_memory,
        method.is_beyond_second_order,
        job.levels is problem.H,
        job.is_stationary,
        tuple(fits),
        tuple((np.shape(x), np.asarray(x).tobytes()) for x in inputs),
    )
    cache = origins[0].cache
    last = cache.get(_LastEstimate)
    if last is None or last.key != key:
        last = _LastEstimate(key, _estimated(job, t, negligible))
        cache[_LastEstimate] = last
    return last.error


def evaluated(job: Job, formula: Formula, *arguments: PyTree, dtype: type = float) -> Values:
    """`formula` in NumPy, or for traced arguments in the program, if its value is ever used."""
    if is_traced(arguments):
        # Most programs return no status, and need not pay for this.
        like = jax.ShapeDtypeStruct(batch_shape((job.method, job.problem)), jnp.result_type(dtype))
        return deferred(partial(_compiled, formula), like, *arguments)
    with np.errstate(all="ignore"):
        return formula(np, *arguments)


@partial(jax.jit, static_argnums=0)
@full_precision()
def _compiled(formula: Formula, *arguments: PyTree) -> Values:
    return formula(jnp, *arguments)


@lru_cache
def _picks(count: int) -> np.ndarray:
    picks = np.r_[np.geomspace(1, count, _TIMES), np.linspace(1, count, _TIMES)]
    return np.unique(picks.round().astype(int)) - 1


@full_precision()
def _estimated(job: Job, t: Values, negligible: float) -> Values:
    problem = job.problem
    fit_rates = _rates_of_terms(job, t, negligible)
    if not any(fit_rates):
        return np.zeros(())
    if job.is_driven:
        return evaluated(job, _in_band, fit_rates, job.strengths, job.band, t)
    is_start_known = job.levels is problem.H and problem.rho0 is not None
    rho0 = frozen(problem.rho0) if is_start_known else None
    terms = [
        _Term(term.A, term.B, 0.5 if term.bath is None else 0.0, own)
        for term, own in zip(job.terms, fit_rates, strict=True)
    ]
    return evaluated(job, _of_lines if job.is_stationary else _secular, terms, job.H.mean, rho0, t)


def _rates_of_terms(job: Job, t: Values, negligible: float) -> list[list[FitRates]]:
    """For each coupling term, the rates of those of its fits whose bath is known."""
    method = job.method
    since_joined = job.age + t if method.has_memory else np.full(len(t), np.inf)
    may_be_strong = method.is_beyond_second_order
    fits = fits_in(job.problem)
    rates: list[list[FitRates]] = [[] for _ in job.problem.baths]
    for term, fit in fits:
        if isinstance(fit, FitOrigin) and fit.sources:
            rates[term].append(TabulatedRates.of(fit, since_joined, may_be_strong))
        elif isinstance(fit, TracedFit) and fit.has_source:
            # The bound of `quick_bound`, solved for the area.
            effect = (
                2
                * len(fits)
                * job.strengths[term].max()
                * since_joined[-1].clip(tiny(), 1 / tiny())
            )
            harmless_area = negligible / (effect + tiny())
            rates[term].append(TracedRates(fit, since_joined, harmless_area, may_be_strong))
    return rates


def _eigenbasis(
    xp: Namespace, H: Values, operators: list[Values], end: Values
) -> tuple[Values, Values]:
    """The energy that each jump b → a gives up, and the vectors. Couplings split equal levels."""
    split: Values = sum((A + A.conj().mT) / (k + 1.3) for k, A in enumerate(operators))
    scale = xp.maximum(
        1e3 * np.finfo(H.dtype).eps * abs(H).max(), 1e-9 / xp.clip(end, tiny(), 1 / tiny())
    )
    H = xp.nan_to_num(H + scale * split / xp.maximum(abs(split).max(), tiny()))
    eigh = np.linalg.eigh if xp is np else jnp.vectorize(frozen_eigh, signature="(d,d)->(d),(d,d)")
    energies, vectors = eigh(H)
    w = energies[..., None, :] - energies[..., None]
    return xp.where(abs(w) < 3 * H.shape[-1] * scale, 0, w), vectors


def _share_of_each(xp: Namespace, fits: list[FitRates]) -> Values:
    """Several fits in one sum may stand for the same bath, so their rates are averaged."""
    return 1 / xp.maximum(sum(xp.where(fit.applies(), 1, 0) for fit in fits), 1)


def _added(a: Rates, b: Rates) -> Rates:
    return Rates(*[x + y for x, y in zip(a, b, strict=True)])


def _jumps_and_dephasing(
    xp: Namespace, terms: list[_Term], w: Values, V: Values
) -> tuple[Rates, Rates]:
    """Half the rate of each jump, and the pure dephasing of each coherence, with their errors."""
    off_diagonal = 1 - np.eye(w.shape[-1])
    jumps = Rates(0.0, 0.0, 0.0)
    dephasing = Rates(0.0, 0.0, 0.0)
    for term in terms:
        A = (V.conj().mT @ term.A @ V)[..., None, :, :]
        B = (V.conj().mT @ term.B @ V)[..., None, :, :]
        a = xp.diagonal(A, 0, -2, -1)[..., None]
        b = xp.diagonal(B, 0, -2, -1)[..., None]
        transitions = abs(A.mT * B) * off_diagonal
        # A coherence decays with the difference of two diagonal elements, and turns with their sum.
        decaying = abs(a - a.mT) * abs(b - b.mT)
        turning = abs(a - a.mT) * abs(b + b.mT)
        jumps = jumps._replace(exact=jumps.exact + term.white_rate * transitions)
        dephasing = dephasing._replace(exact=dephasing.exact + term.white_rate * decaying)
        for fit in term.fits:
            exact, real_error, imaginary_error = fit.at(xp, w)
            exact = exact * _share_of_each(xp, term.fits)[..., None, None, None]
            limited = xp.minimum(exact * transitions, fit.rate_limit(xp)[..., None, None, None])
            own = Rates(limited, real_error * transitions, imaginary_error * transitions)
            jumps = _added(jumps, own)
            # Any diagonal element has the frequency zero.
            own = Rates(
                exact[..., :1, :1] * decaying,
                real_error[..., :1, :1] * decaying,
                imaginary_error[..., :1, :1] * turning,
            )
            dephasing = _added(dephasing, own)
    return jumps, dephasing


def _secular(
    xp: Namespace,
    terms: list[_Term],
    H: Values,
    rho0: Values | None,
    t: Values,
    has_lines: bool = False,
) -> Values:
    """The estimate for a constant H. Without `rho0`, any state is meant."""
    size = H.shape[-1]
    off_diagonal = 1 - np.eye(size)
    w, V = _eigenbasis(xp, H, [term.A for term in terms], t[-1])
    jumps, dephasing = _jumps_and_dephasing(xp, terms, w, V)
    # A coherence decays by the jumps out of both its levels, and by pure dephasing.
    losses = [x.sum(axis=-2)[..., None] for x in jumps]
    decay = Rates(*[x + x.mT + y for x, y in zip(losses, dephasing, strict=True)])

    if rho0 is None:
        sizes = 0.5
        start = np.eye(size)[:, [0, size - 1]]
    else:
        sizes = abs(V.conj().mT @ rho0 @ V)[..., None, :, :]
        start = xp.diagonal(sizes, 0, -2, -1)[..., None]
    is_steady = xp.isinf(t)[:, None, None]
    t = xp.maximum(t, tiny())[:, None, None]
    if has_lines:
        # A coherence errs most after about one lifetime. One that the baths leave alone never does.
        floor = 1e-9 * decay.exact.max(axis=(-2, -1), keepdims=True) + tiny()
        relative = (decay.real_error + decay.imaginary_error) / (decay.exact + floor)
        coherences = off_diagonal * xp.minimum(relative, 2) / (2 * np.e)
    else:
        remaining = xp.exp(xp.minimum(t * decay.real_error - t * decay.exact, 0.7))
        relative = xp.minimum(t * decay.imaginary_error, 2) - xp.expm1(-t * decay.real_error)
        coherences = xp.where(is_steady, 0, sizes * off_diagonal * remaining * relative)
    populations = _population_error(xp, 2 * jumps.exact, 2 * jumps.real_error, 1 / t, start)
    worst = xp.maximum(coherences.max(axis=(-2, -1)), populations.max(axis=(-2, -1)))
    return _MARGIN * worst.max(axis=-1)


_of_lines = partial(_secular, has_lines=True)


def _population_error(
    xp: Namespace, rates: Values, errors: Values, inverse_time: Values, start: Values
) -> Values:
    """The change of p = (1 − Wt)⁻¹ p₀, when the errors of the rates all push toward the ground.

    This one implicit step has the same limits as exp(Wt) p₀, at short times and at long ones.
    """
    size = rates.shape[-1]
    identity = np.eye(size)
    is_first = np.arange(size)[:, None] == 0
    floor = 100 * np.finfo(rates.dtype).eps * (rates + errors).max(axis=(-2, -1), keepdims=True)
    inverse_time = xp.maximum(inverse_time, floor + tiny())
    solve = (
        np.linalg.solve if xp is np else jnp.vectorize(solve_linear, signature="(n,n),(n,k)->(n,k)")
    )

    def generator(rates: Values) -> Values:
        return rates - identity * rates.sum(axis=-2, keepdims=True)

    # The first equation gives way to that of the trace, which stays well posed as t → ∞.
    matrix = xp.nan_to_num(
        xp.where(is_first, 1.0, inverse_time * identity - generator(rates)), nan=1
    )
    scale = abs(matrix).max(axis=-1, keepdims=True)

    def implicit_step(source: Values, trace: float) -> Values:
        return abs(solve(matrix / scale, xp.where(is_first, trace, source) / scale))

    populations = implicit_step(inverse_time * start, trace=1)
    downhill = np.sign(np.arange(size) - np.arange(size)[:, None])
    return xp.minimum(implicit_step(generator(errors * downhill) @ populations, trace=0), 1)


def _in_band(
    xp: Namespace, fit_rates: list[list[FitRates]], strengths: list[Values], band: Values, t: Values
) -> Values:
    """The estimate under driving, from the worst error at any frequency up to `band`."""
    error = 0.0
    rate = 0.0
    for fits, strength in zip(fit_rates, strengths, strict=True):
        for fit in fits:
            worst, exact = fit.in_band(xp, band)
            error = error + 2 * strength[..., None] * worst
            # The state forgets earlier errors, at a rate that depends on where the drive takes it.
            typical = strength * xp.median(exact + exact[..., ::-1], axis=-1)
            limited = xp.minimum(typical * _share_of_each(xp, fits), fit.rate_limit(xp))
            rate = rate + limited[..., None]
    return xp.minimum(error * t / (1 + rate * t), 1).max(axis=-1)
