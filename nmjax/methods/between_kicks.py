"""A run with kicks, as a chain of runs between them, each of which continues the last.

A kick is a very short and strong piece of H. So it turns the state, and turns the memory as H does,
while the baths have no time to act. Any method can then solve each stretch by any of its engines.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, PyTree

from nmjax._jax.products import sum_of
from nmjax._util.fields import with_fields
from nmjax._util.precision import epsilon
from nmjax.integrate.ode import State
from nmjax.linalg import sparse
from nmjax.linalg.eigenbasis import Matrix, into_basis
from nmjax.linalg.matrices import Stack
from nmjax.methods.blocks import Block, in_basis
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
        is_plain = type(equation).export_memory is Equation.export_memory
        if not (is_plain or SCALES in self.first or isinstance(equation, CumulantEquation)):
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
        holds = {name: block.holds for name, block in self._blocks.items()}
        return {n: in_basis(U.conj().T, y, holds.get(n, "numbers")) for n, y in memory.items()}


class _Reached(NamedTuple):
    """What one stretch hands to the next.

    Attributes:
        state: The density matrix or, if the problem has one, the ket.
        integrals: The `integrated_currents` and the `integrated_bath_currents` so far.
    """

    state: Complex[Array, "d ..."]
    memory: State
    integrals: PyTree


class _Stretch(NamedTuple):
    """A time with no kicks inside it, and the kick at its end."""

    start: Float[Array, ""]
    stop: Float[Array, ""]
    kick: Matrix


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
    t0 = problem.t0
    end = ts[-1]
    kicks = KickSchedule.of(problem, end)
    no_kick = jnp.eye(problem.dimension, dtype=complex)[None]
    stretches = _Stretch(
        jnp.append(t0, kicks.times),
        jnp.append(kicks.times, end),
        jnp.concatenate([kicks.unitaries, no_kick]),
    )
    rules = None if equation is None else _MemoryRules(equation)
    slack = stop_gradient(time_slack(t0, end))
    # A stretch of no length has a derivative in its length, which a run this long measures.
    sliver = stop_gradient(jnp.maximum(epsilon() ** 0.6 * (end - t0), 2 * slack * (end > t0)))

    @jax.jit
    def solved(state: Array, memory: State, start: Array, stop: Array) -> RawSolution:
        part = _continuing(problem, state, memory, start)
        inside = jnp.append(clipped(ts, start, stop), stop)
        raw = evolve(part, inside)
        if not isinstance(raw, RawSolution) or raw.final is None:
            raise ValueError(_UNKNOWN_MEMORY)
        saved = raw.saved._replace(energy=raw.saved.energy + _energy(part))
        return raw._replace(saved=saved)

    # Reverse mode keeps only what is handed on, and not the steps of every stretch.
    @jax.checkpoint
    def advance(carry: tuple[_Reached, SavedValues], stretch: _Stretch) -> tuple[tuple, PyTree]:
        before, outputs = carry
        start, stop, kick = stretch
        length = stop - start
        is_empty = (length <= slack) & (sliver > 0)
        stop = jnp.where(is_empty, start + sliver, stop)
        raw = solved(before.state, before.memory, start, stop)
        saved = _continuing_integrals(raw.saved, before.integrals)
        memory = raw.final.memory if rules is None else rules.rescaled(raw.final.memory)
        after = _Reached(raw.final.state, memory, _last(_integrals(saved)))
        share = length / stop_gradient(jnp.where(is_empty, stop - start, 1))

        def handed_on(old: Array, new: Array) -> Array:
            return jnp.where(is_empty, old + share * stop_gradient(new - old), new)

        after = jax.tree.map(handed_on, before, after)
        memory = after.memory if rules is None else rules.kicked(after.memory, kick)
        after = after._replace(state=into_basis(kick.conj().T, after.state), memory=memory)
        # Later stretches write over the outputs that lie beyond this one.
        is_reached = ts + slack >= start
        outputs = jax.tree.map(
            lambda old, new: jnp.where(is_reached, new[..., :-1], old),
            outputs,
            saved._replace(asymmetry=None),
        )
        asymmetry = jax.tree.map(lambda x: x.max(axis=-1), saved.asymmetry)
        return (after, outputs), raw._replace(saved=SavedValues(asymmetry=asymmetry), final=None)

    assert problem.rho0 is not None
    state = problem.rho0 + 0j
    memory = {} if rules is None else rules.first
    forms = jax.eval_shape(solved, state, memory, t0, end).saved._replace(asymmetry=None)
    zeros = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], len(ts)), x.dtype), forms)
    first = _Reached(state, memory, _last(_integrals(zeros)))
    (last, saved), each = jax.lax.scan(advance, (first, zeros), stretches)
    asymmetry = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), each.saved.asymmetry)
    return RawSolution(
        saved._replace(energy=saved.energy - _energy(problem), asymmetry=asymmetry),
        steps=jnp.sum(each.steps),
        unfinished=jnp.max(each.unfinished),
        final=Final(last.state, last.memory) if problem.store_final else None,
        first_interaction=jnp.asarray(each.first_interaction)[0],
    )


def _continuing(problem: Problem, state: Array, memory: State, t0: Array) -> Problem:
    """The problem of a run that starts from this state and memory, and keeps its last."""
    start = None
    if memory or problem.start is not None:
        no_terms = jnp.zeros(0, complex)
        start = ExtendedState(state, t0, 0.0, memory, no_terms, no_terms, method=None, baths=())
    return with_fields(problem, rho0=state, start=start, t0=t0, store_final=True)


def _integrals(saved: SavedValues) -> PyTree:
    return saved.integrated_currents, saved.integrated_bath_currents


def _last(values: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[..., -1:], values)


def _continuing_integrals(saved: SavedValues, earlier: PyTree) -> SavedValues:
    of_system, of_baths = jax.tree.map(jnp.add, _integrals(saved), earlier)
    return saved._replace(integrated_currents=of_system, integrated_bath_currents=of_baths)


def _energy(problem: Problem) -> Float[Array, ""]:
    """⟨H⟩ at the start. Its jump from one stretch to the next is the work of a kick."""
    assert problem.rho0 is not None
    x = problem.rho0.real + problem.rho0.imag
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
