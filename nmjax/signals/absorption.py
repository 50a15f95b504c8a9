"""Absorption from a single ground level under Redfield's equation: N numbers for N pigments.

The bra stays in the ground level, so the coherence is a vector, and obeys

    dσ/dt = −[K₀ + K(t)] σ,    K_ac(t) = Σ_b T_abc ∫₀^t C(s) exp(i(E_c − E_b)s) ds,

in the eigenbasis of H. The sum over the pigments that share a bath is made once, in T = Σ A B.
Time is cut into panels with many nodes. On each, the diagonal is integrated exactly, and the rest
by iteration. Once the baths' memory no longer matters, K(∞) gives the rest of the transform.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Int
from numpy.polynomial import legendre

from nmjax._jax.interrupts import may_go_on
from nmjax._jax.loops import select, skipped_unless
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul, product, times_matrix
from nmjax._jax.shortcuts import bounded_while, shortcut
from nmjax._util.precision import epsilon
from nmjax.integrate.ode import SolverOptions
from nmjax.linalg.eigenbasis import Matrix, differences
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import max_norm
from nmjax.linalg.poles import Poles
from nmjax.linalg.waves import cis, complex_exp
from nmjax.signals.manifolds import Groups, Ladder, Manifold

NODES = 32
_MOST_ITERATIONS = 14
# A panel spans at most so many radians for each node: of the light, and of a mode or a transition.
_RADIANS_OF_LIGHT = 1.2
_RADIANS_OF_MODEL = 1.7
# A batch may take this many times the panels that one member may.
_SHARED_EFFORT = 4
# A panel counts as this many of `max_steps`.
_STEPS_IN_PANEL = 16

Vectors = Complex[Array, "n components"]


class Line(NamedTuple):
    """A one-sided transform, whether the baths' memory ended in time, and whether a line never."""

    values: Complex[Array, " ws"]
    is_settled: Bool[Array, ""]
    is_undamped: Bool[Array, ""]


class _Rule(NamedTuple):
    """Lobatto's nodes on [0, 1], and matrices that act on a row of values at them.

    Attributes:
        integral: Gives the integrals from zero to each node.
        trailing: Gives the last two Legendre coefficients, which show what is not resolved.
    """

    nodes: np.ndarray
    integral: np.ndarray
    trailing: np.ndarray


@cache
def _rule() -> _Rule:
    x = np.r_[-1, legendre.Legendre.basis(NODES - 1).deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(x, NODES - 1))
    integral = legendre.legval(x, legendre.legint(coefficients, lbnd=-1)) / 2
    return _Rule((x + 1) / 2, integral, coefficients[-2:].T)


