"""A run with kicks, as a chain of runs between them, each of which continues the last.

A kick is a very short and strong piece of H. So it turns the state, and turns the memory as H does,
while the baths have no time to act. Any method can then solve each stretch by any of its engines.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from nmjax._jax.products import matmul, sum_of
from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon
from nmjax.integrate.ode import State
from nmjax.linalg import sparse
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.matrices import Stack
from nmjax.methods.blocks import Block, Contents, in_basis
from nmjax.methods.cumulant.equation import CumulantEquation, turned_memory
from nmjax.methods.equation import Equation
from nmjax.methods.heom.equation import SCALES
from nmjax.methods.readout import Final, RawSolution, SavedValues
from nmjax.problem.drives import Driven, schedule
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.kicked import KickedProblem, KickSchedule, clipped, time_slack
from nmjax.problem.problem import Problem

Evolve = Callable[[Problem, Float[Array, " times"]], RawSolution]
"""`Method.evolve`."""

# Fewer outputs than this cost less than another stretch.
_LEAST_WINDOW = 16

_UNKNOWN_MEMORY = (
    "`H` has kicks, but nmjax cannot tell what a kick does to the memory of this `method`. Define "
    "its `equation` and keep the default `export_memory`, or use a pulse of finite length."
)


class _MemoryRules:
    """What an equation remembers at the start of a run, and what a kick does to that."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._now = equation.frame.at()
        self._blocks: dict[str, Block] = {}

        def note(name: str, block: Block) -> Stack:
            self._blocks[name] = block
            return block.initial[..., None]

        equation.generator(self._now, note)
        start = equation.frame.problem.start
        self.first = self._taken_up(start.memory if start is not None and start.has_memory else {})
        is_plain = (
            type(equation).export_memory is Equation.export_memory or equation._exports_blocks
        )
        if not (is_plain or isinstance(equation, CumulantEquation)):
            raise ValueError(_UNKNOWN_MEMORY)

    def _taken_up(self, memory: State) -> State:
        state = {name: block.initial for name, block in self._blocks.items()}
        if memory:
            state |= self._equation.restore_memory(self._now, self._blocks, memory)
        return self._equation.export_memory(self._now, self._blocks, state)

    def rescaled(self, memory: State) -> State:
        """In the scales of `first`. A hierarchy's depend on the length of the run that made it."""
        return self._taken_up(memory) if SCALES in memory else memory

    def kicked(self, memory: State, U: Matrix) -> State:
        if isinstance(self._equation, CumulantEquation):
            return turned_memory(memory, U)
        holds: dict[str, Contents] = {name: block.holds for name, block in self._blocks.items()}
        return {n: in_basis(U.conj().T, y, holds.get(n, "numbers")) for n, y in memory.items()}


class _Reached(NamedTuple):
    """What one stretch hands to the next. The state is the ket, if the problem has one."""

    state: Complex[Array, "d ..."]
    memory: State


class _Stretches(NamedTuple):
    """Times with no kick inside them, along a first axis.

    Attributes:
        kick: The unitary at its stop.
        first_output: The number of the first output that does not come before it.
    """

    start: Float[Array, " stretches"]
    stop: Float[Array, " stretches"]
    kick: Complex[Array, "stretches d d"]
    first_output: Int[Array, " stretches"]


def _cut(problem: KickedProblem, ts: Float[Array, " times"], window: int) -> _Stretches:
    """The run cut at its kicks, and wherever else it takes to hold at most `window` outputs."""
    end = ts[-1]
    kicks = KickSchedule.of(problem, end)
    later = stop_gradient(ts + time_slack(problem.t0, end))
    after_kicks = jnp.searchsorted(later, stop_gradient(kicks.times), method="scan_unrolled")
    after_cuts = np.arange(window, len(ts), window)
    firsts = jnp.append(after_kicks, after_cuts).astype(jnp.int32)
    order = jnp.argsort(firsts, stable=True) if len(after_cuts) else np.arange(len(firsts))
    times = jnp.append(kicks.times, stop_gradient(ts[after_cuts]))[order]
    unitaries = jnp.concatenate([kicks.unitaries, jnp.eye(problem.dimension)[None]])
    no_kick = len(kicks.times)
    return _Stretches(
        start=jnp.append(problem.t0, times),
        stop=jnp.append(times, end),
        kick=unitaries[jnp.append(jnp.minimum(order, no_kick), no_kick)],
        first_output=jnp.append(0, firsts[order]),
    )


