"""One collocation step through a cascade of linear equations.

On a step of length h, collocation asks that y = y₀ + h ∫ (slope) hold at every node, with the
integral taken of the polynomial through the slopes: y = y₀ + h f(y) M, for a constant matrix M.
All the nodes are solved for at once, so each array operation works on a whole vector of times.

With f(y) = −D y + A(y) + s and a diagonal D, Picard's iteration repeats y ← y₀ + h f(y) M. It
diverges where hD is large. So the residual is first divided by 1 + hD M, which is elementwise in
the eigenbasis of M. What is left converges at a rate set by hA alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from nmjax._jax.barriers import fusion_barrier
from nmjax._jax.loops import while_in_rounds
from nmjax._jax.primitives import unvmap_max
from nmjax._jax.products import times_matrices, times_matrix
from nmjax._util.precision import epsilon
from nmjax.integrate.newton import step_inverse
from nmjax.integrate.ode import Cascade, LinearODE, SolverOptions, State, Values
from nmjax.integrate.radau import Tableau, interpolation, tableau
from nmjax.integrate.stepper import MIN_FACTOR, StepInterval, StepOutcome, Stepper
from nmjax.linalg.matrices import max_norm, max_norms, structureless

# Picard's terms grow as (hA)ⁿ/n! before they fall. A step that needs more has lost digits to that.
_MAX_ITERATIONS = 48
# A replayed step cannot be rejected, and a derivative may converge more slowly than the solution.
_MAX_ITERATIONS_IN_REPLAY = 200
# A share of rtol. Truncating the iteration errs at every step, and these errors add up.
_ITERATION_TOLERANCE = 0.03
# A change this many times the first guess would cost four digits to cancel.
_DIVERGED = 1e4
# Picard's iteration needs more passes as steps grow, and its terms cancel more. Aiming well under
# the most leaves room for the count to rise from one step to the next without a rejection.
_TARGET_ITERATIONS = 28
# The usual bound on the growth of a step, and the usual safety factor (Hairer and Wanner, IV.8).
_MAX_FACTOR = 4.0
_SAFETY = 0.9


class _AtNodes(NamedTuple):
    """The polynomial through these values at the nodes."""

    values: PyTree

    def at(self, fractions: Float[Array, " points"]) -> PyTree:
        size = jax.tree.leaves(self.values)[0].shape[-1]
        weights = interpolation(fractions, tableau(size).nodes)
        return jax.tree.map(lambda y: times_matrix(y, weights), self.values)


@dataclass(frozen=True)
class Collocation(Stepper):
    """Radau collocation. A replay cannot be rejected, so it fails with NaN."""

    rule: Tableau

    @property
    def nodes(self) -> np.ndarray:
        return self.rule.nodes

    def step(
        self,
        ode: Cascade,
        options: SolverOptions,
        state: State,
        segment: Int[Array, ""],
        interval: StepInterval,
        *,
        is_replay: bool = False,
        known_nodes: dict[str, Values] | None = None,
        with_substep: bool = False,
    ) -> StepOutcome:
        nodes = self.nodes
        start, length, _ = interval
        tolerance = jnp.maximum(_ITERATION_TOLERANCE * options.rtol, 8 * epsilon())
        found = {}
        errors = []
        counts = []
        gains = []

        def solve_block(name: str, block: LinearODE) -> Values:
            before = state[name][..., None]
            y = jnp.broadcast_to(before, (*before.shape[:-1], len(nodes)))
            if block.source is not None:
                y += length * times_matrix(
                    jnp.broadcast_to(block.source, y.shape), self.rule.integrate
                )
            is_inverted = options.is_stiff and block.apply is not None
            if not block.is_quadrature:
                system = _System(self.rule, block, length, tolerance, is_replay, is_inverted)
                if known_nodes is not None:
                    y = system.with_derivatives(y, known_nodes[name])
                elif is_replay:
                    y = system.solve_differentiably(y)
                else:
                    y, count = system.solve(y)
                    counts.append(count)
            if not is_replay and block.unit is not None:
                # The first node holds the error estimate in place of the start: see `Tableau`.
                size = jnp.maximum(max_norm(before), max_norm(y[..., -1]))
                allowed = options.atol * block.unit + options.rtol * size
                errors.append(max_norm(y[..., :1] - before) / allowed)
            if with_substep and block.gain is not None:
                gains.append(block.gain)
            elif with_substep and not is_inverted:
                probe = jnp.broadcast_to(structureless(before), y.shape)
                gains.extend(map(max_norm, block.nonstiff_terms(probe)))
            found[name] = jnp.where(nodes == 0, before, y)
            return found[name]

        values = ode.right_hand_side(start + length * nodes, segment, solve_block)
        # `fmax` passes over NaN, so a block that has failed has no say.
        error = reduce(jnp.fmax, errors, 0.0)
        gain = reduce(jnp.fmax, gains, 0.0)
        is_bad, factor = _judge(error, reduce(jnp.maximum, counts, 0), order=len(nodes))
        step = StepOutcome(found, _AtNodes(values), is_bad, factor)
        if with_substep:
            return step._replace(longest_substep=_longest_substep(ode, options, start, gain))
        return step


def _judge(
    error: ArrayLike, iterations: ArrayLike, order: int
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether to reject a step, and the factor for the length of the next."""
    error = jnp.asarray(error)
    iterations = jnp.asarray(iterations)
    is_bad = (error > 1) | (iterations >= _MAX_ITERATIONS)
    factor = jnp.minimum(_SAFETY * error ** (-1 / order), _TARGET_ITERATIONS / iterations)
    return is_bad, jnp.clip(factor, MIN_FACTOR, jnp.where(is_bad, 0.8, _MAX_FACTOR))


