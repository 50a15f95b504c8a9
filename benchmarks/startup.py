"""What a new process waits for, without JAX's persistent compilation cache and with it."""

import tempfile
from collections import defaultdict

import numpy as np

from benchmarks.common import Row, duration, in_new_process, markdown
from benchmarks.newcomer import JOBS

# One first call can be 25% off.
_RUNS = 3


def measure() -> list[Row]:
    samples = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as cache:
        off = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        on = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        jobs = range(len(JOBS))
        in_new_process("benchmarks.newcomer", *jobs, **on)
        for job in jobs:
            for column, settings in [("cold", off)] * _RUNS + [("cached", on)]:
                for step, time in in_new_process("benchmarks.newcomer", job, **settings).items():
                    samples[step][column].append(time)
    return [
        {"step": step} | {column: float(np.median(values)) for column, values in columns.items()}
        for step, columns in samples.items()
    ]


def table(rows: list[Row]) -> str:
    cells = ([row["step"], duration(row["cold"]), duration(row["cached"])] for row in rows)
    return markdown(["Step", "No cache", "Second process, cache on"], cells)
