"""A fit with a fixed number of terms, by steps that JAX can follow.

As on the host, G is fitted along the line Im z = η, where 1/η is the length of the run (see
`for_job/sampling.py`). The exponents are chosen from a fan on a logarithmic scale. There are
several times as many as the values need, so that the amplitudes alone can follow a smooth change of
the environment. Where it has or may have sharp peaks, exponents move with them (`amplitudes.py`).
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._jax.factorisations import one_member_at_a_time
from nmjax._util.precision import epsilon, full_precision, tiny
from nmjax.baths.backend import Values, propagate_nan, require_unbatched
from nmjax.baths.environment import Environment
from nmjax.baths.exponents import ExponentSum
from nmjax.baths.laplace import laplace_transform
from nmjax.baths.origin import FitOrigin
from nmjax.fitting.traced.amplitudes import Samples, fitted_terms
from nmjax.fitting.traced.greedy import greedy_choice, probes
from nmjax.fitting.traced.peaks import sharp_candidates
from nmjax.fitting.traced.singularities import Singularities, singularities_of, switched_on

Exponents = Complex[Array, " terms"]
Transform = Callable[[Array], Array]
"""G as a function of s = −iz, which is Σ c/(ν + s) for a sum of exponentials."""

# So many terms give G to seven digits over ten decades. An S of unknown shape gets more.
_TERMS = 56
_TERMS_OF_UNKNOWN_SHAPE = 80
# What is missing far outside the band shows inside it too. So the choice of exponents takes only
# this power of the weights, and a lower one where something sharp may lie out there.
_FALLOFF = 0.7
_FALLOFF_OF_UNKNOWN_SHAPE = 0.4
# The candidates lie on rays at these angles, which are staggered by these shares of a step.
_ANGLES = np.array([-1.2, -0.75, 0.0, 0.75, 1.2])
_STAGGER = np.array([0.25, 0.75, 0.0, 0.5, 0.25])
_RADII = 50
# The fan reaches from this share of η to this multiple of the bath's and the system's frequencies.
_SLOWEST = 0.1
_FASTEST = 1e3
# Where the peaks of S are not known, each exponent breeds these, in units of its decay rate. Each
# generation can come about three times nearer to the axis.
_OFFSPRING = np.array([0.4 - 0.45j, 0.3, 0.4 + 0.45j])
_GENERATIONS = 4
# G is sampled this far beside each exponent, in units of its decay rate, and on a coarse grid.
_BESIDE = np.array([-1.2, -0.35, 0.35, 1.2])
_GRID = 24
# A steady state depends on the real axis, which is approached to this share of the band.
_NEAREST = 1e-7


class _Line(NamedTuple):
    """The line along which G is fitted.

    Attributes:
        eta: Its distance from the real axis.
        band: The frequency beyond which errors matter less and less.
        reach: The frequency beyond which they do not matter.
    """

    eta: Float[Array, ""]
    band: Float[Array, ""]
    reach: Float[Array, ""]

    def weights(self, frequencies: Array) -> Array:
        return 1 / (1 + abs(frequencies) / self.band)


class TracedBath(NamedTuple):
    """An environment to be fitted, with the sharp poles of its J if the host could find them."""

    env: Environment
    peaks: Values | None = None

    def singularities(self) -> Singularities:
        centre, poles, is_complete = singularities_of(self.env)
        if self.peaks is None:
            return Singularities(centre, _apart(poles), is_complete)
        return Singularities(centre, _apart(jnp.concatenate([poles, self.peaks])))


def fits_in_program(
    baths: Sequence[TracedBath], duration: Values, band: Values
) -> list[ExponentSum]:
    """The fits for a run of this `duration`, which may be infinite, and frequencies up to `band`.

    All three may be traced. Each fit remembers its environment, so a solver can judge it.
    """
    require_unbatched(baths)
    job = jnp.asarray(duration, float), jnp.asarray(band, float)
    # Environments of one kind go through as a batch, so that their formulas are compiled once.
    kinds: dict[Hashable, list[int]] = {}
    for number, bath in enumerate(baths):
        leaves, structure = jax.tree.flatten(bath)
        kinds.setdefault((structure, *map(np.shape, leaves)), []).append(number)
    fits = {}
    for numbers in kinds.values():
        stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *[baths[k] for k in numbers])
        amplitudes, exponents = _each_fitted(stack, *job)
        for k, c, nu in zip(numbers, amplitudes, exponents, strict=True):
            fits[k] = ExponentSum(c, nu).with_origins(FitOrigin((baths[k].env,), c, nu))
    return [fits[k] for k in range(len(baths))]


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
@full_precision()
def _each_fitted(bath: TracedBath, duration: Array, band: Array) -> tuple[Exponents, Exponents]:
    frozen = jax.lax.stop_gradient((bath, duration, band))
    line, nu = one_member_at_a_time(lambda _: _exponents(*frozen), frozen[1])
    centre, poles, is_complete = bath.singularities()
    grid = jnp.geomspace(0.3 * line.eta, 3 * line.reach, _GRID)
    beside = nu.imag[:, None] + (nu.real + line.eta)[:, None] * _BESIDE
    around = jax.lax.stop_gradient(centre) + jnp.concatenate([-grid, grid])
    frequencies = jnp.concatenate([beside.ravel(), around])
    samples = Samples(line.eta - 1j * frequencies, line.weights(frequencies))
    G = _transform(bath.env)(samples.s)
    return propagate_nan(bath, fitted_terms(samples, G, nu, poles, is_complete))


def _apart(poles: Exponents) -> Exponents:
    """Poles that coincide are parted a little, so that they can follow a change of just one."""
    gap = max(1e-5, 10 * epsilon() ** 0.5) * jax.lax.stop_gradient(poles.real)
    repeats = jnp.tril(abs(poles[:, None] - poles) < gap / 2, -1).sum(axis=1)
    return poles + repeats * gap


def _transform(env: Environment) -> Transform:
    G = laplace_transform(env, jnp)
    return lambda s: G(1j * s)


def _line(G: Transform, duration: Array, band: Array) -> _Line:
    # Bad input is reported by the solver's own checks, and must not be taken for a bad fit.
    band = jnp.where((band > 0) & (band < np.inf), band, 0)
    rate = jnp.where(duration > tiny(), 1 / jnp.maximum(duration, tiny()), band)
    reference = jnp.where(band + rate > 0, band + rate, 1)
    # |G| along the imaginary axis shows the bath's scale, with none of its detail.
    scan = reference * 4.0 ** np.arange(-8, 20)
    bandwidth = scan[jnp.argmax(scan**0.5 * abs(G(scan + 0j)))]
    # A sub-Ohmic bath has no lowest scale, so the system's own stands in for it.
    nearest = max(_NEAREST, epsilon()) * jnp.clip(bandwidth, 1e-2 * reference, reference)
    eta = jnp.where(rate > 0, rate, nearest)
    band = jnp.where(band + rate > 0, 2 * band + 4 * eta, bandwidth)
    return _Line(eta, band, _FASTEST * jnp.maximum(band, bandwidth))


def _exponents(bath: TracedBath, duration: Array, band: Array) -> tuple[_Line, Exponents]:
    """The line for a job, and the exponents, which begin with the known poles."""
    G = _transform(switched_on(bath.env))
    line = _line(G, duration, band)
    centre, poles, is_complete = bath.singularities()
    count = len(poles) + (_TERMS if is_complete else _TERMS_OF_UNKNOWN_SHAPE)
    slowest = _SLOWEST * line.eta
    shares = (np.arange(_RADII)[:, None] + _STAGGER) / _RADII
    fan = slowest * (line.reach / slowest) ** shares * np.exp(1j * _ANGLES) + 1j * centre
    candidates = jnp.concatenate([poles, fan.ravel()])
    falloff = _FALLOFF if is_complete else _FALLOFF_OF_UNKNOWN_SHAPE
    choose = partial(_chosen, line, falloff, count, len(poles))

    def sampled(exponents: Exponents) -> Array:
        return G(line.eta + probes(exponents + line.eta))

    if is_complete:
        return line, choose(candidates, sampled(candidates))
    candidates = jnp.concatenate([candidates, sharp_candidates(bath.env, line.eta)])
    values = sampled(candidates)

    # The candidates of later generations have their places from the start, as copies of the last.
    brood = count * len(_OFFSPRING)
    first_place = len(candidates)
    candidates = jnp.pad(candidates, (0, _GENERATIONS * brood), mode="edge")
    values = jnp.pad(values, ((0, 0), (0, _GENERATIONS * brood)), mode="edge")

    def with_offspring(generation: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        parents = choose(*known)[:, None]
        offspring = (1j * parents.imag + parents.real * _OFFSPRING).ravel()
        place = first_place + generation * brood
        update = partial(jax.lax.dynamic_update_slice_in_dim, start_index=place, axis=-1)
        return update(known[0], offspring), update(known[1], sampled(offspring))

    return line, choose(*jax.lax.fori_loop(0, _GENERATIONS, with_offspring, (candidates, values)))


def _chosen(
    line: _Line, falloff: float, count: int, forced: int, candidates: Exponents, values: Array
) -> Array:
    weights = line.weights(candidates) ** falloff
    return candidates[greedy_choice(candidates + line.eta, values, weights, count, forced)]
