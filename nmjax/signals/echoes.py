"""The third-order response under Redfield's equation, with the baths' memory across the pulses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from nmjax._util.fields import batch_field, with_fields
from nmjax._util.limits import require_memory
from nmjax._util.tracing import is_traced
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, LinearODE, Solution
from nmjax.linalg.blocks import in_blocks, most_at_once
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import max_norm
from nmjax.methods.method import Method
from nmjax.methods.readout import defect
from nmjax.methods.redfield import Redfield
from nmjax.problem.checks import Check, matrix_checks
from nmjax.problem.job import Goal
from nmjax.problem.problem import Problem
from nmjax.problem.requests import Request
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computed, Task
from nmjax.signals.diagrams import Diagram, Interval, Tensor, filtered_now
from nmjax.signals.mean_force import relaxed_diagram
from nmjax.signals.manifolds import Blocks, Ladder, Manifold
from nmjax.signals.pathways import delay_check, valid_delays
from nmjax.solvers.pipeline import run

# Branches share their steps until their tensors have about this many entries together.
_ENTRIES_AT_ONCE = 1024
_MOST_BRANCHES = 32
SPLIT = True

_OUT_OF_STEPS = (
    "The solver ran out of steps before the last delay. Raise `max_steps` or loosen `rtol` and "
    "`atol` in the method, or shorten the delays."
)
_UNDERFLOW = (
    "Between the pulses the coherence falls under the smallest floating-point number, and yet the "
    "baths are slow enough to bring it back as an echo. Shorten `t1` or `t3`, or take static "
    "disorder out of the baths and average over a batch of `H`."
)


class _Pulses(Request):
    """The three delays, and the lowering part of the dipole.

    Attributes:
        gap: What is still to be taken out of H, for each excitation.
    """

    delays: tuple[Float[Array, "..."], ...]
    dipole: Complex[Array, "*batch d d"] = batch_field(2)
    gap: Float[Array, ""]
    ladder: Ladder

    def checks(self, problem: Problem) -> list[Check]:
        checks = [delay_check(x, f"t{k}") for k, x in enumerate(self.delays, 1)]
        return checks + matrix_checks("dipole", self.dipole, False)


def echoes(
    method: Redfield,
    problem: Problem,
    ladder: Ladder,
    gap: Float[Array, ""],
    delays: tuple[Float[Array, "..."], ...],
    lowering: Complex[Array, "*batch d d"],
) -> tuple[Array, Array]:
    """The rephasing and the non-rephasing signal, without the phases of the optical gap."""
    xp = jnp if is_traced(delays) else np
    ts = xp.reshape(sum(xp.max(xp.asarray(x)) for x in delays), 1)
    size = 8 * int(np.prod([x.size for x in delays]))
    task = Task(_echoes, Goal.EVOLUTION_FROM_STEADY_STATE, size=size)
    problem = with_fields(problem, request=_Pulses(delays, lowering, gap, ladder))
    values = run(task, method, problem, ts).output
    return values["rephasing"], values["nonrephasing"]


class _Pathway(NamedTuple):
    """A diagram, and the blocks of ρ that it fills."""

    diagram: Diagram
    blocks: Blocks


class _Signal(NamedTuple):
    """Values over the later delays, and what is needed to trust them.

    Attributes:
        is_finished: Whether every interval was followed to its end.
        regrowth: The logarithm of the most by which any entry has grown again.
    """

    values: Array
    is_finished: Bool[Array, "..."]
    regrowth: Float[Array, "..."]

    @classmethod
    def total(cls, signals: list["_Signal"]) -> "_Signal":
        values = sum(x.values for x in signals)
        is_finished = jnp.array([x.is_finished.all() for x in signals]).all()
        return cls(jnp.asarray(values), is_finished, jnp.array([x.regrowth.max() for x in signals]))


class _Detection(Interval):
    """The last interval. Its outputs are the signal, and the exponent by which entries grow."""

    covector: Tensor

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> tuple[Array, Array]:
        tensors, growth = self.evolved(t, solve_block)
        exponents = solve_block("growth", LinearODE(jnp.zeros(tensors.shape[:-1]), growth, unit=None))
        signal = (self.covector[..., None] * tensors).reshape(-1, len(t)).sum(axis=0)
        return signal, exponents.reshape(-1, len(t))

    def observe(self, t: Float[Array, " times"], values: tuple[Array, Array]) -> tuple[Array, Array]:
        signal, exponents = values
        return signal, jax.lax.stop_gradient(exponents).max(axis=0)


def _echoes(method: Method, problem: Problem, _: Array) -> Computed:
    pulses = problem.request
    assert isinstance(pulses, _Pulses) and isinstance(method, Redfield)
    experiment = _Experiment(method, problem, pulses)
    at_rest, conditions = relaxed_diagram(method, problem, experiment.whole, pulses.ladder, 0)
    signal = experiment.from_first_pulse(_Pathway(at_rest, frozenset({(0, 0)})))
    values = max_norm(pulses.dipole) ** 4 * signal.values
    for axis, delays in enumerate(pulses.delays):
        values = jnp.take(values, jnp.argsort(jnp.argsort(delays.ravel())), axis)
    values = values.reshape(*(size for x in pulses.delays for size in x.shape), 2)
    is_held = ~(signal.regrowth.max() > -0.8 * np.log(np.finfo(signal.regrowth.dtype).tiny))
    conditions.append(Condition(is_held, Status.NOT_FINITE, _UNDERFLOW))
    conditions.append(Condition(signal.is_finished, Status.OUT_OF_STEPS, _OUT_OF_STEPS))
    output = {"rephasing": values[..., 0], "nonrephasing": values[..., 1]}
    return Computed(output, conditions, defect(at_rest.tensor[..., None])[0])


class _Experiment:
    """Follows the pathways of one member, over delays that are sorted."""

    def __init__(self, method: Redfield, problem: Problem, pulses: _Pulses) -> None:
        self.ladder = pulses.ladder
        self.lamb_shift = method.lamb_shift
        self.options = method._solver_options(problem, jnp.ones(()))
        self.t1, self.t2, self.t3 = (jnp.sort(valid_delays(x).ravel()) for x in pulses.delays)
        size = max_norm(pulses.dipole)
        self.lowering = pulses.dipole / jnp.where(size > 0, size, 1)
        self.whole = Manifold.whole(problem, np.array(self.ladder.counts), pulses.gap)

    def from_first_pulse(self, start: _Pathway) -> _Signal:
        """Both signals, `(t1, t2, t3, 2)`."""
        (pathway,) = self._commutator(start, self.lowering, -1, sides=(1,))
        diagram, blocks = pathway
        solution = self._solved(Interval, diagram, self.t1)
        signals = []

        def later(side: int, t1: Array, tensor: Tensor) -> _Signal:
            now = _Pathway(diagram.after(t1, tensor), blocks)
            (pathway,) = self._commutator(now, self.lowering.conj().T, 1, (side,), SPLIT)
            return self._from_second_pulse(pathway)

        branches = self.t1, jnp.moveaxis(solution.outputs, -1, 0)
        # The last interval has the largest tensors: about this many entries for each branch.
        entries = 2 * len(self.t2) * diagram.tensor.size**6
        for side in (0, 1):
            each = jax.vmap(lambda branch, side=side: later(side, *branch))
            signals.append(in_blocks(each, branches, _branches_at_once(entries)))
        total = _Signal.total(signals)
        return total._replace(is_finished=total.is_finished & (solution.unfinished == 0))

    def _from_second_pulse(self, pathway: _Pathway) -> _Signal:
        """Both signals, `(t2, t3, 2)`."""
        diagram, blocks = pathway
        solution = self._solved(Interval, diagram, self.t2)

        def later(t2: Array, tensor: Tensor) -> _Signal:
            rephasing = diagram.after(t2, tensor)
            # With the first two pulses in the other order, the state is the adjoint.
            both = jax.tree.map(lambda *x: jnp.stack(x, axis=-1), rephasing, rephasing.adjoint())
            return jax.vmap(lambda x: self._from_third_pulse(_Pathway(x, blocks)), -1, -1)(both)

        branches = self.t2, jnp.moveaxis(solution.outputs, -1, 0)
        block = _branches_at_once(2 * diagram.tensor.size)
        total = _Signal.total([in_blocks(jax.vmap(lambda x: later(*x)), branches, block)])
        return total._replace(is_finished=total.is_finished & (solution.unfinished == 0))

    def _from_third_pulse(self, start: _Pathway) -> _Signal:
        """One signal, `(t3,)`."""
        signals = []
        for diagram, _ in self._commutator(start, self.lowering.conj().T, 1):
            solution = self._solved(_Detection, diagram, self.t3, diagram.covector(self.lowering))
            values, exponents = solution.outputs
            signals.append(_Signal(values, solution.unfinished == 0, exponents))
        return _Signal.total(signals)

    def _commutator(
        self,
        pathway: _Pathway,
        dipole: Matrix,
        charge: int,
        sides: tuple[int, ...] = (0, 1),
        ends_both: bool = False,
    ) -> list[_Pathway]:
        """The terms of [dipole, σ] that do not vanish, where the dipole adds `charge` excitations.

        Args:
            sides: 0 for the term in which it acts on the ket, and 1 for the bra.
            ends_both: Whether the interval of the other side ends too.
        """
        found = []
        for side in sides:
            moves = (0, -charge) if side else (charge, 0)
            blocks = self.ladder.filled_from(pathway.blocks, *moves)
            if not blocks:
                continue
            diagram = pathway.diagram
            for each, act in enumerate((Diagram.from_left, Diagram.from_right)):
                levels = self.ladder.levels(blocks, each)
                has_grown = not set(levels) <= set(self.ladder.levels(pathway.blocks, each))
                if each == side:
                    diagram = act(diagram, -dipole if side else dipole, self.whole.on(levels))
                elif ends_both or has_grown:
                    diagram = act(diagram, self.whole.vectors, self.whole.on(levels))
            found.append(_Pathway(diagram, blocks))
        return found

    def _solved(self, kind: type[Interval], diagram: Diagram, ts: Array, *more: Array) -> Solution:
        require_memory(
            16 * (24 + 4 * len(self.whole.A)) * diagram.tensor.size * most_at_once(2),
            "This third-order response under Redfield",
            "Keep fewer levels, or use a Markov method.",
        )
        ode = kind(diagram, filtered_now(diagram), ts[-1], self.lamb_shift, *more)
        return integrate(ode, ts, self.options)


def _branches_at_once(entries: int) -> int:
    return min(max(_ENTRIES_AT_ONCE // entries, 1), _MOST_BRANCHES)
