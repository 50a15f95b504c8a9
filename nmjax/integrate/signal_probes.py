"""Makes the steps of a differentiated run follow a drive that the solution does not feel.

The step-size control sees only the solution. In linear response, or for a pulse that starts from
zero, the solution allows long steps, while its derivative is driven by ∂u/∂p, the change of a
signal u(t) with its parameters. So such a run also integrates each u and each ∂u/∂p, as one more
block under error control. Nothing reads that block, and the derivatives do not replay it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Inexact, Int, PyTree

from nmjax._jax.derivatives import restrict
from nmjax._util.precision import epsilon, tiny
from nmjax.integrate.ode import BlockSolver, Cascade, LinearODE, Solution, SolverOptions, State
from nmjax.linalg.matrices import structureless

_BLOCK = "probes of the signals"
# The sizes of the probes come from at least this many times. A function may have narrow features,
# whereas a pulse has an edge at each.
_SAMPLES_OF_PULSES = 64
_SAMPLES_OF_FUNCTIONS = 512
# As in the other probes, a derivative is held to ten times the tolerance of the solution.
_LENIENCE = 10
# A derivative beats at the sum of a signal's frequency and the system's. The steps leave a margin
# that covers a third of the latter.
_SHARE_OF_FREQUENCY = 2 / 3
# Over this share of a span, a smooth probe follows its slope to 1e-10.
_SHIFT = 1e-5

Probes = Inexact[Array, "probes times"]


class _Direction(NamedTuple):
    """A change of the cascade's leaves, which holds None where they do not move."""

    change: PyTree

    def probes(self, ode: Cascade, t: Array, segment: Int[Array, ""] | None) -> Probes:
        """Each signal, and then its derivative in this direction."""
        moves = jax.tree.map(lambda x: x is not None, self.change, is_leaf=lambda x: x is None)
        signals, moving = restrict(lambda ode: ode.smooth_signals(t, segment), ode, moves)
        both = jnp.concatenate(jax.jvp(signals, (moving,), (self.change,)))
        # A value that is not finite fails the run where it is used, with its own message.
        return jnp.where(jnp.isfinite(both), both, 0)

    @classmethod
    def felt_evenly(cls, ode: Cascade, perturbed: PyTree[bool], t: Array) -> "_Direction":
        """One in which every parameter changes its signal about as much, whatever its unit."""
        signals, moving = restrict(lambda ode: ode.smooth_signals(t, None), ode, perturbed)
        try:
            values, pullback = jax.vjp(signals, moving)
            (effects,) = pullback(structureless(values))
        except (ValueError, NotImplementedError):  # A function with only a forward derivative.
            effects = jax.tree.map(jnp.ones_like, moving)

        def change(effect: Array) -> Array:
            return structureless(effect) / jnp.where(abs(effect) > tiny(), abs(effect), 1)

        return cls(jax.tree.map(change, effects))


class _WithProbes(Cascade):
    """A cascade with one more block, which integrates its probes.

    Attributes:
        sizes: The largest value of each probe.
        spans: The time over which each adds up to its full size, before it turns. It is
            longer where rounding would not allow the tolerance.
    """

    ode: Cascade
    direction: _Direction
    sizes: Float[Array, "probes 1"]
    spans: Float[Array, "probes 1"]

    @property
    def edges(self) -> Float[Array, " segments+1"]:
        return self.ode.edges

    @property
    def first_step(self) -> Float[Array, ""]:
        return self.ode.first_step

    def frequency(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return self.ode.frequency(t)

    def _probes(self, t: Float[Array, " times"], segment: Int[Array, ""] | None) -> Probes:
        ode, t = stop_gradient((self.ode, t))
        return self.direction.probes(ode, t, segment) / self.sizes

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> PyTree:
        values = self.ode.right_hand_side(t, segment, solve_block)
        # One frequency holds throughout, since a change in it would make the phase jump.
        phase = stop_gradient(_SHARE_OF_FREQUENCY * self.ode.frequency(self.edges[-1]) * t)
        source = self._probes(t, segment) / self.spans * jnp.exp(1j * phase)
        solve_block(_BLOCK, LinearODE(jnp.zeros(len(source), complex), source, unit=_LENIENCE))
        return values

    def observe(self, t: Float[Array, " times"], values: PyTree) -> PyTree:
        return self.ode.observe(t, values)

    def drive_samples(
        self, t: Float[Array, " times"], segment: Int[Array, ""] | None
    ) -> Array | None:
        return self.ode.drive_samples(t, segment)

    def initial(self, blocks: dict[str, LinearODE] | None = None) -> State:
        blocks = dict(blocks or self.blocks())
        probes = blocks.pop(_BLOCK)
        return self.ode.initial(blocks) | {_BLOCK: probes.initial}


def with_signal_probes(ode: Cascade, perturbed: PyTree[bool], options: SolverOptions) -> Cascade:
    """The cascade to integrate when the leaves `perturbed` are differentiated."""
    if jax.eval_shape(lambda: ode.smooth_signals(ode.edges, None)) is None:
        return ode
    frozen = stop_gradient(ode)
    t = _sample_times(frozen)
    direction = _Direction.felt_evenly(frozen, perturbed, t)
    values, slopes = jax.jvp(lambda t: direction.probes(frozen, t, None), (t,), (jnp.ones_like(t),))
    slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0)
    sizes = abs(values).max(axis=1, keepdims=True) + tiny()
    duration = frozen.edges[-1]
    spans = jnp.fmin(sizes / abs(slopes).max(axis=1, keepdims=True), duration)
    # A probe may be mostly rounding, as in the far tail of a tanh, which no step could resolve.
    # That shows where it does not move as its slope says. A much larger miss is a true jump.
    shift = _SHIFT * spans.min()
    misses = abs(direction.probes(frozen, t + shift, None) - values - shift * slopes) / sizes
    noise = jnp.where(misses < 2 * _SHIFT, misses, 0).max(axis=1, keepdims=True)
    # A jump must be found to within the tolerance times the span, which rounding has to allow.
    least_error = jnp.maximum(3 * noise * spans, 100 * epsilon() * duration)
    spans = jnp.maximum(spans, least_error / (_LENIENCE * options.atol))
    return _WithProbes(ode, direction, sizes, stop_gradient(spans))


def without_probes(solution: Solution) -> Solution:
    """The solution of the cascade itself."""
    if solution.final is None:
        return solution
    return solution._replace(final={n: y for n, y in solution.final.items() if n != _BLOCK})


def _sample_times(ode: Cascade) -> Float[Array, " samples"]:
    """Some times in each segment, which the golden ratio keeps out of step with any period."""
    has_function = jax.eval_shape(lambda: ode.drive_samples(ode.edges, None)) is not None
    least = _SAMPLES_OF_FUNCTIONS if has_function else _SAMPLES_OF_PULSES
    count = max(least // (len(ode.edges) - 1), 2)
    fractions = np.arange(1, count + 1) * 0.6180339887 % 1
    return (ode.edges[:-1, None] + jnp.diff(ode.edges)[:, None] * fractions).ravel()
