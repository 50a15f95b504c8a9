"""The third-order response under Redfield's equation, with the baths' memory across the pulses."""

from math import prod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from nmjax._jax.loops import select
from nmjax._jax.products import sum_of
from nmjax._util.fields import batch_field, with_fields
from nmjax._util.tracing import is_traced
from nmjax.baths.backend import Values
from nmjax.integrate.engines import integrate
from nmjax.integrate.ode import BlockSolver, LinearODE, Solution, SolverOptions
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.eigenbasis import Matrix
from nmjax.linalg.matrices import max_norm
from nmjax.methods.method import Method
from nmjax.methods.readout import defect
from nmjax.methods.redfield import Redfield
from nmjax.problem.batches import batch_shape
from nmjax.problem.checks import Check, matrix_checks
from nmjax.problem.job import Goal
from nmjax.problem.problem import Problem
from nmjax.problem.requests import Request
from nmjax.runtime.status import Condition, Status
from nmjax.runtime.task import Computed, Task
from nmjax.signals.diagrams import Diagram, Interval, Tensor, filtered_now, require_room
from nmjax.signals.dipoles import Pulses, blended
from nmjax.signals.manifolds import Blocks, Ladder, Manifold
from nmjax.signals.mean_force import relaxed_diagram
from nmjax.signals.pathways import delay_check, valid_delays
from nmjax.signals.site_echoes import SiteExperiment, is_local
from nmjax.solvers.pipeline import run

# Branches share their steps until their tensors have about this many entries together.
_ENTRIES_AT_ONCE = 4096
_MOST_BRANCHES = 32
# Up to this many singly excited levels, the second pulse ends the interval of both sides.
_MOST_RECALLED = 4
_KET = 0
_BRA = 1
_GROUND: Blocks = frozenset({(0, 0)})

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
    """The three delays, and the lowering dipole that each pulse and the detection meet.

    Attributes:
        weights: Those of the components, as in `Pulses`. Several need `is_local`.
        is_local: Whether the model is one for `SiteExperiment`.
        gap: What is still to be taken out of H, for each excitation.
    """

    delays: tuple[Float[Array, "..."], ...]
    dipoles: Complex[Array, "*batch 4 components d d"] = batch_field(4)
    weights: Complex[Array, "2 *components"]
    gap: Float[Array, ""]
    ladder: Ladder
    is_local: bool = eqx.field(static=True)

    @property
    def follows_growing_rates(self) -> bool:
        return True

    @property
    def A(self) -> Complex[Array, "*batch d d"]:
        """The one operator by whose lines the equation is judged."""
        return blended(self.dipoles[..., 0, :, :, :])

    @property
    def levels(self) -> tuple[int, ...]:
        """Those among which the system has settled."""
        return self.ladder.levels_with(0)

    def checks(self, problem: Problem) -> list[Check]:
        checks = [delay_check(x, f"t{k}") for k, x in enumerate(self.delays, 1)]
        return checks + matrix_checks("dipole", self.dipoles, False)


def echoes(
    method: Redfield,
    problem: Problem,
    ladder: Ladder,
    gap: Float[Array, ""],
    delays: tuple[Float[Array, "..."], ...],
    pulses: Pulses,
) -> tuple[Array, Array]:
    """The rephasing and the non-rephasing signal, without the phases of the optical gap."""
    xp = jnp if is_traced(delays) else np
    ts = xp.reshape(sum(xp.max(xp.asarray(x)) for x in delays), 1)
    size = 8 * prod(x.size for x in delays)
    task = Task(_echoes, Goal.EVOLUTION_FROM_STEADY_STATE, size=size)
    has_many = len(ladder.levels_with(1)) > _MOST_RECALLED
    is_in_sites = has_many and method.lamb_shift and is_local(problem, ladder)

    def signals(lowering: Array, weights: Values) -> tuple[Array, Array]:
        request = _Pulses(delays, lowering, weights, gap, ladder, is_in_sites)
        values = run(task, method, with_fields(problem, request=request), ts).output
        return values["rephasing"], values["nonrephasing"]

    if is_in_sites:
        return signals(pulses.lowering, pulses.weights)
    one = np.ones((2, 1, 1, 1, 1), pulses.lowering.dtype)
    return pulses.summed(lambda x: signals(x[..., None, :, :], one), batch_shape((method, problem)))


