"""A traced function split into structure and numbers, so that equal structures compile once."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,  # pyright: ignore
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
)
from jaxtyping import Array, ArrayLike, PyTree

from nmjax._jax.meshes import Placement, on_each_device, retyped, without_sums_over_devices

Traced = ClosedJaxpr
"""What `jax.make_jaxpr` returns."""


@dataclass(frozen=True, eq=False)
class Closure:
    """A function of one array, traced so that the arrays that it closes over are arguments.

    Those may be traced values, which a rule for a derivative or a batch could not otherwise see.
    """

    jaxpr: Jaxpr
    structure: Any

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], x: Array) -> tuple["Closure", list[Array]]:
        """The function for arguments like `x`, and the arrays that it closes over."""
        traced, like = jax.make_jaxpr(function, return_shape=True)(x)
        return cls(traced.jaxpr, jax.tree.structure(like)), list(map(jnp.asarray, traced.consts))

    def __call__(self, constants: list[Array], x: Array) -> PyTree:
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, constants, x))


def as_function(traced: Traced) -> Callable[..., list[Array]]:
    """A traced program as a function from flat inputs to flat outputs."""
    return jaxpr_as_fun(traced)


@dataclass(frozen=True)
class Program:
    """A jaxpr that compares equal to any other that computes the same from the same inputs."""

    jaxpr: Jaxpr = field(compare=False, repr=False)
    key: str
    callables: tuple[Any, ...] = field(repr=False)

    @classmethod
    def split(cls, closed: ClosedJaxpr) -> tuple["Program", list[Any]]:
        """The program, and its closed-over arrays and floats, which become its first inputs."""
        jaxpr = without_sums_over_devices(closed.jaxpr)
        numbers = list(closed.consts)
        variables = list(jaxpr.constvars)

        def hoisted(atom: Var | Literal) -> Var | Literal:
            dtype: Any = getattr(atom.aval, "dtype", bool)
            if not (isinstance(atom, Literal) and jnp.issubdtype(dtype, jnp.inexact)):
                return atom
            numbers.append(np.asarray(atom.val, dtype))
            variables.append(Var(atom.aval))
            return variables[-1]

        steps = [step.replace(invars=[hoisted(x) for x in step.invars]) for step in jaxpr.eqns]
        debug_info = jaxpr.debug_info._replace(arg_names=None)
        jaxpr = Jaxpr(
            [], [*variables, *jaxpr.invars], jaxpr.outvars, steps, jaxpr.effects, debug_info
        )
        # The text of a program shows neither a host callback nor a rule for a derivative. The
        # first compares by identity, and the second by the program of the derivative.
        shown = jaxpr
        if any(_is_derivative_rule(step) for step in _steps(jaxpr)):
            shown = _with_derivative(jaxpr)
        callables = tuple(_callables(jaxpr, with_rules=shown is None))
        shown = jaxpr if shown is None else shown
        callables += tuple(_callables(shown, with_rules=False))
        text = re.sub(r" at 0x[0-9a-f]+", "", str(shown))
        return cls(jaxpr, digest(text, constants(shown)), callables), numbers

    @on_each_device
    def __call__(self, *inputs: ArrayLike) -> list[Array]:
        places = [Placement.of(x.aval) for x in self.jaxpr.invars]
        if not any(place.mesh.manual_axes for place in places):
            return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)
        # It was traced inside `shard_map`, and needs the types that its inputs had there.
        typed = [retyped(x, place) for x, place in zip(inputs, places, strict=True)]
        here = Placement(jax.sharding.get_abstract_mesh())
        return [retyped(y, here) for y in jax.core.eval_jaxpr(self.jaxpr, [], *typed)]


def _inner_programs(step: JaxprEqn) -> Iterator[ClosedJaxpr | Jaxpr]:
    for parameter in step.params.values():
        for inner in parameter if isinstance(parameter, tuple) else [parameter]:
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield inner


def _steps(program: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """The equations at every depth of a program."""
    for step in program.eqns:
        yield step
        for inner in _inner_programs(step):
            yield from _steps(inner)


def results_of_steps(program: ClosedJaxpr | Jaxpr) -> list[jax.core.ShapedArray]:
    """The shape and type of each array that a program computes, at any depth."""
    results = [var.aval for step in _steps(program) for var in step.outvars]
    return [x for x in results if isinstance(x, jax.core.ShapedArray)]


def _is_derivative_rule(step: JaxprEqn) -> bool:
    return step.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def _callables(program: ClosedJaxpr | Jaxpr, with_rules: bool) -> Iterator[Any]:
    """The Python functions that a program holds."""
    for step in _steps(program):
        if with_rules or not _is_derivative_rule(step):
            values = step.params.values()
            yield from (x for x in values if callable(x) or hasattr(x, "call_wrapped"))


def _with_derivative(jaxpr: Jaxpr) -> ClosedJaxpr | None:
    """The program of the value and its derivative in every input, if it has one."""

    def both(*inputs: Array) -> PyTree:
        moving, fixed = eqx.partition(list(inputs), eqx.is_inexact_array)

        def value(moving: list) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, [], *eqx.combine(moving, fixed))

        return jax.jvp(value, (moving,), (moving,))

    try:
        return jax.make_jaxpr(both)(*(x.aval for x in jaxpr.invars))
    except (TypeError, ValueError, NotImplementedError):
        return None


def constants(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """The constants at every depth of a program, since its text may leave them out."""
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
        program = program.jaxpr
    for used in [*(eqn.invars for eqn in program.eqns), program.outvars]:
        yield from (atom.val for atom in used if isinstance(atom, Literal))
    for eqn in program.eqns:
        for inner in _inner_programs(eqn):
            yield from constants(inner)


def digest(text: str, arrays: Iterable[Any] = ()) -> str:
    """A hash of some text and arrays, which is the same in every process."""
    hashed = hashlib.sha256(text.encode())
    for given in arrays:
        is_key = jnp.issubdtype(getattr(given, "dtype", float), jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(given) if is_key else given)
        hashed.update(repr((array.shape, array.dtype.name)).encode())
        hashed.update(array.tobytes())
    return hashed.hexdigest()
