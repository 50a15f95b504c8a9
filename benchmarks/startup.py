"""What a new process waits for, without JAX's persistent compilation cache and with it."""

import tempfile

import numpy as np

from benchmarks.common import Row, duration, in_new_process, markdown

_REPEATS = 5


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        off = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        on = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        in_new_process("benchmarks.newcomer", **on)
        runs = [
            [in_new_process("benchmarks.newcomer", **v) for v in (off, on)] for _ in range(_REPEATS)
        ]
    rows = []
    for step in runs[0][0]:
        cold, cached = np.median([[run[step] for run in pair] for pair in runs], axis=0).tolist()
        rows.append({"step": step, "cold": cold, "cached": cached})
    return rows


def table(rows: list[Row]) -> str:
    def cells(row: Row) -> list[str]:
        ratio = row["cached"] / row["cold"]
        return [row["step"], duration(row["cold"]), duration(row["cached"]), f"{ratio:.2f}"]

    return markdown(["Step", "No cache", "Second process, cache on", "Ratio"], map(cells, rows))
