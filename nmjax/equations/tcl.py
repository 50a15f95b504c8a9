"""The time-convolutionless equations of order four and higher."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmjax.equations.channels import sum_runs
from nmjax.equations.evolution import Dissipators, Evolution, Scales
from nmjax.equations.frame import Frame, Moment
from nmjax.equations.hierarchy import Mode, find_modes
from nmjax.equations.limits import require_memory
from nmjax.equations.method import Method, Superoperators, require_count
from nmjax.equations.problem import Problem
from nmjax.equations.readout import Trajectory
from nmjax.equations.redfield import (
    Redfield,
    decayed_terms,
    outer_commutator,
    term_memory,
    total_memory,
)
from nmjax.equations.tcl_recursion import RecursiveEquation, require_recursion_fits
from nmjax.numerics.matrices import Stack, commutator, dagger
from nmjax.numerics.ode import Tier, Track, stationary
from nmjax.numerics.products import product
from nmjax.numerics.superoperators import matrix_of

MAX_ORDER = 12


class TCL(Method):
    """dρ/dt = L(t) ρ, with L expanded to the given order in the coupling.

    The error falls as the bath's strength to the power order/2 + 1. Order 2 is `Redfield`. Order
    4 carries m d⁴ numbers for m terms, and m² d² more under driving. Higher orders carry a map
    of d⁴ numbers for each operator of the hierarchy at depth order/2. States can lose positivity.

    Attributes:
        order: An even number from 2 to 12.
    """

    order: int = eqx.field(default=4, static=True)
    _modes: tuple[Mode, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        require_count(self.order, "order", 2)
        if self.order % 2 or self.order > MAX_ORDER:
            raise ValueError(
                f"`order` must be even and at most {MAX_ORDER}, but got {self.order}. Odd orders "
                "vanish for a Gaussian bath, and beyond the limit HEOM is cheaper."
            )

    @property
    def name(self) -> str:
        return f"TCL{self.order}"

    def prepare(self, problem: Problem, members: int) -> Method:
        self.require_exponents(problem)
        if self.order == 2:
            return Redfield(**self.options).prepare(problem, members)
        self.require_bosons(problem)
        if self.order > 4:
            modes = find_modes(problem)
            require_recursion_fits(len(modes), self.order, problem.dimension, members)
            return TCL(self.order, _modes=modes, **self.options)
        terms, size = problem.terms, problem.dimension**2
        partners = terms if problem.is_driven else len(problem.baths)
        require_memory(
            members * 16 * 8 * terms * size * (size + partners),
            f"TCL4 with {terms} terms in dimension {problem.dimension}",
            "Fit with fewer terms, truncate the system, or split a batch with `nm.sweep`.",
        )
        return self

    def evolve(self, problem: Problem, ts: Float[Array, " times"]) -> Trajectory:
        frame = Frame(problem, ts[-1])
        if self.order == 4:
            equation = _FourthOrder(frame, Scales(frame))
        else:
            equation = RecursiveEquation(frame, Scales(frame), self._modes, self.order // 2)
        return equation.integrate(ts, self.control(problem, ts))

    def stationary(self, problem: Problem) -> tuple[Frame, Superoperators]:
        frame = Frame(problem, jnp.ones(()))
        now = frame.at(jnp.zeros(1))
        if self.order > 4:
            equation = RecursiveEquation(frame, Scales(frame), self._modes, self.order // 2)
            return frame, matrix_of(equation.dissipators(now, stationary), problem.dimension)
        each = _dissipators(now, stationary, *_by_decay(now, stationary, 1.0), 1.0)
        return frame, now.channels.by_coupling(matrix_of(each, problem.dimension))


class _FourthOrder(Evolution):
    def motion(self, now: Moment, track: Track) -> tuple[Stack, Callable[[], Stack]]:
        unit = self.scales.memory
        auxiliaries = _by_decay if self.frame.problem.is_driven else _by_quadrature
        each = _dissipators(now, track, *auxiliaries(now, track, unit), unit)
        rho = self.track_state(now, track, each)
        return rho, lambda: now.channels.by_coupling(each(rho))


def _by_decay(now: Moment, track: Track, unit: Array | float) -> tuple[Stack, Stack]:
    """X_k, and Y_kl summed over the terms l of each channel b, with the axes (b, k)."""
    channels, X = now.channels, term_memory(now, track, unit)
    inner = commutator(channels.B[:, None], X)
    source = channels.c.reshape(-1, 1, 1, 1, 1) * inner[channels.owner]
    decay = channels.nu[:, None] + channels.nu
    Y = track(now.tier(jnp.zeros_like(source[..., 0]), decay=decay, source=source, unit=unit**2))
    is_white = np.isin(np.arange(len(inner)), channels.white).reshape(-1, 1, 1, 1, 1)
    return X, sum_runs(Y, channels.sizes) + is_white * inner / 2


def _by_quadrature(now: Moment, track: Track, unit: Array | float) -> tuple[Stack, Stack]:
    """The same for a constant H, where dY_bk/dt = [Λ_b, dX_k/dt] and no pair of terms is needed."""
    channels = now.channels
    slope = decayed_terms(now) * now.rotation.backward(channels.B)[channels.owner]
    X = track(Tier(jnp.zeros_like(slope[..., 0]), source=slope, unit=unit))
    source = commutator(total_memory(channels, X)[:, None], slope)
    return X, track(Tier(jnp.zeros_like(source[..., 0]), source=source, unit=unit**2))


def _dissipators(now: Moment, track: Track, X: Stack, Y: Stack, unit: Array | float) -> Dissipators:
    """Tracks the maps W_k, and gives ρ → −[A, Λρ + W(ρ)] + h.c. for each channel."""
    channels, memory = now.channels, total_memory(now.channels, X)
    A, identity = channels.A[:, None], jnp.eye(X.shape[-2])[..., None]
    left = product(commutator(A, X), memory[:, None]) + product(A, Y)
    source = (_sandwich(commutator(dagger(A), X), dagger(memory)[:, None]) + _sandwich(Y, A)).sum(
        axis=0
    ) - _sandwich(left.sum(axis=0), identity)
    initial = jnp.zeros_like(source[..., 0])
    W = track(now.tier(initial, decay=channels.nu, source=source, is_map=True, unit=unit))
    maps = channels.by_channel(W) + _sandwich(memory, identity)

    def apply(rho: Stack) -> Stack:
        inner = jnp.sum(maps * rho[:, :, None, None], axis=(1, 2))
        return outer_commutator(channels, channels.A, inner)

    return apply


def _sandwich(left: Stack, right: Stack) -> Array:
    """The map σ → left σ right, with the axes (..., p, q, a, b) of `Moment.tier`."""
    return jnp.swapaxes(left, -3, -2)[..., :, None, :, None, :] * right[..., None, :, None, :, :]
