"""Digests that tell one sweep from another, and are the same in every process and rerun."""

import jax

from nmjax._jax.programs import constants, digest
from nmjax._util.tracing import failures_as_nan
from nmjax.sweeps.member import Member


def identify(member: Member) -> dict[str, str]:
    """A digest of each part of a sweep, under the name that an error message gives it."""
    space = member.space
    layout = (space.dims, space.shape, sorted(space.parameters))
    with failures_as_nan():
        # Unlike a printed jaxpr, this holds no memory addresses.
        program = member.jitted.lower(*member.inputs).as_text()
    return {
        "parameters": digest(repr(layout), jax.tree.leaves(space.parameters)),
        "outputs": digest(repr((member.labels, [(x.shape, x.dtype.name) for x in member.outputs]))),
        "function or the constants that it uses": digest(program, constants(member.program)),
    }