def evolve_between_kicks(
    evolve: Evolve, equation: Equation | None, problem: KickedProblem, ts: Float[Array, " times"]
) -> RawSolution:
    """The solution with the kicks.

    Args:
        evolve: Solves a problem without them.
        equation: The equation of the whole run, or None if it has no memory.
        problem: One member of a batch.
        ts: The output times.
    """
    # Each stretch computes this many outputs. Three times its even share leaves few further cuts.
    window = min(max(3 * len(ts) // (problem.kick_count + 1) + 1, _LEAST_WINDOW), len(ts))
    stretches = _cut(problem, ts, window)
    rules = None if equation is None else _MemoryRules(equation)
    duration = stop_gradient(ts[-1] - problem.t0)
    slack = stop_gradient(time_slack(problem.t0, ts[-1]))
    # A stretch of no length has a derivative in its length, which a run this long measures.
    sliver = jnp.maximum(epsilon() ** 0.6 * duration, 2 * slack * (duration > 0))

    # Reverse mode keeps only what is handed on, and not the steps of every stretch.
    @jax.checkpoint
    def advance(before: _Reached, own: _Stretches) -> tuple[_Reached, RawSolution]:
        length = own.stop - own.start
        is_empty = (length <= slack) & (sliver > 0)
        stop = jnp.where(is_empty, own.start + sliver, own.stop)
        share = length / stop_gradient(jnp.where(is_empty, stop - own.start, 1))

        def at_stop(old: ArrayLike, new: Array) -> Array:
            return jnp.where(is_empty, old + share * stop_gradient(new - old), new)

        part = _continuing(problem, before, own.start)
        outputs = ts[jnp.minimum(own.first_output + np.arange(window), len(ts) - 1)]
        raw = evolve(part, jnp.append(clipped(outputs, own.start, stop), stop))
        if not isinstance(raw, RawSolution) or raw.final is None:
            raise ValueError(_UNKNOWN_MEMORY)
        state = raw.final.state if problem.ket is None else raw.saved.kets[:, -1]
        memory = {} if rules is None else rules.rescaled(raw.final.memory)
        state, memory = jax.tree.map(at_stop, before, _Reached(state, memory))
        after = _Reached(_kicked(state, own.kick), rules.kicked(memory, own.kick) if rules else {})
        integrals = jax.tree.map(
            lambda x: x.at[..., -1].set(at_stop(0.0, x[..., -1])), _integrals(raw.saved)
        )
        saved = raw.saved._replace(energy=raw.saved.energy + _energy(part), **integrals)
        return after, raw._replace(saved=saved, final=None)

    state = problem.rho0 if problem.ket is None else problem.ket
    first = _Reached(jnp.asarray(state, complex), {} if rules is None else rules.first)
    last, each = jax.lax.scan(advance, first, stretches)
    saved = _joined(each.saved, stretches.first_output, len(ts))
    return RawSolution(
        saved._replace(energy=saved.energy - _energy(problem)),
        steps=jnp.sum(each.steps),
        unfinished=jnp.max(each.unfinished),
        final=Final(_as_matrix(last.state), last.memory) if problem.store_final else None,
        first_interaction=jnp.asarray(each.first_interaction)[0],
    )


def _kicked(state: Array, U: Matrix) -> Array:
    return matmul(U, state[:, None])[:, 0] if state.ndim == 1 else into_basis(U.conj().T, state)


def _as_matrix(state: Array) -> Matrix:
    return state[:, None] * state.conj() if state.ndim == 1 else state


def _continuing(problem: Problem, reached: _Reached, t0: Array) -> Problem:
    """The problem of a run that starts from this state and memory, and keeps its last."""
    state, memory = reached
    if problem.ket is not None:
        # A run gives its kets, with their phases, only to a problem that has `inputs`.
        return with_fields(problem, ket=state, t0=t0, store_final=True, inputs=np.zeros(1, int))
    start = None
    if memory or problem.start is not None:
        no_terms = jnp.zeros(0, complex)
        start = ExtendedState(state, t0, 0.0, memory, no_terms, no_terms, method=None, baths=())
    return with_fields(problem, rho0=state, start=start, t0=t0, store_final=True)


def _integrals(saved: SavedValues) -> dict[str, Array | None]:
    """What each stretch counts from its own start."""
    return {x: getattr(saved, x) for x in ("integrated_currents", "integrated_bath_currents")}


def _joined(each: SavedValues, first_outputs: Int[Array, " stretches"], count: int) -> SavedValues:
    """The outputs of the run, from those of each stretch, whose last is at its stop."""

    def continued(x: Array) -> Array:
        return x + (jnp.cumsum(x[..., -1:], axis=0) - x[..., -1:])

    outputs = jnp.arange(count)
    stretch = jnp.searchsorted(first_outputs, outputs, side="right", method="scan_unrolled") - 1
    place = outputs - first_outputs[stretch]
    # An asymmetry is tested wherever it is largest, so it need not belong to the outputs.
    asymmetry = jax.tree.map(lambda x: jnp.moveaxis(x.max(axis=-1), 0, -1), each.asymmetry)
    each = each._replace(asymmetry=None, **jax.tree.map(continued, _integrals(each)))
    saved = jax.tree.map(lambda x: jnp.moveaxis(x[stretch, ..., place], 0, -1), each)
    return saved._replace(asymmetry=asymmetry)


def _energy(problem: Problem) -> Float[Array, ""]:
    """⟨H⟩ at the start. Its jump from one stretch to the next is the work of a kick."""
    rho = _as_matrix(jnp.asarray(problem.rho0 if problem.ket is None else problem.ket))
    x = rho.real + rho.imag
    H, _ = schedule(problem.H, problem.t0, jnp.array(jnp.inf))
    if not isinstance(H, Driven):
        return sparse.trace_with(H, x).real
    now = jnp.zeros(1)
    pairs = zip(H.controls, H.signals, strict=True)
    parts = [sparse.trace_with(matrix, x) * signal.at(now, None)[0] for matrix, signal in pairs]
    if H.constant is not None:
        parts.append(sparse.trace_with(H.constant, x))
    if H.function is not None:
        parts.append(sparse.trace_with(H.function.at(now, None)[..., 0], x))
    return sum_of(parts).real
