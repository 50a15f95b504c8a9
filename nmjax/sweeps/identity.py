"""Digests that tell one sweep from another, and are the same in every process and rerun."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from nmjax.errors import failures_as_nan
from nmjax.sweeps.member import Member


def identify(member: Member) -> dict[str, str]:
    """A digest of each part of a sweep, under the name that an error message gives it."""
    space = member.space
    layout = (space.dims, space.shape, sorted(space.parameters))
    with failures_as_nan():
        # Unlike a printed jaxpr, this holds no memory addresses.
        program = member.jitted.lower(*member.inputs).as_text()
    return {
        "parameters": _digest(repr(layout), jax.tree.leaves(space.parameters)),
        "outputs": _digest(
            repr((member.labels, [(x.shape, x.dtype.name) for x in member.outputs]))
        ),
        "function or the constants that it uses": _digest(program, _constants(member.program)),
    }


def _constants(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """The constants at every depth of a program, since the lowered text may leave them out."""
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
        program = program.jaxpr
    for used in [*(eqn.invars for eqn in program.eqns), program.outvars]:
        yield from (atom.val for atom in used if isinstance(atom, Literal))
    for eqn in program.eqns:
        for parameter in eqn.params.values():
            for inner in parameter if isinstance(parameter, tuple) else [parameter]:
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield from _constants(inner)


def _digest(text: str, arrays: Iterable[Any] = ()) -> str:
    digest = hashlib.sha256(text.encode())
    for given in arrays:
        is_key = jnp.issubdtype(getattr(given, "dtype", float), jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(given) if is_key else given)
        digest.update(repr((array.shape, array.dtype.name)).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
