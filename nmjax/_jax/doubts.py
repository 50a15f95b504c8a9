"""Carrying the flags that are marked in a traced program to its outputs.

There are two kinds, which `checkpoint_name` marks. A doubt is the flag of `warn_when_run`, and is
found at any depth. A check is the condition of `nan_unless`, whose NaN a later `where` may have
swallowed. It is not looked for inside loops and branches.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,  # pyright: ignore
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jaxtyping import Array, Bool

from nmjax._jax.meshes import NOWHERE, retyped
from nmjax._util.tracing import CHECK_NAME, DOUBT_PREFIX, nan_unless

Flags = Bool[Array, " marks"]


class _Evaluated(NamedTuple):
    """The flags that some steps raised, and their outputs."""

    flags: Flags
    outputs: list[Array]


def with_doubts(
    program: ClosedJaxpr, *, shows_failures: bool = False
) -> tuple[ClosedJaxpr, tuple[str, ...]]:
    """`program` with a first output that flags each of its messages, and those messages.

    A program that has no message gets no such output. With `shows_failures`, a failed check turns
    every inexact output that follows from any check into NaN.
    """
    found = dict.fromkeys(mark for step in program.eqns for mark in _marks(step))
    doubts = [mark for mark in found if mark != CHECK_NAME]
    has_checks = shows_failures and CHECK_NAME in found
    marks = [*doubts, CHECK_NAME] if has_checks else doubts
    if not marks:
        return program, ()

    def flagged(*inputs: Array) -> list[Array]:
        flags, outputs = _run(marks, program, *inputs)
        if has_checks:
            is_checked = _follow_from_checks(program.jaxpr, [False] * len(inputs))
            outputs = [
                nan_unless(~flags[-1], output) if follows else output
                for output, follows in zip(outputs, is_checked, strict=True)
            ]
        return [flags[: len(doubts)], *outputs] if doubts else outputs

    messages = tuple(mark.removeprefix(DOUBT_PREFIX) for mark in doubts)
    return jax.make_jaxpr(flagged)(*program.in_avals), messages


def _marks(step: JaxprEqn) -> list[str]:
    """The names of the flags that can be read from a step."""
    kind = step.primitive.name
    if kind == "name":
        name = step.params["name"]
        return [name] if name == CHECK_NAME or name.startswith(DOUBT_PREFIX) else []
    inner = [each for body in jaxprs_in_params(step.params) for each in body.eqns]
    marks = [mark for each in inner for mark in _marks(each)]
    return marks if kind == "jit" else [mark for mark in marks if mark != CHECK_NAME]


def _follow_from_checks(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    """Whether each output depends on a check, given the same of each input."""
    checked = {var for var, follows in zip(jaxpr.invars, inputs, strict=True) if follows}

    def read(atoms: Sequence[Var | Literal]) -> list[bool]:
        return [isinstance(atom, Var) and atom in checked for atom in atoms]

    # Steps are in the order of evaluation, so one pass is enough.
    for step in jaxpr.eqns:
        kind = step.primitive.name
        if kind == "name" and _marks(step):
            results = [step.params["name"] == CHECK_NAME]
        elif kind == "jit" and _marks(step):
            results = _follow_from_checks(step.params["jaxpr"].jaxpr, read(step.invars))
        else:
            results = [any(read(step.invars))] * len(step.outvars)
        checked.update(var for var, follows in zip(step.outvars, results, strict=True) if follows)
    return read(jaxpr.outvars)


def _run(marks: Sequence[str], program: ClosedJaxpr | Jaxpr, *inputs: Array) -> _Evaluated:
    """Evaluate `program` step by step."""
    jaxpr: Any = getattr(program, "jaxpr", program)
    names = [*jaxpr.constvars, *jaxpr.invars]
    given = [*getattr(program, "consts", ()), *inputs]
    values = dict(zip(names, given, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    flags = jnp.zeros(len(marks), bool)
    for step in jaxpr.eqns:
        if any(mark in marks for mark in _marks(step)):
            # A solver's steps may have been traced for another kind of mesh than those around.
            with step.ctx.manager:
                raised, results = _open(marks, step, jaxpr, read(step.invars))
                raised = retyped(raised, NOWHERE)
            flags |= raised
        else:
            results = _apply(step, jaxpr, read(step.invars))
        values.update(zip(step.outvars, results, strict=True))
    return _Evaluated(flags, read(jaxpr.outvars))


def _apply(step: JaxprEqn, parent: Jaxpr, inputs: list[Array]) -> list[Array]:
    """Evaluate one step as it stands."""
    ins: list[Any] = [Var(atom.aval) for atom in step.invars]
    outs = [Var(var.aval) for var in step.outvars]
    about = parent.debug_info._replace(arg_names=None, result_paths=None)
    alone = Jaxpr([], ins, outs, [step.replace(invars=ins, outvars=outs)], step.effects, about)
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*inputs)


def _open(marks: Sequence[str], step: JaxprEqn, parent: Jaxpr, inputs: list[Array]) -> _Evaluated:
    """Evaluate a step that holds flags, rebuilt so that they come out of it."""
    kind = step.primitive.name
    if kind == "jit":
        return _run(marks, step.params["jaxpr"], *inputs)
    if kind == "name":
        is_own = np.array(marks) == step.params["name"]
        if step.params["name"] == CHECK_NAME:
            return _Evaluated(~jnp.all(inputs[0]) & is_own, inputs)
        # No value depends on which way a doubt falls, so none need follow from its checks.
        return _Evaluated(jnp.any(inputs[0]) & is_own, [jnp.zeros_like(inputs[0])])
    flags, outputs = _open_for_doubts(marks, step, parent, inputs)
    return _Evaluated(flags & (np.array(marks) != CHECK_NAME), outputs)


def _open_for_doubts(
    marks: Sequence[str], step: JaxprEqn, parent: Jaxpr, inputs: list[Array]
) -> _Evaluated:
    kind = step.primitive.name
    params = step.params
    if kind == "cond":
        branches = [partial(_run, marks, branch) for branch in params["branches"]]
        return jax.lax.switch(inputs[0], branches, *inputs[1:])
    if kind == "scan":
        return _scan(marks, step, inputs)
    if kind == "while":
        return _while(marks, step, inputs)
    # A custom derivative or a checkpoint must stay whole, so a copy of its body gives the flags.
    body = params.get("call_jaxpr", params.get("jaxpr"))
    if body is None:
        raise NotImplementedError(
            f"An accuracy warning cannot be read from inside JAX's `{kind}`. Call the solver "
            "outside it."
        )
    copy = _run(marks, body, *jax.lax.stop_gradient(inputs))
    return _Evaluated(copy.flags, _apply(step, parent, inputs))


def _scan(marks: Sequence[str], step: JaxprEqn, inputs: list[Array]) -> _Evaluated:
    body = step.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    # The inputs are constants, the carry, and then arrays with one more axis than the body sees.
    whole = unstacked(step.invars, body.in_avals)
    carried = unstacked(step.outvars, body.out_avals)
    constants = inputs[: whole - carried]
    first = inputs[whole - carried : whole]

    def advance(carry: list[Array], sliced: list[Array]) -> tuple[list[Array], _Evaluated]:
        flags, outputs = _run(marks, body, *constants, *carry, *sliced)
        return outputs[:carried], _Evaluated(flags, outputs[carried:])

    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = jax.lax.scan(advance, first, inputs[whole:], **options)
    return _Evaluated(stacked.flags.any(axis=0), [*last, *stacked.outputs])


class _Loop(NamedTuple):
    """A `while_loop` whose test is made at the end of its body, where it can raise flags."""

    flags: Flags
    goes_on: Bool[Array, ""]
    carry: list[Array]


def _while(marks: Sequence[str], step: JaxprEqn, inputs: list[Array]) -> _Evaluated:
    params = step.params
    # The inputs are the constants of the test, those of the body, and the carry.
    split = params["cond_nconsts"]
    end = split + params["body_nconsts"]

    def tested(flags: Flags, carry: list[Array]) -> _Loop:
        test = _run(marks, params["cond_jaxpr"], *inputs[:split], *carry)
        return _Loop(flags | test.flags, test.outputs[0], carry)

    def advance(loop: _Loop) -> _Loop:
        body = _run(marks, params["body_jaxpr"], *inputs[split:end], *loop.carry)
        return tested(loop.flags | body.flags, body.outputs)

    first = tested(jnp.zeros(len(marks), bool), inputs[end:])
    last = jax.lax.while_loop(lambda loop: loop.goes_on, advance, first)
    return _Evaluated(last.flags, last.carry)
