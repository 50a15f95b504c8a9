"""A pathway: operators inserted into the extended state, with evolution between them."""

from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nmjax._util.aliases import NumbersLike
from nmjax._util.arrays import as_array
from nmjax._util.fields import Batchable, batch_field, with_fields
from nmjax._util.tracing import is_raising, is_traced
from nmjax.baths.backend import Namespace, Values
from nmjax.integrate.ode import State
from nmjax.linalg.blocks import in_blocks
from nmjax.linalg.eigenbasis import Matrix, differences
from nmjax.methods.blocks import STATE
from nmjax.methods.method import Method
from nmjax.methods.readout import Final, RawSolution, defect
from nmjax.problem.checks import Check
from nmjax.problem.drives import Driven
from nmjax.problem.excitations import conserved_energies
from nmjax.problem.job import Goal
from nmjax.problem.problem import Problem
from nmjax.problem.requests import Request
from nmjax.runtime.status import Condition
from nmjax.runtime.task import Computed, Task
from nmjax.signals.equilibrium import equilibrium
from nmjax.signals.insertion import (
    Inserted,
    Sandwiches,
    fermionic_parity,
    operator_checks,
    split,
)
from nmjax.solvers.continuation import starting_from
from nmjax.solvers.evolution import run_conditions, solve_member
from nmjax.solvers.pipeline import run
from nmjax.solvers.steady import steady_state

# This many branches of a pathway share their steps.
_BRANCHES = 16


class Insertion(Batchable):
    """An insertion, and the delays after it. Messages use the `names` of L, R and the delays."""

    sandwiches: Sandwiches = batch_field(2)
    delays: Float[Array, "..."]
    names: tuple[str, ...] = eqx.field(static=True)


class _Pathway(Request):
    """The steps from `time` on, and the operator A that ends them.

    Attributes:
        levels: Those to which the stationary start is confined, if any.
        energies: The diagonal that was taken out of H, if any. See `problem/excitations.py`.
        begins_at_once: Whether the first step is known to come at the start, with no memory yet.
    """

    time: Float[Array, ""]
    steps: tuple[Insertion, ...]
    A: Complex[Array, "*batch d d"] = batch_field(2)
    parity: Matrix | None
    energies: Float[Array, " d"] | None
    name: str = eqx.field(static=True)
    levels: tuple[int, ...] | None = eqx.field(static=True)
    begins_at_once: bool = eqx.field(static=True)

    def checks(self, problem: Problem) -> list[Check]:
        named = [(self.name, self.A)]
        message = "`t` must be finite, and not before `t0` or `rho0`."
        checks = [Check(_are_delays, (self.time - problem.t0,), message)]
        for step in self.steps:
            named += [x for pair in step.sandwiches for x in zip(step.names, pair, strict=False)]
            checks.append(delay_check(step.delays, step.names[2]))
        return checks + operator_checks(problem, named, self.parity)


def delay_check(delays: Float[Array, "..."], name: str) -> Check:
    message = (
        f"`{name}` must be finite and not negative. For the other order in time, "
        "let the earlier operator act from the right, in `multitime_correlation`."
    )
    return Check(_are_delays, (delays,), message)


def _are_delays(xp: Namespace, delays: Values) -> Values:
    return ((delays >= 0) & (delays < np.inf)).all()


def as_delays(value: NumbersLike, name: str) -> Float[Array, "..."]:
    delays = as_array(value, name, float)
    if delays.ndim > 1 or not delays.size:
        raise ValueError(
            f"`{name}` must be one number or a 1-D array of some, but its shape is {delays.shape}."
        )
    return delays


def removable_energies(method: Method, problem: Problem) -> Values | None:
    """The diagonal that is known to come out of H exactly, if there is one."""
    # An equation need not share the symmetries of its model.
    if not method._keeps_structure:
        return None
    energies = conserved_energies(problem, list(method.hermitian_fields.values()))
    return None if energies is None else as_array(energies, "H", float)


def without_energies(problem: Problem, energies: Float[Array, " d"]) -> Problem:
    """The problem with this diagonal taken out of H."""
    H = problem.H
    diagonal = energies[:, None] * np.eye(len(energies), dtype=energies.dtype)
    if isinstance(H, Driven):
        return with_fields(problem, H=with_fields(H, constant=H.constant - diagonal))  # pyright: ignore
    return with_fields(problem, H=H - diagonal)


def follow_pathway(
    method: Method,
    problem: Problem,
    time: Values,
    steps: list[Insertion],
    A: Complex[Array, "*batch d d"],
    name: str,
    *,
    levels: tuple[int, ...] | None = None,
    energies: Float[Array, " d"] | None = None,
) -> Complex[Array, "*batch_and_delays"]:
    """Tr[A σ] after the steps. A problem with no `rho0` starts from its steady state."""
    method = method.for_correlations(problem)
    energies = removable_energies(method, problem) if energies is None else energies
    if energies is not None:
        problem = without_energies(problem, energies)
    xp: Namespace = jnp if is_traced(time, [step.delays for step in steps]) else np
    ts = xp.reshape(time + sum(xp.max(xp.asarray(step.delays)) for step in steps), 1)
    if problem.rho0 is None and levels is None and not problem.has_baths and is_raising():
        # With the state in hand, the run can keep the structure of the operators.
        steady = steady_state(problem.H, problem.couplings, method)  # pyright: ignore
        problem = with_fields(problem, rho0=steady.state)
    is_stationary = problem.rho0 is None
    parity = fermionic_parity(method, problem)
    is_now = not is_traced(time, problem.t0) and bool(np.asarray(time) == np.asarray(problem.t0))
    is_fresh = method.memory_label is None or (problem.start is None and len(steps) == 1)
    rest = parity, energies, name, levels, is_now and is_fresh
    request = _Pathway(time, tuple(steps), A, *rest, is_stationary=is_stationary)
    branches = prod(step.delays.size for step in steps[:-1])
    last = steps[-1].delays.size
    side_by_side = min(branches, 2 * _BRANCHES)
    task = Task(
        _followed,
        Goal.EVOLUTION_FROM_STEADY_STATE if is_stationary else Goal.EVOLUTION,
        size=last * (branches + side_by_side * problem.dimension**2),
        copies=2 * side_by_side + branches // 4,
    )
    return run(task, method, with_fields(problem, request=request), ts).output["values"]


