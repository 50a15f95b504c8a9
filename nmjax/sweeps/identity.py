"""Digests that tell one sweep from another, and are the same in every process and rerun."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from nmjax.errors import failures_as_nan
from nmjax.sweeps.member import Member


def identify(member: Member) -> dict[str, str]:
    """A digest of each part of a sweep, under the name that an error message gives it."""
    space = member.space
    layout = (space.dims, space.shape, sorted(space.parameters))
    with failures_as_nan():
        # Unlike a printed jaxpr, this has no addresses, and spells out every nested constant.
        program = member.jitted.lower(*member.inputs).as_text()
    constants = [*member.program.consts, *_literals(member.program.jaxpr)]
    return {
        "parameters": _digest(repr(layout), jax.tree.leaves(space.parameters)),
        "outputs": _digest(
            repr((member.labels, [(x.shape, x.dtype.name) for x in member.outputs]))
        ),
        "function or the constants that it uses": _digest(program, constants),
    }


def _literals(program: Jaxpr) -> Iterator[Any]:
    """The arrays written into a program, which JAX can be set to leave out of the lowered text."""
    for used in [*(eqn.invars for eqn in program.eqns), program.outvars]:
        yield from (atom.val for atom in used if isinstance(atom, Literal))
    for eqn in program.eqns:
        for inner in jaxprs_in_params(eqn.params):
            yield from _literals(inner)


def _digest(text: str, arrays: Iterable[Any] = ()) -> str:
    digest = hashlib.sha256(text.encode())
    for given in arrays:
        is_key = jnp.issubdtype(getattr(given, "dtype", float), jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(given) if is_key else given)
        digest.update(repr((array.shape, array.dtype.name)).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
