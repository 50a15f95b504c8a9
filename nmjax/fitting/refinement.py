"""`refit`: gradient refinement of the amplitudes and exponents together."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax._util.aliases import NumbersLike, Unchecked
from nmjax._util.arrays import as_count
from nmjax._util.precision import full_precision
from nmjax._util.threads import SCIPY, one_thread
from nmjax.baths.backend import Namespace, Values, parameter
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.leads import Lead, LeadExponents
from nmjax.baths.sources import Source
from nmjax.fitting.algorithms.frequencies import frequency_grid, scaled_spectrum
from nmjax.fitting.algorithms.target import Candidate, Target, build_target, decays
from nmjax.fitting.arguments import (
    as_sources,
    for_both_parts,
    frequency_list,
    interval,
    is_lead,
    require_concrete,
    require_fit_of,
)

_Fit = TypeVar("_Fit", ExponentSum, LeadExponents)

# Each round minimises a p-norm of the errors. The later ones come close to the largest error.
_NORMS = (2, 2, 2, 2, 4, 8, 16, 32)


class _Descent(NamedTuple):
    """The point and the optimiser's state, and the best point so far with its loss."""

    y: Values
    state: PyTree
    best: Values
    lowest: Values


class _Data(NamedTuple):
    """What the errors are measured on, in a target's units, with a column for each source."""

    t: Values
    t_min: Values
    C: Values
    w: Values
    S: Values
    spectrum_weight: Values
    grid: Values
    positivity_weight: Values


def _unpack(xp: Namespace, x: Values) -> tuple[Values, Values]:
    """`c` and `nu` from rows of (log Re ν, Im ν, Re c, Im c), so that Re ν stays positive."""
    return x[:, 2::2] + 1j * x[:, 3::2], xp.exp(x[:, 0]) + 1j * x[:, 1]


def _errors(xp: Namespace, x: Values, data: _Data) -> Values:
    c, nu = _unpack(xp, x)

    def spectrum(w: Values) -> Values:
        return 2 * ((1 / (nu - 1j * w[:, None])) @ c).real

    in_time = decays(xp, nu, data.t, data.t_min) @ c - data.C
    in_frequency = data.spectrum_weight * (spectrum(data.w) - data.S)
    negative = data.positivity_weight * xp.minimum(spectrum(data.grid), 0.0)
    return xp.concatenate([in_time, in_frequency, negative]).ravel()


