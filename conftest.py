"""Settings for every test process, and the names that docstring examples may use."""

import gc
import os
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

# Each worker has one core, and idle BLAS threads would spin on it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# On a GPU, the first process would claim most of the memory, and leave the others none.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# What is refused must not depend on the machine.
os.environ.setdefault("NMJAX_MEMORY_GIB", "8")
# Nor may what is printed depend on its speed.
os.environ.setdefault("NMJAX_PROGRESS", "0")
# The suite's time goes to compiling. Workers, subprocesses and later runs share what is compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Most tests run a program a few times only, so optimising it costs more than it saves. jaxlib
# 0.10 also has an older kernel emitter, which compiles in half the time. `make test` runs the
# tests marked `user_settings` with XLA_FLAGS set to nothing, which is what users have.
_PASSES = (
    "constant_folding,simplify-while-loops,while-loop-constant-sinking,small-while-loop-hoisting,"
    "while-loop-invariant-code-motion,cpu-parallel-task-assigner"
)
_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    f"--xla_disable_hlo_passes={_PASSES}",
]
if version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
# Tracing makes millions of small objects. Collecting them less often, and recording no source line
# for each operation, saves a quarter of the time.
gc.set_threshold(100_000, 50, 100)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import nmjax as nm


@pytest.fixture(autouse=True)
def example_names(doctest_namespace):
    doctest_namespace.update(nm=nm, np=np, jax=jax, jnp=jnp)


def pytest_runtest_setup(item):
    if item.get_closest_marker("on_cpu") and jax.default_backend() != "cpu":
        pytest.skip("This checks what only a CPU does.")


def _skipped_without_qutip(report, path):
    """A machine with a GPU may lack QuTiP, and can still run the other tests."""
    if (
        report.failed
        and not find_spec("qutip")
        and "No module named 'qutip'" in report.longreprtext
    ):
        report.outcome = "skipped"
        report.longrepr = (str(path), 0, "QuTiP is not installed")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skipped_without_qutip((yield), collector.path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skipped_without_qutip((yield), item.path)


# Freed memory stays with the process, so each clearing must allow more than the last.
_most_bytes = min(max(4e9, psutil.virtual_memory().total / 4), 6e9)


# Each compiled kernel is mapped into memory by itself, and Linux allows a process 65,530 mappings.
_MAPPINGS = Path("/proc/self/maps")
_MOST_MAPPINGS = 45_000


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    """JAX keeps every program that it has compiled, which would add up to over 10 GB."""
    global _most_bytes
    yield
    used = psutil.Process().memory_info().rss
    mappings = _MAPPINGS.read_bytes().count(b"\n") if _MAPPINGS.exists() else 0
    if used > _most_bytes or mappings > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
        _most_bytes = max(used + 3e8, _most_bytes)
