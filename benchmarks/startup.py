"""What a new process waits for, without JAX's persistent compilation cache and with it.

To measure another commit beside this one, set NMJAX_BASELINE to a folder that holds its `nmjax`:

    mkdir baseline && git archive <commit> nmjax | tar -x -C baseline
    NMJAX_BASELINE=baseline python -m benchmarks startup
"""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.common import Row, duration, in_new_process, markdown
from benchmarks.newcomer import JOBS

# The speed of a machine drifts, so a ratio is the median over pairs of adjacent runs. One pair can
# be 25% off. Each job takes at least this many pairs, and at least this long.
_PAIRS, _SECONDS = 9, 120


def _settings(cache: str) -> dict[str, dict[str, str]]:
    """The environment variables of each column."""
    off = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    on = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    if not (baseline := os.environ.get("NMJAX_BASELINE")):
        return {"cold": off, "cached": on}
    if not (Path(baseline) / "nmjax" / "__init__.py").is_file():
        raise ValueError(f"NMJAX_BASELINE must be a folder that holds `nmjax`, not {baseline!r}.")
    return {"cold": off, "baseline": off | {"NMJAX_CHECKOUT": baseline}, "cached": on}


def _runs(has_baseline: bool) -> Iterator[str]:
    """The column of each run of one job."""
    if has_baseline:
        pairs, end = 0, perf_counter() + _SECONDS
        while pairs < _PAIRS or perf_counter() < end:
            yield from ("cold", "baseline")
            pairs += 1
    else:
        yield "cold"
    yield "cached"


def measure() -> list[Row]:
    samples = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as cache:
        settings, jobs = _settings(cache), range(len(JOBS))
        in_new_process("benchmarks.newcomer", *jobs, **settings["cached"])
        for job, column in ((job, x) for job in jobs for x in _runs("baseline" in settings)):
            times = in_new_process("benchmarks.newcomer", job, **settings[column])
            for step, time in times.items():
                samples[step][column].append(time)
    for columns in samples.values():
        if "baseline" in columns:
            columns["ratio"] = list(np.divide(columns["cold"], columns["baseline"]))
    return [
        {"step": step} | {column: float(np.median(values)) for column, values in columns.items()}
        for step, columns in samples.items()
    ]


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        own = [row["step"], duration(row["cold"]), duration(row["cached"])]
        if "baseline" not in row:
            return own
        return [*own, duration(row["baseline"]), f"**{row['ratio']:.2f}**"]

    header = ["Step", "No cache", "Second process, cache on"]
    header += ["Baseline, no cache", "Ratio, no cache"] * ("baseline" in rows[0])
    return markdown(header, map(cells, rows))
