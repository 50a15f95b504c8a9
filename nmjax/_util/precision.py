"""Turns on JAX's 64-bit mode, unless the user has made a choice before importing nmjax.

JAX stores only the flag's value, so `jax.config.update("jax_enable_x64", False)` leaves nothing
behind that differs from the default. That call is therefore looked for in the code that is
importing nmjax. One in an earlier notebook cell, or in a function that has returned, is not seen.
"""

import dis
import inspect
import itertools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

_FLAG = "jax_enable_x64"


def is_double() -> bool:
    """Whether JAX computes in double precision at this moment."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


@contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, in which no matrix product rounds its input.

    A GPU would round single precision to ten bits. The setting is read while tracing, so a custom
    derivative, which is traced later, needs it again.
    """
    with jax.default_matmul_precision("highest"):
        yield


def _earlier_updates() -> Iterator[bool]:
    """For each `.update("jax_enable_x64", ...)` above the running import, whether it surely ran."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if _FLAG not in frame.f_code.co_consts:
            continue
        now = frame.f_lasti
        code = dis.get_instructions(frame.f_code)
        above = [x for x in code if x.offset < now and x.opname != "EXTENDED_ARG"]
        jumps = [(x.offset, x.argval) for x in above if x.opcode in dis.hasjrel]
        for method, name in itertools.pairwise(above):
            if method.argval == "update" and name.argval == _FLAG:
                yield not any(start < name.offset < end <= now for start, end in jumps)


def _choose_precision() -> None:
    variable = os.environ.get(_FLAG.upper())
    updates = list(_earlier_updates())
    if is_double() or any(updates):
        return
    if variable is None:
        jax.config.update(_FLAG, True)
        if updates:
            warnings.warn(
                "nmjax cannot tell whether the conditional update of `jax_enable_x64` above its "
                "import has run, and has turned 64-bit mode on. Move the update below the import.",
                stacklevel=2,
            )
    elif variable.lower() in ("1", "true", "t", "yes", "y", "on"):
        warnings.warn(
            f"JAX_ENABLE_X64={variable}, but JAX is in 32-bit mode, and nmjax leaves it so. JAX "
            "reads the variable only once: set it before `import jax`.",
            stacklevel=2,
        )


_choose_precision()