class _Signal(NamedTuple):
    """Some pathways' share of the response, and what is needed to trust it.

    Attributes:
        is_finished: Whether every interval was followed to its end.
        regrowth: The logarithm of the most by which any entry has grown again.
    """

    values: Array
    is_finished: Bool[Array, "..."]
    regrowth: Float[Array, "..."]

    @classmethod
    def total(cls, signals: list["_Signal"]) -> "_Signal":
        is_finished = jnp.array([x.is_finished.all() for x in signals]).all()
        regrowth = jnp.array([x.regrowth.max() for x in signals]).max()
        return cls(sum_of([x.values for x in signals]), is_finished, regrowth)


class _Branch(NamedTuple):
    """One choice of the first two delays and of the order of their pulses, at the third pulse."""

    t1: Float[Array, ""]
    t2: Float[Array, ""]
    is_rephasing: Bool[Array, ""]
    tensor: Tensor


class _Detection(Interval):
    """The last interval. Its outputs are the signal, and the exponent by which entries grow."""

    covector: Tensor

    def right_hand_side(
        self, t: Float[Array, " times"], segment: Int[Array, ""], solve_block: BlockSolver
    ) -> tuple[Array, Array]:
        tensors, growth = self.evolved(t, solve_block)
        exponents = solve_block(
            "growth", LinearODE(jnp.zeros(tensors.shape[:-1]), growth, unit=None)
        )
        signal = (self.covector[..., None] * tensors).reshape(-1, len(t)).sum(axis=0)
        return signal, exponents.reshape(-1, len(t))

    def observe(
        self, t: Float[Array, " times"], values: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        signal, exponents = values
        return signal, jax.lax.stop_gradient(exponents).max(axis=0)


def _echoes(method: Method, problem: Problem, _: Array) -> Computed:
    pulses = problem.request
    assert isinstance(pulses, _Pulses) and isinstance(method, Redfield)
    ladder = pulses.ladder
    whole = Manifold.whole(problem, np.array(ladder.counts), pulses.gap)
    options = method._solver_options(problem)
    sorted_delays = [jnp.sort(valid_delays(x).ravel()) for x in pulses.delays]
    sizes = jax.vmap(max_norm)(pulses.dipoles)
    sizes = jnp.where(sizes > 0, sizes, 1)
    lowering = pulses.dipoles / sizes[:, None, None, None]
    at_rest, conditions = relaxed_diagram(method, problem, whole, ladder, 0)
    if pulses.is_local:
        in_sites = SiteExperiment(whole, ladder, lowering, pulses.weights, sorted_delays, options)
        signal = _Signal(*in_sites.signal(), in_sites.regrowth)
    else:
        given = lowering[:, 0], sorted_delays, options, method.lamb_shift
        signal = _Experiment(whole, ladder, *given).signal(at_rest)
    values = sizes.prod() * signal.values
    for axis, delays in enumerate(pulses.delays, 1):
        values = jnp.take(values, jnp.argsort(jnp.argsort(delays.ravel())), axis)
    rephasing, nonrephasing = values.reshape(2, *(n for x in pulses.delays for n in x.shape))
    is_held = ~(signal.regrowth > -0.8 * np.log(np.finfo(signal.regrowth.dtype).tiny))
    conditions.append(Condition(is_held, Status.NOT_FINITE, _UNDERFLOW))
    conditions.append(Condition(signal.is_finished, Status.OUT_OF_STEPS, _OUT_OF_STEPS))
    output = {"rephasing": rephasing, "nonrephasing": nonrephasing}
    return Computed(output, conditions, defect(at_rest.tensor[..., None])[0])


class _Experiment:
    """Follows the pathways of one member, over delays that are sorted.

    Only the rephasing ones are followed up to the third pulse. With the first two pulses in the
    other order, the state is the adjoint of theirs.
    """

    def __init__(
        self,
        whole: Manifold,
        ladder: Ladder,
        lowering: Complex[Array, "4 d d"],
        delays: list[Float[Array, " delays"]],
        options: SolverOptions,
        lamb_shift: bool,
    ) -> None:
        self.whole = whole
        self.ladder = ladder
        self.lowering = lowering
        self.t1, self.t2, self.t3 = delays
        self.options = options
        self.lamb_shift = lamb_shift
        self.first = ladder.filled_from(_GROUND, on_bra=1)
        self.second = self._raised(self.first)
        third = [blocks for earlier in self.second for blocks in self._raised(earlier) if blocks]
        used = {
            ladder.levels(x, side) for x in (self.first, *self.second, *third) for side in (0, 1)
        }
        self.manifolds = {levels: self.whole.on(levels) for levels in sorted(used)}

    def signal(self, at_rest: Diagram) -> _Signal:
        """The rephasing and the non-rephasing signal, `(2, t1, t2, t3)`."""
        diagram = self._pulsed(at_rest, _GROUND, self.first, _BRA, self.lowering[0])
        solution = self._solved(Interval, diagram, self.t1)
        tensors = jnp.moveaxis(solution.outputs, -1, 0)
        total = _Signal.total([self._from_second_pulse(diagram, tensors, x) for x in (_KET, _BRA)])
        return total._replace(is_finished=total.is_finished & (solution.unfinished == 0))

    def _from_second_pulse(self, first: Diagram, tensors: Array, side: int) -> _Signal:
        blocks = self.second[side]
        raising = self.lowering[1].conj().T
        # If the other side's interval ends too, the baths recall the level that it had during t₁
        # even after a jump in t₂. That takes n² more entries, which only small models can afford.
        ends_both = len(self.ladder.levels_with(1)) <= _MOST_RECALLED

        def pulsed(t1: Array, tensor: Tensor) -> Diagram:
            now = first.after(t1, tensor)
            return self._pulsed(now, self.first, blocks, side, raising, ends_both)

        def waited(start: tuple[Array, Tensor]) -> tuple[Array, Array]:
            solution = self._solved(Interval, pulsed(*start), self.t2)
            return jnp.moveaxis(solution.outputs, -1, 0), solution.unfinished == 0

        def detected(branch: _Branch) -> _Signal:
            now = pulsed(branch.t1, first.tensor).after(branch.t2, branch.tensor)
            return self._from_third_pulse(_adjoint_unless(branch.is_rephasing, now), blocks)

        shape = jax.eval_shape(pulsed, self.t1[0], first.tensor).tensor.shape
        block = _branches_at_once(prod(shape))
        later, is_finished = in_blocks(jax.vmap(waited), (self.t1, tensors), block)
        order, t1, t2 = np.indices((2, len(self.t1), len(self.t2))).reshape(3, -1)
        branches = _Branch(self.t1[t1], self.t2[t2], jnp.asarray(order == 0), later[t1, t2])
        block = _branches_at_once(prod(shape) * max(map(len, self.manifolds)) ** 2)
        found = in_blocks(jax.vmap(detected), branches, block)
        values = found.values.reshape(2, len(self.t1), len(self.t2), len(self.t3))
        return _Signal(values, found.is_finished.all() & is_finished.all(), found.regrowth)

    def _from_third_pulse(self, start: Diagram, before: Blocks) -> _Signal:
        signals = []
        for side, blocks in enumerate(self._raised(before)):
            if blocks:
                diagram = self._pulsed(start, before, blocks, side, self.lowering[2].conj().T)
                covector = diagram.covector(self.lowering[3])
                solution = self._solved(_Detection, diagram, self.t3, covector)
                values, exponents = solution.outputs
                signals.append(_Signal(values, solution.unfinished == 0, exponents))
        return _Signal.total(signals)

    def _raised(self, blocks: Blocks) -> tuple[Blocks, Blocks]:
        """What is filled after the raising dipole has acted on the ket, or on the bra."""
        return self.ladder.filled_from(blocks, on_ket=1), self.ladder.filled_from(blocks, on_bra=-1)

    def _pulsed(
        self,
        diagram: Diagram,
        before: Blocks,
        after: Blocks,
        side: int,
        dipole: Matrix,
        ends_both: bool = False,
    ) -> Diagram:
        """The term of [dipole, σ] in which the dipole acts on this side."""
        for each, act in ((_KET, Diagram.from_left), (_BRA, Diagram.from_right)):
            levels = self.ladder.levels(after, each)
            if each == side:
                diagram = act(diagram, dipole if side == _KET else -dipole, self.manifolds[levels])
            elif ends_both or levels != self.ladder.levels(before, each):
                diagram = act(diagram, self.whole.vectors, self.manifolds[levels])
        return diagram

    def _solved(self, kind: type[Interval], diagram: Diagram, ts: Array, *more: Array) -> Solution:
        require_room(diagram, "This third-order response")
        ode = kind(diagram, filtered_now(diagram), ts[-1], self.lamb_shift, *more)
        return integrate(ode, ts, self.options)


def _branches_at_once(entries: int) -> int:
    return min(max(_ENTRIES_AT_ONCE // entries, 1), _MOST_BRANCHES)


def _adjoint_unless(is_kept: Bool[Array, ""], diagram: Diagram) -> Diagram:
    """The diagram or its adjoint, for one whose ket and bra are among the same levels."""

    def changing(x: Diagram) -> tuple:
        return x.tensor, x.past, x.ket.age, x.bra.age

    tensor, past, ket, bra = select(is_kept, changing(diagram), changing(diagram.adjoint()))
    return Diagram(tensor, diagram.ket._replace(age=ket), diagram.bra._replace(age=bra), past)
