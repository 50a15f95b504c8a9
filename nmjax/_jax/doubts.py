"""Carrying the flags of `warn_when_run` to the outputs, from any depth of a traced program."""

from collections.abc import Sequence
from functools import partial
from typing import Any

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

from nmjax._util.tracing import DOUBT_PREFIX

Flags = Bool[Array, " messages"]


def with_doubts(program: ClosedJaxpr) -> tuple[ClosedJaxpr, tuple[str, ...]]:
    """`program` with a first output that flags each of its messages, and those messages.

    A program that has no message comes back as it is.
    """
    messages = tuple(dict.fromkeys(m for step in program.eqns for m in _messages(step)))
    if not messages:
        return program, ()

    def flagged(*inputs: Array) -> list[Array]:
        flags, outputs = _run(messages, program, *inputs)
        return [flags, *outputs]

    return jax.make_jaxpr(flagged)(*program.in_avals), messages


def _messages(step: JaxprEqn) -> list[str]:
    if step.primitive.name == "name" and step.params["name"].startswith(DOUBT_PREFIX):
        return [step.params["name"].removeprefix(DOUBT_PREFIX)]
    inner = (each for body in jaxprs_in_params(step.params) for each in body.eqns)
    return [message for each in inner for message in _messages(each)]


def _run(messages: Sequence[str], program: Any, *inputs: Array) -> tuple[Flags, list[Array]]:
    """Evaluate `program` step by step. Returns the flags that it raised, and its outputs."""
    jaxpr = getattr(program, "jaxpr", program)
    names = [*jaxpr.constvars, *jaxpr.invars]
    given = [*getattr(program, "consts", ()), *inputs]
    values = dict(zip(names, given, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    flags = jnp.zeros(len(messages), bool)
    for step in jaxpr.eqns:
        if _messages(step):
            raised, results = _open(messages, step, jaxpr, read(step.invars))
            flags |= raised
        else:
            results = _apply(step, jaxpr, read(step.invars))
        values.update(zip(step.outvars, results, strict=True))
    return flags, read(jaxpr.outvars)


def _apply(step: JaxprEqn, parent: Jaxpr, inputs: list[Array]) -> list[Array]:
    """Evaluate one step as it stands."""
    ins: list[Any] = [Var(atom.aval) for atom in step.invars]
    outs = [Var(var.aval) for var in step.outvars]
    about = parent.debug_info._replace(arg_names=None, result_paths=None)
    alone = Jaxpr([], ins, outs, [step.replace(invars=ins, outvars=outs)], step.effects, about)
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*inputs)


def _open(
    messages: Sequence[str], step: JaxprEqn, parent: Jaxpr, inputs: list[Array]
) -> tuple[Flags, list[Array]]:
    """Evaluate a step that holds flags, rebuilt so that they come out of it."""
    kind = step.primitive.name
    params = step.params
    if kind == "name":
        # No value depends on which way the flag falls, so none need follow from its checks.
        raised = jnp.any(inputs[0]) & (np.array(messages) == _messages(step)[0])
        return raised, [jnp.zeros_like(inputs[0])]
    if kind == "jit":
        return _run(messages, params["jaxpr"], *inputs)
    if kind == "cond":
        branches = [partial(_run, messages, branch) for branch in params["branches"]]
        return jax.lax.switch(inputs[0], branches, *inputs[1:])
    if kind == "scan":
        return _scan(messages, step, inputs)
    if kind == "while":
        return _while(messages, step, inputs)
    # A custom derivative or a checkpoint must stay whole, so a copy of its body gives the flags.
    body = params.get("call_jaxpr", params.get("jaxpr"))
    if body is None:
        raise NotImplementedError(
            f"An accuracy warning cannot be read from inside JAX's `{kind}`. Call the solver "
            "outside it."
        )
    flags, _ = _run(messages, body, *jax.lax.stop_gradient(inputs))
    return flags, _apply(step, parent, inputs)


def _scan(messages: Sequence[str], step: JaxprEqn, inputs: list[Array]) -> tuple[Flags, list[Any]]:
    body = step.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    # The inputs are constants, the carry, and then arrays with one more axis than the body sees.
    whole = unstacked(step.invars, body.in_avals)
    carried = unstacked(step.outvars, body.out_avals)

    def advance(carry: list[Array], sliced: list[Array]) -> tuple[list[Array], Any]:
        flags, outputs = _run(messages, body, *inputs[: whole - carried], *carry, *sliced)
        return outputs[:carried], (flags, outputs[carried:])

    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    first = inputs[whole - carried : whole]
    last, (flags, stacked) = jax.lax.scan(advance, first, inputs[whole:], **options)
    return flags.any(axis=0), [*last, *stacked]


def _while(messages: Sequence[str], step: JaxprEqn, inputs: list[Array]) -> tuple[Flags, list[Any]]:
    params = step.params
    split = params["cond_nconsts"]
    end = split + params["body_nconsts"]

    def test(carry: list[Array]) -> tuple[Flags, list[Array]]:
        return _run(messages, params["cond_jaxpr"], *inputs[:split], *carry)

    def advance(state: tuple[Flags, list[Array], list[Array]]) -> tuple[Any, ...]:
        earlier, _, carry = state
        in_body, carry = _run(messages, params["body_jaxpr"], *inputs[split:end], *carry)
        in_test, goes_on = test(carry)
        return earlier | in_body | in_test, goes_on, carry

    first = (*test(inputs[end:]), inputs[end:])
    flags, _, last = jax.lax.while_loop(lambda state: state[1][0], advance, first)
    return flags, last