def _followed(method: Method, problem: Problem, _: Array) -> Computed:
    pathway = problem.request
    assert isinstance(pathway, _Pathway)
    walk = _Walk(method, problem, pathway)
    conditions = []
    if pathway.is_stationary:
        start, conditions = equilibrium(method, problem, pathway.levels)
    elif pathway.begins_at_once:
        start = Final(problem.rho0, {})  # pyright: ignore
    else:
        wanted = with_fields(problem, store_states=False, store_final=True, request=None)
        raw = solve_member(
            method, wanted, problem.t0 + valid_delays(pathway.time - problem.t0)[None]
        )
        start = raw.final
        conditions = run_conditions(method, wanted, raw)
    assert start is not None
    values, ok = walk.values(Inserted.of(method, start), pathway.time, pathway.steps, _BRANCHES)
    conditions += [x._replace(ok=own) for x, own in zip(walk.conditions, ok, strict=True)]
    return Computed({"values": values}, conditions, defect(start.state[..., None])[0])


def valid_delays(delays: Array) -> Array:
    """Bad delays are reported, and must not keep the integrator from its end before that."""
    return jnp.where(_are_delays(jnp, delays), delays, 0)


class _Walk:
    """Follows one member's pathway. Each leg also gives whether it met each of `conditions`."""

    def __init__(self, method: Method, problem: Problem, pathway: _Pathway) -> None:
        self.method = method
        self.problem = problem
        self.pathway = pathway
        self.conditions: list[Condition] = []

    def values(
        self, state: Inserted, time: Array, steps: tuple[Insertion, ...], block: int
    ) -> tuple[Array, Array]:
        step, *later = steps
        sandwiches = jax.tree.map(lambda x: self._turned(x, time), step.sandwiches)
        state = state.sandwiched(self.method, self.problem, sandwiches, self.pathway.parity)
        delays = valid_delays(step.delays).ravel()
        order = jnp.argsort(delays)
        if not later:
            values, ok = self._measured(state, time, delays[order])
        else:
            states, ok = self._states(state, time, delays[order])

            def onward(branch: tuple[Inserted, Array]) -> tuple[Array, Array]:
                return self.values(*branch, tuple(later), max(block // len(delays), 1))

            values, more = in_blocks(jax.vmap(onward), (states, time + delays[order]), block)
            ok &= more.all(axis=0)
        return values[jnp.argsort(order)].reshape(*step.delays.shape, *values.shape[1:]), ok

    def _turned(self, operator: Matrix, time: Array) -> Matrix:
        """The operator in the rotating frame, which meets the user's at the start."""
        if self.pathway.energies is None:
            return operator
        elapsed = (time - self.problem.t0)[..., None, None]
        return operator * jnp.exp(1j * differences(self.pathway.energies) * elapsed)

    def _evolved(
        self, state: Inserted, time: Array, delays: Array, **wanted: bool | Array | None
    ) -> tuple[RawSolution, Array]:
        # A constant model has no clock, and a late time would only cost digits.
        t0 = time if self.problem.is_driven else jnp.zeros(())
        wanted = {"store_states": False, "store_final": False, "e_ops": None} | wanted

        def evolve(part: State) -> tuple[RawSolution, Array]:
            leg = starting_from(self.method, self.problem, part | state.background, t0=t0, **wanted)
            raw = solve_member(self.method, leg, t0 + delays)
            self.conditions = run_conditions(self.method, leg, raw)
            return raw, jnp.stack([condition.ok for condition in self.conditions])

        raw, ok = jax.vmap(evolve)(state.parts)
        return raw, ok.all(axis=0)

    def _measured(self, state: Inserted, time: Array, delays: Array) -> tuple[Array, Array]:
        A = state.observable(self.pathway.A, self.pathway.parity)
        if self.pathway.energies is None:
            raw, ok = self._evolved(state, time, delays, e_ops=A[None])
            X, Y = raw.saved.expectations[:, 0]
        else:
            raw, ok = self._evolved(state, time, delays, store_states=True)
            X, Y = (self._turned(A, time + delays).T * raw.saved.states).sum(axis=(1, 2))
        return X + 1j * Y, ok

    def _states(self, state: Inserted, time: Array, delays: Array) -> tuple[Inserted, Array]:
        """The extended state after each delay, along a first axis."""
        if self.method.memory_label is None:
            raw, ok = self._evolved(state, time, delays, store_states=True)
            states = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(delays), *x.shape)), state)
            return states._replace(parts={STATE: jnp.moveaxis(raw.saved.states, -1, 0)}), ok

        def advanced(state: Inserted, leg: Array) -> tuple[Inserted, tuple[Inserted, Array]]:
            raw, ok = self._evolved(state, time + leg[0], leg[1:] - leg[0], store_final=True)
            assert raw.final is not None
            parts, background = split(self.method, raw.final)
            state = state._replace(parts=parts, background={k: x[0] for k, x in background.items()})
            return state, (state, ok)

        legs = jnp.stack([jnp.append(0, delays[:-1]), delays], axis=1)
        states, ok = jax.lax.scan(advanced, state, legs)[1]
        return states, ok.all(axis=0)
