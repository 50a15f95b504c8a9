"""The memory that a traced program needs, judged before it is compiled."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from jax.extend.core import Jaxpr, Var, jaxprs_in_params


def bytes_of(arrays: Iterable[Any]) -> int:
    """The total size of arrays, or of their descriptions."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in arrays if hasattr(x, "dtype"))


def peak_bytes(program: Jaxpr, input_varies: Sequence[bool]) -> int:
    """The most bytes alive at once, among the values that differ from member to member.

    The compiler fuses many of these away, so this usually errs on the large side.
    """
    last_use = {
        var: step
        for step, used in enumerate([*(eqn.invars for eqn in program.eqns), program.outvars])
        for var in used
        if isinstance(var, Var)
    }
    alive = {var for var, varies in zip(program.invars, input_varies, strict=True) if varies}
    peak = bytes_of(var.aval for var in alive)
    # A value is alive from the step that makes it to the last that reads it. During a step, the
    # memory is that of the other live values, plus the larger of its own operands and results and
    # the peak inside its body. A step that reads nothing varying is shared by all members.
    for step, eqn in enumerate(program.eqns):
        varies = [isinstance(var, Var) and var in alive for var in eqn.invars]
        if not any(varies):
            continue
        alive.update(eqn.outvars)
        # In a loop, a carry that starts the same for all members does not stay so.
        is_call = eqn.primitive.name not in ("scan", "while", "cond")
        inner = [
            peak_bytes(
                body,
                varies
                if is_call and len(body.invars) == len(varies)
                else [True] * len(body.invars),
            )
            for body in jaxprs_in_params(eqn.params)
        ]
        own = set(eqn.outvars).union(var for var in eqn.invars if isinstance(var, Var)) & alive
        outside = bytes_of(var.aval for var in alive - own)
        peak = max(peak, outside + max([bytes_of(var.aval for var in own), *inner]))
        alive -= {var for var in own if last_use.get(var, step) == step}
    return peak
