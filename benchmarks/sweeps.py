"""How the time and the peak memory of a sweep grow from 10,000 to 100,000 models.

The models are the spin-boson benchmark under Redfield, with H scaled from 0.5 to 1.5 and the
states kept at 100 times. Each size runs in a new process, on whatever devices JAX finds there.
"""

import json
import os
import sys
from time import perf_counter
from typing import Any

import jax
import numpy as np

import nmjax as nm
from benchmarks.common import Row, in_new_process, markdown, peak_bytes, standard_model

SIZES = (10_000, 30_000, 100_000)
_MB = 1e6


def measure() -> list[Row]:
    """One row for each of `SIZES`."""
    return [in_new_process("benchmarks.sweeps", size) for size in SIZES]


def table(rows: list[Row]) -> str:
    """The rows as Markdown."""
    header = ["Devices", "Models", "Chunk", "Compile (s)", "Run (s)", "Per model (µs)"]
    header += ["Per model, relative", "Results (MB)", "Peak less results (MB)", "GPU peak (MB)"]
    lines = []
    for row in rows:
        per_model = row["run_seconds"] / row["models"]
        cells = [
            row["devices"],
            f"{row['models']:,}",
            row["chunk_size"],
            f"{row['compile_seconds']:.1f}",
            f"{row['run_seconds']:.1f}",
            f"{1e6 * per_model:.0f}",
            f"{per_model * rows[0]['models'] / rows[0]['run_seconds']:.2f}",
            f"{row['results_mb']:.0f}",
            f"{row['peak_mb'] - row['results_mb']:.0f}",
            f"{row['device_peak_mb']:.0f}" if row["device_peak_mb"] else "none",
            f"{row['error']:.0e}",
        ]
        lines.append(cells)
    return markdown([*header, "Error"], lines)


def plot(rows: list[Row], path: str | os.PathLike[str]) -> None:
    """Time and peak memory against the number of models, saved to `path`."""
    from matplotlib.figure import Figure

    models, seconds, peak, results = (
        np.array([row[key] for row in rows])
        for key in ("models", "run_seconds", "peak_mb", "results_mb")
    )
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    time, memory = figure.subplots(1, 2)
    linear = seconds[0] * models / models[0]
    time.fill_between(models, 0.8 * linear, 1.2 * linear, color="0.9", label="linear ± 20%")
    time.plot(models, seconds, "o-", label="measured")
    memory.plot(models, peak, "o--", color="0.5", label="with the results")
    memory.plot(models, peak - results, "o-", label="less the results")
    for axis, label in ((time, "Run time (s)"), (memory, "Peak memory (MB)")):
        axis.set(xlabel="Models", ylabel=label, xlim=(0, None), ylim=(0, None))
        axis.legend(frameon=False)
    figure.savefig(path, dpi=150)


def _measure_one(models: int) -> Row:
    H, couplings, rho0, ts = standard_model("spin_boson", times=100)

    def states(scale: Any, **tolerances: Any) -> jax.Array:
        method = nm.Redfield(**tolerances)
        return nm.solve(scale * H, couplings, rho0, ts, method=method).states

    scales = np.linspace(0.5, 1.5, models)
    began = perf_counter()
    result = nm.sweep(states, {"scale": scales}, progress=False)
    seconds, peak = perf_counter() - began, peak_bytes()
    device_peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    errors = [
        np.abs(result.values[k] - states(scales[k], rtol=1e-11, atol=1e-12)).max()
        for k in (0, models // 2, -1)
    ]
    return {
        "models": models,
        "devices": f"{jax.device_count()} × {jax.devices()[0].device_kind}",
        "chunk_size": result.chunk_size,
        "compile_seconds": result.compile_seconds,
        "run_seconds": seconds - result.compile_seconds,
        "results_mb": result.values.nbytes / _MB,
        "peak_mb": peak / _MB,
        "device_peak_mb": device_peak / _MB,
        "error": float(np.max(errors)),
    }


if __name__ == "__main__":
    print(json.dumps(_measure_one(int(sys.argv[1]))))
