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

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.interrupts import may_go_on
from nmjax._jax.loops import select
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import matmul, times_matrix
from nmjax._jax.shortcuts import bounded_while, shortcut
from nmjax._util.device import choices
from nmjax._util.precision import epsilon, tiny
from nmjax.integrate.ode import SolverOptions
from nmjax.linalg.eigenbasis import Matrix, differences
from nmjax.linalg.integrals import squared_modulus
from nmjax.linalg.matrices import max_norm
from nmjax.linalg.poles import Poles
from nmjax.linalg.split import Split, contracted
from nmjax.linalg.waves import cis, complex_exp
from nmjax.signals.manifolds import Groups, Ladder, Manifold

_NODES = 32
_MOST_ITERATIONS = 14
# A panel spans at most so many radians for each node: of the light, and of a mode or a transition.
_RADIANS_OF_LIGHT = 1.2
_RADIANS_OF_MODEL = 1.9
# What a panel leaves unresolved is fast and small, and moves a spectrum this many times less.
_LENIENCY = 30
# A batch may take this many times the panels that one member may.
_SHARED_EFFORT = 4
# A panel counts as this many of `max_steps`.
_STEPS_IN_PANEL = 16

Vectors = Complex[Array, "n components"]


class Line(NamedTuple):
    """A one-sided transform, whether the memory ended in time, and whether a line is undamped."""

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
def _rule(dtype: np.dtype) -> _Rule:
    x = np.r_[-1, legendre.Legendre.basis(_NODES - 1).deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(x, _NODES - 1))
    integral = legendre.legval(x, legendre.legint(coefficients, lbnd=-1)) / 2
    return _Rule(*(part.astype(dtype) for part in ((x + 1) / 2, integral, coefficients[-2:].T)))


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
    influence: Float[Array, "n groups*exponents"]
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
        influence = influence.swapaxes(0, 1).reshape(len(energies), -1)
        # A vibration can bring a signal back, by up to the exponential of its Huang-Rhys factor.
        huang_rhys = sizes.sum(axis=1).max(axis=1) / abs(nu) / abs(nu)
        revival = jnp.where(abs(nu.imag) > nu.real, 2 * huang_rhys, 0)
        return cls(energies, jnp.moveaxis(transfer, 1, 3), c, nu, influence, revival)

    def slope(self, t: Float[Array, " nodes"]) -> Split:
        """dK/dt, `(n, n, nodes)`."""
        groups, size = self.transfer.shape[:2]
        terms = Split.of(complex_exp(-self.nu[..., None] * t)).stored()
        C = (Split.of(self.c[:, None]) @ terms).stored()
        phases = _waves(self.energies[:, None] * t)
        columns = (C * phases.conj()).each(lambda x: x.reshape(groups * size, -1)).stored()
        rows = Split.of(jnp.moveaxis(self.transfer, 0, 2).reshape(size**2, -1)).stored()
        if groups * size > choices().largest_unrolled:
            sums = rows @ columns
        else:
            sums = contracted(rows[..., None], columns[None], 1).stored()
        return sums.each(lambda x: x.reshape(size, size, -1)) * phases

    def regrowth(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The most by which the coherence can grow after the time t."""
        logarithm = (self.revival * jnp.exp(-self.nu.real * t)).sum()
        return jnp.exp(jnp.minimum(logarithm, 0.9 * np.log(np.finfo(t.dtype).max)))

    def error_of_settling(self, t: Float[Array, ""], sigma: Vectors) -> Float[Array, ""]:
        """How far the signal can come to differ from that of K(∞)."""
        shares = matmul(self.influence, fusion_barrier(jnp.exp(-self.nu.real * t).reshape(-1, 1)))[
            :, 0
        ]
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
    max_step: float | Array


class _State(NamedTuple):
    """K, σ and the transform so far, at one time."""

    rates: Matrix
    sigma: Vectors
    transform: Complex[Array, " ws"]


class _Iterate(NamedTuple):
    """σ at the nodes without its diagonal motion, its last change, and the next to expect."""

    slow: Split
    change: Float[Array, ""]
    error: Float[Array, ""]
    count: Int[Array, ""]


class _Mixing(NamedTuple):
    """The integral equation of a panel: the start, the off-diagonal K, and the diagonal motion.

    Attributes:
        aim: The error at which the iteration ends, relative to the `size` of the start.
    """

    first: Split
    mixing: Split
    decayed: Split
    undone: Split
    integral: Float[Array, "nodes nodes"]
    size: Float[Array, ""]
    aim: Float[Array, ""]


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
    given = _Given(
        excited, memory, constant, weights * sigma.conj(), ws, tolerance, options.max_step
    )
    strength = (abs(memory.transfer).max(axis=(1, 2, 3)) * abs(memory.c).sum(axis=1)).sum()
    fastest = max_norm(constant) + max_norm(memory.nu) + strength**0.5 + max_norm(ws)
    is_sound = jnp.isfinite(fastest + max_norm(sigma))
    first = _Progress(
        time=jnp.zeros(()),
        step=_shortest(jnp.minimum(_NODES / 2 / fastest, options.max_step), is_sound),
        count=jnp.int32(0),
        state=_State(jnp.zeros_like(constant), sigma, jnp.zeros(len(ws), complex)),
        effort=jnp.zeros(()),
        is_sound=is_sound,
        is_settled=jnp.bool(False),
    )
    panels = max(options.max_steps // _STEPS_IN_PANEL, min(options.max_steps, 64))
    most = min(_SHARED_EFFORT * panels, np.iinfo(np.int32).max)

    def goes_on(_: _Given, now: _Progress) -> Bool[Array, ""]:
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
        last.step * jnp.clip((0.3 / error) ** (2 / _NODES), 0.3, 2.5),
        _NODES * _RADIANS_OF_LIGHT / max_norm(ws),
        _NODES * _RADIANS_OF_MODEL / given.memory.frequency(time),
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
    rule = _rule(last.step.dtype)
    t = last.time + last.step * rule.nodes
    integral = last.step * rule.integral
    start = last.state
    arguments = given.excited, given.memory, stop_gradient(start.rates), t, integral
    rates = shortcut(_by_quadrature, partial(_in_closed_form, groups), *arguments)
    constant = Split.of(given.constant[..., None])
    levels = np.arange(len(start.sigma))
    exponents = _integrated(rates[levels, levels] + constant[levels, levels], integral)
    phases = _waves(-exponents.imag)
    decayed = phases.scaled(jnp.exp(-exponents.real)).stored()[:, None]
    undone = phases.conj().scaled(jnp.exp(exponents.real)).stored()[:, None]
    mixing = (rates + constant).scaled((levels[:, None] != levels)[..., None]).stored()
    first = Split.of(start.sigma[..., None]).stored()
    size = jnp.maximum(max_norm(start.sigma), tiny())
    # An error counts for as much as the coherence can still be.
    allowed = given.tolerance / jnp.minimum(size * given.memory.regrowth(t[-1]), 1)
    allowed = jnp.minimum(_LENIENCY * allowed, given.tolerance**0.5)
    aim = jnp.where(last.is_sound, allowed / _LENIENCY, jnp.inf)
    equation = _Mixing(first, mixing, decayed, undone, integral, size, aim)
    guess = _Iterate(
        first.scaled(np.ones(_NODES)), jnp.zeros(()), jnp.full((), jnp.inf), jnp.int32(0)
    )
    found = bounded_while(_is_rough, _iterated, equation, guess, _MOST_ITERATIONS)
    sigma = (decayed * found.slow).each(lambda x: x.reshape(-1, _NODES)).stored()
    signal = (Split.of(given.covectors.reshape(1, -1)) @ sigma).scaled(integral[:, -1])
    waves = _waves(t[:, None] * given.ws)
    transform = start.transform + (signal @ waves).joined[0]
    errors = [
        _LENIENCY * found.error / 10,
        _unresolved(exponents),
        _unresolved(found.slow) / size,
        # The quadrature of the signal has twice the order of the rest.
        (_unresolved(sigma) / size) ** 2,
    ]
    end = _State(rates[..., -1].joined, sigma[:, -1].joined.reshape(start.sigma.shape), transform)
    return end, jnp.stack(errors).max() / allowed


def _is_rough(equation: _Mixing, known: _Iterate) -> Bool[Array, ""]:
    return (known.error > equation.aim) & (known.count < _MOST_ITERATIONS)


def _iterated(equation: _Mixing, known: _Iterate) -> _Iterate:
    sigma = (equation.decayed * known.slow).stored()
    mixed = contracted(equation.mixing[:, :, None], sigma[None], 1).stored()
    slow = equation.first - _integrated(equation.undone * mixed, equation.integral)
    change = _sampled(slow - known.slow).largest() / equation.size
    return _Iterate(slow, change, change * jnp.fmin(change / known.change, 1), known.count + 1)


def _waves(angles: Float[Array, "... nodes"]) -> Split:
    """exp(i angles). `cis` would take too few of them in one member to be worth its series."""
    return Split.of(complex_exp(jax.lax.complex(jnp.zeros_like(angles), angles))).stored()


def _integrated(values: Split, integral: Float[Array, "nodes nodes"]) -> Split:
    return values.each(lambda x: times_matrix(x, integral))


def _sampled(values: Split) -> Split:
    """At the middle node and the last, which show well enough how an iteration changes."""
    return values[..., _NODES // 2 - 1 :: _NODES // 2]


def _unresolved(values: Split) -> Float[Array, ""]:
    return _integrated(
        stop_gradient(values), jnp.asarray(_rule(values.real.dtype).trailing)
    ).largest()


def _by_quadrature(
    _: Manifold, memory: _Memory, first: Matrix, t: Float[Array, " nodes"], integral: Array
) -> Split:
    return Split.of(first[..., None]).stored() + _integrated(memory.slope(t), integral)


def _in_closed_form(
    groups: Groups, excited: Manifold, _: _Memory, first: Matrix, t: Array, integral: Array
) -> Split:
    """K by a way that is slower, and has derivatives in H at equal levels too."""
    filtered = excited.recalled(groups, t, None).reshape(len(t), -1, excited.size)
    outer = excited.A.swapaxes(0, 1).reshape(excited.size, -1)
    return Split.of(jnp.moveaxis(matmul(outer, filtered), 0, -1))