class _Memory(NamedTuple):
    """What is needed of the baths where no derivative is taken. Each group has one bath.

    Attributes:
        transfer: T.
        influence: How far each exponent, undecayed, can yet move the signal of each level.
        revival: The logarithm of the most by which each can bring a signal back.
    """

    energies: Float[Array, " n"]
    transfer: Complex[Array, "groups n n n"]
    c: Complex[Array, "groups exponents"]
    nu: Complex[Array, "groups exponents"]
    influence: Float[Array, "n groups exponents"]
    revival: Float[Array, "groups exponents"]

    @classmethod
    def of(cls, excited: Manifold, groups: Groups) -> "_Memory":
        energies = jnp.diagonal(excited.h).real
        parts = [(excited.A[np.array(terms)], excited.B[np.array(terms)]) for terms in groups]
        # With the axes (b, a, c), and then (a, c, b).
        transfer = jnp.stack([matmul(A.transpose(2, 1, 0), B.swapaxes(0, 1)) for A, B in parts])
        first = np.array([terms[0] for terms in groups])
        c = excited.c[first]
        nu = excited.nu[first]
        unit = max_norm(nu) + max_norm(energies)
        rates = (nu[:, None, None] + 1j * differences(energies)[..., None]) * (1 / unit)
        lifetimes = jax.lax.rsqrt(squared_modulus(rates)) / unit
        sizes = abs(transfer).max(axis=2)[..., None] * abs(c)[:, None, None]
        influence = (sizes * lifetimes * lifetimes.max(axis=2, keepdims=True)).sum(axis=1)
        # A vibration can bring a signal back, by up to the exponential of its Huang-Rhys factor.
        huang_rhys = sizes.sum(axis=1).max(axis=1) / abs(nu) / abs(nu)
        revival = jnp.where(abs(nu.imag) > nu.real, 2 * huang_rhys, 0)
        return cls(energies, jnp.moveaxis(transfer, 1, 3), c, nu, influence.swapaxes(0, 1), revival)

    def slope(self, t: Float[Array, " nodes"]) -> Complex[Array, "n n nodes"]:
        """dK/dt."""
        groups, size = self.transfer.shape[:2]
        C = matmul(self.c[:, None], complex_exp(-self.nu[..., None] * t))
        phases = cis(self.energies[:, None] * t)
        rows = jnp.moveaxis(self.transfer, 0, 2).reshape(size**2, groups * size)
        sums = matmul(rows, (C * phases.conj()).reshape(groups * size, -1))
        return sums.reshape(size, size, -1) * phases

    def regrowth(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The most by which the coherence can grow after the time t."""
        logarithm = (self.revival * jnp.exp(-self.nu.real * t)).sum()
        return jnp.exp(jnp.minimum(logarithm, 0.9 * np.log(np.finfo(t.dtype).max)))

    def error_of_settling(self, t: Float[Array, ""], sigma: Vectors) -> Float[Array, ""]:
        """How far the signal can come to differ from that of K(∞)."""
        shares = (self.influence * jnp.exp(-self.nu.real * t)).sum(axis=(1, 2))
        return self.regrowth(t) * (abs(sigma).max(axis=1) * jnp.fmin(shares, 1)).sum()

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The fastest oscillation of K, or of a derivative of it."""
        # An exponent rings until it has fallen to exp(−14) = 1e-6.
        ringing = max_norm(jnp.where(self.nu.real * t < 14, self.nu.imag, 0))
        return ringing + jnp.ptp(self.energies)


class _Given(NamedTuple):
    """All that a panel reads.

    Attributes:
        excited: The excited levels, with the couplings counted from their values in the ground.
        constant: K₀.
        covectors: What gives the signal, as its plain product with σ.
    """

    excited: Manifold
    memory: _Memory
    constant: Matrix
    covectors: Vectors
    ws: Float[Array, " ws"]
    tolerance: Float[Array, ""]
    max_step: Float[Array, ""]


class _State(NamedTuple):
    """K, σ and the transform so far, at one time."""

    rates: Matrix
    sigma: Vectors
    transform: Complex[Array, " ws"]


class _Progress(NamedTuple):
    """The members of a batch share the time, the step and the count.

    Attributes:
        effort: The panels that this member would have taken by itself.
        is_sound: Whether it is still finite, and within its share of steps.
    """

    time: Float[Array, ""]
    step: Float[Array, ""]
    count: Int[Array, ""]
    state: _State
    effort: Float[Array, ""]
    is_sound: Bool[Array, ""]
    is_settled: Bool[Array, ""]


def serves(ladder: Ladder) -> bool:
    """Whether the bra of an absorption stays in one level."""
    first = frozenset({(1, 0)})
    is_alone = len(ladder.levels_with(0)) == 1 and ladder.filled_from(first) == first
    return is_alone and not ladder.has_exchange


def absorbed(
    whole: Manifold,
    ladder: Ladder,
    raising: Complex[Array, "components d d"],
    weights: Float[Array, " components"],
    ws: Float[Array, " ws"],
    options: SolverOptions,
) -> Line:
    """Σ weight ∫₀^∞ exp(iωt) ⟨μ(t) μ†(0)⟩ dt, for dipoles of about the size one."""
    (lowest,) = ladder.levels_with(0)
    excited, constant = _seen_from(whole.on(ladder.levels_with(1)), whole.on((lowest,)))
    sigma = matmul(excited.vectors.conj().T, raising[:, :, lowest].T)
    memory = _Memory.of(stop_gradient(excited), ladder.groups)
    tolerance = jnp.maximum(options.rtol, 64 * epsilon())
    given = _Given(excited, memory, constant, weights * sigma.conj(), ws, tolerance, options.max_step)
    strength = (abs(memory.transfer).max(axis=(1, 2, 3)) * abs(memory.c).sum(axis=1)).sum()
    fastest = max_norm(constant) + max_norm(memory.nu) + strength**0.5 + max_norm(ws)
    is_sound = jnp.isfinite(fastest + max_norm(sigma))
    first = _Progress(
        time=jnp.zeros(()),
        step=_shortest(jnp.minimum(NODES / 2 / fastest, options.max_step), is_sound),
        count=jnp.int32(0),
        state=_State(jnp.zeros_like(constant), sigma, jnp.zeros(len(ws), complex)),
        effort=jnp.zeros(()),
        is_sound=is_sound,
        is_settled=jnp.bool(False),
    )
    panels = max(options.max_steps // _STEPS_IN_PANEL, min(options.max_steps, 64))
    most = min(_SHARED_EFFORT * panels, np.iinfo(np.int32).max)

    def goes_on(now: _Progress) -> Bool[Array, ""]:
        return now.is_sound & ~now.is_settled & (now.count < most) & may_go_on(now.count)

    advanced = partial(_advanced, ladder.groups, panels)
    last = bounded_while(goes_on, advanced, given, first, most)
    limit = constant + matmul(excited.A, excited.settled(ladder.groups)).sum(axis=0)
    tail = Poles.of(limit, given.covectors, last.state.sigma, _scale(given, last.time))
    values = last.state.transform + cis(ws * last.time) * tail.transform(ws)
    return Line(values, last.is_settled | ~is_sound, tail.has_undamped_line(ws))


def _seen_from(excited: Manifold, ground: Manifold) -> tuple[Manifold, Matrix]:
    """The excited levels with their couplings counted from those of the ground, and K₀."""
    one = jnp.eye(excited.size)
    A = excited.A - ground.A * one
    # The baths are displaced by the ground level, and stay so.
    shifts = (ground.B[:, 0, 0] * (ground.c / ground.nu).sum(axis=1)).imag
    h = excited.h + (excited.mean - ground.mean) * one + 2 * (shifts[:, None, None] * A).sum(axis=0)
    loss = excited.loss + ground.loss * one - (excited.jumps * ground.jumps.conj()).sum(axis=0)
    return excited._replace(A=A, B=excited.B - ground.B * one), 1j * h + loss


def _scale(given: _Given, time: Float[Array, ""]) -> Float[Array, ""]:
    """The size of the rates and frequencies of which the generator is a sum."""
    memory = given.memory
    areas = abs(memory.c) / jnp.maximum(abs(memory.nu), 1 / time)
    rate = (abs(memory.transfer).max(axis=(1, 2, 3)) * areas.sum(axis=1)).sum()
    scale = max_norm(given.constant) + rate
    return jnp.where(scale > 0, scale, 1 / time)


def _shortest(step: Float[Array, ""], counts: Bool[Array, ""]) -> Float[Array, ""]:
    """The least among the members of a batch that count."""
    return -unvmap_max(jnp.where(counts, -stop_gradient(step), -jnp.inf))


def _advanced(groups: Groups, most: int, given: _Given, last: _Progress) -> _Progress:
    """Try one panel, and choose the length of the next."""
    state, error = _panel(groups, given, last)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    is_accepted = ~unvmap_max(last.is_sound & (error > 1))
    state = select(is_accepted & last.is_sound, state, last.state)
    time = jnp.where(is_accepted, last.time + last.step, last.time)
    sigma, ws = stop_gradient((state.sigma, given.ws))
    limits = [
        last.step * jnp.clip((0.2 / error) ** (2 / NODES), 0.3, 3),
        NODES * _RADIANS_OF_LIGHT / max_norm(ws),
        NODES * _RADIANS_OF_MODEL / given.memory.frequency(time),
        given.max_step,
    ]
    wanted = jnp.stack(limits).min()
    effort = last.effort + jnp.minimum(last.step / wanted, 1)
    is_settled = given.memory.error_of_settling(time, sigma) <= given.tolerance
    is_settled = jnp.where(last.is_sound, is_settled, last.is_settled)
    is_sound = last.is_sound & (is_settled | (effort < most)) & (max_norm(sigma) < 1 / epsilon())
    step = _shortest(wanted, is_sound)
    return _Progress(time, step, last.count + 1, state, effort, is_sound, is_settled)


def _panel(groups: Groups, given: _Given, last: _Progress) -> tuple[_State, Float[Array, ""]]:
    """The state after the next step, and its error in units of the tolerance."""
    rule = _rule()
    t = last.time + last.step * rule.nodes
    integral = last.step * rule.integral
    start = last.state
    arguments = given.excited, given.memory, stop_gradient(start.rates), t, integral
    rates = shortcut(_by_quadrature, partial(_in_closed_form, groups), *arguments)
    generator = rates + given.constant[..., None]
    exponents = _integrated(jnp.diagonal(generator).T, integral)
    decayed = complex_exp(-exponents)[:, None]
    undone = complex_exp(exponents)[:, None]
    mixing = jnp.where(np.eye(len(rates), dtype=bool)[..., None], 0, generator)
    size = max_norm(start.sigma)
    size = jnp.where(size > 0, size, 1)
    # An error counts for as much as the coherence can still be.
    allowed = given.tolerance / jnp.minimum(size * given.memory.regrowth(t[-1]), 1)
    allowed = jnp.minimum(allowed, given.tolerance**0.5)

    def iterated(known: tuple[Array, Array]) -> tuple[Array, Array]:
        slow, _ = known
        better = start.sigma[..., None] - _integrated(
            undone * product(mixing, decayed * slow), integral
        )
        return better, _largest(better - slow) / size

    def if_needed(known: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        return skipped_unless(last.is_sound & (known[1] > allowed), iterated, known), None

    guess = jnp.broadcast_to(start.sigma[..., None], (*start.sigma.shape, NODES))
    slow, change = jax.lax.scan(if_needed, (guess, jnp.inf), length=_MOST_ITERATIONS)[0]
    sigma = decayed * slow
    signal = (given.covectors[..., None] * sigma).sum(axis=(0, 1))
    waves = cis(t[:, None] * given.ws)
    transform = start.transform + matmul((signal * integral[:, -1])[None], waves)[0]
    # The quadrature of the signal has twice the order of the rest.
    errors = [change, _unresolved(exponents), _unresolved(slow) / size, (_unresolved(sigma) / size) ** 2]
    return _State(rates[..., -1], sigma[..., -1], transform), jnp.stack(errors).max() / allowed


def _integrated(values: Array, integral: Float[Array, "nodes nodes"]) -> Array:
    return jax.lax.complex(times_matrix(values.real, integral), times_matrix(values.imag, integral))


def _largest(values: Array) -> Float[Array, ""]:
    values = stop_gradient(values)
    return jnp.maximum(abs(values.real), abs(values.imag)).max()


def _unresolved(values: Array) -> Float[Array, ""]:
    return _largest(_integrated(stop_gradient(values), jnp.asarray(_rule().trailing, float)))


def _by_quadrature(
    _: Manifold, memory: _Memory, first: Matrix, t: Float[Array, " nodes"], integral: Array
) -> Complex[Array, "n n nodes"]:
    return first[..., None] + _integrated(memory.slope(t), integral)


def _in_closed_form(
    groups: Groups, excited: Manifold, _: _Memory, first: Matrix, t: Array, integral: Array
) -> Complex[Array, "n n nodes"]:
    """K by a way that is slower, and has derivatives in H at equal levels too."""
    filtered = excited.recalled(groups, t, None).reshape(len(t), -1, excited.size)
    outer = excited.A.swapaxes(0, 1).reshape(excited.size, -1)
    return jnp.moveaxis(matmul(outer, filtered), 0, -1)
