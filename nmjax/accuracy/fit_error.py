"""How far the error of a fit can move a result.

The estimate comes from a model that is cheap and has the same sensitivities: the secular equation
of second order, in the eigenbasis of H. A jump b → a has the probability 2|Q_ab|² Re E(ω, t), and
each coherence decays as exp(−K_ab), with K a sum of such E (see `fitting/error_table.py`). The
errors of the table are put into it with their worst signs.

Under driving there are no sharp frequencies, and the worst error in their band counts.

Concrete problems are judged in NumPy. Traced ones get the same formulas in their program.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nmjax._jax.factorisations import frozen_eigh, solve_linear
from nmjax._jax.primitives import deferred
from nmjax._util.precision import full_precision
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Namespace, Values, namespace
from nmjax.baths.exponents import ExponentSum, FitOrigin
from nmjax.fitting.error_table import ErrorTable
from nmjax.problem.batches import batch_shape
from nmjax.problem.job import Job, frozen
from nmjax.problem.problem import Problem

# The secular model and the table each miss the true error by some tens of per cent.
_MARGIN = 1.5
# The error is estimated at this many output times spread evenly, and as many geometrically.
_TIMES = 6


def fits_in(problem: Problem) -> list[tuple[int, FitOrigin]]:
    """Each fit in a problem, after the number of its coupling term."""
    baths = enumerate(problem.baths)
    return [(k, x) for k, bath in baths if isinstance(bath, ExponentSum) for x in bath.origins]


def quick_bound(job: Job) -> float:
    """A bound that needs no table: 2‖Q‖² t ∫|ΔC|, for a run inside the window of each fit."""
    duration = job.age + job.elapsed[-1]
    fits = fits_in(job.problem)
    if is_traced(duration) or not job.method.has_memory:
        return np.inf
    if any(duration > origin.t_max * (1 + 1e-9) for _, origin in fits):
        return np.inf
    strengths = job.strengths
    if is_traced(strengths):
        return np.inf
    return 2 * duration * sum(strengths[k].max() * origin.area for k, origin in fits)


class _Lookup(NamedTuple):
    """A fit's table at the chosen times.

    Attributes:
        values: The rate of the bath and the two errors, with the axes (3, times, frequencies).
        fastest: The rate of relaxation that a stronger coupling cannot exceed.
    """

    frequencies: Values
    values: Values
    fastest: Values

    @classmethod
    def of(cls, origin: FitOrigin, since_joined: Values, may_be_strong: bool) -> "_Lookup":
        table = ErrorTable.of(origin)
        xp = namespace(since_joined)
        rows = np.arange(len(table.times) + 1)
        knots = np.append(table.times, 4 * table.times[-1])
        inside = xp.clip(since_joined, knots[0], knots[-1])
        position = xp.interp(xp.log(inside), np.log(knots), rows.astype(float))
        weights = xp.maximum(1 - abs(position[:, None] - rows), 0)
        if xp is np:
            rows = np.flatnonzero((weights > 1e-9).any(0))
        # Quanta that go back and forth are lost at half the rate of the bath's own decay.
        sizes = abs(table.c).max(0) / abs(table.nu).clip(1e-300)
        fastest = (
            0.5 * sizes @ table.nu.real / sizes.sum().clip(1e-300) if may_be_strong else np.inf
        )
        return cls(table.frequencies, weights[:, rows] @ table.rows(rows), fastest)

    def at(self, xp: Namespace, w: Values) -> Values:
        """The values at the frequencies `(..., d, d)`, with the axes (3, ..., times, d, d)."""
        grid = self.frequencies
        left = xp.clip(xp.searchsorted(grid, w, side="right") - 1, 0, len(grid) - 2)
        share = xp.clip((w - grid[left]) / xp.maximum(grid[left + 1] - grid[left], 1e-37), 0, 1)
        values = self.values[..., left] * (1 - share) + self.values[..., left + 1] * share
        return xp.moveaxis(values, 1, -3)


def fit_error(job: Job) -> Values:
    """The estimated error in the entries of the states, for each member of a batch."""
    problem = job.problem
    method = job.method
    fits = fits_in(job.problem)
    t = job.elapsed[_picks(len(job.elapsed))]
    if job.is_stationary:
        t = job.elapsed[-1:] * 1e9 if job.is_driven else np.array([np.inf])
    operators = [x[:2] for x in job.terms]
    inputs = jax.tree.leaves((job.H, operators, problem.rho0, t, job.age))
    if not fits or job.is_driven or is_traced(inputs):
        return _estimated(job, t)
    # A repeated call finds its estimate with the first fit.
    kind = method.has_memory, method.is_beyond_second_order, job.levels is problem.H
    kind += (job.is_stationary,)
    key = (*kind, *fits, *((np.shape(x), np.asarray(x).tobytes()) for x in inputs))
    last = fits[0][1].cache.get(fit_error)
    if last is None or last[0] != key:
        fits[0][1].cache[fit_error] = last = key, _estimated(job, t)
    return last[1]


@lru_cache
def _picks(count: int) -> np.ndarray:
    picks = np.r_[np.geomspace(1, count, _TIMES), np.linspace(1, count, _TIMES)]
    return np.unique(picks.round().astype(int)) - 1


@full_precision()
def _estimated(job: Job, t: Values) -> Values:
    problem = job.problem
    method = job.method
    since_joined = job.age + t if method.has_memory else np.full(len(t), np.inf)
    lookups: list[list[_Lookup]] = [[] for _ in problem.baths]
    for term, origin in filter(lambda fit: fit[1].sources, fits_in(problem)):
        lookups[term].append(_Lookup.of(origin, since_joined, method.is_beyond_second_order))
    if not any(lookups):
        return np.zeros(())
    formula: Any
    if job.is_driven:
        formula = _in_band
        arguments = (lookups, job.strengths, job.band, t)
    else:
        is_known = job.levels is problem.H and problem.rho0 is not None
        rho0 = frozen(problem.rho0) if is_known else None
        operators = [(x.A, x.B, 0.5 * (x.bath is None)) for x in job.terms]
        formula = _of_lines if job.is_stationary else _secular
        arguments = lookups, operators, job.H.mean, rho0, t
    if is_traced(arguments):
        # Most programs return no status, and need not pay for this.
        like = jax.ShapeDtypeStruct(batch_shape((method, problem)), jnp.result_type(float))
        return deferred(partial(_compiled, formula), like, *arguments)
    with np.errstate(all="ignore"):
        return formula(np, *arguments)


@partial(jax.jit, static_argnums=0)
@full_precision()
def _compiled(formula: Any, *arguments: Values) -> Values:
    return formula(jnp, *arguments)


def _eigenbasis(xp: Namespace, H: Values, operators: list[Values], end: Values) -> tuple:
    """The energy that each jump b → a gives up, and the vectors. Couplings split equal levels."""
    split: Values = sum((A + A.conj().mT) / (k + 1.3) for k, A in enumerate(operators))
    scale = xp.maximum(1e3 * np.finfo(H.dtype).eps * abs(H).max(), 1e-9 / xp.clip(end, 1e-20, 1e20))
    H = xp.nan_to_num(H + scale * split / xp.maximum(abs(split).max(), 1e-30))
    eigh = np.linalg.eigh if xp is np else jnp.vectorize(frozen_eigh, signature="(d,d)->(d),(d,d)")
    energies, vectors = eigh(H)
    w = energies[..., None, :] - energies[..., None]
    return xp.where(abs(w) < 3 * H.shape[-1] * scale, 0, w), vectors


def _secular(
    xp: Namespace,
    lookups: list[list[_Lookup]],
    operators: list[tuple[Values, Values, float]],
    H: Values,
    rho0: Values | None,
    t: Values,
    has_lines: bool = False,
) -> Values:
    """`operators` holds A, B and the rate of white noise. Without `rho0`, any state is meant."""
    size = H.shape[-1]
    others = 1 - np.eye(H.shape[-1])
    w, V = _eigenbasis(xp, H, [A for A, _, _ in operators], t[-1])
    # Rates of jumps and of dephasing: that of the baths, its error, and the error of the shift.
    jumps: list[Values] = [0.0] * 3
    dephasing: list[Values] = [0.0] * 3
    for own, (A, B, white) in zip(lookups, operators, strict=True):
        A, B = ((V.conj().mT @ x @ V)[..., None, :, :] for x in (A, B))
        a, b = (xp.diagonal(x, 0, -2, -1)[..., None] for x in (A, B))
        across = abs(A.mT * B) * others
        apart = abs(a - a.mT)
        weights = apart * abs(b - b.mT), apart * abs(b - b.mT), apart * abs(b + b.mT)
        jumps[0] = jumps[0] + white * across
        dephasing[0] = dephasing[0] + white * weights[0]
        for lookup in own:
            for k, values in enumerate(lookup.at(xp, w)):
                # Several fits in one sum may stand for the same bath, so their rates are averaged.
                share, limit = (1, np.inf) if k else (1 / len(own), lookup.fastest)
                jumps[k] = jumps[k] + xp.minimum(share * values * across, limit)
                dephasing[k] = dephasing[k] + share * values[..., :1, :1] * weights[k]

    if rho0 is None:
        sizes = 0.5
        start = np.eye(size)[:, [0, size - 1]]
    else:
        sizes = abs(V.conj().mT @ rho0 @ V)[..., None, :, :]
        start = xp.diagonal(sizes, 0, -2, -1)[..., None]
    is_steady = xp.isinf(t)[:, None, None]
    t = xp.maximum(t, 1e-30)[:, None, None]
    losses = [x.sum(axis=-2)[..., None] for x in jumps]
    decay, real, imaginary = (t * (x + x.mT + y) for x, y in zip(losses, dephasing, strict=True))
    change = xp.exp(xp.minimum(real - decay, 0.7)) * (xp.minimum(imaginary, 2) - xp.expm1(-real))
    coherences = xp.where(is_steady, 0, sizes * others * change)
    if has_lines:
        # A coherence errs most after about one lifetime. One that the baths leave alone never does.
        rates = [x + x.mT + y for x, y in zip(losses, dephasing, strict=True)]
        floor = 1e-9 * rates[0].max(axis=(-2, -1), keepdims=True) + 1e-30
        coherences = others * xp.minimum((rates[1] + rates[2]) / (rates[0] + floor), 2) / (2 * np.e)
    populations = _population_error(xp, 2 * jumps[0], 2 * jumps[1], 1 / t, start)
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
    inverse_time = xp.maximum(inverse_time, floor + 1e-30)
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

    def solved(source: Values, total: float) -> Values:
        return abs(solve(matrix / scale, xp.where(is_first, total, source) / scale))

    downhill = np.sign(np.arange(size) - np.arange(size)[:, None])
    return xp.minimum(solved(generator(errors * downhill) @ solved(inverse_time * start, 1), 0), 1)


def _in_band(
    xp: Namespace, lookups: list[list[_Lookup]], strengths: list[Values], band: Values, t: Values
) -> Values:
    error = 0.0
    rate = 0.0
    for own, strength in zip(lookups, strengths, strict=True):
        for w, (exact, real, imaginary), fastest in own:
            worst = xp.where(abs(w) <= band, xp.maximum(real, imaginary), 0).max(axis=-1)
            error = error + 2 * strength[..., None] * worst
            # The state forgets earlier errors, at a rate that depends on where the drive takes it.
            sampled = xp.interp(band * np.linspace(-1, 1, 17), w, exact[-1])
            typical = strength[..., None] * xp.median(sampled + sampled[::-1]) / len(own)
            rate = rate + xp.minimum(typical, fastest)
    return xp.minimum(error * t / (1 + rate * t), 1).max(axis=-1)
