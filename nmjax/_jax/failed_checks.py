"""Carrying a failed check to the outputs, past any `where` or comparison that swallows its NaN."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun  # pyright: ignore
from jaxtyping import Array

from nmjax._util.tracing import CHECK_NAME, nan_unless


def with_visible_failures(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program`, but if a check fails, every inexact output that follows from a check is NaN.

    It finds the conditions given to `nan_unless`, except those inside loops and branches.
    """
    steps: list[JaxprEqn] = []
    constants: dict[Var, Any] = {}
    outputs = _inline(program, program.jaxpr.invars, steps, constants)
    checks = [step.outvars[0] for step in steps if _is_check(step)]
    if not checks:
        return program
    # Steps are in the order of evaluation, so one pass finds all that depends on a check.
    checked = set(checks)
    for step in steps:
        if any(isinstance(atom, Var) and atom in checked for atom in step.invars):
            checked.update(step.outvars)
    exposed = Jaxpr(
        list(constants),
        program.jaxpr.invars,
        [*outputs, *checks],
        steps,
        program.effects,
        program.jaxpr.debug_info._replace(result_paths=None),
    )

    def spoiled(*inputs: Array) -> list[Array]:
        values = jaxpr_as_fun(ClosedJaxpr(exposed, list(constants.values())))(*inputs)
        ok = jnp.stack([jnp.all(check) for check in values[len(outputs) :]]).all()
        return [
            nan_unless(ok, value) if isinstance(atom, Var) and atom in checked else value
            for atom, value in zip(outputs, values, strict=False)
        ]

    return jax.make_jaxpr(spoiled)(*program.in_avals)


def _inline(
    program: ClosedJaxpr, inputs: list[Any], steps: list[JaxprEqn], constants: dict[Var, Any]
) -> list[Any]:
    """Append the steps of `program`, opening the jitted calls that hold checks. Returns outputs."""
    own = [Var(var.aval) for var in program.jaxpr.constvars]
    constants.update(zip(own, program.consts, strict=True))
    names = [*program.jaxpr.constvars, *program.jaxpr.invars]
    renamed = dict(zip(names, [*own, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, Literal) else renamed[atom] for atom in atoms]

    for step in program.jaxpr.eqns:
        if _calls_a_check(step):
            results = _inline(step.params["jaxpr"], read(step.invars), steps, constants)
        else:
            results = [Var(var.aval) for var in step.outvars]
            steps.append(step.replace(invars=read(step.invars), outvars=results))
        renamed.update(zip(step.outvars, results, strict=True))
    return read(program.jaxpr.outvars)


def _is_check(step: JaxprEqn) -> bool:
    return step.primitive.name == "name" and step.params["name"] == CHECK_NAME


def _calls_a_check(step: JaxprEqn) -> bool:
    inner = step.params["jaxpr"].eqns if step.primitive.name == "jit" else []
    return any(_is_check(each) or _calls_a_check(each) for each in inner)
