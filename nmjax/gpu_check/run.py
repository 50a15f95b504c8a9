"""The command: it starts the workers, shares out the time, and writes down each finding."""

import json
import math
import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from nmjax._util.atomic import atomic_write
from nmjax._util.errors import SolverError
from nmjax.gpu_check.checks import CHECKS
from nmjax.gpu_check.jobs import JOBS
from nmjax.gpu_check.report import Finding, Report, Row, cores

Variables = Mapping[str, str]

PARTS = ("models", *JOBS)

# The checks are not timed, so they compile side by side. They may take this share of the time.
_SHARE_OF_CHECKS = 0.4
# A worker may take this many equal shares of the time left, since most need less than one.
_SHARES = 2
_WORKER = [sys.executable, "-m", "nmjax.gpu_check.worker"]
_ALL_WORKERS = {
    "JAX_ENABLE_X64": "1",
    # A cached program would hide the time to compile it.
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    # Several workers share the card.
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    "NMJAX_PROGRESS": "0",
}


def findings(
    task: str, numbers: Sequence[int], variables: Variables, deadline: float
) -> Iterator[Finding]:
    """What a worker prints until it ends or is stopped, and a failure if it crashes."""
    if time.time() >= deadline:
        return
    command = [*_WORKER, task, *map(str, [deadline, *numbers])]
    environment = {**os.environ, **_ALL_WORKERS, **variables}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) as worker:
        timer = threading.Timer(deadline - time.time(), worker.kill)
        timer.start()
        try:
            for line in worker.stdout or ():
                # A library may print too, and a worker may be stopped in mid-line.
                if line.startswith('{"') and line.endswith("}\n"):
                    yield json.loads(line)
            if worker.wait() and time.time() < deadline:
                yield {"failure": f"Its process ended with the status {worker.returncode}."}
        finally:
            timer.cancel()
            worker.kill()


def _each(
    task: str, numbers: Sequence[int], variables: Variables, deadline: float
) -> Iterator[tuple[int, Finding]]:
    """A finding for each number, which is empty if the time ran out before it."""
    waiting = list(numbers)
    crash = {}
    for finding in findings(task, numbers, variables, deadline):
        if "number" in finding:
            yield waiting.pop(0), finding
        else:
            crash = finding
    for number in waiting:
        yield number, crash


def _device(variables: Variables, deadline: float, on_cpu: bool) -> str:
    found = next(findings("machine", (), variables, deadline), None)
    if found is None:
        raise ValueError("JAX had not started when the time ran out. Raise --seconds.")
    if "failure" in found:
        raise SolverError(f"JAX could not start. {found['failure']}")
    if on_cpu:
        return "a CPU in place of a GPU"
    if found["platform"] == "cpu":
        raise ValueError(
            'JAX finds no GPU. Install its plugin, as with `pip install "jax[cuda13]"`, and unset '
            "JAX_PLATFORMS. Or try this command on the CPU, with --on-cpu."
        )
    return f"{found['count']} × {found['kind']}"


def _around_the_tables(path: Path) -> tuple[str, str]:
    """What stays of a page that has markers for the tables. Any other file is replaced."""
    text = path.read_text("utf-8", errors="replace") if path.is_file() else ""
    page = re.fullmatch(r"(.*<!-- gpu-check -->).*(<!-- /gpu-check -->.*)", text, re.DOTALL)
    return (f"{page[1]}\n\n", f"\n{page[2]}") if page else ("", "")


class _Session:
    """One run of the command."""

    def __init__(self, output: Path, deadline: float, on_cpu: bool) -> None:
        self._output = output
        self._before, self._behind = _around_the_tables(output)
        self._deadline = deadline
        self._on_cpu = on_cpu
        gpu = {"JAX_PLATFORMS": "cpu", "NMJAX_TUNE_FOR": "gpu"} if on_cpu else {}
        # A sweep uses all the cores only if each is a device.
        cpu = {"JAX_PLATFORMS": "cpu", "NMJAX_TUNE_FOR": "", "JAX_NUM_CPU_DEVICES": str(cores())}
        self._sides = {"GPU": gpu, "CPU": cpu}
        self._lock = threading.Lock()
        self.report = Report(_device(gpu, deadline, on_cpu))
        print(self.report.markdown(), flush=True)
        self._write()

    def _write(self, row: Row | None = None) -> None:
        with atomic_write(self._output) as file:
            file.write((self._before + self.report.markdown() + self._behind).encode())
        if row is not None:
            print(" | ".join(row.cells), flush=True)

    def _after(self, share: float) -> float:
        """The moment at which this share of the time left has passed."""
        now = time.time()
        return now + min(share, 1) * (self._deadline - now)

    def check_models(self, share: float) -> None:
        deadline = self._after(share)
        count = 1 if self._on_cpu else len(CHECKS)
        workers = min(cores(), count)

        def check(first: int) -> None:
            numbers = range(first, count, workers)
            for number, finding in _each("models", numbers, self._sides["GPU"], deadline):
                with self._lock:
                    self.report.checks[number] = finding
                    self._write(self.report.check_row(number))

        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(check, range(workers)))

    def time_job(self, name: str, jobs_left: int) -> None:
        job = JOBS[name]
        sizes = [job.trial_size] if self._on_cpu else job.sizes
        for done, (side, variables) in enumerate(self._sides.items()):
            deadline = self._after(_SHARES / (len(self._sides) * jobs_left - done))
            for size, finding in _each(name, sizes, variables, deadline):
                self.report.timings.setdefault((name, size), {})[side] = finding
                self._write(self.report.timing_row(name, size) if side == "CPU" else None)


def gpu_check(output: Path, seconds: float, parts: Sequence[str], on_cpu: bool) -> None:
    """Run these parts within so many seconds, and keep the tables in `output` up to date.

    Raises:
        SolverError: A number is wrong, or a computation failed.
        ValueError: There is no GPU, or the time sufficed for nothing.
    """
    if not 0 < seconds < math.inf:
        raise ValueError(f"--seconds must be a positive number, but is {seconds}.")
    began = time.time()
    session = _Session(output, began + seconds, on_cpu)
    names = [name for name in JOBS if name in parts]
    if "models" in parts:
        session.check_models(_SHARE_OF_CHECKS if names else 1)
    for done, name in enumerate(names):
        session.time_job(name, len(names) - done)

    rows = session.report.rows()
    print(f"\nWrote {output} after {time.time() - began:.0f} s.")
    if faults := [fault for row in rows for fault in row.faults]:
        raise SolverError("\n".join(["Some results are wrong or missing.", *faults]))
    short = sum(not row.is_whole for row in rows)
    if short == len(rows):
        raise ValueError("The time ran out before any row was complete. Raise --seconds.")
    if short:
        print(f"{short} of {len(rows)} rows are incomplete. Raise --seconds for those.")
    print("Every result that was checked is right.")
