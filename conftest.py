"""Settings for every test process, and the names that docstring examples may use."""

import os
from importlib.metadata import version
from pathlib import Path

# Each worker has one core, and idle BLAS threads would spin on it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite's time goes to compiling. Workers, subprocesses and later runs share what is compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Most tests run a program a few times only, so optimising it costs more than it saves. jaxlib
# 0.10 also has an older kernel emitter, which compiles in half the time. `make test` runs the
# tests marked `user_settings` with XLA_FLAGS set to nothing, which is what users have.
_OLDER_EMITTER = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _OLDER_EMITTER)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nmjax as nm


@pytest.fixture(autouse=True)
def example_names(doctest_namespace):
    doctest_namespace.update(nm=nm, np=np, jax=jax, jnp=jnp)
