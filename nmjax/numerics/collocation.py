"""One collocation step through a cascade of tiers.

A step solves for the values at all its nodes at once, so each array operation works on a whole
vector of times. The equations are linear, and are solved by Picard's iteration, with the stiff
diagonal part inverted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from nmjax.numerics.matrices import largest
from nmjax.numerics.ode import ALL, ODE, Control, Tier, Values
from nmjax.numerics.primitives import shared_max, stored
from nmjax.numerics.products import times_matrix
from nmjax.numerics.radau import tableau
from nmjax.precision import epsilon

MAX_ITERATIONS = 48
_MAX_ITERATIONS_IN_REPLAY = 200
# Truncating the iteration errs at every step, and these errors add up.
_ITERATION_TOLERANCE = 0.03
_DIVERGED = 1e4


class Step(NamedTuple):
    """The outcome of a step.

    Attributes:
        nodes: Each tier at the nodes.
        values: What `flow` returned at the nodes.
        error: The estimated error over the tolerance. Tiers that hold NaN are left out.
        iterations: The most that a tier took, and `MAX_ITERATIONS` or more if one failed.
        gain: If asked for, an estimate of the largest norm among the maps that are not stiff.
    """

    nodes: list[Values]
    values: PyTree
    error: Float[Array, ""]
    iterations: Int[Array, ""]
    gain: Float[Array, ""]

    @property
    def state(self) -> list[Array]:
        """Each tier at the end."""
        return [y[..., -1] for y in self.nodes]


def take_step(
    ode: ODE,
    control: Control,
    state: list[Array],
    segment: Int[Array, ""],
    start: Float[Array, ""],
    length: Float[Array, ""],
    *,
    is_replay: bool = False,
    solved: list[Values] | None = None,
    with_gain: bool = False,
) -> Step:
    """Advance every tier.

    Only a replay can be differentiated. It cannot be rejected, so it fails with NaN. Given each
    tier `solved` at the nodes, it iterates for the derivatives alone.
    """
    nodes = tableau().nodes
    tolerance = jnp.maximum(_ITERATION_TOLERANCE * control.rtol, 8 * epsilon())
    found, errors, counts, gains = [], [jnp.zeros(())], [jnp.zeros((), jnp.int32)], [jnp.zeros(())]

    def track(tier: Tier) -> Values:
        before = state[len(found)][..., None]
        y = jnp.broadcast_to(before, (*before.shape[:-1], len(nodes)))
        if tier.source is not None:
            y += length * times_matrix(jnp.broadcast_to(tier.source, y.shape), tableau().integrate)
        if not tier.is_quadrature:
            system = _System(tier, length, tolerance, is_replay)
            if solved is not None:
                y = system.solved_by(y, solved[len(found)])
            elif is_replay:
                y = system.solve_differentiably(y)
            else:
                y, count = system.solve(y)
                counts.append(count)
        if not is_replay:
            size = jnp.maximum(largest(before), largest(y[..., -1]))
            allowed = control.atol * tier.unit + control.rtol * size
            errors.append(largest(y[..., :1] - before) / allowed)
        if with_gain:
            gains.extend(map(largest, tier.gentle_terms(_probe(y))))
        found.append(jnp.where(nodes == 0, before, y))
        return found[-1]

    values = ode.flow(start + length * nodes, segment, track)
    error, gain = reduce(jnp.fmax, errors), reduce(jnp.fmax, gains)
    iterations = shared_max(reduce(jnp.maximum, counts))
    return Step(found, values, error, iterations, gain)


def _probe(like: Values) -> Values:
    """Numbers of size one that have no structure."""
    index = jnp.arange(like[..., 0].size, dtype=float).reshape(*like.shape[:-1], 1)
    probe = jnp.exp(1j * np.sqrt(2) * (index % 1009) ** 2)
    return jnp.broadcast_to(probe if jnp.iscomplexobj(like) else probe.real, like.shape)


@dataclass(frozen=True)
class _System:
    """y = known + ∫ (the tier's linear part)(y), at the nodes."""

    tier: Tier
    length: Array
    tolerance: Array
    is_replay: bool

    def solve(self, known: Values) -> tuple[Values, Array]:
        """The solution, and the number of iterations."""
        return self._invert(self._integral, tableau().to_modes, tableau().from_modes, known)

    def solve_differentiably(self, known: Values) -> Values:
        into, back = tableau().from_modes.T, tableau().to_modes.T
        return jax.lax.custom_linear_solve(
            self._left_side,
            known,
            lambda _, known: self.solve(known)[0],
            lambda _, known: self._invert(self._transposed, into, back, known)[0],
        )

    def solved_by(self, known: Values, solution: Values) -> Values:
        """`solution`, with the derivatives that it has as such."""
        return jax.lax.custom_root(
            lambda y: self._left_side(y) - known,
            solution,
            lambda _, solution: solution,
            lambda _, change: self.solve_differentiably(change),
        )

    def _left_side(self, y: Values) -> Values:
        return y - self._integral(y, with_dormant=True)

    def _integral(self, y: Values, part: slice = ALL, with_dormant: bool = False) -> Values:
        slope = self.tier.linear_part(y, part, with_dormant)
        return self.length * times_matrix(slope, tableau().integrate)

    def _transposed(self, y: Values, part: slice = ALL) -> Values:
        return jax.linear_transpose(self._integral, y)(y)[0][part]

    def _invert(
        self, apply: Callable, into: np.ndarray, back: np.ndarray, known: Values
    ) -> tuple[Values, Array]:
        rates, split, stopping = self.tier.rates, self.tier.split, (self.tolerance, self.is_replay)
        if rates is None:
            return _iterate(lambda y: known + apply(y), known, *stopping, is_stiff=False)
        damping = stored(1 / (1 + self.length * rates * tableau().eigenvalues))

        def improved(y: Values, part: slice) -> Values:
            modes = times_matrix(known[part] + apply(y, part) - y[part], into)
            return y[part] + times_matrix(damping[part] * modes, back)

        def improve(y: Values) -> Values:
            if split is None:
                return improved(y, ALL)
            for part, first in ((slice(None, split), 0), (slice(split, None), split)):
                y = stored(jax.lax.dynamic_update_slice_in_dim(y, improved(y, part), first, 0))
            return y

        return _iterate(improve, known, *stopping, is_stiff=True)


def _iterate(
    improve: Callable[[Values], Values],
    guess: Values,
    tolerance: Array,
    is_replay: bool,
    is_stiff: bool,
) -> tuple[Values, Array]:
    limit = _MAX_ITERATIONS_IN_REPLAY if is_replay else MAX_ITERATIONS
    size = largest(guess)
    # The change is smooth in time, so a few nodes show its size.
    sample = np.s_[..., :: (guess.shape[-1] - 1) // 3]

    def repeat(carry: tuple[Values, Array, Array, Array]) -> tuple[Values, Array, Array, Array]:
        y, before, count, _ = carry
        old = stored(y[sample])
        better = stored(improve(y))
        change = largest(better[sample] - old)
        left = change * jnp.fmin(1, 3 * change / before)
        # Stiff decay leaves the solution far smaller than the first guess.
        allowed = tolerance * (largest(better[sample]) if is_stiff else size)
        # NaN compares false, so a member of a batch that has failed holds nobody back.
        verdict = shared_max((left > allowed).astype(jnp.int32) + (change > _DIVERGED * size))
        # After the first pass of a stiff tier, the change says nothing of the rate of convergence.
        before = jnp.where(is_stiff & (count == 0), 0, change)
        return better, before, jnp.where(verdict == 2, limit, count + 1), verdict > 0

    first = guess, jnp.zeros(()), jnp.int32(0), jnp.bool(True)
    y, _, count, is_unsettled = jax.lax.while_loop(lambda c: c[3] & (c[2] < limit), repeat, first)
    return (jnp.where(is_unsettled, jnp.nan, y) if is_replay else y), count
