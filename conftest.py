"""Settings for every test process, and the names that docstring examples may use."""

import os
from importlib.metadata import version

# Each worker has one core, and idle BLAS threads would spin on it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if version("jaxlib").startswith("0.10."):
    # The suite's time goes to compiling, and this version's older kernel emitter takes half.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm


@pytest.fixture(autouse=True)
def example_names(doctest_namespace):
    doctest_namespace.update(nm=nm, np=np, jax=jax, jnp=jnp)