def _longest_substep(
    ode: Cascade, options: SolverOptions, start: Float[Array, ""], gain: ArrayLike
) -> Float[Array, ""]:
    """A solution at rest allows steps that its derivative does not.

    `gain` is an estimate of the largest norm among the maps that are not stiff.
    """
    order = len(tableau(options.nodes).nodes)
    # On n nodes, a polynomial misses a wave of phase θ by about 2 (θ/4)ⁿ/n! ≈ (eθ/4n)ⁿ, which
    # allows θ = 1.5 n rtol^(1/n). A derivative may err by a few hundred times rtol inside a step,
    # as its errors do not add up there, and that gives the factor 2.25. The gain is a largest
    # entry, which understates a map's norm about threefold.
    phase = 2.25 * order * options.rtol ** (1 / order)
    return phase / jnp.fmax(ode.frequency(start), 3 * gain)


@dataclass(frozen=True)
class _System:
    """y = known + ∫ (the block's linear part)(y), at the nodes."""

    rule: Tableau
    block: LinearODE
    length: Array
    tolerance: Array
    is_replay: bool
    is_inverted: bool

    def solve(self, known: Values) -> tuple[Values, Array]:
        """The solution, and the number of iterations."""
        if self.is_inverted:
            return self._newton(self._integral, known, is_transposed=False)
        return self._iterated(self._integral, self.rule.to_modes, self.rule.from_modes, known)

    def solve_differentiably(self, known: Values) -> Values:
        into = self.rule.from_modes.T
        back = self.rule.to_modes.T

        def solve_transposed(_: Callable, known: Values) -> Values:
            if self.is_inverted:
                return self._newton(self._transposed, known, is_transposed=True)[0]
            return self._iterated(self._transposed, into, back, known)[0]

        return jax.lax.custom_linear_solve(
            self._left_side, known, lambda _, known: self.solve(known)[0], solve_transposed
        )

    def with_derivatives(self, known: Values, solution: Values) -> Values:
        """`solution`, with the derivatives that it has as such."""
        return jax.lax.custom_root(
            lambda y: self._left_side(y) - known,
            solution,
            lambda _, solution: solution,
            lambda _, change: self.solve_differentiably(change),
        )

    def _left_side(self, y: Values) -> Values:
        return y - self._integral(y, with_tangent_only=True)

    def _integral(self, y: Values, with_tangent_only: bool = False) -> Values:
        slope = self.block.linear_part(y, with_tangent_only)
        return self.length * times_matrix(slope, self.rule.integrate)

    def _transposed(self, y: Values) -> Values:
        return jax.linear_transpose(self._integral, y)(y)[0]

    def _newton(self, apply: Callable, known: Values, is_transposed: bool) -> tuple[Values, Array]:
        """Newton's iteration, with the block's whole matrix as it is in the middle of the step."""
        inverse, norm = step_inverse(self.block, self.length, known)
        if is_transposed:
            transposed = jax.linear_transpose(inverse, known)
            inverse = lambda y: transposed(y)[0]  # noqa: E731
        # The residual is a difference of terms of this size, and cannot fall below their rounding.
        tolerance = jnp.maximum(self.tolerance, 8 * epsilon() * norm)

        def improve(y: Values) -> Values:
            return y + inverse(known + apply(y) - y)

        return _iterate(improve, known, tolerance, self.is_replay, is_stiff=True)

    def _iterated(
        self, apply: Callable, into: np.ndarray, back: np.ndarray, known: Values
    ) -> tuple[Values, Array]:
        """Matrices that only decay, each at its own rate, share the solution for each node."""
        block = self.block
        rates = np.shape(block.diagonal)  # pyright: ignore
        only_decays = block.apply is None and block.blockwise is None and rates[-3:] == (1, 1, 1)
        nodes = known.shape[-1]
        if not only_decays or prod(known.shape[-3:-1]) < 2 * nodes:
            return self._picard(apply, into, back, known)
        units = jnp.broadcast_to(jnp.eye(nodes, dtype=known.dtype), (*rates[:-2], nodes, nodes))
        inverse, count = self._picard(apply, into, back, units)
        rows = known.reshape(*known.shape[:-3], 1, -1, nodes)
        return times_matrices(rows, inverse).reshape(known.shape), count

    def _picard(
        self, apply: Callable, into: np.ndarray, back: np.ndarray, known: Values
    ) -> tuple[Values, Array]:
        """Picard's iteration. `into` and `back` lead to the eigenbasis of M and out of it."""
        diagonal = self.block.diagonal
        if diagonal is None:
            return _iterate(
                lambda y: known + apply(y), known, self.tolerance, self.is_replay, is_stiff=False
            )
        damping = fusion_barrier(1 / (1 + self.length * diagonal * self.rule.eigenvalues))

        def improve(y: Values) -> Values:
            change = times_matrix(damping * times_matrix(known + apply(y) - y, into), back)
            return y + (change if jnp.iscomplexobj(y) else change.real)

        return _iterate(improve, known, self.tolerance, self.is_replay, is_stiff=True)


