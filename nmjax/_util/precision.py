"""Turns on JAX's 64-bit mode, unless the user has chosen with `JAX_ENABLE_X64`."""

import os

import jax
import numpy as np

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def is_double() -> bool:
    """Whether JAX computes in double precision at this moment."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