@jax.jit
@full_precision()
def _descend(start: Array, data: _Data, norm: Array, steps: Array) -> Array:
    """L-BFGS on the logarithm of a p-norm, in coordinates where the errors change at unit rate."""
    import optax

    # Exponentials are so nearly dependent that plain coordinates would take a million steps.
    # With QR of the errors' Jacobian, the coordinates y = R δx make its columns orthonormal.
    size = jnp.linalg.norm(_errors(jnp, start, data))
    slopes = jax.jacfwd(_errors, 1)(jnp, start, data).reshape(-1, start.size) / size
    # The damping keeps a unit step from changing any term by more than its own size.
    reach = jnp.ones_like(start).at[:, 1].set(jnp.exp(start[:, 0])).ravel()
    R = jnp.linalg.qr(jnp.vstack([slopes.real, slopes.imag, jnp.diag(1 / reach)]), mode="r")

    def moved(y: Array) -> Array:
        return start + jax.scipy.linalg.solve_triangular(R, y).reshape(start.shape)

    def loss(y: Array) -> Array:
        errors = _errors(jnp, moved(y), data) / size
        squares = errors.real**2 + errors.imag**2 + 1e-30
        value = jax.nn.logsumexp(norm / 2 * jnp.log(squares)) / norm
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    search = optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, increase_factor=4.0)
    optimizer = optax.lbfgs(memory_size=30, linesearch=search)

    def step(_: int, last: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(loss)(last.y)
        update, state = optimizer.update(
            gradient, last.state, last.y, value=value, grad=gradient, value_fn=loss
        )
        best = jnp.where(value < last.lowest, last.y, last.best)
        return _Descent(last.y + update, state, best, jnp.fmin(value, last.lowest))

    y = jnp.zeros(start.size)
    first = _Descent(y, optimizer.init(y), best=y, lowest=jnp.inf)
    return moved(jax.lax.fori_loop(0, steps + 1, step, first).best)


def _data(target: Target, nu: Values, w: np.ndarray, weights: list[float]) -> _Data:
    grid = frequency_grid(target, per_decade=48)
    peak = np.abs(scaled_spectrum(target, grid)).max(0)
    peak = np.where(peak > 0, peak, 1.0)
    S = scaled_spectrum(target, w)
    # S(0) of a sub-Ohmic bath is infinite, and the Bohr frequencies always include 0.
    finite = np.isfinite(S).all(1)
    beside_poles = (nu.imag + nu.real * np.linspace(-2, 2, 9)[:, None]).ravel()
    grid = np.r_[0.0, grid, beside_poles] if weights[1] else grid[:0]
    t, C = target.fitted
    return _Data(
        t, target.t_min, C, w[finite], S[finite], weights[0] / peak, grid, weights[1] / peak
    )


def refit(
    bath: _Fit,
    env: Source | Lead | Sequence[Source] | Sequence[Lead],
    *,
    t_max: float | None = None,
    frequencies: NumbersLike = (),
    spectrum_weight: float = 1.0,
    positivity_weight: float = 0.0,
    steps: int = 800,
    t_min: float | None = None,
) -> _Fit:
    """Refine `c` and `nu` by compiled L-BFGS, keeping the number of terms and Re ν > 0.

    It lowers the largest of three errors, and returns `bath` itself if it cannot:

        max |ΔC(t)| / |C(0)|
        spectrum_weight · max |ΔS(frequencies)| / max S
        positivity_weight · max (−S) / max S

    With either of the last two, the error in C may rise in exchange. All exponents move freely, so
    real ones and conjugate pairs do not stay so, and a hierarchy may grow.

    Args:
        bath: The fit to start from.
        env: The environment, lead or list that it stands for.
        t_max: The last time that matters.
        frequencies: Where S matters most: the system's Bohr frequencies, of both signs.
        spectrum_weight: The weight of S there.
        positivity_weight: The weight of negative S, at any frequency.
        steps: The number of gradient steps.
        t_min: As in `fit`.

    Returns:
        A fit of the same type and shapes as `bath`.

    References:
        Liu and Nocedal, Math. Program. 45, 503 (1989), for L-BFGS.

    Examples:
        >>> env = nm.Ohmic(T=0.5, alpha=0.1, wc=1.0, s=1.0)
        >>> bath = nm.fit(env, t_max=20, terms=4)
        >>> tuned = nm.refit(bath, env, t_max=20, frequencies=[-1, 1], spectrum_weight=100)
        >>> bool(abs(tuned.power_spectrum(1.0) / env.power_spectrum(1.0) - 1) < 1e-4)
        True
    """
    w = frequency_list(frequencies)
    steps = as_count(steps, "steps", most=10**7)
    named = {"spectrum_weight": spectrum_weight, "positivity_weight": positivity_weight}
    weights = [float(parameter(value, name, ">= 0")) for name, value in named.items()]

    @one_thread()
    @one_thread(SCIPY)  # JAX takes its LAPACK from SciPy.
    def refit_part(part: Unchecked, given: Unchecked) -> Any:
        sources = as_sources(part)
        require_fit_of(given, sources)
        require_concrete("refit", given, sources, t_max)
        target = build_target(sources, *interval(sources, t_max, t_min), tol=1e-10)
        c, nu, _ = target.scaled(given)
        data = _data(target, nu, w * target.t_max, weights)
        dense = data._replace(t=target.checked.t, C=target.checked.values)

        def merit(x: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                return np.abs(_errors(np, x, dense)).max()

        parts = np.stack([c.real, c.imag], -1).reshape(nu.size, -1)
        start = best = x = np.column_stack([np.log(nu.real), nu.imag, parts])
        for norm in _NORMS:
            x = np.asarray(_descend(x, data, float(norm), -(-steps // len(_NORMS))), float)
            best = x if merit(x) < merit(best) else best
            x = x if np.isfinite(x).all() else best
        if best is start:
            return given
        return target.unscaled(Candidate(*_unpack(np, best), merit(best)), given.c.ndim > 1)

    if not is_lead(env):
        return refit_part(env, bath)
    if not isinstance(bath, LeadExponents):
        raise TypeError("For a lead, `bath` must be the LeadExponents of an earlier `fit`.")
    parts = for_both_parts(env, lambda part, name: refit_part(part, getattr(bath, name)))
    return cast(_Fit, parts)