class _Iteration(NamedTuple):
    """A batch shares `passes`.

    Attributes:
        progress: The last change, and the passes that this member needs, which are past the limit
            if it has failed. As one array, they are one kernel.
    """

    y: Values
    passes: Int[Array, ""]
    progress: Float[Array, "2"]

    @property
    def change(self) -> Float[Array, ""]:
        return self.progress[0]

    @property
    def needed(self) -> Float[Array, ""]:
        return self.progress[1]


def _iterate(
    improve: Callable[[Values], Values],
    guess: Values,
    tolerance: Array,
    is_replay: bool,
    is_stiff: bool,
) -> tuple[Values, Array]:
    """The fixed point of `improve`, and the number of passes that it took."""
    limit = _MAX_ITERATIONS_IN_REPLAY if is_replay else _MAX_ITERATIONS
    size = max_norm(guess)
    # The change is smooth in time, so a few nodes show its size.
    sample = np.s_[..., :: (guess.shape[-1] - 1) // 3]

    def repeat(last: _Iteration) -> _Iteration:
        passes = last.passes + 1
        old = fusion_barrier(last.y[sample])
        better = fusion_barrier(improve(last.y))
        # Stiff decay leaves the solution far smaller than the first guess.
        if is_stiff:
            change, scale = max_norms(better[sample] - old, better[sample])
        else:
            change = max_norm(better[sample] - old)
            scale = size
        # Changes that shrink by a ratio q leave q/(1 − q) of the last, under 3q while q < 2/3.
        left = change * jnp.fmin(1, 3 * change / last.change)
        # NaN compares false, so a member of a batch that has failed holds nobody back.
        more = jnp.where(change > _DIVERGED * size, limit + 1, passes + 1)
        needed = jnp.where((last.needed == passes) & (left > tolerance * scale), more, last.needed)
        # After the first pass of a stiff block, the change says nothing of the rate of convergence.
        change = jnp.where(passes == 1, 0, change) if is_stiff else change
        return _Iteration(better, passes, jnp.stack([change, needed]))

    def goes_on(last: _Iteration) -> Bool[Array, ""]:
        return unvmap_max(last.needed == last.passes + 1) & (last.passes < limit)

    first = _Iteration(guess, passes=jnp.int32(0), progress=jnp.array([0.0, 1]))
    last = while_in_rounds(goes_on, repeat, first)
    solution = jnp.where(last.needed > limit, jnp.nan, last.y) if is_replay else last.y
    return solution, last.needed
