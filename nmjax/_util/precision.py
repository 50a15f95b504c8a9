"""The precision in force. Importing this turns on JAX's 64-bit mode, unless the user has chosen."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from nmjax._util.precision_choice import FLAG, Update, earlier_update


def is_double() -> bool:
    """Whether JAX computes in double precision at this moment."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def tiny() -> float:
    """In place of a zero that would be divided by. It is negligible in any system of units."""
    return 1e-120 if is_double() else 1e-30


@contextmanager
def standard_promotion() -> Iterator[None]:
    """A context, or a decorator, with JAX's default rules for mixing shapes and types.

    nmjax's formulas rely on them, and the user may have asked for strict ones.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """A context, or a decorator, in which no matrix product rounds its input.

    A GPU would round single precision to ten bits. The setting is read while tracing, so a custom
    derivative, which is traced later, needs it again. It includes `standard_promotion`.
    """
    with jax.default_matmul_precision("highest"), standard_promotion():
        yield


def _choose_precision() -> None:
    if is_double():
        return
    update = earlier_update()
    if update is Update.CERTAIN:
        return
    variable = os.environ.get(FLAG.upper())
    if variable is None:
        jax.config.update(FLAG, True)
        if update is Update.POSSIBLE:
            warnings.warn(
                "nmjax cannot tell whether an update of `jax_enable_x64` has run before its "
                "import, and has turned 64-bit mode on. Move the update below the import, or set "
                "JAX_ENABLE_X64.",
                stacklevel=2,
            )
    elif variable.lower() in ("1", "true", "t", "yes", "y", "on"):
        warnings.warn(
            f"JAX_ENABLE_X64={variable}, but JAX is in 32-bit mode, and nmjax leaves it so. JAX "
            "reads the variable only once: set it before `import jax`.",
            stacklevel=2,
        )


_choose_precision()
