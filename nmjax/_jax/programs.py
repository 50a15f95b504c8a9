"""A traced function split into structure and numbers, so that equal structures compile once."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

Traced = ClosedJaxpr
"""What `jax.make_jaxpr` returns."""


def as_function(traced: Traced) -> Callable[..., list[Array]]:
    """A traced program as a function from flat inputs to flat outputs."""
    return jaxpr_as_fun(traced)


@dataclass(frozen=True)
class Program:
    """A jaxpr that compares equal to any other that computes the same from the same inputs."""

    jaxpr: Any = field(compare=False, repr=False)
    key: str

    @classmethod
    def split(cls, closed: ClosedJaxpr) -> tuple["Program", list[Any]]:
        """The program, and its closed-over arrays and floats, which become its first inputs."""
        jaxpr, numbers = closed.jaxpr, list(closed.consts)
        variables = list(jaxpr.constvars)

        def hoisted(atom: Any) -> Any:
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
        text = re.sub(r" at 0x[0-9a-f]+", "", str(jaxpr))
        return cls(jaxpr, digest(text, constants(jaxpr))), numbers

    def __call__(self, *inputs: Any) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)


def constants(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """The constants at every depth of a program, since its text may leave them out."""
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
        program = program.jaxpr
    for used in [*(eqn.invars for eqn in program.eqns), program.outvars]:
        yield from (atom.val for atom in used if isinstance(atom, Literal))
    for eqn in program.eqns:
        for parameter in eqn.params.values():
            for inner in parameter if isinstance(parameter, tuple) else [parameter]:
                if isinstance(inner, ClosedJaxpr | Jaxpr):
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
