"""Timing, memory, tables and the reference models, for all the benchmarks."""

import json
import os
import re
import resource
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from tests.models import reference

Row = dict[str, Any]

STANDARD = {"spin_boson": "spin-boson", "heat_transport": "heat transport", "kerr": "Kerr"}
HIERARCHIES = {
    "drude_qubit": "Qubit, Drude bath",
    "strong_qubit": "Qubit, strong Drude bath",
    "underdamped_qubit": "Qubit, underdamped bath",
    "two_qubit_heat": "Two qubits, two baths",
    "dimer_100": "Dimer, λ = 100 cm⁻¹",
    "dimer_500": "Dimer, λ = 500 cm⁻¹",
    "fmo_depth_4": "FMO, depth 4",
    "fmo_depth_6": "FMO, depth 6",
    "pulse_train": "Qubit, 100 pulses",
}


class Timed(NamedTuple):
    """The median warm time, what the first call took on top of it, and the value."""

    seconds: float
    compile_seconds: float
    value: Any


def standard_model(name: str, times: int = 1000) -> tuple:
    """The arguments of `solve` for a standard benchmark."""
    model = reference(name)
    return model.H, model.couplings, model.rho0, np.linspace(0, model.ts[-1], times)


def time_once(function: Callable[[], Any]) -> tuple[float, Any]:
    began = perf_counter()
    value = jax.block_until_ready(function())
    return perf_counter() - began, value


def race(*functions: Callable[[], Any], seconds: float = 2.0) -> list[Timed]:
    """Time the functions in turns, so that a drift in the machine's speed touches all alike."""
    firsts = [time_once(function) for function in functions]
    samples: list[list[float]] = [[] for _ in functions]
    began, rounds = perf_counter(), 0
    while rounds < 1 or (perf_counter() - began < seconds * (1 if rounds >= 3 else 5)):
        rounds += 1
        for function, times in zip(functions, samples, strict=True):
            turn = perf_counter()
            times.append(time_once(function)[0])
            while perf_counter() - turn < 0.1:
                times.append(time_once(function)[0])
    medians = [float(np.median(times)) for times in samples]
    pairs = zip(medians, firsts, strict=True)
    return [Timed(warm, max(first - warm, 0), value) for warm, (first, value) in pairs]


def in_new_process(module: str, *arguments: Any, **variables: str) -> Any:
    """What a module of the benchmarks prints as JSON."""
    # The caller may hold a GPU too, so the child must not claim most of its memory.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | variables
    # An installed package has bytecode. Without it, every import takes three times as long.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "linux":  # Here getrusage would count the parent's peak as well.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "not run"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int = 1) -> str:
    rule = ["---"] * text_columns + ["---:"] * (len(header) - text_columns)
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in [header, rule, *rows])
